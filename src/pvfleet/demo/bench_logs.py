"""Simulated laboratory logs of an inverter whose behaviour is known."""

import numpy as np
import polars as pl

from pvfleet.demo.physics import inverter_output
from pvfleet.demo.weather import Floats, wander

_VOLTAGES = {"Vnom": (1000.0, 1.0), "Vmax": (1150.0, 0.994), "Vmin": (850.0, 1.003)}  # volts, and relative efficiency
_CONTINUOUS_POWER = {"A": 1.02, "B": 1.01, "C": 1.015, "D": 1.004, "E": 1.008}  # of the rating, by test condition
_LEVELS_PCT = (5, 10, 20, 30, 50, 75, 100)
_MPPT_EFFICIENCY = 0.998
_METER_NOISE = 0.0003  # the relative standard deviation of a reading


def _tracked_power(available: Floats, step: float, lag: float) -> Floats:
    """The DC power that the MPP tracker takes of what is `available`, in records of `step` seconds.

    It loses a share that grows with each change of irradiance, and wins that back over `lag` seconds.
    """
    change = np.abs(np.diff(available, prepend=available[0])) / available.max()
    fading = np.exp(-np.arange(int(12 * lag / step)) * step / lag)
    return np.asarray(available * _MPPT_EFFICIENCY * (1 - 0.12 * np.convolve(change, fading)[: len(change)]))


def _ramp(rating: float, corners: list[tuple[float, float]], repeats: int, step: float) -> pl.DataFrame:
    """The log of an irradiance profile that is played `repeats` times. Its `corners` are pairs of seconds and W/m²."""
    at, irradiance = np.array(corners, float).T
    seconds = np.arange(0, at[-1] * repeats + step / 2, step)
    available = rating * np.interp(seconds % at[-1], at, irradiance) / 1000
    dc = _tracked_power(available, step, 1.5)
    columns = {"time_s": seconds, "expected_power_kw": available, "dc_power_kw": dc}
    return pl.DataFrame(columns | {"ac_power_kw": inverter_output(dc, rating)})


def bench_logs(rating: float, seed: int = 0) -> dict[str, pl.DataFrame]:
    """The log of each test by its key under `inverter_tests`, for an inverter with this `rating` in kW."""
    rng = np.random.default_rng(seed)

    def read(values: Floats | float, size: int | None = None) -> Floats:
        return np.asarray(values * (1 + _METER_NOISE * rng.standard_normal(size or np.shape(values))))

    efficiency = [
        pl.DataFrame({"dc_power_kw": dc, "ac_power_kw": read(inverter_output(dc, rating) * gain)}).with_columns(
            condition=pl.lit(name), level=level, dc_voltage_v=read(volts, 5), t_ambient=25.0
        )
        for name, (volts, gain) in _VOLTAGES.items()
        for level in _LEVELS_PCT
        for dc in [read(rating * level / 100 * (1.01 if level > 10 else 0.99), 5)]
    ]
    minutes = np.arange(0, 150 + 5 * 200, 1.0)
    condition_index = np.maximum((minutes - 150) // 200, 0).astype(int)
    continuous = {
        "time_min": minutes,
        "condition": np.array(list(_CONTINUOUS_POWER))[condition_index],
        "ac_power_kw": read(rating * np.array(list(_CONTINUOUS_POWER.values()))[condition_index]),
        "t_heatsink": 85 - 40 * np.exp(-minutes / 30),
        "t_ambient": 50 + 0.3 * wander(rng, len(minutes), 20),
    }
    steady = [
        {"condition": name, "level": level, "expected_voltage": volts, "expected_current": 10 * rating * level / volts}
        | {
            "dc_voltage": 1.01 * volts,
            "dc_current": 10 * rating * level / volts / 1.01 * (_MPPT_EFFICIENCY - 0.05 / level),
        }
        for name, (volts, _) in _VOLTAGES.items()
        for level in _LEVELS_PCT[1:]
    ]
    rising_dc_kw = rating * np.arange(0, 0.0101, 0.0002)
    tare = {
        "standby": (np.zeros(3), np.full(3, -0.0002 * rating)),
        "tare": (rising_dc_kw, rising_dc_kw - 0.003 * rating),
        "startup": (
            rising_dc_kw,
            np.where(rising_dc_kw >= 0.005 * rating, rising_dc_kw - 0.003 * rating, -0.0002 * rating),
        ),
        "shutdown": (rising_dc_kw[::-1], rising_dc_kw[::-1] - 0.003 * rating),
    }
    t_ambient = np.repeat(np.arange(25.0, 66, 5), 6)
    offered_pct, seconds = np.repeat(np.arange(90, 151, 10), 61), np.tile(np.arange(0.0, 610, 10), 7)
    hours = np.arange(6, 18.01, 1 / 12)
    sunny = rating * np.sin(np.pi * (hours - 6) / 12).clip(0)
    days = {"Clear": sunny, "Cloudy": sunny * (0.55 + 0.2 * wander(rng, len(hours), 4)).clip(0.1, 1)}
    clouds = np.tanh(3 * np.convolve(wander(rng, 43_259, 200), np.ones(60) / 60, "valid") + 1)
    profile = 1000 * np.sin(np.pi * np.arange(43_200) / 43_200) * (0.65 + 0.35 * clouds)
    return {
        "mppt_range": pl.DataFrame(
            {
                "v_upper": [1305, 1301, 1303],
                "v_lower": [818, 821, 819],
                "i_upper": [1412, 1409, 1415],
                "i_lower": [6.1, 6.4, 6.2],
            }
        ),
        "continuous_power": pl.DataFrame(continuous),
        "efficiency": pl.concat(efficiency),
        "mppt_steady": pl.DataFrame(steady),
        "slow_ramp": _ramp(rating, [(0, 0), (1800, 1000), (3600, 0)], 1, 5),
        "triangle_ramp": _ramp(rating, [(0, 200), (30, 800), (60, 200)], 6, 0.1),
        "fast_ramp": _ramp(rating, [(0, 100), (15, 100), (18, 800), (48, 800), (51, 100), (66, 100)], 5, 0.1),
        "tare": pl.concat(
            pl.DataFrame({"phase": phase, "dc_power_kw": dc, "ac_power_kw": ac}) for phase, (dc, ac) in tare.items()
        ),
        "temperature_foldback": pl.DataFrame(
            {"t_ambient": t_ambient, "ac_power_kw": read(rating * (1 - 0.02 * (t_ambient - 50).clip(0)))}
        ),
        "over_power": pl.DataFrame(
            {
                "level": offered_pct,
                "time_s": seconds,
                "ac_power_kw": rating * np.minimum(0.0097 * offered_pct, np.where(seconds < 120, 1.1, 1)),
            }
        ),
        "inverter_yield": pl.concat(
            pl.DataFrame({"day": name, "time_h": hours, "ac_power_kw": inverter_output(dc, rating)})
            for name, dc in days.items()
        ),
        "static_energy": pl.concat(
            _ramp(rating, [(0, 10 * level), (600, 10 * level)], 1, 10).with_columns(level=level)
            for level in _LEVELS_PCT
        ),
        "dynamic_energy": pl.concat(
            _ramp(rating, [(0, 300), (700 / slope, 1000), (1400 / slope, 300)], 2, 0.5).with_columns(slope=slope)
            for slope in (10, 20, 30, 50, 100)
        ),
        "site_irradiance": pl.DataFrame({"time_s": np.arange(43_200), "poa": profile.round(1)}),
    }
