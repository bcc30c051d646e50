"""Whether a plant soils, and the days on which it was cleaned, from its daily yield alone.

Only neighbouring days are compared. So no trend, and no step elsewhere in the history, changes what is found.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.tracking.trend import model
from pvfleet.methods.tracking.trend.model import YEAR_DAYS, Cleanings, Series
from pvfleet.methods.tracking.trend.noise import daily_noise, robust_deviation

PENALTY = 7.0  # in log likelihood, for each cut
_CORRELATED = 1.5  # by this much, the likeness of neighbouring days inflates the variance of a few days' mean
_LONGEST = 90  # days with data; a longer interval is cut where the level does not jump, which is no cleaning
_RATE_DEVIATION = 0.5  # of the mean rate, between intervals
_LAG = 5  # days with data, over which the usual slope is taken
_NEIGHBOURS = 4  # cleanings on either side, among which one is likely to be complete


def _usual_slope(series: Series) -> tuple[float, float]:
    """The median change per day, which the rare cleanings do not move, and its standard error."""
    time, values = series.time, series.values
    slopes = (values[_LAG:] - values[:-_LAG]) / (time[_LAG:] - time[:-_LAG])
    return float(np.median(slopes)), np.sqrt(np.pi / 2 / len(slopes)) * robust_deviation(_LAG * slopes) / _LAG


@dataclass(frozen=True)
class Cuts:
    """A series cut into straight lines."""

    series: Series
    is_declared: Mask
    fitted: Floats
    jumps: Floats
    """At each start, in standard deviations of a day's noise."""
    noise: float

    def chance_of_soiling(self) -> float:
        """Soiling builds up slowly and goes at once. Noise rises and falls alike, so either sign of that counts.

        Most days lie below those a few days before, by more than the trend explains. Or the level jumps up far more
        often than down.
        """
        if (self.jumps[self.is_declared] > 1).any():
            return 1.0
        series, (slope, error) = self.series, _usual_slope(self.series)
        if series.span > 1.5 * YEAR_DAYS:
            later = series.time >= series.time[0] + YEAR_DAYS
            yearly = series.values[later] - np.interp(series.time[later] - YEAR_DAYS, series.time, series.values)
            slope -= float(np.clip(np.median(yearly), -model.JUMP, model.JUMP)) / YEAR_DAYS
        else:
            error = float(np.hypot(error, model.SEASONAL_SLOPE))
        up, down = (np.clip(sign * self.jumps / 2 - 1, 0, 1).sum() for sign in (1, -1))
        if DEBUG:
            print(
                f"z {-slope / error:.1f} up {up:.1f} down {down:.1f} c {(up - 2 * down) / np.sqrt(up + down + 1):.1f}"
            )
        signs = (
            (-slope / error, model.SOILING_SLOPE_Z),
            ((up - 2 * down) / np.sqrt(up + down + 1), model.SOILING_JUMP_Z),
        )
        return max(float(np.interp(z, limits, (0, 1))) for z, limits in signs) if (self.jumps > 1).any() else 0.0

    def cleanings(self) -> Cleanings:
        """Each jump up, with how far it stays below the cleanings before it, and also below those after it."""
        days = np.flatnonzero((self.jumps > 1) | self.is_declared)
        levels = self.fitted[days]
        best = sliding_window_view(np.pad(levels, _NEIGHBOURS, constant_values=np.nan), _NEIGHBOURS)
        before, after = np.fmax.reduce(best[: len(days)], axis=1), np.fmax.reduce(best[_NEIGHBOURS + 1 :], axis=1)
        short = np.maximum(np.nan_to_num(np.fmin(before, after) - levels) - self.noise, 0)
        return Cleanings(days, short**2 / self.noise)


DEBUG = 0


def cut_into_lines(series: Series, declared: list[float]) -> Cuts:
    """Minimises ½ Σ residual² / variance + PENALTY · cuts, by optimal partitioning (Jackson et al., 2005).

    The series is free of season and weather. A line's level is free, and its slope is normal around the usual one.
    """
    time, noise, (usual, error) = series.time, daily_noise(series, series.values), _usual_slope(series)
    values, width = series.values - usual * time, min(_LONGEST, len(time))
    # Row d holds the days that lead up to d, latest first, so running sums along it are those of lines that end on d.
    t, y, w = (
        sliding_window_view(np.append(np.zeros(width - 1), own), width)[:, ::-1]
        for own in (time, values, (noise * series.scale) ** -2 / _CORRELATED)
    )
    t, y = t - t[:, :1], y - y[:, :1]
    sw, st, sy, stt, sty, syy = ((w * term).cumsum(axis=1) for term in (1, t, y, t * t, t * y, y * y))
    covariance = sty - st * sy / sw
    slope = covariance / (stt - st**2 / sw + np.hypot(_RATE_DEVIATION * usual, 3 * error) ** -2)
    cost = 0.5 * (syy - sy**2 / sw - slope * covariance) + PENALTY
    is_declared = np.isin(np.arange(len(time)), np.searchsorted(time, declared)) & (time > time[0])
    # No line runs across a declared cleaning.
    cost[:, 1:][
        sliding_window_view(np.append(np.zeros(width - 1), is_declared), width)[:, :0:-1].cumsum(axis=1) > 0
    ] = np.inf
    best, length = np.append(np.full(width - 1, np.inf), np.zeros(len(time) + 1)), np.zeros(len(time), int)
    for day in range(len(time)):
        totals = best[day : day + width][::-1] + cost[day]
        length[day] = totals.argmin()
        best[day + width] = totals[length[day]]
    fitted, starts, last = np.zeros(len(time)), np.zeros(len(time), bool), len(time) - 1
    while last >= 0:
        at, first = (last, length[last]), last - length[last]
        offsets = time[first : last + 1] - time[last] - st[at] / sw[at]
        fitted[first : last + 1] = values[last] + sy[at] / sw[at] + slope[at] * offsets
        starts[first], last = first > 0, first - 1
    return Cuts(series, is_declared, fitted + usual * time, starts * np.diff(fitted, prepend=0) / noise, noise)
