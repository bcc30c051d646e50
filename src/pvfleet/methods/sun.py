"""The sun's position, the clear sky and transposition, all by pvlib."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.system import Tracker

_AEROSOL_OPTICAL_DEPTH = 0.08
"""The clear sky is modelled with this aerosol optical depth at 700 nm."""
_PRECIPITABLE_WATER_CM = 1.5
"""The clear sky is modelled with this much precipitable water, in cm."""
_ALBEDO = 0.2
"""Irradiance is transposed to the plane of the array over ground with this albedo."""


def equation_of_time(days: pl.Series) -> Floats:
    """Minutes by which solar time is ahead of mean time at noon UTC on these dates."""
    noons = days.cast(pl.Datetime("us")).dt.offset_by("12h").to_frame("time").with_columns(seconds=0)
    return 4 * sun_over(noons, 0, 0).hour_angle  # the sun moves by 1° in 4 minutes


@dataclass(frozen=True)
class Sun:
    """The sun's position for each record, with angles in degrees."""

    zenith: Floats
    azimuth: Floats
    hour_angle: Floats
    day_of_year: Floats

    def __getitem__(self, rows: NDArray[Any]) -> "Sun":
        return Sun(self.zenith[rows], self.azimuth[rows], self.hour_angle[rows], self.day_of_year[rows])


@dataclass(frozen=True)
class Sky:
    """Global horizontal, direct normal and diffuse horizontal irradiance for each record, in W/m²."""

    ghi: Floats
    dni: Floats
    dhi: Floats

    def __getitem__(self, rows: NDArray[Any]) -> "Sky":
        return Sky(self.ghi[rows], self.dni[rows], self.dhi[rows])


@dataclass(frozen=True)
class Orientation:
    """A fixed plane, with its azimuth in degrees clockwise from north, or a tracker."""

    tilt: float = 0.0
    azimuth: float = 180.0
    tracker: Tracker | None = None
    is_back_to_back: bool = False
    """Half of the modules face the opposite way."""

    def __str__(self) -> str:
        if self.is_back_to_back:
            return f"two planes, east and west, at a tilt of {self.tilt:g}°"
        return "a single-axis tracker" if self.tracker else f"a tilt of {self.tilt:g}° facing {self.azimuth:g}°"


def sun_over(records: pl.DataFrame, latitude: float, longitude: float) -> Sun:
    """The sun's true position at the middle of each record, without refraction.

    The hour angle is 15° × (solar time − 12 h). Source: pvlib's `solarposition.ephemeris`, which is far quicker than
    the full SPA on years of data.
    """
    import pandas as pd
    from pvlib import solarposition

    if records.is_empty():  # which pvlib refuses
        return Sun(*np.empty((4, 0)))
    middles = (records["time"].dt.epoch("ms") + 500 * records["seconds"].cast(pl.Int64)).to_numpy()
    times = pd.to_datetime(middles, unit="ms", utc=True).as_unit("ns")
    place = solarposition.ephemeris(times, latitude, longitude)
    zenith, azimuth, solar_time = (place[name].to_numpy(float) for name in ("zenith", "azimuth", "solar_time"))
    return Sun(zenith, azimuth, 15 * (solar_time - 12), times.day_of_year.to_numpy(float))


def clear_sky(sun: Sun, altitude_m: float) -> Sky:
    """GHI, DNI and DHI under a clear sky, in W/m².

    Aerosols and water vapour are the same for all sites and seasons.
    Source: the simplified Solis model (Ineichen, 2008), by pvlib.
    """
    from pvlib import atmosphere, clearsky, irradiance

    extraterrestrial = irradiance.get_extra_radiation(sun.day_of_year)
    parts = clearsky.simplified_solis(
        90 - sun.zenith,
        _AEROSOL_OPTICAL_DEPTH,
        _PRECIPITABLE_WATER_CM,
        atmosphere.alt2pres(altitude_m),
        extraterrestrial,
    )
    return Sky(*(np.asarray(parts[name]) for name in ("ghi", "dni", "dhi")))


def sky_from(ghi: Floats, sun: Sun) -> Sky:
    """GHI split into DNI and DHI, all in W/m².

    DHI = f(k_t)·GHI and DNI = (GHI − DHI) / cos θ_z, where k_t is the clearness index.
    Source: Erbs, Klein and Duffie (1982), by pvlib.
    """
    from pvlib import irradiance

    parts = irradiance.erbs(np.maximum(ghi, 0), sun.zenith, sun.day_of_year)
    return Sky(np.maximum(ghi, 0), np.asarray(parts["dni"]), np.asarray(parts["dhi"]))


def tracker_angles(sun: Sun, tracker: Tracker) -> dict[str, Floats]:
    """The angles of a horizontal north-south tracker, in degrees. At night they are 0.

    They are its rotation `tracker_theta`, `surface_tilt`, `surface_azimuth` and the angle of incidence `aoi`. It turns
    towards the sun up to `max_angle`. With `backtrack`, it turns back so that the rows cast no shade on each other.
    Source: pvlib's `tracking.singleaxis`.
    """
    from pvlib import tracking

    angles = tracking.singleaxis(
        sun.zenith, sun.azimuth, max_angle=tracker.max_angle, backtrack=tracker.backtrack, gcr=tracker.gcr
    )
    return {name: np.nan_to_num(values) for name, values in angles.items()}


def in_plane(sky: Sky, sun: Sun, orientation: Orientation) -> Floats:
    """Irradiance in the plane of the array, in W/m².

    G = DNI·cos θ + DHI·(A·R_b + (1 − A)(1 + cos β)/2) + ρ·GHI·(1 − cos β)/2. θ is the angle of incidence, β the tilt,
    ρ the albedo, A = DNI / DNI_extraterrestrial and R_b = cos θ / cos θ_z.
    Source: Hay and Davies (1980), by pvlib.
    """
    from pvlib import irradiance

    if orientation.is_back_to_back:
        one, other = (Orientation(orientation.tilt, orientation.azimuth + turn) for turn in (0, 180))
        return (in_plane(sky, sun, one) + in_plane(sky, sun, other)) / 2
    angles = tracker_angles(sun, orientation.tracker) if orientation.tracker else {}
    tilt, azimuth = angles.get("surface_tilt", orientation.tilt), angles.get("surface_azimuth", orientation.azimuth)
    extraterrestrial = irradiance.get_extra_radiation(sun.day_of_year)
    total = irradiance.get_total_irradiance(
        tilt,
        azimuth,
        sun.zenith,
        sun.azimuth,
        sky.dni,
        sky.ghi,
        sky.dhi,
        extraterrestrial,
        albedo=_ALBEDO,
        model="haydavies",
    )
    return np.asarray(total["poa_global"])


def declared_orientation(plant: Plant) -> Orientation:
    """The array's orientation from the plant file. By default it is flat, and a tilted one faces the equator."""
    system, equator = plant.system, 180.0 if (plant.site.latitude or 0) >= 0 else 0.0
    return Orientation(system.tilt or 0, equator if system.azimuth is None else system.azimuth, system.tracker)
