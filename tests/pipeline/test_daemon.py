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
from support import as_csv, cli, sunny_days, write_plant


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
