"""How often U95 holds the true capacity of simulated plants, beside the plain regression's estimate."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from scenarios import write_plant

from pvfleet import PlantData
from pvfleet.demo.physics import Design, healthy_power
from pvfleet.demo.simulator import Scenario, simulate

METHODS = {"ASTM E2848": {}, "IEC TS 61724-2": {"method": "iec_61724_2", "power_model": {"kind": "nameplate"}}}


def measure(seed: int) -> list[dict[str, object]]:
    """Each test is run on true instruments, and again on ones that are off as much as the budget allows."""
    rng = np.random.default_rng(seed)
    first, days = date(2023, 1, 1) + timedelta(days=int(rng.integers(365))), int(rng.integers(5, 22))
    design = Design(ac_kw=rng.uniform(4000, 5000), tilt=None if rng.random() < 0.4 else 25)
    scenario = Scenario(
        seed, design, str(rng.choice(["greensboro", "miami"])), first, days, noise=rng.uniform(1, 2), calibration_pct=0
    )
    true = simulate(scenario).scada
    # Half of each expanded uncertainty: pyranometers, logger and alignment; meter and soiling; air; wind.
    light, power = 1 + rng.normal(0, np.linalg.norm([3, 0.2, 0.5]) / 200), 1 + rng.normal(0, np.hypot(0.2, 0.5) / 200)
    biased = true.with_columns(
        pl.col("^POA.*$") * light,
        pl.col("Meter") * power,
        pl.col("Air") + rng.normal(0, 0.5),
        (pl.col("Wind") + rng.normal(0, 0.25)).abs(),
    )
    tests = {name: {"start": first, "end": first + timedelta(days=days - 1), **keys} for name, keys in METHODS.items()}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for part, data in (("random part", true), ("whole budget", biased)):
            data.write_parquet(Path(folder) / "data.parquet")
            plant = PlantData(write_plant(Path(folder) / "plant.yaml", scenario, "data.parquet", capacity_tests=tests))
            for name in METHODS:
                result = plant.capacity_test(name)
                row = result.summary.row(0, named=True)
                if row["verdict"] != "invalid":
                    error = abs(
                        row["measured_kw"]
                        - healthy_power(design, *(np.array([row[c]]) for c in ("rc_poa", "rc_t_ambient", "rc_wind")))[0]
                    )
                    u95 = row["u95_random_kw" if data is true else "u95_kw"]
                    rows.append(
                        {
                            "method": name,
                            "part": part,
                            "pvfleet": error <= u95,
                            "plain": error <= result.regressions["u95_plain_kw"][0],
                            "u95 %": 100 * u95 / row["measured_kw"],
                        }
                    )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000, help="the method was tuned on seeds below 1000")
    parser.add_argument("--plants", type=int, default=400)
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = pl.DataFrame(
            [
                row
                for rows in pool.map(
                    measure, range(options.first_seed, options.first_seed + options.plants), chunksize=10
                )
                for row in rows
            ]
        )
    summary = results.group_by("method", "part").agg(
        pl.len().alias("valid tests"),
        (pl.col("pvfleet", "plain").mean() * 100).round(1),
        pl.col("u95 %").median().round(2),
    )
    with pl.Config(tbl_formatting="MARKDOWN", tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True):
        print(summary.sort("method", "part"))


if __name__ == "__main__":
    main()
