"""Quarter-hour records with an estimated clock error taken out. Capacity tests never see these."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, as_series, microseconds
from pvfleet.methods.performance.intervals import with_pairs_of_means
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.channels import channel_of, flag_column, sensors_in
from pvfleet.schemas.plant import Plant

CLOCKS = ("power", "inverter_power", "weather")
_METER = ("power", "energy", "power_dc", "power_limit", "power_factor")
_WITH_CHANNEL = {"power": ("power_sd", "power_peak"), "poa": ("poa_sd",)}


@dataclass(frozen=True)
class Shift:
    """From the first day to the last, this clock's stamps are `minutes` ahead. None where that cannot be settled."""

    clock: str
    first_day: date
    last_day: date
    minutes: float | None


class Mover:
    """Takes each record's value from `minutes` later. Between two adjoining records it interpolates."""

    def __init__(self, intervals: pl.DataFrame, minutes: Floats | float) -> None:
        seconds = intervals["seconds"].to_numpy()
        middle = microseconds(intervals["time"]) / 1e6 + seconds / 2
        wanted = middle + np.multiply(minutes, MINUTE)
        self._before = np.maximum(middle.searchsorted(wanted, "right") - 1, 0)
        self._share = (wanted - middle[self._before]) / seconds[self._before]
        self._after = np.minimum(self._before + (self._share > 0), len(middle) - 1)
        step = middle[self._after] - middle[self._before]
        self._known = (self._share == 0) | ((self._share > 0) & (step == seconds[self._before]))

    def readings(self, values: Floats) -> Floats:
        """The values at the shifted times, with NaN where the records there are missing."""
        before = values[self._before]
        return np.where(self._known, before + self._share * (values[self._after] - before), np.nan)

    def flags(self, bits: pl.Series) -> pl.Series:
        """The flags of both records that each shifted value comes from."""
        return bits.gather(self._before) | bits.gather(self._after)


def _clock_of(channel: str, plant: Plant) -> str:
    """Which of the `CLOCKS` stamps a channel.

    A thermometer goes with the power if the two share a logger that has no pyranometer.
    """
    if channel.startswith("inverter_"):
        return "inverter_power"
    loggers = [set(source.declared) for source in plant.scada if channel in source.declared]
    with_power = loggers and all(
        channels & {*_METER, "inverter_power"} and not channels & {"poa", "ghi"} for channels in loggers
    )
    return "power" if channel in _METER or with_power else "weather"


def realigned(intervals: pl.DataFrame, days: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The records with each clock's channels, sensors and flags moved back by the minutes that it is ahead.

    `days` has `day`, and those minutes for each of the `CLOCKS`. On shifted days, the sums behind PR are taken anew
    from the moved means. `energy_kwh` is not moved, so each day's energy stays.
    """
    if not (clocks := [clock for clock in CLOCKS if days[clock].fill_null(0).abs().sum()]) or intervals.is_empty():
        return intervals
    ahead = intervals.select("day").join(days, on="day", how="left", maintain_order="left")[clocks].fill_null(0)
    movers, moved = {clock: Mover(intervals, ahead[clock].to_numpy()) for clock in clocks}, []
    for channel in plant.channels | {"energy"}:
        if mover := movers.get(_clock_of(channel, plant)):
            sensors = [sensor for sensor in sensors_in(intervals.columns) if channel_of(sensor) == channel]
            names = [name for name in (channel, *_WITH_CHANNEL.get(channel, ()), *sensors) if name in intervals.columns]
            moved += [as_series(name, mover.readings(intervals[name].to_numpy())) for name in names]
            moved += [mover.flags(intervals[flag_column(sensor)]) for sensor in sensors]
    return with_pairs_of_means(intervals.with_columns(moved), pl.lit((ahead.to_numpy() != 0).any(axis=1)))
