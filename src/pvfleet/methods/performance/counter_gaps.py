"""What an energy counter shows for the time in which power is not known. It counts as energy, and for nothing else."""

import numpy as np
import polars as pl

from pvfleet.methods.quality.combine import combined
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

AGREES = 0.03  # the counter and the integral of power may differ by this share
_DAYS_BETWEEN_RESETS = 40  # a counter that is reset more often is a daily or a monthly one
_MOST_OF_RATING = 1.1
LONG_STOP = 0.25  # of a day's daylight; a shorter one may lie at dawn
_NEXT_TO_NOTHING = 0.02  # of the usual energy, which the darkest day exceeds


def counter_readings(intervals: pl.DataFrame) -> pl.DataFrame:
    """What `with_counter_gaps` needs of each quarter hour. It is empty without a counter."""
    own = pl.col("counter_kwh") if "counter_kwh" in intervals.columns else pl.lit(None, pl.Float64)
    rows = intervals if "counter_kwh" in intervals.columns else intervals.clear()
    known = pl.sum_horizontal("energy_kwh", "counter_energy_kwh")
    return rows.select("day", "energy_seconds", end=END, total=own, known=known)


def counter_excess(intervals: pl.DataFrame) -> pl.Series:
    """The kWh that the energy channel shows beyond the sum of power, in each record in which both are whole."""
    meters = sensors_in(intervals.columns, "energy") if sensors_in(intervals.columns, "power") else []
    excess = combined(meters) * pl.col("seconds") / HOUR - pl.col("energy_kwh")
    return intervals.with_columns(excess=pl.when(pl.col("power_seconds") >= pl.col("seconds")).then(excess))["excess"]


def _spans(readings: pl.DataFrame) -> pl.DataFrame:
    """From each reading of the counter to the next: what it `rose` by, and the energy and time `known` meanwhile."""
    sums = readings.with_columns(pl.col("known", "energy_seconds").cum_sum()).drop_nulls("total")
    return sums.select(
        first=pl.col("day").shift(1),
        last="day",
        rose=pl.col("total").diff(),
        known=pl.col("known").diff(),
        seconds=pl.col("end").diff().dt.total_seconds(),
        is_whole=pl.col("energy_seconds").diff() >= pl.col("end").diff().dt.total_seconds() - 0.5,
        is_reset=pl.col("total") < pl.col("total").shift(1) / 2,
    ).drop_nulls("rose")


def with_counter_gaps(days: pl.DataFrame, readings: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The daily sums, with each gap's energy shared among its days by the daylight that they lack.

    An outage often stops the logger too. `stood_still` gains the gaps in which the counter shows that.
    """
    spans, days = _spans(readings), days.with_columns(pl.col("stood_still", "partly_down").fill_null(0))
    if spans.is_empty() or spans["is_whole"].all():
        return days
    whole = spans.filter("is_whole", ~pl.col("is_reset"))
    rose, known = whole.select(pl.sum("rose", "known")).row(0)
    if abs(rose - known) > AGREES * abs(known) + 1:
        return days  # a finding says that the two disagree
    is_periodic = spans["is_reset"].sum() > 1 + days.height / _DAYS_BETWEEN_RESETS
    rating = (
        plant.at_its_largest.system.rating_kw or whole.select((pl.col("rose") * HOUR / pl.col("seconds")).max()).item()
    )
    most = _MOST_OF_RATING * (rating or np.inf) * pl.col("seconds") / HOUR
    missed = pl.col("rose") - pl.col("known")
    # A net meter creeps back a little at night.
    is_sound = ~pl.col("is_reset") & missed.is_between(-AGREES * most, most + 1)
    gaps = spans.filter(~pl.col("is_whole")).select(
        "first", "last", missed, is_sound=is_sound & ((pl.col("first") == pl.col("last")) | (not is_periodic))
    )
    lacking, calendar = 1 - days["energy_coverage"].fill_null(0).to_numpy(), days["day"]
    added, is_open = np.full(days.height, np.nan), ~calendar.is_between(spans["first"][0], spans["last"][-1]).to_numpy()
    # Before its first reading and after its last, the counter shows nothing.
    is_open[[calendar.search_sorted(spans["first"][0]), calendar.search_sorted(spans["last"][-1])]] = True
    for first, last, energy, sound in gaps.iter_rows():
        own = slice(calendar.search_sorted(first), calendar.search_sorted(last) + 1)
        if sound:
            weights = lacking[own] + 1e-9
            added[own] = np.nan_to_num(added[own]) + energy * weights / weights.sum()
        else:
            is_open[own] = True
    extra = pl.lit(pl.Series(added, nan_to_null=True))
    gap, usual = pl.lit(pl.Series(lacking)), pl.col("energy_kwh").filter(pl.col("energy_coverage") > 0.9).median()
    is_stopped = pl.lit(pl.Series(~is_open)) & (gap > LONG_STOP) & (extra < _NEXT_TO_NOTHING * gap * usual)
    return days.with_columns(
        *(pl.coalesce(pl.col(name) + extra, name, extra) for name in ("energy_kwh", "counter_energy_kwh")),
        energy_coverage=pl.when(pl.Series(is_open)).then("energy_coverage").otherwise(1.0),
        stood_still=pl.col("stood_still") + pl.when(is_stopped).then(gap).otherwise(0.0),
    )
