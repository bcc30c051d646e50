"""The likelihood of each way to cut a daily series into dry spells, and random draws from it.

Within a spell the log of performance falls along a line: from clean, or after a poor cleaning from some level, at a
rate of its own. Level and rate are Gaussian and are integrated out. The noise follows on from day to day (AR(1)).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask

LONGEST_SPELL = 120  # observed days; a longer one goes on as a spell that starts dirty


@dataclass(frozen=True)
class Noise:
    spread: float
    memory: float
    """The correlation of one day with the next."""


@dataclass(frozen=True)
class Dirt:
    rate: float
    """The mean loss per day."""
    rate_spread: float
    cleanings_per_day: float
    poor_share: float
    """Of spells, those that start dirty."""
    stays: float = 0.0
    """The share of the dirt that a cleaning leaves."""
    stays_spread: float = 0.1

    @property
    def left_over(self) -> tuple[float, float]:
        """The mean and variance of the loss at the start of a dirty spell."""
        typical = min(self.rate / self.cleanings_per_day, 0.1)
        return 0.7 * typical, typical**2


@dataclass(frozen=True)
class Days:
    time: Floats
    """In days."""
    scale: Floats
    """Each day's noise relative to the usual."""

    def whitened(self, values: Floats, noise: Noise, restarts: Mask | None = None) -> Floats:
        """What is new on each day, in units of its spread. At a restart nothing carries over."""
        carried, spread = self.carry(noise, restarts)
        shaped = values.T
        return np.asarray(((shaped - carried * np.roll(shaped, 1, axis=-1)) / spread).T)

    def carry(self, noise: Noise, restarts: Mask | None = None) -> tuple[Floats, Floats]:
        memory = noise.memory ** np.diff(self.time, prepend=-np.inf)
        memory = memory if restarts is None else np.where(restarts, 0, memory)
        # A noisy day says less about the next one.
        carried = memory * np.minimum(self.scale / np.roll(self.scale, 1), 1) / np.maximum(self.scale, 1)
        return carried, noise.spread * np.sqrt(self.scale**2 - (carried * np.roll(self.scale, 1)) ** 2)

    @property
    def cleaned_at(self) -> Floats:
        """When a spell that is first seen on each day began: in the middle of any gap before it."""
        return np.asarray(self.time - np.minimum(np.diff(self.time, prepend=self.time[0] - 1) - 1, 20) / 2)

    def clean_likelihood(self, values: Floats, noise: Noise) -> float:
        return float(-0.5 * (self.whitened(values, noise) ** 2).sum() - np.log(self.carry(noise)[1]).sum())


class Segmentation:
    """Sums over all cuts by the forward recursion. `loss` is how far each day lies below the clean level."""

    def __init__(self, days: Days, loss: Floats, noise: Noise, dirt: Dirt) -> None:
        from_clean, from_dirty = _spell_likelihoods(days, loss, noise, dirt)
        size, width = from_clean.shape
        steps = np.diff(days.time, prepend=-np.inf)
        stays = np.log1p(-dirt.cleanings_per_day) * np.minimum(steps, 60)
        # A cut trades the chance of no cleaning for that of one. The first day starts a spell anyway.
        cut = _windows(np.log(-np.expm1(stays)) - stays, width)
        poor = _windows(np.where(steps > 20, 0.7, dirt.poor_share), width)
        self._clean = np.exp(np.minimum(from_clean - from_dirty, 30)) * (1 - poor)
        self._clean /= self._clean + poor
        self._spell = from_dirty + cut + np.log(poor / (1 - self._clean + 1e-300))
        self._before = np.full(size + width, -np.inf)
        self._before[width - 1] = 0
        for last in range(size):
            self._before[last + width] = np.logaddexp.reduce(self._before[last : last + width] + self._spell[last])
        self.likelihood = float(self._before[-1] + stays.sum())

    def draw(self, rng: np.random.Generator) -> tuple[NDArray[np.intp], Mask]:
        """The first day of each spell, and whether it starts dirty."""
        size, width = self._spell.shape
        starts, dirty = [], []
        last = size - 1
        while last >= 0:
            chances = np.exp(
                self._before[last : last + width] + self._spell[last] - self._before[last + width]
            ).cumsum()
            choice = min(int(chances.searchsorted(rng.random() * chances[-1], "right")), width - 1)
            starts.append(last - (width - 1 - choice))
            dirty.append(rng.random() > self._clean[last, choice])
            last = starts[-1] - 1
        return np.array(starts[::-1]), np.array(dirty[::-1])


def _windows(values: Floats, width: int) -> Floats:
    """Row `last` holds the values of the days on which a spell that ends then may have begun, oldest first."""
    return sliding_window_view(np.concatenate([np.full(width - 1, values[0]), values]), width)


def _spell_likelihoods(days: Days, loss: Floats, noise: Noise, dirt: Dirt) -> tuple[Floats, Floats]:
    """For a spell that starts clean, and one that starts dirty."""
    width = min(LONGEST_SPELL, len(loss))
    start = _windows(days.cleaned_at, width)
    # Columns: the level's regressor, the rate's, and the loss beyond the mean rate. All count time from day zero.
    plain = np.column_stack([np.ones(len(loss)), days.time, loss - dirt.rate * days.time])
    later, first = days.whitened(plain, noise), plain / (noise.spread * days.scale)[:, None]

    def total(on_later_days: Floats, on_first_day: Floats) -> Floats:
        running = on_later_days.cumsum()
        return np.asarray(running[:, None] + _windows(on_first_day - running, width))

    def product(i: int, j: int) -> Floats:
        return total(later[:, i] * later[:, j], first[:, i] * first[:, j])

    aa, at, az = product(0, 0), product(0, 1), product(0, 2)
    ab = at - start * aa
    bb = product(1, 1) - start * (at + ab) + dirt.rate_spread**-2
    shift = dirt.rate * start
    bz = product(1, 2) - start * az + shift * ab
    zz = product(2, 2) + shift * (2 * az + shift * aa)
    az = az + shift * aa
    spreads = total(np.log(days.carry(noise)[1]), np.log(noise.spread * days.scale))
    from_clean = 0.5 * (bz**2 / bb - zz - np.log(np.maximum(bb, 1) * dirt.rate_spread**2)) - spreads
    mean, variance = dirt.left_over
    aa, az = aa - ab**2 / bb, az - ab * bz / bb
    precision = np.maximum(aa, 0) + 1 / variance
    gain = 0.5 * ((az + mean / variance) ** 2 / precision - mean**2 / variance - np.log(precision * variance))
    return from_clean, from_clean + np.maximum(gain, -30)
