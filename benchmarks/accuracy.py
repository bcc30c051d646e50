"""Degradation and losses against the known truth of simulated plants, beside RdTools if its Python is given."""

import argparse
import json
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scenarios import KINDS, varied, write_plant
from tables import print_table

from lives import EVENTS, life_with, simulated, write_life
from pvfleet import PlantData
from pvfleet.demo.simulator import simulate

FALSE_LOSS = 0.005  # of the energy
# What a tidy plant's findings may rightly say.
TRUE_FINDINGS = ("clipping", "inverter_down", "sensor_drift")


@dataclass(frozen=True)
class Truth:
    rate: float
    soiling_ratio: float
    outage_kwh: float
    has_poa: bool = True


def _written(kind: str, seed: int, folder: Path) -> Truth:
    if kind in EVENTS:
        life = life_with(kind, seed)
        plant = simulated(life)
        write_life(folder, life, plant.scada)
        return Truth(plant.rate, plant.soiling_ratio, plant.snow_kwh, "poa" not in life.without)
    scenario = varied(kind, seed)
    simulation = simulate(scenario)
    simulation.scada.write_parquet(folder / "data.parquet")
    write_plant(folder / "plant.yaml", scenario, "data.parquet")
    days = simulation.truth
    return Truth(scenario.degradation_pct_per_year, _weighted(days), float(days["outage_kwh"].sum()))


def _weighted(days: pl.DataFrame) -> float:
    return float(np.average(days["soiling_ratio"], weights=days["irradiation_kwh_m2"]))


def _of_pvfleet(plant: PlantData, kind: str, truth: Truth) -> dict[str, Any]:
    rate = plant.degradation().select(rate="rate_pct_per_year", low="low95", high="high95").row(0, named=True)
    losses, soiling = plant.losses().sum().row(0, named=True), _weighted(plant.soiling())
    too_much = truth.soiling_ratio - soiling, (losses["outage_kwh"] - truth.outage_kwh) / losses["measured_kwh"]
    false = plant.findings.filter(~pl.col("kind").is_in(TRUE_FINDINGS)).height if kind not in EVENTS else None
    return rate | {"soiling": soiling, "false loss": max(too_much) > FALSE_LOSS, "false findings": false}


def measure(case: tuple[str, int], peers: str | None) -> list[dict[str, object]]:
    with tempfile.TemporaryDirectory() as name:
        truth = _written(*case, folder := Path(name))
        results = {"pvfleet": _of_pvfleet(PlantData(folder / "plant.yaml"), case[0], truth)}
        if peers and truth.has_poa:
            command = [peers, Path(__file__).with_name("peers.py"), folder / "data.parquet"]
            cods = ["--cods"] if truth.soiling_ratio < 1 else []
            default = json.loads(subprocess.run([*command, *cods], capture_output=True, check=True).stdout)
            results |= {"pvfleet, same plants": results["pvfleet"], "RdTools": default}
            results["RdTools, CODS if soiled"] = default.get("cods", default)
    return [
        {
            "plants": "with a life" if case[0] in EVENTS else "tidy",
            "tool": tool,
            "kind": case[0],
            "seed": case[1],
            "soiled": truth.soiling_ratio < 1,
            "error": abs(result["rate"] - truth.rate),
            "inside": bool(result["low"] <= truth.rate <= result["high"]),
            "width": result["high"] - result["low"],
            "soiling error": abs(result["soiling"] - truth.soiling_ratio) if "soiling" in result else None,
            **{name: result.get(name) for name in ("false loss", "false findings")},
        }
        for tool, result in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=6000, help="the methods were tuned on seeds below 6000")
    parser.add_argument("--each", type=int, default=6, help="plants of each kind")
    parser.add_argument("--peers", help="the Python of the peers' environment")
    parser.add_argument("--save", type=Path, help="a CSV file for every plant's result")
    options = parser.parse_args()
    kinds = [kind for kind in (*EVENTS, *KINDS) if kind != "no event"]
    cases = [(kind, options.first_seed + index) for kind in kinds for index in range(options.each)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        rows = [row for own in pool.map(partial(measure, peers=options.peers), cases) for row in own]
    results = pl.DataFrame(rows, infer_schema_length=None)
    if options.save:
        results.write_csv(options.save)
    print_table(results.pivot("tool", index=["plants", "kind"], values="error", aggregate_function="mean"))
    for groups in (["plants", "soiled", "tool"], ["plants", "tool"]):
        summary = results.group_by(groups).agg(
            pl.len().alias("of"),
            pl.mean("error"),
            pl.max("error").alias("worst"),
            pl.sum("inside"),
            pl.mean("width"),
            (100 * pl.mean("soiling error")).alias("soiling error, %"),
            pl.col("false loss", "false findings").sum(),
        )
        print_table(summary.sort(groups))


if __name__ == "__main__":
    main()
