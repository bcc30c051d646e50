"""The assets of a capacity test. Each holds the rows of all of a plant's tests."""

from collections.abc import Callable, Sequence

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import data_findings
from pvfleet.assets.inputs.raw import model_output
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.methods.capacity import steps
from pvfleet.methods.capacity.records import span_needed
from pvfleet.methods.capacity.verdict import Evidence, verdict_step
from pvfleet.methods.timeline import between, month_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import Table, frame
from pvfleet.schemas.tables.capacity import (
    CAPACITY_TESTS,
    CONDITIONS,
    FILTER_COUNTS,
    REGRESSIONS,
    TEST_RECORDS,
    UNCERTAINTY_BUDGET,
)
from pvfleet.schemas.tables.records import FINDINGS, MODEL_HOURS, RECORDS

_FIT = ("test", "points", "a1", "a2", "a3", "a4", "wind_p_value", "regression_error", "capacity_kw", "reason")


def _has_tests(plant: Plant) -> bool:
    return bool(plant.capacity_tests)


def _for_each_test(
    step: Step, tables: Sequence[Table], compute: Callable[[str], Sequence[pl.DataFrame]]
) -> list[pl.DataFrame]:
    results = [
        pl.concat(frames, how="diagonal") for frames in zip(*map(compute, step.plant.capacity_tests), strict=True)
    ]
    for table, data in zip(tables, results, strict=True):
        step.write(table, data)
    return results


def _validated_during(step: Step, name: str) -> pl.DataFrame:
    zone = step.plant.site.zone
    start, end = span_needed(step.plant.capacity_tests[name], zone)
    parts = [
        p
        for month, p in step.parts(validated_scada.name, RECORDS).items()
        if month_of(start, zone) <= month <= month_of(end, zone)
    ]
    months = [between(step.read_part(validated_scada.name, part), start, end) for part in parts]
    return pl.concat(months) if months else frame(RECORDS)


@plant_asset(group="capacity", parents=[validated_scada], tables=[TEST_RECORDS, FILTER_COUNTS], applies=_has_tests)
def filtered_records(step: Step) -> Metadata:
    """Each test's records, averaged to its interval, with the filter that dropped each one."""
    records, counts = _for_each_test(
        step,
        [TEST_RECORDS, FILTER_COUNTS],
        lambda name: steps.filter_step(_validated_during(step, name), step.plant, name),
    )
    return {"rows kept": records["dropped_by"].null_count(), "filters": rows_for_ui(counts.drop("side"))}


@plant_asset(group="capacity", parents=[filtered_records, model_output], tables=[CONDITIONS], applies=_has_tests)
def reporting_conditions(step: Step) -> Metadata:
    """The irradiance, air temperature and wind speed at which measured and target capacity are compared."""
    records, model = step.read(filtered_records.name, TEST_RECORDS), step.read(model_output.name, MODEL_HOURS)
    (conditions,) = _for_each_test(
        step, [CONDITIONS], lambda name: [steps.conditions_step(records.filter(test=name), model, step.plant, name)]
    )
    return {"conditions": rows_for_ui(conditions)}


@plant_asset(
    group="capacity",
    parents=[model_output, reporting_conditions],
    tables=[REGRESSIONS, FILTER_COUNTS],
    applies=_has_tests,
)
def target_regression(step: Step) -> Metadata:
    """The regression on the model's unshaded, unlimited hours around the test, and its power at the conditions."""
    model, conditions = step.read(model_output.name, MODEL_HOURS), step.read(reporting_conditions.name, CONDITIONS)
    fits, counts = _for_each_test(
        step,
        [REGRESSIONS, FILTER_COUNTS],
        lambda name: steps.target_step(model, conditions.filter(test=name), step.plant, name),
    )
    return {"regression": rows_for_ui(fits.select(_FIT)), "filters": rows_for_ui(counts.drop("side"))}


@plant_asset(
    group="capacity",
    parents=[filtered_records, reporting_conditions],
    tables=[REGRESSIONS, FILTER_COUNTS, TEST_RECORDS],
    applies=_has_tests,
)
def measured_capacity(step: Step) -> Metadata:
    """P = E(a1 + a2·E + a3·Ta + a4·v), fitted to the records within the band, at the reporting conditions."""
    inputs = [
        step.read(filtered_records.name, TEST_RECORDS),
        step.read(filtered_records.name, FILTER_COUNTS),
        step.read(reporting_conditions.name, CONDITIONS),
    ]

    def fitted(name: str) -> Sequence[pl.DataFrame]:
        records, counts, conditions = (data.filter(test=name) for data in inputs)
        return steps.measured_step(records, counts, conditions, step.plant, name)

    fits = _for_each_test(step, [REGRESSIONS, FILTER_COUNTS, TEST_RECORDS], fitted)[0]
    return {"rows kept": fits["points"].sum(), "regression": rows_for_ui(fits.select(_FIT))}


@plant_asset(
    group="capacity", parents=[measured_capacity, reporting_conditions], tables=[UNCERTAINTY_BUDGET], applies=_has_tests
)
def uncertainty(step: Step) -> Metadata:
    """The measured capacity's expanded uncertainty, with a line for the regression and for each instrument."""
    fits, conditions = step.read(measured_capacity.name, REGRESSIONS), step.read(reporting_conditions.name, CONDITIONS)
    (budget,) = _for_each_test(
        step,
        [UNCERTAINTY_BUDGET],
        lambda name: [steps.uncertainty_step(fits.filter(test=name), conditions.filter(test=name), step.plant, name)],
    )
    return {"budget": rows_for_ui(budget)}


# Published from this one asset, so that a run that fails halfway cannot pair a new count with an old verdict.
_RESULTS = [CAPACITY_TESTS, FILTER_COUNTS, REGRESSIONS, UNCERTAINTY_BUDGET]


@plant_asset(
    group="capacity",
    parents=[reporting_conditions, measured_capacity, target_regression, uncertainty, data_findings],
    tables=_RESULTS,
    publishes=_RESULTS,
    warns={"tests_are_valid": "Every test has enough data and a plausible result."},
    applies=_has_tests,
)
def capacity_verdict(step: Step) -> Metadata:
    """Measured over target capacity against the guarantee: pass, fail, invalid or no_target, with the reason."""
    sides = (measured_capacity.name, target_regression.name)
    evidence = Evidence(
        records=step.read(measured_capacity.name, TEST_RECORDS),
        counts=pl.concat(step.read(side, FILTER_COUNTS) for side in sides),
        conditions=step.read(reporting_conditions.name, CONDITIONS),
        regressions=pl.concat(step.read(side, REGRESSIONS) for side in sides),
        budget=step.read(uncertainty.name, UNCERTAINTY_BUDGET),
        findings=step.read(data_findings.name, FINDINGS),
    )

    def judged(name: str) -> Sequence[pl.DataFrame]:
        own = evidence.of(name)
        return verdict_step(own, step.plant, name), own.counts, own.regressions, own.budget

    tests = _for_each_test(step, _RESULTS, judged)[0]
    invalid = [
        f"{name}: {reason}" for name, reason in tests.filter(verdict="invalid").select("test", "reason").iter_rows()
    ]
    return {
        **{f"ratio ({name})": ratio for name, ratio in tests.select("test", "ratio").drop_nulls().iter_rows()},
        "verdicts": rows_for_ui(
            tests.select("test", "verdict", "ratio", "measured_kw", "target_kw", "u95_kw", "reason", "warnings")
        ),
        WARNINGS: {"tests_are_valid": " ".join(invalid)} if invalid else {},
    }
