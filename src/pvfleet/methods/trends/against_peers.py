"""Each inverter's trend against its peers, and what their separate faults do to the plant's daily yield.

Arrays have a row for each inverter and a column for each day. They hold natural logarithms of an inverter's share of
the plant's power, with NaN where it is not known.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.robust import quantile_fit
from pvfleet.methods.trends.decomposition.fit import Decomposition, decompose
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.priors import SEASONS_REPEAT_DAYS, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series

_POOLED_DAYS = 4
"""An inverter's trend against its peers is fitted to medians of this many days. Clouds over a part of the plant scatter
single days."""
_MIN_POINTS = 40
"""An inverter needs this many pooled points for a rate against its peers, and as many days for a seasonal
baseline."""
_MIN_DAYS_SHARE = 0.3
"""An inverter that has data on less than this share of the plant's usable days gets no seasonal baseline."""
_LASTING_WEAKNESS_DAYS = 270
"""An inverter's period of underperformance is left out of its rate if it is shorter than this many days. A longer one
is fitted as a step change."""
_FAULT_SIGMAS = 2.0
"""An inverter's shortfall is kept out of the plant's rate while its weekly median is this many standard deviations
below its baseline. Among three or more inverters, so is an excess of twice as many."""
_MIN_NOISE = 0.002  # the least that such a standard deviation is taken to be
_MEDIAN_TO_DEVIATION = 1.48  # of the absolute values of a normal variate
_WEEK_DAYS = 7
_ROUNDS = 2  # of fitting the baselines and the common part in turn
_BASELINE_QUANTILE, _BASELINE_NOISE = 0.6, 0.003  # for `quantile_fit`


@dataclass(frozen=True)
class PeerTrends:
    """The inverters' trends against each other. An inverter with too few days has no slope."""

    slopes: dict[str, Mixture]
    """Each inverter's slope of the logarithm per year, less the plant's."""
    days: dict[str, int]
    """The number of days that each slope rests on."""
    faults: Floats
    """For each day, the logarithm of the plant's yield over what it would be if each inverter kept to its baseline."""


def against_peers(inverters: pl.DataFrame, days: pl.DataFrame, series: Series) -> PeerTrends:
    """Each inverter's slope against the plant, and the effect of single inverters' faults on the plant's yield.

    Takes `inverter_yield` (`inverter`, `day`, `share`, `weak_since`), and the plant's valid days with their series.
    Irradiance, soiling and the sensors' errors are common to all inverters, and cancel against their median. What is
    left of each is fitted as the plant's yield is. The plant's slope is the mean of the inverters', weighted by their
    size and their days. An inverter's departures from its line and season are its faults.
    """
    rows = inverters.drop_nulls("share").join(days.select("day").with_row_index("column"), on="day")
    names = rows["inverter"].unique().sort().to_list()
    if len(names) < 2:
        return PeerTrends({}, {}, np.zeros(days.height))
    weak_days = (pl.max("day") - pl.min("day")).dt.total_days().over("inverter", "weak_since")
    rows = rows.with_columns(
        row=pl.col("inverter").replace_strict(names, range(len(names))),
        is_weak=pl.col("weak_since").is_not_null(),
        is_passing=pl.col("weak_since").is_not_null() & (weak_days < _LASTING_WEAKNESS_DAYS),
    )
    logs = np.full((len(names), days.height), np.nan)
    is_weak, is_passing = np.zeros((2, len(names), days.height), bool)
    at = rows["row"].to_numpy(), rows["column"].to_numpy()
    logs[at], is_weak[at], is_passing[at] = np.log(rows["share"].to_numpy()), rows["is_weak"], rows["is_passing"]

    levels = column_medians(np.where(is_weak, np.nan, logs).T)
    levels = np.where(np.isnan(levels), column_medians(logs.T), levels)
    healthy, design = np.tile(levels[:, None], days.height), _seasons(series)
    for _ in range(_ROUNDS):
        residuals = np.where(is_weak, np.nan, logs - levels[:, None] - _common(logs - healthy, is_weak))
        healthy = levels[:, None] + np.array([_baseline(row, design) for row in residuals])
    common = _common(logs - healthy, is_weak)
    slopes, counts, lines = {}, {}, np.zeros(len(names))
    for index, name in enumerate(names):
        values = np.where(is_passing[index], np.nan, logs[index] - common)
        known = np.isfinite(values)
        edges = series.time[known][1:][np.diff(is_weak[index, known])].tolist()
        if parts := _fitted(values, series, edges):
            slopes[name], counts[name], slope = parts.slope, int(known.sum()), parts.slope.mean
            lines[index] = slope * slope**2 / (slope**2 + parts.slope.deviation**2)  # an uncertain one counts for less
    mean_slope = float(np.average(lines, weights=np.exp(levels) * np.isfinite(logs).mean(axis=1)))
    against = {name: slope + Mixture.normal(-mean_slope, 0) for name, slope in slopes.items()}
    # Each baseline keeps its season, and takes the slope that the fit gives it.
    healthy += np.outer(lines - _slopes(healthy, series), series.time - series.time.mean()) / YEAR_DAYS
    return PeerTrends(against, counts, _faults(logs, healthy, is_weak))


def _slopes(baselines: Floats, series: Series) -> Floats:
    design = _seasons(series)
    return np.linalg.lstsq(design, baselines.T)[0][1] if series.repeats else np.zeros(len(baselines))


def _faults(logs: Floats, healthy: Floats, is_weak: Mask) -> Floats:
    """For each day, the logarithm of what the inverters' faults do to the plant's yield.

    It is ln((made / due of all inverters) / (made / due of those without a fault)), where `healthy` gives what is due.
    An inverter has a fault while it is weak, or while its weekly median departs from its peers'.
    """
    residuals = logs - healthy
    daily = pl.DataFrame((residuals - _common(residuals, is_weak)).T, nan_to_null=True)
    departure = daily.select(pl.all().rolling_median(_WEEK_DAYS, min_samples=1, center=True)).to_numpy().T
    noise = np.maximum(_MEDIAN_TO_DEVIATION * column_medians(np.abs(departure).T), _MIN_NOISE)[:, None]
    # Of two inverters, only the lower can be blamed.
    is_high = (departure > 2 * _FAULT_SIGMAS * noise) & (len(logs) > 2)
    has_fault = is_weak | (departure < -_FAULT_SIGMAS * noise) | is_high
    made, due = np.nan_to_num(np.exp(logs)), np.where(np.isnan(logs), 0, np.exp(healthy))
    made_by_faultless, due_of_faultless = (made * ~has_fault).sum(axis=0), (due * ~has_fault).sum(axis=0)
    has_faultless = due_of_faultless > 0
    of_all = made.sum(axis=0) / np.where(has_faultless, due.sum(axis=0), 1)
    of_faultless = made_by_faultless / np.where(has_faultless, due_of_faultless, 1)
    return np.log(np.where(has_faultless, of_all, 1) / np.where(has_faultless, of_faultless, 1))


def _common(residuals: Floats, is_weak: Mask) -> Floats:
    """For each day, the median of the inverters that are not weak."""
    median = column_medians(np.where(is_weak, np.nan, residuals))
    return np.nan_to_num(median)


def _seasons(series: Series) -> Floats:
    """The columns of a baseline: a level, the irradiance and, if the history is long enough, a slope and the season."""
    angle, light = 2 * np.pi * series.time / YEAR_DAYS, series.weather[:, 0] / series.weather[:, 0].mean() - 1
    waves = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)] if series.span >= YEAR_DAYS else []
    slope = [(series.time - series.time.mean()) / YEAR_DAYS] * series.repeats
    return np.column_stack([np.ones(len(angle)), *slope, light, *waves])


def _baseline(values: Floats, design: Floats) -> Floats:
    """One inverter's healthy course around its level, or zeros if it has too few days."""
    known = np.isfinite(values)
    if known.mean() < _MIN_DAYS_SHARE or known.sum() < _MIN_POINTS:
        return np.zeros(len(values))
    return design @ quantile_fit(design[known], values[known], quantile=_BASELINE_QUANTILE, noise=_BASELINE_NOISE)


def _fitted(values: Floats, series: Series, edges: list[float]) -> Decomposition | None:
    """The trend model's fit of one inverter against its peers, or None if it has too few days.

    `edges` are the times at which a lasting period of underperformance begins or ends. Each is a certain jump.
    """
    rows = pl.DataFrame({"time": series.time, "value": values, "light": series.weather[:, 0]}, nan_to_null=True)
    part = pl.Series(np.searchsorted(edges, series.time, "right"))
    points = (
        rows.with_columns(part=part)
        .drop_nulls()
        .group_by(pl.col("time").alias("slot") // _POOLED_DAYS, "part", maintain_order=True)
        .agg(pl.mean("time", "light"), pl.median("value"), pl.len())
    )
    time = points["time"].to_numpy()
    if points.height < _MIN_POINTS or np.ptp(time) < SEASONS_REPEAT_DAYS:
        return None
    scale = (_POOLED_DAYS / points["len"].to_numpy()) ** 0.5
    pooled = Series(time, points["value"].to_numpy(), scale, points.select("light").to_numpy())
    return decompose(pooled, float(series.time[-1]) + 0.5, Context(edges, is_plant=False))
