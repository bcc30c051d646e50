"""The code location that `pvfleet ui` and `dagster dev` load. Environment variables choose the fleet."""

import os
from pathlib import Path

import dagster as dg

from pvfleet.pipelines.definitions import build_definitions
from pvfleet.pipelines.home import scheduler_address
from pvfleet.pipelines.jobs import plant_executor
from pvfleet.storage.store import Store

_out = Path(os.environ.get("PVFLEET_OUT", "pvfleet-demo")).resolve()
_plants = Path(os.environ.get("PVFLEET_PLANTS") or Store(_out).plants_folder or _out / "plants").resolve()
_analyses = os.environ.get("PVFLEET_ANALYSES")

defs = dg.Definitions.merge(
    build_definitions(
        _plants,
        _out,
        cron=os.environ.get("PVFLEET_CRON", "0 2 * * *"),
        timezone=os.environ.get("PVFLEET_TIMEZONE", "UTC"),
        sensor_seconds=int(os.environ.get("PVFLEET_SENSOR_SECONDS", "30")),
        dask_scheduler=scheduler_address(),
        analyses=_analyses.split(os.pathsep) if _analyses is not None else Store(_out).analyses,
    ),
    # For launches and backfills from an asset's page.
    dg.Definitions(executor=plant_executor(scheduler_address(), _out)),
)
