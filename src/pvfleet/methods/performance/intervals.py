"""Quarter-hour records that carry everything the long-term analyses need."""

import polars as pl

from pvfleet.methods.averaging import mean_for, seconds_with, with_quarter_hours
from pvfleet.methods.timeline import local
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import RECORD_CHANNELS, flag_column, sensors_in

DAYLIGHT = 20.0  # W/m², Bahrain guidelines 7.6.1
_NEARLY_WHOLE = 0.9


def _integral(rate: pl.Expr) -> pl.Expr:
    """Σ rate × hours, or null if there is nothing to sum."""
    return pl.when(rate.count() > 0).then((rate * pl.col("seconds")).sum() / HOUR)


def interval_records(records: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Means of channels and of sensors as read, each sensor's flags, and the sums behind energy and PR."""
    sensors = sensors_in(records.columns)
    mean = mean_for(records)
    rows = with_quarter_hours(_with_pairs(records), zone)
    lit = pl.col("paired_poa") >= DAYLIGHT
    intervals = rows.group_by(time="interval").agg(
        *(mean(pl.col(name)).alias(name) for name in (*RECORD_CHANNELS, *sensors)),
        *(pl.col(flag_column(sensor)).bitwise_or() for sensor in sensors),
        seconds=pl.col("interval_seconds").max(),
        power_sd=pl.col("power").std(),
        poa_sd=pl.col("poa").std(),
        power_peak=pl.col("power").max(),
        energy_kwh=_integral(pl.col("power")),
        dc_energy_kwh=_integral(pl.col("power_dc")),
        irradiation_kwh_m2=_integral(pl.col("poa").clip(0)) / 1000,
        pr_energy_kwh=_integral(pl.when(lit).then("paired_power")),
        pr_irradiation_kwh_m2=_integral(pl.when(lit).then("paired_poa")) / 1000,
        paired_seconds=(pl.col("seconds") * (pl.col("paired_poa").is_not_null() & ~pl.col("filled")))
        .sum()
        .cast(pl.Float64),
        filled_seconds=(pl.col("seconds") * pl.col("filled")).sum().cast(pl.Float64),
    )
    return intervals.sort("time").with_columns(day=local(zone).dt.date())


def _with_pairs(records: pl.DataFrame) -> pl.DataFrame:
    """Adds power and irradiance where both are valid.

    Sources with different intervals are paired over the longer record: an hour's mean power belongs with that
    whole hour's light.
    """
    power, poa = pl.col("power"), pl.col("poa")
    if (records["seconds"] != records["record_seconds"]).any():
        mean, enough = mean_for(records), _NEARLY_WHOLE * pl.col("seconds").sum()
        power, poa = (
            pl.when(seconds_with(value) >= enough).then(mean(value)).over("record_start") for value in (power, poa)
        )
    both = power.is_not_null() & poa.is_not_null()
    return records.with_columns(paired_power=pl.when(both).then(power), paired_poa=pl.when(both).then(poa))
