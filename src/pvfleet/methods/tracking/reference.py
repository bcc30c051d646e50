"""An irradiance that stays true over the years: a sensor that wanders off is left out for good."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.arrays import as_float, column_medians
from pvfleet.methods.quality.combine import combined, plane_view, planes
from pvfleet.methods.quality.drift import daily_ratios, sensor_drifts, since_the_start
from pvfleet.methods.quality.flags import trusted
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.plant import Plant

YEAR_DAYS = 365.25
_STEADY = 0.002  # root mean square of a sensor's monthly movement against its sisters


@dataclass(frozen=True)
class Reference:
    poa: pl.Expr
    left_out: str | None = None
    doubt_pct_per_year: float = 0.0


def steady_irradiance(intervals: pl.DataFrame, plant: Plant) -> Reference:
    if not plant.sections or "poa" not in plant.channels:
        return _steady_in_plane(intervals, pl.col("poa"))
    parts = [
        (_steady_in_plane(plane_view(intervals, own), combined(own)), weight)
        for own, weight in planes(intervals.columns, plant)
    ]
    return Reference(
        pl.sum_horizontal((part.poa * weight for part, weight in parts), ignore_nulls=False),
        " ".join(filter(None, (part.left_out for part, _ in parts))) or None,
        sum(part.doubt_pct_per_year * weight for part, weight in parts),
    )


def _steady_in_plane(intervals: pl.DataFrame, plain: pl.Expr) -> Reference:
    """The mean of the steady sensors, each brought to their common level so that a gap in one makes no step.

    A median would do worse: it changes sensors as a drifting one passes the others.
    """
    sensors = sensors_in(intervals.columns, "poa")
    days = daily_ratios(intervals, "poa") if len(sensors) > 1 else pl.DataFrame()
    if days.height < 60:
        return Reference(plain)
    wandering = (
        _outvoted(days, sensors) if len(sensors) > 2 else [drift.sensor for drift in sensor_drifts(intervals, "poa")]
    )
    steady = [sensor for sensor in sensors if sensor not in wandering]
    relative = days.select("day", *((pl.col(s) - pl.mean_horizontal(steady)).alias(s) for s in steady))
    gains = {sensor: np.exp(np.nan_to_num(as_float(relative[sensor].median()))) for sensor in steady}
    slopes = [_slope(relative, sensor) for sensor in steady]
    return Reference(
        pl.mean_horizontal(trusted(sensor) / gain for sensor, gain in gains.items()),
        f"Left out of trends for drifting: {listed(map(name_of, wandering))}." if wandering else None,
        100 * float(np.std(slopes, ddof=1) / np.sqrt(len(slopes))) if len(slopes) > 1 else 0.0,
    )


def _outvoted(days: pl.DataFrame, sensors: list[str]) -> list[str]:
    moved = np.array([since_the_start(days[sensor], 30) for sensor in sensors])
    against = pl.DataFrame((moved - column_medians(moved)).T, schema=sensors).fill_nan(None)
    monthly = against.group_by(days["day"].dt.truncate("1mo").alias("month")).median().select(sensors)
    scores = np.nan_to_num(np.array(monthly.select(pl.all().pow(2).mean().sqrt()).row(0), float))
    return [
        sensor for sensor, score in zip(sensors, scores, strict=True) if score > max(_STEADY, 2.5 * np.median(scores))
    ]


def _slope(days: pl.DataFrame, sensor: str) -> float:
    rows = days.select(years=pl.col("day").cast(pl.Int32) / YEAR_DAYS, value=sensor).drop_nulls()
    return float(np.polyfit(rows["years"] - rows["years"][0], rows["value"], 1)[0]) if rows.height > 365 else 0.0
