"""A clock against the sun, going by the middle of each day's daylight."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, microseconds
from pvfleet.methods.clocks.realign import Shift
from pvfleet.methods.clocks.stretches import cheapest_states, edges_of
from pvfleet.methods.groups import Groups
from pvfleet.methods.sun import equation_of_time
from pvfleet.methods.timeline import standard_offset
from pvfleet.schemas.base import DAY, HOUR, MINUTE
from pvfleet.schemas.site import Site

_MIN_SHIFT_MINUTES = 25.0
"""A clock has shifted if the middle of daylight jumps by at least this many minutes."""
_MIN_SHIFT_RECORDS = 2 / 3
"""A jump in the middle of daylight counts only if it is at least this share of the recording interval. A dawn that
passes from one record to the next moves the middle by up to half of one."""
_DAYS_COMPARED = 15
"""A jump in the middle of daylight is measured between the medians of up to this many days before and after it."""
_MAX_SEASONAL_MINUTES = 20
"""A shift within this many minutes of a whole hour is corrected by whole hours, and any other by half hours. The
seasons move the middle of daylight by up to as much."""
_TWILIGHT_SHARE = 0.04
"""Daylight begins and ends where irradiance or power passes this share of the day's peak."""
_MIN_DAILY_CYCLE = 0.3
"""A channel shows the clock only if its 24-hour Fourier component is more than this share of its sum."""
_MIN_PEAK_SHARE = 0.15
"""A day shows the clock only if its peak is above this share of a bright day's."""
_MAX_LENGTH_DIFFERENCE = 0.1
"""A day shows the clock only if the length of its daylight is within this share of that of the days around it."""
_MIN_UNBROKEN_SHARE = 0.95
"""A day shows the clock only if it has daylight for more than this share of the time from dawn to dusk."""
_MIN_DAYLIGHT_HOURS = 4
"""A day shows the clock only if it has at least this many hours of daylight."""
_MAX_DAYLIGHT_HOURS = 21
"""A day shows the clock only if it has at most this many hours of daylight."""
_MAX_CUT_SHARE = 0.4
"""A day shows the clock only if its first and last record are under this share of its peak. A day cut short by a gap
starts or ends in full light."""
_MAX_EDGE_SHARE = 0.6
"""A day shows the clock only if its first and last record of daylight are under this share of its peak."""
_MAX_HOURLY_EDGE_SHARE = 0.9
"""With records longer than half an hour, the first and last record of daylight may reach this share of the peak."""
_LENGTH_WINDOW_DAYS = 21
# The search for constant levels. Costs are in minutes, summed over days.
_LEVEL_SPACING_MINUTES = 5.0
_MAX_MISFIT_MINUTES = 60  # of one day
_PENALTY_PER_NOISE, _MIN_PENALTY, _MAX_PENALTY = 20, 45, 200  # for a change of level
_LONG_GAP_DAYS, _LONG_GAP_DISCOUNT = 30, 0.1  # anything may have happened to a clock during a long gap
_MIN_DAYS_A_SIDE = 2  # of a change; one day proves nothing
CHANNELS = ("poa", "power", "ghi")
_DAYLIGHT = pl.Schema(
    {"channel": pl.String(), "day": pl.Int32()}
    | dict.fromkeys(("middle", "length", "span", "peak", "cut", "edge", "step"), pl.Float64())
)


@dataclass(frozen=True)
class Stretch:
    """Days on which a clock is steady, and the middle of daylight comes `minutes_late` after solar noon."""

    first: date
    last: date
    minutes_late: float
    jump: float
    """The change from the stretch before, in minutes."""


def daylight_middles(intervals: pl.DataFrame, site: Site) -> pl.DataFrame:
    """For each of the `CHANNELS` and each day, the middle of its daylight, and what shows whether the day is whole.

    The middle lies between dawn and dusk. Their light comes from the whole sky, so they depend far less on clouds and
    orientation than the peak does. For the columns, see `_daylight_of_days`.
    """
    seconds = intervals["seconds"].to_numpy()
    at = microseconds(intervals["time"]) / 1e6 + seconds / 2
    phase = np.exp(2j * np.pi * (at % DAY) / DAY)
    tables = [pl.DataFrame(schema=_DAYLIGHT)]
    for channel in CHANNELS if intervals.height else ():
        values = np.maximum(intervals[channel].to_numpy(), 0)
        rows = ~np.isnan(values)
        if abs(centre := values[rows] @ phase[rows]) > _MIN_DAILY_CYCLE * values[rows].sum():
            # Days are cut at the midnight that the data shows, however far off its clock is.
            noon = _solar_noon(site)
            noon += (np.angle(centre) / (2 * np.pi) * DAY - noon + DAY / 2) % DAY - DAY / 2
            days = _daylight_of_days(values[rows], at[rows], seconds[rows], noon)
            tables.append(pl.DataFrame({"channel": [channel] * len(days["day"]), **days}, _DAYLIGHT, nan_to_null=True))
    return pl.concat(tables)


def _daylight_of_days(values: Floats, at: Floats, seconds: Floats, noon: float) -> dict[str, NDArray[Any]]:
    """The days of one channel, whose records have their middles `at` these epoch seconds.

    - `day`: days since 1970, each centred on `noon`, which is in seconds of the UTC day.
    - `middle`: the mean time of daylight, in epoch seconds. Twilight counts in part.
    - `length`: the seconds of daylight. `span`: the seconds from dawn to dusk.
    - `peak`: the highest value. `step`: the longest record, in seconds.
    - `cut`: the higher of the day's first and last value, over the peak. `edge`: the same at dawn and dusk.
    """
    day = np.round((at - noon) / DAY).astype(np.int32)
    days, position = Groups(day, seconds), np.arange(len(day))
    peak = days.largest(values)
    scale = np.where(peak > 0, peak, np.nan)
    over_twilight = values / np.repeat(_TWILIGHT_SHARE * scale, days.sizes)
    daylight_seconds = np.minimum(over_twilight, 1) * seconds
    dawn = np.minimum.reduceat(np.where(over_twilight > 1, position, len(day) - 1), days.starts)
    dusk = days.largest(np.where(over_twilight > 1, position, 0))
    return {
        "day": day[days.starts],
        "middle": days.total(daylight_seconds * at) / days.total(daylight_seconds),
        "length": days.total(daylight_seconds),
        "span": at[dusk] - at[dawn],
        "peak": peak,
        "cut": np.maximum(values[days.starts], values[days.starts + days.sizes - 1]) / scale,
        "edge": np.maximum(values[dawn], values[dusk]) / scale,
        "step": days.largest(seconds).astype(float),
    }


def _solar_noon(site: Site) -> float:
    """Mean solar noon in seconds of the UTC day. Without a longitude, it is that of the time zone's meridian."""
    east = standard_offset(site.zone).total_seconds() if site.longitude is None else site.longitude / 360 * DAY
    return DAY / 2 - east


def lateness(days: pl.DataFrame, site: Site) -> pl.DataFrame:
    """For each whole `day`, the minutes by which the middle of its daylight comes `late` after solar noon.

    Takes one channel's `daylight_middles`. Days that are dull, or that a gap or an outage cut short, are left out.
    Solar noon includes the equation of time.
    """
    # Two years may each hold a part of the day between them.
    days = days.sort("day", "peak").unique("day", keep="last", maintain_order=True)
    typical_length = pl.col("length").rolling_median(_LENGTH_WINDOW_DAYS, min_samples=1, center=True)
    whole = days.filter(pl.col("peak") > _MIN_PEAK_SHARE * pl.col("peak").quantile(0.9)).filter(
        (pl.col("length") / typical_length - 1).abs() < _MAX_LENGTH_DIFFERENCE,
        pl.col("length") > _MIN_UNBROKEN_SHARE * pl.col("span"),
        pl.col("length").is_between(_MIN_DAYLIGHT_HOURS * HOUR, _MAX_DAYLIGHT_HOURS * HOUR),
        pl.col("cut") < _MAX_CUT_SHARE,
        pl.col("edge") < pl.when(pl.col("step") > 30 * MINUTE).then(_MAX_HOURLY_EDGE_SHARE).otherwise(_MAX_EDGE_SHARE),
    )
    dates = whole["day"].cast(pl.Date)
    late = (whole["middle"] - whole["day"].cast(pl.Int64) * DAY - _solar_noon(site)) / MINUTE
    return pl.DataFrame({"day": dates, "late": late + pl.Series(equation_of_time(dates))})


def stretches_of(middles: pl.DataFrame, channel: str, site: Site) -> list[Stretch]:
    """The stretches in which a channel's clock is steady, from all years' `daylight_middles`.

    The days are first cut into constant levels. The seasons move the middle of the day slowly, and a clock moves it at
    once. So the cuts with the smallest jumps are dropped, until every jump left is large enough for a clock.
    """
    if (days := lateness(middles.filter(channel=channel), site)).is_empty():
        return []
    late = days["late"].to_numpy()
    cuts = [0, *_level_changes(late, days["day"].diff().dt.total_days().fill_null(1).to_numpy()), len(late)]
    smallest = max(
        _MIN_SHIFT_MINUTES,
        _MIN_SHIFT_RECORDS * middles.filter(channel=channel).select(pl.median("step")).item() / MINUTE,
    )
    while len(cuts) > 2:
        jumps = [abs(_jump(late, *around)) for around in zip(cuts, cuts[1:], cuts[2:], strict=False)]
        if min(jumps) >= smallest:
            break
        del cuts[1 + int(np.argmin(jumps))]
    return [
        Stretch(
            days["day"][start],
            days["day"][end - 1],
            float(np.median(late[start:end])),
            _jump(late, cuts[index - 1], start, end) if index else 0,
        )
        for index, (start, end) in enumerate(pairwise(cuts))
    ]


def _jump(late: Floats, start: int, cut: int, end: int) -> float:
    """The change in minutes at `cut`, between the stretch from `start` and the one up to `end`."""
    if min(cut - start, end - cut) < _MIN_DAYS_A_SIDE:
        return 0.0
    after, before = late[cut : min(end, cut + _DAYS_COMPARED)], late[max(start, cut - _DAYS_COMPARED) : cut]
    return float(np.median(after) - np.median(before))


def _level_changes(late: Floats, days_apart: Floats) -> list[int]:
    """The positions at which the days' lateness changes, if it is described as a few constant levels at least cost.

    Each day costs its distance from its level, and each change a penalty that grows with the noise. A day's cost is
    capped, so one odd day does not pay for the two changes around it.
    """
    if len(late) < 2 * _MIN_DAYS_A_SIDE or np.ptp(late) < _MIN_SHIFT_MINUTES:
        return []
    noise = float(np.median(np.abs(np.diff(late))))
    penalty = np.clip(_PENALTY_PER_NOISE * noise, _MIN_PENALTY, _MAX_PENALTY) * np.where(
        days_apart > _LONG_GAP_DAYS, _LONG_GAP_DISCOUNT, 1
    )
    levels = np.arange(late.min(), late.max() + _LEVEL_SPACING_MINUTES, _LEVEL_SPACING_MINUTES)
    misfit = np.minimum(np.abs(late[:, None] - levels), _MAX_MISFIT_MINUTES)
    return edges_of(cheapest_states(misfit, penalty))[1:-1]


def solar_shifts(middles: pl.DataFrame, channel: str, clock: str, site: Site) -> Iterator[Shift]:
    """A clock's shifts by whole or half hours, from one channel's stretches in all years' `daylight_middles`.

    The longest of the stretches that are nearest to solar noon is taken as right. An error that all of them share is
    left to a finding. Days between two stretches are unsettled.
    """
    stretches = stretches_of(middles, channel, site)
    if len(stretches) < 2:
        return
    nearest = min(abs(stretch.minutes_late) for stretch in stretches)
    near = [s for s in stretches if abs(s.minutes_late) < nearest + _MIN_SHIFT_MINUTES]
    baseline = max(near, key=lambda stretch: stretch.last - stretch.first).minutes_late
    for index, stretch in enumerate(stretches):
        ahead = stretch.minutes_late - baseline
        unit = 60 if abs(ahead - 60 * round(ahead / 60)) <= _MAX_SEASONAL_MINUTES else 30
        minutes = unit * round(ahead / unit)
        first, last = stretch.first, stretch.last
        if index and (gap := stretches[index - 1].last + timedelta(days=1)) < first:
            yield Shift(clock, gap, first - timedelta(days=1), None)
        if minutes:
            yield Shift(clock, first, last, float(minutes))
