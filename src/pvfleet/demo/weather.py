"""Years of sub-hourly weather, made from the typical years that pvlib ships (NREL's TMY2 and TMY3 data)."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pvlib import iotools, irradiance, solarposition
from scipy.signal import lfilter

Floats = NDArray[np.floating[Any]]
_SOLAR_CONSTANT_W_M2 = 1366.0
_DAYS_SWAPPED = 8  # a simulated day is taken from up to this many days before or after its date
_MAX_ZENITH_DEG = 82  # under a lower sun, clearness is interpolated


@dataclass(frozen=True)
class Climate:
    file: str
    latitude: float
    longitude: float
    utc_offset: int


CLIMATES = {
    "greensboro": Climate("723170TYA.CSV", 36.1, -79.95, -5),
    "miami": Climate("12839.tm2", 25.8, -80.27, -5),
}


@dataclass(frozen=True)
class Weather:
    hours: Floats
    """The middle of each record, in standard time, as hours since the first midnight."""
    zenith: Floats
    azimuth: Floats
    ghi: Floats
    dni: Floats
    dhi: Floats
    t_ambient: Floats
    wind: Floats


def wander(rng: np.random.Generator, size: int, memory: float) -> Floats:
    """Autoregressive noise with a standard deviation of 1, whose correlation falls to 1/e over `memory` records."""
    correlation = np.exp(-1 / memory)
    noise: Floats = lfilter(
        [np.sqrt(1 - correlation**2)],
        [1, -correlation],
        rng.standard_normal(size),
        zi=[correlation * rng.standard_normal()],
    )[0]
    return noise


@cache
def _typical_year(climate: Climate) -> dict[str, Floats]:
    """Each hour's air temperature, wind and clearness, which is GHI over that of a clear sky."""
    path = str(files("pvlib") / "data" / climate.file)
    if path.endswith(".tm2"):
        table = iotools.read_tmy2(path)[0]
        ghi, t_ambient, wind = table["GHI"], table["DryBulb"] / 10, table["Wspd"] / 10
    else:
        table = iotools.read_tmy3(path, map_variables=True)[0]
        ghi, t_ambient, wind = table["ghi"], table["temp_air"], table["wind_speed"]
    zenith = _sun(climate, np.arange(8760) + 0.5, date(1990, 1, 1))[0]
    clear_sky = _clear_sky(np.minimum(zenith, _MAX_ZENITH_DEG))
    clearness = np.where(zenith < _MAX_ZENITH_DEG, ghi.to_numpy(float) / clear_sky, np.nan)
    clearness = pd.Series(clearness).interpolate(limit_direction="both").clip(0.05, 1.1).to_numpy()
    return {"clearness": clearness, "t_ambient": t_ambient.to_numpy(float), "wind": wind.to_numpy(float)}


def _sun(climate: Climate, hours: Floats, first_day: date) -> tuple[Floats, Floats]:
    """The sun's zenith and azimuth in degrees."""
    day = (first_day.timetuple().tm_yday + hours // 24) % 365.25
    solar_time = (
        hours % 24 + climate.longitude / 15 - climate.utc_offset + solarposition.equation_of_time_spencer71(day) / 60
    )
    latitude, hour_angle, declination = (
        np.radians(climate.latitude),
        np.radians(15 * (solar_time - 12)),
        solarposition.declination_spencer71(day),
    )
    zenith = solarposition.solar_zenith_analytical(latitude, hour_angle, declination)
    return np.degrees(zenith), np.degrees(
        solarposition.solar_azimuth_analytical(latitude, hour_angle, declination, zenith)
    )


def _clear_sky(zenith: Floats) -> Floats:
    """The GHI of a clear sky in W/m², by Haurwitz's model."""
    cosine = np.maximum(np.cos(np.radians(zenith)), 1e-3)
    ghi: Floats = 1098 * cosine * np.exp(-0.059 / cosine)
    return ghi


def _weather(
    climate: Climate, hours: Floats, first_day: date, clearness: Floats, t_ambient: Floats, wind: Floats
) -> Weather:
    zenith, azimuth = _sun(climate, hours, first_day)
    ghi = _clear_sky(zenith) * clearness
    parts = irradiance.erbs(ghi, zenith, (first_day.timetuple().tm_yday + hours // 24) % 365)
    return Weather(
        hours, zenith, azimuth, ghi, np.minimum(parts["dni"], _SOLAR_CONSTANT_W_M2), parts["dhi"], t_ambient, wind
    )


def model_year(climate: Climate) -> Weather:
    """The typical year itself, hour by hour."""
    return _weather(climate, np.arange(8760) + 0.5, date(1990, 1, 1), **_typical_year(climate))


def simulated_weather(
    climate: Climate, first_day: date, days: int, step_minutes: int, rng: np.random.Generator
) -> Weather:
    """Each day is a real day from around the same date, with passing clouds added within its hours."""
    source_days = (first_day.timetuple().tm_yday - 1 + np.arange(days) * 365 / 365.25).astype(int)
    source_days = (source_days + rng.integers(-_DAYS_SWAPPED, _DAYS_SWAPPED + 1, days)) % 365
    hours = (np.arange(days * 1440 // step_minutes) + 0.5) * step_minutes / 60
    hourly = {name: values.reshape(365, 24)[source_days].ravel() for name, values in _typical_year(climate).items()}
    # Days of different weather meet at midnight, and the air must not jump there.
    hourly["t_ambient"] = np.convolve(np.pad(hourly["t_ambient"], 2, "edge"), [0.15, 0.22, 0.26, 0.22, 0.15], "valid")
    clearness, t_ambient, wind = (np.interp(hours, np.arange(days * 24) + 0.5, values) for values in hourly.values())
    # Irradiance varies most under broken cloud, at a middling clearness.
    variability = 0.22 * np.exp(-(((clearness - 0.6) / 0.2) ** 2))
    clearness = np.clip(clearness * (1 + variability * wander(rng, len(hours), 12 / step_minutes)), 0.03, 1.15)
    t_ambient = (
        t_ambient
        + 1.5 * wander(rng, len(hours), 20_000 / step_minutes)
        + 0.2 * wander(rng, len(hours), 30 / step_minutes)
    )
    wind = np.abs(wind + 0.4 * wander(rng, len(hours), 20 / step_minutes))
    return _weather(climate, hours, first_day, clearness, t_ambient, wind)
