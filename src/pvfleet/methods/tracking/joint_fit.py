"""Trend, season, weather and soiling, fitted together to a plant's daily yield."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.tracking.decomposition import decompose
from pvfleet.methods.tracking.reference import YEAR_DAYS
from pvfleet.methods.tracking.spells import Days
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.tracking import TREND_FIT

TWO_YEARS = 730  # days
FEWEST_DAYS = 30
_FEWEST_DAYS_FOR_A_RATE = 90
_WEATHER = ("mean_irradiance", "mean_log_irradiance", "mean_t_module")


@dataclass(frozen=True)
class JointFit:
    days: pl.DataFrame
    rate: dict[str, Any]
    """The columns of a row of `degradation`."""


def too_short(basis: dict[str, Any]) -> str | None:
    """Why no method can give a rate."""
    if basis["reason"] or basis["first_day"] is None:
        return str(basis["reason"] or "There is no data.")
    span = (basis["last_day"] - basis["first_day"]).days + 1
    return f"The data spans {span} days, and a rate needs two years." if span < TWO_YEARS else None


def joint_fit(daily: pl.DataFrame, basis: dict[str, Any]) -> JointFit:
    days = daily.filter(pl.col("normalized") > 0, pl.col("dropped").is_null())
    reason = too_short(basis)
    if days.height < FEWEST_DAYS:
        return JointFit(frame(TREND_FIT), {"days": days.height, "reason": reason or _too_few(days.height)})
    time = (days["day"] - basis["first_day"]).dt.total_days().to_numpy() + 0.5
    span = time[-1] - time[0]
    if not reason and (days.height < _FEWEST_DAYS_FOR_A_RATE or span < 1.5 * YEAR_DAYS):
        reason = _too_few(days.height)
    weight = days["weight"].to_numpy()
    scale = np.clip((np.median(weight) / weight) ** 0.35, 0.8, 2.5)
    values, design = np.log(days["normalized"].to_numpy()), _design(days, time)
    parts = decompose(Days(time, scale), values, design)
    slope = parts.coefficients[1] if span >= YEAR_DAYS else 0.0
    line = slope * time / YEAR_DAYS
    table = days.select(
        "day",
        corrected=pl.Series(np.exp(values + parts.soiling - design @ parts.coefficients + line)),
        trend=pl.Series(np.exp(line)),
        soiling_ratio=pl.Series(np.exp(-parts.soiling)),
        cleaning=pl.Series(parts.cleaning),
    )
    if reason:
        return JointFit(conformed(TREND_FIT, table), {"days": days.height, "reason": reason})
    from scipy.special import stdtrit

    error = np.hypot(
        stdtrit(max(parts.blocks - 3, 2), 0.975) * np.sqrt(parts.variance[1]),
        2 * basis["sensor_doubt_pct_per_year"] / 100,
    )
    middle = float(time.mean()) / YEAR_DAYS
    # A slope of the logarithm is relative to the level at mid-life. The rate is relative to the first day's.
    low, rate, high = (100 * (slope + side * error) / max(1 - slope * middle, 0.5) for side in (-1, 0, 1))
    return JointFit(
        conformed(TREND_FIT, table), {"rate_pct_per_year": rate, "low95": low, "high95": high, "days": days.height}
    )


def _too_few(days: int) -> str:
    return f"The plant ran freely in good light on {days} days, which are too few or too close together."


def _design(days: pl.DataFrame, time: Floats) -> Floats:
    """Only the terms that this much history can tell apart from soiling."""
    span, years = time[-1] - time[0], time / YEAR_DAYS
    harmonics = 3 if span > 1.5 * YEAR_DAYS and len(time) > 300 else 1 if span >= YEAR_DAYS else 0
    seasons = [wave(2 * np.pi * order * years) for order in range(1, harmonics + 1) for wave in (np.sin, np.cos)]
    weather = [
        (values - values.mean()) / values.std() for name in _WEATHER if (values := days[name].to_numpy()).std() > 1e-6
    ]
    return np.column_stack(
        [np.ones(len(time)), *([years - years.mean()] if span >= YEAR_DAYS else []), *seasons, *weather]
    )
