"""Fleets with answers from pvcaptest, RdTools, plain pandas or construction, run from the command line."""

import json
import subprocess
import sys

import pytest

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
