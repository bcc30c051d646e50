"""Commissioning: from field sheets and monitoring data to checks and a dossier."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.assets.tracking import operating_records
from pvfleet.errors import listed
from pvfleet.methods.commissioning.checks import Check
from pvfleet.methods.commissioning.field_sheets import sheet_results
from pvfleet.methods.commissioning.monitoring import class_checks, pr_checks
from pvfleet.methods.commissioning.requirements import what_is_missing
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.reports.equipment.dossier import dossier
from pvfleet.reports.layout.render import both_forms
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.commissioning import CHECKS, HARMONICS, IV_CURVES, IV_POINTS
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.records import RECORDS
from pvfleet.schemas.tables.sheets import SHEETS
from pvfleet.schemas.tables.tracking import BASIS, DAILY_SUMS

_COMMISSIONING = {"group": "commissioning", "applies": lambda plant: plant.commissioning is not None}
_FROM_SHEETS = [CHECKS, IV_CURVES, HARMONICS, IV_POINTS]


@plant_asset(
    tables=[*_FROM_SHEETS, SHEETS],
    publishes=[IV_CURVES, HARMONICS, SHEETS],
    files=lambda plant: plant.sheet_files,
    **_COMMISSIONING,
)
def field_sheets(step: Step) -> Metadata:
    """String tests, I-V curves, checklists, surveys and harmonics, each judged against its limit."""
    reader = SheetReader(step.file)
    tables = sheet_results(step.plant, reader)
    for table in _FROM_SHEETS:
        step.write(table, tables[str(table.name)])
    step.write(SHEETS, reader.outcomes)
    return {"sheets": rows_for_ui(reader.outcomes.drop("sha256"))}


def _monitoring(step: Step) -> Iterator[Check]:
    settings, months = step.plant.commissioning, step.parts(validated_scada.name, RECORDS)
    assert settings
    if not months:
        return
    basis = step.read(operating_records.name, BASIS).row(0, named=True)
    first, last = (f"{moment:%Y-%m}" for moment in settings.pr_test.bounds) if settings.pr_test else [max(months)] * 2
    tested = step.parts_between(validated_scada.name, RECORDS, first, last) or [months[max(months)]]
    records = pl.concat([step.read_part(validated_scada.name, part) for part in tested], how="diagonal_relaxed")
    sensors = [sensor for sensor in sensors_in(records.columns) if records[sensor].count()]
    recording = records.select(pl.col("record_seconds").mode().max()).item()
    if basis["last_day"]:
        yield from class_checks(step.plant, sensors, recording, basis["last_day"])
    if settings.pr_test:
        tested_on = " to ".join(str(moment.date()) for moment in settings.pr_test.bounds)
        checks = pr_checks(step.read(operating_records.name, DAILY_SUMS), basis, step.plant)
        yield from (replace(check, tested=tested_on) for check in checks)


@plant_asset(
    parents=[field_sheets, validated_scada, operating_records],
    tables=[CHECKS],
    publishes=[CHECKS],
    warns={"commissioning_is_complete": "No commissioning check has failed, and none is missing."},
    **_COMMISSIONING,
)
def commissioning_checks(step: Step) -> Metadata:
    """The sheets' checks, the monitoring class and the PR test, with a row for each required test that has no data."""
    checks = [*(Check(**row) for row in step.read(field_sheets.name, CHECKS).iter_rows(named=True)), *_monitoring(step)]
    table = frame(CHECKS, [asdict(check) for check in (*checks, *what_is_missing(checks, step.plant))])
    step.write(CHECKS, table)
    tests = table.filter(pl.col("verdict").is_in(["fail", "missing", "invalid"]))["test"].unique(maintain_order=True)
    return {
        "verdicts": rows_for_ui(table["verdict"].value_counts().sort("verdict")),
        WARNINGS: {"commissioning_is_complete": f"Open: {listed(tests, 20)}."} if len(tests) else {},
    }


@plant_asset(parents=[field_sheets, commissioning_checks], tables=[REPORTS], publishes=[REPORTS], **_COMMISSIONING)
def commissioning_dossier(step: Step) -> Metadata:
    """The dossier, as HTML and PDF. It opens with what failed and what is missing."""
    tables = {
        str(table.name): step.read(field_sheets.name, table) for table in (IV_CURVES, IV_POINTS, HARMONICS, SHEETS)
    }
    tables["commissioning_checks"] = step.read(commissioning_checks.name, CHECKS)
    return step.write_reports(
        both_forms("commissioning", "Commissioning dossier", dossier(step.title, step.plant, tables))
    )
