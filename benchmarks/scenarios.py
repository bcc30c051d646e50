"""Simulated plants of six kinds, with settings drawn from a seed, written as plant files."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import yaml

from pvfleet.demo.physics import Design
from pvfleet.demo.simulator import Scenario
from pvfleet.demo.weather import CLIMATES

KINDS = ("clean", "heavy clipping", "inverter outages", "a pyranometer drifts", "soiling", "all of these")
CHANNELS = {
    "power": {"columns": "Meter", "unit": "kW"},
    "inverter_power": {"columns": "Inverter *", "unit": "kW"},
    "poa": {"columns": "POA *"},
    "ghi": {"columns": "GHI"},
    "t_ambient": {"columns": "Air"},
    "t_module": {"columns": "Module"},
    "wind": {"columns": "Wind"},
}


def varied(kind: str, seed: int, years: int = 5) -> Scenario:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    has = {name: kind in (name, KINDS[-1]) for name in KINDS}
    design = Design(
        ac_kw=5000 / (rng.uniform(1.45, 1.7) if has["heavy clipping"] else rng.uniform(1.0, 1.2)),
        inverters=int(rng.integers(3, 9)),
        tilt=None if rng.random() < 0.3 else rng.uniform(15, 35),
    )
    scenario = Scenario(
        seed=int(rng.integers(2**31)),
        design=design,
        climate=str(rng.choice(list(CLIMATES))),
        first_day=date(2019, int(rng.integers(1, 13)), 1),
        days=round(365.25 * years),
        step_minutes=15,
        degradation_pct_per_year=rng.uniform(-1.5, -0.2),
        noise=rng.uniform(0.8, 2.2),
        outages_per_year=rng.uniform(3, 10) * has["inverter outages"],
        drift_pct_per_year=rng.choice([-1, -1, 1]) * rng.uniform(0.5, 2) * has["a pyranometer drifts"],
    )
    if not has["soiling"]:
        return scenario
    cleans = (rng.uniform(0.6, 1), 1.0) if rng.random() < 0.4 else (1.0, 1.0)
    return replace(
        scenario,
        soiling_pct_per_day=rng.uniform(0.05, 0.25),
        days_between_rains=rng.uniform(12, 45),
        rain_cleans=cleans,
    )


def write_plant(path: Path, scenario: Scenario, files: str, **blocks: object) -> Path:
    design = scenario.design
    climate = CLIMATES[scenario.climate]
    plant = {
        "site": {"timezone": "UTC-5", "latitude": climate.latitude, "longitude": climate.longitude},
        "system": {"dc_kw": design.dc_kw, "ac_kw": float(design.ac_kw), "gamma_pct_per_c": design.gamma_pct_per_c},
        "scada": [{"files": files, "time": {"label": "start"}, "channels": CHANNELS}],
    }
    path.write_text(yaml.safe_dump(plant | blocks))
    return path
