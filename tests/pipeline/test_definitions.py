import dagster as dg
import polars as pl
import pytest

from pvfleet import build_definitions
from pvfleet.assets import tracking
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.performance import PERFORMANCE
from pvfleet.storage.contracts import ContractError, enforce
from support import run, sunny_days, value, write_plant

LINEAGE = {
    "validated_scada": {"raw_scada"},
    "filtered_records": {"validated_scada"},
    "reporting_conditions": {"filtered_records", "model_output"},
    "target_regression": {"model_output", "reporting_conditions"},
    "measured_capacity": {"filtered_records", "reporting_conditions"},
    "uncertainty": {"measured_capacity"},
    "capacity_verdict": {"uncertainty", "target_regression"},
    "interval_records": {"validated_scada"},
    "operating_records": {"interval_records"},
    "performance_ratio": {"operating_records"},
    "fleet_warehouse": {"capacity_verdict", "performance_ratio"},
}


@dg.asset(deps=["fleet_warehouse"])
def invoice():
    """Someone else's asset."""


def test_the_definitions_merge_into_another_deployment(tmp_path):
    merged = dg.Definitions.merge(build_definitions(tmp_path, tmp_path / "out"), dg.Definitions(assets=[invoice]))
    dg.Definitions.validate_loadable(merged)
    specs = {spec.key.to_user_string(): spec for spec in merged.resolve_all_asset_specs()}
    for name, parents in LINEAGE.items():
        assert parents <= {dep.asset_key.to_user_string() for dep in specs[name].deps}
        assert specs[name].description
        assert all(column.description for column in specs[name].metadata["dagster/column_schema"].columns)
    assert not (tmp_path / "out").exists()


def test_any_step_can_run_alone_from_its_parents_stored_output(tmp_path):
    plants = write_plant(tmp_path / "plants", {"data.csv": sunny_days()}).parent
    job = build_definitions(plants, tmp_path / "out").resolve_job_def("pvfleet_plant")
    with dg.instance_for_test() as instance:
        instance.add_dynamic_partitions("pvfleet_plants", ["plant"])

        def succeeds(name):
            selection = [dg.AssetKey(name)]
            return job.execute_in_process(
                instance=instance, partition_key="plant", asset_selection=selection, raise_on_error=False
            ).success

        assert not succeeds("validated_scada")
        assert succeeds("raw_scada")
        (plants / "data.csv").unlink()
        assert all(
            map(
                succeeds,
                [
                    "validated_scada",
                    "interval_records",
                    "plant_survey",
                    "operating_records",
                    "performance_ratio",
                    "capacity_verdict",
                ],
            )
        )


@pytest.mark.parametrize("change", [{"coverage": 1.5}, {"pr": float("nan")}, {"period": "week"}, {"pr": None}])
def test_contracts_are_enforced_on_values(change):
    row = {"period": "day", "period_start": sunny_days()["Time"][0].date(), "pr": 0.8, "missing_data": "omit"}
    enforce(PERFORMANCE, frame(PERFORMANCE, [row]))
    with pytest.raises(ContractError):
        enforce(PERFORMANCE, frame(PERFORMANCE, [row | change]))


def test_a_broken_contract_fails_its_check_and_stores_nothing(tmp_path, monkeypatch):
    sound = tracking.performance
    monkeypatch.setattr(tracking, "performance", lambda *given: sound(*given).with_columns(coverage=pl.lit(2.0)))
    plants, out = write_plant(tmp_path / "plants", {"data.csv": sunny_days()}).parent, tmp_path / "out"
    assert run(plants, out).exit_code == 1
    assert value(out, "SELECT count(*) FROM performance") == 0
    key = dg.AssetCheckKey(dg.AssetKey("performance_ratio"), "performance_schema")
    record = dg.DagsterInstance.from_config(str(out / "dagster")).get_latest_asset_check_evaluation_record(key)
    assert record.status.value == "FAILED"
