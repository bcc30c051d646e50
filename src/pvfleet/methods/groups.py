"""Sums and means over neighbouring rows. On sorted records this is several times faster than a `group_by`."""

from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats

_ROUNDING = 1e-12  # a smaller relative spread is no variation


class Groups:
    """The runs of equal `keys`. Missing values are left out, and a group that has no others gives NaN."""

    def __init__(self, keys: NDArray[Any], seconds: NDArray[Any]) -> None:
        self.starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
        self.sizes = np.diff(self.starts, append=len(keys))
        self._seconds = seconds

    @cached_property
    def _is_even(self) -> bool:
        return bool((self._seconds == self._seconds[:1]).all())

    @cached_property
    def _is_grid(self) -> bool:
        return bool(len(self.sizes) and (self.sizes == self.sizes[0]).all())

    def total(self, values: NDArray[Any]) -> Floats:
        """Each group's sum. Unlike the other methods, it gives NaN if any value is missing."""
        if self._is_grid and values.dtype == float:
            return np.asarray(values.reshape(len(self.starts), -1) @ np.ones(self.sizes[0]))
        return np.add.reduceat(values, self.starts, dtype=float)

    def sum_and_count(self, values: Floats) -> tuple[Floats, NDArray[Any]]:
        """Each group's sum of the values that are present, and their number."""
        sums = self.total(values)
        if not np.isnan(sums).any():
            return sums, self.sizes
        missing = np.isnan(values)
        counts = self.sizes - np.add.reduceat(missing, self.starts, dtype=np.int32)
        return np.where(counts > 0, self.total(np.where(missing, 0, values)), np.nan), counts

    def integral(self, values: Floats) -> Floats:
        """Each group's Σ value × seconds."""
        return self.sum_and_count(values * self._seconds)[0]

    def mean(self, values: pl.Series) -> Floats:
        """Each group's mean, weighted by time."""
        if not values.count():
            return np.full(len(self.starts), np.nan)
        numbers = values.to_numpy()
        if self._is_even:
            sums, counts = self.sum_and_count(numbers)
            return np.asarray(sums / counts)
        return self.integral(numbers) / self.total(self._seconds * ~np.isnan(numbers))

    def deviation(self, values: Floats) -> Floats:
        """Each group's sample standard deviation."""
        sums, counts = self.sum_and_count(values)
        squares = self.sum_and_count((values - np.repeat(sums / counts, self.sizes)) ** 2)[0]
        return np.asarray(np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan)))

    def correlation(self, a: Floats, b: Floats) -> Floats:
        """Each group's Pearson correlation, over the rows that have both values. It is 0 where one does not vary.

        It is computed from sums of squares, which is precise only for values that centre on about zero.
        """
        missing = np.isnan(a + b)
        a, b = np.where(missing, 0, a), np.where(missing, 0, b)
        count = np.maximum(self.sizes - np.add.reduceat(missing, self.starts, dtype=np.int32), 1)
        sum_a, sum_b, aa, bb = map(self.total, (a, b, a * a, b * b))
        spreads = (aa - sum_a**2 / count) * (bb - sum_b**2 / count)
        scale = np.sqrt(np.where(spreads > _ROUNDING * aa * bb, spreads, np.inf))
        return np.asarray((self.total(a * b) - sum_a * sum_b / count) / scale)

    def largest(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.fmax.reduceat(values, self.starts)

    def any_bits(self, flags: NDArray[Any]) -> NDArray[Any]:
        """The flags that are set in any row of each group."""
        return np.bitwise_or.reduceat(flags, self.starts) if flags.any() else flags[: len(self.starts)]
