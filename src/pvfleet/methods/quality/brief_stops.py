"""Stops that take only a part of a quarter hour, which its means cannot show."""

import numpy as np
import polars as pl

from pvfleet.methods.account.stops import RUNNING, STANDSTILL
from pvfleet.methods.arrays import Floats, Mask, microseconds
from pvfleet.methods.averaging import QUARTER_HOUR, with_quarter_hours
from pvfleet.methods.groups import Groups
from pvfleet.methods.quality.combine import counter_tick_kw
from pvfleet.methods.quality.flags import array_unless_invalid
from pvfleet.methods.thermal import STC_IRRADIANCE, SUNNY_W_M2
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.records import BRIEF_STOPS
from pvfleet.schemas.zones import local

_CATCH_UP_FACTOR = 1.5
"""A brief stop in an energy counter is no stop of the plant if the next record shows at least this many times the
typical power for its irradiance. The counter was only read late."""
_MIN_TICKS = 2
"""An energy counter shows a brief stop only if it should have ticked more than this many times in the record."""
_MIN_LOSS_DEVIATIONS = 9.0
"""An inverter's brief stop counts only if its loss exceeds this many median deviations of the ratio of meter to
inverters. That is about six standard deviations."""
_TYPICAL_QUANTILE = 0.75  # of power over irradiance; above the median, so that stops and limits do not lower it


def brief_stops(records: pl.DataFrame, zone: str) -> pl.DataFrame:
    """The share of each quarter hour for which the plant or an inverter stood still in the sun, having run in the rest.

    Takes validated records that are shorter than a quarter hour. Gives `time`, `day`, `sensor` (the inverter, or null
    for the plant) and `time_share`.

    The plant stands still where its power is at most `STANDSTILL` of the quarter hour's highest, and no inverter runs.
    An inverter that reads as little, or nothing, stands still if the meter lacks more than half of what that inverter
    would have made.
    """
    records = records.filter(pl.col("power").is_not_null()) if records["power"].has_nulls() else records
    if not (records["seconds"] < QUARTER_HOUR).any():
        return frame(BRIEF_STOPS)
    rows = with_quarter_hours(records, zone)
    quarters = _Quarters(rows if rows["interval"].is_sorted() else rows.sort("interval", maintain_order=True))
    stopped = quarters.plant_stopped()
    shares = [(None, quarters.mean(stopped * 1.0)), *quarters.inverters_stopped(stopped).items()]
    tables = [
        pl.DataFrame({"time": quarters.starts, "time_share": share})
        .filter(pl.col("time_share") > 0)
        .with_columns(pl.col("time_share").clip(0, 1), sensor=pl.lit(name, pl.String), day=local(zone).dt.date())
        for name, share in shares
    ]
    return conformed(BRIEF_STOPS, pl.concat(tables))


class _Quarters:
    """Records with a valid power, by quarter hour."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self._rows, self._groups = rows, Groups(microseconds(rows["interval"]), rows["seconds"].to_numpy())
        self.starts = rows["interval"].gather(self._groups.starts)
        self._power, self._inverters = rows["power"].to_numpy(), sensors_in(rows.columns, "inverter_power")
        sensed = rows.select(pl.coalesce("poa", "ghi")).to_series().to_numpy()
        # Without a pyranometer, the highest power of a quarter hour shows that the sun was up.
        inferred = STC_IRRADIANCE * self._highest(self._power) / max(self._power.max(), 1e-9)
        self._irradiance = np.maximum(np.where(np.isnan(sensed), inferred, sensed), 0)

    def mean(self, values: Floats) -> Floats:
        """Each quarter hour's mean, weighted by time."""
        return self._groups.mean(pl.Series(values))

    def _highest(self, values: Floats) -> Floats:
        return np.repeat(self._groups.largest(values), self._groups.sizes)

    def _is_off(self, values: Floats) -> Mask:
        """The sunny records with next to no power, or no reading, in a quarter hour in which the device also ran."""
        peak = np.fmax.reduce(values, initial=0)
        is_low = (self._irradiance > SUNNY_W_M2) & ~(values > STANDSTILL * peak)
        if not is_low.any():  # as in most months, which are spared the rest
            return np.asarray(is_low)
        highest = self._highest(values)
        return np.asarray(is_low & (highest > RUNNING * peak) & ~(values > STANDSTILL * highest))

    def plant_stopped(self) -> Mask:
        """The records in which the meter is off and no inverter runs."""
        stopped = self._is_off(self._power)
        for name in self._inverters if stopped.any() else ():
            values = array_unless_invalid(self._rows, name)
            stopped &= ~(values > RUNNING * np.nanmax(values, initial=0))
        if stopped.any() and (tick_kw := counter_tick_kw(self._rows)):
            # A counter also stands still between two ticks, or until the logger reads it again.
            typical_kw = _power_per_irradiance(self.mean(self._power), self.mean(self._irradiance)) * self._irradiance
            of_typical = pl.Series(
                np.where(stopped, np.nan, self._power / np.maximum(typical_kw, tick_kw)), nan_to_null=True
            )
            stopped &= (typical_kw > _MIN_TICKS * tick_kw) & (of_typical.backward_fill().to_numpy() < _CATCH_UP_FACTOR)
        return stopped

    def inverters_stopped(self, plant_stopped: Mask) -> dict[str, Floats]:
        """For each inverter that stopped while the plant ran, the share of each quarter hour that the meter confirms.

        An inverter's loss is its mean power, times the irradiation while it was off over that while it ran.
        """
        stops = {
            name: self._is_off(array_unless_invalid(self._rows, name)) & ~plant_stopped for name in self._inverters
        }
        if not any(is_off.any() for is_off in stops.values()):
            return {}
        shares, (made_kw, lost_kw) = {}, np.zeros((2, len(self.starts)))
        for name, is_off in stops.items():
            made_kw += (inverter_kw := self.mean(np.nan_to_num(array_unless_invalid(self._rows, name))))
            if is_off.any():
                shares[name] = self.mean(is_off * 1.0)
                irradiance_running = self.mean(self._irradiance * ~(is_off | plant_stopped))
                lost_kw += inverter_kw * self.mean(self._irradiance * is_off) / np.maximum(irradiance_running, 1e-9)
        metered_kw = self.mean(self._power)
        is_baseline = (lost_kw == 0) & (made_kw > 0) & (self.mean(self._irradiance) > SUNNY_W_M2)
        if not is_baseline.any():
            return {}
        meter_ratio = np.median(ratios := metered_kw[is_baseline] / made_kw[is_baseline])
        is_above_noise = lost_kw > _MIN_LOSS_DEVIATIONS * np.median(np.abs(ratios - meter_ratio)) * made_kw
        is_confirmed = is_above_noise & (metered_kw < meter_ratio * (made_kw + lost_kw / 2))
        return {name: share * is_confirmed for name, share in shares.items()}


def _power_per_irradiance(power: Floats, poa: Floats) -> float:
    """The plant's typical kW per W/m², from its better records. NaN if it never produced in the sun."""
    producing = (poa > 2 * SUNNY_W_M2) & (power > 0)
    return float(np.quantile(power[producing] / poa[producing], _TYPICAL_QUANTILE)) if producing.any() else np.nan
