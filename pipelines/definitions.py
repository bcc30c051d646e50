"""The Dagster definitions of a fleet."""

from pathlib import Path

import dagster as dg

from pvfleet.assets.catalog import PLANT_ASSETS
from pvfleet.assets.resources import RESOURCE_KEY, FleetFolders
from pvfleet.pipelines.automation import changes_sensor, freshness_schedule, nightly_schedule
from pvfleet.pipelines.jobs import FLEET_ASSETS, fleet_job, plant_job


def build_definitions(
    plants: str | Path,
    out: str | Path,
    *,
    cron: str = "0 2 * * *",
    timezone: str = "UTC",
    sensor_seconds: int = 30,
    dask_scheduler: str | None = None,
) -> dg.Definitions:
    """Assets, jobs, sensor and schedule for the plant files in `plants`, with results in `out`.

    Merge them into a deployment of your own with `dagster.Definitions.merge`.
    """
    folders = FleetFolders(plants=str(plants), out=str(out))
    job = plant_job(dask_scheduler)
    return dg.Definitions(
        assets=[*(asset.definition for asset in PLANT_ASSETS), *FLEET_ASSETS],
        jobs=[job, fleet_job],
        sensors=[changes_sensor(folders.fleet, job, sensor_seconds)],
        schedules=[nightly_schedule(folders.fleet, job, cron, timezone), freshness_schedule(cron, timezone)],
        resources={RESOURCE_KEY: folders},
    )
