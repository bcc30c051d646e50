"""Fleets with answers from pvcaptest, RdTools, plain pandas or construction, run from the command line."""

import json
import subprocess
import sys
from itertools import chain

import duckdb
import polars as pl
import pytest

from pvfleet import PlantData
from pvfleet.methods.capacity.contract import under_contract
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.verdicts import CAPACITY_TESTS, CapacityRow
from support import SHARED, needs_shared, value

pytestmark = pytest.mark.slow


def expected(case):
    is_text = isinstance(case["value"], str)
    return case["value"] if is_text else pytest.approx(case["value"], abs=case["tolerance"], rel=0)


@needs_shared
@pytest.mark.parametrize("fleet", ["capacity", "awkward", "tracking", "equipment", "sheets", "operations"])
def test_every_expected_value(fleet, tmp_path):
    folder = SHARED / "reference" / fleet
    command = [sys.executable, "-m", "pvfleet", "run", "--plants", folder, "--out", tmp_path, "--jobs", "2"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == (fleet == "sheets"), result.stderr  # one of its I-V files is unreadable
    for case in json.loads((folder / "expected.json").read_text()):
        assert value(tmp_path, case["sql"]) == expected(case), case["sql"]


@needs_shared
@pytest.mark.parametrize("fleet", ["verdicts", "plant-life", "exports"])
def test_every_expected_verdict(fleet):
    """In memory, since the command line takes seconds for each of these many plants."""
    folder = SHARED / "reference" / fleet
    cases = json.loads((folder / "expected.json").read_text())
    for path in sorted(folder.glob("*.yaml")):
        own = [case for case in cases if f"'{path.stem}'" in case["sql"]]
        if any("FROM degradation" in case["sql"] for case in own):
            continue
        plant, connection = PlantData(path), duckdb.connect()
        results = [rows_as(CapacityRow, plant.capacity_test(name).summary) for name in plant._plant.capacity_tests]
        tables = {"plants": pl.DataFrame({"status": ["ok"]})}
        tables["capacity_tests"] = frame(CAPACITY_TESTS, under_contract(list(chain(*results)), plant._plant))
        if not results:
            names = ("performance", "guarantees", "losses", "tracking_basis")
            tables |= {"findings": plant.findings} | {name: getattr(plant, name)() for name in names}
        for name, table in tables.items():
            connection.register(name, table.with_columns(plant=pl.lit(path.stem)).to_arrow())
        for case in own:
            assert connection.sql(case["sql"]).fetchall() == [(expected(case),)], case["sql"]


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "lone-poa-drifts-beside-ghi",
        "module-sensor-detaches",
        "moving-export-limit",
        "one-of-two-module-sensors-detaches",
        "plant-extended",
        "pyranometer-swapped",
        "zero-export",
    ],
)
def test_the_rate_of_a_plant_with_a_life(name):
    plant = PlantData(SHARED / "reference" / "plant-life" / f"{name}.yaml")
    assert plant.degradation()["rate_pct_per_year"][0] == pytest.approx(-0.6, abs=0.12)
    assert (plant.soiling()["soiling_ratio"] == 1).all()
    assert plant.losses()["outage_kwh"].sum() < 0.002 * plant.losses()["measured_kwh"].sum()
