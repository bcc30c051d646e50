"""Which inverters are down, as against silent while the meter shows them producing."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.quality.combine import power_step
from pvfleet.schemas.channels import sensors_in

SUNNY = 100.0  # W/m²; below this an inverter may rightly be off
_QUIET = 0.05  # of what its sisters make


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
    readings = records.select(names).to_numpy().T if names else np.zeros((0, len(power)))
    if not np.nanmax(readings, initial=0) > 0:
        nothing = np.zeros(readings.shape, bool)
        return InverterStates(names, nothing | plant_down, nothing, plant_down, plant_down.astype(float))
    expected, level = _expected_power(readings)
    daylight = np.where(
        np.isnan(poa), level > 0.15 * np.nanmax(level), (poa > SUNNY) & (level > 0.03 * np.nanmax(level))
    )
    zero, blank = daylight & (readings <= _QUIET * expected), daylight & np.isnan(readings)
    shortfall = _shortfall(power, expected, zero | blank, daylight)
    lost_by_zeros, lost_by_blanks = np.where(zero, expected, 0).sum(axis=0), np.where(blank, expected, 0).sum(axis=0)
    # The meter's shortfall is put down first to the inverters that report zero, then to those that report nothing.
    smallest_zero = np.where(zero, expected, np.inf).min(axis=0)
    zeros_down = ~(shortfall < smallest_zero / 2)
    rest = shortfall - np.where(zeros_down, lost_by_zeros, 0)
    blanks_down = rest > np.where(blank, expected, np.inf).min(axis=0) / 2
    down = (zero & zeros_down) | (blank & blanks_down) | plant_down
    all_quiet = (poa > SUNNY) & ~(readings > 0).any(axis=0) & (power > 0)
    silent = (((zero | blank) & ~np.isnan(power)) | all_quiet) & ~down
    lost = np.where(zeros_down, lost_by_zeros, 0) + np.where(blanks_down, np.minimum(lost_by_blanks, rest), 0)
    share = np.where(plant_down, 1.0, np.nan_to_num(lost / expected.sum(axis=0)))
    return InverterStates(names, down, silent, plant_down, share)


def _expected_power(readings: Floats) -> tuple[Floats, Floats]:
    """What each inverter would make, going by its usual size and its producing sisters; and their common level."""
    peak = np.fmax.reduce(readings, axis=0)
    producing = np.where((readings > 0.01 * peak) & (peak > 0), readings, np.nan)
    strong = peak > 0.2 * np.nanmax(peak)
    sizes = column_medians((producing[:, strong] / column_medians(producing[:, strong])).T)
    sizes = np.where(np.isnan(sizes), np.nanmedian(sizes), sizes)[:, None]
    level = column_medians(producing / sizes)
    return sizes * level, level


def _shortfall(power: Floats, expected: Floats, quiet: Mask, daylight: Mask) -> Floats:
    """How far the meter is below what it would read with every inverter running."""
    total = expected.sum(axis=0)
    complete = daylight & ~quiet.any(axis=0) & (power > 0)
    meter_per_inverter = np.median(power[complete] / total[complete]) if complete.any() else 0.99
    shortfall: Floats = meter_per_inverter * total - power
    return shortfall
