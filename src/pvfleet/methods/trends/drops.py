"""A sudden drop in daily yield that ends again: an outage that no inverter reported. Soiling never comes at once."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.trends.daily import FEWEST_DAYS, IS_SOUND, series_of
from pvfleet.methods.trends.decomposition.model.series import Context
from pvfleet.methods.trends.decomposition.model.smooth import smooth_terms
from pvfleet.methods.trends.decomposition.solver.noise import rough_slope, with_outliers_downweighted, without_waves
from pvfleet.schemas.events import CHANGES
from pvfleet.schemas.plant import Plant

_SMALLEST_DROP = 0.035
_NOISES = 7.0  # median changes from day to day
_LONGEST_OUTAGE = 150  # days; a drop that lasts longer is a step, which the joint fit looks for
_FASTEST_SOILING = 0.003  # per day
_DAYS_BEFORE = 5
_DEEPER_THAN_A_STEP = 0.1
_BRIEF, _LONG = 3, 15  # days with data
_SEASON = 150  # days, in which even a soiled plant is seen clean


def with_sudden_drops(days: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Adds `dropped`, the part of the plant that seems off. Where no inverter reports, that is an `inferred_outage`."""
    sound = days.with_columns(dropped=None).filter(IS_SOUND)
    dropped: Floats = np.full(sound.height, np.nan)
    if sound.height >= 2 * _DAYS_BEFORE:
        series = series_of(sound, sound["day"][0])
        level: Floats = series.values - np.median(series.values)
        if sound.height >= FEWEST_DAYS:
            series, smooth = replace(series, values=level), smooth_terms(series, Context([]))
            level = without_waves(with_outliers_downweighted(series, smooth), smooth)
            level = level - rough_slope(series, level) * series.time
        declared = [(event.days[0] - sound["day"][0]).days for event in plant.declared(*CHANGES)]
        dropped = _drops(
            series.time, level, np.maximum(series.scale, 1), np.searchsorted(series.time, declared).tolist()
        )
    drops = sound.select("day", dropped=pl.Series(dropped, dtype=pl.Float64, nan_to_null=True))
    # A long, shallow drop may be a step that a cleaning hides, so the joint fit must see it.
    run = pl.col("dropped").is_null().rle_id()
    may_be_step = (pl.len().over(run) >= _LONG) & (
        pl.col("dropped").head(_DAYS_BEFORE).median().over(run) < _DEEPER_THAN_A_STEP
    )
    # Among limited days, a brief drop is a limit that was missed.
    among_limits = sound["limited"].rolling_max(_LONG, min_samples=1, center=True) > 0
    is_outage = ~((pl.len().over(run) < _BRIEF) & among_limits) & sound["unwatched"]
    drops = drops.with_columns(
        inferred_outage=pl.when(is_outage).then("dropped"),
        dropped=pl.when(~may_be_step).then("dropped"),
    )
    days = days.join(
        drops.with_columns(pl.col("inferred_outage").fill_null(0)), on="day", how="left", maintain_order="left"
    )
    # A day that is too dull to judge lies within the outage if the days on both sides do.
    before, after = pl.col("inferred_outage").forward_fill(), pl.col("inferred_outage").backward_fill()
    is_within = ~pl.col("snow") & (before > 0) & (after > 0)
    return days.with_columns(inferred_outage=pl.when(is_within).then(pl.min_horizontal(before, after)))


def _drops(day: Floats, level: Floats, scale: Floats, declared: list[int]) -> Floats:
    dropped = np.full(len(level), np.nan)
    limit = max(_SMALLEST_DROP, _NOISES * float(np.median(np.abs(np.diff(level)))))
    recent, index = list(level[:3]), 3
    while index < len(level):
        before = min(median(recent[-3:]), median(recent[-_DAYS_BEFORE:]))
        # Over a gap, soiling alone may explain a fall. The median stays on the far side of it for two days.
        allowed = limit * scale[index] ** 0.5 + _FASTEST_SOILING * (day[index] - day[index - 2] - 2)
        if before - level[index] > allowed and not any(0 <= index - change < _DAYS_BEFORE for change in declared):
            end = _end_of_drop(day, level, index, before, limit)
            if end is not None and _is_undone(day, level, index, end, before):
                dropped[index:end] = -np.expm1(np.minimum(level[index:end] - before, 0))
                recent, index = [*recent, *[*level[end : end + 1]] * 3], end + 1
                continue
        recent.append(level[index])
        index += 1
    return dropped


def _end_of_drop(day: Floats, level: Floats, start: int, before: float, limit: float) -> int | None:
    """It ends when the level is back, or jumps up by about what it fell, less the soiling gathered meanwhile."""
    for index in range(start + 1, len(level)):
        days = day[index] - day[start]
        if days > _LONGEST_OUTAGE:
            return None
        short = before - level[index]
        if short < limit / 2 or (
            level[index] - level[index - 1] > 0.8 * limit
            and short < limit / 2 + min(_FASTEST_SOILING * days, 0.5 * (before - level[index - 1]))
        ):
            return index
    return len(level)


def _is_undone(day: Floats, level: Floats, start: int, end: int, before: float) -> bool:
    """A cleaning can hide a shallow step for a while. But the best days after it stay below the best days before."""
    depth = before - float(np.median(level[start : min(end, start + _DAYS_BEFORE)]))
    if depth > _DEEPER_THAN_A_STEP or end - start < 3 or end == len(level):
        return True
    earlier, later = level[:start][day[:start] > day[start] - _SEASON], level[end:][day[end:] < day[end] + _SEASON]
    return not len(earlier) or np.quantile(later, 0.9) > np.quantile(earlier, 0.9) - depth / 2


def drop_findings(days: pl.DataFrame) -> Iterator[Finding]:
    """One odd day is mostly weather."""
    sound = days.filter(pl.col("normalized") > 0, ~pl.col("snow")).with_columns(
        run=pl.col("dropped").is_null().rle_id()
    )
    drops = sound.filter(pl.col("dropped").is_not_null(), pl.len().over("run") >= _BRIEF)
    for episode in episodes(drops["day"], bridge=7):
        own = episode.of(drops)
        booked = "It counts as an outage" if own["inferred_outage"].count() else "No inverter is down"
        message = (
            f"Output is about {100 * np.median(own['dropped']):.0f} % low {episode}, after a sudden drop. {booked}, "
            "and those days stay out of trends."
        )
        yield Finding("output_drop", "power", None, episode.first, episode.last, message)
