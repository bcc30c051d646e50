"""Quarter-hour records that carry everything the long-term analyses need."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, as_series, microseconds
from pvfleet.methods.averaging import mean_for, seconds_with, with_quarter_hours
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.combine import combined, sensors_behind
from pvfleet.methods.quality.flags import unless_flagged
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import RECORD_CHANNELS, flag_column, sensors_in
from pvfleet.schemas.zones import local

DAYLIGHT_W_M2 = 20.0
"""A record is in daylight, and counts towards PR, from this in-plane irradiance in W/m² (Bahrain guidelines, 7.6.1)."""
_MIN_PAIRED_SHARE = 0.9
"""Where power and irradiance have different recording intervals, each must cover this share of the longer record for it
to count towards PR."""


def interval_records(records: pl.DataFrame, zone: str) -> pl.DataFrame:
    """The validated records as quarter hours: the means of channels and sensors, the flags, and the sums behind PR.

    `energy_kwh` and `irradiation_kwh_m2` sum all valid records. `pr_energy_kwh` and `pr_irradiation_kwh_m2` sum those
    in daylight that have both power and irradiance. Daylight is judged on each record as it was logged.
    """
    sensors = sensors_in(records.columns)
    rows = with_quarter_hours(_with_pairs(records), zone)
    if not rows["interval"].is_sorted():  # where the logging interval changes
        rows = rows.sort("interval", maintain_order=True)
    seconds, filled = rows["seconds"].to_numpy().astype(float), rows["filled"].to_numpy()
    groups = Groups(microseconds(rows["interval"]), seconds)
    power, poa, paired_power, paired_poa = (
        rows[name].to_numpy() for name in ("power", "poa", "paired_power", "paired_poa")
    )
    is_daylight, nothing = paired_poa >= DAYLIGHT_W_M2, np.full(len(groups.starts), np.nan)
    columns = {
        **{name: groups.mean(rows[name]) for name in (*RECORD_CHANNELS, *sensors)},
        **{name: groups.any_bits(rows[name].to_numpy()) for name in map(flag_column, sensors)},
        "seconds": groups.largest(rows["interval_seconds"].to_numpy()),
        "power_sd": groups.deviation(power),
        "poa_sd": groups.deviation(poa),
        "power_peak": groups.largest(power),
        "energy_kwh": groups.integral(power) / HOUR,
        "dc_energy_kwh": groups.integral(rows["power_dc"].to_numpy()) / HOUR if rows["power_dc"].count() else nothing,
        "irradiation_kwh_m2": groups.integral(np.maximum(poa, 0)) / HOUR / 1000,
        "pr_energy_kwh": groups.integral(np.where(is_daylight, paired_power, np.nan)) / HOUR,
        "pr_irradiation_kwh_m2": groups.integral(np.where(is_daylight, paired_poa, np.nan)) / HOUR / 1000,
        "paired_seconds": groups.total(seconds * ~(np.isnan(paired_poa) | filled)),
        **_energy_without_power(rows, groups),
        "filled_seconds": groups.total(seconds * filled),
    }
    time = rows["interval"].gather(groups.starts).alias("time")
    return pl.DataFrame([time, *(as_series(name, values) for name, values in columns.items())]).with_columns(
        day=local(zone).dt.date()
    )


def _energy_without_power(rows: pl.DataFrame, groups: Groups) -> dict[str, Floats]:
    """The kWh that are known where the plant's power is not, and the seconds for which power and energy are known.

    `counter_energy_kwh` comes from an energy channel. `partial_energy_kwh` comes from those meters or inverters that
    report, where the plant's power is their sum. `counter_kwh` is the counter's reading at the end of the quarter hour.
    """
    seconds, lacks = rows["seconds"].to_numpy(), rows["power"].is_null().to_numpy()
    meters, inverters = (sensors_in(rows.columns, channel) for channel in ("energy", "inverter_power"))
    parts = next((sensors for sensors in (meters, inverters) if sensors == sensors_behind(rows.columns, "power")), [])
    counted = rows.select(combined(meters)).to_series().to_numpy() if meters else np.full(rows.height, np.nan)
    partial_kw, share = np.full(rows.height, np.nan), np.zeros(rows.height)
    if parts and lacks.any():
        readings = [unless_flagged(sensor) for sensor in parts]
        share = rows.select(pl.mean_horizontal(reading.is_not_null() for reading in readings)).to_series().to_numpy()
        partial_kw = np.where(lacks & (share > 0), rows.select(pl.sum_horizontal(readings)).to_series(), np.nan)
    is_whole = ~lacks | ~np.isnan(counted)
    columns = {
        "power_seconds": groups.total(seconds * (~lacks & ~rows["filled"].to_numpy())),
        "energy_seconds": groups.total(seconds * np.where(is_whole, 1, share)),
        "counter_energy_kwh": groups.integral(np.where(lacks, counted, np.nan)) / HOUR,
        "partial_energy_kwh": groups.integral(partial_kw) / HOUR,
    }
    if "counter_kwh" in rows.columns:
        last = np.append(groups.starts[1:], rows.height) - 1
        ends = rows.select(pl.col("interval") + pl.duration(seconds="interval_seconds") == END).to_series()
        columns["counter_kwh"] = np.where(ends.to_numpy()[last], rows["counter_kwh"].to_numpy()[last], np.nan)
    return columns


def with_pairs_of_means(intervals: pl.DataFrame, where: pl.Expr) -> pl.DataFrame:
    """The intervals, with the sums behind PR worked out again from their mean power and irradiance `where` it is true.

    That is for intervals whose power or irradiance has been corrected or estimated since it was logged.
    """
    hours, paired = pl.col("seconds") / HOUR, pl.col("poa").is_not_null() & pl.col("power").is_not_null()
    counts = paired & (pl.col("poa") >= DAYLIGHT_W_M2)
    sums = {
        "irradiation_kwh_m2": pl.col("poa").clip(0) * hours / 1000,
        "pr_energy_kwh": pl.when(counts).then(pl.col("power") * hours),
        "pr_irradiation_kwh_m2": pl.when(counts).then(pl.col("poa") * hours / 1000),
        "paired_seconds": (paired * pl.col("seconds") - pl.col("filled_seconds")).clip(0),
    }
    return intervals.with_columns(pl.when(where).then(new).otherwise(name).alias(name) for name, new in sums.items())


def _with_pairs(records: pl.DataFrame) -> pl.DataFrame:
    """Adds `paired_power` and `paired_poa`, which are power and irradiance where both are valid.

    Sources with different intervals are paired over the longer record: an hour's mean power belongs with that
    whole hour's irradiance.
    """
    power, poa = pl.col("power"), pl.col("poa")
    if (records["seconds"] != records["record_seconds"]).any():
        mean, enough = mean_for(records), _MIN_PAIRED_SHARE * pl.col("seconds").sum()
        power, poa = (
            pl.when(seconds_with(value) >= enough).then(mean(value)).over("record_start") for value in (power, poa)
        )
    both = power.is_not_null() & poa.is_not_null()
    return records.with_columns(paired_power=pl.when(both).then(power), paired_poa=pl.when(both).then(poa))
