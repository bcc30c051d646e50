"""A capacity with its random uncertainty, which respects that the records of one day are not independent."""

from dataclasses import dataclass

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.capacity.regression import Conditions, PowerFit

_MAX_AUTOCORRELATION = 0.7
"""The random uncertainty allows for a correlation between neighbouring days of at most this."""


@dataclass(frozen=True)
class CapacityEstimate:
    """A capacity and its random U95, in kW."""

    capacity: float
    random_u95: float
    ordinary_u95: float
    """From the ordinary standard error, which takes every record as independent."""
    scatter: float
    """The standard deviation of the records about the fit or the mean, as a share of their mean power."""
    fit: PowerFit | None = None


def _coverage_factor(degrees_of_freedom: int) -> float:
    """Student's t for a two-sided interval of 95 %."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))


def day_by_day_u95(without_each: Floats) -> float:
    """The random U95 of a capacity in kW, from the capacities C_i with each of n days left out.

    U95 = t(n − 1)·√((n − 1)/n · Σ(C_i − mean C)² · (1 + ρ)/(1 − ρ)), where ρ is the autocorrelation of neighbouring
    days. Few days understate the observed autocorrelation r, by about (1 + 3r)/n, and show it poorly. So
    ρ = (r + (1 + 3·max(r, 0))/n)·n/(n + 2), limited to between 0 and `_MAX_AUTOCORRELATION`.
    Source: the jackknife's variance. The factor in ρ is that for the mean of an AR(1) series.
    """
    deviations, days = without_each - without_each.mean(), len(without_each)
    squares = float(deviations @ deviations)
    observed = float(deviations[1:] @ deviations[:-1]) / squares if squares > 0 else 0.0
    autocorrelation = float(
        np.clip((observed + (1 + 3 * max(observed, 0)) / days) * days / (days + 2), 0, _MAX_AUTOCORRELATION)
    )
    return float(
        _coverage_factor(days - 1)
        * np.sqrt((days - 1) / days * squares * (1 + autocorrelation) / (1 - autocorrelation))
    )


def estimate_of(fit: PowerFit, at: Conditions) -> CapacityEstimate:
    """A regression's power at the reporting conditions, in kW, with its random U95.

    That U95 is the larger of the jackknife's over days and the ordinary one from the regression's standard error.
    """
    ordinary_u95 = _coverage_factor(fit.degrees_of_freedom) * fit.standard_error_at(at)
    by_day = 0.0 if fit.without_each_day is None else day_by_day_u95(fit.without_each_day @ fit.terms_at(at))
    return CapacityEstimate(fit.power_at(at), max(by_day, ordinary_u95), ordinary_u95, fit.regression_error, fit)


def estimate_of_mean(
    values: Floats, day_starts: np.typing.NDArray[np.intp], weights: Floats | None
) -> CapacityEstimate:
    """The mean of corrected powers in kW, weighted if `weights` are given, with its random U95.

    `day_starts` has the index of each day's first value. The U95 is the larger of the jackknife's over days and the
    ordinary one, t·s/√n.
    """
    size, weights = len(values), np.ones(len(values)) if weights is None else weights
    mean, spread = float(np.average(values, weights=weights)), float(values.std(ddof=1))
    ordinary_u95 = _coverage_factor(size - 1) * spread / size**0.5
    sum_of_other_days, weight_of_other_days = (
        part.sum() - np.add.reduceat(part, day_starts) for part in (values * weights, weights)
    )
    by_day = day_by_day_u95(sum_of_other_days / weight_of_other_days)
    return CapacityEstimate(mean, max(by_day, ordinary_u95), ordinary_u95, spread / mean)
