"""When the sun is usually well up, going by a plant's own records. It needs no coordinates and no true clock."""

import polars as pl

from pvfleet.methods.timeline import local
from pvfleet.schemas.base import HOUR

_BRIGHT = 0.2  # of the brightest hour of that month's mean day


def daylight_hours(intervals: pl.DataFrame, zone: str) -> pl.DataFrame:
    """`hour` and `day` of each such hour, from the day before the first record to the day after the last."""
    signal = next(
        (name for name in ("poa", "ghi", "power") if name in intervals.columns and intervals[name].count()), None
    )
    if signal is None:
        return pl.DataFrame(schema={"hour": intervals.schema["time"], "day": pl.Date()})
    slot = {"month": pl.col("hour").dt.month(), "of_day": pl.col("hour").dt.hour()}
    usual = (
        intervals.select(hour="time", value=signal)
        .with_columns(**slot)
        .group_by(list(slot))
        .agg(pl.col("value").mean())
    )
    bright = usual.filter(pl.col("value") > _BRIGHT * pl.col("value").max().over("month")).drop("value")
    # A month without any data takes the hours that are bright in most of the others.
    common = bright.filter(pl.len().over("of_day") > pl.col("month").n_unique() / 2).select("of_day").unique()
    unseen = pl.DataFrame({"month": range(1, 13)}, schema={"month": pl.Int8}).join(bright, on="month", how="anti")
    bright = pl.concat([bright, unseen.join(common, how="cross")])
    margin = pl.duration(days=1)
    every_hour = pl.datetime_range(pl.col("time").min().dt.truncate("1h") - margin, pl.col("time").max() + margin, "1h")
    hours = intervals.select(hour=every_hour).with_columns(**slot).join(bright, on=list(slot), how="semi")
    return hours.select("hour", day=local(zone, pl.col("hour")).dt.date())


def daylight_coverage(intervals: pl.DataFrame, zone: str) -> pl.DataFrame:
    """For each day, the share of its daylight with both power and irradiance valid."""
    paired = intervals.group_by(hour=pl.col("time").dt.truncate("1h")).agg(pl.col("paired_seconds").sum())
    hours = daylight_hours(intervals, zone).join(paired, on="hour", how="left")
    return hours.group_by("day").agg(daylight_coverage=(pl.col("paired_seconds").fill_null(0).mean() / HOUR).clip(0, 1))
