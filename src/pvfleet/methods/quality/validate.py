"""Flags every reading. No reading is altered."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians, microseconds
from pvfleet.methods.averaging import with_quarter_hours
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.events import touched
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.abrupt import MAX_CHANGE, abrupt
from pvfleet.methods.quality.combine import redundant_groups
from pvfleet.methods.quality.dead import (
    BRIGHT_W_M2,
    IDLE_LEVEL,
    STUCK_HOURS,
    RowLengths,
    dark_while_producing,
    dead_power,
    dead_weather,
    frozen_before,
    repeated_overnight,
    stuck_while_inverters_vary,
    zero_while_inverters_run,
)
from pvfleet.methods.quality.flags import Flag
from pvfleet.methods.quality.ranges import valid_range
from pvfleet.methods.quality.redundancy import TOLERANCES, odd_ones_out
from pvfleet.methods.sun import sun_over
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import channel_of, flag_column, sensors_in
from pvfleet.schemas.plant import Plant

_POLAR_NIGHT_LATITUDE = 62
"""Beyond this latitude, in degrees north or south, a pyranometer may stay dark for any time without being `dead`."""
_MIN_REAR_SHARE = 0.004
"""A rear sensor is flagged `dead` if it reads less than this share of the front's irradiance in bright light."""
_POWER_CHANNELS = ("power", "inverter_power", "power_dc")


def flag_readings(records: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The records with a column `flag:<sensor>` of `Flag` bits for each sensor.

    Missing readings and declared bad data are always flagged. The `validation.checks` follow in a fixed order, and each
    sees only the readings that the earlier ones passed.
    Source: IEC 61724-1 as in 7.6.2 of the Bahrain guidelines, and IEC TS 61724-2, 6.2.
    """
    flags = _Flags(records, plant)
    flags.declared()
    checks = {"range": flags.range, "dead": flags.dead, "abrupt": flags.abrupt, "disagreement": flags.disagreement}
    for name, check in checks.items():
        if name in plant.validation.checks and records.height:
            check()
    return records.hstack([pl.Series(flag_column(sensor), bits) for sensor, bits in flags.bits.items()])


class _Flags:
    """Each sensor's flags so far in `bits`, and its readings in `values`, with NaN for those that are flagged."""

    def __init__(self, records: pl.DataFrame, plant: Plant) -> None:
        self.records, self.plant = records, plant.at_its_largest
        self.values = {sensor: records[sensor].to_numpy() for sensor in sensors_in(records.columns)}
        self.bits = {sensor: np.zeros(records.height, np.uint8) for sensor in self.values}
        for sensor in self.values:
            if records[sensor].has_nulls():
                self.bits[sensor][np.isnan(self.values[sensor])] = Flag.MISSING
        self.record_seconds = records["record_seconds"].to_numpy()
        seconds = records["seconds"].to_numpy().astype(float)
        self.lengths = RowLengths(seconds, seconds / self.record_seconds)

    def _mark(self, sensor: str, mask: Mask, flag: Flag) -> None:
        if mask.any():
            self.bits[sensor][mask] |= np.uint8(flag)
            self.values[sensor] = np.where(mask, np.nan, self.values[sensor])

    def _sensors(self, *channels: str) -> list[str]:
        return [sensor for sensor in self.values if channel_of(sensor) in channels]

    def _median(self, sensors: list[str]) -> Floats:
        if len(sensors) < 2:
            return self.values[sensors[0]] if sensors else np.full(self.records.height, np.nan)
        return column_medians(np.array([self.values[sensor] for sensor in sensors]))

    def declared(self) -> None:
        """Flags the readings of `bad_data` events. One that names no known equipment counts for all sensors."""
        for event in self.plant.declared("bad_data"):
            is_bad = touched(self.records, [event], self.plant.site.zone).to_numpy()
            for sensor in Equipment.of(self.plant, list(self.values)).sensors_of(event) or self.values:
                self._mark(sensor, is_bad & ~np.isnan(self.values[sensor]), Flag.DECLARED)

    def range(self) -> None:
        """Flags readings outside their `valid_range`. Where a counter jumps above it, the zeros before are dead."""
        for sensor, values in self.values.items():
            from_energy = channel_of(sensor) == "energy"
            low, high = valid_range("power" if from_energy else channel_of(sensor), self.plant)
            # A coarse counter ticks rarely, so one short record may hold up to an hour's energy.
            too_high = values > (high * HOUR / self.record_seconds if from_energy else high)
            if from_energy:
                self._mark(sensor, frozen_before(too_high, values, self.lengths), Flag.DEAD)
            self._mark(sensor, too_high | (values < low), Flag.RANGE)

    def dead(self) -> None:
        """Flags stuck and dead sensors. The order matters, since each check goes by the sensors checked before it."""
        self._stuck_weather()
        poa = self._median(self._sensors("poa"))
        self._stuck_power(poa)
        inverters_kw = self._total(self._sensors("inverter_power"))
        self._meters_against_inverters(inverters_kw)
        self._dark_pyranometers(poa, inverters_kw)

    def _stuck_weather(self) -> None:
        is_polar = abs(self.plant.site.latitude or 0) > _POLAR_NIGHT_LATITUDE
        for sensor in self._sensors(*STUCK_HOURS):
            self._mark(sensor, dead_weather(self.values[sensor], self.lengths, channel_of(sensor), is_polar), Flag.DEAD)

    def _stuck_power(self, poa: Floats) -> None:
        pyranometers = self._sensors("poa")
        poa_frozen = np.full(self.records.height, bool(pyranometers))
        for sensor in pyranometers:
            # One that is dead in the dark shows no frozen logger.
            is_daylight = self.records[sensor].to_numpy() > IDLE_LEVEL["poa"]
            poa_frozen &= ((self.bits[sensor] & np.uint8(Flag.DEAD)) > 0) & is_daylight
        for sensor in self._sensors(*_POWER_CHANNELS):
            self._mark(sensor, dead_power(self.values[sensor], self.lengths, poa, poa_frozen), Flag.DEAD)
            self._mark(sensor, repeated_overnight(self.values[sensor], self.lengths, poa), Flag.DEAD)

    def _meters_against_inverters(self, inverters_kw: Floats) -> None:
        meters = self._sensors("power")
        for meter in meters if np.isfinite(inverters_kw).any() else ():
            others_kw = np.nan_to_num(self._total([other for other in meters if other != meter]))
            is_false_zero = zero_while_inverters_run(self.values[meter], others_kw, inverters_kw, self.lengths)
            self._mark(meter, is_false_zero, Flag.DEAD)
            is_stuck = stuck_while_inverters_vary(self.values[meter], inverters_kw - others_kw, self.lengths)
            self._mark(meter, is_stuck, Flag.DEAD)

    def _dark_pyranometers(self, poa: Floats, inverters_kw: Floats) -> None:
        """Compares rear sensors with the front and, if there is only one plane, the front with the first meter."""
        for sensor in self._sensors("poa_rear"):
            self._mark(sensor, (poa > BRIGHT_W_M2) & (self.values[sensor] < _MIN_REAR_SHARE * poa), Flag.DEAD)
        for meter in [] if self.plant.sections else self._sensors("power")[:1]:
            for sensor in self._sensors("poa"):
                dark = dark_while_producing(self.values[sensor], self.values[meter]) & ~(inverters_kw <= 0)
                self._mark(sensor, self._while_sun_is_up(dark), Flag.DEAD)

    def _total(self, sensors: list[str]) -> Floats:
        """The sum of the sensors that have a reading, or NaN where none has."""
        total, is_known = np.zeros(self.records.height), np.zeros(self.records.height, bool)
        for values in (self.values[sensor] for sensor in sensors):
            np.add(total, values, out=total, where=(has_reading := ~np.isnan(values)))
            is_known |= has_reading
        return np.where(is_known, total, np.nan)

    def _while_sun_is_up(self, mask: Mask) -> Mask:
        """The mask without the night, if there are coordinates. A battery may give power while the sensor is dark."""
        if self.plant.site.position and mask.any():
            mask[mask] = sun_over(self.records[["time", "seconds"]].filter(mask), *self.plant.site.position).zenith < 90
        return mask

    def abrupt(self) -> None:
        """Flags temperatures and wind speeds that jump."""
        epoch = microseconds(self.records["record_start"]) / 1e6
        for sensor in self._sensors(*MAX_CHANGE):
            values = self.values[sensor]
            if (self.lengths.records < 1).any():
                # A long record is cut in pieces, and its change took the whole record to happen.
                values = np.where(np.diff(epoch, prepend=np.nan) != 0, values, np.nan)
            self._mark(sensor, abrupt(values, epoch, channel_of(sensor)), Flag.ABRUPT)

    def disagreement(self) -> None:
        """Flags the odd one out among redundant sensors, a quarter hour at a time."""
        groups = [
            peers for channel in TOLERANCES for peers in redundant_groups(self.records.columns, channel, self.plant)
        ]
        if not groups:
            return
        keys = self.records[["record_start", "record_seconds"]]
        interval = with_quarter_hours(keys, self.plant.site.zone)["interval"]
        intervals = Groups(microseconds(interval), self.lengths.seconds)
        for sensors in groups:
            odd = odd_ones_out(np.array([self.values[sensor] for sensor in sensors]), intervals, channel_of(sensors[0]))
            for sensor, mask in zip(sensors, odd, strict=True):
                self._mark(sensor, mask, Flag.DISAGREEMENT)
