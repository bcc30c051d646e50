"""The verdict, whether it holds, and the record of how it came about."""

from importlib.metadata import version

import polars as pl

from pvfleet.assets.capacity.fitting import (
    CAPACITY,
    filtered_records,
    measured_capacity,
    model_of,
    reporting_conditions,
    rows_of,
    target_regression,
    uncertainty,
    write_all,
)
from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import data_findings, interval_records
from pvfleet.assets.inputs.raw import model_output, raw_scada
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.assets.tracking import operating_records
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.ac_losses import ac_loss_test
from pvfleet.methods.capacity.cases import cases_of
from pvfleet.methods.capacity.contract import under_contract
from pvfleet.methods.capacity.evidence import Evidence, Row, rows_during
from pvfleet.methods.capacity.progress import progress
from pvfleet.methods.capacity.provenance import changed_figures, provenance, what_changed
from pvfleet.methods.capacity.sensitivity import case_variants, sensitivity
from pvfleet.methods.capacity.verdict import case_result, rows_of_test
from pvfleet.schemas.tables import capacity as working
from pvfleet.schemas.tables import verdicts as results
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS, INTERVALS, SENSORS, SOURCE_FILES
from pvfleet.storage.fingerprints import method_version
from pvfleet.storage.history import History

_SIDES = (measured_capacity, target_regression)
# Passed on by this one asset, so that a run that fails halfway cannot pair a new count with an old verdict.
_PASSED_ON = (working.FILTER_COUNTS, working.REGRESSIONS, working.TERMS)
_RESULTS = [
    results.CAPACITY_TESTS,
    results.PROGRESS,
    results.IEC_RESULTS,
    results.IEC_OUTLIERS,
    *_PASSED_ON,
    *uncertainty.tables,
]


@plant_asset(
    parents=[
        reporting_conditions,
        *_SIDES,
        uncertainty,
        model_output,
        validated_scada,
        data_findings,
        operating_records,
    ],
    tables=[*_RESULTS, FINDINGS],
    publishes=_RESULTS,
    warns={"tests_are_valid": "Every test has enough data and a plausible result."},
    **CAPACITY,
)
def capacity_verdict(step: Step) -> Metadata:
    """Measured over target capacity against the guarantee, with the reason, the progress so far and any damages."""
    counts, regressions, terms = (pl.concat(step.read(side.name, table) for side in _SIDES) for table in _PASSED_ON)
    budget, planned = (step.read(uncertainty.name, table) for table in uncertainty.tables)
    inputs = [
        step.read(measured_capacity.name, working.TEST_RECORDS),
        counts,
        step.read(reporting_conditions.name, working.CONDITIONS),
        regressions,
        budget,
    ]
    findings = pl.concat(step.read(parent.name, FINDINGS) for parent in (data_findings, operating_records))
    model = model_of(step)
    sensors = step.read(validated_scada.name, SENSORS)["sensor"].to_list()
    rows: list[Row] = []
    details = []
    for name in step.plant.capacity_tests:
        parts = []
        for case in cases_of(step.plant, name):
            records, own_counts, conditions, own_fits, own_budget = rows_of(case, *inputs)
            evidence = Evidence(records, own_counts, conditions, own_fits, own_budget, findings, case.own_model(model))
            parts.append(case_result(evidence, case))
            comparisons = iec.comparisons(parts[-1], records, evidence.model, case)
            details.append([frame(results.PROGRESS, [progress(evidence, case)]), comparisons, iec.outliers(records)])
        rows += rows_of_test(name, step.plant, sensors, parts)
    tests = frame(results.CAPACITY_TESTS, under_contract(rows, step.plant))
    during = pl.concat(rows_during(findings, test) for test in step.plant.capacity_tests.values()).unique(
        maintain_order=True
    )
    write_all(
        step,
        capacity_verdict.tables,
        [[tests, *map(pl.concat, zip(*details, strict=True)), counts, regressions, terms, budget, planned, during]],
    )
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


@plant_asset(
    parents=[filtered_records, reporting_conditions, model_output, capacity_verdict],
    tables=[results.SENSITIVITY, results.ROBUSTNESS],
    publishes=[results.SENSITIVITY, results.ROBUSTNESS],
    warns={"verdicts_hold": "No other defensible choice flips a verdict."},
    **CAPACITY,
)
def verdict_sensitivity(step: Step) -> Metadata:
    """Each verdict again with other bands and conditions, each filter off, each day left out and each sensor alone."""
    verdicts = {
        row["test"]: row for row in step.read(capacity_verdict.name, results.CAPACITY_TESTS).iter_rows(named=True)
    }
    inputs = [
        *(step.read(filtered_records.name, table) for table in filtered_records.tables),
        step.read(reporting_conditions.name, working.CONDITIONS),
        step.read(capacity_verdict.name, working.UNCERTAINTY_BUDGET),
    ]
    model, tables = model_of(step), [[frame(table) for table in verdict_sensitivity.tables]]
    for name in step.plant.capacity_tests:
        if verdicts[name]["verdict"] != "invalid":
            parts = []
            for case in cases_of(step.plant, name):
                records, counts, conditions, budget = rows_of(case, *inputs)
                parts.append((verdicts[case.name], case_variants(records, counts, conditions, budget, model, case)))
            tables.append(sensitivity(verdicts[name], step.plant, parts))
    statements = write_all(step, verdict_sensitivity.tables, tables)[1]
    flipping = [
        f"{name}: {text}" for name, text in statements.filter(holds=False).select("test", "statement").iter_rows()
    ]
    return {"statements": rows_for_ui(statements), WARNINGS: {"verdicts_hold": " ".join(flipping)} if flipping else {}}


@plant_asset(
    parents=[capacity_verdict, raw_scada, model_output],
    tables=[results.PROVENANCE, results.REVISIONS],
    publishes=[results.PROVENANCE],
    **CAPACITY,
)
def verdict_record(step: Step) -> Metadata:
    """The file hashes, settings and software behind each result. A result that has changed goes into the history."""
    files = pl.concat(step.read(parent.name, SOURCE_FILES) for parent in (raw_scada, model_output))
    software = f"pvfleet {version('pvfleet')}, methods {method_version()[:10]}"
    origins = {name: provenance(step.plant, name, files, software) for name in step.plant.capacity_tests}
    history, changed = History(step.history), []
    for row in (
        step.read(capacity_verdict.name, results.CAPACITY_TESTS)
        .filter(pl.col("test").is_in(list(origins)))
        .iter_rows(named=True)
    ):
        result = {"plant": step.file.id, **origins[row["test"]], **{name: row[name] for name in results.FIGURES}}
        before = history.latest(row["test"])
        if before and not changed_figures(before, result):
            history.amend(before | result)
        else:
            history.add(result | {"changes": before and what_changed(before, result)})
            changed += [row["test"]] if before else []
    step.write(results.PROVENANCE, frame(results.PROVENANCE, list(origins.values())))
    step.write(results.REVISIONS, frame(results.REVISIONS, [history.revision(name) for name in origins]))
    return {"software": software, "results changed": ", ".join(changed) or "none"}


@plant_asset(
    group="capacity",
    parents=[interval_records],
    tables=[results.AC_LOSS, results.AC_LOSS_DAYS],
    publishes=[results.AC_LOSS, results.AC_LOSS_DAYS],
    applies=lambda plant: plant.ac_loss_test is not None,
)
def ac_losses(step: Step) -> Metadata:
    """Losses from the inverters to the meter, over days without interruption, against their limit."""
    assert step.plant.ac_loss_test
    first, last = (f"{moment:%Y-%m}" for moment in step.plant.ac_loss_test.bounds)
    months = step.parts(interval_records.name, INTERVALS)
    tested = step.parts_between(interval_records.name, INTERVALS, first, last) or [months[min(months)]]
    tables = ac_loss_test(step.read_parts(interval_records.name, tested), step.plant, step.plant.ac_loss_test)
    return {"result": rows_for_ui(write_all(step, ac_losses.tables, [tables])[0])}
