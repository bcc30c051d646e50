"""The healthy plant: its power over the nameplate's for that weather, with its regular shade."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.healthy.scatter import scatter_of
from pvfleet.methods.healthy.sky import SkyState
from pvfleet.methods.healthy.surface import PLACE, Surface
from pvfleet.methods.thermal import STC_IRRADIANCE

_MIN_RECORDS = 30
"""A shape is fitted only to a year of data with at least this many usable records."""
_FAULTY_DAY_SHARE = 0.4
"""A day stays out of the shape if its median yield is at most this share of the better days around it. No shade is that
deep, and snow would distort the fit."""
_LOW_DAY_SHARE = 0.88
"""A day whose yield is under this share of the better days around it is low. It stays out of the shape if its loss is
even over the hours, or if a first shape does not explain it."""
EVEN_LOSS_SHARE = 0.3
"""A loss is even if it differs over the day by less than this share of its depth. Shade differs by more, so an even
loss stays out of the shape."""
_MIN_SHADE_SHARE = 0.05
"""The shape must take more than this share of the power to count as shade. It is not known more exactly."""
_MIN_SHADE_CLEARNESS = 0.5
"""Shade is booked only while irradiance is above this share of the clear sky's, since shade needs direct light."""
_SHADOW_EDGE_SHARE = 0.3
"""This share of the shade's depth is added to the scatter in quadrature, since a shadow's edge is sharper than the
shape."""

_SEASONS = 8  # shade sets in within a few weeks
_MIN_YIELD_SHARE = 0.03  # of the typical yield; an inverter in full shade is off, and zero has no logarithm
_BETTER_RECORDS_QUANTILE = 0.8  # of a day, or of a band of irradiance
_FIRST_LEVEL_DAYS, _FIRST_LEVEL_QUANTILE = 31, 0.6  # the smoothing of the level without a shape
_MISSING_SHAPE_SCATTER = 0.015  # of ln power, added in quadrature
_LEVEL_DAYS = 9  # the smoothing of the fitted level
_DAY_QUANTILES = (0.15, 0.5, 0.85)  # a day's low, middle and high yield
_BAND_W_M2 = 100
_UNSHADED_QUANTILE = 0.75  # of the year's shape, weighted by irradiance
_NODES = dict.fromkeys((*PLACE, "value", "weight"), pl.Float64)


@dataclass(frozen=True)
class HealthyPlant:
    """The model of the plant, with a value for each record. Healthy power is nominal power × shape × level."""

    shape: Floats
    """The yield at this place of the sun and under this sky, over its median."""
    level: Floats
    """The yield of that day, which follows soiling and ageing."""
    scatter: Floats
    """The standard deviation of ln power around the model."""
    shade: Floats
    """The share of the power that regular shade takes."""
    nodes: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_NODES))
    """The shape as a table, from `Surface.nodes`. It is empty if no shape was fitted."""


def model_without_shape(yields: Floats, sky: SkyState) -> HealthyPlant:
    """A first model with a shape of 1, whose level is the yield of the better records in the month around.

    `yields` is power over nominal power, and NaN where it is to be left out. A limit that comes every day cannot hide
    in this model, as it can in a fitted shape.
    """
    days = pl.DataFrame({"day": sky.day, "yields": yields}, nan_to_null=True).drop_nulls()
    best = days.group_by("day", maintain_order=True).agg(pl.col("yields").quantile(_BETTER_RECORDS_QUANTILE))
    level = _smoothed_by_day(best["day"], best["yields"], sky, _FIRST_LEVEL_DAYS, _FIRST_LEVEL_QUANTILE)
    scatter = np.hypot(scatter_of(np.log(yields / level)[None], sky), _MISSING_SHAPE_SCATTER)
    return HealthyPlant(shape=np.ones(len(yields)), level=level, scatter=scatter, shade=np.zeros(len(yields)))


def healthy_plant(records: pl.DataFrame, yields: Floats, sleeps: Mask, sky: SkyState) -> HealthyPlant:
    """The healthy plant, as a `Surface` fitted to one year's records of daylight.

    `records` has `irradiance` in W/m². `yields` is power over nominal power where the plant ran unconstrained, and else
    NaN. The plant `sleeps` where it makes nothing under a low sun. If it does so on every clear day, that is shade.

    Days that are very low, or low by the same share in all hours, are left out as faulty. Days that are still low once
    the shape is allowed for are left out of a second fit. With too few records, the model has no shape.
    """
    shapeless, light = model_without_shape(yields, sky), np.nan_to_num(records["irradiance"].to_numpy()).clip(0)
    low, middle, high = (_daily_quantile(yields / shapeless.level, sky, quantile) for quantile in _DAY_QUANTILES)
    is_evenly_low = (high < _LOW_DAY_SHARE) & (high - low < EVEN_LOSS_SHARE * (1 - middle))
    is_healthy_day = (middle > _FAULTY_DAY_SHARE) & ~is_evenly_low
    with_sleep = np.where(sleeps, 0, yields).clip(_MIN_YIELD_SHARE * shapeless.level)
    logs = np.where(is_healthy_day, np.log(with_sleep), np.nan)
    if (is_known := np.isfinite(logs)).sum() < _MIN_RECORDS:
        return shapeless
    surface, weights = Surface(sky, _SEASONS), light / STC_IRRADIANCE * sky.quarters * sky.steadiness
    (coefficients,) = surface.fit(logs[None], is_known * weights)
    # A fault of some weeks would go to the shape in part, where no dull day shows that it is no shade.
    without_shape = np.exp(logs) / surface.shape_and_level(coefficients, light)[0]
    is_low = _daily_quantile(without_shape / model_without_shape(without_shape, sky).level, sky) < _LOW_DAY_SHARE
    if is_low.any() and (is_known & ~is_low).sum() >= _MIN_RECORDS:
        is_known, logs = is_known & ~is_low, np.where(is_low, np.nan, logs)
        (coefficients,) = surface.fit(logs[None], is_known * weights)
    shape, level = surface.shape_and_level(coefficients, light)
    shade = _shade(shape, light, sky)
    scatter = np.hypot(scatter_of((logs - np.log(shape * level))[None], sky), _SHADOW_EDGE_SHARE * shade)
    days, first = np.unique(sky.day[is_known], return_index=True)
    return HealthyPlant(
        shape,
        _smoothed_by_day(pl.Series(days), pl.Series(level[is_known][first]), sky, _LEVEL_DAYS, 0.5),
        scatter,
        shade,
        surface.nodes(coefficients, light, is_known * weights),
    )


def _daily_quantile(shares: Floats, sky: SkyState, quantile: float = 0.5) -> Floats:
    """For each record, a quantile of its day."""
    rows = pl.DataFrame({"day": sky.day, "share": shares}, nan_to_null=True)
    return rows.select(pl.quantile("share", quantile, "linear").over("day"))["share"].to_numpy()


def pooled_shape(years: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One shape for the whole history: the weighted mean of the `nodes` of several years.

    It gives `hour`, `season`, `clearness` and `value`, the logarithm of the shape. A change since the equinox that
    moves all hours alike in the brighter half of the year is no shade. It may be soiling, so it is taken out and left
    to the trend's fit. With one year alone, so is a shallow loss in the darker half.
    """
    mean = (pl.col("value") * pl.col("weight")).sum() / pl.sum("weight")
    rows = pl.concat(years).group_by(PLACE).agg(mean, pl.sum("weight")).sort(PLACE)
    hours = (pl.col("hour").abs() * pl.col("weight")).sum().over("season") / pl.sum("weight").over("season")
    day_length_trend = rows.select(pl.cov("season", hours)).item() or 0.0  # positive in the northern hemisphere
    of_season = pl.col("of_season")
    at_equinox = of_season.get(pl.col("season").abs().arg_min()).over("clearness")
    rows = rows.with_columns(of_season=mean.over("season", "clearness"))
    since_equinox, is_bright = of_season - at_equinox, pl.col("season") * day_length_trend > 0
    taken_out = (
        pl.when(is_bright).then(since_equinox).otherwise(since_equinox.clip(-_MIN_SHADE_SHARE) * (len(years) < 2))
    )
    return rows.select(*PLACE, (pl.col("value") - taken_out).round(4))


def lasting_shape(nodes: pl.DataFrame, sky: SkyState) -> Floats:
    """For each record, the `pooled` shape. Trends take it, since a shape for each year would put steps between them."""
    return np.nan_to_num(Surface(sky, _SEASONS).at(nodes), nan=1.0)


def _smoothed_by_day(days: pl.Series, values: pl.Series, sky: SkyState, window: int, quantile: float) -> Floats:
    """For each record, a rolling quantile of the daily `values` over `window` days, interpolated between them."""
    if days.is_empty():
        return np.full(len(sky.day), np.nan)
    smooth = values.rolling_quantile(quantile, "linear", window, min_samples=1, center=True)
    return np.asarray(np.interp(sky.day, days.to_numpy(), smooth.to_numpy()))


def _shade(shape: Floats, light: Floats, sky: SkyState) -> Floats:
    """For each record, the share of the power that regular shade takes.

    It is the shape's shortfall against the better records at a like irradiance, so low-light losses are no shade.
    """
    rows = pl.DataFrame({"shape": shape, "band": (light // _BAND_W_M2).astype(int)})
    unshaded = rows.select(pl.col("shape").quantile(_BETTER_RECORDS_QUANTILE).over("band"))["shape"].to_numpy()
    # A shadow on the pyranometer makes the yield in little light look high.
    unshaded = np.minimum(unshaded, np.quantile(shape, _UNSHADED_QUANTILE, weights=light + 1e-9, method="inverted_cdf"))
    shade = 1 - shape / unshaded
    return np.where((shade > _MIN_SHADE_SHARE) & (sky.clearness > _MIN_SHADE_CLEARNESS), shade, 0)
