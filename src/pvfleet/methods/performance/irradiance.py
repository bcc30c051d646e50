"""In-plane irradiance for a plant without a sensor in its plane: from horizontal irradiance, or else a clear sky."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.performance.intervals import with_pairs_of_means
from pvfleet.methods.sun import Orientation, Sky, Sun, clear_sky, declared_orientation, in_plane, sky_from, sun_over
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, STC_TEMPERATURE, module_temperature, temperature_factor
from pvfleet.methods.years import Tables, Years, rounded_for_reuse
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.system import Tracker

_MIN_CLEAR_SKY_W_M2 = 250
"""Without an irradiance sensor, a day's clearness is judged on the records whose clear-sky irradiance exceeds this many
W/m²."""
_MIN_CLEAR_DAY_HOURS = 3
"""Without an irradiance sensor, a clear day needs power for at least this many hours of high sun."""
_CLEAR_DAYS_QUANTILE = 0.3
"""A clear day's power curve is at least as smooth as this quantile of the plant's days."""
_ROUGHNESS_RANGE = (0.01, 0.08)
"""The most roughness that a clear day may have is kept between these shares. Roughness is the mean absolute second
difference of power over clear-sky irradiance, as a share of that ratio's mean."""
_MIN_CLEAR_LEVEL_SHARE = 0.92
"""A clear day's yield must exceed this share of the best level of the weeks around it."""
_BEST_LEVEL_QUANTILE, _BEST_LEVEL_DAYS = 0.9, 31
_DEFAULT_TILT_DEG = 20
"""Irradiance is estimated for this tilt in degrees if none is declared and there is too little data to fit one."""
_MIN_ORIENTATION_RECORDS = 20
"""A year of data helps to fit the array's orientation only if it has at least this many suitable records."""
# The records that the orientation is fitted to have a high sun, and are bright but not clipped.
_MAX_ZENITH_DEG, _MIN_GHI_W_M2, _CLIPPING_SHARE = 78, 100, 0.97
_MAX_MISFIT = 0.15  # of ln power; a record that is further off counts no more
_SAMPLED_RECORDS = 2000  # of a year, roughly
# The orientations that are tried, in degrees.
_TURNS_FROM_EQUATOR, _FIXED_TILTS, _EAST_WEST_TILTS = range(-90, 91, 15), range(5, 56, 5), range(10, 46, 5)


def irradiance_source(plant: Plant) -> str | None:
    """Where in-plane irradiance comes from: `poa`, `ghi`, `satellite` or `clear_sky`, or None if it cannot be had.

    Estimating it from horizontal irradiance or from a clear sky needs the site's coordinates.
    """
    for channel in ("poa", "ghi") if plant.site.position else ("poa",):
        if sources := [source for source in plant.scada if channel in source.declared]:
            return "satellite" if all(source.satellite for source in sources) else channel
    return "clear_sky" if plant.site.position else None


def orientations(plant: Plant) -> list[Orientation]:
    """The orientations that irradiance may be estimated for: the declared one, or else a range of common ones."""
    system, equator = plant.system, 180.0 if (plant.site.latitude or 0) >= 0 else 0.0
    if system.tracker or system.tilt is not None:
        return [declared_orientation(plant)]
    facing = [(equator + turn) % 360 for turn in _TURNS_FROM_EQUATOR] if system.azimuth is None else [system.azimuth]
    fixed = [Orientation(tilt, azimuth) for tilt in _FIXED_TILTS for azimuth in facing]
    east_west = [Orientation(tilt, 90, is_back_to_back=True) for tilt in _EAST_WEST_TILTS]
    return [*fixed, Orientation(), Orientation(tracker=Tracker()), *east_west] if system.azimuth is None else fixed


@dataclass(frozen=True)
class PoaEstimate:
    """How in-plane irradiance is estimated for a plant without a sensor in its plane."""

    orientation: int
    """A position among the plant's `orientations`."""
    roughness: float | None
    """The most roughness that a clear day may have, where irradiance is that of a clear sky."""


def settle_estimate(years: Years, plant: Plant) -> tuple[PoaEstimate | None, str | None]:
    """How in-plane irradiance is estimated in all years, and a note on that. Both are None if it is not estimated.

    An orientation that is not declared is the candidate whose irradiance follows the plant's power best.
    """
    if "poa" in plant.channels or plant.site.position is None:
        return None, None
    candidates = orientations(plant)
    position, how = 0, "as declared"
    if len(candidates) > 1:
        # Horizontal irradiance is enough to find clear days, which the orientation is then fitted to.
        misfits = years.each(_misfits_of_year, plant, _clear_roughness(years, plant, None))["misfits"]["misfit"]
        if len(misfits):
            position = int(misfits.to_numpy().reshape(-1, len(candidates)).sum(axis=0).argmin())
            how = "as fitted to the plant's power"
        else:
            position = candidates.index(replace(declared_orientation(plant), tilt=_DEFAULT_TILT_DEG))
            how = "for want of data to fit it; set system.tilt"
    estimate = PoaEstimate(position, _clear_roughness(years, plant, position))
    return estimate, f"In-plane irradiance is estimated for {candidates[position]}, {how}."


def _clear_roughness(years: Years, plant: Plant, orientation: int | None) -> float | None:
    """The most roughness that a clear day may have, or None if horizontal irradiance is measured."""
    if "ghi" in plant.channels:
        return None
    work = _horizontal_roughness if orientation is None else _plane_roughness
    roughness = years.each(work, plant, orientation)["days"]["roughness"].quantile(_CLEAR_DAYS_QUANTILE) or 0
    least, most = _ROUGHNESS_RANGE
    return rounded_for_reuse(min(max(roughness, least), most), len(years.starts), 2)


def _horizontal_roughness(intervals: pl.DataFrame, plant: Plant, orientation: None) -> Tables:
    return {"days": _daily_shape(intervals, _sun_and_sky(intervals, plant)[1].ghi)}


def _plane_roughness(intervals: pl.DataFrame, plant: Plant, orientation: int) -> Tables:
    return {"days": _daily_shape(intervals, _in_plane(intervals, plant, orientation))}


def _in_plane(intervals: pl.DataFrame, plant: Plant, orientation: int) -> Floats:
    sun, sky = _sun_and_sky(intervals, plant)
    return in_plane(sky, sun, orientations(plant)[orientation])


def _sun_and_sky(intervals: pl.DataFrame, plant: Plant) -> tuple[Sun, Sky]:
    assert plant.site.position
    sun = sun_over(intervals, *plant.site.position)
    measured = "ghi" in plant.channels
    return sun, sky_from(intervals["ghi"].to_numpy(), sun) if measured else clear_sky(sun, plant.site.altitude_m)


def with_estimated_poa(intervals: pl.DataFrame, plant: Plant, estimate: PoaEstimate | None) -> pl.DataFrame:
    """The intervals with an estimated `poa` in W/m², and its sums. Under a modelled sky only clear days have it."""
    if estimate is None:
        return intervals
    poa = _in_plane(intervals, plant, estimate.orientation)
    known = _is_known(intervals, poa, estimate.roughness)
    rows = intervals.with_columns(poa=pl.Series(np.where(known, poa, np.nan), nan_to_null=True))
    return with_pairs_of_means(rows, pl.lit(True))


def _daily_shape(intervals: pl.DataFrame, clear: Floats) -> pl.DataFrame:
    """Each day's `level` and `roughness` of power over the clear-sky irradiance `clear`."""
    rows = intervals.select("day", "seconds", "power", clear=pl.Series(clear)).filter(
        pl.col("clear") > _MIN_CLEAR_SKY_W_M2
    )
    ratio = pl.col("power") / pl.col("clear")
    days = rows.group_by("day").agg(
        roughness=ratio.diff().diff().abs().mean() / ratio.mean(),
        level=ratio.mean(),
        hours=(pl.col("seconds") * ratio.is_not_null()).sum() / HOUR,
    )
    return days.filter(pl.col("hours") >= _MIN_CLEAR_DAY_HOURS, pl.col("level") > 0).sort("day")


def _is_known(intervals: pl.DataFrame, irradiance: Floats, roughness: float | None) -> Mask:
    """The records whose estimated irradiance holds: all if it comes from a sensor, and else those of clear days.

    On a clear day power runs smoothly along the clear-sky curve, near the best level of those weeks.
    """
    if roughness is None:
        return np.full(intervals.height, True)
    best = pl.col("level").rolling_quantile(
        _BEST_LEVEL_QUANTILE, window_size=_BEST_LEVEL_DAYS, min_samples=1, center=True
    )
    days = _daily_shape(intervals, irradiance)
    clear = days.filter(pl.col("roughness") <= roughness, pl.col("level") > _MIN_CLEAR_LEVEL_SHARE * best)
    return intervals["day"].is_in(clear["day"].implode()).to_numpy()


def _misfits_of_year(intervals: pl.DataFrame, plant: Plant, roughness: float | None) -> Tables:
    """How badly each of the `orientations` fits a year's power. It is empty if there is too little data.

    The misfit is the mean absolute departure of ln(power at 25 °C / in-plane irradiance) from its median, times the
    number of records.
    """
    system, (sun, sky) = plant.system, _sun_and_sky(intervals, plant)
    known = _is_known(intervals, sky.ghi, roughness)
    temperature = pl.coalesce(
        "t_module", module_temperature(pl.lit(pl.Series(sky.ghi).fill_nan(None)), system.thermal), STC_TEMPERATURE
    )
    factor = temperature_factor(temperature, system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C)
    power_at_stc = intervals.select(pl.col("power") / factor).to_series().to_numpy()
    power = intervals["power"].to_numpy()
    is_bright = (sun.zenith < _MAX_ZENITH_DEG) & (sky.ghi > _MIN_GHI_W_M2)
    is_unclipped = (power > 0) & (power < _CLIPPING_SHARE * np.nanmax(power, initial=0))
    rows = np.flatnonzero(known & is_bright & is_unclipped)
    if len(rows) < _MIN_ORIENTATION_RECORDS:
        return {"misfits": pl.DataFrame(schema={"misfit": pl.Float64})}
    weight, rows = len(rows), rows[:: max(len(rows) // _SAMPLED_RECORDS, 1)]
    sampled_sky, sampled_sun, sampled_power = sky[rows], sun[rows], np.log(power_at_stc[rows])

    def misfit(orientation: Orientation) -> float:
        error = sampled_power - np.log(np.maximum(in_plane(sampled_sky, sampled_sun, orientation), 1))
        return float(np.minimum(np.abs(error - np.median(error)), _MAX_MISFIT).mean()) * weight

    return {"misfits": pl.DataFrame({"misfit": list(map(misfit, orientations(plant)))})}
