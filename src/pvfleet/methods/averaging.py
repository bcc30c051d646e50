"""Means over longer intervals, weighted by time."""

from collections.abc import Callable

import polars as pl

from pvfleet.methods.arrays import microseconds
from pvfleet.methods.timeline import standard_offset
from pvfleet.schemas.base import HOUR, MINUTE

QUARTER_HOUR = 15 * MINUTE
Mean = Callable[[pl.Expr], pl.Expr]


def fitting_interval(wanted: int, logged: list[int]) -> int:
    """The shortest interval of at least `wanted` seconds that holds whole records: 20 minutes for 10-minute data."""
    return next(n for n in range(wanted, HOUR + 1) if HOUR % n == 0 and all(n % step == 0 for step in logged))


def interval_start(length: pl.Expr, zone: str) -> pl.Expr:
    """The start of the interval that each record falls in, on the site's clock (which may be off UTC's hours)."""
    offset = int(standard_offset(zone).total_seconds())
    past = (pl.col("record_start").dt.epoch("s") + offset) % length
    return pl.col("record_start") - (past * (pl.col("record_seconds") < length) * 10**6).cast(pl.Duration("us"))


def with_quarter_hours(records: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Adds `interval` and `interval_seconds`: the quarter hour of each record, or as near as its length allows."""
    logged = records["record_seconds"]
    steps = logged.head(1) if logged.min() == logged.max() else logged.unique()
    lengths = {step: fitting_interval(QUARTER_HOUR, [step]) for step in steps}
    if len(lengths) == 1 and logged[0] < (only := lengths[logged[0]]):
        # NumPy divides by a constant several times as fast.
        offset, step = int(standard_offset(zone).total_seconds()) * 10**6, only * 10**6
        starts = (microseconds(records["record_start"]) + offset) // step * step - offset
        interval = pl.Series(starts).cast(records["record_start"].dtype)
        return records.with_columns(interval_seconds=pl.lit(only, pl.Int32), interval=interval)
    length = pl.col("record_seconds").replace_strict(lengths, return_dtype=pl.Int32)
    return records.with_columns(interval_seconds=length, interval=interval_start(length, zone))


def seconds_with(values: pl.Expr) -> pl.Expr:
    """The total `seconds` of the rows that have a value."""
    return (pl.col("seconds") * values.is_not_null()).sum()


def mean_for(records: pl.DataFrame) -> Mean:
    """A function for the time-weighted mean of these records. If all are equally long, it is the faster simple mean."""
    if records["seconds"].min() == records["seconds"].max():
        return lambda values: values.mean()
    return lambda values: ((values * pl.col("seconds")).sum() / seconds_with(values)).fill_nan(None)
