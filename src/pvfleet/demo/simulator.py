"""A simulated plant's SCADA data, together with the truth behind it."""

from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import polars as pl

from pvfleet.demo import physics
from pvfleet.demo.physics import Design
from pvfleet.demo.weather import CLIMATES, Floats, model_year, simulated_weather, wander
from pvfleet.schemas.system import Thermal

YEAR_DAYS = 365.25
_NIGHT_DRAW_SHARE = 0.0004  # of the AC rating
_NIGHT_BELOW_W_M2 = 5
_MAX_SOILING_LOSS = 0.3


@dataclass(frozen=True)
class Scenario:
    """A plant, its weather and its faults. Equal scenarios give equal data."""

    seed: int = 0
    design: Design = Design()  # noqa: RUF009
    climate: str = "greensboro"
    first_day: date = date(2023, 1, 1)
    days: int = 30
    step_minutes: int = 5
    health: float = 1.0
    """DC power on the first day, relative to the model's."""
    degradation_pct_per_year: float = 0.0
    soiling_pct_per_day: float = 0.0
    days_between_rains: float = 20.0
    rain_cleans: tuple[float, float] = (1.0, 1.0)
    """The least and the most that one rain takes off, as a share of the soiling."""
    outages_per_year: float = 0.0
    """Each outage stops one inverter for 1 to 25 days."""
    last_days_down: int = 0
    """The first inverter is off for so many days at the end."""
    curtailed_days_per_year: float = 0.0
    pyranometers: int = 3
    drift_pct_per_year: float = 0.0
    """The drift of the last pyranometer."""
    noise: float = 1.0
    """Scales the scatter of sensors, and what weather does to power beyond irradiance and temperature."""
    calibration_pct: float = 0.5
    """The spread of the pyranometers' calibration."""


@dataclass(frozen=True)
class Simulation:
    scada: pl.DataFrame
    """Stamps are interval starts in standard time."""
    truth: pl.DataFrame
    """For each day: `soiling_ratio`, `irradiation_kwh_m2`, and the energy lost to outages, curtailment and clipping."""


def simulate(scenario: Scenario) -> Simulation:
    """The readings of a scenario, with the sensors' errors, and the true losses of each day."""
    design, days, step = scenario.design, scenario.days, scenario.step_minutes
    # A stream for each part, so that switching one fault on leaves everything else as it was.
    sky, soiling_rng, faults, grid, scatter, sensors = np.random.default_rng(scenario.seed).spawn(6)
    weather = simulated_weather(CLIMATES[scenario.climate], scenario.first_day, days, step, sky)
    day, years, size = (weather.hours // 24).astype(int), weather.hours / 24 / YEAR_DAYS, len(weather.hours)
    poa, rear = physics.front_irradiance(design, weather), physics.rear_irradiance(weather)
    soiling_ratio, rain = _soiling(scenario, soiling_rng)
    effective = poa + design.bifaciality * rear
    t_module = physics.module_temperature(effective, weather.t_ambient, weather.wind) + scenario.noise * wander(
        scatter, size, 60 / step
    )
    # Spectrum and sky temperature: they last for days, which is what makes a short test uncertain.
    unexplained = 1 + scenario.noise * (
        0.004 * wander(scatter, days, 2.0)[day] + 0.003 * wander(scatter, size, 40 / step)
    )
    aged = scenario.health * (1 + scenario.degradation_pct_per_year / 100 * years)
    rating = design.ac_kw / design.inverters
    dc = physics.dc_power(design, effective * soiling_ratio[day], t_module) * aged * unexplained / design.inverters
    dc = dc * (1 + 0.002 * scenario.noise * scatter.standard_normal((design.inverters, size)))
    unclipped = physics.inverter_output(dc, rating)
    clipped = np.minimum(unclipped, rating)
    running = clipped * _running(scenario, faults, weather.hours / 24)
    inverters = np.minimum(running, rating * _grid_limit(scenario, grid)[day])

    def read(values: Floats, relative: float, absolute: float) -> Floats:
        """Readings with random errors, whose standard deviation has a `relative` and an `absolute` part."""
        error = relative * values * sensors.standard_normal(size) + absolute * sensors.standard_normal(size)
        return np.asarray(np.round(values + scenario.noise * error, 2))

    gains = 1 + scenario.calibration_pct / 100 * sensors.standard_normal((scenario.pyranometers, 1)) * np.ones(size)
    gains[-1:] *= 1 + scenario.drift_pct_per_year / 100 * years
    start = datetime.combine(scenario.first_day, datetime.min.time())
    meter = physics.AC_LOSSES * inverters.sum(axis=0) - _NIGHT_DRAW_SHARE * design.ac_kw * (poa < _NIGHT_BELOW_W_M2)
    columns = {
        "Timestamp": pl.select(pl.lit(start) + pl.duration(minutes=pl.int_range(size) * step)).to_series(),
        "Meter": read(meter, 0.0005, 0),
        **{f"Inverter {number}": read(power, 0.001, 0) for number, power in enumerate(inverters, 1)},
        **{f"POA {number}": read(poa * gain, 0.004, 0.3) for number, gain in enumerate(gains, 1)},
        **({"Rear": read(rear, 0.01, 0.3)} if design.bifaciality else {}),
        "GHI": read(weather.ghi, 0.004, 0.3),
        "Air": read(weather.t_ambient, 0, 0.1),
        "Module": read(t_module, 0, 0.4),
        "Wind": np.abs(read(weather.wind, 0.03, 0.05)),
    }

    def daily(power: Floats) -> Floats:
        return np.asarray(np.bincount(day, power) * step / 60)

    truth = {
        "day": pl.select(pl.lit(scenario.first_day) + pl.duration(days=pl.int_range(days))).to_series(),
        "soiling_ratio": soiling_ratio,
        "rain": rain,
        "irradiation_kwh_m2": daily(poa) / 1000,
        "clipping_kwh": daily((unclipped - clipped).sum(axis=0)) * physics.AC_LOSSES,
        "outage_kwh": daily((clipped - running).sum(axis=0)) * physics.AC_LOSSES,
        "curtailment_kwh": daily((running - inverters).sum(axis=0)) * physics.AC_LOSSES,
    }
    return Simulation(pl.DataFrame(columns), pl.DataFrame(truth))


def _soiling(scenario: Scenario, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each day's soiling ratio, and 1 for each day with rain. The rate of soiling differs between dry periods."""
    rain = rng.random(scenario.days) < 1 / scenario.days_between_rains
    loss, rate = np.zeros(scenario.days), scenario.soiling_pct_per_day / 100
    for day in range(1, scenario.days):
        if rain[day]:
            rate = scenario.soiling_pct_per_day / 100 * rng.uniform(0.6, 1.4)
            loss[day] = loss[day - 1] * (1 - rng.uniform(*scenario.rain_cleans))
        else:
            loss[day] = min(loss[day - 1] + rate, _MAX_SOILING_LOSS)
    return 1 - loss, rain.astype(float)


def _running(scenario: Scenario, rng: np.random.Generator, days: Floats) -> Floats:
    """For each inverter and record, 1 if it runs and 0 if it is down."""
    running = np.ones((scenario.design.inverters, len(days)))
    for _ in range(round(scenario.outages_per_year * scenario.days / YEAR_DAYS)):
        start = rng.uniform(0, scenario.days)
        running[rng.integers(len(running)), (days >= start) & (days < start + rng.uniform(1, 25))] = 0
    running[0, days >= scenario.days - scenario.last_days_down] = 0
    return running


def _grid_limit(scenario: Scenario, rng: np.random.Generator) -> Floats:
    """Each day's limit on power, as a share of the rating."""
    curtailed = rng.random(scenario.days) < scenario.curtailed_days_per_year / YEAR_DAYS
    return np.where(curtailed, rng.uniform(0.3, 0.7, scenario.days), 1.0)


def model_export(design: Design, climate: str) -> str:
    """The design's typical year, laid out as PVsyst lays out an hourly export."""
    weather = model_year(CLIMATES[climate])
    poa, rear = physics.front_irradiance(design, weather), physics.rear_irradiance(weather)
    effective = poa + design.bifaciality * rear
    t_module = physics.module_temperature(effective, weather.t_ambient, weather.wind)
    unclipped = physics.inverter_output(physics.dc_power(design, effective, t_module), design.ac_kw)
    columns = {
        "GlobHor": (weather.ghi, "W/m²"),
        "GlobInc": (poa, "W/m²"),
        **({"GlobBak": (rear, "W/m²"), "BackShd": (0 * rear, "W/m²")} if design.bifaciality else {}),
        "T_Amb": (weather.t_ambient, "°C"),
        "TArray": (t_module + Thermal().delta_t * effective / 1000, "°C"),  # the cells are warmer than the back
        "WindVel": (weather.wind, "m/s"),
        "FShdBm": (np.ones(len(poa)), "ratio"),
        "IL_Pmax": (np.maximum(unclipped - design.ac_kw, 0), "kW"),
        "E_Grid": (physics.healthy_power(design, effective, weather.t_ambient, weather.wind), "kW"),
    }
    stamps = pl.datetime_range(datetime(1990, 1, 1), datetime(1990, 12, 31, 23), "1h", eager=True).dt.strftime(
        "%d/%m/%y %H:%M"
    )
    rows = pl.DataFrame({"date": stamps, **{name: values for name, (values, _) in columns.items()}})
    header = (
        "Simulated by pvfleet in the layout of a PVsyst "
        f"export\n\n{','.join(rows.columns)}\n,{','.join(unit for _, unit in columns.values())}\n\n"
    )
    return header + rows.write_csv(include_header=False, float_precision=2)
