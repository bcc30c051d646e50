"""A clock that is off against the sun, that shifts, or that differs between power and irradiance."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.groups import Groups
from pvfleet.methods.sun import equation_of_time
from pvfleet.methods.timeline import END, standard_offset
from pvfleet.schemas.base import DAY, MINUTE
from pvfleet.schemas.plant import Plant, Site

SMALLEST_SHIFT = 25.0  # minutes
SMALLEST_OFFSET = 40.0  # minutes; a horizon or an array that faces east or west moves the middle of the day too
_OFFSET_WITHOUT_LONGITUDE = 200.0  # minutes; no site is further from its zone's meridian
_TWILIGHT = 0.04  # of the day's peak
_LEVEL_STEP = 5.0
_DAYS_COMPARED = 15


@dataclass(frozen=True)
class _Stretch:
    first: date
    last: date
    minutes_late: float
    step: float
    """The change from the stretch before."""


def clock_errors(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    told: list[tuple[Finding, float]] = []
    for channel in ("poa", "power", "ghi"):
        days = _middle_of_daylight(intervals, channel, plant.site)
        for finding, size in _findings(_stretches(days), channel, plant.site) if days.height else ():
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


def _meridian(site: Site) -> float:
    return standard_offset(site.zone).total_seconds() / DAY * 360


def _middle_of_daylight(intervals: pl.DataFrame, channel: str, site: Site) -> pl.DataFrame:
    """For each whole day, the minutes by which the middle of its daylight comes after solar noon.

    Dawn and dusk are lit by the whole sky, so they depend far less on clouds and orientation than the peak does.
    """
    value = pl.col("value")
    rows = intervals.select(
        "seconds", value=pl.col(channel).clip(0), at=pl.col("time").dt.epoch("s") + pl.col("seconds") / 2
    ).drop_nulls()
    angle = 2 * np.pi * pl.col("at") / DAY
    sine, cosine = rows.select(sine=(value * angle.sin()).sum(), cosine=(value * angle.cos()).sum()).row(0)
    if not rows.height or np.hypot(sine, cosine) <= 0.3 * float(rows["value"].sum()):
        return pl.DataFrame()
    solar_noon = DAY / 2 - (_meridian(site) if site.longitude is None else site.longitude) / 360 * DAY
    # Days are cut at the data's own midnight, however wrong its clock is.
    own_noon = solar_noon + (np.arctan2(sine, cosine) / (2 * np.pi) * DAY - solar_noon + DAY / 2) % DAY - DAY / 2
    rows = rows.with_columns(day=((pl.col("at") - own_noon) / DAY).round().cast(pl.Int32))
    lit = (value / (_TWILIGHT * value.max())).clip(0, 1) * pl.col("seconds")
    lit_times = pl.col("at").filter(value > _TWILIGHT * value.max())
    edges = value.filter(pl.col("at").is_in(pl.concat_list(lit_times.min(), lit_times.max())))
    days = rows.group_by("day").agg(
        middle=(lit * pl.col("at")).sum() / lit.sum(),
        length=lit.sum(),
        span=lit_times.max() - lit_times.min(),
        peak=value.max(),
        # A day cut short by a gap starts or ends in full light.
        cut=pl.max_horizontal(value.first(), value.last()) / value.max(),
        edge=edges.max() / value.max(),
        step=pl.col("seconds").max(),
    )
    usual_length = pl.col("length").rolling_median(21, min_samples=1, center=True)
    whole = (
        days.filter(pl.col("peak") > 0.15 * pl.col("peak").quantile(0.9))
        .sort("day")
        .filter(
            (pl.col("length") / usual_length - 1).abs() < 0.1,
            pl.col("length") > 0.95 * pl.col("span"),
            pl.col("length").is_between(4 * 3600, 21 * 3600),
            pl.col("cut") < 0.4,
            pl.col("edge") < pl.when(pl.col("step") > 1800).then(0.9).otherwise(0.6),
        )
    )
    dates = whole["day"].cast(pl.Date)
    late = (whole["middle"] - whole["day"].cast(pl.Int64) * DAY - solar_noon) / MINUTE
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
    if len(late) < 4:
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


def clock_mismatch(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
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
    days = fits.select("day", lag=pl.Series(correlation.argmax(axis=1) + lags[0]) * pl.col("seconds") / MINUTE).filter(
        pl.Series(clearly_better)
    )
    for episode in episodes(days["day"], bridge=10):
        if episode.days >= min(3, fits.height) and episode.days > (episode.last - episode.first).days / 3:
            lag = float(np.median(episode.of(days)["lag"]))
            message = (
                f"Power runs {_minutes(lag)} {'behind' if lag > 0 else 'ahead of'} irradiance {episode}. "
                "Check time.label and time.timezone of each source, and read_at of an energy counter."
            )
            yield Finding("clock_mismatch", "power", None, episode.first, episode.last, message)
