"""Which DC and temperature columns belong to which inverter."""

import re
from collections.abc import Callable, Sequence

from pvfleet.schemas.channels import name_of


def _without_side(sensor: str) -> list[str]:
    """The words and numbers of a column's name, without those that only say what it measures, such as "DC"."""
    words = re.findall(r"[^\W\d_]+|\d+", name_of(sensor).casefold())
    sides = r"p?[ad]c|p|power|[km]?w|temp\w*|t|input|output|c"
    return [word.lstrip("0") for word in words if not re.fullmatch(sides, word)]


def _numbers(sensor: str) -> list[str]:
    return [number.lstrip("0") for number in re.findall(r"\d+", name_of(sensor))]


def paired(inverters: Sequence[str], others: Sequence[str]) -> dict[str, list[str]]:
    """For each inverter's AC column, those of the `others` that belong to it.

    A column belongs to the inverter whose name it starts with. Names are compared by their words, or else by their
    numbers, or else by their first number. The result is empty unless one of those ways finds exactly one inverter for
    each column.
    """
    if len(inverters) == 1:
        return {inverters[0]: list(others)} if others else {}
    keys: list[Callable[[str], list[str]]] = [_without_side, _numbers, lambda sensor: _numbers(sensor)[:1]]
    for key in keys:
        owners = {
            other: [name for name in inverters if key(name) and key(other)[: len(key(name))] == key(name)]
            for other in others
        }
        if all(len(names) == 1 for names in owners.values()):
            columns_of = {name: [other for other in owners if owners[other] == [name]] for name in inverters}
            return {name: columns for name, columns in columns_of.items() if columns}
    return {}
