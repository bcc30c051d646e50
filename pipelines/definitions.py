"""The Dagster definitions of a fleet."""

from collections.abc import Sequence
from pathlib import Path

import dagster as dg

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.assets.engine.definition import definition
from pvfleet.assets.engine.resources import FOLDERS_KEY, LAKE_KEY, REDO_KEY, FleetFolders, LakeIOManager, RedoMonths
from pvfleet.assets.engine.user_modules import Analyses, module_names
from pvfleet.assets.fleet.outputs import output_assets
from pvfleet.assets.fleet.warehouse import warehouse_asset
from pvfleet.pipelines.automation import Planner, changes_sensor, schedules
from pvfleet.pipelines.jobs import fleet_job, plant_executor, plant_job


def build_definitions(
    plants: str | Path,
    out: str | Path,
    *,
    cron: str = "0 2 * * *",
    timezone: str = "UTC",
    sensor_seconds: int = 30,
    dask_scheduler: str | None = None,
    analyses: Analyses = (),
    key_prefix: str | Sequence[str] = (),
) -> dg.Definitions:
    """Assets, jobs, sensor and schedule for the plant files in `plants`, with results in `out`.

    `analyses` names modules or .py files with analyses of your own, and `key_prefix` goes before every asset's key.
    Merge the result into a deployment of your own with `dagster.Definitions.merge`.
    """
    names, folders = module_names(analyses), FleetFolders(plants=str(plants), out=str(out))
    catalog, prefix = catalog_for(names), key_prefix.split("/") if isinstance(key_prefix, str) else key_prefix

    def key_of(name: str) -> dg.AssetKey:
        return dg.AssetKey([*filter(None, prefix), name])

    of_a_plant = [definition(asset, catalog, names, key_of) for asset in catalog.assets]
    of_the_fleet = [warehouse_asset(catalog, names, key_of), *output_assets(key_of)]
    run_plant, publish = plant_job(of_a_plant, plant_executor(dask_scheduler, out)), fleet_job(of_the_fleet)
    planner = Planner(folders.fleet(names), catalog, key_of)
    return dg.Definitions(
        assets=[*of_a_plant, *of_the_fleet],
        jobs=[run_plant, publish],
        sensors=[changes_sensor(planner, run_plant, publish, sensor_seconds)],
        schedules=schedules(planner, run_plant, publish, cron, timezone),
        resources={
            FOLDERS_KEY: folders,
            LAKE_KEY: LakeIOManager(folders=folders, analyses=list(names)),
            REDO_KEY: RedoMonths(),
        },
    )
