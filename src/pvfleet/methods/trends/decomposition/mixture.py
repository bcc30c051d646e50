"""An estimate as a weighted mixture of normal distributions."""

from dataclasses import dataclass

import numpy as np

from pvfleet.methods.arrays import Floats

_LEAST_VARIANCE = 1e-20  # keeps an exact component from dividing by zero
_SEARCHED_DEVIATIONS = 5  # the ends of an interval are sought within this many of each mean


@dataclass(frozen=True)
class Mixture:
    """A quantity's posterior: a normal distribution under each explanation."""

    weights: Floats
    means: Floats
    variances: Floats

    @staticmethod
    def normal(mean: float, deviation: float) -> "Mixture":
        return Mixture(np.ones(1), np.full(1, float(mean)), np.full(1, float(deviation) ** 2))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.weights @ (self.variances + (self.means - self.mean) ** 2)))

    def summary(self) -> "Mixture":
        """The one normal distribution with the same mean and variance."""
        return Mixture.normal(self.mean, self.deviation)

    def __mul__(self, factor: float) -> "Mixture":
        return Mixture(self.weights, self.means * factor, self.variances * factor**2)

    def __add__(self, other: "Mixture") -> "Mixture":
        """The distribution of the sum of two independent quantities."""
        return Mixture(
            np.outer(self.weights, other.weights).ravel(),
            np.add.outer(self.means, other.means).ravel(),
            np.add.outer(self.variances, other.variances).ravel(),
        )

    def interval(self) -> tuple[float, float]:
        """The central 95 % interval, stretched to hold the mean if a far explanation pulls that out."""
        from scipy.optimize import brentq
        from scipy.special import ndtr

        deviations = np.sqrt(np.maximum(self.variances, _LEAST_VARIANCE))
        reach = _SEARCHED_DEVIATIONS * deviations
        low, high = (self.means - reach).min(), (self.means + reach).max()

        def short_of(value: float, share: float) -> float:
            return float(self.weights @ ndtr((value - self.means) / deviations)) - share

        ends = [brentq(short_of, low, high, args=(share,)) for share in (0.025, 0.975)]
        return min(ends[0], self.mean), max(ends[1], self.mean)
