"""The likelihood of each way to cut a daily series into dry spells, and random draws from it.

Within a spell the log of performance falls along a line: from clean, or after a poor cleaning from some level, at a
rate of its own. Level and rate are Gaussian and are integrated out. The noise follows on from day to day (AR(1)).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask

LONGEST_SPELL = 120  # observed days; a longer one goes on as a spell that starts dirty
_DAYS_IN_CACHE, _DAYS_IN_ONE_STEP = 64, 40
_NEGLIGIBLE = -80.0  # as a logarithm; exp() is slow where it underflows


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
        steps = np.diff(days.time, prepend=-np.inf)
        stays = np.log1p(-dirt.cleanings_per_day) * np.minimum(steps, 60)
        # A cut trades the chance of no cleaning for that of one. The first day starts a spell anyway.
        spells = _Spells(days, loss, noise, dirt, cut=np.log(-np.expm1(stays)) - stays)
        size, width = len(loss), spells.width
        self._spell, self._clean = np.empty((size, width)), np.empty((size, width), np.float32)
        for first in range(0, size, _DAYS_IN_CACHE):
            rows = slice(first, first + _DAYS_IN_CACHE)
            self._spell[rows], self._clean[rows] = spells.ending_on(rows)
        self._before = np.full(size + width, -np.inf)
        self._before[width - 1] = 0
        self._earlier = sliding_window_view(self._before, width)
        for first in range(0, size, _DAYS_IN_ONE_STEP):
            self._advance(first, min(first + _DAYS_IN_ONE_STEP, size))
        self.likelihood = float(self._before[-1] + stays.sum())

    def _advance(self, first: int, end: int) -> None:
        """The recursion over these days as one triangular system, or over their halves if that overflows."""
        from scipy.linalg.blas import dtrsv

        spell, width = self._spell[first:end], self._spell.shape[1]
        terms = self._earlier[first:end] + spell
        largest = terms.max(axis=1)
        from_earlier = largest + np.log(np.exp(np.maximum(terms - largest[:, None], _NEGLIGIBLE)).sum(axis=1))
        # All is taken relative to a cut on every day, which is one of the ways, and so nothing underflows.
        scale = from_earlier[0] + spell[:, -1].cumsum() - spell[0, -1]
        day, before = _pairs(end - first)
        links = np.zeros((end - first, end - first), order="F")
        with np.errstate(over="ignore"):
            links[day, before] = -np.exp(spell[day, width + before - day] + scale[before] - scale[day])
            totals = dtrsv(links, np.exp(from_earlier - scale), lower=1, diag=1)
        if np.isfinite(totals).all() or end - first == 1:
            self._before[first + width : end + width] = scale + np.log(totals)
        else:
            self._advance(first, (first + end) // 2)
            self._advance((first + end) // 2, end)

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


@cache
def _pairs(days: int) -> tuple[NDArray[np.intp], ...]:
    return np.tril_indices(days, -1)


class _Spells:
    """Any spell's sums of products are differences of running sums."""

    def __init__(self, days: Days, loss: Floats, noise: Noise, dirt: Dirt, cut: Floats) -> None:
        self.width, self._dirt = min(LONGEST_SPELL, len(loss)), dirt
        # a is the level's regressor, t the rate's, and z the loss beyond the mean rate. All count time from day zero.
        plain = np.column_stack([np.ones(len(loss)), days.time, loss - dirt.rate * days.time])
        later, first = days.whitened(plain, noise), plain / (noise.spread * days.scale)[:, None]
        pairs = (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)
        on_later_days, on_first_day = ([own[:, i] * own[:, j] for i, j in pairs] for own in (later, first))
        # The noise's own spreads and the cut only add to z·z, as -2 × their logarithm.
        on_later_days[-1] += 2 * np.log(days.carry(noise)[1])
        on_first_day[-1] += 2 * (np.log(noise.spread * days.scale) - cut)
        self._running = [values.cumsum() for values in on_later_days]
        self._opening = [_windows(a - b, self.width) for a, b in zip(on_first_day, self._running, strict=True)]
        self._start = _windows(days.cleaned_at, self.width)
        self._poor = _windows(np.where(np.diff(days.time, prepend=-np.inf) > 20, 0.7, dirt.poor_share), self.width)

    def ending_on(self, rows: slice) -> tuple[Floats, Floats]:
        """Each spell's log likelihood, and the chance that it starts clean."""
        dirt, start, poor = self._dirt, self._start[rows], self._poor[rows]
        aa, at, az, tt, tz, zz = (a[rows, None] + b[rows] for a, b in zip(self._running, self._opening, strict=True))
        ab = at - start * aa
        bb = tt - start * (at + ab) + dirt.rate_spread**-2
        shift = dirt.rate * start
        bz = tz - start * az + shift * ab
        zz += shift * az
        az += shift * aa
        zz += shift * az
        from_clean = 0.5 * (bz**2 / bb - zz - np.log(np.maximum(bb, 1) * dirt.rate_spread**2))
        (mean, variance), coupling = dirt.left_over, ab / bb
        precision = np.maximum(aa - ab * coupling, 0) + 1 / variance
        level = az - bz * coupling + mean / variance
        gain = np.maximum(0.5 * (level**2 / precision - mean**2 / variance - np.log(precision * variance)), -30)
        clean = np.exp(np.maximum(-gain, _NEGLIGIBLE)) * (1 - poor)
        either = clean + poor
        return from_clean + gain + np.log(either), clean / either
