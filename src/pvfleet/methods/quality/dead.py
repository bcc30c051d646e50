"""Readings that are stuck at one value, or otherwise dead. Night zeros, calm air, clipping and coarse rounding are not.

IEC TS 61724-2, Table 1, asks for a check on dead values. The rules here are pvfleet's, made for years of data.
Each function takes one sensor's readings, with NaN for those that are missing, and says which of them are dead.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.schemas.base import HOUR

_MIN_EQUAL_READINGS = 4
"""A sensor is stuck only if at least this many readings in a row are equal. That is one more than in IEC TS 61724-2,
Table 1, since years of data hold three alike by chance."""

STUCK_HOURS = {"poa": 1, "ghi": 1, "poa_rear": 3, "t_ambient": 3, "t_module": 3, "wind": 3}
"""A weather sensor is flagged `dead` if its readings stay equal for this many hours."""
_FINE_RESOLUTION = {"poa": 0.25, "ghi": 0.25, "poa_rear": 0.25, "t_ambient": 0.01, "t_module": 0.01, "wind": 0.01}
"""A weather sensor that rounds more coarsely than this, in W/m², °C or m/s, may stay equal for longer. The time grows
with the square root of the ratio."""
_MAX_STUCK_HOURS = {"poa": 24, "ghi": 24, "poa_rear": 24, "t_ambient": 48, "t_module": 48, "wind": 48}
"""However coarsely a weather sensor rounds, it is `dead` once its readings stay equal for this many hours."""
IDLE_LEVEL = {"poa": 20, "ghi": 20, "poa_rear": 20, "wind": 0.5}
"""Readings up to this level, in W/m² or m/s, are darkness or calm air, and may rightly stay equal."""
_MAX_NIGHT_HOURS = 30
"""A pyranometer is `dead` if it stays at one value for this many hours even in darkness, except at polar sites."""
_MAX_CALM_HOURS = 48
"""A wind sensor is `dead` if it stays at one value for this many hours even in calm air."""

_MIN_STUCK_POWER_HOURS = 0.5
"""Power must stay equal for at least this many hours to be stuck."""
_MIN_STUCK_POWER_SHARE = 0.02
"""Power that stays equal is compared with irradiance only above this share of the highest power."""
BRIGHT_W_M2 = 200
"""Irradiance above this, in W/m², is bright enough to show the plant's typical yield, or a dead rear sensor."""
_TYPICAL_QUANTILE = 0.75  # of power over irradiance; above the median, so that stops and limits do not lower it
_IRRADIANCE_MARGIN_FACTOR = 1.3
"""The irradiance is too low for a steady power if the typical yield would need over this many times as much, plus a
fixed margin."""
_IRRADIANCE_MARGIN_W_M2 = 50
"""This fixed margin, in W/m², is added to the irradiance before it is judged too low for a steady power."""
_MAX_RESOLUTION_SHARE = 0.1  # of the highest power; the most that is allowed for the meter's rounding
_MIN_UNSUPPORTED_HOURS = 0.25
"""Equal readings of power are `dead` only if the irradiance is too low for them, or stuck too, for this many hours."""
_MIN_UNSUPPORTED_SHARE = 0.1
"""Equal readings of power are `dead` only if the irradiance is too low for them, or stuck too, for this share of their
time."""
_MAX_FLAT_LINING_HOURS = 20
"""Power that stays equal for this many hours is `dead`, whatever the irradiance."""
_SET_POINT_TOLERANCE = 0.005
"""Levels of constant power that agree within this share are taken for one set point of a battery."""
_MIN_SET_POINT_RUNS = 3
"""Constant power is a battery's set point, and not `dead`, if it comes at the same level this many times."""

_DUSK_W_M2 = 20.0
"""Irradiance up to this, in W/m², is night for a reading of power that the logger repeats."""
_MAX_DAYLIGHT_SHARE = 0.25
"""A reading of power is repeated overnight only if less than this share of its time is daylight."""
_MIN_NIGHT_HOURS = 4
"""A last reading of power at dusk is `dead` if the logger repeats it for at least this many hours."""
_NIGHT_OFFSET_SHARE = 0.001
"""Constant power at night up to this share of the highest power is the meter's offset, and is not flagged."""
_CLEARLY_RUNNING_SHARE = 0.2
"""Above this share of its highest power, equipment clearly runs. A last reading at dusk lies below it, and inverters
must lie above it to refute a meter's 0."""
_MIN_UNMETERED_SHARE = 0.2
"""Inverters refute a meter's 0 only if the other meters leave more than this share of their power unexplained."""
_MAX_BRIEF_ZERO_HOURS = 6
"""A meter's run of zeros of up to this many hours is `dead` if the inverters refute any of it."""
_MIN_REFUTED_HOURS = 2
"""A meter's run of zeros of any length is `dead` if the inverters refute this many hours of it. A shifted clock
accounts for less."""
_MAX_FLAT_DEVIATION = 0.02
"""A meter that stays equal is `dead` if the inverters' sum varies meanwhile, with a standard deviation above this share
of its mean."""

_DARK_W_M2 = 2
"""An in-plane pyranometer is `dead` if it reads less than this, in W/m², while the plant produces."""
_PRODUCING_SHARE = 0.25
"""A dark pyranometer is `dead` only while the plant makes more than this share of its highest power."""


@dataclass(frozen=True)
class RowLengths:
    """How long each row is. A row is shorter than its record where sources with different intervals are joined."""

    seconds: Floats
    records: Floats
    """The share of a logged record that each row is."""

    @cached_property
    def is_even(self) -> bool:
        return bool(len(self.seconds) and np.ptp(self.seconds) == 0 and np.ptp(self.records) == 0)


class _Runs:
    """Runs of at least `shortest` equal readings. Missing readings do not interrupt one.

    Each run has a `level` and lasts `hours`. It `repeats` if it spans enough logged records to count as stuck.
    `starts` and `ends` are positions among the readings that are `present`.
    """

    def __init__(self, values: Floats, lengths: RowLengths, shortest: int = _MIN_EQUAL_READINGS) -> None:
        missing = np.isnan(values)
        self._size = len(values)
        self._rows = np.flatnonzero(~missing) if missing.any() else None
        self.present = self._of_present(values)
        if shortest == 1:
            self.starts = np.flatnonzero(np.diff(self.present, prepend=np.nan))
            self.ends = np.append(self.starts[1:], len(self.present))[: len(self.starts)]
        else:
            # Nearly every reading differs from the next, so only the repeats are counted.
            repeated = np.zeros(len(self.present) + 1, bool)
            repeated[1:-1] = self.present[1:] == self.present[:-1]
            edges = np.flatnonzero(repeated[1:] != repeated[:-1])
            starts, ends = edges[::2], edges[1::2] + 1
            self.starts, self.ends = (bounds[ends - starts >= shortest] for bounds in (starts, ends))
        self.level = self.present[self.starts]
        if lengths.is_even:
            seconds, records = ((self.ends - self.starts) * each[0] for each in (lengths.seconds, lengths.records))
        else:
            seconds, records = self.total(lengths.seconds), self.total(lengths.records)
        # The shares of a record may add up to a hair less than a whole one.
        self.hours, self.repeats = seconds / HOUR, records > _MIN_EQUAL_READINGS - 0.01

    def _of_present(self, per_row: Floats) -> Floats:
        return per_row if self._rows is None else per_row[self._rows]

    def total(self, per_row: Floats) -> Floats:
        """The sum over each run."""
        running = np.append(0, self._of_present(per_row).cumsum())
        return np.asarray(running[self.ends] - running[self.starts])

    def first(self, per_row: Mask) -> Mask:
        """The value at the start of each run."""
        return (per_row if self._rows is None else per_row[self._rows])[self.starts]

    def resolution(self, at_most: float) -> float:
        """The smallest change between two readings in a row."""
        changes = np.abs(np.diff(self.present))
        return float(changes[changes > 0].min(initial=at_most))

    def rows_of(self, chosen: Mask) -> Mask:
        """The rows that belong to the chosen runs."""
        mask = np.zeros(self._size, bool)
        for start, end in zip(self.starts[chosen], self.ends[chosen], strict=True):
            mask[slice(start, end) if self._rows is None else self._rows[start:end]] = True
        return mask


def dead_weather(values: Floats, lengths: RowLengths, channel: str, is_polar: bool) -> Mask:
    """The readings of irradiance, temperature or wind that stay equal for longer than weather does.

    The time allowed is `STUCK_HOURS` × √(the sensor's resolution / `_FINE_RESOLUTION`), kept between `STUCK_HOURS` and
    `_MAX_STUCK_HOURS`. Darkness and calm air are allowed far longer, and a polar night has no limit.
    """
    runs, least_hours, most_hours = _Runs(values, lengths), STUCK_HOURS[channel], _MAX_STUCK_HOURS[channel]
    suspect = (runs.level > IDLE_LEVEL.get(channel, -np.inf)) & (runs.hours >= least_hours)
    resolution = runs.resolution(np.inf) if suspect.any() else np.inf
    allowed_hours = np.clip(least_hours * np.sqrt(resolution / _FINE_RESOLUTION[channel]), least_hours, most_hours)
    stuck = suspect & (runs.hours >= allowed_hours)
    if channel == "wind":
        stuck |= runs.hours >= _MAX_CALM_HOURS
    elif not is_polar:
        stuck |= runs.hours >= max(most_hours, _MAX_NIGHT_HOURS)
    return runs.rows_of(stuck & runs.repeats)


def dead_power(values: Floats, lengths: RowLengths, poa: Floats, poa_frozen: Mask) -> Mask:
    """The readings of power, in kW, that stay equal although clipping or curtailment cannot explain it.

    Real flat-lining ends when the irradiance `poa`, in W/m², no longer supports it. A stuck reading goes on, or freezes
    together with the pyranometers (`poa_frozen`). A battery also gives steady power in the dark. But it starts there,
    or comes back to the same set point.
    """
    runs = _Runs(values, lengths)
    peak = runs.present.max(initial=0)
    candidates = (
        runs.repeats & (runs.level > max(_MIN_STUCK_POWER_SHARE * peak, 0)) & (runs.hours >= _MIN_STUCK_POWER_HOURS)
    )
    if not candidates.any():
        return runs.rows_of(candidates)
    bright = (poa > BRIGHT_W_M2) & (values > 0)
    kw_per_irradiance = np.quantile(values[bright] / poa[bright], _TYPICAL_QUANTILE) if bright.any() else np.inf
    resolution = runs.resolution(_MAX_RESOLUTION_SHARE * peak)
    most_irradiance = _IRRADIANCE_MARGIN_FACTOR * np.maximum(poa, 0) + _IRRADIANCE_MARGIN_W_M2
    unsupported = values > kw_per_irradiance * most_irradiance + resolution
    hours_unsupported = runs.total(lengths.seconds * (unsupported | poa_frozen)) / HOUR
    outlasts_sun = candidates & (
        hours_unsupported >= np.maximum(_MIN_UNSUPPORTED_HOURS, _MIN_UNSUPPORTED_SHARE * runs.hours)
    )
    levels = np.sort(runs.level[outlasts_sun])
    low, high = (np.searchsorted(levels, runs.level * (1 + side * _SET_POINT_TOLERANCE)) for side in (-1, 1))
    is_set_point = high - low >= _MIN_SET_POINT_RUNS
    is_battery = (runs.first(unsupported) | is_set_point) & (runs.total(poa_frozen * 1.0) == 0)
    return runs.rows_of((outlasts_sun & ~is_battery) | (candidates & (runs.hours >= _MAX_FLAT_LINING_HOURS)))


def repeated_overnight(values: Floats, lengths: RowLengths, poa: Floats) -> Mask:
    """The readings of power in which a logger repeats a sleeping inverter's last value until the morning.

    Power sinks to that value at dusk. A battery rises to its set point instead, and is at the same one on most nights.
    """
    runs = _Runs(values, lengths)
    peak, before = runs.present.max(initial=0), runs.present[np.maximum(runs.starts - 1, 0)]
    is_repeated = runs.repeats & (runs.hours >= _MIN_NIGHT_HOURS) & (before > runs.level)
    is_repeated &= (runs.level > _NIGHT_OFFSET_SHARE * peak) & (runs.level < _CLEARLY_RUNNING_SHARE * peak)
    if is_repeated.any():
        daylight = runs.total(lengths.seconds * (poa > _DUSK_W_M2))
        is_repeated &= daylight < runs.total(lengths.seconds) * _MAX_DAYLIGHT_SHARE
    levels = runs.level[is_repeated]
    is_set_point = (
        len(levels) >= _MIN_SET_POINT_RUNS
        and np.mean(np.abs(levels / np.median(levels) - 1) < _SET_POINT_TOLERANCE) > 0.5
    )
    return runs.rows_of(is_repeated & (not is_set_point))


def zero_while_inverters_run(meter: Floats, other_meters: Floats, inverters: Floats, lengths: RowLengths) -> Mask:
    """The zeros that a logger writes for a meter that it cannot reach, as the running inverters show.

    `other_meters` and `inverters` are sums in kW. At dawn and dusk a shifted clock also gives zeros while the inverters
    run, so a run of zeros that reaches into the night needs more evidence.
    """
    runs, unmetered = _Runs(meter, lengths, shortest=1), inverters - other_meters
    is_refuted = (unmetered > _MIN_UNMETERED_SHARE * inverters) & (
        inverters > _CLEARLY_RUNNING_SHARE * np.nanmax(inverters, initial=0)
    )
    refuted_hours = runs.total(lengths.seconds * is_refuted) / HOUR
    is_false = (refuted_hours >= _MIN_REFUTED_HOURS) | ((refuted_hours > 0) & (runs.hours <= _MAX_BRIEF_ZERO_HOURS))
    return runs.rows_of((runs.level == 0) & is_false) & ~(inverters <= 0)


def stuck_while_inverters_vary(meter: Floats, inverters: Floats, lengths: RowLengths) -> Mask:
    """A meter's readings that stay equal while the inverters' sum varies. Under a real limit, both are flat.

    The sum must vary by more than twice the meter's resolution too.
    """
    runs, known = _Runs(meter, lengths), ~np.isnan(inverters)
    count, total, squares = (runs.total(np.nan_to_num(inverters) ** exponent * known) for exponent in (0, 1, 2))
    mean = total / np.maximum(count, 1)
    deviation = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
    varies = deviation > np.maximum(_MAX_FLAT_DEVIATION * mean, 2 * runs.resolution(np.inf))
    return runs.rows_of(runs.repeats & (runs.level > 0) & (runs.hours >= _MIN_STUCK_POWER_HOURS) & varies)


def frozen_before(jumps: Mask, values: Floats, lengths: RowLengths) -> Mask:
    """The zeros of power from an energy counter that end in one of the impossible `jumps`.

    The counter stood still and then caught up, so the plant had not stopped.
    """
    runs = _Runs(values, lengths, shortest=1)
    ends_in_jump = np.append(jumps[~np.isnan(values)], False)[runs.ends]
    return runs.rows_of((runs.level == 0) & ends_in_jump)


def dark_while_producing(poa: Floats, power: Floats) -> Mask:
    """A pyranometer's readings that show night while the plant makes power, as when it is covered or cut off.

    Power that equals the reading before may itself be stuck, and does not count.
    """
    peak = np.nanmax(power, initial=0)
    dark: Mask = (poa < _DARK_W_M2) & (power > (_PRODUCING_SHARE * peak if peak > 0 else np.inf))
    dark[1:] &= power[1:] != power[:-1]
    return dark
