"""Degradation and soiling against the known truth of simulated plants, beside RdTools if its Python is given."""

import argparse
import json
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from scenarios import KINDS, varied, write_plant

from pvfleet import PlantData
from pvfleet.demo.simulator import simulate


def measure(case: tuple[str, int], years: int, peers: str | None) -> list[dict[str, object]]:
    scenario = varied(*case, years)
    simulation = simulate(scenario)
    light = simulation.truth["irradiation_kwh_m2"]
    with tempfile.TemporaryDirectory() as folder:
        simulation.scada.write_parquet(Path(folder) / "data.parquet")
        plant = PlantData(write_plant(Path(folder) / "plant.yaml", scenario, "data.parquet"))
        rates = plant.degradation().select(rate="rate_pct_per_year", low="low95", high="high95").to_dicts()
        soiling = plant.soiling()
        results = {
            "pvfleet": rates[0]
            | {"soiling": np.average(soiling["soiling_ratio"], weights=soiling["irradiation_kwh_m2"])},
            "pvfleet, year on year": rates[1],
        }
        if peers:
            command = [peers, Path(__file__).with_name("peers.py"), Path(folder) / "data.parquet"]
            results["RdTools"] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    rate, ratio = scenario.degradation_pct_per_year, np.average(simulation.truth["soiling_ratio"], weights=light)
    return [
        {
            "tool": tool,
            "kind": case[0],
            "error": abs(result["rate"] - rate),
            "inside": bool(result["low"] <= rate <= result["high"]),
            "width": result["high"] - result["low"],
            "soiling error": abs(result.get("soiling", np.nan) - ratio),
        }
        for tool, result in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000, help="the methods were tuned on seeds below 1000")
    parser.add_argument("--each", type=int, default=6, help="plants of each kind")
    parser.add_argument("--years", type=int, default=5)
    parser.add_argument("--peers", help="the Python of the peers' environment")
    options = parser.parse_args()
    cases = [(kind, options.first_seed + index) for kind in KINDS for index in range(options.each)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = pl.DataFrame(
            [
                row
                for rows in pool.map(partial(measure, years=options.years, peers=options.peers), cases)
                for row in rows
            ]
        )
    table = pl.concat([results, results.with_columns(kind=pl.lit("overall"))]).group_by(
        "tool", "kind", maintain_order=True
    )
    summary = table.agg(
        pl.col("error", "width").mean().round(3),
        pl.col("inside").sum(),
        pl.len().alias("of"),
        pl.col("soiling error").mean().round(4),
    )
    with pl.Config(
        tbl_rows=-1, tbl_formatting="MARKDOWN", tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True
    ):
        print(summary.sort("tool", maintain_order=True))


if __name__ == "__main__":
    main()
