"""Makes a bad sheet fail its plant's run, after everything that does not need it is done."""

import polars as pl

from pvfleet.assets.commissioning import field_sheets
from pvfleet.assets.factory import Metadata, plant_asset
from pvfleet.assets.inverters import inverter_bench
from pvfleet.assets.step import Step
from pvfleet.errors import InputError
from pvfleet.schemas.tables.sheets import SHEETS


@plant_asset(
    group="reports", parents=[inverter_bench, field_sheets], tables=[SHEETS], applies=lambda plant: bool(plant.sheets)
)
def readable_sheets(step: Step) -> Metadata:
    """Fails if a laboratory log or a field sheet gave no result. Nothing depends on it, so other results stand."""
    sheets = pl.concat([step.read(parent.name, SHEETS) for parent in (inverter_bench, field_sheets)])
    if errors := sheets["error"].drop_nulls().to_list():
        raise InputError("\n".join(errors))
    step.write(SHEETS, sheets)
    return {}
