"""Each test's report, plan and workbook."""

from pvfleet.assets.capacity import fitting, verdicts
from pvfleet.assets.factory import Metadata, plant_asset
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.methods.capacity.cases import cases_of
from pvfleet.methods.capacity.iec import loss_factor
from pvfleet.methods.capacity.variables import conditions_unstated
from pvfleet.methods.unused_settings import unused_in_plant, unused_in_test
from pvfleet.reports.capacity.dataset import Part, Results
from pvfleet.reports.capacity.plan import plan_document
from pvfleet.reports.capacity.report import report_document
from pvfleet.reports.capacity.workbook import workbook
from pvfleet.reports.layout.render import both_forms, file_stem
from pvfleet.schemas.tables.capacity import CONDITIONS, MODEL_RECORDS, MONTHLY_CONDITIONS, TEST_RECORDS
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.records import SENSORS

_RESULTS = (verdicts.capacity_verdict, verdicts.verdict_sensitivity, verdicts.verdict_record, verdicts.ac_losses)
_WORKINGS = {
    fitting.measured_capacity: TEST_RECORDS,
    fitting.target_regression: MODEL_RECORDS,
    fitting.reporting_conditions: CONDITIONS,
    fitting.model_conditions: MONTHLY_CONDITIONS,
    validated_scada: SENSORS,
}


@plant_asset(
    group="reports",
    parents=[*_RESULTS, *_WORKINGS],
    tables=[REPORTS],
    publishes=[REPORTS],
    applies=fitting.CAPACITY["applies"],
)
def capacity_documents(step: Step) -> Metadata:
    """For each test: the report and the plan as HTML and PDF, and a workbook whose formulas recompute the result."""
    sources = [*((asset, table) for asset in _RESULTS for table in asset.tables), *_WORKINGS.items()]
    tables = {str(table.name): step.read(asset.name, table) for asset, table in sources}
    sensors = tables["sensors"]["sensor"].to_list()
    files: dict[str, tuple[str, bytes]] = {}
    for name in step.plant.capacity_tests:
        cases = cases_of(step.plant, name)
        parts = [
            Part(
                case.name,
                case.plant,
                case.test,
                case.own_sensors(sensors),
                loss_factor(case),
                conditions_unstated(case),
                tables,
            )
            for case in cases
        ]
        unused = [*unused_in_test(step.plant, name, sensors), *unused_in_plant(step.plant, sensors)]
        results, stem = Results(step.title, name, step.plant, parts, tables, unused), file_stem(name)
        files |= both_forms(f"test-{stem}", f"Test report: {name}", report_document(results))
        files |= both_forms(f"plan-{stem}", f"Test plan: {name}", plan_document(results))
        files[f"test-{stem}.xlsx"] = (f"Workbook: {name}", workbook(results))
    return step.write_reports(files)
