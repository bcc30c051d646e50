"""An irradiance that stays true over the years: a sensor that wanders off is left out for good."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.arrays import as_float, column_medians
from pvfleet.methods.quality.combine import combined, plane_shares, plane_views, planes, site_sensors
from pvfleet.methods.quality.drift import by_sensor, daily_ratios, sensor_drifts, since_the_start, unstacked
from pvfleet.methods.quality.flags import unless_flagged
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.plant import Plant

_MIN_COMPARED_DAYS = 60
"""Pyranometers are compared for the trend's irradiance only with at least this many bright days."""
_MAX_STEADY_MOVEMENT = 0.002
"""Among three or more pyranometers in a plane, one may be left out of trends if its monthly movement against the others
has a root mean square above this share."""
_MAX_MOVEMENT_OVER_MEDIAN = 2.5
"""Among three or more pyranometers, one is left out of trends only if it moves more than this many times as far as the
median one."""
_START_DAYS = 30  # a sensor's movement is measured from its median over this many first days
_MIN_SLOPE_DAYS = 365  # a sensor with no more days than this counts with a slope of zero

Gains = dict[str, float]
"""Each steady pyranometer's level against its peers. A plane that has none here takes the unadjusted mean."""


@dataclass(frozen=True)
class Reference:
    """The pyranometers that trends rest on."""

    gains: Gains
    left_out: str | None = None
    """A note that names the sensors that drift."""
    standard_error_pct_per_year: float = 0.0
    """The standard error of the steady sensors' mean drift, from how far their slopes differ."""


def steady_irradiance(columns: Sequence[str], plant: Plant, gains: Gains) -> pl.Expr:
    """In-plane irradiance in W/m² as the mean of the steady sensors, weighted over the plant's planes.

    Each sensor is brought to their common level, so that a gap in one makes no step.
    A median would do worse: it changes sensors as a drifting one passes the others.
    """

    def mean(sensors: list[str], unadjusted: pl.Expr) -> pl.Expr:
        steady = [unless_flagged(sensor) / gains[sensor] for sensor in sensors if sensor in gains]
        return pl.mean_horizontal(steady) if steady else unadjusted

    if not plant.sections or "poa" not in plant.channels:
        return mean(site_sensors(columns, "poa", plant), pl.col("poa"))
    weighted = (mean(sensors, combined(sensors)) * weight for sensors, weight in planes(columns, plant))
    return pl.sum_horizontal(weighted, ignore_nulls=False)


def plane_ratios(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each plane and bright day, the logarithm of each pyranometer over the mean of that plane's."""
    return by_sensor([daily_ratios(view, "poa") for view in plane_views(intervals, plant)])


def reference_from(ratios: pl.DataFrame, plant: Plant) -> Reference:
    """The steady pyranometers of all planes, from the whole history's `plane_ratios`."""
    parts = [(_steady_in_plane(days), plane_shares(plant)[plane]) for plane, days in unstacked(ratios).items()]
    return Reference(
        {sensor: gain for part, _ in parts for sensor, gain in part.gains.items()},
        " ".join(filter(None, (part.left_out for part, _ in parts))) or None,
        sum((part.standard_error_pct_per_year * weight for part, weight in parts), 0.0),
    )


def _steady_in_plane(days: pl.DataFrame) -> Reference:
    """One plane's steady pyranometers. Three or more outvote each other, and two are judged by `sensor_drifts`."""
    if days.height < _MIN_COMPARED_DAYS:
        return Reference({})
    sensors = sensors_in(days.columns)
    wandering = _outvoted(days, sensors) if len(sensors) > 2 else [drift.sensor for drift in sensor_drifts(days)]
    steady = [sensor for sensor in sensors if sensor not in wandering]
    relative = days.select("day", *((pl.col(s) - pl.mean_horizontal(steady)).alias(s) for s in steady))
    # Rounded, so that a new day seldom changes what the earlier years rest on.
    gains = {s: float(np.exp(np.nan_to_num(as_float(relative[s].median())).round(4))) for s in steady}
    slopes = [_slope(relative, sensor) for sensor in steady]
    return Reference(
        gains,
        f"Left out of trends for drifting: {listed(map(name_of, wandering))}." if wandering else None,
        100 * float(np.std(slopes, ddof=1) / np.sqrt(len(slopes))) if len(slopes) > 1 else 0.0,
    )


def _outvoted(days: pl.DataFrame, sensors: list[str]) -> list[str]:
    """The sensors whose monthly medians move far against the median sensor's."""
    moved = np.array([since_the_start(days[sensor], _START_DAYS) for sensor in sensors])
    against = pl.DataFrame((moved - column_medians(moved)).T, schema=sensors).fill_nan(None)
    monthly = against.group_by(days["day"].dt.truncate("1mo").alias("month")).median().select(sensors)
    scores = np.nan_to_num(np.array(monthly.select(pl.all().pow(2).mean().sqrt()).row(0), float))
    limit = max(_MAX_STEADY_MOVEMENT, _MAX_MOVEMENT_OVER_MEDIAN * np.median(scores))
    return [sensor for sensor, score in zip(sensors, scores, strict=True) if score > limit]


def _slope(days: pl.DataFrame, sensor: str) -> float:
    """The slope per year of a sensor's logarithm against the steady sensors' mean."""
    rows = days.select(years=pl.col("day").cast(pl.Int32) / YEAR_DAYS, value=sensor).drop_nulls()
    if rows.height <= _MIN_SLOPE_DAYS:
        return 0.0
    return float(np.polyfit(rows["years"] - rows["years"][0], rows["value"], 1)[0])
