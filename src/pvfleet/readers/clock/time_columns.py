"""Which columns hold the time."""

import re
from collections.abc import Callable

from pvfleet.errors import InputError, listed, located
from pvfleet.readers.tables.cells import is_clock, is_date
from pvfleet.readers.tables.columns import Column, normalized, one_matching
from pvfleet.readers.tables.table import Table

_TIME_WORDS = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|hora|heure|^ts$|^t$|^data$|^column 1$|index")
_PARTS = ("year|jahr|yyyy", "month|monat", "day|tag", "hour|stunde|hr", "minute|min", "second|sec")
_FROM_YEAR, _FROM_MONTH, _FROM_HOUR = 0, 1, 3  # positions in _PARTS
_MIN_PARTS = 3
_SAMPLE_CELLS = 20
SAYS_UTC = r"(?i)(?:\b|_)(?:utc|gmt)(?:\b|_)"
_DATE_IN_NAME = r"(?<!\d)(?:(?:19|20)\d\d[-_./]?\d\d[-_./]?\d\d|\d\d[-_.]\d\d[-_.]\d{4})(?!\d)"


class NoTimeColumnError(InputError):
    pass


class SeveralTimeColumnsError(InputError):
    def __init__(self, columns: list[Column]) -> None:
        names = listed(f'"{column.name}"' for column in columns)
        super().__init__(f"more than one column could be the time: {names}. Name one in time.column.")
        self.columns = columns


def find_time_columns(table: Table, declared: list[str] | None, label: str | None = None) -> list[Column]:
    """The columns that hold a table's time: the `declared` ones, or else those that look like it.

    They are one column of stamps, a date and a time column, one column for each of year, month, day, hour and so on, or
    a time of day alone. Of a start and an end column, `label` picks one. Any other choice between columns that differ
    is an error.
    """
    if declared:
        with located("time.column"):
            return [one_matching(table.columns, name) for name in declared]
    dates = _columns_where(table, is_date)
    stamps = [column for column in dates if len(set(table.sample_of(column))) > 1 and _has_clock(table, column)]
    clocks = _columns_where(table, is_clock)
    if label and len(stamps) == 2 and all(map(edge_named, stamps)):
        stamps = [column for column in stamps if edge_named(column) == label] or stamps
    candidates = stamps or dates
    if len({tuple(table.sample_of(column)) for column in candidates}) > 1 or (not stamps and len(clocks) > 1):
        raise SeveralTimeColumnsError(stamps or dates + clocks)
    if stamps:
        return stamps[:1]
    if dates:
        return dates[:1] + (clocks or _named_parts(table, _FROM_HOUR) or _numeric_clock(table, dates[0]))
    if len(parts := _named_parts(table, _FROM_YEAR) or _named_parts(table, _FROM_MONTH)) >= _MIN_PARTS:
        return parts
    for column in _columns_where(table, _is_numeric_stamp):
        if _TIME_WORDS.search(normalized(column.name)):
            return [column, *(clocks[:1] or _numeric_clock(table, column))]
    if len(clocks) == 1:
        return clocks
    raise NoTimeColumnError(
        "no column of dates was found. Name it in time.column, and give time.format if it is unusual."
    )


def edge_named(column: Column) -> str | None:
    """Which end of its interval a time column's name says it marks."""
    name = normalized(column.name)
    if re.search(r"start|begin|from", name):
        return "start"
    return "end" if re.search(r"(?:\b|_|period|time)end|^to$", name) else None


def says_utc(column: Column) -> bool:
    """Whether a column's header has UTC or GMT in it."""
    return bool(re.search(SAYS_UTC, " ".join([*column.cells, column.unit_cell])))


def lacks_date(table: Table, columns: list[Column]) -> bool:
    """Whether the time columns hold only a time of day."""
    return len(columns) == 1 and columns[0] in _columns_where(table, is_clock)


def date_in_name(name: str) -> str:
    """The one date in a file's name, or else in its folders'."""
    pieces = [*reversed(re.split(r"[/\\]", name)), name]
    for dates in (set(re.findall(_DATE_IN_NAME, piece)) for piece in pieces):
        if len(dates) == 1:
            return str(dates.pop())
        if dates:
            break
    raise NoTimeColumnError(
        "its rows have a time of day but no date, and its name does not hold one date. Name it like 2025-06-14.csv."
    )


def _columns_where(table: Table, test: Callable[[str], bool]) -> list[Column]:
    """The columns in which most of the first cells pass the test."""
    samples = ((column, table.sample_of(column, _SAMPLE_CELLS)) for column in table.columns)
    return [column for column, cells in samples if cells and sum(map(test, cells)) > len(cells) / 2]


def _has_clock(table: Table, column: Column) -> bool:
    """Whether a column of dates also has a time of day that changes from row to row."""
    clocks = (
        re.search(r"\d[:h]\d\d.*|[ T_-]\d{4,6}$|\d ?[ap]m| \d\d?\.\d\d.*", cell, re.I)
        for cell in table.sample_of(column)
    )
    times = (clock[0] for clock in clocks if clock)
    first = next(times, None)
    return any(clock != first for clock in times)


def _is_numeric_stamp(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{8,19}(?:\.\d+)?|\d\.\d+[eE]\+?\d+", cell))


def _named_parts(table: Table, first: int) -> list[Column]:
    """The columns named year, month, day and so on, from the part at `first` until one is missing."""
    parts = []
    for names in _PARTS[first:]:
        named = [column for column in table.columns if re.fullmatch(names, normalized(column.name))]
        if not named:
            break
        parts.append(named[0])
    return parts


def _numeric_clock(table: Table, date_column: Column) -> list[Column]:
    """A time of day such as 1315, or a spreadsheet's fraction of a day, next to the date."""
    for column in table.columns[date_column.index + 1 : date_column.index + 2]:
        cells = table.sample_of(column)
        if _TIME_WORDS.search(normalized(column.name)) and all(re.fullmatch(r"\d{1,6}|0[.,]\d+", c) for c in cells):
            return [column]
    return []
