"""Which columns hold the time."""

import re
from collections.abc import Callable

from pvfleet.errors import InputError, listed, located
from pvfleet.readers.tables.cells import is_clock, is_date
from pvfleet.readers.tables.columns import Column, normalized, one_matching
from pvfleet.readers.tables.table import Table

_TIME_WORDS = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|hora|heure|^ts$|^t$|^data$|^column 1$|index")
_PARTS = ("year|jahr|yyyy", "month|monat", "day|tag", "hour|stunde|hr", "minute|min", "second|sec")


class NoTimeColumnError(InputError):
    pass


def find_time_columns(table: Table, declared: list[str] | None) -> list[Column]:
    """One column of stamps, a date and a time column, or one column for each of year, month, day, hour, ..."""
    if declared:
        with located("time.column"):
            return [one_matching(table.columns, name) for name in declared]
    dates = _columns_where(table, is_date)
    stamps = [column for column in dates if len(set(table.sample_of(column))) > 1 and _has_clock(table, column)]
    clocks = _columns_where(table, is_clock)
    candidates = stamps or dates
    if len({tuple(table.sample_of(column)) for column in candidates}) > 1 or (not stamps and len(clocks) > 1):
        names = listed(f'"{column.name}"' for column in (stamps or dates + clocks))
        raise InputError(f"more than one column could be the time: {names}. Name one in time.column.")
    if stamps:
        return stamps[:1]
    if dates:
        return dates[:1] + (clocks or _named_parts(table, 3) or _numeric_clock(table, dates[0]))
    if len(parts := _named_parts(table, 0) or _named_parts(table, 1)) >= 3:
        return parts
    for column in _columns_where(table, _is_numeric_stamp):
        if _TIME_WORDS.search(normalized(column.name)):
            return [column, *(clocks[:1] or _numeric_clock(table, column))]
    raise NoTimeColumnError(
        "no column of dates was found. Name it in time.column, and give time.format if it is unusual."
    )


def _columns_where(table: Table, test: Callable[[str], bool]) -> list[Column]:
    samples = ((column, table.sample_of(column, 20)) for column in table.columns)
    return [column for column, cells in samples if cells and sum(map(test, cells)) > len(cells) / 2]


def _has_clock(table: Table, column: Column) -> bool:
    clocks = (
        re.search(r"\d[:h]\d\d.*|[ T_-]\d{4,6}$|\d ?[ap]m| \d\d?\.\d\d.*", cell, re.I)
        for cell in table.sample_of(column)
    )
    found = (clock[0] for clock in clocks if clock)
    first = next(found, None)
    return any(clock != first for clock in found)


def _is_numeric_stamp(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{8,19}(?:\.\d+)?|\d\.\d+[eE]\+?\d+", cell))


def _named_parts(table: Table, first: int) -> list[Column]:
    parts = []
    for names in _PARTS[first:]:
        found = [column for column in table.columns if re.fullmatch(names, normalized(column.name))]
        if not found:
            break
        parts.append(found[0])
    return parts


def _numeric_clock(table: Table, date_column: Column) -> list[Column]:
    """A time of day such as 1315, or a spreadsheet's fraction of a day, next to the date."""
    for column in table.columns[date_column.index + 1 : date_column.index + 2]:
        cells = table.sample_of(column)
        if _TIME_WORDS.search(normalized(column.name)) and all(re.fullmatch(r"\d{1,6}|0[.,]\d+", c) for c in cells):
            return [column]
    return []
