"""Daylight without data. Many loggers sleep at night, so the night does not count."""

from collections.abc import Iterator
from datetime import timedelta

import polars as pl

from pvfleet.methods.daylight import daylight_hours
from pvfleet.methods.findings.base import Finding, duration, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.schemas.base import HOUR, MINUTE
from pvfleet.schemas.channels import channel_of, flag_column, main_sensors, name_of
from pvfleet.schemas.plant import Plant

_SHORTEST = 45 * MINUTE  # of daylight in one day
_SCATTERED = 0.01  # of all daylight, in shorter gaps


def gaps(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    first, last = intervals["time"][0], intervals["time"][-1]
    hours = daylight_hours(intervals, plant.site.zone).filter(
        pl.col("hour") > first, pl.col("hour") < last - timedelta(hours=1)
    )
    if hours.is_empty() or not main_sensors(intervals.columns):
        return
    # An inverter without data is judged against the meter elsewhere, unless it is the meter.
    meters = sensors_behind(intervals.columns, "power")
    sensors = [s for s in main_sensors(intervals.columns) if channel_of(s) != "inverter_power" or s in meters]
    # No reading and no flag means that its logger is out of service.
    absent = {s: pl.col(s).is_null() & flagged(s, Flag.MISSING) for s in sensors}
    logged = (
        intervals.select("time", "seconds", *sensors, *map(flag_column, sensors))
        .group_by(hour=pl.col("time").dt.truncate("1h"))
        .agg(
            *((pl.col("seconds") * is_absent).sum().alias(s) for s, is_absent in absent.items()),
            logged=pl.col("seconds").sum(),
        )
    )
    unlogged = (
        (HOUR - pl.col("logged").fill_null(0)).clip(0) if _fills_hours(intervals) else HOUR * pl.col("logged").is_null()
    )
    days = (
        hours.join(logged, on="hour", how="left")
        .group_by("day")
        .agg(*((pl.col(s).fill_null(0) + unlogged).sum().alias(s) for s in sensors), unlogged=unlogged.sum())
    )
    # What all sensors lack is told once.
    days = days.with_columns(everything=pl.min_horizontal(sensors))
    yield from _told(days.select("day", seconds="everything"), "power" if meters else None, None, "There is no data")
    brief = days.select("day", seconds=pl.max_horizontal(meters or "everything")).filter(pl.col("seconds") < _SHORTEST)
    if (share := float(brief["seconds"].sum()) / HOUR / hours.height) > _SCATTERED:
        (episode,) = episodes(brief.filter(pl.col("seconds") > 0)["day"], bridge=10**6)
        message = (
            f"Short gaps add up to {100 * share:.1f} % of daylight {episode}, and their energy is not counted. "
            "To bridge them, set validation.missing: interpolate."
        )
        yield Finding("gap", "power", None, episode.first, episode.last, message)
    for sensor in sensors:
        own = days.select("day", seconds=pl.col(sensor) - pl.col("everything"))
        yield from _told(own, channel_of(sensor), name_of(sensor), f'"{name_of(sensor)}" has no readings')


def _fills_hours(intervals: pl.DataFrame) -> bool:
    """False on a grid that is offset from the hour, where an hour's records may add up to less."""
    return bool(intervals.select((pl.col("time").dt.epoch("s") % pl.col("seconds") == 0).mean() > 0.9).item())


def _told(days: pl.DataFrame, channel: str | None, sensor: str | None, what: str) -> Iterator[Finding]:
    days = days.filter(pl.col("seconds") >= _SHORTEST)
    for episode in episodes(days["day"]):
        message = f"{what} for {duration(episode.of(days))} of daylight {episode}."
        yield Finding("gap", channel, sensor, episode.first, episode.last, message)
