"""Commissioning: from field sheets and monitoring data to checks and a dossier."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.errors import listed
from pvfleet.methods.commissioning.checks import Check
from pvfleet.methods.commissioning.field_sheets import sheet_results
from pvfleet.methods.commissioning.monitoring import class_checks, pr_checks
from pvfleet.methods.commissioning.requirements import what_is_missing
from pvfleet.methods.trends.basis import Basis
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.reports.equipment.dossier import dossier
from pvfleet.reports.layout.render import both_forms
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.commissioning import CHECKS, HARMONICS, IV_CURVES, IV_POINTS
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.operating import BASIS, DAILY_SUMS
from pvfleet.schemas.tables.records import RECORDS
from pvfleet.schemas.tables.sheets import SHEETS
from pvfleet.storage.tables import Tables

_PLANT = ["commissioning", "scada", "site", "system", "events", "monitoring", "soiling_station"]


def _has_commissioning(plant: Plant) -> bool:
    return plant.commissioning is not None


@plant_asset(
    group="commissioning",
    tables=[CHECKS, IV_CURVES, HARMONICS, IV_POINTS, SHEETS],
    internal=[CHECKS, IV_POINTS],
    settings=["commissioning", "system"],
    files=lambda plant: plant.sheet_files,
    applies=_has_commissioning,
)
def field_sheets(plant: Plant, step: Step) -> Output:
    """String tests, I-V curves, checklists, surveys and harmonics, each judged against its limit."""
    tables = sheet_results(plant, reader := SheetReader(step.file))
    return Output(tables | {SHEETS.name: reader.outcomes}, {"sheets": reader.outcomes.drop("sha256")})


def _monitoring(validated_scada: Tables, operating_records: Tables, plant: Plant) -> Iterator[Check]:
    settings, months = plant.commissioning, validated_scada.parts(RECORDS)
    assert settings
    if not months:
        return
    basis = Basis.of(operating_records[BASIS])
    first, last = (f"{moment:%Y-%m}" for moment in settings.pr_test.bounds) if settings.pr_test else [max(months)] * 2
    records = validated_scada.read(RECORDS, validated_scada.months(RECORDS, first, last) or [max(months)])
    sensors = [sensor for sensor in sensors_in(records.columns) if records[sensor].count()]
    recording = records.select(pl.col("record_seconds").mode().max()).item()
    if basis.last_day:
        yield from class_checks(plant, sensors, recording, basis.last_day)
    if settings.pr_test:
        tested_on = " to ".join(str(moment.date()) for moment in settings.pr_test.bounds)
        yield from (
            replace(check, tested=tested_on) for check in pr_checks(operating_records[DAILY_SUMS], basis, plant)
        )


@plant_asset(
    group="commissioning",
    tables=[CHECKS],
    settings=[*_PLANT, "validation", "availability"],
    applies=_has_commissioning,
    warns={"commissioning_is_complete": "No commissioning check has failed, and none is missing."},
)
def commissioning_checks(
    field_sheets: pl.DataFrame, validated_scada: Tables, operating_records: Tables, plant: Plant
) -> Output:
    """The sheets' checks, the monitoring class and the PR test, with a row for each required test that has no data."""
    checks = [
        *(Check(**row) for row in field_sheets.to_dicts()),
        *_monitoring(validated_scada, operating_records, plant),
    ]
    table = frame(CHECKS, [*checks, *what_is_missing(checks, plant)])
    tests = table.filter(pl.col("verdict").is_in(["fail", "missing", "invalid"]))["test"].unique(maintain_order=True)
    return Output(
        {CHECKS: table},
        {"verdicts": table["verdict"].value_counts().sort("verdict")},
        {"commissioning_is_complete": f"Open: {listed(tests, 20)}." if len(tests) else ""},
    )


@plant_asset(group="commissioning", tables=[REPORTS], settings=[*_PLANT, "name"])
def commissioning_dossier(field_sheets: Tables, commissioning_checks: pl.DataFrame, plant: Plant, step: Step) -> Output:
    """The dossier, as HTML and PDF. It opens with what failed and what is missing."""
    tables = {name: field_sheets[name] for name in field_sheets.declared} | {CHECKS.name: commissioning_checks}
    return Output(reports=both_forms("commissioning", "Commissioning dossier", dossier(step.title, plant, tables)))
