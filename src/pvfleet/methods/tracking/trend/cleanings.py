"""Whether a plant soils, and the days on which it was cleaned, from its daily yield alone.

The clean level that they go by is a local one. So no trend, and no step elsewhere, changes what is found.
"""

from dataclasses import dataclass, replace

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.tracking.trend import model
from pvfleet.methods.tracking.trend.lines import Lines, Start, cut_into_lines
from pvfleet.methods.tracking.trend.model import YEAR_DAYS, Cleanings, Series, Soiling, Terms
from pvfleet.methods.tracking.trend.noise import daily_noise, first_guess, fitted, robust_deviation, without_waves

CORRELATED = 1.5  # by this much, the likeness of neighbouring days inflates the variance of a few days' mean
_LAG = 5  # days with data, over which the usual slope is taken
_CLEAN_DAYS, _CLEAN_QUANTILE = 201, 92  # a first clean level: the best tenth of four months
ROUNDS = 2
PARTIAL, OVER = 3, 2.5
TIGHT, POOR, ODDS, WANDER, SHARE = 0.5, 0.1, 0.04, 1.0, 0.08
DEBUG = 0
UP = DOWN = True


def _usual_slope(time: Floats, values: Floats) -> tuple[float, float]:
    """The median change per day, which the rare cleanings do not move, and its standard error."""
    slopes = (values[_LAG:] - values[:-_LAG]) / (time[_LAG:] - time[:-_LAG])
    return float(np.median(slopes)), np.sqrt(np.pi / 2 / len(slopes)) * robust_deviation(_LAG * slopes) / _LAG


@dataclass(frozen=True)
class _Finder:
    series: Series
    noise: float
    is_declared: Mask

    def lines(self, values: Floats, slope: tuple[float, float], starts: list[Start]) -> Lines:
        variance = CORRELATED * (self.noise * self.series.scale) ** 2
        return cut_into_lines(self.series.time, values, variance, slope, starts, self.is_declared)

    def chance(self, rest: Floats) -> float:
        """Soiling builds up slowly and goes at once, while noise rises and falls alike. Either sign of that counts.

        Most days lie below those a few days before, by more than the trend explains. Or the level jumps up far more
        often than down.
        """
        time, (slope, error) = self.series.time, _usual_slope(self.series.time, rest)
        anywhere = Start(rest, np.full(len(time), model.JUMP), np.full(len(time), -np.log(ODDS / 4)))
        lines = self.lines(rest, (slope, float(np.hypot(slope / 2, 3 * error))), [anywhere])
        jumps = (lines.after - lines.before) / self.noise
        if (jumps[self.is_declared[lines.first]] > 1).any():
            return 1.0
        if self.series.span > 1.5 * YEAR_DAYS:
            later = time >= time[0] + YEAR_DAYS
            yearly = np.median(rest[later] - np.interp(time[later] - YEAR_DAYS, time, rest))
            slope -= float(np.clip(yearly, *model.PLAUSIBLE_SLOPES)) / YEAR_DAYS
        else:
            error = float(np.hypot(error, model.SEASONAL_SLOPE))
        up, down = (np.clip((sign * jumps - 2.5) / 1.5, 0, 1).sum() for sign in (1, -1))
        if DEBUG: print(f"z {-slope / error:.1f} up {up:.1f} down {down:.1f}")
        signs = (-slope / error, model.SOILING_SLOPE_Z), ((up - down) / np.sqrt(up + down + 1), model.SOILING_JUMP_Z)
        return max(float(np.interp(z, limits, (0, 1))) for z, limits in signs) if (jumps > 1).any() else 0.0

    def cleanings(self, loss: Floats, sag: Floats, rate: float, share: float, level_doubt: float) -> Cleanings:
        """From the loss against the clean level. A soiling interval starts about clean, or else anywhere."""
        time = self.series.time
        reached = np.maximum(np.convolve(loss, [0, 0.5, 0.5])[: len(loss)], 0)
        steps = np.diff(time, prepend=-np.inf)
        cost = -np.log(np.expm1(ODDS * np.minimum(steps, model.LONGEST_BRIDGE)))
        poor = np.where(steps > model.LONGEST_BRIDGE, 0.5, POOR)
        waited = rate * (np.minimum(steps, model.LONGEST_BRIDGE) - 1)
        deviation = np.sqrt(level_doubt**2 + ((SHARE + share / 2) * reached) ** 2 + waited**2 / 12)
        clean = Start(share * reached + waited / 2, deviation, cost - np.log1p(-poor))
        anywhere = Start(loss, np.full(len(time), model.JUMP), cost - np.log(poor))
        lines = self.lines(loss, (rate, rate / 2), [clean, anywhere])
        seems_whole = (lines.start == 0) | (lines.after < clean.mean[lines.first])
        # The clean level may have sagged into a long dry season. So a whole cleaning also undoes most of the last fall.
        before, after = (own - sag[lines.first] for own in (lines.before, lines.after))
        found, since, left = [], after[0], 0.0
        for line in range(1, len(before)):
            day, jump = lines.first[line], before[line] - after[line]
            is_whole = seems_whole[line] and jump > max((before[line] - since) / 2 - self.noise, 0)
            if is_whole or jump > PARTIAL * self.noise or self.is_declared[day]:
                built_up = max(left + before[line] - since, jump, 0)
                found.append((day, is_whole, built_up))
                since, left = after[line], share * built_up if is_whole else built_up - jump
        days, whole, reached = np.array(found).reshape(-1, 3).T
        return Cleanings(days.astype(int), whole > 0, reached)


def _plain_steps(time: Floats, rest: Floats, noise: float, is_declared: Mask) -> Floats:
    """The sum so far of the jumps that soiling cannot make: down, or up to more than the plant gave for months."""
    from scipy.ndimage import maximum_filter1d, median_filter

    week = median_filter(rest, _LAG, mode="nearest")
    day, reach = np.arange(len(rest)), _LAG // 2 + 1
    earlier, later = np.maximum(day - reach, 0), np.minimum(day + reach - 1, day[-1])
    after, jump = week[later], week[later] - week[earlier] - _usual_slope(time, rest)[0] * (time[later] - time[earlier])
    best = maximum_filter1d(week, _CLEAN_DAYS, mode="nearest", origin=_CLEAN_DAYS // 2)[earlier]
    least = max(OVER * noise, model.JUMP / 2)
    is_up = (after - best > np.maximum(least, jump / 2)) & (time - time[0] > _CLEAN_DAYS / 2)
    change = np.diff(week, prepend=week[0])
    is_down = (jump < -2 * least) & (change < -least) & (np.diff(time, prepend=time[0]) <= _LAG)
    is_sharpest = np.abs(change) == maximum_filter1d(np.abs(change), 2 * _LAG + 1)
    return np.asarray(np.where(((is_up & UP) | (is_down & DOWN)) & is_sharpest & (maximum_filter1d(is_declared, _LAG) == 0), jump, 0).cumsum())


def find_soiling(series: Series, smooth: Terms, declared: list[float]) -> tuple[float, Soiling | None]:
    """The chance that the plant soils, and its cleanings if so. They and the clean level are estimated in turn."""
    from scipy.ndimage import percentile_filter

    time, rest = series.time, without_waves(series, smooth)
    is_declared = np.isin(np.arange(len(time)), np.searchsorted(time, declared)) & (time > time[0])
    finder = _Finder(series, daily_noise(series, rest), is_declared)
    steps = _plain_steps(time, rest, finder.noise, is_declared)
    if DEBUG: print("plain", [(time[i], round(100*steps[i]-100*steps[i-1],1)) for i in np.flatnonzero(np.diff(steps))+1])
    series, rest = replace(series, values=series.values - steps), rest - steps
    if not (chance := finder.chance(rest)):
        return 0.0, None
    sides = (percentile_filter(rest, _CLEAN_QUANTILE, _CLEAN_DAYS, origin=side * (_CLEAN_DAYS // 2)) for side in (-1, 1))
    wander = np.minimum(*sides) - finder.noise / 2
    loss = wander - rest
    slope, error = _usual_slope(time, rest)
    usual = float(np.hypot(min(slope, 0), 2 * error))
    rate, share, doubt = usual, 0.0, 2 * finder.noise
    for turn in range(ROUNDS + 1):
        soiling = Soiling(time, finder.cleanings(loss, wander, rate, share, doubt), usual)
        if turn == ROUNDS:
            break
        noise, terms = first_guess(series, smooth, soiling)
        covariance = replace(noise, wander=WANDER * noise.wander).covariance(series, soiling)
        mean = fitted(series, terms, covariance).mean
        wander = covariance.processes_in((series.values - terms.columns @ mean)[:, None])[:, 1, 0]
        loss = smooth.columns @ mean[: len(smooth)] + wander - series.values
        rate, share, doubt = max(float(mean[len(smooth)]), usual / 2), float(np.clip(mean[-1], 0, 0.5)), TIGHT * finder.noise
    return chance, soiling
