"""A plant's page."""

import polars as pl
from pydantic import JsonValue

from pvfleet.assets.engine.declaration import Output, PlantAsset, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.reports.layout.render import to_html
from pvfleet.reports.pages.plant import plant_page
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.schemas.tables.records import FINDINGS


def described(plant: Plant, plant_id: str) -> dict[str, JsonValue]:
    """What the table of plants takes from the plant file. It is stored, for when that file has turned invalid."""
    return {
        "name": plant.name or plant_id,
        "dc_kw": plant.system.dc_kw,
        "ac_kw": plant.system.ac_kw,
        "silent_after_days": plant.tracking.silent_after_days,
    }


def _is_shown(asset: PlantAsset) -> bool:
    return bool(asset.section) or FINDINGS in asset.publishes or REPORTS in asset.publishes


@plant_asset(group="reports", tables=[REPORTS], settings=["name", "system", "events", "tracking"], gathers=_is_shown)
def plant_report(plant: Plant, step: Step) -> Output:
    """The plant's page: the headline figures, the section of each analysis, data coverage and findings."""
    tables = {
        table.name: own[table] for asset, own in step.parents.items() for table in asset.internal if not table.by_month
    }
    for table in {table for asset in step.parents for table in asset.publishes}:
        tables[table.name] = pl.concat(own[table] for asset, own in step.parents.items() if table in asset.publishes)
    drawn = [
        (asset, asset.section) for asset, own in step.parents.items() if asset.section and own.parts(asset.tables[0])
    ]
    verdicts = [section for asset, section in drawn if asset.group == "capacity"]
    others = [section for asset, section in drawn if asset.group != "capacity"]
    page = plant_page(step.title, plant, tables, verdicts, others)
    return Output(reports={"index.html": ("Plant page", to_html(page))}, memo=described(plant, step.file.id))
