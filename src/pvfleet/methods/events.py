"""The declared events, as conditions on records and days."""

from collections.abc import Iterable, Sequence
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import microseconds
from pvfleet.methods.timeline import utc_of
from pvfleet.schemas.events import Event, EventKind
from pvfleet.schemas.plant import Plant


def touched(records: pl.DataFrame, events: Sequence[Event], zone: str) -> pl.Series:
    """Whether any part of each record lies within one of the events."""
    starts = microseconds(records["time"]) / 1e6
    ends, is_touched = starts + records["seconds"].to_numpy(), np.zeros(records.height, bool)
    for first, last in (event.bounds for event in events):
        is_touched |= (ends > utc_of(first, zone).timestamp()) & (
            starts < (utc_of(last, zone).timestamp() if last else np.inf)
        )
    return pl.Series(is_touched)


def during(records: pl.DataFrame, plant: Plant, kind: EventKind) -> pl.Series:
    """Whether any part of each record lies within a declared event of this kind."""
    return touched(records, plant.declared(kind), plant.site.zone)


def on_days(spans: Iterable[tuple[date, date]]) -> pl.Expr:
    """Whether each `day` lies within one of these pairs of a first and a last day."""
    return pl.any_horizontal(False, *(pl.col("day").is_between(*span) for span in spans))


def from_day_on(values: Sequence[tuple[date, float | None]]) -> pl.Expr:
    """For each `day`, the last of these values whose day has come. The first holds from the beginning."""
    result = pl.lit(values[0][1], pl.Float64)
    for day, value in values[1:]:
        result = pl.when(pl.col("day") >= day).then(pl.lit(value, pl.Float64)).otherwise(result)
    return result


def rating_of_the_day(plant: Plant, rating: str) -> pl.Expr:
    """The plant's `dc_kw` or `ac_kw` on each `day`, after any declared changes of capacity."""
    return from_day_on([(day, getattr(plant.on(day).system, rating)) for day in plant.size_days])


def size_of_the_day(plant: Plant) -> pl.Expr:
    """The nameplate on each `day`, relative to `system.dc_kw`."""
    return rating_of_the_day(plant, "dc_kw") / plant.system.dc_kw if plant.system.dc_kw else pl.lit(1.0)
