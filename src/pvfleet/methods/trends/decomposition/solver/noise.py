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
_PLAIN = 3.0  # standard deviations of a day, at which a jump or an outlier is plain
_RANGE = 10.0  # the factor within which a fitted deviation stays of its first guess


def robust_deviation(values: Floats) -> float:
    return max(_MEDIAN_TO_DEVIATION * float(np.median(np.abs(values - np.median(values)))), LEAST_NOISE)


def daily_noise(series: Series, values: Floats) -> float:
    """From the changes over two days, which no jump and no trend disturbs."""
    return robust_deviation((values[2:] - values[:-2]) / np.hypot(series.scale[2:], series.scale[:-2]))


def fitted(series: Series, terms: Terms, covariance: Covariance) -> Regression:
    products = covariance.products(np.column_stack([terms.columns, series.values]))
    return Regression.of(products[:-1, :-1], products[:-1, -1], terms.deviation)


def _weekly_median(values: Floats) -> Floats:
    return np.asarray(np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "reflect"), 7), axis=1))


def without_waves(series: Series, smooth: Terms) -> Floats:
    """The values less a first fit of season and weather.

    Plain jumps are closed for that fit, and the level may wander far, so that it goes by the changes from day to day.
    """
    noise, changes = daily_noise(series, series.values), np.diff(_weekly_median(series.values), prepend=np.nan)
    closed = replace(series, values=series.values - np.where(np.abs(changes) > _PLAIN * noise, changes, 0).cumsum())
    mean = fitted(closed, smooth, Noise(noise, noise, _RANGE * noise).covariance(series, None)).mean
    return np.asarray(series.values - smooth.columns[:, LINE:] @ mean[LINE:])


def rough_slope(series: Series, values: Floats) -> float:
    """Per day: the median change over a year. What goes by values without it cannot depend on the plant's rate."""
    if not series.repeats:
        return 0.0
    later = series.time >= series.time[0] + YEAR_DAYS
    changes = values[later] - np.interp(series.time[later] - YEAR_DAYS, series.time, values)
    return float(np.clip(np.median(changes), -JUMP, JUMP)) / YEAR_DAYS


def with_outliers_downweighted(series: Series, smooth: Terms) -> Series:
    """A day that is u · 3 standard deviations from its week's median gets √(1 + 4u⁴) times its scale.

    A step moves that median along, and is no outlier. But one in the middle of a day leaves that day between levels.
    And one odd day beside a large fall would misdate it and shrink its size, so the days around count as far out too.
    """
    rest = without_waves(series, smooth)
    week, noise = _weekly_median(rest), daily_noise(series, rest)
    changes = np.abs(np.diff(np.pad(week, 1, "edge")))
    distance = np.maximum(np.abs(rest - week), 1.5 * np.minimum(changes[1:], changes[:-1]))
    padded = np.pad(week, 3, "edge")
    half_the_fall = (padded[:-6] - padded[6:]) / 2
    far = np.maximum(distance, half_the_fall * (half_the_fall > _PLAIN * noise)) / (_PLAIN * series.scale * noise)
    return replace(series, scale=series.scale * np.sqrt(1 + 4 * far**4))


def first_guess(daily: float, soiling: Soiling | None) -> Noise:
    """From the `daily_noise`, shared evenly between white and weather."""
    noise = Noise(daily / np.sqrt(2), daily / np.sqrt(2), daily)
    if soiling is None:
        return noise
    return replace(noise, own_rate=soiling.usual_rate / 3, own_start=CLEANINGS_DIFFER, walk=soiling.usual_rate)


def likeliest_noise(series: Series, terms: Terms, soiling: Soiling | None, start: Noise) -> Noise:
    """Minimises rᵀ Σ⁻¹ r + ln |Σ|, for the residuals r of a fit under the noise to `start` from."""
    from scipy.optimize import minimize

    rest = series.values - terms.columns @ fitted(series, terms, start.covariance(series, soiling)).mean
    first = np.log([value for value in vars(start).values() if value])

    def cost(logarithms: Floats) -> float:
        covariance = Noise(*np.exp(logarithms)).covariance(series, soiling)
        return float(covariance.squares(rest[:, None])[0] + covariance.log_determinant) / len(rest)

    bounds = [(value - np.log(_RANGE), value + np.log(_RANGE)) for value in first]
    best = minimize(cost, first, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5, "maxiter": 20, "eps": 1e-5})
    return Noise(*np.exp(best.x).tolist())
