"""`pvfleet ui` for real: the daemon notices files, runs plants and publishes, with nobody asking."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress

import dagster as dg
import pytest

from pvfleet import build_definitions
from pvfleet.assets.engine.resources import PLANTS
from pvfleet.assets.fleet import housekeeping
from pvfleet.storage.liveness import working_on
from pvfleet.storage.store import Store
from support import as_csv, cli, instance, run, sunny_days, write_plant

pytestmark = pytest.mark.slow


def wait_for(out, text, expected):
    for _ in range(400):
        result = cli("query", text, "--out", out, "--format", "json")
        if result.exit_code == 0 and [next(iter(row.values())) for row in json.loads(result.stdout)] == expected:
            return
        time.sleep(1)
    pytest.fail(f"{text} never gave {expected}: {result.output}")


@pytest.mark.skipif(os.name != "posix", reason="it stops the server by its process group")
def test_a_dropped_file_arrives_in_the_warehouse(tmp_path):
    plants, out = tmp_path / "plants", tmp_path / "out"
    plants.mkdir()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "pvfleet", "ui", "--plants", plants, "--out", out, "--port", str(port)]
    write_plant(plants, {"data1.csv": sunny_days(days=1)})
    server = subprocess.Popen(command, env=os.environ | {"PVFLEET_SENSOR_SECONDS": "3"}, start_new_session=True)
    days = "SELECT count(pr) FROM performance WHERE period = 'day'"
    try:
        wait_for(out, days, [1])
        (plants / "data2.csv").write_text(as_csv(sunny_days("2025-06-15", 2)))
        wait_for(out, days, [3])
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/server_info") as page:
            assert page.status == 200
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
    runs = dg.DagsterInstance.from_config(str(out / "dagster")).get_runs(dg.RunsFilter(job_name="pvfleet_plant"))
    assert [run.tags["dagster/sensor_name"] for run in runs] == ["pvfleet_changes"] * 2


def test_the_sensor_asks_once_and_the_schedule_tries_again(tmp_path):
    plants = write_plant(tmp_path / "plants", {"data.csv": sunny_days()}).parent
    definitions = build_definitions(plants, tmp_path / "out")
    sensor, schedule = (
        definitions.resolve_sensor_def("pvfleet_changes"),
        definitions.resolve_schedule_def("pvfleet_nightly"),
    )
    with dg.instance_for_test() as instance:
        instance.add_dynamic_partitions("pvfleet_plants", ["removed"])
        first = sensor.evaluate_tick(dg.build_sensor_context(instance_ref=instance.get_ref(), definitions=definitions))
        assert [request.partition_key for request in first.run_requests] == ["plant"]
        assert [request.partition_keys for request in first.dynamic_partitions_requests] == [["plant"]]
        second = sensor.evaluate_tick(dg.build_sensor_context(instance, first.cursor, definitions=definitions))
        assert [request.job_name for request in second.run_requests] == ["pvfleet_publish"]
        night = schedule.evaluate_tick(
            dg.build_schedule_context(instance, repository_def=definitions.get_repository_def())
        )
        assert [request.partition_key for request in night.run_requests] == ["plant"]


def ticks(plants, out, instance):
    definitions = build_definitions(plants, out)
    sensor = definitions.resolve_sensor_def("pvfleet_changes")
    context = dg.build_schedule_context(instance, repository_def=definitions.get_repository_def())
    return [
        sensor.evaluate_tick(dg.build_sensor_context(instance_ref=instance.get_ref(), definitions=definitions)),
        *(
            definitions.resolve_schedule_def(name).evaluate_tick(context)
            for name in ("pvfleet_nightly", "pvfleet_freshness")
        ),
    ]


def test_a_missing_or_empty_folder_is_skipped_with_its_reason(tmp_path):
    with dg.instance_for_test() as instance:
        assert all(
            "no such folder" in tick.skip_message for tick in ticks(tmp_path / "plants", tmp_path / "out", instance)
        )
        (tmp_path / "plants").mkdir()
        assert all(
            "no plant files" in tick.skip_message for tick in ticks(tmp_path / "plants", tmp_path / "out", instance)
        )


def test_a_broken_file_is_a_failed_partition_until_it_is_mended(tmp_path):
    path, out = write_plant(tmp_path / "plants", {"data.csv": sunny_days(days=1)}), tmp_path / "out"
    good = path.read_text()

    def status(asset):
        return instance(out).get_status_by_partition(dg.AssetKey(asset), ["plant"], PLANTS)["plant"].value

    assert run(path.parent, out).exit_code == 0
    path.write_text(good + "system: [")
    assert run(path.parent, out).exit_code == 1
    assert status("raw_scada") == status("performance_ratio") == "FAILED"
    sensor, nightly, _ = ticks(path.parent, out, instance(out))
    assert sensor.skip_message == "Failed: plant." and [own.partition_key for own in nightly.run_requests] == ["plant"]
    path.write_text(good)
    assert run(path.parent, out).exit_code == 0
    assert status("raw_scada") == status("performance_ratio") == "MATERIALIZED"


def test_the_sensor_closes_a_dead_run_and_leaves_a_live_one(tmp_path, monkeypatch):
    plants, out = write_plant(tmp_path / "plants", {"data.csv": sunny_days(days=1)}).parent, tmp_path / "out"
    monkeypatch.setattr(housekeeping, "_PATIENCE", 0)
    with dg.instance_for_test() as own:
        started = {"tags": {"dagster/partition": "plant"}, "status": dg.DagsterRunStatus.STARTED}
        ours, theirs = (own.add_run(dg.DagsterRun(job, **started)) for job in ("pvfleet_plant", "invoices"))
        with working_on(Store(out), ours.run_id):
            sensor, nightly, _ = ticks(plants, out, own)
        assert sensor.skip_message == nightly.skip_message == "Being run: plant."
        assert [request.partition_key for request in ticks(plants, out, own)[0].run_requests] == ["plant"]
        assert [own.get_run_by_id(one.run_id).status.value for one in (ours, theirs)] == ["FAILURE", "STARTED"]


def test_runs_from_an_assets_page_are_pruned_and_those_of_others_stay():
    with dg.instance_for_test() as own:
        for asset in ("raw_scada", "invoices") * 15:
            finished = {"status": dg.DagsterRunStatus.SUCCESS, "tags": {"dagster/partition": "plant"}}
            own.add_run(dg.DagsterRun("__ASSET_JOB", asset_selection={dg.AssetKey(asset)}, **finished))
        housekeeping.Runs(own, {dg.AssetKey("raw_scada")}).prune(["plant"])
        kept = [key.path[0] for one in own.get_runs() for key in one.asset_selection]
    assert (kept.count("raw_scada"), kept.count("invoices")) == (10, 15)
