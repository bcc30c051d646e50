"""The size of the noise, and of the differences between soiling intervals, by maximum likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.tracking.trend.gaussian import Covariance, Process, Regression
from pvfleet.methods.tracking.trend.model import LEAST_NOISE, WANDER_DAYS, WEATHER_DAYS, Series, Soiling, Terms

_MEDIAN_TO_DEVIATION = 1.4826  # of the absolute values of a normal variate
_PLAIN_JUMP = 3.0  # standard deviations of a day, in the change of the week's median
BETWEEN = 1.5
_OUTLIER = 3.0  # standard deviations from the week's median


@dataclass(frozen=True)
class Noise:
    """Standard deviations."""

    white: float
    weather: float
    wander: float
    soiling_rate: float = 0.0
    soiling_start: float = 0.0
    soiling_walk: float = 0.0

    def covariance(self, series: Series, soiling: Soiling | None) -> Covariance:
        processes = [
            Process.stationary(series.time, self.weather, WEATHER_DAYS),
            Process.stationary(series.time, self.wander, WANDER_DAYS),
            *(soiling.processes(self.soiling_rate, self.soiling_start, self.soiling_walk) if soiling else []),
        ]
        return Covariance((self.white * series.scale) ** 2, processes)


def robust_deviation(values: Floats) -> float:
    return max(_MEDIAN_TO_DEVIATION * float(np.median(np.abs(values - np.median(values)))), LEAST_NOISE)


def daily_noise(series: Series, rest: Floats) -> float:
    """From the changes over two days, which no jump and no trend disturbs."""
    return robust_deviation((rest[2:] - rest[:-2]) / np.hypot(series.scale[2:], series.scale[:-2]))


def fitted(series: Series, terms: Terms, covariance: Covariance) -> Regression:
    solved = covariance.solve(terms.columns)
    return Regression.of(terms.columns.T @ solved, solved.T @ series.values, terms.deviation)


def without_waves(series: Series, smooth: Terms) -> Floats:
    """The values less a first fit of season and weather, which goes by the changes from day to day.

    Plain jumps are closed for that fit, since they would bend it.
    """
    noise, changes = daily_noise(series, series.values), np.diff(_weekly_median(series.values), prepend=np.nan)
    closed = replace(series, values=series.values - np.where(np.abs(changes) > _PLAIN_JUMP * noise, changes, 0).cumsum())
    mean = fitted(closed, smooth, Noise(noise, noise, 10 * noise).covariance(series, None)).mean
    return np.asarray(series.values - smooth.columns[:, 2:] @ mean[2:])


def _weekly_median(values: Floats) -> Floats:
    return np.asarray(np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "reflect"), 7), axis=1))


def with_outliers_doubted(series: Series, terms: Terms) -> Series:
    """A day far from its week's median gets a larger scale, as under Student t noise. A step moves that median along."""
    rest = without_waves(series, terms)
    noise, week = daily_noise(series, rest), _weekly_median(rest)
    # A jump in the middle of a day leaves that day between the two levels.
    changes = np.abs(np.diff(np.pad(week, 1, "edge")))
    distance = np.maximum(np.abs(rest - week), BETWEEN * np.minimum(changes[1:], changes[:-1])) / (series.scale * noise * _OUTLIER)
    return replace(series, scale=series.scale * np.sqrt(1 + 4 * distance**4))


def first_guess(series: Series, smooth: Terms, soiling: Soiling | None) -> tuple[Noise, Terms]:
    """The noise to start from, and the smooth terms with those of soiling."""
    daily = daily_noise(series, without_waves(series, smooth))
    noise = Noise(0.7 * daily, 0.7 * daily, daily)
    if soiling is None:
        return noise, smooth
    rate = soiling.usual_rate
    return replace(noise, soiling_rate=rate / 3, soiling_start=0.08, soiling_walk=rate), smooth + soiling.terms()


def likeliest_noise(series: Series, terms: Terms, soiling: Soiling | None, start: Noise) -> Noise:
    """Maximises the likelihood of the residuals. No deviation falls below a tenth of where it starts."""
    from scipy.optimize import minimize

    rest = series.values - terms.columns @ fitted(series, terms, start.covariance(series, soiling)).mean
    first = np.log([value for value in vars(start).values() if value])

    def cost(logarithms: Floats) -> float:
        covariance = Noise(*np.exp(logarithms)).covariance(series, soiling)
        return float(rest @ covariance.solve(rest[:, None])[:, 0] + covariance.log_determinant) / len(rest)

    bounds = [(value - np.log(10), value + np.log(10)) for value in first]
    best = minimize(cost, first, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "maxiter": 20, "eps": 1e-5})
    return Noise(*np.exp(best.x).tolist())
