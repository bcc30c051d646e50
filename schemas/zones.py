"""Time zones. Python's database alone decides: Polars has its own, which differs where the rules are new."""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.errors import suggestion

UTC_TIME = pl.Datetime("us", "UTC")
Ints = NDArray[np.int64]
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?([0-5]\d))?")
_WEEK = 7 * 86400  # no zone changes its clocks twice within one
_SEARCHED = range(0, 3_500_000_000, _WEEK)  # 1970 to 2080


@cache
def _names() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime", "Factory"})


def zone_named(name: str) -> str:
    """The one spelling of a zone. Whole hours become Etc zones, which count the other way round."""
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) <= 14:
        if int(offset[3] or 0):
            return f"UTC{offset[1]}{int(offset[2])}:{offset[3]}"
        name = f"Etc/GMT{'-' if offset[1] == '+' else '+'}{int(offset[2])}"
    if name not in _names():
        raise ValueError(f'"{name}" is not a time zone. {suggestion(name, ["UTC", *sorted(_names())])}')
    return name


def spelt_offset(offset: timedelta) -> str:
    """As a plant file takes it."""
    hours, minutes = divmod(abs(round(offset.total_seconds() / 60)), 60)
    return f"UTC{'-' if offset < timedelta() else '+'}{hours}" + (f":{minutes:02}" if minutes else "")


def rules(zone: str) -> tzinfo:
    if offset := _OFFSET.fullmatch(zone):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return ZoneInfo(zone)


def winter_and_summer(zone: str) -> list[timedelta]:
    """The offsets from UTC without and with daylight saving."""
    return sorted(datetime(2020, month, 15, tzinfo=rules(zone)).utcoffset() or timedelta() for month in (1, 7))


@cache
def _changes(zone: str) -> tuple[Ints, Ints]:
    """The instants at which the clocks change, and the offset before the first and after each, in microseconds."""
    own = rules(zone)

    def offset(second: int) -> int:
        return int((datetime.fromtimestamp(second, UTC).astimezone(own).utcoffset() or timedelta()).total_seconds())

    instants = [
        start + bisect_left(range(start, end), True, key=lambda second: offset(second) != before)
        for (start, before), (end, after) in pairwise((week, offset(week)) for week in _SEARCHED)
        if before != after
    ]
    return np.array(instants, np.int64) * 10**6, np.array([offset(0), *map(offset, instants)], np.int64) * 10**6


def _moved(times: pl.Series, changes: Ints, by: Ints) -> pl.Series:
    counted = times.dt.cast_time_unit("us").to_physical()
    position = np.searchsorted(changes, counted.fill_null(0).to_numpy(), "right")
    return counted + (pl.Series(by[position]) if len(changes) else int(by[0]))


def wall_clock(instants: pl.Series, zone: str) -> pl.Series:
    return _moved(instants, *_changes(zone)).cast(pl.Datetime("us"))


def instants_of(wall: pl.Series, zone: str) -> tuple[pl.Series, pl.Series]:
    """By the offset before a change of the clocks, and by that after it.

    They are equal except around a change. In a repeated hour the first is the earlier, and in a skipped one the later.
    """
    changes, offsets = _changes(zone)
    ends = (np.maximum(offsets[:-1], offsets[1:]), np.minimum(offsets[:-1], offsets[1:]))
    before, after = (_moved(wall, changes + end, -offsets).cast(UTC_TIME) for end in ends)
    return before, after


def local(zone: str, instants: pl.Expr | None = None) -> pl.Expr:
    """The site's wall clock at `instants`, by default the `time` column."""
    times = pl.col("time") if instants is None else instants
    return times.map_batches(lambda own: wall_clock(own, zone), pl.Datetime("us"), is_elementwise=True)
