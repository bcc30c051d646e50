"""The two jobs.

Without a cluster, a plant's steps run in one process, since starting one costs more than most steps.
"""

from typing import Any

import dagster as dg

from pvfleet.assets.catalog import PLANT_ASSETS
from pvfleet.assets.fleet_outputs import fleet_audit, fleet_report
from pvfleet.assets.resources import FLEET_JOB, PLANT_JOB
from pvfleet.assets.warehouse import fleet_warehouse

FLEET_ASSETS = (fleet_warehouse, fleet_audit, fleet_report)


def plant_job(dask_scheduler: str | None = None) -> Any:
    executor = dg.in_process_executor
    if dask_scheduler:
        from pvfleet.pipelines.dask_executor import dask_executor

        executor = dask_executor(dask_scheduler)
    return dg.define_asset_job(
        PLANT_JOB,
        selection=[asset.name for asset in PLANT_ASSETS],
        description="Brings one plant up to date.",
        executor_def=executor,
    )


fleet_job = dg.define_asset_job(
    FLEET_JOB,
    selection=list(FLEET_ASSETS),
    description="Publishes every plant's results.",
    executor_def=dg.in_process_executor,
)


def first_error(result: dg.ExecuteInProcessResult | dg.JobExecutionResult) -> str:
    errors = (getattr(event.event_specific_data, "error", None) for event in result.all_events if event.is_failure)
    return next(((error.cause or error).message.strip() for error in errors if error), "no reason is given")
