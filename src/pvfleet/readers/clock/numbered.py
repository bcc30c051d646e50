"""Days whose hours, half hours or quarter hours are numbered, as markets and settlement meters write them."""

import re
from datetime import date, datetime, time, timedelta

import polars as pl

from pvfleet.schemas.base import DAY, HOUR
from pvfleet.schemas.zones import rules

_PERIOD = r"(?i)period|interval|slot|half|quarter|^sp$"


def period_seconds(numbers: pl.Series, days: int, name: str) -> int | None:
    """The length of a period in seconds, or None if the column does not number the periods of a day.

    Whole numbers up to 24 are hours. Higher ones must run from 0 or 1 without a gap, and fill a day to within an hour.
    `days` counts the file's dates, and `name` is the column's name.
    """
    distinct = numbers.drop_nulls().unique().sort()
    if len(distinct) < 2 or (distinct != distinct.floor()).any() or distinct[0] < 0 or distinct[-1] < 2:
        return None
    if distinct[-1] <= 24:
        return HOUR
    if distinct[0] > 1 or distinct[-1] - distinct[0] + 1 != len(distinct):
        return None
    # A logger's first 48 minutes of a day, written as hhmm, look like its half hours.
    steps = [HOUR, HOUR // 4, *[HOUR // 2] * bool(days > 1 or re.search(_PERIOD, name))]
    return next((step for step in steps if abs(len(distinct) * step - DAY) <= HOUR), None)


def numbered_stamps(
    midnights: pl.Series, numbers: pl.Series, step: int, zone: str, label: str
) -> tuple[pl.Series, pl.Series | None]:
    """Wall times, and offsets from UTC in seconds for the days that are counted through a change of the clocks.

    Such a day has 23 or 25 hours. One that skips or repeats a number goes by the clock, like any other day.
    """
    number, first = pl.col("number"), min(numbers.drop_nulls().sort()[0], 1)
    rows = pl.DataFrame({"midnight": midnights, "number": numbers}).with_columns(day=pl.col("midnight").dt.date())
    days = rows.drop_nulls().group_by("day").agg(number.min(), high=number.max(), count=number.n_unique())
    offsets = {}
    for day, low, high, count in days.iter_rows():
        start = _offset(day, zone)
        extra = start - _offset(day + timedelta(days=1), zone)  # seconds by which the day is longer than 24 hours
        counted = (high - first + 1) * step
        is_unbroken = low == first and count == high - low + 1
        if (extra > 0 and counted > DAY) or (extra < 0 and is_unbroken and counted <= DAY + extra):
            offsets[day] = start
    # An hour's number is the clock's, whereas a period's number counts from the first.
    elapsed = number * step if step == HOUR else (number - first + (label == "end")) * step
    offset = rows["day"].replace_strict(offsets, default=None, return_dtype=pl.Int64) if offsets else None
    exists = (elapsed <= DAY) | pl.col("day").is_in(list(offsets))
    wall = pl.when(exists).then(pl.col("midnight") + pl.duration(seconds=elapsed.cast(pl.Int64), time_unit="us"))
    return rows.select(wall).to_series(), offset


def _offset(day: date, zone: str) -> int:
    return int((datetime.combine(day, time.min, rules(zone)).utcoffset() or timedelta()).total_seconds())
