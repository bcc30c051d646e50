"""Makes a bad sheet fail its plant's run, after everything that does not need it is done."""

import polars as pl

from pvfleet.assets.engine.declaration import plant_asset
from pvfleet.errors import InputError
from pvfleet.schemas.tables.sheets import SHEETS
from pvfleet.storage.tables import Tables


@plant_asset(group="reports", tables=[SHEETS], internal=[SHEETS], applies=lambda plant: bool(plant.sheets))
def readable_sheets(inverter_bench: Tables, field_sheets: Tables) -> pl.DataFrame:
    """Fails if a laboratory log or a field sheet gave no result. Nothing depends on it, so other results stand."""
    sheets = pl.concat([inverter_bench[SHEETS], field_sheets[SHEETS]])
    if errors := sheets["error"].drop_nulls().to_list():
        raise InputError("\n".join(errors))
    return sheets
