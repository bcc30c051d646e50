"""The two jobs.

Without a cluster, a plant's steps run in one process, since starting one costs more than most steps.
"""

from pathlib import Path
from typing import Any

import dagster as dg

from pvfleet.assets.engine.resources import FLEET_JOB, PLANT_JOB
from pvfleet.storage.store import Store


def plant_executor(dask_scheduler: str | None, out: str | Path) -> dg.ExecutorDefinition:
    if not dask_scheduler:
        return dg.in_process_executor
    from pvfleet.pipelines.dask_executor import dask_executor

    return dask_executor(dask_scheduler, Store(Path(out)))


def plant_job(assets: list[dg.AssetsDefinition], executor: dg.ExecutorDefinition) -> Any:
    return dg.define_asset_job(PLANT_JOB, assets, description="Brings one plant up to date.", executor_def=executor)


def fleet_job(assets: list[dg.AssetsDefinition]) -> Any:
    description = "Publishes every plant's results."
    return dg.define_asset_job(FLEET_JOB, assets, description=description, executor_def=dg.in_process_executor)


def first_error(result: dg.ExecuteInProcessResult | dg.JobExecutionResult) -> str:
    """A step's, or else that of the run as a whole."""
    failures = (event for event in result.all_events if event.is_failure)
    errors = (getattr(event.event_specific_data, "error", None) for event in failures)
    return next(((error.cause or error).message.strip() for error in errors if error), "no reason is given")
