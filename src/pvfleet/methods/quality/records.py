"""From each source's readings to validated records."""

from collections.abc import Sequence
from datetime import date, timedelta

import polars as pl

from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.quality.combine import with_channels
from pvfleet.methods.quality.counters import (
    counter_total,
    power_from_interval_energy,
    with_counter_as_power,
    without_offline_zeros,
)
from pvfleet.methods.quality.filling import interpolate_gaps
from pvfleet.methods.quality.validate import flag_readings
from pvfleet.methods.timeline import join_tracks, utc_of
from pvfleet.schemas.base import first_instant, last_instant
from pvfleet.schemas.channels import RECORD_CHANNELS, flag_column, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.sources import EnergyChannel, Source
from pvfleet.schemas.zones import local

# How much of the neighbouring months the checks must see to judge a month's edges.
CONTEXT = timedelta(days=2)


def validated_records(
    tracks: Sequence[Sequence[pl.DataFrame]], sensors: Sequence[Sequence[str]], plant: Plant
) -> pl.DataFrame:
    """All sources on one timeline, with each sensor's readings and flags, and the channels made from them.

    `tracks` and `sensors` have an entry for each of the plant's sources. A track is a table of `time`, `seconds` and
    sensors. Energy becomes mean power in kW, and `counter_kwh` keeps the total of any counters. A source or a device
    that is out of service has no reading and no flag, so it is not missed. Short gaps are interpolated if
    `validation.missing` says so.
    """
    zone = plant.site.zone
    timelines = [
        _as_power(track, source).filter(in_service(source, zone))
        for source, source_tracks in zip(plant.scada, tracks, strict=True)
        for track in source_tracks
    ]
    joined = join_tracks(timelines)
    names = [sensor for source_sensors in sensors for sensor in source_sensors]
    joined = joined.with_columns(pl.lit(None, pl.Float64).alias(name) for name in names if name not in joined.columns)
    keys = ["time", "seconds", "record_start", "record_seconds"]
    records = flag_readings(joined[[*keys, *names]], plant).with_columns(
        pl.col(flag_column(sensor)) * in_service(source, zone)
        for source, source_sensors in zip(plant.scada, sensors, strict=True)
        if source.start or source.end
        for sensor in source_sensors
    )
    equipment, day = Equipment.of(plant, names), local(zone).dt.date()
    records = records.with_columns(
        # A device that is out of service is not missed.
        pl.col(flag_column(sensor))
        * (pl.col(sensor).is_not_null() | day.is_between(device.first_day or date.min, device.last_day or date.max))
        for device in plant.devices
        if device.start or device.end
        for sensor in equipment.sensors[device.id]
    )
    records = with_channels(records, plant).with_columns(filled=False)
    counters = [
        name
        for source, source_sensors in zip(plant.scada, sensors, strict=True)
        if source.has_counter
        for name in sensors_in(source_sensors, "energy")
    ]
    if counters:
        totals = joined.select(pl.selectors.starts_with("total energy:", "read energy:"))
        records = records.hstack(totals).with_columns(counter_kwh=counter_total(counters, totals.columns))
    if plant.validation.missing == "interpolate":
        records = interpolate_gaps(records, plant.validation.max_gap)
    return records[
        [*keys, *RECORD_CHANNELS, "filled", *["counter_kwh"] * bool(counters), *names, *map(flag_column, names)]
    ]


def _as_power(track: pl.DataFrame, source: Source) -> pl.DataFrame:
    """The track with its energy columns turned from kWh into mean power in kW."""
    energy = source.declared.get("energy")
    if not isinstance(energy, EnergyChannel):
        return track
    at_end = source.time.label == "end" or energy.read_at == "interval_end"
    for sensor in sensors_in(track.columns, "energy"):
        if energy.kind == "counter":
            track = without_offline_zeros(track, sensor, sensors_in(track.columns, "power"))
            track = with_counter_as_power(track, sensor, at_end)
        else:
            track = track.with_columns(power_from_interval_energy(pl.col(sensor)))
    return track


def in_service(source: Source, zone: str) -> pl.Expr:
    """Whether each record's `time` lies between the source's `start` and `end`."""
    after = pl.col("time") >= utc_of(first_instant(source.start), zone) if source.start else pl.lit(True)
    return after & (pl.col("time") <= utc_of(last_instant(source.end), zone) if source.end else pl.lit(True))


def conflicts_by_day(times: pl.DataFrame, source: int, zone: str) -> pl.DataFrame:
    """For each `day`, the number of `intervals` on which a source's files disagree, from the `time` of each."""
    days = times.group_by(day=local(zone).dt.date()).agg(intervals=pl.len().cast(pl.Int64))
    return days.sort("day").with_columns(source=pl.lit(source, pl.Int64))
