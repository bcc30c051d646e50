"""Which column of a file is which column of a sheet."""

import re
from dataclasses import dataclass

from pvfleet.errors import InputError, listed, located
from pvfleet.readers.clock.time_columns import NoTimeColumnError, find_time_columns
from pvfleet.readers.tables.cells import is_number
from pvfleet.readers.tables.columns import Column, one_matching
from pvfleet.readers.tables.table import Table
from pvfleet.schemas.sheets import Sheet, bare
from pvfleet.schemas.units import find_unit

LISTED_COLUMNS = 12  # the most that a message names
_TIME_OR_RESISTANCE_UNIT = re.compile(r"(?i)s|sec|ms|min|h|[kmg]?(ohms?|ω)")


class MissingColumnError(InputError):
    has_most_columns = False
    """The table has most of what is needed, so it was meant as this sheet and must not be passed over."""


@dataclass(frozen=True)
class MatchedColumns:
    columns: tuple[Column, ...]
    """One, or a date and a time."""
    unit: str = ""


def _names_and_units(column: Column) -> list[tuple[str, str]]:
    """Each way to take a header as a name and a unit, as in "Voc (V)" and "ac_power_kw"."""
    ways = []
    for cell in (column.name, *column.cells):
        if (parts := re.fullmatch(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]", cell)) or (
            (parts := re.fullmatch(r"(.+)[_ ]([^_ ]+)", cell))
            and (find_unit(parts[2]) or _TIME_OR_RESISTANCE_UNIT.fullmatch(parts[2]))
        ):
            ways.append((bare(parts[1]), parts[2]))
        ways.append((bare(cell), column.unit_cell))
    return ways


def _unit(column: Column) -> str:
    return next((unit for _, unit in _names_and_units(column) if unit), "")


def find_columns(table: Table, sheet: Sheet) -> dict[str, MatchedColumns]:
    """The table's column and unit for each of the sheet's quantities that it has.

    A column that the plant file maps in `columns` wins. The others are matched by name, whatever their case and signs.
    It is an error if two columns could be one quantity, or if a required one is missing.
    """
    matched = {}
    for name, pattern in sheet.columns.items():
        with located(f"columns.{name}"):
            try:
                column = one_matching(table.columns, pattern)
            except InputError as error:
                raise MissingColumnError(str(error)) from None
        matched[name] = MatchedColumns((column,), _unit(column))
    taken = {entry.columns[0] for entry in matched.values()}
    for column in (column for column in table.columns if column not in taken):
        named = (
            (n, unit) for stem, unit in _names_and_units(column) for n in sheet.COLUMNS if stem in sheet.spellings(n)
        )
        meaning, unit = next(named, (sheet.further_column(column.name), _unit(column)))
        described = sheet.described(meaning) if meaning else None
        if meaning in matched and meaning not in sheet.columns and not (described and described.is_label):
            raise InputError(
                f'both "{matched[meaning].columns[0].name}" and "{column.name}" could be {meaning}. '
                f"Name one in columns.{meaning}."
            )
        if meaning:
            matched.setdefault(meaning, MatchedColumns((column,), unit))
    for name, other in sheet.STANDS_IN.items():
        if name not in matched and other in matched:
            matched[name] = matched.pop(other)
    if "time" in sheet.COLUMNS and (stamps := _stamp_columns(table, matched.get("time"))):
        matched["time"] = MatchedColumns(stamps)
    if lacking := [name for name, column in sheet.COLUMNS.items() if column.required and name not in matched]:
        names = listed((column.name for column in table.columns), LISTED_COLUMNS)
        refusal = MissingColumnError(
            f"it has no column for {listed(lacking)}. It has: {names}. "
            f"Rename one, or name it like columns: {{{lacking[0]}: ...}}."
        )
        refusal.has_most_columns = len(matched) > max(len(lacking), 1)
        raise refusal
    return matched


def _stamp_columns(table: Table, named: MatchedColumns | None) -> tuple[Column, ...]:
    """The columns with dates, unless the named one counts seconds."""
    if named and any(map(is_number, table.sample_of(named.columns[0]))):
        return ()
    try:
        return tuple(find_time_columns(table, None))
    except InputError as error:
        if named or isinstance(error, NoTimeColumnError):
            return ()
        raise
