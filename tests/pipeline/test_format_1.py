"""A store that the first release really wrote: that commit is taken from git and run."""

import os
import shutil
import subprocess
import sys
import time
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.demo.simulator import Scenario
from pvfleet.schemas.tables.base import dtypes
from support import all_results, instance, run, simulated_plant, source, sql, sunny_days, value, write_plant

RELEASE = "750cda4"
DATA = sunny_days("2025-05-29", days=5)


def released(code, *arguments):
    script = (
        "import sys; sys.meta_path[:] = [m for m in sys.meta_path if 'ditable' not in repr(m)]; from pvfleet.cli "
        "import main; main()"
    )
    return subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], cwd=code, capture_output=True, text=True
    )


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """One plant is named like an asset. The other has a test whose result has changed once."""
    code, folder = tmp_path_factory.mktemp("release"), tmp_path_factory.mktemp("store")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {RELEASE}")
    subprocess.run(["tar", "-x", "-C", code], input=archive.stdout, check=True)
    for name in ("assets", "pipelines", "schemas", "plants"):
        (code / name).rename(code / "src/pvfleet" / name)
    guarantee = {"pr": {"metric": "pr", "min_pct": 85, "start": "2025-05-29", "end": "2025-06-02"}}
    write_plant(folder / "plants", {"data.csv": DATA}, "degradation", scada=[source("data.csv")], guarantees=guarantee)
    for target_kw in (3000, 3100):
        test = {"t": {"start": "2023-04-01", "end": "2023-04-14", "target_kw": target_kw}}
        simulated_plant(
            folder / "plants", Scenario(first_day=date(2023, 3, 28), days=20), name="tested", capacity_tests=test
        )
        result = released(code / "src", "run", "--plants", folder / "plants", "--out", folder / "out", "--jobs", 1)
        assert result.returncode == 0, result.stderr
    with (folder / "out/dagster/dagster.yaml").open("a") as settings:
        settings.write("# The operator's own line.\n")
    assert (folder / "out/lake/tested/status.json").exists()
    return code / "src", folder


@pytest.fixture
def store(written, tmp_path):
    shutil.copytree(written[1], tmp_path, dirs_exist_ok=True)
    return tmp_path / "plants", tmp_path / "out"


def irreplaceable(out):
    return {
        path.relative_to(out): path.read_bytes()
        for path in (*out.glob("history/*/*"), out / "dagster/dagster.yaml")
        if path.suffix != ".parquet"  # the histories that format 2 adds
    }


def break_every_plant(plants):
    (plants / "data.csv").unlink()
    (plants / "tested.yaml").write_text("sytem: {}")


def assert_carried_over(out, before):
    after = all_results(out)
    for name, table in before.items():
        if name != "plants":
            assert_frame_equal(after[name].select(table.columns), table, check_row_order=False)
    assert after["guarantees"]["verdict"].to_list() == ["fail"] and after["plants"]["dc_kw"].null_count() == 0
    assert [
        row["power"] for row in sql(out, "SELECT power FROM records WHERE plant = 'degradation' ORDER BY time")
    ] == DATA["Power"].to_list()
    readings = pl.read_parquet(out / "lake/raw_scada/readings/plant=degradation/**/*.parquet")
    assert readings["poa:poa"].to_list() == DATA["POA"].to_list()
    assert {path.name for path in out.glob("lake/**/*") if path.is_file()} == {"data.parquet"}


@pytest.mark.slow
def test_plants_that_can_no_longer_run_keep_everything(written, store):
    plants, out = store
    before, kept, runs = all_results(out), irreplaceable(out), instance(out).get_runs_count()
    assert value(out, "SELECT target_kw FROM capacity_history") == 3000
    break_every_plant(plants)
    assert run(plants, out).exit_code == 1
    assert_carried_over(out, before)
    for asset in catalog_for().assets:
        for table in (own for own in asset.tables if not own.is_wide):
            for file in out.glob(f"lake/{asset.name}/{table}/**/*.parquet"):
                assert pl.read_parquet_schema(file) == dtypes(table), file
    assert irreplaceable(out) == kept and instance(out).get_runs_count() > runs
    assert value(out, "SELECT target_kw FROM capacity_history") == 3000
    assert "newer pvfleet" in released(written[0], "run", "--plants", plants, "--out", out).stderr


def test_the_next_run_gives_the_results_of_a_run_from_nothing(store, tmp_path):
    plants, out = store
    assert run(plants, out).exit_code == run(plants, tmp_path / "fresh").exit_code == 0
    upgraded = all_results(out)
    for name, table in all_results(tmp_path / "fresh").items():
        assert_frame_equal(upgraded[name], table)
    files = [{path.relative_to(own) for path in own.glob("lake/**/*")} for own in (out, tmp_path / "fresh")]
    assert files[0] == files[1]
    assert value(out, "SELECT target_kw FROM capacity_history WHERE version = 1") == 3000


def test_a_verdict_that_changes_with_the_upgrade_is_remembered(store):
    plants, out = store
    (plants / "tested.yaml").unlink()
    DATA.with_columns(pl.col("Power") * 1.1).write_csv(plants / "data.csv")
    assert run(plants, out).exit_code == 0
    assert value(out, "SELECT changes FROM guarantee_history") == "Result: verdict fail → pass, value 0.8 → 0.88."


@pytest.mark.crash
def test_killed_during_the_migration(store):
    plants, out = store
    before, kept = all_results(out), irreplaceable(out)
    break_every_plant(plants)
    for sign in (
        "state/degradation/*/draft-*",
        "lake/*/*/plant=degradation",
        "state/*/status.json",
        "lake/*/*/plant=tested",
    ):
        command = [sys.executable, "-m", "pvfleet", "run", "--plants", plants, "--out", out, "--jobs", "1"]
        with subprocess.Popen(command, env=os.environ, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while not any(out.glob(sign)):
                assert process.poll() is None
                time.sleep(0.001)
            process.kill()
        assert value(out, "SELECT count(*) FROM capacity_tests") == 1
    assert (out / "lake/tested/status.json").exists()
    assert run(plants, out).exit_code == 1
    assert_carried_over(out, before)
    assert irreplaceable(out) == kept
