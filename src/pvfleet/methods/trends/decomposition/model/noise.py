"""The noise: white, plus weather that lasts for days, plus a level that wanders over months.

Cov(d, e) = (white · scale[d])² · [d = e] + weather² · exp(−|d − e| / 2.5) + wander² · exp(−|d − e| / 90)
"""

from dataclasses import dataclass

from pvfleet.methods.trends.decomposition.gaussian import Covariance, Process
from pvfleet.methods.trends.decomposition.model.priors import WANDER_DAYS, WEATHER_DAYS
from pvfleet.methods.trends.decomposition.model.series import Series
from pvfleet.methods.trends.decomposition.model.soiling import Soiling

WANDER, SOILING = 1, slice(2, None)  # positions among the processes


@dataclass(frozen=True)
class Noise:
    """The standard deviations of the noise's parts. The last three are those of `Soiling.processes`."""

    white: float
    weather: float
    wander: float
    interval_rate: float = 0.0
    interval_start: float = 0.0
    walk: float = 0.0

    def covariance(self, series: Series, soiling: Soiling | None) -> Covariance:
        """The covariance of the days' noise, with the random part of soiling if the plant soils."""
        processes = [
            Process.stationary(series.time, self.weather, WEATHER_DAYS),
            Process.stationary(series.time, self.wander, WANDER_DAYS),
            *(soiling.processes(self.interval_rate, self.interval_start, self.walk) if soiling else []),
        ]
        return Covariance((self.white * series.scale) ** 2, processes)
