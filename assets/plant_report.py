"""A plant's page."""

import polars as pl

from pvfleet.assets import commissioning, inverters, tracking
from pvfleet.assets.capacity import documents, verdicts
from pvfleet.assets.factory import Metadata, plant_asset
from pvfleet.assets.inputs.intervals import data_findings
from pvfleet.assets.step import Step
from pvfleet.reports.layout.render import to_html
from pvfleet.reports.pages.plant import plant_page
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.tracking import TREND_FIT

_SHOWN = [
    data_findings,
    verdicts.capacity_verdict,
    verdicts.ac_losses,
    documents.capacity_documents,
    tracking.operating_records,
    tracking.performance_ratio,
    tracking.performance_guarantees,
    tracking.trend_fit,
    tracking.soiling_ratio,
    tracking.degradation,
    tracking.energy_losses,
    tracking.capacity_trend,
    inverters.inverter_field,
    inverters.inverter_report,
    commissioning.commissioning_checks,
    commissioning.commissioning_dossier,
]


def described(plant: Plant, plant_id: str) -> dict[str, object]:
    """What the table of plants takes from the plant file. It is stored, for when that file has turned invalid."""
    return {
        "name": plant.name or plant_id,
        "dc_kw": plant.system.dc_kw,
        "ac_kw": plant.system.ac_kw,
        "silent_after_days": plant.tracking.silent_after_days,
    }


@plant_asset(
    group="reports",
    parents=_SHOWN,
    tables=[REPORTS],
    publishes=[REPORTS],
    applies=lambda plant: any(asset.applies(plant) for asset in _SHOWN),
)
def plant_report(step: Step) -> Metadata:
    """The plant's page: verdicts, PR, degradation, soiling, losses, capacity by month, data coverage and findings."""
    tables = {"trend_fit": step.read(tracking.trend_fit.name, TREND_FIT)}
    for asset in _SHOWN:
        for table in asset.publishes:
            name, rows = str(table.name), step.read(asset.name, table)
            tables[name] = pl.concat([tables[name], rows]) if name in tables else rows
    step.state["plant"] = described(step.plant, step.file.id)
    return step.write_reports({"index.html": ("Plant page", to_html(plant_page(step.title, step.plant, tables)))})
