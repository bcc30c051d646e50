"""Fleets with answers from pvcaptest, RdTools, plain pandas or construction, run from the command line."""

import json
import subprocess
import sys

import pytest

from pvfleet import PlantData
from support import SHARED, needs_shared, value


@needs_shared
@pytest.mark.parametrize("fleet", ["capacity", "awkward", "tracking", "equipment"])
def test_every_expected_value(fleet, tmp_path):
    folder = SHARED / "reference" / fleet
    command = [sys.executable, "-m", "pvfleet", "run", "--plants", folder, "--out", tmp_path, "--jobs", "2"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    for case in json.loads((folder / "expected.json").read_text()):
        expected = (
            case["value"]
            if isinstance(case["value"], str)
            else pytest.approx(case["value"], abs=case["tolerance"], rel=0)
        )
        assert value(tmp_path, case["sql"]) == expected, case["sql"]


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
