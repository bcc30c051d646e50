"""The sun's place, by pvlib's closed formulas. They are good to a fraction of a degree, and fast on years of data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.base import DAY
from pvfleet.schemas.plant import Plant, Tracker


def equation_of_time(day_of_year: NDArray[Any]) -> Floats:
    """Minutes by which the sun is ahead of mean time (Spencer, 1971). Most runs need nothing else of pvlib's."""
    angle = 2 * np.pi / 365 * (day_of_year.astype(float) - 1)
    yearly = 0.001868 * np.cos(angle) - 0.032077 * np.sin(angle)
    half_yearly = -0.014615 * np.cos(2 * angle) - 0.040849 * np.sin(2 * angle)
    return np.asarray(1440 / (2 * np.pi) * (0.0000075 + yearly + half_yearly))


@dataclass(frozen=True)
class Sun:
    """In degrees."""

    zenith: Floats
    azimuth: Floats
    hour_angle: Floats
    day_of_year: Floats

    def __getitem__(self, rows: NDArray[Any]) -> "Sun":
        return Sun(self.zenith[rows], self.azimuth[rows], self.hour_angle[rows], self.day_of_year[rows])


@dataclass(frozen=True)
class Sky:
    ghi: Floats
    dni: Floats
    dhi: Floats

    def __getitem__(self, rows: NDArray[Any]) -> "Sky":
        return Sky(self.ghi[rows], self.dni[rows], self.dhi[rows])


@dataclass(frozen=True)
class Orientation:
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
    """At the middle of each record."""
    from pvlib import solarposition

    epoch = (records["time"].dt.epoch("s") + records["seconds"] / 2).to_numpy()
    day = (epoch / DAY) % 365.2425 + 0.5
    hour_angle = ((epoch % DAY) / 240 + longitude + equation_of_time(day) / 4) % 360 - 180
    place = np.radians(latitude), np.radians(hour_angle), solarposition.declination_spencer71(day)
    zenith = solarposition.solar_zenith_analytical(*place)
    return Sun(np.degrees(zenith), np.degrees(solarposition.solar_azimuth_analytical(*place, zenith)), hour_angle, day)


def clear_sky(sun: Sun, altitude_m: float) -> Sky:
    """The simplified Solis model, with a usual amount of haze and water."""
    from pvlib import atmosphere, clearsky, irradiance

    top = irradiance.get_extra_radiation(sun.day_of_year)
    parts = clearsky.simplified_solis(90 - sun.zenith, 0.08, 1.5, atmosphere.alt2pres(altitude_m), top)
    return Sky(*(np.asarray(parts[name]) for name in ("ghi", "dni", "dhi")))


def sky_from(ghi: Floats, sun: Sun) -> Sky:
    """Split into direct and diffuse light by the model of Erbs."""
    from pvlib import irradiance

    parts = irradiance.erbs(np.maximum(ghi, 0), sun.zenith, sun.day_of_year)
    return Sky(np.maximum(ghi, 0), np.asarray(parts["dni"]), np.asarray(parts["dhi"]))


def tracker_angles(sun: Sun, tracker: Tracker) -> dict[str, Floats]:
    from pvlib import tracking

    angles = tracking.singleaxis(
        sun.zenith, sun.azimuth, max_angle=tracker.max_angle, backtrack=tracker.backtrack, gcr=tracker.gcr
    )
    return {name: np.nan_to_num(values) for name, values in angles.items()}


def in_plane(sky: Sky, sun: Sun, orientation: Orientation) -> Floats:
    """By the model of Hay and Davies, over ground with an albedo of 0.2."""
    from pvlib import irradiance

    if orientation.is_back_to_back:
        one, other = (Orientation(orientation.tilt, orientation.azimuth + turn) for turn in (0, 180))
        return (in_plane(sky, sun, one) + in_plane(sky, sun, other)) / 2
    angles = tracker_angles(sun, orientation.tracker) if orientation.tracker else {}
    tilt, azimuth = angles.get("surface_tilt", orientation.tilt), angles.get("surface_azimuth", orientation.azimuth)
    top = irradiance.get_extra_radiation(sun.day_of_year)
    total = irradiance.get_total_irradiance(
        tilt, azimuth, sun.zenith, sun.azimuth, sky.dni, sky.ghi, sky.dhi, top, albedo=0.2, model="haydavies"
    )
    return np.asarray(total["poa_global"])


def declared_orientation(plant: Plant) -> Orientation:
    system, equator = plant.system, 180.0 if (plant.site.latitude or 0) >= 0 else 0.0
    return Orientation(system.tilt or 0, equator if system.azimuth is None else system.azimuth, system.tracker)
