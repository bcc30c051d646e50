"""The size of the noise: robustly for a start, and then by maximum likelihood."""

from dataclasses import replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.gaussian import Covariance, Regression
from pvfleet.methods.trends.decomposition.model.noise import Noise
from pvfleet.methods.trends.decomposition.model.priors import CLEANINGS_DIFFER, JUMP, LEAST_NOISE, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Series, Terms
from pvfleet.methods.trends.decomposition.model.smooth import LINE
from pvfleet.methods.trends.decomposition.model.soiling import Soiling

_MEDIAN_TO_DEVIATION = 1.4826  # of the absolute values of a normal variate
_OUTLIER_SIGMAS = 3.0  # standard deviations of a day, beyond which a change is a jump or an outlier
_HALF_WEEK = 3  # days on either side of a day
_BETWEEN_LEVELS = 1.5  # a day within a step is as far out as this many times the smaller of the changes around it
_RATE_OVER_ITS_SPREAD = 3  # a first guess: the typical soiling rate over its spread between intervals
_OPTIMISER = {"ftol": 1e-5, "maxiter": 20, "eps": 1e-5}
_RANGE = 10.0  # the factor within which a fitted deviation stays of its first guess


def robust_deviation(values: Floats) -> float:
    """The standard deviation as the median absolute deviation gives it, and at least `LEAST_NOISE`."""
    return max(_MEDIAN_TO_DEVIATION * float(np.median(np.abs(values - np.median(values)))), LEAST_NOISE)


def daily_noise(series: Series, values: Floats) -> float:
    """The standard deviation of a typical day, from the changes over two days, which jumps and trends hardly move."""
    return robust_deviation((values[2:] - values[:-2]) / np.hypot(series.scale[2:], series.scale[:-2]))


def fitted(series: Series, terms: Terms, covariance: Covariance) -> Regression:
    """The posterior of the terms' coefficients, for the series under this noise."""
    products = covariance.products(np.column_stack([terms.columns, series.values]))
    return Regression.of(products[:-1, :-1], products[:-1, -1], terms.deviation)


def _weekly_median(values: Floats) -> Floats:
    weeks = np.lib.stride_tricks.sliding_window_view(np.pad(values, _HALF_WEEK, "reflect"), 2 * _HALF_WEEK + 1)
    return np.asarray(np.median(weeks, axis=1))


def without_waves(series: Series, smooth: Terms) -> Floats:
    """The values less a first fit of season and weather.

    Large jumps are subtracted for that fit, and the level may wander far, so it rests on the changes from day to day.
    """
    noise, changes = daily_noise(series, series.values), np.diff(_weekly_median(series.values), prepend=np.nan)
    jumps = np.where(np.abs(changes) > _OUTLIER_SIGMAS * noise, changes, 0).cumsum()
    without_jumps = replace(series, values=series.values - jumps)
    mean = fitted(without_jumps, smooth, Noise(noise, noise, _RANGE * noise).covariance(series, None)).mean
    return np.asarray(series.values - smooth.columns[:, LINE:] @ mean[LINE:])


def rough_slope(series: Series, values: Floats) -> float:
    """A first slope per day: the median change over a year, limited to the size of a `JUMP`.

    Subtracting it keeps the search for cleanings from depending on the plant's rate.
    """
    if not series.repeats:
        return 0.0
    later = series.time >= series.time[0] + YEAR_DAYS
    changes = values[later] - np.interp(series.time[later] - YEAR_DAYS, series.time, values)
    return float(np.clip(np.median(changes), -JUMP, JUMP)) / YEAR_DAYS


def with_outliers_downweighted(series: Series, smooth: Terms) -> Series:
    """The series with a larger noise on its outlying days.

    A day that is u · `_OUTLIER_SIGMAS` standard deviations from its week's median gets √(1 + 4u⁴) times its scale.
    A step moves that median along, and is no outlier. But one in the middle of a day leaves that day between levels.
    And one odd day beside a large fall would misdate it and shrink its size, so the days around count as far out too.
    """
    rest = without_waves(series, smooth)
    week, noise = _weekly_median(rest), daily_noise(series, rest)
    changes = np.abs(np.diff(np.pad(week, 1, "edge")))
    distance = np.maximum(np.abs(rest - week), _BETWEEN_LEVELS * np.minimum(changes[1:], changes[:-1]))
    padded = np.pad(week, _HALF_WEEK, "edge")
    half_the_fall = (padded[: -2 * _HALF_WEEK] - padded[2 * _HALF_WEEK :]) / 2
    near_a_fall = half_the_fall * (half_the_fall > _OUTLIER_SIGMAS * noise)
    far = np.maximum(distance, near_a_fall) / (_OUTLIER_SIGMAS * series.scale * noise)
    return replace(series, scale=series.scale * np.sqrt(1 + 4 * far**4))


def first_guess(daily: float, soiling: Soiling | None) -> Noise:
    """The noise to start from: the variance of `daily_noise`, shared evenly between white and weather."""
    noise = Noise(daily / np.sqrt(2), daily / np.sqrt(2), daily)
    if soiling is None:
        return noise
    rate = soiling.typical_rate
    return replace(noise, interval_rate=rate / _RATE_OVER_ITS_SPREAD, interval_start=CLEANINGS_DIFFER, walk=rate)


def likeliest_noise(series: Series, terms: Terms, soiling: Soiling | None, start: Noise) -> Noise:
    """The noise by maximum likelihood. It minimises rᵀ Σ⁻¹ r + ln |Σ| for the residuals r of a fit under `start`."""
    from scipy.optimize import minimize

    rest = series.values - terms.columns @ fitted(series, terms, start.covariance(series, soiling)).mean
    first = np.log([value for value in vars(start).values() if value])

    def cost(logarithms: Floats) -> float:
        covariance = Noise(*np.exp(logarithms)).covariance(series, soiling)
        return float(covariance.squares(rest[:, None])[0] + covariance.log_determinant) / len(rest)

    bounds = [(value - np.log(_RANGE), value + np.log(_RANGE)) for value in first]
    best = minimize(cost, first, method="L-BFGS-B", bounds=bounds, options=_OPTIMISER)
    return Noise(*np.exp(best.x).tolist())
