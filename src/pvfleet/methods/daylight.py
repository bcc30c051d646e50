"""The hours when the sun is typically well up, going by a plant's records. It needs no coordinates or true clock."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from pvfleet.methods.arrays import microseconds
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.zones import local

_MIN_DAYLIGHT_SHARE = 0.2
"""For gaps and coverage, an hour counts as daylight if its mean in that month of the year is above this share of the
brightest hour's."""
_MIN_HOURS_SHARE = 0.6
"""A month with little data shows its daylight only if it covers this share of the hours of the day that the fullest
month does. Otherwise it takes the daylight of the other months."""
_SIGNALS = ("poa", "ghi", "power")
_SLOTS = 12 * 24

DaylightHours = Sequence[int]
"""The bright hours of the year, each as 24 × its month from 0 + its hour in UTC."""


def _slots(times: pl.Series) -> np.typing.NDArray[np.intp]:
    month, hour = times.dt.month().to_numpy().astype(np.intp), microseconds(times) // (HOUR * 10**6) % 24
    return np.asarray((month - 1) * 24 + hour)


def irradiance_by_hour(intervals: pl.DataFrame) -> pl.DataFrame:
    """For each hour of each month's mean day, the sum and count of each signal. Those of several years add up."""
    slots, columns = _slots(intervals["time"]), {}
    for name in _SIGNALS:
        values = intervals[name].to_numpy()
        known = ~np.isnan(values)
        columns[name] = np.bincount(slots[known], values[known], _SLOTS).astype(float)
        columns[f"{name}_count"] = np.bincount(slots[known], minlength=_SLOTS)
    return pl.DataFrame(columns)


def typical_daylight(irradiance: pl.DataFrame) -> DaylightHours:
    """The hours of each month that typically have daylight, from all years' `irradiance_by_hour`.

    It goes by the first of `poa`, `ghi` and `power` that has any reading.
    """
    totals = {column.name: column.to_numpy().reshape(-1, 12, 24).sum(axis=0) for column in irradiance}
    signal = next((name for name in _SIGNALS if totals[f"{name}_count"].any()), None)
    if signal is None:
        return []
    counts = totals[f"{signal}_count"]
    means = np.where(counts > 0, totals[signal] / np.maximum(counts, 1), -np.inf)
    bright = means > _MIN_DAYLIGHT_SHARE * means.max(axis=1, keepdims=True)
    # A month without data takes the hours that are bright in most of the others. Cut in UTC, it may still have the
    # first or the last hours of its neighbour.
    hours, depth = (counts > 0).sum(axis=1), counts.max(axis=1)
    is_sliver = (hours < _MIN_HOURS_SHARE * hours.max()) & (depth <= depth.max() / 2)
    has_data = bright.any(axis=1) & ~is_sliver
    bright[~has_data] = bright.sum(axis=0) > has_data.sum() / 2
    return [int(slot) for slot in np.flatnonzero(bright)]


def hours_between(first: datetime, last: datetime, daylight: DaylightHours, zone: str) -> pl.DataFrame:
    """`hour` and `day` of each bright hour, from the day before `first` to the day after `last`."""
    margin = timedelta(days=1)
    hours = pl.datetime_range(
        first.replace(minute=0, second=0, microsecond=0) - margin, last + margin, "1h", eager=True
    )
    bright = hours.filter(pl.Series(np.isin(_slots(hours), daylight))).to_frame("hour")
    return bright.with_columns(day=local(zone, pl.col("hour")).dt.date())


def daylight_hours(intervals: pl.DataFrame, zone: str) -> pl.DataFrame:
    """`hour` and `day` of each bright hour around these records, with the typical daylight taken from them alone."""
    times = intervals["time"]
    return hours_between(times[0], times[-1], typical_daylight(irradiance_by_hour(intervals)), zone)


def daylight_shares(intervals: pl.DataFrame, daylight: DaylightHours, zone: str, **names: str) -> pl.DataFrame:
    """For each day and each of `names`, the share of its daylight that this column of seconds takes up."""
    if intervals.is_empty():
        return pl.DataFrame(schema={"day": pl.Date, **dict.fromkeys(names, pl.Float64)})
    known = intervals.group_by(hour=pl.col("time").dt.truncate("1h")).agg(pl.sum(*names.values()))
    hours = hours_between(intervals["time"][0], intervals["time"][-1], daylight, zone).join(
        known, on="hour", how="left"
    )
    return hours.group_by("day").agg(
        **{name: (pl.col(seconds).fill_null(0).mean() / HOUR).clip(0, 1) for name, seconds in names.items()}
    )
