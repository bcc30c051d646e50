"""A clock that is off against the sun, that shifts, or that differs between power and irradiance."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, microseconds
from pvfleet.methods.findings.base import Finding, Known, episodes
from pvfleet.methods.groups import Groups
from pvfleet.methods.sun import equation_of_time
from pvfleet.methods.timeline import END, standard_offset
from pvfleet.schemas.base import DAY, MINUTE
from pvfleet.schemas.plant import Site

SMALLEST_SHIFT = 25.0  # minutes
SMALLEST_OFFSET = 40.0  # minutes; a horizon or an array that faces east or west moves the middle of the day too
_OFFSET_WITHOUT_LONGITUDE = 200.0  # minutes; no site is further from its zone's meridian
_TWILIGHT = 0.04  # of the day's peak
_LEVEL_STEP = 5.0
_DAYS_COMPARED = 15
_CHANNELS = ("poa", "power", "ghi")
_DAYLIGHT = pl.Schema(
    {"channel": pl.String(), "day": pl.Int32()}
    | dict.fromkeys(("middle", "length", "span", "peak", "cut", "edge", "step"), pl.Float64())
)


@dataclass(frozen=True)
class _Stretch:
    first: date
    last: date
    minutes_late: float
    step: float
    """The change from the stretch before."""


def daylight_middles(intervals: pl.DataFrame, known: Known) -> pl.DataFrame:
    """Dawn and dusk are lit by the whole sky, so they depend far less on clouds and orientation than the peak does."""
    seconds = intervals["seconds"].to_numpy()
    at = microseconds(intervals["time"]) / 1e6 + seconds / 2
    phase = np.exp(2j * np.pi * (at % DAY) / DAY)
    tables = [pl.DataFrame(schema=_DAYLIGHT)]
    for channel in _CHANNELS:
        values = np.maximum(intervals[channel].to_numpy(), 0)
        rows = ~np.isnan(values)
        if abs(centre := values[rows] @ phase[rows]) > 0.3 * values[rows].sum():
            # Days are cut at the data's own midnight, however wrong its clock is.
            noon = _solar_noon(known.plant.site)
            noon += (np.angle(centre) / (2 * np.pi) * DAY - noon + DAY / 2) % DAY - DAY / 2
            days = _daylight_of_days(values[rows], at[rows], seconds[rows], noon)
            tables.append(pl.DataFrame({"channel": [channel] * len(days["day"]), **days}, _DAYLIGHT, nan_to_null=True))
    return pl.concat(tables)


def _daylight_of_days(values: Floats, at: Floats, seconds: Floats, noon: float) -> dict[str, NDArray[Any]]:
    day = np.round((at - noon) / DAY).astype(np.int32)
    days, position = Groups(day, seconds), np.arange(len(day))
    peak = days.largest(values)
    scale = np.where(peak > 0, peak, np.nan)
    light = values / np.repeat(_TWILIGHT * scale, days.sizes)
    lit = np.minimum(light, 1) * seconds
    dawn = np.minimum.reduceat(np.where(light > 1, position, len(day) - 1), days.starts)
    dusk = days.largest(np.where(light > 1, position, 0))
    return {
        "day": day[days.starts],
        "middle": days.total(lit * at) / days.total(lit),
        "length": days.total(lit),
        "span": at[dusk] - at[dawn],
        "peak": peak,
        # A day cut short by a gap starts or ends in full light.
        "cut": np.maximum(values[days.starts], values[days.starts + days.sizes - 1]) / scale,
        "edge": np.maximum(values[dawn], values[dusk]) / scale,
        "step": days.largest(seconds).astype(float),
    }


def clock_errors(middles: pl.DataFrame, known: Known) -> Iterator[Finding]:
    site = known.plant.site
    told: list[tuple[Finding, float]] = []
    for channel in _CHANNELS:
        days = _lateness(middles.filter(channel=channel), site)
        for finding, size in _findings(_stretches(days), channel, site) if days.height else ():
            # One logger usually stamps all channels, so the same error is told once.
            if not any(_same(finding, size, *earlier) for earlier in told):
                told.append((finding, size))
                yield finding


def _same(finding: Finding, size: float, earlier: Finding, earlier_size: float) -> bool:
    days = abs(((finding.first_day or date.min) - (earlier.first_day or date.min)).days)
    return (
        finding.kind == earlier.kind
        and finding.channel != earlier.channel
        and days <= 7
        and abs(size - earlier_size) < 30
    )


def _solar_noon(site: Site) -> float:
    """In seconds of the UTC day. Without a longitude, that of the zone's meridian."""
    east = standard_offset(site.zone).total_seconds() if site.longitude is None else site.longitude / 360 * DAY
    return DAY / 2 - east


def _lateness(days: pl.DataFrame, site: Site) -> pl.DataFrame:
    """For each whole day, the minutes by which the middle of its daylight comes after solar noon."""
    # Two years may each hold a part of the day between them.
    days = days.sort("day", "peak").unique("day", keep="last", maintain_order=True)
    usual_length = pl.col("length").rolling_median(21, min_samples=1, center=True)
    whole = days.filter(pl.col("peak") > 0.15 * pl.col("peak").quantile(0.9)).filter(
        (pl.col("length") / usual_length - 1).abs() < 0.1,
        pl.col("length") > 0.95 * pl.col("span"),
        pl.col("length").is_between(4 * 3600, 21 * 3600),
        pl.col("cut") < 0.4,
        pl.col("edge") < pl.when(pl.col("step") > 1800).then(0.9).otherwise(0.6),
    )
    dates = whole["day"].cast(pl.Date)
    late = (whole["middle"] - whole["day"].cast(pl.Int64) * DAY - _solar_noon(site)) / MINUTE
    return pl.DataFrame({"day": dates, "late": late + pl.Series(equation_of_time(dates.dt.ordinal_day().to_numpy()))})


def _stretches(days: pl.DataFrame) -> list[_Stretch]:
    late = days["late"].to_numpy()
    cuts = [0, *_level_changes(late, days["day"].diff().dt.total_days().fill_null(1).to_numpy()), len(late)]
    # The seasons move the middle of the day slowly. A clock moves it at once.
    while len(cuts) > 2:
        steps = [abs(_step(late, *around)) for around in zip(cuts, cuts[1:], cuts[2:], strict=False)]
        if min(steps) >= SMALLEST_SHIFT:
            break
        del cuts[1 + int(np.argmin(steps))]
    return [
        _Stretch(
            days["day"][a], days["day"][b - 1], float(np.median(late[a:b])), _step(late, cuts[i - 1], a, b) if i else 0
        )
        for i, (a, b) in enumerate(pairwise(cuts))
    ]


def _step(late: Floats, start: int, cut: int, end: int) -> float:
    if min(cut - start, end - cut) < 2:
        return 0.0  # one day proves nothing
    after, before = late[cut : min(end, cut + _DAYS_COMPARED)], late[max(start, cut - _DAYS_COMPARED) : cut]
    return float(np.median(after) - np.median(before))


def _level_changes(late: Floats, days_apart: Floats) -> list[int]:
    """The cheapest description as a few constant levels, by dynamic programming.

    One odd day never pays for a change.
    """
    if len(late) < 4 or np.ptp(late) < SMALLEST_SHIFT:
        return []
    noise = float(np.median(np.abs(np.diff(late))))
    # Anything may have happened to a clock during a long gap.
    penalty = np.clip(20 * noise, 45, 200) * np.where(days_apart > 30, 0.1, 1)
    levels = np.arange(late.min(), late.max() + _LEVEL_STEP, _LEVEL_STEP)
    misfit = np.minimum(np.abs(late[:, None] - levels), 60)
    cost, switched, best = misfit[0].copy(), np.zeros(misfit.shape, bool), np.zeros(len(late), int)
    for day in range(1, len(late)):
        best[day] = cost.argmin()
        switched[day] = cost > cost[best[day]] + penalty[day]
        cost = np.minimum(cost, cost[best[day]] + penalty[day]) + misfit[day]
    level, changes = int(cost.argmin()), []
    for day in range(len(late) - 1, 0, -1):
        if switched[day, level]:
            changes.append(day)
            level = int(best[day])
    return changes[::-1]


def _findings(stretches: list[_Stretch], channel: str, site: Site) -> Iterator[tuple[Finding, float]]:
    limit = _OFFSET_WITHOUT_LONGITUDE if site.longitude is None else SMALLEST_OFFSET
    for before, stretch in zip([None, *stretches], stretches, strict=False):
        if before:
            hint = (
                " If it follows daylight saving, set time.timezone to a zone that does."
                if 45 < abs(stretch.step) < 75
                else ""
            )
            first = before.last + timedelta(days=1)
            when = f"on {first}" if first == stretch.first else f"between {first} and {stretch.first}"
            message = (
                f"The clock of {channel} jumps {'forward' if stretch.step > 0 else 'back'} by about "
                f"{_minutes(stretch.step)} {when}.{hint}"
            )
            yield Finding("clock_shift", channel, None, first, stretch.first, message), stretch.step
        if abs(stretch.minutes_late) >= limit:
            message = (
                f"The clock of {channel} is about {_minutes(stretch.minutes_late)} "
                f"{'ahead of' if stretch.minutes_late > 0 else 'behind'} the sun from {stretch.first} to "
                f"{stretch.last}. "
                "Check time.timezone, time.label and the sign of site.longitude."
            )
            yield Finding("clock_offset", channel, None, stretch.first, stretch.last, message), stretch.minutes_late


def _minutes(minutes: float) -> str:
    return f"{round(abs(minutes) / 5) * 5} minutes" if abs(minutes) < 100 else f"{abs(minutes) / 60:.1f} hours"


def daily_lags(intervals: pl.DataFrame, known: Known) -> pl.DataFrame:
    """Power follows irradiance at once. If it follows an earlier or later record better, their clocks differ."""
    adjoining = END.shift(1) == pl.col("time")
    changes = intervals.select(
        "day", "seconds", *(pl.when(adjoining).then(pl.col(name).diff()).alias(name) for name in ("power", "poa"))
    )
    lags = range(-8, 9)
    by_day = Groups(changes["day"].to_physical().to_numpy(), changes["seconds"].to_numpy())
    power = changes["power"].to_numpy()
    correlation = np.column_stack([by_day.correlation(power, changes["poa"].shift(lag).to_numpy()) for lag in lags])
    fits = pl.DataFrame(
        {"day": changes["day"].gather(by_day.starts), "seconds": by_day.largest(changes["seconds"].to_numpy())}
    )
    best = correlation.max(axis=1)
    clearly_better = (best > 0.9) & (1.001 - best < 0.3 * (1 - correlation[:, lags.index(0)]))
    lag = pl.Series(correlation.argmax(axis=1) + lags[0]) * pl.col("seconds") / MINUTE
    return fits.select("day", lag=pl.when(pl.Series(clearly_better)).then(lag))


def clock_mismatch(fits: pl.DataFrame, known: Known) -> Iterator[Finding]:
    days = fits.drop_nulls()
    for episode in episodes(days["day"], bridge=10):
        if episode.days >= min(3, fits.height) and episode.days > (episode.last - episode.first).days / 3:
            lag = float(np.median(episode.of(days)["lag"]))
            message = (
                f"Power runs {_minutes(lag)} {'behind' if lag > 0 else 'ahead of'} irradiance {episode}. "
                "Check time.label and time.timezone of each source, and read_at of an energy counter."
            )
            yield Finding("clock_mismatch", "power", None, episode.first, episode.last, message)
