"""A pyranometer that drifts from its peers, or is shaded at certain hours."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float, column_medians
from pvfleet.methods.findings.base import DetectionContext, Finding, episodes
from pvfleet.methods.quality.combine import counter_tick_kw, plane_views, satellite_sensors
from pvfleet.methods.quality.drift import (
    MIN_COMPARED_W_M2,
    PeerDrift,
    by_sensor,
    daily_ratios,
    sensor_drifts,
    unstacked,
)
from pvfleet.methods.quality.flags import unless_flagged, unless_invalid
from pvfleet.schemas.base import DAY, MINUTE
from pvfleet.schemas.channels import channel_of, name_of, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.zones import local

_MAX_DIFFERENCE = 0.06
"""Two pyranometers disagree on a day if they differ by more than this share, which is more than two of class A may.
Three or more, with no odd one out, must spread by twice as much."""
_MIN_RECORDS_A_DAY = 6
"""A pyranometer's level on a day is compared with its peers' if it has at least this many bright, unflagged records."""
_MIN_DISAGREEING_DAYS = 3
"""Pyranometers without a majority are reported if they disagree on this many days, or on all of a shorter history."""
_DISAGREEMENT_BRIDGE_DAYS = 7
"""Days on which pyranometers disagree that are up to this many days apart are one finding."""
_SHADED_SHARE = 0.88
"""A pyranometer reads low if its ratio to its peers is under this share of that day's typical ratio."""
_SHADED_SHARE_AGAINST_POWER = 0.75
"""A pyranometer without peers reads low under this share of its typical ratio to power, a rougher reference."""
_MAX_TICK_SHARE = 0.02
"""Power from an energy counter is a reference for shade only if one tick is under this share of the highest power."""
_MIN_LOW_SHARE = 0.6
"""A half hour of the day is shaded if at least this share of its bright records in a fortnight read low."""
_MIN_LOW_DAYS = 5
"""A half hour of the day is shaded only if it reads low on this many days of a fortnight. Broken cloud leaves one mast
in the shade on a few."""
_MIN_SHADED_DAYS = 8
"""A `sensor_shading` finding needs at least this many shaded days."""
_SHADE_BRIDGE_DAYS = 21
"""Shaded days that are up to this many days apart are one finding."""
_TYPICAL_QUANTILE = 0.7  # of a day's ratios; above the median, so that the shade does not lower it
_SLOT_SECONDS, _FORTNIGHT_DAYS = 30 * MINUTE, 14
_START_QUANTILE, _END_QUANTILE = 0.03, 0.97  # of the shaded times of day, for the message


def _by_plane(intervals: pl.DataFrame, plant: Plant) -> list[tuple[pl.DataFrame, str]]:
    """The records with the sensors of one plane at a time, and their channel. The horizontal plane comes last."""
    horizontal = intervals.drop(satellite_sensors(intervals.columns, "ghi", plant))
    return [*((view, "poa") for view in plane_views(intervals, plant)), (horizontal, "ghi")]


def redundant_ratios(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """The evidence for `drifting_sensors`: each plane's `daily_ratios` and then its `_shares`, all `by_sensor`."""
    views = _by_plane(intervals, context.plant)
    return by_sensor([measure(view, channel) for view, channel in views for measure in (daily_ratios, _shares)])


def drifting_sensors(ratios: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """Each plane's `sensor_drift` findings. A plane without any may get a `sensor_disagreement` instead."""
    tables = unstacked(ratios)
    for plane in sorted({position // 2 for position in tables}):
        days, shares = tables.get(2 * plane), tables.get(2 * plane + 1)
        drifts = [] if days is None else sensor_drifts(days)
        yield from map(_drift_finding, drifts)
        if shares is not None and not drifts:
            yield from _without_a_majority(shares)


def _drift_finding(drift: PeerDrift) -> Finding:
    message = (
        f'"{name_of(drift.sensor)}" drifts from its peers: {100 * drift.change:+.1f} % from {drift.first} to '
        f"{drift.last}. Clean and recalibrate it."
    )
    if not drift.outvoted:
        message += " With only two sensors, it could be the other one."
    return Finding("sensor_drift", channel_of(drift.sensor), name_of(drift.sensor), drift.first, drift.last, message)


def _shares(intervals: pl.DataFrame, channel: str) -> pl.DataFrame:
    """For each bright day, the median ratio of each sensor's unflagged readings to the channel."""
    sensors = sensors_in(intervals.columns, channel)
    if len(sensors) < 2:
        return intervals.select("day").clear()
    ratios = intervals.select("day", *((unless_flagged(s) / pl.col(channel)).alias(s) for s in sensors)).filter(
        intervals[channel] > MIN_COMPARED_W_M2
    )
    medians = (pl.when(pl.col(s).count() >= _MIN_RECORDS_A_DAY).then(pl.col(s).median()).alias(s) for s in sensors)
    return ratios.group_by("day").agg(medians).sort("day")


def _without_a_majority(days: pl.DataFrame) -> Iterator[Finding]:
    """The `sensor_disagreement` findings on pyranometers that differ with no clear odd one out, from `_shares`.

    No flag is set then, and all of them stay in the mean, so the user must hear of it.
    """
    sensors = sensors_in(days.columns)
    channel = channel_of(sensors[0])
    spread = pl.max_horizontal(sensors) - pl.min_horizontal(sensors)
    apart = days.filter(spread > (_MAX_DIFFERENCE if len(sensors) == 2 else 2 * _MAX_DIFFERENCE))
    for episode in episodes(apart["day"], bridge=_DISAGREEMENT_BRIDGE_DAYS):
        if episode.days >= min(_MIN_DISAGREEING_DAYS, days.height):
            means = {
                sensor: mean
                for sensor, mean in episode.of(apart).select(sensors).mean().row(0, named=True).items()
                if mean
            }
            low, high = min(means, key=means.__getitem__), max(means, key=means.__getitem__)
            if 1 - means[low] / means[high] < _MAX_DIFFERENCE:  # they differ both ways, as under broken cloud
                continue
            message = (
                f'"{name_of(low)}" reads {100 * (1 - means[low] / means[high]):.0f} % below "{name_of(high)}" '
                f"{episode}. "
                "No majority shows which is right, so both stay in the mean: find the wrong one and remove it."
            )
            yield Finding("sensor_disagreement", channel, name_of(low), episode.first, episode.last, message)


def shaded_records(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """The evidence for `shaded_sensors`: `time`, `seconds`, `day` and `sensor` of each shaded reading."""
    nothing = intervals.select("time", "seconds", "day", sensor=pl.lit(None, pl.String)).clear()
    return pl.concat([nothing, *_shadows(intervals, context.plant)])


def _shadows(all_intervals: pl.DataFrame, plant: Plant) -> Iterator[pl.DataFrame]:
    """Each pyranometer's shaded records.

    The reference is the other sensor of a pair, or the median of three or more. A plant's only in-plane pyranometer is
    compared with power, where that is neither flat nor unclear.
    """
    for intervals, channel in _by_plane(all_intervals, plant):
        sensors = sensors_in(intervals.columns, channel)
        if len(sensors) > 1:
            rows = intervals.select("time", "seconds", "day", *(unless_invalid(s).alias(s) for s in sensors))
            rows = rows.filter(pl.max_horizontal(sensors) > MIN_COMPARED_W_M2)
            median = pl.Series(column_medians(rows.select(sensors).to_numpy().T), nan_to_null=True)
            for sensor in sensors:
                peers = median if len(sensors) > 2 else rows[sensors[1 - sensors.index(sensor)]]
                yield _shade(rows.with_columns(reference=peers), sensor, _SHADED_SHARE)
        elif (
            sensors
            and channel == "poa"
            and not plant.sections
            and counter_tick_kw(intervals) < _MAX_TICK_SHARE * as_float(intervals["power"].max())
        ):
            unconstrained = intervals.filter(pl.col("plateau_kw").is_null(), ~pl.col("is_unclear"))
            rows = unconstrained.select("time", "seconds", "day", "power", unless_invalid(sensors[0]).alias(sensors[0]))
            scale = (
                (pl.col(sensors[0]) / pl.col("power"))
                .filter(pl.col(sensors[0]) > MIN_COMPARED_W_M2, pl.col("power") > 0)
                .median()
            )
            yield _shade(rows.with_columns(reference=pl.col("power") * scale), sensors[0], _SHADED_SHARE_AGAINST_POWER)


def _shade(rows: pl.DataFrame, sensor: str, limit: float) -> pl.DataFrame:
    """The records in which a sensor reads low against the `reference`, at a time of day at which it mostly does.

    Low means under `limit` times that day's typical ratio. A shadow comes back at the same time, and a cloud does not.
    """
    ratio = pl.col(sensor) / pl.col("reference")
    bright = rows.filter(pl.col("reference") > MIN_COMPARED_W_M2, pl.col(sensor).is_not_null()).with_columns(
        low=ratio / ratio.quantile(_TYPICAL_QUANTILE).over("day") < limit,
        slot=pl.col("time").dt.epoch("s") % DAY // _SLOT_SECONDS,
        fortnight=(pl.col("day") - pl.col("day").min()).dt.total_days() // _FORTNIGHT_DAYS,
    )
    same_slot = ["fortnight", "slot"]
    days_low = pl.col("day").filter("low").n_unique().over(same_slot)
    shaded = bright.filter(
        pl.col("low"), pl.col("low").mean().over(same_slot) >= _MIN_LOW_SHARE, days_low >= _MIN_LOW_DAYS
    )
    return shaded.select("time", "seconds", "day", sensor=pl.lit(sensor))


def shaded_sensors(records: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """A `sensor_shading` finding for each sensor and run of days in all years' `shaded_records`."""
    for (sensor,), shaded in records.partition_by("sensor", as_dict=True).items():
        yield from _shade_findings(shaded, sensor, context.plant.site.zone)


def _shade_findings(shaded: pl.DataFrame, sensor: str, zone: str) -> Iterator[Finding]:
    for episode in episodes(shaded["day"], bridge=_SHADE_BRIDGE_DAYS):
        if episode.days < _MIN_SHADED_DAYS:
            continue
        clock = episode.of(shaded).select(
            minute=local(zone).dt.hour().cast(pl.Int32) * 60 + local(zone).dt.minute(), length="seconds"
        )
        start = np.quantile(clock["minute"], _START_QUANTILE)
        end = np.quantile(clock["minute"] + clock["length"] / 60, _END_QUANTILE)
        message = (
            f'"{name_of(sensor)}" reads low between {start // 60:02.0f}:{start % 60:02.0f} and '
            f"{end // 60:02.0f}:{end % 60:02.0f} {episode}. It is shaded then, or not in the plane of the array."
        )
        yield Finding("sensor_shading", channel_of(sensor), name_of(sensor), episode.first, episode.last, message)
