"""Each day's charge of the combiners, inputs and strings, in the records that all peers share."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.devices.quarter_hours import QuarterHours
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.schemas.tables.equipment import DAY_PARTS

_MIN_CURRENT_SHARE = 0.15
"""A record counts only while the strongest of the peers carries more than this share of their highest current in the
month. Below that, the sensors' offsets decide."""
_MIN_CURRENT_A = 0.5
"""Peers are compared only in a month in which one of them carries more than this many amperes. Only a reading above
this can count as frozen."""
_FROZEN_DAY_SHARE = 0.6
"""A device's day is left out as frozen if its current repeats exactly in more than this share of the day's quarter
hours, night included."""
_MIN_COVERAGE_SHARE = 0.9
"""A device's day counts only if it has readings for at least this share of the daylight."""
_MIN_QUARTER_HOURS = 9
"""A day counts only if the peers share at least this many quarter hours of daylight."""

_HIGHEST_CURRENT_QUANTILE = 0.99
_DC_KINDS = ("combiner", "mppt", "string")


def dc_groups(equipment: Equipment) -> dict[str, list[str]]:
    """The DC devices under each parent, which are each other's peers."""
    groups: dict[str, list[str]] = {}
    for name, device in equipment.devices.items():
        if device.kind in _DC_KINDS and device.parent:
            groups.setdefault(device.parent, []).append(name)
    return groups


def current_days(month: QuarterHours, equipment: Equipment) -> Iterator[pl.DataFrame]:
    """A month's rows of `current_days`, with a frame for each group of peers.

    Peers are compared by their charge in Ah. If each of them has a voltage, they are compared by their energy in kWh.
    """
    groups = dc_groups(equipment)

    def current_of(name: str) -> Floats:
        """In A. A device without a sensor carries the sum of the devices within it."""
        if sensors := equipment.columns_of(name, "dc_current"):
            return np.asarray(np.abs(month.of(sensors).sum(axis=0)))
        return np.asarray(
            np.sum([current_of(child) for child in groups[name]] if name in groups else month.of([]), axis=0)
        )

    for members in (members for members in groups.values() if len(members) > 1):
        amps = np.array([current_of(name) for name in members])
        if np.fmax.reduce(amps, axis=None) > _MIN_CURRENT_A:
            # Inputs that are tracked apart also differ in voltage, as with a shorted module.
            volts = [equipment.columns_of(name, "dc_voltage")[:1] for name in members]
            kilovolts = np.array([month.of(column)[0] for column in volts]) / 1000 if all(volts) else 1.0
            yield _of_group(month, members, amps, amps * kilovolts)


def _of_group(month: QuarterHours, members: list[str], amps: Floats, values: Floats) -> pl.DataFrame:
    """Each member's sum of `values` in each third of the day's daylight, and its highest current as `peak_a`.

    `amps` is in A and `values` in A or kW, both by member and quarter hour. A member that is frozen or lacks too much
    of the daylight has no row for that day. The sums take only the records that all the other members have.
    """
    sizes = month.days.sizes
    # A frozen reading would make the night look like daylight.
    is_frozen = (np.diff(amps, prepend=np.nan) == 0) & (amps > _MIN_CURRENT_A)
    frozen_days = month.daily_sums(is_frozen) > _FROZEN_DAY_SHARE * sizes
    strongest = np.nan_to_num(np.fmax.reduce(np.where(frozen_days.repeat(sizes, axis=1), np.nan, amps), axis=0))
    is_daylight = strongest > _MIN_CURRENT_SHARE * np.quantile(strongest, _HIGHEST_CURRENT_QUANTILE)
    is_present = np.isfinite(values) & is_daylight
    reports = (month.daily_sums(is_present) >= _MIN_COVERAGE_SHARE * month.daily_sums(is_daylight)) & ~frozen_days
    is_daylight &= (is_present | ~reports.repeat(sizes, axis=1)).all(axis=0)
    count = month.daily_sums(is_daylight)
    place_in_day = is_daylight.cumsum() - 1 - (count.cumsum() - count).repeat(sizes)
    third = 3 * place_in_day // count.clip(1).repeat(sizes)
    one_if_valid = np.where(reports & (count >= _MIN_QUARTER_HOURS), 1, np.nan)
    parts = {
        name: one_if_valid * month.daily_sums(np.where(is_daylight & (third == index), np.nan_to_num(values), 0)) / 4
        for index, name in enumerate(DAY_PARTS)
    }
    peaks = np.fmax.reduceat(amps, month.days.starts, axis=1)
    return month.as_rows(members, **parts, peak_a=peaks.astype(float)).drop_nulls(DAY_PARTS[0])
