"""The status codes that the inverters report."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Mask
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant


def with_status(records: pl.DataFrame, inverters: Sequence[Inverter], codes: Sequence[float], plant: Plant) -> Mask:
    """By inverter and record, whether its status is one of these codes throughout the record."""
    has_status = np.zeros((len(inverters), records.height), bool)
    if codes:
        equipment = Equipment.of(plant, sensors_in(records.columns))
        for row, inverter in zip(has_status, inverters, strict=True):
            for column in equipment.columns_of(inverter.id, "inverter_status"):
                row |= np.isin(records[column].to_numpy().round(6), codes)
    return has_status
