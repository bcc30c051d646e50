"""What an energy counter shows for the time in which power is not known. It counts as energy, and for nothing else."""

import numpy as np
import polars as pl

from pvfleet.methods.quality.combine import combined
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

MAX_COUNTER_DIFFERENCE_SHARE = 0.03
"""An energy counter agrees with summed power if they differ by no more than this share. Only then does it fill gaps."""
_SLACK_KWH = 1
"""A counter may be off by this many kWh more, when it is compared with summed power or with the plant's rating."""
_MIN_DAYS_BETWEEN_RESETS = 40
"""A counter that is reset more often than once in this many days is a daily or a monthly one. It fills only gaps within
one day."""
_MAX_OVER_RATING = 1.1
"""A counter fills a gap only if it shows no more than this multiple of what the plant's rating makes in that time."""
LONG_STOP = 0.25
"""Where power or irradiance is missing, a standstill counts if it covers more than this share of a day's daylight. A
shorter one may lie at dawn."""
_MAX_STOPPED_SHARE = 0.02
"""The plant stood still in a gap if the counter shows under this share of its typical energy. The darkest day exceeds
that."""
_WHOLE_DAY_COVERAGE = 0.9  # days that are covered better than this give the typical energy
_TIME_TOLERANCE_S = 0.5
_LEAST_WEIGHT = 1e-9  # so that a gap at night, which lacks no daylight, still has days to go to


def counter_readings(intervals: pl.DataFrame) -> pl.DataFrame:
    """What `with_counter_gaps` needs of each quarter hour. It is empty without a counter."""
    total = pl.col("counter_kwh") if "counter_kwh" in intervals.columns else pl.lit(None, pl.Float64)
    rows = intervals if "counter_kwh" in intervals.columns else intervals.clear()
    known = pl.sum_horizontal("energy_kwh", "counter_energy_kwh")
    return rows.select("day", "energy_seconds", end=END, total=total, known=known)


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
        is_whole=pl.col("energy_seconds").diff() >= pl.col("end").diff().dt.total_seconds() - _TIME_TOLERANCE_S,
        is_reset=pl.col("total") < pl.col("total").shift(1) / 2,
    ).drop_nulls("rose")


def _gaps(spans: pl.DataFrame, whole: pl.DataFrame, day_count: int, plant: Plant) -> pl.DataFrame:
    """The spans that lack power: their `first` and `last` day, the kWh that were missed, and whether that `is_valid`.

    It is valid if the counter was not reset, and the plant could have made that much. `whole` are the spans without a
    gap, whose highest power stands in for a missing rating.
    """
    is_periodic = spans["is_reset"].sum() > 1 + day_count / _MIN_DAYS_BETWEEN_RESETS
    highest_kw = (pl.col("rose") * HOUR / pl.col("seconds")).max()
    rating = plant.at_its_largest.system.rating_kw or whole.select(highest_kw).item()
    most = _MAX_OVER_RATING * (rating or np.inf) * pl.col("seconds") / HOUR
    missed = pl.col("rose") - pl.col("known")
    # A net meter creeps back a little at night.
    is_plausible = ~pl.col("is_reset") & missed.is_between(-MAX_COUNTER_DIFFERENCE_SHARE * most, most + _SLACK_KWH)
    hides_no_reset = (pl.col("first") == pl.col("last")) | (not is_periodic)
    return spans.filter(~pl.col("is_whole")).select("first", "last", missed, is_valid=is_plausible & hides_no_reset)


def with_counter_gaps(days: pl.DataFrame, readings: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The daily sums, with the kWh that the energy counter shows for the gaps in power.

    `readings` are the `counter_readings`. A gap's energy is the counter's rise less the energy that is known, and is
    shared among its days by the daylight that they lack. A day whose gaps are all filled has an `energy_coverage` of 1.
    An outage often stops the logger too, so `stood_still` gains the gaps in which the counter hardly moves.
    """
    spans, days = _spans(readings), days.with_columns(pl.col("stood_still", "partly_down").fill_null(0))
    if spans.is_empty() or spans["is_whole"].all():
        return days
    whole = spans.filter("is_whole", ~pl.col("is_reset"))
    rose, known = whole.select(pl.sum("rose", "known")).row(0)
    if abs(rose - known) > MAX_COUNTER_DIFFERENCE_SHARE * abs(known) + _SLACK_KWH:
        return days  # a finding says that the two disagree
    gaps = _gaps(spans, whole, days.height, plant)
    lacking, calendar = 1 - days["energy_coverage"].fill_null(0).to_numpy(), days["day"]
    added = np.full(days.height, np.nan)
    is_open = ~calendar.is_between(spans["first"][0], spans["last"][-1]).to_numpy()
    # Before its first reading and after its last, the counter shows nothing.
    is_open[[calendar.search_sorted(spans["first"][0]), calendar.search_sorted(spans["last"][-1])]] = True
    for first, last, energy, is_valid in gaps.iter_rows():
        in_gap = slice(calendar.search_sorted(first), calendar.search_sorted(last) + 1)
        if is_valid:
            weights = lacking[in_gap] + _LEAST_WEIGHT
            added[in_gap] = np.nan_to_num(added[in_gap]) + energy * weights / weights.sum()
        else:
            is_open[in_gap] = True
    extra = pl.lit(pl.Series(added, nan_to_null=True))
    gap = pl.lit(pl.Series(lacking))
    typical_kwh = pl.col("energy_kwh").filter(pl.col("energy_coverage") > _WHOLE_DAY_COVERAGE).median()
    is_stopped = pl.lit(pl.Series(~is_open)) & (gap > LONG_STOP) & (extra < _MAX_STOPPED_SHARE * gap * typical_kwh)
    return days.with_columns(
        *(pl.coalesce(pl.col(name) + extra, name, extra) for name in ("energy_kwh", "counter_energy_kwh")),
        energy_coverage=pl.when(pl.Series(is_open)).then("energy_coverage").otherwise(1.0),
        stood_still=pl.col("stood_still") + pl.when(is_stopped).then(gap).otherwise(0.0),
    )
