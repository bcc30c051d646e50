"""Each day's output relative to nameplate, irradiance and temperature."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.equipment.inverters import Inverter, power_of
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.flags import unless_flagged
from pvfleet.methods.thermal import STC_IRRADIANCE, STC_TEMPERATURE
from pvfleet.methods.trends.decomposition.model.series import Series
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in

MIN_FITTED_DAYS = 30
"""The trend model is fitted, and soiling is taken from production, only with at least this many usable days."""
_MIN_IRRADIATION_KWH_M2 = 0.4
"""A day has a normalised yield only if its usable records add up to this many kWh/m²."""
_MAX_DEPARTURE_SHARE = 0.15
"""A record is left out of its day's normalised yield if it is this share or more from the day's median. Such a record
is snow, a shadow, or the edge of an outage."""
_WET_DAY_MM = 1
"""In the check of a rain gauge, a day is wet if it has more than this many mm."""
_MAX_WET_DAYS_SHARE = 0.8
"""A rain gauge is not used if this share of its days or more are wet, since it then logs a running total. Nor is one
without any wet day."""
_BLOCKED_GAUGE_DAYS = 240
"""A rain gauge that stays dry for this many days is taken to be blocked throughout them."""
_MIN_RUNNING_SHARE = 0.05
"""For its rate against its peers, an inverter runs while it makes more than this share of its typical part of the
plant's power."""
_MIN_PLANT_UP_SHARE = 0.1  # caps the correction of a record for an outage
_MIN_SCATTER = 0.005  # of ln power; it is added to each record's, so that none gets all the weight
_NOISE_EXPONENT = 0.7  # on a day's standard error; it is below 1, since much of that error is shared by its records
_NOISE_SCALES = (0.6, 4.0)  # the least and the most noise of a day, relative to a typical one
_IRRADIATION = pl.col("irradiance") * pl.col("seconds") / HOUR / 1000
_SHARES = pl.Schema({"inverter": pl.String(), "day": pl.Date(), "share": pl.Float64()})
_WEATHER = ("mean_irradiance", "mean_log_irradiance", "mean_t_module", "limited")
IS_VALID_DAY = (pl.col("normalized") > 0) & pl.col("dropped").is_null() & ~pl.col("snow")


def normalised_records(rows: pl.DataFrame) -> pl.DataFrame:
    """The `usable` operating records that are no outliers in their day, each with a `ratio` and a `weight`.

    ratio = power / (nominal power × the healthy plant's shape × the share of the plant that is up).
    The weight is the inverse of the ratio's variance, which grows under broken cloud, in shade and in low irradiance.
    `limited` marks the days on which some record is near a moving limit, or in an outage that no inverter shows.
    """
    up_share = (1 - pl.col("down_share")).clip(_MIN_PLANT_UP_SHARE)
    ratio = pl.col("power") / pl.col("nominal_kw") / pl.col("lasting_shape") / up_share
    rows = rows.with_columns(limited=pl.col("is_unclear").any().over("day"), ratio=ratio).filter("usable")
    variance = (pl.col("scatter") ** 2 + _MIN_SCATTER**2) * STC_IRRADIANCE / pl.col("irradiance")
    departure = (pl.col("ratio") / pl.median("ratio").over("day") - 1).abs()
    return rows.filter(departure < _MAX_DEPARTURE_SHARE).with_columns(weight=1 / variance)


def daily_yield(records: pl.DataFrame) -> pl.DataFrame:
    """Each day's `normalized` yield: the weighted mean `ratio` of its `normalised_records`.

    It also gives that mean's standard error, the day's weather as means with the same weights, and the records'
    irradiation in kWh/m² as `weight`. A day with too little irradiation has no row.
    """

    def mean(values: pl.Expr) -> pl.Expr:
        return (values * pl.col("weight")).sum() / pl.sum("weight")

    days = records.group_by("day").agg(
        normalized=mean(pl.col("ratio")),
        weight=_IRRADIATION.sum(),
        standard_error=pl.sum("weight") ** -0.5,
        mean_irradiance=mean(pl.col("irradiance")),
        mean_log_irradiance=mean(pl.col("irradiance").log()),
        mean_t_module=mean(pl.col("t_trend").fill_null(STC_TEMPERATURE)),
        limited=pl.first("limited").cast(pl.Float64),
    )
    return days.filter(pl.col("weight") >= _MIN_IRRADIATION_KWH_M2).sort("day")


def daily_rain(rows: pl.DataFrame) -> pl.DataFrame:
    """Each day's `rain_mm`. The wettest gauge counts, since a gauge that fails reads too little."""
    gauges = [unless_flagged(sensor).clip(0) * pl.col("seconds") / HOUR for sensor in sensors_in(rows.columns, "rain")]
    totals = [pl.when(depth.count() > 0).then(depth.sum()) for depth in gauges]
    return rows.group_by("day").agg(rain_mm=pl.max_horizontal(pl.lit(None, pl.Float64), *totals))


def rain_before(daily: pl.DataFrame, days: pl.Series) -> Floats | None:
    """The rain in mm that may have cleaned the plant before each of the fitted `days`, or None if the gauge is faulty.

    It is the sum of `rain_mm` from the previous fitted day to this one, both included. It is NaN if none is known.
    """
    known = daily.drop_nulls("rain_mm")
    wet_share = known.select((pl.col("rain_mm") > _WET_DAY_MM).mean().fill_null(0)).item()
    if not 0 < wet_share < _MAX_WET_DAYS_SHARE:
        return None
    is_dry = pl.col("rain_mm") == 0
    known = known.filter(~is_dry | (pl.len().over(is_dry.rle_id()) < _BLOCKED_GAUGE_DAYS))
    total = np.append(0, known["rain_mm"].cum_sum().to_numpy())
    start = known["day"].search_sorted(days.shift(1, fill_value=days[0]), "left").to_numpy()
    end = known["day"].search_sorted(days, "right").to_numpy()
    return np.where(end > start, total[end] - total[start], np.nan)


def inverter_shares(records: pl.DataFrame, inverters: Sequence[Inverter]) -> pl.DataFrame:
    """Each inverter's daily `share` of the plant's power, from `normalised_records`.

    The plant's power is first scaled up for what is down, and for the inverters that are not yet in service. The share
    is the weighted mean over the records in which the inverter runs. Those must hold over half of the day's weight.
    A plant with one inverter has no rows.
    """
    weight, plant_kw = records["weight"].to_numpy(), (records["power"] / (1 - records["down_share"])).to_numpy()
    days, tables = Groups(records["day"].to_physical().to_numpy(), weight), [pl.DataFrame(schema=_SHARES)]
    share_in_service = sum(one.size * one.in_service(records) for one in inverters)
    for inverter in inverters if records.height and len(inverters) > 1 else ():
        # A plant that grows must not make the share of each inverter fall.
        share = power_of(records, inverter.columns) / plant_kw * share_in_service
        running_weight = weight * ((share > _MIN_RUNNING_SHARE * inverter.size) & inverter.in_service(records))
        total, counted = days.total(np.nan_to_num(share) * running_weight), days.total(running_weight)
        is_known = counted > days.total(weight) / 2
        columns = {"day": records["day"].gather(days.starts[is_known]), "share": total[is_known] / counted[is_known]}
        tables.append(pl.DataFrame(columns).select(pl.lit(inverter.id).alias("inverter"), pl.all()))
    return pl.concat(tables)


def series_of(days: pl.DataFrame, first_day: date) -> Series:
    """The valid days as the joint fit takes them: ln `normalized`, at noon. A day with few records is noisier."""
    error = days["standard_error"].to_numpy()
    return Series(
        (days["day"] - first_day).dt.total_days().to_numpy() + 0.5,
        np.log(days["normalized"].to_numpy()),
        np.clip((error / np.median(error)) ** _NOISE_EXPONENT, *_NOISE_SCALES),
        days.select(_WEATHER).to_numpy(),
    )
