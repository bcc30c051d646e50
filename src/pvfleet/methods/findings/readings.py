"""Findings from the validation flags: stuck, impossible, jumping and disagreeing readings."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.findings.base import DetectionContext, Finding, days_with, duration, episodes, seconds_by_day
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.schemas.channels import channel_of, flag_column, name_of, sensors_in

# The kind of finding, and what it says of the sensor.
_REPORTS = {
    Flag.DEAD: ("stuck_sensor", "is stuck or dead"),
    Flag.RANGE: ("out_of_range", "has impossible readings"),
    Flag.ABRUPT: ("abrupt_change", "jumps faster than weather can"),
    Flag.DISAGREEMENT: ("sensor_disagreement", "disagrees with its redundant sensors"),
}
_MIN_HOURS_A_DAY = {"stuck_sensor": 0.5, "out_of_range": 0.0, "abrupt_change": 1.25, "sensor_disagreement": 4.5}
"""Flags become a finding if the quarter hours that have them add up to this many hours in a day. Weather alone sets
`abrupt` and `disagreement` now and then."""
_MIN_JUMPS = 4
"""An `abrupt_change` finding also needs at least this many flagged records in a day."""
_MIN_BIAS = 0.9
"""A `sensor_disagreement` finding also needs errors that go one way: the size of their sum must be over this share of
the sum of their sizes. Under broken cloud, a good sensor is the odd one out both ways."""
_SAME_FAULT_DAYS = 30
"""Days with the same flag that are up to this many days apart are one finding. A sensor that fails again so soon was
never mended."""


def flagged_days(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """For each `sensor`, `flag` and `day` on which it is set often enough to report, the flagged `seconds`."""
    tables = [seconds_by_day(intervals.clear(), sensor=None, flag=None)]
    for sensor in sensors_in(intervals.columns):
        raised = intervals[flag_column(sensor)].bitwise_or() or 0
        for flag, (kind, _) in _REPORTS.items():
            if not flag & int(raised):  # type: ignore[arg-type]
                continue
            rows = days_with(
                intervals.select("day", "seconds", sensor, flag_column(sensor)).filter(flagged(sensor, flag)),
                _MIN_HOURS_A_DAY[kind],
            )
            if flag == Flag.ABRUPT:
                rows = rows.filter(pl.len().over("day") >= _MIN_JUMPS)
            if flag == Flag.DISAGREEMENT:
                rows = _one_sided(rows, intervals, sensor)
            tables.append(seconds_by_day(rows, sensor=sensor, flag=flag.name))
    return pl.concat(tables)


def flagged_readings(days: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """A finding for each sensor, flag and run of days in all years' `flagged_days`."""
    for (sensor, flag), rows in days.partition_by("sensor", "flag", as_dict=True).items():
        kind, what = _REPORTS[Flag[flag]]
        for episode in episodes(rows["day"], bridge=_SAME_FAULT_DAYS):
            message = (
                f'"{name_of(sensor)}" {what} {episode} ({duration(episode.of(rows))}). Those readings are left out.'
            )
            yield Finding(kind, channel_of(sensor), name_of(sensor), episode.first, episode.last, message)


def _one_sided(rows: pl.DataFrame, intervals: pl.DataFrame, sensor: str) -> pl.DataFrame:
    """The rows of the days on which a disagreeing sensor errs nearly always to one side of its channel."""
    error = pl.col(sensor) - pl.col(channel_of(sensor))
    days = intervals.select("day", sensor, flag_column(sensor), channel_of(sensor)).filter(
        flagged(sensor, Flag.DISAGREEMENT)
    )
    biased = days.group_by("day").agg(bias=error.sum().abs() / error.abs().sum()).filter(pl.col("bias") > _MIN_BIAS)
    return rows.join(biased, on="day", how="semi")
