"""`pvfleet run` on a real Dagster instance and a real DuckDB."""

import shutil
from datetime import date

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pvfleet import PlantData
from pvfleet.demo.simulator import Scenario
from support import all_results, as_csv, instance, latest, run, simulated_plant, sql, sunny_days, value, write_plant

TEST = {
    "capacity_tests": {"t": {"start": "2023-04-01", "end": "2023-04-14", "guarantee_pct": 97}},
    "model": {"file": "model.csv"},
}
MONTHS = {f"data-{month}.csv": sunny_days(f"2025-{month}-10") for month in ("01", "03", "05", "07")}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    simulated_plant(folder / "plants", Scenario(first_day=date(2023, 3, 25), days=25), name="tested", **TEST)
    write_plant(folder / "plants", {"data.csv": sunny_days()}, "plain")
    (folder / "plants/bare.yaml").write_text("name: '=SUM(1) [red]<b>'")
    before = sorted(folder.rglob("*"))
    result = run(folder / "plants", folder / "out")
    assert result.exit_code == 0, result.output
    assert [path for path in sorted(folder.rglob("*")) if "out" not in path.relative_to(folder).parts] == before
    return folder, result


def test_the_run_ends_with_plants_and_verdicts(fleet):
    folder, result = fleet
    assert sql(folder / "out", "SELECT plant, status, stale FROM plants") == [
        {"plant": plant, "status": "ok", "stale": False} for plant in ("bare", "plain", "tested")
    ]
    assert any(line.startswith("tested") and "pass" in line for line in result.stdout.splitlines())


def test_only_the_assets_with_inputs_run_and_every_table_is_checked(fleet):
    runs = instance(fleet[0] / "out")
    assert runs.get_dynamic_partitions("pvfleet_plants") == ["bare", "plain", "tested"]
    for asset, plants in (("performance_ratio", {"plain", "tested"}), ("capacity_verdict", {"tested"})):
        records = runs.fetch_materializations(dg.AssetKey(asset), 10).records
        assert {record.partition_key for record in records if record.run_id} == plants and len(records) == 3
    (tested,) = runs.get_runs(dg.RunsFilter(tags={"dagster/partition": "tested"}))
    checks = [
        e.dagster_event.event_specific_data
        for e in runs.all_logs(tested.run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    ]
    checked = {check.asset_key.to_user_string() for check in checks if check.check_name.endswith("_schema")}
    assert checked >= {"raw_scada", "model_output", "validated_scada", "filtered_records", "capacity_verdict"}
    assert all(check.passed for check in checks)


def test_metadata_for_the_ui(fleet):
    out = fleet[0] / "out"
    assert latest(out, "capacity_verdict")["ratio (t)"] == value(out, "SELECT ratio FROM capacity_tests")
    assert latest(out, "measured_capacity")["rows kept"] == value(out, "SELECT points FROM capacity_tests")


def test_a_step_links_to_its_report_where_the_reports_are_served(tmp_path, monkeypatch):
    monkeypatch.setenv("PVFLEET_REPORTS_URL", "https://reports.example/pv/")
    write_plant(tmp_path / "plants", {"data.csv": sunny_days()}, "plain")
    assert run(tmp_path / "plants", tmp_path / "out").exit_code == 0
    link = latest(tmp_path / "out", "plant_report")["plant page"]
    assert link == "https://reports.example/pv/plants/plain/index.html"
    assert (tmp_path / "out/reports/plants/plain/index.html").is_file()


def test_a_notebook_gets_the_pipelines_results(fleet):
    plant, results = PlantData(fleet[0] / "plants/tested.yaml"), all_results(fleet[0] / "out")
    assert_frame_equal(plant.capacity_test("t").summary, results["capacity_tests"].drop("plant"))
    assert_frame_equal(plant.performance(), results["performance"].filter(plant="tested").drop("plant"))
    assert plant.capacity_test("t", band_pct=30).summary["points"].item() > results["capacity_tests"]["points"].item()


def test_nothing_changed_runs_nothing(fleet):
    folder = fleet[0]
    runs = instance(folder / "out").get_runs_count()
    assert "0 plant(s); 3 up to date" in run(folder / "plants", folder / "out").stderr
    assert instance(folder / "out").get_runs_count() == runs


@pytest.mark.slow
def test_new_readings_leave_the_model_unread(fleet, tmp_path):
    plants, out = shutil.copytree(fleet[0] / "plants", tmp_path / "plants"), tmp_path / "out"
    run(plants, out, "--plant", "tested")
    pl.read_parquet((plants / "tested.parquet").read_bytes()).head(-10).write_parquet(plants / "tested.parquet")
    run(plants, out, "--plant", "tested")
    assert ["reused" in latest(out, asset) for asset in ("raw_scada", "model_output")] == [False, True]


def test_a_large_fleet_ends_with_counts_and_the_plants_in_trouble(tmp_path):
    for number in range(60):
        (tmp_path / f"plant-{number}.yaml").write_text("sytem: {}" if number == 57 else "name: Bare")
    result = run(tmp_path, tmp_path / "out")
    assert result.exit_code == 1 and "Plants: 1 failed, 59 ok." in result.stdout
    assert [word for word in result.stdout.split() if word.startswith("plant-")] == ["plant-57"]


@pytest.mark.slow
def test_only_changed_files_and_months_are_redone(tmp_path):
    plants, out = write_plant(tmp_path / "plants", MONTHS).parent, tmp_path / "out"
    run(plants, out)
    (plants / "data-03.csv").write_text(as_csv(MONTHS["data-03.csv"].with_columns(pl.col("Power") / 2)))
    (plants / "data-05.csv").touch()
    (plants / "data-07.csv").unlink()
    run(plants, out)
    assert value(out, "SELECT first_day FROM findings WHERE kind = 'files_lost'") == "2025-07-10"
    assert (latest(out, "raw_scada")["files read"], latest(out, "validated_scada")["months computed"]) == (1, 1)
    months = sql(out, "SELECT round(pr, 6) AS pr FROM performance WHERE period = 'month'")
    assert [month["pr"] for month in months] == [0.8, None, 0.4, None, 0.8]

    run(plants, out, "--from", "2025-03-15", "--to", "2025-05-01")
    assert (latest(out, "raw_scada")["files read"], latest(out, "interval_records")["months computed"]) == (2, 2)
    assert sql(out, "SELECT round(pr, 6) AS pr FROM performance WHERE period = 'month'") == months


@pytest.mark.parametrize(
    ("file", "content"), [("data.csv", "Time,Watts,POA\n2025-06-14 00:00,1,1\n"), ("a.yaml", "sytem: {}")]
)
@pytest.mark.slow
def test_a_broken_plant_fails_alone_and_keeps_its_results(file, content, tmp_path):
    plants, out = tmp_path / "plants", tmp_path / "out"
    write_plant(plants, {"data.csv": sunny_days()}, "a")
    run(plants, out)
    good = (plants / file).read_text()
    (plants / file).write_text(content)
    (plants / "b.yaml").write_text(
        (plants / "a.yaml").read_text().replace("data*", "other.csv")
        if file != "a.yaml"
        else good.replace("data*", "other.csv")
    )
    (plants / "other.csv").write_text(as_csv(sunny_days()))

    result = run(plants, out)
    assert result.exit_code == 1
    assert result.output.count("a.yaml") == 1
    assert "Traceback" not in result.output
    assert sql(
        out,
        "SELECT plant, status, stale, round(pr, 6) AS pr FROM plants JOIN performance USING (plant) WHERE period = "
        "'year' ORDER BY 1",
    ) == [
        {"plant": "a", "status": "failed", "stale": True, "pr": 0.8},
        {"plant": "b", "status": "ok", "stale": False, "pr": 0.8},
    ]
    assert value(out, "SELECT sum(dc_kw) FROM plants") == 4000
    pages = [out / f"reports/plants/{name}/index.html" for name in "ab"]
    assert run(plants, out, "--plant", "b").exit_code == 0
    assert [page.read_text().count("OUT OF DATE") for page in pages] == [1, 0] and "a.yaml" in pages[0].read_text()

    (plants / file).write_text(good)
    assert run(plants, out).exit_code == 0
    assert value(out, "SELECT count(*) FROM plants WHERE stale OR error IS NOT NULL") == 0
    assert "OUT OF DATE" not in pages[0].read_text()


def test_removed_tests_and_plants_leave_the_warehouse(fleet, tmp_path):
    shutil.copytree(fleet[0], tmp_path, dirs_exist_ok=True)
    plants, out = tmp_path / "plants", tmp_path / "out"
    simulated_plant(plants, Scenario(first_day=date(2023, 3, 25), days=25), name="tested")
    (plants / "plain.yaml").unlink()
    assert run(plants, out).exit_code == 0
    assert value(out, "SELECT count(*) FROM capacity_tests") == 0
    assert value(out, "SELECT list(DISTINCT plant) FROM performance") == ["tested"]
    assert instance(out).get_dynamic_partitions("pvfleet_plants") == ["bare", "tested"]


def test_a_store_of_a_newer_format_is_refused(fleet, tmp_path):
    (tmp_path / "pvfleet.json").write_text('{"format": 99}')
    result = run(fleet[0] / "plants", tmp_path)
    assert (result.exit_code, "newer pvfleet" in result.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["pvfleet.json"]
