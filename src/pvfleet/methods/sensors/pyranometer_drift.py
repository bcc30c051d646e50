"""The drift of the irradiance that a rate rests on, going by the horizontal sensor and by the clear sky.

Against the horizontal sensor the difference of the two drifts shows precisely, but not whose it is. The peaks of clear
days show one sensor's drift alone, but only roughly, since haze differs from year to year. Each sensor is either
steady or drifting, and the four cases are weighed by Bayes' rule.
"""

from dataclasses import dataclass
from datetime import date
from itertools import product

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, as_float
from pvfleet.methods.robust import quantile_fit
from pvfleet.methods.thermal import module_temperature
from pvfleet.methods.trends.decomposition.fit import Decomposition, decompose
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

_STEADY_PER_YEAR = (0.0, 0.0002)
"""A steady pyranometer is assumed to change with this mean and standard deviation, as shares per year."""
_DRIFTING_PER_YEAR = (-0.005, 0.007)
"""A drifting pyranometer is assumed to change with this mean and standard deviation, as shares per year. Pyranometers
mostly lose sensitivity, and class A allows 0.8 % a year."""
_CHANCE_OF_DRIFT = 0.1
"""Before the data are seen, a single pyranometer is given this chance of drifting."""
_REDUNDANCY_FACTOR = 5
"""The prior chance of drift is divided by this for several pyranometers that agree, since all would have to drift
alike."""
_HAZE_DEVIATION = 0.007
"""Haze is assumed to vary a year's clear-sky irradiance with this standard deviation, as a share."""
_TRANSPOSITION_UNCERTAINTY = 0.0003
"""This standard uncertainty, as a share per year, is added to the trend of in-plane over horizontal irradiation, for
slow changes of albedo and sky."""
_HEATING_UNCERTAINTY = 0.003
"""This standard uncertainty, as a share per year, is added to the trend of the modules' heating, for the ageing of the
modules and of the sensor's mounting."""
_MIN_DAYS = 150
"""A series shows a pyranometer's drift only if it has at least this many days."""
_MIN_YEARS = 1.5
"""A series shows a pyranometer's drift only if it spans at least this many years."""
_PEAK_HOURS = 2
"""A day's peak is its highest mean irradiance over this many hours."""
_CLEAR_PEAK_SHARE = 0.95
"""A day is clear if its peak is above this share of that of the clearest days in the months around it."""
_MIN_CLEARNESS = 0.6
"""In-plane and horizontal irradiation are compared on days with more than this share of a clear day's irradiation."""
_MIN_HEATING_W_M2 = 500
"""The modules' heating is a reference for the pyranometer above this irradiance, in W/m²."""
_MIN_HEATING_SHARE = 0.2
"""The modules' heating is a reference only on days on which it is above this share of the thermal model's."""
_CLEAR_QUANTILE = 0.9
_CLEAR_WINDOW_DAYS = 181
_SEASON_NOISE = 0.003
_MAX_CLEARNESS, _CENTRAL_CLEARNESS = 1.1, 0.8  # of the polynomial in a day's clearness


def daily_sky(rows: pl.DataFrame, plant: Plant, has_heating: bool) -> pl.DataFrame:
    """Each day's `in_plane` and `horizontal` irradiation in kWh/m² over the same records, its `peak` and `heating`.

    Takes the records from `conditioned`, whose `front` is the in-plane irradiance and `t_trend` the module temperature.
    The peak, in W/m², is the highest rolling mean over `_PEAK_HOURS`. It is the horizontal sensor's, or else the
    in-plane one's. Heating is the module's rise above the air, over the rise that the in-plane irradiance should give.
    It is taken from the `usable` records, and only if the plant `has_heating`: both temperatures are measured.
    """
    has_poa_and_ghi = ("poa" in plant.channels) & (pl.col("ghi") > 0) & (pl.col("front") > 0)
    peak_records = max(round(_PEAK_HOURS * HOUR / max(as_float(rows["seconds"].median()), 1)), 1) if rows.height else 1
    air, hours = pl.col("t_ambient"), pl.col("seconds") / HOUR
    heating = (pl.col("t_trend") - air) / (module_temperature(pl.col("front"), plant.system.thermal) - air)
    terms = rows.select(
        "day",
        in_plane=pl.when(has_poa_and_ghi).then(pl.col("front") * hours / 1000),
        horizontal=pl.when(has_poa_and_ghi).then(pl.col("ghi") * hours / 1000),
        peak=pl.col("ghi" if "ghi" in plant.channels else "front").rolling_mean(peak_records).clip(0),
        heating=pl.when(has_heating & pl.col("usable") & (pl.col("front") > _MIN_HEATING_W_M2)).then(heating),
    )
    return terms.group_by("day").agg(pl.col("in_plane", "horizontal").sum(), pl.max("peak"), pl.median("heating"))


def _fitted(
    days: pl.DataFrame, first_day: date, end: float, jumps: list[float], is_precise: bool = False
) -> Decomposition | None:
    """The trend model fitted to each day's `value`, or None if the series is too short.

    `scale` is each day's relative noise, and any further columns are terms for the weather. `end` and the `jumps`, at
    which the level may change, are in days since `first_day`. Only a series that `is_precise` may add lasting jumps.
    """
    time = (days["day"] - first_day).dt.total_days().to_numpy() + 0.5
    if days.height < _MIN_DAYS or np.ptp(time) < _MIN_YEARS * YEAR_DAYS:
        return None
    weather = np.column_stack([np.empty((days.height, 0)), *days.drop("day", "value", "scale")])
    series = Series(time, days["value"].to_numpy(), days["scale"].to_numpy(), weather)
    return decompose(series, end, Context(jumps, is_plant=False, allows_detected_steps=is_precise))


def against_clear_days(days: pl.DataFrame, name: str) -> pl.Series:
    """Each day's clearness: its value in this column, over that of the clearest tenth of days at its time of year.

    With too few days to fit the seasons, the values come back as they are.
    """
    if days.height < _MIN_DAYS:
        return days[name]
    angle, values = 2 * np.pi * days["day"].cast(pl.Int32).to_numpy() / YEAR_DAYS, np.log(days[name].to_numpy())
    design = np.column_stack([np.ones(len(angle)), *(wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos))])
    return pl.Series(
        np.exp(values - design @ quantile_fit(design, values, quantile=_CLEAR_QUANTILE, noise=_SEASON_NOISE))
    )


def against_horizontal(days: pl.DataFrame, first_day: date, end: float, jumps: list[float]) -> Decomposition | None:
    """The trend of ln(in-plane / horizontal irradiation), from `daily_sky`.

    The season and a cubic in the day's clearness k stand in for a transposition model. The noise is taken as 1 / k².
    """
    days, k = days.filter(pl.col("horizontal") > 0, pl.col("in_plane") > 0), pl.col("k").clip(None, _MAX_CLEARNESS)
    bright = days.with_columns(k=against_clear_days(days, "horizontal")).filter(k > _MIN_CLEARNESS)
    value = (pl.col("in_plane") / pl.col("horizontal")).log()
    return _fitted(
        bright.select(
            "day", value=value, scale=k**-2, k=k, k2=(k - _CENTRAL_CLEARNESS) ** 2, k3=(k - _CENTRAL_CLEARNESS) ** 3
        ),
        first_day,
        end,
        jumps,
        is_precise=True,
    )


def against_clear_sky(days: pl.DataFrame, first_day: date, end: float, jumps: list[float]) -> Decomposition | None:
    """The trend of ln(peak) on clear days, from `daily_sky`. The seasonal terms stand in for a clear-sky model."""
    days, k = days.filter(pl.col("peak") > 0), pl.col("k")
    # Clear is judged among the months around, so that a drift does not change which days count.
    best = k.rolling_quantile(_CLEAR_QUANTILE, window_size=_CLEAR_WINDOW_DAYS, min_samples=1, center=True)
    clear = days.with_columns(k=against_clear_days(days, "peak")).filter(k > _CLEAR_PEAK_SHARE * best)
    return _fitted(clear.select("day", value=pl.col("peak").log(), scale=1.0), first_day, end, jumps)


@dataclass(frozen=True)
class Drift:
    """What is known of the drift of the irradiance that a rate rests on. Drifts are logarithms per year."""

    slope: Mixture
    """The distribution of the main sensor's drift."""
    chance: float
    """The chance that the main sensor drifts."""
    horizontal: float
    """The expected drift of the horizontal sensor beside it."""
    chance_of_horizontal: float


def against_heating(days: pl.DataFrame, first_day: date, end: float, jumps: list[float]) -> Decomposition | None:
    """The trend of −ln(heating), from `daily_sky`. A pyranometer that reads low leaves the modules too warm for it."""
    warm = days.filter(pl.col("heating") > _MIN_HEATING_SHARE)
    return _fitted(warm.select("day", value=-pl.col("heating").log(), scale=1.0), first_day, end, jumps)


def drift_from(
    horizontal: Decomposition | None,
    clear_sky: Decomposition | None,
    heating: Decomposition | None,
    years: float,
    sensors: int,
) -> Drift:
    """The drift of the main and of the horizontal sensor, from the slopes of the three fits `against_…`.

    With drifts m and h, the fits measure m − h, h and m. Without the first fit, the clear sky is taken to measure m.
    `years` is the length of the history, and `sensors` the number of main pyranometers. Each of the two sensors is
    steady or drifting, which makes four cases. The result is their mixture, weighted by Bayes' rule.
    """
    haze = _HAZE_DEVIATION * np.sqrt(12 / years**3)  # the standard error of a slope through that many years
    witnesses = (
        ((1, -1), horizontal, _TRANSPOSITION_UNCERTAINTY),
        ((0, 1) if horizontal else (1, 0), clear_sky, haze),
        ((1, 0), heating, _HEATING_UNCERTAINTY),
    )
    fitted = [(row, fit.slope, uncertainty) for row, fit, uncertainty in witnesses if fit]
    design = np.array([row for row, _, _ in fitted]).reshape(-1, 2)
    slopes = np.array([slope.mean for _, slope, _ in fitted])
    noise = np.diag([slope.deviation**2 + uncertainty**2 for _, slope, uncertainty in fitted])
    chances = (_CHANCE_OF_DRIFT / (1 if sensors < 2 else _REDUNDANCY_FACTOR), _CHANCE_OF_DRIFT)
    cases = list(product((0, 1), repeat=2))
    posteriors = [_posterior(case, chances, design, slopes, noise) for case in cases]
    log_odds, main_drifts, horizontal_drifts, main_variances = np.array(posteriors).T
    weights = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    main_chance, horizontal_chance = weights @ np.array(cases)
    return Drift(
        Mixture(weights, main_drifts, main_variances),
        float(main_chance),
        float(weights @ horizontal_drifts),
        float(horizontal_chance),
    )


def _posterior(
    case: tuple[int, ...], chances: tuple[float, float], design: Floats, slopes: Floats, noise: Floats
) -> tuple[float, float, float, float]:
    """For one case, its log odds, the expected drifts of the main and the horizontal sensor, and the first's variance.

    `case` says of each sensor whether it drifts, and `chances` how likely that is beforehand. It is the update of a
    normal prior by slopes = design × drifts + errors, where `noise` is the covariance of the errors.
    """
    mean, deviation = np.array([_DRIFTING_PER_YEAR if drifts else _STEADY_PER_YEAR for drifts in case]).T
    prior, residuals = np.diag(deviation**2), slopes - design @ mean
    covariance = design @ prior @ design.T + noise
    inverse = np.linalg.inv(covariance)
    gain = prior @ design.T @ inverse
    log_prior = np.log(np.where(case, chances, 1 - np.array(chances))).sum()
    log_odds = log_prior - 0.5 * (residuals @ inverse @ residuals + np.linalg.slogdet(covariance)[1])
    main, horizontal = mean + gain @ residuals
    return log_odds, main, horizontal, (prior - gain @ design @ prior)[0, 0]
