"""A plant's page, and its monthly report."""

from datetime import date

import polars as pl
from pydantic import JsonValue

from pvfleet.assets.engine.declaration import Output, PlantAsset, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.methods.trends.basis import Basis
from pvfleet.readers.commentary import read_commentary
from pvfleet.reports.equipment import inspection
from pvfleet.reports.layout.render import both_forms, to_html, to_pdf
from pvfleet.reports.monthly.events import About
from pvfleet.reports.monthly.months import latest_closed_month, stem
from pvfleet.reports.monthly.plant import Issue, plant_month
from pvfleet.reports.pages.plant import plant_page
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.reviews import COMMENTARY_SUFFIX
from pvfleet.schemas.tables.commissioning import CHECKS
from pvfleet.schemas.tables.equipment import EQUIPMENT
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.operating import BASIS
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.storage.tables import Tables


def described(plant: Plant, plant_id: str) -> dict[str, JsonValue]:
    """What the table of plants takes from the plant file. It is stored, for when that file has turned invalid."""
    return {
        "name": plant.name or plant_id,
        "dc_kw": plant.system.dc_kw,
        "ac_kw": plant.system.ac_kw,
        "silent_after_days": plant.tracking.silent_after_days,
        "timezone": plant.site.zone,
        "excused_time": plant.availability.excused,
        "tags": dict(plant.tags),
    }


@plant_asset(
    group="reports",
    tables=[REPORTS],
    settings=["name", "site", "availability"],
    applies=lambda plant: bool(plant.scada),
    files=lambda plant: [["{plant}" + COMMENTARY_SUFFIX]],
    gathers=lambda asset: FINDINGS in asset.publishes,
)
def monthly_report(
    performance_ratio: pl.DataFrame,
    budget_bridge: pl.DataFrame,
    loss_events: Tables,
    event_reviews: pl.DataFrame,
    performance_guarantees: pl.DataFrame,
    plant_survey: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """The owner's report on the latest closed month, as HTML and PDF. Those of earlier months stay as they were."""
    tables = {
        "performance": performance_ratio,
        "budget": budget_bridge,
        "events": loss_events["events"],
        "event_losses": loss_events["event_losses"],
        "reviews": event_reviews,
        "guarantees": performance_guarantees,
        "equipment": plant_survey[EQUIPMENT],
        "findings": pl.concat(
            parent[FINDINGS] for asset, parent in step.parents.items() if FINDINGS in asset.publishes
        ),
    }
    if not (month := latest_closed_month(performance_ratio)):
        return Output()
    about = About(step.title, plant.site.zone, plant.availability.excused == "excluded")
    issue = Issue(month, date.today(), read_commentary(step.file.beside(COMMENTARY_SUFFIX), month))
    document = plant_month(about, tables, issue)
    return Output(reports=both_forms(stem(month), f"Monthly report: {month:%B %Y}", document) if document else {})


@plant_asset(group="reports", tables=[REPORTS], settings=["name", "site"], applies=lambda plant: bool(plant.scada))
def field_sheet(
    open_tasks: pl.DataFrame, plant_survey: Tables, operating_records: Tables, plant: Plant, step: Step
) -> Output:
    """What a crew should inspect, by block and with the evidence, as CSV and PDF. There is none while all is well."""
    rows, last_day = (
        inspection.to_inspect(open_tasks, plant_survey[EQUIPMENT]),
        Basis.of(operating_records[BASIS]).last_day,
    )
    if rows.is_empty() or last_day is None:
        return Output(metadata={"devices": 0})
    sheet = to_pdf(inspection.field_sheet(step.title, rows, last_day, plant.site.zone))
    files = {
        "to-inspect.csv": ("To inspect (CSV)", inspection.as_csv(rows)),
        "to-inspect.pdf": ("To inspect (PDF)", sheet),
    }
    return Output(metadata={"devices": rows.height}, reports=files)


def _is_shown(asset: PlantAsset) -> bool:
    return bool(asset.section) or any(table in asset.publishes for table in (FINDINGS, REPORTS, CHECKS))


@plant_asset(
    group="reports",
    tables=[REPORTS],
    settings=["name", "tags", "system", "site", "events", "tracking", "availability"],
    gathers=_is_shown,
)
def plant_report(
    interval_records: pl.LazyFrame,
    plant_survey: Tables,
    event_reviews: Tables,
    open_tasks: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """The plant's page: what is wrong now, the headline figures, the section of each analysis, and findings."""
    tables = {
        table.name: parent[table]
        for asset, parent in step.parents.items()
        for table in asset.internal
        if not table.by_month
    }
    for table in {table for asset in step.parents for table in asset.publishes}:
        tables[table.name] = pl.concat(
            parent[table] for asset, parent in step.parents.items() if table in asset.publishes
        )
    drawn = [
        (asset, asset.section)
        for asset, parent in step.parents.items()
        if asset.section and parent.parts(asset.tables[0])
    ]
    verdicts = [section for asset, section in drawn if asset.group == "capacity"]
    others = [section for asset, section in drawn if asset.group != "capacity"]
    page = plant_page(step.title, plant, tables, interval_records, verdicts, others)
    return Output(reports={"index.html": ("Plant page", to_html(page))}, memo=described(plant, step.file.id))
