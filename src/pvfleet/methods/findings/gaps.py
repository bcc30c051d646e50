"""Daylight without data. Many loggers sleep at night, so the night does not count."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from pvfleet.methods.findings.base import Finding, duration, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.timeline import local
from pvfleet.schemas.base import HOUR, MINUTE
from pvfleet.schemas.channels import channel_of, flag_column, name_of, sensors_in
from pvfleet.schemas.plant import Plant

_SHORTEST = 45 * MINUTE  # of daylight in one day
_BRIGHT = 0.2  # of the brightest hour of that month's mean day


def gaps(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    hours = _daylight_hours(intervals, plant.site.zone)
    if hours.is_empty():
        return
    # An inverter without data is judged against the meter elsewhere, unless it is the meter.
    meters = sensors_behind(intervals.columns, "power")
    sensors = [s for s in sensors_in(intervals.columns) if channel_of(s) != "inverter_power" or s in meters]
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


def _daylight_hours(intervals: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Every whole hour of the data's span at which, by the plant's own records, the sun is usually well up."""
    signal = next((name for name in ("poa", "ghi", "power") if intervals[name].count()), None)
    if signal is None:
        return pl.DataFrame(schema={"hour": intervals.schema["time"], "day": date})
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
    first, last = (
        pl.col("time").min().dt.truncate("1h") + pl.duration(hours=1),
        pl.col("time").max() - pl.duration(hours=1),
    )
    hours = intervals.select(hour=pl.datetime_range(first, last, "1h")).with_columns(**slot)
    return hours.join(bright, on=list(slot), how="semi").select("hour", day=local(zone, pl.col("hour")).dt.date())
