"""Which inverters are down, as against silent while the meter shows them producing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.quality.combine import power_step
from pvfleet.schemas.channels import sensors_in

SUNNY = 100.0  # W/m²; below this an inverter may rightly be off
_QUIET = 0.05  # of what its sisters make
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class InverterStates:
    """Masks of inverters by records, and figures for each record."""

    names: list[str]
    down: Mask
    silent: Mask
    plant_down: Mask
    down_share: Floats
    """The part of the plant's capacity that is down."""


def power_per_irradiance(power: Floats, poa: Floats) -> float:
    """The plant's usual kW per W/m², from its better records. NaN if it never produced in the sun."""
    producing = (poa > 2 * SUNNY) & (power > 0)
    return float(np.quantile(power[producing] / poa[producing], 0.75)) if producing.any() else np.nan


def inverter_states(records: pl.DataFrame, rating_kw: float | None) -> InverterStates:
    """From `power`, `poa` and the inverters' own columns. Inverters may differ in size."""
    names = sensors_in(records.columns, "inverter_power")
    power, poa = records["power"].to_numpy(), records["poa"].to_numpy()
    step = power_step(records)
    # With a coarse counter, most records of zero are only waiting for its next tick.
    usual = power_per_irradiance(power, poa) if not step or not rating_kw else rating_kw / 1250
    usual = float(np.fmax(usual, 0 if rating_kw is None else rating_kw * 1e-6))
    plant_down = (poa > SUNNY) & (power <= 0.02 * usual * poa) & (usual * poa > 2 * step)
    peak = records.select(pl.max_horizontal(names)).to_series().to_numpy() if names else np.zeros(0)
    if not np.nanmax(peak, initial=0) > 0:
        nothing = np.zeros((len(names), len(power)), bool)
        return InverterStates(names, nothing | plant_down, nothing, plant_down, plant_down.astype(float))
    inverters = _Inverters(records.select(names), peak)
    level, brightest = inverters.level, np.nanmax(inverters.level)
    daylight = np.where(np.isnan(poa), level > 0.15 * brightest, (poa > SUNNY) & (level > 0.03 * brightest))
    zero, blank = inverters.quiet(daylight)
    quiet, total = np.asarray((zero | blank).any(axis=0)), inverters.sizes.sum() * level
    complete = daylight & ~quiet & (power > 0)
    meter_per_inverter = np.median(power[complete] / total[complete]) if complete.any() else 0.99
    down, share = np.zeros(zero.shape, bool), np.zeros(len(power))
    for rows in inverters.in_pieces(quiet):
        down[:, rows], lost = _blamed(
            meter_per_inverter * total[rows] - power[rows],
            inverters.sizes[:, None] * level[rows],
            zero[:, rows],
            blank[:, rows],
        )
        share[rows] = np.nan_to_num(lost / total[rows])
    down |= plant_down
    all_quiet = (poa > SUNNY) & ~(peak > 0) & (power > 0)
    silent = (((zero | blank) & ~np.isnan(power)) | all_quiet) & ~down
    return InverterStates(names, down, silent, plant_down, np.where(plant_down, 1.0, share))


class _Inverters:
    """Each one's usual size, and their common level in each record, going by those that produce."""

    def __init__(self, readings: pl.DataFrame, peak: Floats) -> None:
        self._readings, self._peak = readings, peak
        strong = peak > 0.2 * np.nanmax(peak)
        middle = self._medians(strong, np.ones(readings.width))[strong]
        shares = (self._producing(column.to_numpy()[strong], strong) / middle for column in readings)
        sizes = np.array([column_medians(share[:, None])[0] for share in shares])
        self.sizes = np.where(np.isnan(sizes), np.nanmedian(sizes), sizes)
        self.level = self._medians(peak > 0, self.sizes)

    def in_pieces(self, wanted: Mask) -> list[NDArray[np.intp]]:
        """Those rows, so few at a time that years of many inverters take little memory."""
        rows, size = np.flatnonzero(wanted), max(_VALUES_AT_ONCE // self._readings.width, 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def quiet(self, daylight: Mask) -> tuple[Mask, Mask]:
        """Where each reports next to nothing, and where it does not report."""
        zero, blank = np.zeros((2, self._readings.width, len(daylight)), bool)
        for index, column in enumerate(self._readings):
            values = column.to_numpy()
            zero[index] = daylight & (values <= _QUIET * self.sizes[index] * self.level)
            blank[index] = daylight & np.isnan(values)
        return zero, blank

    def _producing(self, values: Floats, rows: NDArray[Any]) -> Floats:
        return np.where(values > 0.01 * self._peak[rows], values, np.nan)

    def _medians(self, wanted: Mask, sizes: Floats) -> Floats:
        medians = np.full(len(wanted), np.nan)
        for rows in self.in_pieces(wanted):
            values = self._readings[rows].to_numpy().T
            medians[rows] = column_medians(self._producing(values, rows) / sizes[:, None])
        return medians


def _blamed(shortfall: Floats, expected: Floats, zero: Mask, blank: Mask) -> tuple[Mask, Floats]:
    """The inverters that are down, and the power lost by them.

    The meter's shortfall is put down first to the inverters that report zero, then to those that report nothing.
    """
    zeros_down = ~(shortfall < expected.min(axis=0, where=zero, initial=np.inf) / 2)
    by_zeros = np.where(zeros_down, expected.sum(axis=0, where=zero), 0)
    rest = shortfall - by_zeros
    blanks_down = rest > expected.min(axis=0, where=blank, initial=np.inf) / 2
    by_blanks = np.where(blanks_down, np.minimum(expected.sum(axis=0, where=blank), rest), 0)
    return (zero & zeros_down) | (blank & blanks_down), by_zeros + by_blanks
