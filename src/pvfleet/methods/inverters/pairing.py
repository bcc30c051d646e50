"""Which DC and temperature columns belong to which inverter."""

import re
from collections.abc import Callable, Sequence

from pvfleet.schemas.channels import name_of


def _without_side(sensor: str) -> list[str]:
    words = re.findall(r"[^\W\d_]+|\d+", name_of(sensor).casefold())
    sides = r"p?[ad]c|p|power|[km]?w|temp\w*|t|input|output|c"
    return [word.lstrip("0") for word in words if not re.fullmatch(sides, word)]


def _numbers(sensor: str) -> list[str]:
    return [number.lstrip("0") for number in re.findall(r"\d+", name_of(sensor))]


def paired(inverters: Sequence[str], others: Sequence[str]) -> dict[str, list[str]]:
    """By name, or else by the numbers in it. Empty unless each of `others` finds exactly one inverter."""
    if len(inverters) == 1:
        return {inverters[0]: list(others)} if others else {}
    keys: list[Callable[[str], list[str]]] = [_without_side, _numbers, lambda sensor: _numbers(sensor)[:1]]
    for key in keys:
        owners = {
            other: [name for name in inverters if key(name) and key(other)[: len(key(name))] == key(name)]
            for other in others
        }
        if all(len(names) == 1 for names in owners.values()):
            return {name: own for name in inverters if (own := [o for o, (n,) in owners.items() if n == name])}
    return {}
