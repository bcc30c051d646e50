"""A 5 MW plant in ten clear days of May that equals its model by construction, for tests to spoil."""

from datetime import datetime
from functools import cache

import numpy as np
import polars as pl

from support import as_csv, load, source

AC_LOSSES, AT = 0.02, {"poa": 800, "t_ambient": 22, "wind": 3}
INVERTERS = [f"Inverter {number}" for number in range(1, 5)]
DAY, HOUR = pl.col("Time").dt.day(), pl.col("Time").dt.hour()
CHANNELS = {
    "power": {"columns": "Meter*", "unit": "kW"},
    "inverter_power": {"columns": "Inverter *", "unit": "kW"},
    "poa": {"columns": "POA *"},
    "t_ambient": {"columns": "Air"},
    "t_module": {"columns": "Back"},
    "wind": {"columns": "Wind"},
}
SYSTEM = {"dc_kw": 5000, "ac_kw": 4800, "gamma_pct_per_c": -0.4}


def cell_temperature(light, air, wind):
    return air + light * np.exp(-3.56 - 0.075 * wind) + 3 * light / 1000


def grid_power(light, air, wind):
    return 5000 * 0.9 * light / 1000 * (1 - 0.004 * (cell_temperature(light, air, wind) - 25))


TARGET_KW = float(grid_power(*AT.values()))


def _weather(first, days, minutes, seed):
    rng, each = np.random.default_rng(seed), 1440 // minutes
    hour = np.tile((np.arange(each) + 0.5) * minutes / 60, days)
    light = np.maximum(np.sin(np.pi * (hour - 5.5) / 13), 0) * rng.uniform(900, 1030, days).repeat(each)
    air = rng.uniform(15, 25, days).repeat(each) + 5 * np.sin(np.pi * (hour - 9) / 12) + rng.normal(0, 0.2, len(hour))
    wind = rng.uniform(1.5, 5, days).repeat(each) + rng.uniform(-0.8, 0.8, len(hour))
    return pl.Series(np.datetime64(first, "us") + np.arange(len(hour)) * np.timedelta64(minutes, "m")), light, air, wind


@cache
def records(days=10, minutes=15):
    time, light, air, wind = _weather(datetime(2025, 5, 1), days, minutes, 1)
    rng = np.random.default_rng(2)

    def noisy(values):
        return values * rng.normal(1, 0.001, len(values))

    power = grid_power(light, air, wind)
    return pl.DataFrame(
        {"Time": time, "Meter": noisy(power), "POA 1": noisy(light), "POA 2": noisy(light), "Air": air, "Wind": wind}
        | {"Back": cell_temperature(light, air, wind) - 3 * light / 1000}
        | {name: noisy(power) / 4 / (1 - AC_LOSSES) for name in INVERTERS}
    )


@cache
def model():
    time, light, air, wind = _weather(datetime(1990, 3, 15), 100, 60, 3)
    power = grid_power(light, air, wind)
    columns = {
        "date": time,
        "GlobInc": light,
        "T_Amb": air,
        "WindVel": wind,
        "TArray": cell_temperature(light, air, wind),
    }
    return pl.DataFrame(columns | {"E_Grid [kW]": power, "EOutInv [kW]": power / (1 - AC_LOSSES)}).with_columns(
        FShdBm=1.0, IL_Pmax=0.0
    )


def scaled(factor, data=None):
    return (records() if data is None else data).with_columns(pl.col("Meter", *INVERTERS) * factor)


def where(condition, columns, value, data=None):
    """The records with `value`, an expression or a number, in these columns where the condition holds."""
    names = [columns] if isinstance(columns, str) else columns
    changed = (pl.when(condition).then(value).otherwise(name).alias(name) for name in names)
    return (records() if data is None else data).with_columns(changed)


def plant(folder, data=None, hours=None, channels=None, **blocks):
    """A channel or block that is given as None is left out."""
    channels = {name: own for name, own in (CHANNELS | (channels or {})).items() if own}
    files = {"data.csv": records() if data is None else data, "model.csv": as_csv(model() if hours is None else hours)}
    blocks = {"system": SYSTEM, "model": {"file": "model.csv"}, "scada": [source(channels=channels)]} | blocks
    return load(folder, files, **{name: block for name, block in blocks.items() if block is not None})


def result_of(loaded, **settings):
    return loaded.capacity_test("t", **{"start": "2025-05-01", "end": "2025-05-10", "guarantee_pct": 97} | settings)


def row_of(loaded, **settings):
    return result_of(loaded, **settings).summary.row(0, named=True)
