"""The verdict, whether it holds, and the record of how it came about."""

from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version

import polars as pl

from pvfleet.assets.capacity.cases import FOR_A_VERDICT, has_tests, joined, rows_of
from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.methods.account.overruling import with_overruled
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.ac_losses import ac_loss_test
from pvfleet.methods.capacity.cases import cases_of
from pvfleet.methods.capacity.contract import under_contract
from pvfleet.methods.capacity.evidence import Evidence, rows_during
from pvfleet.methods.capacity.progress import progress
from pvfleet.methods.capacity.provenance import provenance, what_changed
from pvfleet.methods.capacity.sensitivity import case_variants, sensitivity
from pvfleet.methods.capacity.verdict import case_result, rows_of_test
from pvfleet.reports.pages.verdicts import ac_losses_section, capacity_tests_section
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables import verdicts as results
from pvfleet.schemas.tables.base import conformed, frame, rows_as
from pvfleet.schemas.tables.capacity import (
    FILTER_COUNTS,
    PLANNED_BUDGET,
    REGRESSIONS,
    TERMS,
    TEST_RECORDS,
    UNCERTAINTY_BUDGET,
)
from pvfleet.schemas.tables.history import CAPACITY_VERSIONS
from pvfleet.schemas.tables.operating import STATES
from pvfleet.schemas.tables.records import FINDINGS, INTERVALS, SENSORS, SOURCE_FILES
from pvfleet.schemas.tables.reviews import OVERRULED_STATES
from pvfleet.schemas.tables.verdicts import CapacityRow, Revision
from pvfleet.storage.fingerprints import package_version
from pvfleet.storage.history import History
from pvfleet.storage.tables import Tables

_DETAILS = (results.PROGRESS, results.IEC_RESULTS, results.IEC_OUTLIERS)
# Passed on by this one asset, so that a run that fails halfway cannot pair a new count with an old verdict.
_OF_BOTH_SIDES, _BUDGETS = (FILTER_COUNTS, REGRESSIONS, TERMS), (UNCERTAINTY_BUDGET, PLANNED_BUDGET)
_BOTH_CAPACITIES = "measured_capacity.capacity_kw target_regression.capacity_kw"


@plant_asset(
    group="capacity",
    tables=[results.CAPACITY_TESTS, *_DETAILS, *_OF_BOTH_SIDES, *_BUDGETS, FINDINGS],
    internal=[FINDINGS],
    settings=FOR_A_VERDICT,
    applies=has_tests,
    warns={
        "tests_are_valid": "Every test has enough data and a plausible result.",
        "tests_pass": "No test has failed, unless a retest stands in its place.",
    },
    section=capacity_tests_section,
    lineage={
        "measured_kw": "measured_capacity.capacity_kw",
        "target_kw": "target_regression.capacity_kw",
        "ratio": _BOTH_CAPACITIES,
        "u95_kw": "uncertainty.u95_kw",
        "verdict": f"{_BOTH_CAPACITIES} uncertainty.u95_kw data_findings.kind",
    },
)
def capacity_verdict(
    reporting_conditions: pl.DataFrame,
    measured_capacity: Tables,
    target_regression: Tables,
    uncertainty: Tables,
    model_output: pl.DataFrame,
    validated_scada: Tables,
    data_findings: pl.DataFrame,
    plant: Plant,
    step: Step,
) -> Output:
    """Measured over target capacity against the guarantee, with the reason, the progress so far and any damages."""
    tables = {table: pl.concat([measured_capacity[table], target_regression[table]]) for table in _OF_BOTH_SIDES}
    tables |= {table: uncertainty[table] for table in _BUDGETS}
    inputs = [
        measured_capacity[TEST_RECORDS],
        tables[FILTER_COUNTS],
        reporting_conditions,
        tables[REGRESSIONS],
        tables[UNCERTAINTY_BUDGET],
    ]
    sensors, rows, details = validated_scada[SENSORS]["sensor"].to_list(), list[CapacityRow](), []
    for name in step.tests:
        parts = []
        for case in cases_of(plant, name):
            records, counts, conditions, fits, budget = rows_of(case, *inputs)
            evidence = Evidence(
                records, counts, conditions, fits, budget, data_findings, case.model_hours(model_output)
            )
            parts.append(case_result(evidence, case))
            comparisons = iec.comparisons(parts[-1], records, evidence.model, case)
            details.append([frame(results.PROGRESS, [progress(evidence, case)]), comparisons, iec.outliers(records)])
        rows += rows_of_test(name, plant, sensors, parts)
    tests = frame(results.CAPACITY_TESTS, under_contract(rows, plant))
    during = pl.concat(rows_during(data_findings, test) for test in plant.capacity_tests.values()).unique(
        maintain_order=True
    )
    invalid = [f"{name}: {reason}" for name, reason in tests.filter(verdict="invalid").select("test", "reason").rows()]
    standing = tests.filter(
        pl.col("verdict") != "invalid", pl.col("part_of").is_null(), pl.col("superseded_by").is_null()
    )
    failed = standing.filter(verdict="fail").sort("ratio").select("test", "ratio").rows()
    return Output(
        {results.CAPACITY_TESTS: tests, **joined(_DETAILS, details), **tables, FINDINGS: during},
        {
            **{f"ratio ({name})": ratio for name, ratio in tests.select("test", "ratio").rows()},
            "verdicts": tests.select(
                "test", "verdict", "ratio", "measured_kw", "target_kw", "u95_kw", "reason", "warnings"
            ),
        },
        {
            "tests_are_valid": " ".join(invalid),
            "tests_pass": " ".join(f"{name} failed, at {100 * ratio:.2f} % of its target." for name, ratio in failed),
        },
        unchecked=[] if standing.height else ["tests_pass"],
    )


@plant_asset(
    group="capacity",
    tables=[results.SENSITIVITY, results.ROBUSTNESS],
    settings=FOR_A_VERDICT,
    applies=has_tests,
    warns={"verdicts_hold": "No other defensible choice flips a verdict."},
)
def verdict_sensitivity(
    filtered_records: Tables,
    reporting_conditions: pl.DataFrame,
    model_output: pl.DataFrame,
    capacity_verdict: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """Each verdict again with other bands and conditions, each filter off, each day left out and each sensor alone."""
    verdicts = {row.test: row for row in rows_as(CapacityRow, capacity_verdict[results.CAPACITY_TESTS])}
    inputs = [
        filtered_records[TEST_RECORDS],
        filtered_records[FILTER_COUNTS],
        reporting_conditions,
        capacity_verdict[UNCERTAINTY_BUDGET],
    ]
    found = [[frame(table) for table in step.asset.tables]]
    for name in (name for name in step.tests if verdicts[name].verdict != "invalid"):
        parts = []
        for case in cases_of(plant, name):
            records, counts, conditions, budget = rows_of(case, *inputs)
            parts.append((verdicts[case.name], case_variants(records, counts, conditions, budget, model_output, case)))
        found.append(sensitivity(verdicts[name], plant, parts))
    tables = joined(step.asset.tables, found)
    flipping = tables[results.ROBUSTNESS].filter(holds=False).select("test", "statement").rows()
    return Output(
        tables,
        {"statements": tables[results.ROBUSTNESS]},
        {"verdicts_hold": " ".join(f"{name}: {text}" for name, text in flipping)},
        unchecked=[] if tables[results.ROBUSTNESS].height else ["verdicts_hold"],
    )


def _software() -> str:
    return f"pvfleet {version('pvfleet')}, methods {package_version()[:10]}"


@plant_asset(
    group="capacity",
    tables=[results.PROVENANCE, results.REVISIONS],
    internal=[results.REVISIONS],
    settings=FOR_A_VERDICT,
    applies=has_tests,
    lineage={"input_files": "raw_scada.file"},
)
def verdict_record(
    capacity_verdict: pl.DataFrame, raw_scada: Tables, model_output: Tables, plant: Plant, step: Step
) -> Output:
    """The file hashes, settings and software behind each result. A result that has changed goes into the history."""
    files = pl.concat([raw_scada[SOURCE_FILES], model_output[SOURCE_FILES]])
    origins = {name: provenance(plant, name, files, _software()) for name in step.tests}
    history, started, kept = History(step.history), datetime.now(UTC), {}
    for row in capacity_verdict.filter(pl.col("test").is_in(list(origins))).iter_rows(named=True):
        result = Revision(**vars(origins[row["test"]]), **{name: row[name] for name in results.FIGURES})
        kept[result.test] = history.note_test(result, partial(what_changed, after=result))
    changed = [test for test, row in kept.items() if row.changes and row.recorded_at and row.recorded_at >= started]
    return Output(
        {
            results.PROVENANCE: frame(results.PROVENANCE, list(origins.values())),
            results.REVISIONS: conformed(results.REVISIONS, frame(CAPACITY_VERSIONS, [kept[test] for test in origins])),
        },
        {"software": _software()},
        work={"results changed": ", ".join(changed) or "none"},
    )


@plant_asset(
    group="capacity",
    tables=[results.AC_LOSS, results.AC_LOSS_DAYS],
    settings=["ac_loss_test", "site", "system"],
    applies=lambda plant: plant.ac_loss_test is not None,
    section=ac_losses_section,
    warns={"ac_losses_pass": "The AC losses are measured, and within their limit."},
    lineage={"loss": "interval_records.power interval_records.inverter_power"},
)
def ac_losses(interval_records: Tables, plant_survey: Tables, event_reviews: Tables, plant: Plant) -> Output:
    """Losses from the inverters to the meter, over days without interruption, against their limit."""
    assert plant.ac_loss_test
    first, last = (f"{moment:%Y-%m}" for moment in plant.ac_loss_test.bounds)
    months = interval_records.months(INTERVALS, first, last) or [min(interval_records.parts(INTERVALS))]
    states = plant_survey.read(STATES, plant_survey.parts(STATES).keys() & months).sort("time")
    states = with_overruled(states, event_reviews[OVERRULED_STATES])
    rows = interval_records.read(INTERVALS, months).hstack(states.select("down_share", "inferred_share"))
    result, days = ac_loss_test(rows, plant, plant.ac_loss_test)
    verdict, reason = result.select("verdict", "reason").row(0)
    problem = "" if verdict == "pass" else reason or "The losses are above their limit."
    return Output(
        {results.AC_LOSS: result, results.AC_LOSS_DAYS: days}, {"result": result}, {"ac_losses_pass": problem}
    )
