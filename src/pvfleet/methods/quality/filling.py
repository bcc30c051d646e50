"""Interpolation across short gaps: one of the treatments of missing data in the Bahrain guidelines 7.6.3."""

import polars as pl

from pvfleet.methods.quality.flags import Flag
from pvfleet.methods.timeline import END
from pvfleet.schemas.channels import RECORD_CHANNELS


def interpolate_gaps(records: pl.DataFrame, max_gap: int) -> pl.DataFrame:
    """The records with gaps of up to `max_gap` seconds filled along a straight line in time.

    Only channels are filled, never sensors. Rows that are absent are added, with every sensor flagged `missing`.
    `filled` marks the rows that gained a `power` or a `poa`.
    """
    rows = pl.concat([records, _absent_rows(records, max_gap)], how="diagonal").sort("time")
    middle_ms = pl.col("time").dt.epoch("ms") + pl.col("seconds") * 500
    filled = {}
    for name in RECORD_CHANNELS:
        known = pl.col(name).is_not_null()
        gap = pl.when(known).then("time").backward_fill() - pl.when(known).then(END).forward_fill()
        filled[name] = pl.when(known | (gap.dt.total_seconds() <= max_gap)).then(pl.col(name).interpolate_by(middle_ms))
    gained = [pl.col(name).is_null() & filled[name].is_not_null() for name in ("power", "poa")]
    flags = pl.selectors.starts_with("flag:").fill_null(int(Flag.MISSING))
    return rows.with_columns(flags, **filled, filled=pl.any_horizontal(gained))


def _absent_rows(records: pl.DataFrame, max_gap: int) -> pl.DataFrame:
    """Empty records for the gaps of up to `max_gap` seconds, each as long as the record before its gap."""
    gaps = records.select(start=END, seconds="record_seconds", gap=(pl.col("time").shift(-1) - END).dt.total_seconds())
    return (
        gaps.filter(pl.col("gap").is_between(pl.col("seconds"), max_gap))
        .with_columns(step=pl.int_ranges(pl.col("gap") // pl.col("seconds")))
        .explode("step")
        .select(time=pl.col("start") + pl.duration(seconds=pl.col("step") * pl.col("seconds")), seconds="seconds")
        .with_columns(record_start="time", record_seconds="seconds")
    )
