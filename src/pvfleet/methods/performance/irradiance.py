"""In-plane irradiance for a plant without a sensor in its plane: from horizontal irradiance, or else a clear sky."""

from dataclasses import replace

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.performance.intervals import DAYLIGHT
from pvfleet.methods.sun import Orientation, Sky, Sun, clear_sky, declared_orientation, in_plane, sky_from, sun_over
from pvfleet.methods.thermal import USUAL_GAMMA_PCT, module_temperature, temperature_factor
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant, Tracker

_SAMPLE = 2000


def irradiance_source(plant: Plant) -> str | None:
    for channel in ("poa", "ghi") if plant.site.position else ("poa",):
        if sources := [source for source in plant.scada if channel in source.declared]:
            return "satellite" if all(source.satellite for source in sources) else channel
    return "clear_sky" if plant.site.position else None


def _candidates(plant: Plant) -> list[Orientation]:
    """The orientations that irradiance may be estimated for.

    There is none if it is measured, or cannot be estimated.
    """
    system, equator = plant.system, 180.0 if (plant.site.latitude or 0) >= 0 else 0.0
    if "poa" in plant.channels or plant.site.position is None:
        return []
    if system.tracker or system.tilt is not None:
        return [declared_orientation(plant)]
    facing = [(equator + turn) % 360 for turn in range(-90, 91, 15)] if system.azimuth is None else [system.azimuth]
    fixed = [Orientation(tilt, azimuth) for tilt in range(5, 56, 5) for azimuth in facing]
    return [*fixed, Orientation(), Orientation(tracker=Tracker())] if system.azimuth is None else fixed


def chosen_orientation(misfits: pl.DataFrame, plant: Plant) -> tuple[int | None, str | None]:
    """A position among the candidates, going by the `orientation_misfits` of any years, and a note on it."""
    if not (candidates := _candidates(plant)):
        return None, None
    if len(candidates) == 1:
        position, how = 0, "as declared"
    elif misfits.height:
        position = int(misfits["misfit"].to_numpy().reshape(-1, len(candidates)).sum(axis=0).argmin())
        how = "as fitted to the plant's power"
    else:
        position = candidates.index(replace(declared_orientation(plant), tilt=20))
        how = "for want of data to fit it; set system.tilt"
    return position, f"In-plane irradiance is estimated for {candidates[position]}, {how}."


def _sun_and_sky(intervals: pl.DataFrame, plant: Plant) -> tuple[Sun, Sky]:
    assert plant.site.position
    sun = sun_over(intervals, *plant.site.position)
    measured = "ghi" in plant.channels
    return sun, sky_from(intervals["ghi"].to_numpy(), sun) if measured else clear_sky(sun, plant.site.altitude_m)


def _is_known(intervals: pl.DataFrame, plant: Plant, light: Floats) -> Mask:
    return np.full(intervals.height, True) if "ghi" in plant.channels else _is_clear(intervals, light).to_numpy()


def with_estimated_poa(intervals: pl.DataFrame, plant: Plant, orientation: int | None) -> pl.DataFrame:
    """The intervals with `poa` and its sums set. Under a clear sky only clear days have one."""
    if orientation is None:
        return intervals
    sun, sky = _sun_and_sky(intervals, plant)
    poa = in_plane(sky, sun, _candidates(plant)[orientation])
    known = _is_known(intervals, plant, poa)
    rows = intervals.with_columns(poa=pl.Series(np.where(known, poa, np.nan), nan_to_null=True))
    hours, paired = pl.col("seconds") / HOUR, pl.col("poa").is_not_null() & pl.col("power").is_not_null()
    lit = paired & (pl.col("poa") >= DAYLIGHT)
    return rows.with_columns(
        irradiation_kwh_m2=pl.col("poa") * hours / 1000,
        pr_energy_kwh=pl.when(lit).then(pl.col("power") * hours),
        pr_irradiation_kwh_m2=pl.when(lit).then(pl.col("poa") * hours / 1000),
        paired_seconds=(paired * pl.col("seconds") - pl.col("filled_seconds")).clip(0),
    )


def _is_clear(intervals: pl.DataFrame, clear: Floats) -> pl.Series:
    """On a clear day power runs smoothly along the clear-sky curve, near the best level of those weeks."""
    rows = intervals.select("day", "seconds", "power", clear=pl.Series(clear)).filter(pl.col("clear") > 250)
    ratio = pl.col("power") / pl.col("clear")
    days = rows.group_by("day").agg(
        roughness=ratio.diff().diff().abs().mean() / ratio.mean(),
        level=ratio.mean(),
        hours=(pl.col("seconds") * ratio.is_not_null()).sum() / HOUR,
    )
    days = days.filter(pl.col("hours") >= 3, pl.col("level") > 0).sort("day")
    best = pl.col("level").rolling_quantile(0.9, window_size=31, min_samples=1, center=True)
    smooth = pl.col("roughness") <= pl.col("roughness").quantile(0.3).clip(0.01, 0.08)
    return intervals["day"].is_in(days.filter(smooth, pl.col("level") > 0.92 * best)["day"].implode())


def orientation_misfits(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """How badly each candidate fits the plant's power. It is empty if there is no choice, or too little data."""
    system, candidates, nothing = plant.system, _candidates(plant), pl.DataFrame(schema={"misfit": pl.Float64})
    if len(candidates) < 2:
        return nothing
    sun, sky = _sun_and_sky(intervals, plant)
    # Horizontal light is enough to tell clear days, which the orientation is then fitted to.
    known = _is_known(intervals, plant, sky.ghi)
    heat = pl.coalesce("t_module", module_temperature(pl.lit(pl.Series(sky.ghi).fill_nan(None)), system.thermal), 25)
    cooled = (
        intervals.select(pl.col("power") / temperature_factor(heat, system.gamma_pct_per_c or USUAL_GAMMA_PCT))
        .to_series()
        .to_numpy()
    )
    power = intervals["power"].to_numpy()
    rows = np.flatnonzero(
        known & (sun.zenith < 78) & (sky.ghi > 100) & (power > 0) & (power < 0.97 * np.nanmax(power, initial=0))
    )
    if len(rows) < 20:
        return nothing
    rows = rows[:: max(len(rows) // _SAMPLE, 1)]
    sampled_sky, sampled_sun, sampled_power = sky[rows], sun[rows], np.log(cooled[rows])

    def misfit(orientation: Orientation) -> float:
        error = sampled_power - np.log(np.maximum(in_plane(sampled_sky, sampled_sun, orientation), 1))
        return float(np.minimum(np.abs(error - np.median(error)), 0.15).sum())

    return pl.DataFrame({"misfit": list(map(misfit, candidates))})
