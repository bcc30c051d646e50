"""The two jobs.

Without a cluster, a plant's steps run in one process, since starting one costs more than most steps.
"""

from typing import Any

import dagster as dg

from pvfleet.assets.engine.resources import FLEET_JOB, PLANT_JOB


def plant_job(assets: list[dg.AssetsDefinition], dask_scheduler: str | None = None) -> Any:
    executor = dg.in_process_executor
    if dask_scheduler:
        from pvfleet.pipelines.dask_executor import dask_executor

        executor = dask_executor(dask_scheduler)
    return dg.define_asset_job(PLANT_JOB, assets, description="Brings one plant up to date.", executor_def=executor)


def fleet_job(assets: list[dg.AssetsDefinition]) -> Any:
    description = "Publishes every plant's results."
    return dg.define_asset_job(FLEET_JOB, assets, description=description, executor_def=dg.in_process_executor)


def first_error(result: dg.ExecuteInProcessResult | dg.JobExecutionResult) -> str:
    errors = (getattr(event.event_specific_data, "error", None) for event in result.all_events if event.is_failure)
    return next(((error.cause or error).message.strip() for error in errors if error), "no reason is given")
