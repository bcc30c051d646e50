"""What a real Dagster instance shows is what pvfleet has stored."""

import random
import re
from datetime import date
from pathlib import Path

import dagster as dg
import polars as pl
import pytest
from dagster._core.execution.backfill import PartitionBackfill

from pvfleet import build_definitions
from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.resources import PLANTS
from pvfleet.methods.findings.ranking import worst_first
from pvfleet.pipelines import automation
from pvfleet.pipelines.home import quieten
from support import all_results, as_csv, instance, latest, run, source, sunny_days, write_plant

pytestmark = pytest.mark.slow
ASSETS = list(catalog_for().named)
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Service:
    """The sensor's ticks and the UI's launches, one after another in this process."""

    def __init__(self, folder, *names):
        self.plants, self.out, self.cursor = folder / "plants", folder / "out", None
        self.files = {name: self.write(name) for name in names}
        assert run(self.plants, self.out).exit_code == 0
        self.instance, self.definitions = instance(self.out), build_definitions(self.plants, self.out)

    def write(self, name, days=1, **blocks):
        data = {f"{name}.csv": sunny_days(days=days)}
        return write_plant(self.plants, data, name, scada=[source(f"{name}.csv")], **blocks)

    def tick(self):
        context = dg.build_sensor_context(
            cursor=self.cursor, instance_ref=self.instance.get_ref(), definitions=self.definitions
        )
        result = self.definitions.resolve_sensor_def("pvfleet_changes").evaluate_tick(context)
        self.cursor = result.cursor
        return result

    def launch(self, plant, assets=ASSETS, job=None, **options):
        job = self.definitions.resolve_job_def(job) if job else self.definitions.resolve_implicit_global_asset_job_def()
        selection = list(map(dg.AssetKey.from_coercible, assets)) if assets else None
        return job.execute_in_process(
            QUIET, self.instance, plant, raise_on_error=False, asset_selection=selection, **options
        )

    def settle(self):
        for _ in range(5):
            if not (result := self.tick()).run_requests:
                return result.skip_message
            for request in result.run_requests:
                self.launch(request.partition_key, request.asset_selection, request.job_name)
        pytest.fail("The sensor never comes to rest.")

    def colours(self, plant):
        statuses = (self.instance.get_status_by_partition(dg.AssetKey(name), [plant], PLANTS) for name in ASSETS)
        return {status[plant] and status[plant].name for status in statuses}


def check(out, asset, name):
    key = dg.AssetCheckKey(dg.AssetKey(asset), name)
    record = instance(out).get_latest_asset_check_evaluation_record(key)
    return record.evaluation if record and record.status.name != "PLANNED" else None


def test_what_does_not_apply_is_marked_alike_and_passes_no_check(tmp_path):
    service = Service(tmp_path, "a")
    marked = latest(service.out, "capacity_verdict")
    assert service.colours("a") == {"MATERIALIZED"} and list(marked) == ["does not apply"]
    assert service.launch("a").success and latest(service.out, "capacity_verdict") == marked
    assert not any(
        check(service.out, "capacity_verdict", name) for name in ("tests_are_valid", "capacity_tests_schema")
    )
    assert check(service.out, "performance_ratio", "performance_schema").passed
    reused = latest(service.out, "raw_scada")
    assert "Nothing was read" in reused["reused"] and "files read" not in reused
    assert [record.data["file"] for record in reused["latest files"].records] == ["a.csv"]
    for name in ASSETS:
        shown = service.instance.get_latest_materialization_event(dg.AssetKey(name)).asset_materialization.metadata
        plotted = (dg.IntMetadataValue, dg.FloatMetadataValue)
        assert all(title.endswith(" [a]") for title, entry in shown.items() if isinstance(entry, plotted))


def test_a_mistyped_month_turns_green_by_itself(tmp_path):
    service = Service(tmp_path, "a")
    assert not service.launch("a", tags={"pvfleet/from": "2025-6"}).success and service.colours("a") == {"FAILED"}
    assert service.settle() == "Every plant is up to date." and service.colours("a") == {"MATERIALIZED"}


@pytest.mark.parametrize("seed", range(2))
def test_after_any_launches_failures_and_mends(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(automation, "_FIRST_PAUSE", 0)
    service, chance, days = Service(tmp_path, "a", "b"), random.Random(seed), {"a": 1, "b": 1}
    guarantee = {"guarantees": {"g": {"metric": "pr", "min_pct": 70}}}
    actions = [
        lambda plant: service.files[plant].write_text("system: ["),
        lambda plant: (service.plants / f"{plant}.csv").write_text("Time,Other\n2025-06-14 12:00,1\n"),
        lambda plant: service.write(plant, days[plant], **chance.choice([{}, guarantee])),
        lambda plant: service.launch(plant),
        lambda plant: service.launch(plant, chance.sample(ASSETS, 3)),
        lambda plant: service.launch(plant, tags={"pvfleet/to": "June"}),
        lambda plant: run(service.plants, service.out),
    ]
    for step, action in enumerate(chance.sample(actions * 2, 14), 1):
        action(plant := chance.choice("ab"))
        days[plant] += 1
        if step % 4 == 0:
            service.settle()
            for state in Fleet(service.plants, service.out).states():
                colours = service.colours(state.id)
                assert "FAILED" in colours if state.error else state.is_current and colours == {"MATERIALIZED"}
    for plant in "ab":
        service.write(plant, days[plant])
    assert service.settle() == "Every plant is up to date."
    assert service.colours("a") == service.colours("b") == {"MATERIALIZED"}


def test_ticks_work_through_a_fleet_in_parts_and_publishing_reads_what_changed(tmp_path, monkeypatch):
    service = Service(tmp_path, "a", "b", "c")
    monkeypatch.setattr(automation, "_SECONDS_A_TICK", 0)
    assert [service.tick().skip_message[:12] for _ in range(4)] == [f"From {name} to {name}:" for name in "abca"]
    (service.plants / "b.csv").write_text(as_csv(sunny_days(days=2)))
    (request,) = service.tick().run_requests
    assert service.launch(request.partition_key, request.asset_selection, request.job_name).success
    asked = [request.job_name for _ in range(3) for request in service.tick().run_requests]
    assert asked == ["pvfleet_publish"] and service.launch(None, None, asked[0]).success
    in_part = all_results(service.out)
    assert latest(service.out, "fleet_warehouse")["plants read"] == 1
    assert not any(service.tick().run_requests for _ in range(6))
    (service.out / "fleet.duckdb").touch()
    assert service.launch(None, None, asked[0]).success and latest(service.out, "fleet_warehouse")["plants read"] == 3
    assert all(rows.equals(in_part[name]) for name, rows in all_results(service.out).items())


@pytest.mark.filterwarnings("ignore:Function `AssetSelection")
def test_the_sensor_leaves_a_backfill_its_plants(tmp_path):
    service = Service(tmp_path, "a", "b")
    for name in "ab":
        service.write(name, days=2)
    backfill = PartitionBackfill.from_asset_partitions(
        "b1",
        service.definitions.resolve_asset_graph(),
        ["a"],
        [dg.AssetKey("raw_scada")],
        0.0,
        {},
        service.instance,
        all_partitions=False,
        title=None,
        description=None,
        run_config=None,
    )
    service.instance.add_backfill(backfill)
    assert [request.partition_key for request in service.tick().run_requests] == ["b"]


def test_a_check_tells_the_worst_first_and_how_many_more():
    findings = pl.DataFrame(
        {
            "kind": ["snow"] * 7 + ["plant_down"],
            "message": list("abcdefgh"),
            "first_day": date(2025, 6, 1),
            "last_day": [date(2025, 6, day) for day in (1, 2, 3, 4, 5, 6, 7, 1)],
            "event_id": [None] * 7 + ["x"],
        }
    )
    assert worst_first(findings, pl.DataFrame({"id": ["x"], "lost_kwh": 9.0})) == "h g f e d And 3 more: 3 snow."


def test_the_private_parts_of_dagster_are_as_the_architecture_page_lists_them(tmp_path):
    root = Path(__file__).parents[2]
    page = (root / "docs/architecture.md").read_text()
    for path in (path for folder in ("assets", "pipelines", "src") for path in (root / folder).rglob("*.py")):
        if re.search(
            r"dagster\._|dagster_dask\.|get_python_identifier|asset_backfill_data|__ASSET_JOB", path.read_text()
        ):
            assert f"`{path.relative_to(root).as_posix()}`" in page
    assert build_definitions(tmp_path, tmp_path).resolve_implicit_global_asset_job_def().name == "__ASSET_JOB"


def test_an_earlier_releases_settings_are_quietened_once_and_keep_their_changes(tmp_path):
    earlier = "# Written once by pvfleet. Your changes are kept.\ntelemetry: {enabled: false}\n# Mine."
    (tmp_path / "dagster.yaml").write_text(earlier)
    for _ in range(2):
        quieten(tmp_path)
    assert (tmp_path / "dagster.yaml").read_text() == earlier + "\npython_logs:\n  python_log_level: CRITICAL\n"
