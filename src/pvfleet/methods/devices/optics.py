"""The light that a tracker's modules get at one angle, against another."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.sun import Sky, Sun, clear_sky, sky_from, sun_over
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.system import Tracker

_ALBEDO = 0.2
# The search for the horizontal irradiance: its rounds, the damping of each, and its limit against the clear sky.
_GHI_ROUNDS, _GHI_DAMPING, _MAX_GHI_OVER_CLEAR = 3, 0.7, 1.1


def light_kept(rows: pl.DataFrame, plant: Plant) -> Floats:
    """For each record, the irradiance on the cells at the tracker's `angle` over that at its `target`.

    The rows also have `time`, `seconds`, `ghi` and `poa` in W/m², and `at_sensor`, the pyranometer's angle. Angles are
    in degrees, and west is positive. The result is NaN for a site without coordinates.

    Horizontal irradiance is split by Erbs' model, and transposed by Hay and Davies'. Direct light loses to reflection,
    by Martin and Ruiz' model, and a row gets no more of it than its share of the ground does. Source: pvlib.
    """
    if not (position := plant.site.position) or rows.is_empty():
        return np.full(rows.height, np.nan)
    sun, tracker = sun_over(rows, *position), plant.system.tracker or Tracker()
    sky = sky_from(np.where(rows["ghi"].is_null(), _horizontal(rows, sun, plant), rows["ghi"].to_numpy()), sun)
    at_angle, at_target = (_on_cells(rows[name].to_numpy(), sky, sun, tracker) for name in ("angle", "target"))
    return np.asarray(at_angle / at_target.clip(1))


def _horizontal(rows: pl.DataFrame, sun: Sun, plant: Plant) -> Floats:
    """The horizontal irradiance in W/m² that would give the measured `poa`, for records that lack `ghi`."""
    ghi = clear = clear_sky(sun, plant.site.altitude_m).ghi
    for _ in range(_GHI_ROUNDS * rows["ghi"].has_nulls()):
        modelled_poa = _transposed(rows["at_sensor"].to_numpy(), sky_from(ghi, sun), sun)["poa_global"]
        ghi = np.minimum(
            ghi * (rows["poa"].to_numpy() / np.maximum(modelled_poa, 1)) ** _GHI_DAMPING, _MAX_GHI_OVER_CLEAR * clear
        )
    return ghi


def _transposed(angle: Floats, sky: Sky, sun: Sun) -> dict[str, Floats]:
    """pvlib's parts of the irradiance on a plane tilted east or west by `angle`, and the angle of `incidence`."""
    from pvlib import irradiance

    plane, dni_extra = (np.abs(angle), np.where(angle < 0, 90, 270)), irradiance.get_extra_radiation(sun.day_of_year)
    parts = irradiance.get_total_irradiance(
        *plane, sun.zenith, sun.azimuth, sky.dni, sky.ghi, sky.dhi, dni_extra, albedo=_ALBEDO, model="haydavies"
    )
    return {**parts, "incidence": irradiance.aoi(*plane, sun.zenith, sun.azimuth)}


def _on_cells(angle: Floats, sky: Sky, sun: Sun, tracker: Tracker) -> Floats:
    """The direct irradiance after row shading and reflection, plus the sky's diffuse irradiance, in W/m²."""
    from pvlib import iam

    parts = _transposed(angle, sky, sun)
    direct = np.minimum(parts["poa_direct"], (sky.ghi - sky.dhi) / tracker.gcr) * iam.martin_ruiz(parts["incidence"])
    return np.asarray(direct + parts["poa_sky_diffuse"])
