"""Performance ratio (IEC 61724-1, as in the Bahrain guidelines 7.7 and 7.8)."""

import polars as pl

from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed
from pvfleet.schemas.tables.performance import PERFORMANCE

PERIODS = {"day": "1d", "month": "1mo", "year": "1y"}
_SUMS = (
    "energy_kwh",
    "irradiation_kwh_m2",
    "pr_energy_kwh",
    "pr_irradiation_kwh_m2",
    "paired_seconds",
    "filled_seconds",
)


def total(name: str) -> pl.Expr:
    """A sum that is null, not 0, when nothing was measured."""
    return pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()).alias(name)


def performance(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """PR = (E_out / P_0) / (H_i / G_ref) for every day, month and year from the first record to the last."""
    if intervals.is_empty():
        return conformed(PERFORMANCE, intervals)
    sensors = [sensor for channel in ("power", "poa") for sensor in sensors_behind(intervals.columns, channel)]
    lost = (pl.col("paired_seconds") == 0) & pl.any_horizontal(False, *(flagged(s, Flag.RANGE) for s in sensors))
    days = intervals.group_by("day").agg(*map(total, _SUMS), lit=pl.col("pr_energy_kwh").count(), impossible=lost.sum())
    calendar = days.select(pl.date_range(pl.col("day").min(), pl.col("day").max()).alias("day"))
    days = calendar.join(days, on="day", how="left", maintain_order="left")
    return pl.concat([conformed(PERFORMANCE, _by_period(days, period, plant)) for period in PERIODS])


def _by_period(days: pl.DataFrame, period: str, plant: Plant) -> pl.DataFrame:
    start = pl.col("period_start")
    ends = [
        day.cast(pl.Datetime).dt.replace_time_zone(plant.site.zone, ambiguous="earliest", non_existent="null")
        for day in (start, start.dt.offset_by(PERIODS[period]))
    ]
    nominal = start.dt.offset_by(PERIODS[period]) - start
    seconds = (ends[1] - ends[0]).dt.total_seconds().fill_null(nominal.dt.total_seconds())
    reason = _reason(plant)
    sums = days.group_by(period_start=pl.col("day").dt.truncate(PERIODS[period])).agg(
        *map(total, _SUMS), pl.col("lit", "impossible").sum()
    )
    return sums.sort(start).with_columns(
        period=pl.lit(period),
        pr=pl.when(reason.is_null()).then(
            pl.col("pr_energy_kwh") / pl.lit(plant.system.dc_kw, pl.Float64) / pl.col("pr_irradiation_kwh_m2")
        ),
        coverage=(pl.col("paired_seconds").fill_null(0) / seconds).clip(0, 1),
        filled=(pl.col("filled_seconds").fill_null(0) / seconds).clip(0, 1),
        missing_data=pl.lit(plant.validation.missing),
        reason=reason,
    )


def _reason(plant: Plant) -> pl.Expr:
    if absent := sorted({"power", "poa"} - plant.channels):
        return pl.lit(f"The plant has no {' or '.join(absent)} channel.")
    if plant.system.dc_kw is None:
        return pl.lit("system.dc_kw is not set.")
    return (
        pl.when(pl.col("impossible") > pl.col("lit"))
        .then(pl.lit("Most daylight readings are outside their possible range. Check the units and system.dc_kw."))
        .when(pl.col("lit") == 0)
        .then(pl.lit("No daylight record has both valid power and valid irradiance."))
    )
