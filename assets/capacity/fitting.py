"""From validated records and the model to a capacity on each side, with its uncertainty."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial

import polars as pl

from pvfleet.assets.factory import Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import plant_survey
from pvfleet.assets.inputs.raw import model_output
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.errors import located
from pvfleet.methods.capacity import steps
from pvfleet.methods.capacity.cases import Case, all_cases
from pvfleet.methods.capacity.monthly_conditions import monthly_conditions
from pvfleet.methods.capacity.records import PlantStates, span_needed
from pvfleet.methods.timeline import between, month_of
from pvfleet.schemas.tables.base import Table, frame
from pvfleet.schemas.tables.capacity import (
    CONDITIONS,
    FILTER_COUNTS,
    MODEL_RECORDS,
    MONTHLY_CONDITIONS,
    PLANNED_BUDGET,
    REGRESSIONS,
    TERMS,
    TEST_RECORDS,
    UNCERTAINTY_BUDGET,
)
from pvfleet.schemas.tables.records import MODEL_HOURS, RECORDS, SENSORS
from pvfleet.schemas.tables.tracking import CORRECTIONS, STATES
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.store import Part

CAPACITY = {"group": "capacity", "applies": lambda plant: bool(plant.capacity_tests)}
_FIT = ("test", "points", "a1", "a2", "a3", "a4", "wind_p_value", "regression_error", "capacity_kw", "reason")


def write_all(step: Step, tables: Sequence[Table], results: Sequence[Sequence[pl.DataFrame]]) -> list[pl.DataFrame]:
    """Each result holds one frame for each table."""
    joined = [pl.concat(frames, how="diagonal") for frames in zip(*results, strict=True)]
    for table, data in zip(tables, joined, strict=True):
        step.write(table, data)
    return joined


def rows_of(case: Case, *tables: pl.DataFrame) -> list[pl.DataFrame]:
    """Without the columns of other tests' sensors and terms."""
    own = (table.filter(test=case.name) for table in tables)
    return [rows.drop(name for name in rows.columns if ":" in name and not rows[name].count()) for rows in own]


def _for_each_case(
    step: Step, tables: Sequence[Table], compute: Callable[[Case], Sequence[pl.DataFrame]]
) -> list[pl.DataFrame]:
    with located(str(step.file.path)):
        return write_all(step, tables, [compute(case) for case in all_cases(step.plant)])


def model_of(step: Step) -> pl.DataFrame:
    return step.read(model_output.name, MODEL_HOURS)


def _survey_of(step: Step, case: Case) -> PlantStates:
    """Only the test's own time of it, so that a new day does not redo the test."""
    (start, end), parts = span_needed(case.test, step.plant.site.zone), step.parts(plant_survey.name, STATES)
    years = [part for year, part in parts.items() if start.year - 1 <= int(year[:4]) <= end.year + 1]
    states = step.read_parts(plant_survey.name, years) if years else frame(STATES)
    days = pl.col("day").is_between(case.test.bounds[0].date(), case.test.bounds[1].date())
    return PlantStates(
        states.filter(pl.col("time").is_between(start - timedelta(days=1), end)),
        step.read(plant_survey.name, CORRECTIONS).filter(days),
    )


@plant_asset(parents=[validated_scada, plant_survey], tables=[TEST_RECORDS, FILTER_COUNTS], **CAPACITY)
def filtered_records(step: Step) -> Metadata:
    """Each test's records, averaged to its interval, with the filter that dropped each one."""
    zone = step.plant.site.zone

    def filtered(case: Case, parts: list[Part], survey: PlantStates) -> list[pl.DataFrame]:
        pieces = [between(step.read_part(validated_scada.name, part), *span_needed(case.test, zone)) for part in parts]
        with located(str(step.file.path)):
            return steps.filter_step(pl.concat(pieces) if pieces else frame(RECORDS), survey, case)

    for index, case in enumerate(all_cases(step.plant)):
        first, last = (month_of(instant, zone) for instant in span_needed(case.test, zone))
        parts = step.parts_between(validated_scada.name, RECORDS, first, last)
        survey = _survey_of(step, case)
        seen = [table.write_csv() for table in (survey.states, survey.corrections)]
        wanted = fingerprint(case.name, step.plant, [part.digest for part in parts], seen)
        step.write_month(
            [TEST_RECORDS, FILTER_COUNTS], f"{first}_{index}", wanted, partial(filtered, case, parts, survey)
        )
    counts = step.written(FILTER_COUNTS)
    kept = counts.group_by("test").agg(pl.col("remaining").last())["remaining"].sum()
    return {"rows kept": kept, "filters": rows_for_ui(counts.drop("side"))}


@plant_asset(parents=[filtered_records, model_output], tables=[CONDITIONS], **CAPACITY)
def reporting_conditions(step: Step) -> Metadata:
    """The irradiance, air temperature and wind speed at which measured and target capacity are compared."""
    records, model = step.read(filtered_records.name, TEST_RECORDS), model_of(step)
    (conditions,) = _for_each_case(
        step, [CONDITIONS], lambda case: [steps.conditions_step(records.filter(test=case.name), model, case)]
    )
    return {"conditions": rows_for_ui(conditions)}


@plant_asset(
    parents=[model_output, reporting_conditions], tables=[REGRESSIONS, TERMS, FILTER_COUNTS, MODEL_RECORDS], **CAPACITY
)
def target_regression(step: Step) -> Metadata:
    """The regression on the model's unshaded, unlimited hours around the test, and its power at the conditions."""
    model, conditions = model_of(step), step.read(reporting_conditions.name, CONDITIONS)
    fits, _, counts, _ = _for_each_case(
        step,
        target_regression.tables,
        lambda case: steps.target_step(model, conditions.filter(test=case.name), case).tables,
    )
    return {"regression": rows_for_ui(fits.select(_FIT)), "filters": rows_for_ui(counts.drop("side"))}


@plant_asset(
    parents=[filtered_records, reporting_conditions, model_output],
    tables=[REGRESSIONS, TERMS, FILTER_COUNTS, TEST_RECORDS],
    **CAPACITY,
)
def measured_capacity(step: Step) -> Metadata:
    """Power at the reporting conditions: by the regression of ASTM E2848, or the corrections of IEC TS 61724-2."""
    model = model_of(step)
    inputs = [
        *(step.read(filtered_records.name, table) for table in filtered_records.tables),
        step.read(reporting_conditions.name, CONDITIONS),
    ]

    def fitted(case: Case) -> Sequence[pl.DataFrame]:
        records, counts, conditions = rows_of(case, *inputs)
        return steps.measured_step(records, counts, conditions, model, case).tables

    fits = _for_each_case(step, measured_capacity.tables, fitted)[0]
    return {"rows kept": fits["points"].sum(), "regression": rows_for_ui(fits.select(_FIT))}


@plant_asset(
    parents=[measured_capacity, reporting_conditions, model_output, validated_scada],
    tables=[UNCERTAINTY_BUDGET, PLANNED_BUDGET],
    **CAPACITY,
)
def uncertainty(step: Step) -> Metadata:
    """The budget of the measured capacity's uncertainty, with a line for each source, and the budget to plan with."""
    model, sensors = model_of(step), step.read(validated_scada.name, SENSORS)["sensor"].to_list()
    inputs = [
        *(step.read(measured_capacity.name, table) for table in (TEST_RECORDS, TERMS)),
        step.read(reporting_conditions.name, CONDITIONS),
    ]

    def budgets(case: Case) -> Sequence[pl.DataFrame]:
        records, terms, conditions = rows_of(case, *inputs)
        return steps.uncertainty_step(records, terms, conditions, model, sensors, case)

    return {"budget": rows_for_ui(_for_each_case(step, uncertainty.tables, budgets)[0])}


@plant_asset(parents=[model_output], tables=[MONTHLY_CONDITIONS], publishes=[MONTHLY_CONDITIONS], **CAPACITY)
def model_conditions(step: Step) -> Metadata:
    """For each month of the model's year, reporting conditions and a target to agree on before the test."""
    (months,) = _for_each_case(step, model_conditions.tables, lambda case: [monthly_conditions(model_of(step), case)])
    return {"months": rows_for_ui(months)}
