"""The two jobs. A plant's steps run in one process, since starting one costs more than most steps."""

import dagster as dg

from pvfleet.assets.catalog import PLANT_ASSETS
from pvfleet.assets.fleet_outputs import fleet_audit, fleet_report
from pvfleet.assets.warehouse import fleet_warehouse

FLEET_ASSETS = (fleet_warehouse, fleet_audit, fleet_report)

plant_job = dg.define_asset_job(
    "pvfleet_plant",
    selection=[asset.name for asset in PLANT_ASSETS],
    description="Brings one plant up to date.",
    executor_def=dg.in_process_executor,
)

fleet_job = dg.define_asset_job(
    "pvfleet_publish",
    selection=list(FLEET_ASSETS),
    description="Publishes every plant's results.",
    executor_def=dg.in_process_executor,
)
