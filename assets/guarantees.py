"""Guarantees and energy tests, with their statements and reports."""

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.errors import listed
from pvfleet.methods.guarantees.energy_test import energy_test
from pvfleet.methods.guarantees.terms import OPERATING_COLUMNS
from pvfleet.methods.guarantees.verdicts import History, guarantee_verdicts
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.steps import step_findings
from pvfleet.reports.guarantees.energy_test import energy_test_document, energy_test_stem
from pvfleet.reports.guarantees.statement import Statement, statement_document
from pvfleet.reports.guarantees.workbook import statement_workbook
from pvfleet.reports.layout.render import both_forms
from pvfleet.reports.pages.verdicts import energy_tests_section, guarantees_section
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables import guarantees as tables
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.equipment import EQUIPMENT
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.operating import BASIS, DAILY_SUMS, OPERATING
from pvfleet.schemas.tables.operations import EPISODE_LOSSES, EPISODES
from pvfleet.schemas.tables.performance import GUARANTEES
from pvfleet.schemas.tables.records import FINDINGS, SENSORS
from pvfleet.schemas.tables.trends import DEGRADATION_STEPS
from pvfleet.storage.tables import Tables

_SETTINGS = ["scada", "site", "system", "events", "model", "validation", "monitoring", "availability", "tracking"]
_PR = "operating_records.pr_energy_kwh operating_records.pr_irradiation_kwh_m2"
_OF_ENERGY_TESTS = [
    tables.ENERGY_TESTS,
    tables.ENERGY_TEST_MONTHS,
    tables.ENERGY_TEST_CAUSES,
    tables.ENERGY_TEST_BUDGET,
]
_LATEST_PERIODS = 3  # of each guarantee get a statement


def _history(
    operating: Tables,
    validated: Tables,
    survey: Tables,
    episodes: Tables,
    trend: Tables,
    findings: pl.DataFrame,
    model: pl.DataFrame,
    plant: Plant,
) -> History:
    steps = frame(FINDINGS, list(step_findings(trend[DEGRADATION_STEPS])))
    return History(
        operating[DAILY_SUMS],
        operating.scan(OPERATING).select(OPERATING_COLUMNS).collect(),
        episodes[EPISODES],
        episodes[EPISODE_LOSSES],
        pl.concat([findings, operating[FINDINGS], trend[FINDINGS], steps]),
        survey[EQUIPMENT],
        model.filter(pl.col("section").is_null()),
        plant,
        Basis.of(operating[BASIS]),
        validated[SENSORS]["sensor"].to_list(),
    )


@plant_asset(
    group="tracking",
    tables=[GUARANTEES, tables.GUARANTEE_EVENTS, tables.GUARANTEE_CATEGORIES],
    settings=[*_SETTINGS, "guarantees"],
    applies=lambda plant: bool(plant.scada and plant.guarantees),
    warns={"guarantees_are_met": "No guarantee on performance has failed."},
    section=guarantees_section,
    lineage={"value": _PR, "verdict": f"{_PR} data_findings.kind"},
)
def performance_guarantees(
    operating_records: Tables,
    validated_scada: Tables,
    plant_survey: Tables,
    fault_episodes: Tables,
    trend_fit: Tables,
    data_findings: pl.DataFrame,
    model_output: pl.DataFrame,
    plant: Plant,
) -> Output:
    """Each guarantee in each of its periods, on its contract's terms, weighed against the findings of that period."""
    parents = operating_records, validated_scada, plant_survey, fault_episodes, trend_fit
    results = guarantee_verdicts(_history(*parents, data_findings, model_output, plant))
    failed = [
        f"{row['guarantee']} from {row['first_day']}" for row in results[GUARANTEES].filter(verdict="fail").to_dicts()
    ]
    unchecked = [] if results[GUARANTEES].filter(pl.col("verdict") != "invalid").height else ["guarantees_are_met"]
    shown = results[GUARANTEES].select("guarantee", "first_day", "value", "required", "verdict", "reason", "damages")
    return Output(
        results, {"verdicts": shown}, {"guarantees_are_met": listed(reversed(failed), 20)}, unchecked=unchecked
    )


@plant_asset(
    group="reports",
    tables=[REPORTS],
    settings=["name", "site", "availability", "guarantees"],
    applies=lambda plant: bool(plant.scada and plant.guarantees),
)
def guarantee_statements(performance_guarantees: Tables, plant_survey: Tables, plant: Plant, step: Step) -> Output:
    """For the latest periods of each guarantee: a statement to sign, and a workbook whose formulas recompute it."""
    names = dict(plant_survey[EQUIPMENT].select("id", "name").iter_rows())
    events = performance_guarantees[tables.GUARANTEE_EVENTS].with_columns(device=pl.col("equipment").replace(names))
    categories, files = performance_guarantees[tables.GUARANTEE_CATEGORIES], dict[str, tuple[str, bytes]]()
    for name, guarantee in plant.guarantees.items():
        treatment = guarantee.treatment(plant.availability.excused)
        for row in (
            performance_guarantees[GUARANTEES].filter(guarantee=name).tail(_LATEST_PERIODS).iter_rows(named=True)
        ):
            rows = (table.filter(guarantee=name, first_day=row["first_day"]) for table in (events, categories))
            statement = Statement(step.title, plant.site.zone, guarantee, treatment, row, *rows)
            files |= both_forms(statement.stem, f"Statement: {statement.about}", statement_document(statement))
            files[f"{statement.stem}.xlsx"] = (f"Workbook: {statement.about}", statement_workbook(statement))
    return Output(reports=files)


@plant_asset(
    group="tracking",
    tables=_OF_ENERGY_TESTS,
    settings=[*_SETTINGS, "energy_tests"],
    applies=lambda plant: bool(plant.scada and plant.energy_tests),
    warns={"energy_tests_pass": "Every energy test is valid, and has passed."},
    section=energy_tests_section,
    lineage={"measured_kwh": "operating_records.pr_energy_kwh", "expected_kwh": "operating_records.expected_kw"},
)
def energy_verdict(
    operating_records: Tables,
    validated_scada: Tables,
    plant_survey: Tables,
    fault_episodes: Tables,
    trend_fit: Tables,
    data_findings: pl.DataFrame,
    model_output: pl.DataFrame,
    plant: Plant,
) -> Output:
    """Measured energy against the agreed model's in the measured weather, with internal and external causes apart."""
    parents = operating_records, validated_scada, plant_survey, fault_episodes, trend_fit
    history = _history(*parents, data_findings, model_output, plant)
    each = [energy_test(name, test, history) for name, test in plant.energy_tests.items()]
    results = {table: pl.concat(one[table] for one in each) for table in _OF_ENERGY_TESTS}
    shown = results[tables.ENERGY_TESTS].select("test", "verdict", "value", "required", "u95_pct", "reason")
    others = [f"{test}: {verdict}" for test, verdict, *_ in shown.iter_rows() if verdict != "pass"]
    return Output(results, {"verdicts": shown}, {"energy_tests_pass": ", ".join(others)})


@plant_asset(
    group="reports",
    tables=[REPORTS],
    settings=["name", "site", "system", "sections", "monitoring", "energy_tests"],
    applies=lambda plant: bool(plant.energy_tests and plant.scada),
)
def energy_report(energy_verdict: Tables, validated_scada: Tables, plant: Plant, step: Step) -> Output:
    """Each energy test's report, as HTML and PDF."""
    sensors, files = validated_scada[SENSORS]["sensor"].to_list(), dict[str, tuple[str, bytes]]()
    for name in plant.energy_tests:
        rows = {table.name: energy_verdict[table].filter(test=name) for table in _OF_ENERGY_TESTS}
        document = energy_test_document(step.title, name, plant, rows, sensors)
        files |= both_forms(energy_test_stem(name), f"Energy test report: {name}", document)
    return Output(reports=files)
