"""Simulated plants with a life: one ordinary event each, which their plant files do not declare.

Their physics is not the estimator's. Light is transposed by Perez's model and loses to reflection, spectrum and row
shade. The air is hazier in some years. Modules heat by Faiman's model, with inertia, and their temperature coefficient
is not the declared one. Soiling levels off, comes with dry seasons, and is not always washed off whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from pvlib import atmosphere, iam, irradiance, temperature, tracking
from scenarios import CHANNELS
from scipy.signal import lfilter

from pvfleet.demo.physics import AC_LOSSES, Design, dc_power, inverter_output
from pvfleet.demo.weather import CLIMATES, Floats, simulated_weather, wander

YEAR = 365.25


class Life:
    """A plant's settings and time series. An event changes some of them before `simulated` runs the plant."""

    def __init__(self, seed: list[int], years: float, minutes: int | None = None) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.days, self.minutes = round(years * YEAR), minutes or int(rng.choice([15, 15, 30, 60]))
        self.climate = CLIMATES[str(rng.choice(list(CLIMATES)))]
        self.first_day = date(2017, int(rng.integers(1, 13)), 1)
        self.design = Design(
            ac_kw=5000 / rng.uniform(1.0, 1.25),
            inverters=5,
            tilt=None if rng.random() < 0.3 else rng.uniform(15, 35),
            azimuth=rng.uniform(165, 195),
            gamma_pct_per_c=rng.uniform(-0.41, -0.33),
        )
        self.noise, self.rate = rng.uniform(0.8, 2.2), rng.uniform(-1.5, -0.2)
        self.soiling_per_day = rng.uniform(0.0005, 0.002) if rng.random() < 0.3 else 0.0
        self.pyranometers = int(rng.choice([1, 3]))
        self.without = {name for name in ("inverter_power", "ghi") if rng.random() < 0.5}
        # Power is limited within each quarter hour, whatever the logger then averages it to.
        self.weather = simulated_weather(self.climate, self.first_day, self.days, 15, rng)
        self.years, self.hour = self.weather.hours / 24 / YEAR, self.weather.hours % 24
        self.day = (self.weather.hours // 24).astype(int)
        self.of_year = (self.first_day.timetuple().tm_yday + self.day) % YEAR
        ones = np.ones(len(self.day))
        self.ageing = 1 + self.rate / 100 * self.years
        self.strings, self.snow, self.gain, self.contact = ones.copy(), ones.copy(), ones.copy(), ones.copy()
        self.built = np.ones((self.design.inverters, len(ones)))
        self.limit_kw, self.stalled, self.logged = np.inf * ones, ones < 0, ones > 0
        self.power_clock, self.weather_clock, self.chill = 0 * ones, 0 * ones, 0 * ones
        self.declared_size = 1.0

    def some_time(self, first: float = 0.2, last: float = 0.8) -> float:
        """In years, between these shares of the history."""
        return round(self.rng.uniform(first, last) * self.days) / YEAR

    def on_some_days(self, share: Floats | float) -> Floats:
        return (self.rng.random(self.days)[self.day] < share).astype(float)

    @property
    def summer(self) -> Floats:
        return ((self.of_year > 70) & (self.of_year < 308)).astype(float)


def _summer_time_on_power(life: Life) -> None:
    life.power_clock = 60 * life.summer * (life.years > life.some_time(0, 0.6))


def _summer_time_on_horizontal(life: Life) -> None:
    _horizontal_only(life)
    life.power_clock = life.weather_clock = 60 * life.summer * (life.years > life.some_time(0, 0.6))


def _extended(life: Life) -> None:
    life.built[-1] = life.years > life.some_time()
    life.declared_size = float(life.rng.choice([0.8, 1.0]))


def _strings_lost(life: Life) -> None:
    life.strings *= 1 - life.rng.uniform(0.02, 0.06) * (life.years > life.some_time())


def _strings_lost_twice(life: Life) -> None:
    _strings_lost(life)
    _strings_lost(life)


def _strings_repaired(life: Life) -> None:
    start = life.some_time(0.1, 0.7)
    life.strings -= life.rng.uniform(0.02, 0.08) * (abs(life.years - start) < life.rng.uniform(0.15, 0.55))


def _pyranometer_swapped(life: Life) -> None:
    life.pyranometers = 1
    life.gain += life.rng.choice([-1, 1]) * life.rng.uniform(0.02, 0.05) * (life.years > life.some_time())


def _pyranometer_drifts(life: Life) -> None:
    life.pyranometers = 1
    life.without.discard("ghi")
    life.gain -= life.rng.uniform(0.005, 0.015) * life.years


def _pyranometer_recalibrated(life: Life) -> None:
    life.pyranometers = 1
    life.gain -= life.rng.uniform(0.005, 0.015) * (life.years % 2)


def _module_sensor_off(life: Life) -> None:
    life.contact -= life.rng.uniform(0.4, 0.8) * np.clip((life.years - life.some_time()) / life.rng.random(), 0, 1)


def _limited(life: Life, share_of_rating: Floats, days: Floats) -> None:
    life.limit_kw = np.where(days > 0, share_of_rating * life.design.ac_kw, np.inf)


def _limit_wanders(life: Life) -> None:
    limit = 0.62 + 0.05 * wander(life.rng, len(life.day), 8)
    _limited(life, limit, life.on_some_days(0.5 * life.years / life.years[-1]))


def _limit_ramps(life: Life) -> None:
    depth = life.rng.uniform(0.4, 0.7, life.days)[life.day]
    limit = 1 - depth * np.exp(-(((life.hour - 12.5) / 2.5) ** 2))
    _limited(life, limit, life.on_some_days(0.5 * life.years / life.years[-1]))


def _limit_follows_load(life: Life) -> None:
    load = (0.45 + 0.12 * np.sin(np.pi * (life.hour - 7) / 12)) * np.where(life.day % 7 > 4, 0.7, 1)
    _limited(life, load * 1.04**life.years * (1 + 0.05 * wander(life.rng, len(load), 4)), np.ones(len(load)))


def _horizontal_only(life: Life) -> None:
    life.without = life.without - {"ghi"} | {"poa"}


def _no_irradiance(life: Life) -> None:
    life.without |= {"poa", "ghi"}


def _snowy(life: Life) -> None:
    winter = np.cos(2 * np.pi * (life.of_year - 15) / YEAR)
    life.chill = np.clip(winter + 0.2, 0, 1) * (14 if life.climate.latitude > 30 else 28)
    harshness = life.rng.uniform(0.01, 0.08, 30)[(life.years + life.of_year[0] / YEAR + 0.5).astype(int)]
    for day in np.unique(life.day[life.on_some_days(harshness * (winter > 0.5)) > 0]):
        melted = (life.years * YEAR - day) / life.rng.uniform(2, 10)
        life.snow = np.minimum(life.snow, np.where(melted >= 0, np.clip(melted, 0, 1) ** 2, 1))
    life.gain = np.where(life.snow < 0.05, 0.4, 1)


def _heavy_clipping(life: Life) -> None:
    life.design = replace(life.design, ac_kw=5000 / life.rng.uniform(1.45, 1.7))


def _long_gaps(life: Life) -> None:
    for _ in range(3):
        life.logged &= abs(life.years - life.some_time(0.1, 0.9)) > life.rng.uniform(0.1, 0.3)


def _early_loss(life: Life) -> None:
    life.ageing += life.rng.uniform(0.01, 0.025) * np.expm1(-life.years / life.rng.uniform(0.1, 0.4))


def _decline_speeds_up(life: Life) -> None:
    life.ageing -= life.rng.uniform(0.01, 0.02) * np.maximum(life.years - life.some_time(0.4, 0.7), 0)


def _trackers_stall(life: Life) -> None:
    life.design = replace(life.design, tilt=None)
    life.stalled = abs(life.years - life.some_time()) < life.rng.uniform(0.03, 0.1)


EVENTS: dict[str, Callable[[Life], None]] = {
    "power follows daylight saving": _summer_time_on_power,
    "daylight saving, horizontal only": _summer_time_on_horizontal,
    "extended by a quarter": _extended,
    "strings lost": _strings_lost,
    "strings lost twice": _strings_lost_twice,
    "strings repaired": _strings_repaired,
    "pyranometer swapped": _pyranometer_swapped,
    "lone pyranometer drifts": _pyranometer_drifts,
    "pyranometer recalibrated": _pyranometer_recalibrated,
    "module sensor comes off": _module_sensor_off,
    "limit wanders": _limit_wanders,
    "limit ramps": _limit_ramps,
    "limit follows the load": _limit_follows_load,
    "horizontal only": _horizontal_only,
    "no irradiance": _no_irradiance,
    "snowy winters": _snowy,
    "oversized array": _heavy_clipping,
    "long gaps": _long_gaps,
    "early loss": _early_loss,
    "decline speeds up": _decline_speeds_up,
    "trackers stall": _trackers_stall,
    "no event": lambda life: None,
}


@dataclass(frozen=True)
class Simulated:
    scada: pl.DataFrame
    rate: float
    """Of the straight line through the modules' ageing, in % of its first level a year."""
    soiling_ratio: float
    snow_kwh: float
    curtailment_kwh: float


def life_with(event: str, seed: int, years: float = 6, minutes: int | None = None) -> Life:
    life = Life([seed, list(EVENTS).index(event)], years, minutes)
    EVENTS[event](life)
    return life


def _irradiance(life: Life) -> tuple[Floats, Floats, Floats]:
    """Horizontal and in-plane irradiance, and what of it the cells can use."""
    weather, design, rng = life.weather, life.design, life.rng
    zenith, up = np.minimum(weather.zenith, 89), weather.zenith < 89
    ghi = weather.ghi * (1 + 0.01 * wander(rng, life.days, 120)[life.day])
    dni = np.minimum(weather.dni * (1 + 0.1 * wander(rng, life.days, 1)[life.day]), ghi / np.cos(np.radians(zenith)))
    dhi = np.maximum(ghi - dni * np.cos(np.radians(zenith)), 1e-3)
    tilt, azimuth = design.tilt, design.azimuth
    if tilt is None:
        angles = tracking.singleaxis(zenith, weather.azimuth, max_angle=55, gcr=0.33)
        tilt = np.where(life.stalled, 45, np.nan_to_num(angles["surface_tilt"]))
        azimuth = np.where(life.stalled, 90, np.nan_to_num(angles["surface_azimuth"]))
    air_mass = atmosphere.get_relative_airmass(zenith)
    parts = irradiance.get_total_irradiance(
        tilt, azimuth, zenith, weather.azimuth, dni, ghi, dhi, 1366, air_mass, model="perez"
    )
    direct, diffuse = (np.nan_to_num(parts[name]) * up for name in ("poa_direct", "poa_diffuse"))
    reflection = iam.martin_ruiz(irradiance.aoi(tilt, azimuth, zenith, weather.azimuth))
    row_shade = np.clip((90 - zenith) / 14, 0, 1) if design.tilt else 1
    spectrum = 1 + 0.008 * (np.minimum(air_mass, 5) - 1.5) + 0.006 * np.sin(2 * np.pi * (life.of_year - 110) / YEAR)
    return ghi, direct + diffuse, (direct * reflection * row_shade + 0.96 * diffuse) * spectrum


def _soiling(life: Life) -> Floats:
    rng, loss = life.rng, np.zeros(life.days)
    season = 1 + rng.choice([0, 0.7]) * np.sin(2 * np.pi * np.arange(life.days) / YEAR + rng.uniform(0, 7))
    rain, least = rng.random(life.days) < season / rng.uniform(12, 40), rng.choice([0.6, 1.0])
    rate = life.soiling_per_day
    for day in range(1, life.days):
        rate = life.soiling_per_day * rng.uniform(0.5, 1.5) if rain[day] else rate
        loss[day] = loss[day - 1] * (1 - rng.uniform(least, 1) if rain[day] else 1 - rate / 0.3) + rate * ~rain[day]
    return 1 - loss[life.day]


def simulated(life: Life) -> Simulated:
    rng, design, size = life.rng, life.design, len(life.day)
    (ghi, poa, effective), soiling = _irradiance(life), _soiling(life)
    air, wind = life.weather.t_ambient - life.chill, life.weather.wind
    rise = lfilter([0.8], [1, -0.2], temperature.faiman(poa * life.snow, 0, wind, 27, 5.5))
    rise += life.noise * wander(rng, size, 4)
    scatter = 1 + life.noise * (0.004 * wander(rng, life.days, 2)[life.day] + 0.003 * wander(rng, size, 3))
    rating = design.ac_kw / design.inverters

    def inverters(cover: Floats | float) -> Floats:
        dc = dc_power(design, effective * soiling * cover, air + rise) * life.ageing * life.strings * scatter
        return np.minimum(inverter_output(dc / design.inverters, rating), rating) * life.built

    free = inverters(life.snow)
    made = free * np.minimum(life.limit_kw / np.maximum(AC_LOSSES * free.sum(axis=0), 1e-9), 1)

    def read(values: Floats, relative: float, absolute: float, clock: Floats) -> Floats:
        error = relative * values * rng.standard_normal(size) + absolute * rng.standard_normal(size)
        return (values + life.noise * error)[np.maximum(np.arange(size) - (clock // 15).astype(int), 0)]

    power = {"Meter": AC_LOSSES * made.sum(axis=0)} | {f"Inverter {n}": own for n, own in enumerate(made, 1)}
    weather = {
        **{f"POA {n + 1}": (poa * life.gain * rng.normal(1, 0.005), 0.004, 0.3) for n in range(life.pyranometers)},
        "GHI": (ghi, 0.004, 0.3),
        "Air": (air, 0, 0.1),
        "Module": (air + rise * life.contact, 0, 0.4),
        "Wind": (wind, 0.03, 0),
    }
    start = datetime.combine(life.first_day, datetime.min.time())
    quarters = pl.DataFrame(
        {
            "Timestamp": pl.datetime_range(start, start + timedelta(days=life.days), "15m", closed="left", eager=True),
            **{name: read(values, 0.0007, 0, life.power_clock) for name, values in power.items()},
            **{name: read(*sensor, life.weather_clock) for name, sensor in weather.items()},
        }
    ).filter(life.logged)
    scada = quarters.group_by_dynamic("Timestamp", every=f"{life.minutes}m").agg(pl.all().mean().round(2))
    slope, first = np.polyfit(life.years, life.ageing, 1)
    return Simulated(
        scada,
        100 * slope / first,
        float(np.average(soiling[life.logged], weights=poa[life.logged])),
        AC_LOSSES * float((inverters(1.0) - free).sum()) / 4,
        AC_LOSSES * float((free - made).sum()) / 4,
    )


def write_life(folder: Path, life: Life, scada: pl.DataFrame, **blocks: object) -> Path:
    """The plant file knows the site and the nameplate, but no orientation of a fixed array and no event."""
    channels = {name: channel for name, channel in CHANNELS.items() if name not in life.without}
    design, size = life.design, life.declared_size
    plant = {
        "site": {"timezone": "UTC-5", "latitude": life.climate.latitude, "longitude": life.climate.longitude},
        "system": {"dc_kw": design.dc_kw * size, "ac_kw": float(design.ac_kw * size), "gamma_pct_per_c": -0.37}
        | ({"tracker": {}} if design.tilt is None else {}),
        "scada": [{"files": "data.parquet", "time": {"label": "start"}, "channels": channels}],
    }
    folder.mkdir(parents=True, exist_ok=True)
    scada.write_parquet(folder / "data.parquet")
    (folder / "plant.yaml").write_text(yaml.safe_dump(plant | blocks))
    return folder / "plant.yaml"
