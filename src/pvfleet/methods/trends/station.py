"""Soiling ratio from a clean and a soiled reference device (Bahrain guidelines, Annex B.5)."""

import numpy as np
import polars as pl

from pvfleet.methods.quality.combine import combined
from pvfleet.methods.sun import sun_over
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, STC_IRRADIANCE, STC_TEMPERATURE, temperature_factor
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.base import HOUR, first_instant
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.trends import SOILING
from pvfleet.schemas.tracking import SoilingStation

_MAX_DEPARTURE_SHARE = 0.1
"""A soiling station's reading is left out if it is more than this share from the day's median, as when a shadow lies on
one device."""
_MAX_CALIBRATION_AGE_DAYS = 366
"""A station's soiling ratio gets a `reason` once its calibration is more than this many days old (Bahrain guidelines,
B.5.2)."""
_MAX_PLAUSIBLE_RATIO = 1.02
"""A station's soiling ratio above this gets a `reason`. The clean device is then dirty, or the calibration is off."""
_HOUR_ANGLE_DEG_PER_HOUR = 15


def station_soiling(years: Years, plant: Plant) -> pl.DataFrame:
    """The daily soiling ratio from a clean and a soiled reference device, as a fraction.

    The clean device gives G = 1000 W/m² · I_sc / (I_sc,STC·(1 + α (T − 25))). The ratio is the soiled device's P_max in
    W, or I_sc in A, over what it would give clean at that G and its temperature. Days are weighted by irradiance.
    Source: IEC 61724-1, as in Annex B.5 of the Bahrain guidelines.
    """
    station = plant.soiling_station
    if station is None:
        return frame(SOILING)
    days = years.each(_station_year, plant, station)
    clean = {"station_power": station.soiled_pmax_w, "station_current": station.soiled_isc_a}
    return pl.concat(
        conformed(SOILING, _calibrated(days[method], clean[method], station).with_columns(method=pl.lit(method)))
        for method in _methods(plant)
    )


def _methods(plant: Plant) -> dict[str, str]:
    """Each method that the plant has the channel for."""
    channels = {"station_power": "soiled_pmax", "station_current": "soiled_isc"}
    return {method: name for method, name in channels.items() if f"soiling_{name}" in plant.channels}


def _station_year(intervals: pl.DataFrame, plant: Plant, station: SoilingStation) -> Tables:
    """For each method, one year's daily output of the soiled device at STC, in W or in A."""

    def channel(name: str) -> pl.Expr:
        return combined(sensors_in(intervals.columns, f"soiling_{name}"))

    # Without temperature sensors both devices count as equally warm, at the array's temperature if that is known.
    t_default = pl.col("t_module") if "t_module" in plant.channels else pl.lit(STC_TEMPERATURE)
    t_clean, t_soiled = (
        channel(name) if f"soiling_{name}" in plant.channels else t_default for name in ("clean_t", "soiled_t")
    )
    suns = channel("clean_isc") / station.clean_isc_a / temperature_factor(t_clean, station.alpha_pct_per_c)
    rows = (
        _near_noon(intervals, plant, station)
        .with_columns(suns=suns)
        .filter(pl.col("suns") * STC_IRRADIANCE >= max(station.min_irradiance, 1))
    )
    gamma = station.gamma_pct_per_c or plant.system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C
    to_stc = {
        "soiled_pmax": 1000 / temperature_factor(t_soiled, gamma),  # the channel is in kW
        "soiled_isc": 1 / temperature_factor(t_soiled, station.alpha_pct_per_c),
    }
    return {
        method: _daily(rows, channel(name) * to_stc[name] / pl.col("suns")) for method, name in _methods(plant).items()
    }


def _near_noon(intervals: pl.DataFrame, plant: Plant, station: SoilingStation) -> pl.DataFrame:
    if station.hours_from_noon is None or plant.site.position is None:
        return intervals
    hour_angle = sun_over(intervals, *plant.site.position).hour_angle
    return intervals.filter(pl.Series(np.abs(hour_angle) <= _HOUR_ANGLE_DEG_PER_HOUR * station.hours_from_noon))


def _daily(rows: pl.DataFrame, at_stc: pl.Expr) -> pl.DataFrame:
    """The soiled device's output at STC, as each day's irradiance-weighted mean (B.5.6)."""
    value, irradiation = pl.col("at_stc"), pl.col("suns") * pl.col("seconds") / HOUR
    kept = (
        rows.with_columns(at_stc=at_stc)
        .filter(value > 0)
        .filter((value / value.median().over("day") - 1).abs() <= _MAX_DEPARTURE_SHARE)
    )
    return (
        kept.group_by("day")
        .agg((value * irradiation).sum() / irradiation.sum(), irradiation_kwh_m2=irradiation.sum())
        .sort("day")
    )


def _calibrated(days: pl.DataFrame, declared: float | None, station: SoilingStation) -> pl.DataFrame:
    """Adds `soiling_ratio`, which is `at_stc` over the soiled device's clean value, and any `reason` to question it.

    The clean value is that of the latest calibration day with readings. Before the first, it is the `declared` one.
    """
    is_calibration = (
        pl.col("day").is_in([first_instant(day).date() for day in station.calibrations])
        if station.calibrations
        else pl.lit(False)
    )
    clean = pl.when(is_calibration).then("at_stc").forward_fill().fill_null(pl.lit(declared, pl.Float64))
    since = pl.when(is_calibration).then("day").forward_fill().fill_null(pl.col("day").min())
    ratio, ignored = pl.col("soiling_ratio"), pl.lit(None, pl.Date)
    for day in sorted({first_instant(moment).date() for moment in station.calibrations} - set(days["day"])):
        ignored = pl.when((since <= day) & (pl.col("day") > day)).then(day).otherwise(ignored)
    reason = (
        pl.when(ignored.is_not_null())
        .then(pl.format("The calibration of {} is not used: that day has no readings in enough irradiance.", ignored))
        .when(ratio.is_null())
        .then(pl.lit("The soiled device is not calibrated yet. Give its clean value, or a day under calibrations."))
        .when(ratio > _MAX_PLAUSIBLE_RATIO)
        .then(pl.lit("The ratio is well above 1: the clean device is dirty, or the calibration is wrong."))
        .when((pl.col("day") - since).dt.total_days() > _MAX_CALIBRATION_AGE_DAYS)
        .then(pl.lit("The last calibration is more than a year old."))
    )
    return days.with_columns(soiling_ratio=pl.col("at_stc") / clean).with_columns(reason=reason)
