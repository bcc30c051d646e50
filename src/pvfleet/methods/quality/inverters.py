"""Which inverters are down, as against silent while the meter shows them producing."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.quality.combine import power_step
from pvfleet.methods.quality.flags import FALSE
from pvfleet.schemas.channels import flag_column, sensors_in

SUNNY = 100.0  # W/m²; below this an inverter may rightly be off
_QUIET = 0.05  # of what its peers make
RUNNING = 0.05  # of the highest reading
STANDSTILL = 0.02  # of what the plant would make
_FEWEST_TOGETHER = 8  # records
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class InverterStates:
    """Masks of inverters by records, and figures for each record."""

    names: list[str]
    down: Mask
    silent: Mask
    unsure: Mask
    """Records in which the meter lacks only a part of what the inverters marked `down` would make."""
    plant_down: Mask
    down_share: Floats
    """The part of the plant's capacity that is down."""
    sizes: Floats
    """Of each inverter, against its peers."""

    def part_of(self, inverters: Mask) -> Floats:
        """Of what is down in each record, the part that is marked in this mask of inverters by records."""
        whole = self.sizes @ self.down
        return np.asarray(self.sizes @ (self.down & inverters) / np.where(whole > 0, whole, np.inf))


@dataclass(frozen=True)
class Usual:
    """What a plant does when it runs. NaN stands for what the records do not show."""

    per_irradiance: float
    peak: float
    """The highest reading of any inverter."""
    sizes: tuple[float, ...]
    """Of each inverter, against its peers."""


def power_per_irradiance(power: Floats, poa: Floats) -> float:
    """The plant's usual kW per W/m², from its better records. NaN if it never produced in the sun."""
    producing = (poa > 2 * SUNNY) & (power > 0)
    return float(np.quantile(power[producing] / poa[producing], 0.75)) if producing.any() else np.nan


def usual_operation(records: pl.DataFrame, rating_kw: float | None) -> Usual:
    # With a coarse counter, most records of zero are only waiting for its next tick.
    coarse = rating_kw and power_step(records)
    ratio = (
        (rating_kw or 0) / 1250 if coarse else power_per_irradiance(*(records[c].to_numpy() for c in ("power", "poa")))
    )
    inverters = _Inverters(records)
    return Usual(ratio, inverters.highest, inverters.own_sizes())


def inverter_states(
    records: pl.DataFrame,
    rating_kw: float | None,
    usual: Usual | None = None,
    in_service: Mapping[str, tuple[date, date]] | None = None,
) -> InverterStates:
    """From `power`, `poa` and the inverters' own columns, by what is `usual` in them unless that is given.

    An inverter is no part of the plant outside the days on which it is `in_service`.
    """
    usual, inverters = usual or usual_operation(records, rating_kw), _Inverters(records)
    names, power, poa = inverters.names, records["power"].to_numpy(), records["poa"].to_numpy()
    expected = np.fmax(usual.per_irradiance, (rating_kw or 0) * 1e-6) * poa
    plant_down = (poa > SUNNY) & (power <= STANDSTILL * expected) & (expected > 2 * power_step(records))
    plant_down &= ~inverters.is_any_running(usual.peak)
    all_quiet = (poa > SUNNY) & ~(inverters.peak > 0) & (power > 0) & (usual.peak > 0)
    if not inverters.highest > 0.03 * usual.peak:
        nothing = np.zeros((len(names), len(power)), bool)
        silent = nothing | (all_quiet & ~plant_down)
        return InverterStates(
            names, nothing | plant_down, silent, power < -np.inf, plant_down, plant_down * 1.0, np.ones(len(names))
        )
    inverters.set_sizes(np.array(usual.sizes))
    level, brightest = inverters.level, np.nanmax(inverters.level)
    daylight = np.where(np.isnan(poa), level > 0.15 * brightest, (poa > SUNNY) & (level > 0.03 * brightest))
    zero, blank = inverters.quiet(daylight)
    total = inverters.sizes.sum() * level
    for name, (first, last) in (in_service or {}).items():
        index, exists = names.index(name), records["day"].is_between(first, last).to_numpy()
        zero[index] &= exists
        blank[index] &= exists
        total = total - inverters.sizes[index] * level * ~exists
    quiet = np.asarray((zero | blank).any(axis=0))
    complete = daylight & ~quiet & (power > 0)
    meter_per_inverter = np.median(power[complete] / total[complete]) if complete.any() else 0.99
    down, share, unsure = np.zeros(zero.shape, bool), np.zeros(len(power)), np.zeros(len(power), bool)
    for rows in inverters.in_pieces(quiet):
        down[:, rows], lost, unsure[rows] = _blamed(
            meter_per_inverter * total[rows] - power[rows],
            inverters.sizes[:, None] * level[rows],
            zero[:, rows],
            blank[:, rows],
        )
        share[rows] = np.nan_to_num(lost / total[rows])
    down |= plant_down
    silent = (((zero | blank) & ~np.isnan(power)) | all_quiet) & ~down
    return InverterStates(
        names, down, silent, unsure & ~plant_down, plant_down, np.where(plant_down, 1.0, share), inverters.sizes
    )


def believed(records: pl.DataFrame, name: str) -> Floats:
    """A last value that the logger holds says no more than a blank."""
    values, flags = records[name].to_numpy(), records[flag_column(name)].to_numpy() & int(FALSE)
    return np.where(flags > 0, np.nan, values) if flags.any() else values


class _Inverters:
    """Each one's usual size, and their common level in each record, going by those that produce."""

    def __init__(self, records: pl.DataFrame) -> None:
        self.names = sensors_in(records.columns, "inverter_power")
        self._readings = [believed(records, name) for name in self.names]
        self.peak = reduce(np.fmax, self._readings, np.full(records.height, np.nan))
        self.highest = float(np.nanmax(self.peak, initial=0))

    def is_any_running(self, usual_peak: float) -> Mask:
        """If the meter then shows nothing, the power went to a battery or to the site's load."""
        return np.asarray(self.peak > RUNNING * usual_peak)

    def own_sizes(self) -> tuple[float, ...]:
        if not self.highest > 0:
            return (np.nan,) * len(self.names)
        strong = self.peak > 0.2 * self.highest
        middle, rows = self._medians(strong, np.ones(len(self.names)))[strong], np.flatnonzero(strong)
        running = sum(
            (~np.isnan(self._producing(values[rows], rows)) for values in self._readings), np.zeros(len(rows))
        )
        # While a large or a small one is off, the middle is that of other inverters.
        together = running >= 0.9 * np.sort(running)[-_FEWEST_TOGETHER:][0]
        shares = (self._producing(values[rows], rows) / middle for values in self._readings)
        best = (share[together] if np.isfinite(share[together]).any() else share for share in shares)
        return tuple(float(column_medians(share[:, None])[0]) for share in best)

    def set_sizes(self, sizes: Floats) -> None:
        self.sizes = np.where(np.isnan(sizes), np.nanmedian(sizes), sizes)
        self.level = self._medians(self.peak > 0, self.sizes)

    def in_pieces(self, wanted: Mask) -> list[NDArray[np.intp]]:
        """Those rows, so few at a time that years of many inverters take little memory."""
        rows, size = np.flatnonzero(wanted), max(_VALUES_AT_ONCE // len(self.names), 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def quiet(self, daylight: Mask) -> tuple[Mask, Mask]:
        """Where each reports next to nothing, and where it does not report."""
        zero, blank = np.zeros((2, len(self.names), len(daylight)), bool)
        for index, values in enumerate(self._readings):
            zero[index] = daylight & (values <= _QUIET * self.sizes[index] * self.level)
            blank[index] = daylight & np.isnan(values)
        return zero, blank

    def _producing(self, values: Floats, rows: NDArray[Any]) -> Floats:
        return np.where(values > 0.01 * self.peak[rows], values, np.nan)

    def _medians(self, wanted: Mask, sizes: Floats) -> Floats:
        medians = np.full(len(wanted), np.nan)
        for rows in self.in_pieces(wanted):
            values = np.array([own[rows] for own in self._readings])
            medians[rows] = column_medians(self._producing(values, rows) / sizes[:, None])
        return medians


def _blamed(shortfall: Floats, expected: Floats, zero: Mask, blank: Mask) -> tuple[Mask, Floats, Mask]:
    """The inverters that are down, the power lost by them, and whether only some of them can be.

    The meter's shortfall is put down first to the inverters that report zero, then to those that report nothing.
    """
    down, lost, unsure = np.zeros(zero.shape, bool), np.zeros(len(shortfall)), np.zeros(len(shortfall), bool)
    # Without a meter's reading, a zero is believed and a blank is not.
    for quiet, rest in ((zero, np.nan_to_num(shortfall, nan=np.inf)), (blank, shortfall)):
        half_of_one, of_all = expected.min(axis=0, where=quiet, initial=np.inf) / 2, expected.sum(axis=0, where=quiet)
        some, only_some = rest - lost > half_of_one, rest - lost < of_all - half_of_one
        down |= quiet & some
        unsure |= some & only_some
        lost = lost + np.where(some, np.where(only_some, rest - lost, of_all), 0)
    return down, lost, unsure
