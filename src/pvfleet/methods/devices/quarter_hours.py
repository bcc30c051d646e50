"""A month of device readings as quarter-hour means, a column at a time."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, microseconds
from pvfleet.methods.averaging import QUARTER_HOUR
from pvfleet.methods.groups import Groups
from pvfleet.schemas.channels import DEVICE_CHANNELS, channel_of, sensors_in
from pvfleet.schemas.zones import local

_CURRENT_RANGE_A = (-50, 20_000)
"""A DC current outside this range, in A, is impossible and is left out."""
_VOLTAGE_RANGE_V = (-50, 2000)
"""A DC voltage outside this range, in V, is impossible and is left out."""
_ANGLE_RANGE_DEG = (-90, 90)
"""A tracker's angle or set point outside this range, in degrees, is impossible and is left out."""

_DC_RANGES = {"dc_current": _CURRENT_RANGE_A, "dc_voltage": _VOLTAGE_RANGE_V}


@dataclass
class QuarterHours:
    start: datetime
    end: datetime
    zone: str
    means: dict[str, Floats] = field(default_factory=dict)
    """By sensor. NaN is missing or impossible."""

    @cached_property
    def grid(self) -> pl.DataFrame:
        """The `time`, `seconds` and local `day` of each quarter hour."""
        times = pl.datetime_range(self.start, self.end, "15m", closed="left", time_unit="us", eager=True)
        return times.to_frame("time").with_columns(seconds=QUARTER_HOUR, day=local(self.zone).dt.date())

    @cached_property
    def days(self) -> Groups:
        return Groups(self.grid["day"].to_physical().to_numpy(), self.grid["seconds"].to_numpy())

    def add(self, readings: pl.DataFrame) -> None:
        """Takes the quarter-hour means of the device columns in `readings`, without impossible values.

        A longer record gives its value to each quarter hour within it.
        """
        first = (microseconds(readings["time"]) // 10**6 - int(self.start.timestamp())) // QUARTER_HOUR
        spans = np.maximum(readings["seconds"].to_numpy() // QUARTER_HOUR, 1)
        row = np.repeat(np.arange(readings.height), spans)
        slot = first[row] + np.arange(len(row)) - np.repeat(spans.cumsum() - spans, spans)
        row, slot = (index[(slot >= 0) & (slot < self.grid.height)] for index in (row, slot))
        for sensor in (s for s in sensors_in(readings.columns) if channel_of(s) in DEVICE_CHANNELS):
            values, (low, high) = readings[sensor].to_numpy()[row], _DC_RANGES.get(channel_of(sensor), _ANGLE_RANGE_DEG)
            is_possible = (values >= low) & (values <= high)
            total, count = (np.bincount(slot[is_possible], x, self.grid.height) for x in (values[is_possible], None))
            self.means[sensor] = np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)

    def of(self, sensors: list[str]) -> Floats:
        """A row of means for each of these sensors that the month has. If it has none, one row of NaN."""
        return np.array([self.means[s] for s in sensors if s in self.means] or [np.full(self.grid.height, np.nan)])

    def daily_sums(self, values: Floats | Mask) -> Floats:
        return np.add.reduceat(values, self.days.starts, axis=-1, dtype=float)

    def as_rows(self, names: list[str], **columns: Floats) -> pl.DataFrame:
        """A row for each device and day, from arrays of devices by days."""
        days = self.grid["day"].gather(np.tile(self.days.starts, len(names)))
        devices = pl.Series(names, dtype=pl.String).gather(np.arange(len(names)).repeat(len(self.days.starts)))
        values = {name: column.ravel().round(3) for name, column in columns.items()}
        return pl.DataFrame({"equipment": devices, "day": days, **values}, nan_to_null=True)
