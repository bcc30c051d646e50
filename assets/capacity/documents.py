"""Each test's report, plan and workbook."""

import polars as pl

from pvfleet.assets.capacity.cases import FOR_A_VERDICT, has_tests
from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.methods.capacity.cases import cases_of
from pvfleet.methods.capacity.iec import loss_factor
from pvfleet.methods.capacity.variables import conditions_unstated
from pvfleet.methods.unused_settings import unused_in_plant, unused_in_test
from pvfleet.reports.capacity.dataset import Part, Results
from pvfleet.reports.capacity.plan import plan_document
from pvfleet.reports.capacity.report import report_document
from pvfleet.reports.capacity.workbook import workbook
from pvfleet.reports.layout.render import both_forms, file_stem
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.capacity import CONDITIONS, MODEL_RECORDS, MONTHLY_CONDITIONS, TEST_RECORDS
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.records import SENSORS
from pvfleet.storage.tables import Tables


@plant_asset(group="reports", tables=[REPORTS], settings=[*FOR_A_VERDICT, "name"], applies=has_tests)
def capacity_documents(
    capacity_verdict: Tables,
    verdict_sensitivity: Tables,
    verdict_record: Tables,
    ac_losses: Tables,
    measured_capacity: Tables,
    target_regression: Tables,
    reporting_conditions: pl.DataFrame,
    model_conditions: pl.DataFrame,
    validated_scada: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """For each test: the report and the plan as HTML and PDF, and a workbook whose formulas recompute the result."""
    tables = {
        **{
            name: parent[name]
            for parent in (capacity_verdict, verdict_sensitivity, verdict_record, ac_losses)
            for name in parent.declared
        },
        TEST_RECORDS.name: measured_capacity[TEST_RECORDS],
        MODEL_RECORDS.name: target_regression[MODEL_RECORDS],
        CONDITIONS.name: reporting_conditions,
        MONTHLY_CONDITIONS.name: model_conditions,
        SENSORS.name: validated_scada[SENSORS],
    }
    sensors = tables["sensors"]["sensor"].to_list()
    files: dict[str, tuple[str, bytes]] = {}
    for name in step.tests:
        cases = cases_of(plant, name)
        parts = [
            Part(
                case.name,
                case.plant,
                case.test,
                case.sensors_used(sensors),
                loss_factor(case),
                conditions_unstated(case),
                tables,
            )
            for case in cases
        ]
        unused = [*unused_in_test(plant, name, sensors), *unused_in_plant(plant, sensors)]
        results, stem = Results(step.title, name, plant, parts, tables, unused), file_stem(name)
        files |= both_forms(f"test-{stem}", f"Test report: {name}", report_document(results))
        files |= both_forms(f"plan-{stem}", f"Test plan: {name}", plan_document(results))
        files[f"test-{stem}.xlsx"] = (f"Workbook: {name}", workbook(results))
    return Output(reports=files)
