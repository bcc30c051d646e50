"""From sensors to channels: meters are summed, sensors averaged."""

from collections.abc import Sequence

import polars as pl

from pvfleet.methods.quality.flags import Flag, flagged, trusted
from pvfleet.schemas.channels import CHANNELS, RECORD_CHANNELS, sensors_in

_STAND_INS = {"power": ("power", "energy", "inverter_power")}


def sensors_behind(columns: Sequence[str], channel: str) -> list[str]:
    """The sensors that make a channel. Without a power meter, energy or else the inverters stand in."""
    return next(filter(None, (sensors_in(columns, name) for name in _STAND_INS.get(channel, (channel,)))), [])


def with_channels(records: pl.DataFrame, validated: bool = True) -> pl.DataFrame:
    """Sets every channel column, from the unflagged readings or from all."""
    return records.with_columns(_channel(records.columns, name, validated).alias(name) for name in RECORD_CHANNELS)


def _channel(columns: Sequence[str], channel: str, validated: bool) -> pl.Expr:
    sensors = sensors_behind(columns, channel)
    values = [trusted(sensor) if validated else pl.col(sensor) for sensor in sensors]
    if not sensors:
        return pl.lit(None, pl.Float64)
    if CHANNELS[channel].combine == "mean":
        return pl.mean_horizontal(values)
    # A meter that is out of service has no reading and no flag. Any other absence leaves the sum unknown.
    absent = [value.is_null() & flagged(sensor, ~Flag(0)) for sensor, value in zip(sensors, values, strict=True)]
    known = ~pl.any_horizontal(absent) & pl.any_horizontal(value.is_not_null() for value in values)
    return pl.when(known).then(pl.sum_horizontal(values))
