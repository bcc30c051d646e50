"""A pyranometer that drifts from its sisters, or is shaded at certain hours."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.quality.drift import BRIGHT, Drift, readable, sensor_drifts
from pvfleet.methods.timeline import local
from pvfleet.schemas.channels import channel_of, name_of, sensors_in
from pvfleet.schemas.plant import Plant

_SHADED = 0.88  # of the sensor's usual ratio to its reference
_SHADED_ALONE = 0.75  # against power, which is a rougher reference than a sister
_APART = 0.06  # between two sensors; more than two class A sensors may differ


def drifting_sensors(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    for channel in ("poa", "ghi"):
        drifts = sensor_drifts(intervals, channel)
        yield from map(_drift_finding, drifts)
        sensors = sensors_in(intervals.columns, channel)
        if len(sensors) == 2 and not drifts:
            yield from _two_apart(intervals, *sensors)


def _drift_finding(drift: Drift) -> Finding:
    message = (
        f'"{name_of(drift.sensor)}" drifts from its sisters: {100 * drift.change:+.1f} % from {drift.first} to '
        f"{drift.last}. Clean and recalibrate it."
    )
    if not drift.outvoted:
        message += " There are only two, and this is the one that moved more against power, if power was measured."
    return Finding("sensor_drift", channel_of(drift.sensor), name_of(drift.sensor), drift.first, drift.last, message)


def _two_apart(intervals: pl.DataFrame, one: str, other: str) -> Iterator[Finding]:
    """Two sensors cannot outvote each other, so both stay in the mean and the user must hear of it."""
    rows = intervals.select("day", a=readable(one), b=readable(other)).filter(pl.max_horizontal("a", "b") > BRIGHT)
    days = rows.drop_nulls().group_by("day").agg(gap=(pl.col("a") / pl.col("b")).median() - 1, records=pl.len())
    apart = days.filter(pl.col("gap").abs() > _APART, pl.col("records") >= 6)
    for episode in episodes(apart["day"], bridge=7):
        if episode.days >= min(3, days.height):
            message = (
                f'"{name_of(one)}" reads {100 * episode.of(apart)["gap"].to_numpy().mean():+.0f} % against '
                f'"{name_of(other)}" {episode}. With two sensors neither is left out: find the wrong one and remove it.'
            )
            yield Finding("sensor_disagreement", channel_of(one), name_of(one), episode.first, episode.last, message)


def shaded_sensors(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    for channel in ("poa", "ghi"):
        sensors = sensors_in(intervals.columns, channel)
        if len(sensors) > 1:
            rows = intervals.select("time", "seconds", "day", *(readable(s).alias(s) for s in sensors))
            for sensor in sensors:
                sisters = pl.concat_list(s for s in sensors if s != sensor or len(sensors) > 2).list.median()
                yield from _shade(rows.with_columns(reference=sisters), sensor, _SHADED, plant.site.zone)
        elif sensors and channel == "poa":
            rows = intervals.select("time", "seconds", "day", "power", readable(sensors[0]).alias(sensors[0]))
            scale = (
                (pl.col(sensors[0]) / pl.col("power")).filter(pl.col(sensors[0]) > BRIGHT, pl.col("power") > 0).median()
            )
            yield from _shade(
                rows.with_columns(reference=pl.col("power") * scale), sensors[0], _SHADED_ALONE, plant.site.zone
            )


def _shade(rows: pl.DataFrame, sensor: str, limit: float, zone: str) -> Iterator[Finding]:
    """A shadow comes back at the same time day after day. A cloud does not."""
    ratio = pl.col(sensor) / pl.col("reference")
    lit = rows.filter(pl.col("reference") > BRIGHT, pl.col(sensor).is_not_null()).with_columns(
        low=ratio / ratio.quantile(0.7).over("day") < limit,
        slot=pl.col("time").dt.epoch("s") % 86400 // 1800,
        fortnight=(pl.col("day") - pl.col("day").min()).dt.total_days() // 14,
    )
    same_slot = ["fortnight", "slot"]
    days_low = pl.col("day").filter("low").n_unique().over(same_slot)
    shaded = lit.filter(pl.col("low"), pl.col("low").mean().over(same_slot) >= 0.5, days_low >= 3)
    for episode in episodes(shaded["day"], bridge=21):
        clock = episode.of(shaded).select(
            minute=local(zone).dt.hour().cast(pl.Int32) * 60 + local(zone).dt.minute(), length="seconds"
        )
        start, end = np.quantile(clock["minute"], 0.03), np.quantile(clock["minute"] + clock["length"] / 60, 0.97)
        message = (
            f'"{name_of(sensor)}" reads low between {start // 60:02.0f}:{start % 60:02.0f} and '
            f"{end // 60:02.0f}:{end % 60:02.0f} {episode}. It is shaded then, or not in the plane of the array."
        )
        yield Finding("sensor_shading", channel_of(sensor), name_of(sensor), episode.first, episode.last, message)
