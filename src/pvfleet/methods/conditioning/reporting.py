"""The power of a plant without a meter, while some of its inverters report nothing."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_series
from pvfleet.methods.equipment.inverters import Inverter, power_of
from pvfleet.methods.equipment.status import with_status
from pvfleet.methods.performance.intervals import with_pairs_of_means
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant


def with_reporting_part(rows: pl.DataFrame, inverters: Sequence[Inverter], plant: Plant) -> pl.DataFrame:
    """Adds `reporting`, the share of the plant that is known, and takes the sums behind PR from that share alone.

    `power` is then what the whole plant would make if the rest did alike. An inverter that stopped before it fell
    silent is known to make nothing. So is one whose status is a fault. One that is out of service is no part of the
    plant.
    """
    rows = rows.with_columns(reporting=1.0)
    if plant.has_meter or not inverters or not rows["power"].has_nulls():
        return rows
    made_kw, known_size, size_in_service, has_reading = np.zeros((4, rows.height))
    for inverter, has_fault in zip(
        inverters, with_status(rows, inverters, plant.status_codes.fault, plant), strict=True
    ):
        power, serves = power_of(rows, inverter.columns), inverter.in_service(rows)
        is_read = serves & ~np.isnan(power)
        made_kw += np.where(is_read, power, 0)
        known_size += inverter.size * (is_read | (serves & (has_fault | inverter.is_presumed_down(rows))))
        size_in_service += inverter.size * serves
        has_reading += is_read
    is_partial = rows["power"].is_null().to_numpy() & (has_reading > 0)
    reporting = np.divide(known_size, size_in_service, out=np.ones(rows.height), where=is_partial).round(6)
    whole = as_series("power", np.where(is_partial, made_kw / reporting, rows["power"].to_numpy()))
    partial = pl.lit(pl.Series(is_partial))
    rows = with_pairs_of_means(rows.with_columns(whole, reporting=reporting), partial)
    seconds = pl.col("seconds") * pl.col("reporting")
    return rows.with_columns(
        pl.col("pr_energy_kwh", "pr_irradiation_kwh_m2", "paired_seconds") * pl.col("reporting"),
        power_peak=pl.coalesce("power_peak", "power"),
        energy_seconds=pl.when(partial).then(seconds).otherwise("energy_seconds"),
        # Where nothing is unknown, the energy is whole.
        energy_kwh=pl.when(partial & (pl.col("reporting") == 1))
        .then(pl.col("power") * pl.col("seconds") / HOUR)
        .otherwise("energy_kwh"),
        partial_energy_kwh=pl.when(~partial | (pl.col("reporting") < 1)).then("partial_energy_kwh"),
    )
