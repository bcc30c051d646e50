"""Whether a plant soils, and the days on which it was cleaned, from its daily yield alone.

The clean level that they go by is a local one. So no trend, and no step elsewhere, changes what is found.
"""

from dataclasses import replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.noise import WANDER
from pvfleet.methods.trends.decomposition.model.priors import JUMP, LONG_GAP_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series, Terms
from pvfleet.methods.trends.decomposition.model.soiling import Cleanings, Soiling
from pvfleet.methods.trends.decomposition.solver.lines import Lines, Start, cut_into_lines
from pvfleet.methods.trends.decomposition.solver.noise import (
    daily_noise,
    first_guess,
    fitted,
    robust_deviation,
    rough_slope,
    without_waves,
)

_CORRELATED = 1.5  # by this much, the likeness of neighbouring days inflates the variance of a few days' mean
_FEW_DAYS = 5  # over which changes and running medians are taken
BEST_DAYS_PERCENTILE = 92  # on these a soiled plant is about clean
_CLEAN_DAYS = 201  # a first clean level goes by the best days of the half year before, or after
_ROUNDS = 2  # of fitting the clean level again
_ONLY_WASHES = 0.003  # the factor on the odds of an undeclared cleaning, where only declared washes show
_JUMPS_RARER = 4  # when testing for soiling, a jump is taken as this many times rarer than a cleaning
_SLOPE_ERRORS = 3  # standard errors of the median decline by which a line's slope may differ in that test
_MOST_LEFT = 0.5  # the largest share of the loss that whole cleanings are taken to leave
_LEAST_DEVIATION = 1e-9  # keeps a series without noise from dividing by zero
# In standard deviations of a day's noise.
_FAINT_JUMP, _CLEAR_JUMP = 2.5, 4.0  # a jump counts not at all at the first, and fully at the second
_POOR_CLEANING = 3.0  # a rise that does not reach the clean level must exceed this to be a cleaning
_FIRST_UNCERTAINTY, _LATER_UNCERTAINTY = 2.0, 0.5  # about the clean level


class SoilingFinder:
    """Looks for soiling in a series, after taking out its season, weather, trend and unmistakable steps."""

    def __init__(self, series: Series, smooth: Terms, context: Context) -> None:
        self._time, self._smooth, rest = series.time, smooth, without_waves(series, smooth)
        self._is_declared = np.isin(np.arange(len(rest)), np.searchsorted(self._time, context.cleanings)) & (
            self._time > self._time[0]
        )
        self._rain = np.full(len(rest), np.nan) if context.rain is None else context.rain
        self._odds_factor = 1.0  # `chance` lowers it where washes show, and no other cleaning does
        self.noise = daily_noise(series, rest)
        # The median change per day, which the rare cleanings do not move, and its standard error.
        slopes = (rest[_FEW_DAYS:] - rest[:-_FEW_DAYS]) / (self._time[_FEW_DAYS:] - self._time[:-_FEW_DAYS])
        self._slope = float(np.median(slopes))
        self._error = np.sqrt(np.pi / 2 / len(slopes)) * robust_deviation(_FEW_DAYS * slopes) / _FEW_DAYS
        steps = self._unmistakable_steps(rest)
        trend = rough_slope(series, rest - steps)
        self._slope, known = self._slope - trend, steps + trend * self._time
        self._series, self._rest = replace(series, values=series.values - known), rest - known

    def _unmistakable_steps(self, rest: Floats) -> Floats:
        """The sum so far of the jumps that soiling cannot make: down, or up to more than the plant gave for months."""
        from scipy.ndimage import maximum_filter1d, median_filter

        time, day, level = self._time, np.arange(len(rest)), median_filter(rest, _FEW_DAYS, mode="nearest")
        earlier, later = np.maximum(day - _FEW_DAYS // 2 - 1, 0), np.minimum(day + _FEW_DAYS // 2, day[-1])
        jump = level[later] - level[earlier] - self._slope * (time[later] - time[earlier])
        best = maximum_filter1d(level, _CLEAN_DAYS, mode="nearest", origin=_CLEAN_DAYS // 2)[earlier]
        least, change = max(_FAINT_JUMP * self.noise, JUMP / 2), np.diff(level, prepend=level[0])
        is_up = (level[later] - best > np.maximum(least, jump / 2)) & (time - time[0] > _CLEAN_DAYS / 2)
        is_down = (jump < -2 * least) & (change < -least) & (np.diff(time, prepend=time[0]) <= _FEW_DAYS)
        is_sharpest = np.abs(change) == maximum_filter1d(np.abs(change), 2 * _FEW_DAYS + 1)
        is_step = (is_up | is_down) & is_sharpest & (maximum_filter1d(self._is_declared, _FEW_DAYS) == 0)
        return np.asarray((jump * is_step).cumsum())

    def _lines(self, values: Floats, slope: tuple[float, float], starts: list[Start]) -> Lines:
        variance = _CORRELATED * (self.noise * self._series.scale) ** 2
        return cut_into_lines(self._time, values, variance, slope, starts, self._is_declared)

    def chance(self) -> float:
        """The probability that the plant soils. Call it before `soiling`, whose odds of a cleaning it may lower.

        Soiling builds up slowly and goes at once, while noise rises and falls alike. The strongest sign counts:
        - most days lie below those a few days before, by more than the trend explains;
        - the level jumps up far more often than down, by z = (up − down) / √(up + down + 1);
        - the level rises with the rains that end dry periods.
        A declared wash that shows makes it 1. It is 0 if the level never jumps up by more than a day's noise.
        """
        time, rest, slope, error = self._time, self._rest, self._slope, self._error
        jump_cost = -np.log(priors.CLEANINGS_PER_DAY / _JUMPS_RARER)
        anywhere = Start(rest, np.full(len(time), JUMP), np.full(len(time), jump_cost))
        slope_deviation = float(np.hypot(priors.RATES_DIFFER * slope, _SLOPE_ERRORS * error))
        lines = self._lines(rest, (slope, slope_deviation), [anywhere])
        jumps = (lines.after - lines.before) / self.noise
        if not self._series.repeats:
            error = float(np.hypot(error, priors.SEASONAL_SLOPE))
        up, down = (np.interp(sign * jumps, (_FAINT_JUMP, _CLEAR_JUMP), (0, 1)).sum() for sign in (1, -1))
        by_slope = np.interp(-slope / error, priors.SOILING_SLOPE_Z, (0, 1))
        by_jumps = np.interp((up - down) / np.sqrt(up + down + 1), priors.SOILING_JUMP_Z, (0, 1))
        by_rain = np.interp(self._rise_with_rain(), priors.SOILING_RAIN_Z, (0, 1))
        if (jumps[self._is_declared[lines.first]] > 1).any():
            self._odds_factor = float(max(by_jumps, by_rain, _ONLY_WASHES))
            return 1.0
        return float(max(by_slope, by_jumps, by_rain)) if (jumps > 1).any() else 0.0

    def _rise_with_rain(self) -> float:
        """The mean rise of the level across heavy rains that end a dry period, in standard errors.

        It is measured against the median rise across any day. A day whose rain is not known counts as wet.
        """
        _, wet_mm, heavy_mm = priors.RAIN_MM
        time, wet = self._time, np.flatnonzero(~(self._rain < wet_mm))
        if len(time) < 4 * _FEW_DAYS:
            return 0.0
        level = np.median(np.lib.stride_tricks.sliding_window_view(self._rest, _FEW_DAYS), axis=1)
        rises = level[_FEW_DAYS + 1 :] - level[: -_FEW_DAYS - 1]
        ends = wet[(np.diff(time[wet], prepend=time[0]) > priors.DRY_PERIOD_DAYS)]
        heavy = np.maximum(self._rain[ends], self._rain[np.minimum(ends + 1, len(time) - 1)]) >= heavy_mm
        at = ends[heavy & (ends >= _FEW_DAYS) & (ends - _FEW_DAYS < len(rises))] - _FEW_DAYS
        excess = (rises[at] - np.median(rises)).sum()
        return float(excess / np.sqrt(max(len(at), 1)) / max(rises.std(), _LEAST_DEVIATION))

    def unseen(self) -> float:
        """The mean loss that could hide in the noise: the highest likely rate, times the typical time between rains."""
        error = self._error if self._series.repeats else np.hypot(self._error, priors.SEASONAL_SLOPE)
        return float((max(-self._slope, 0) + priors.UNSEEN_Z * error) / priors.CLEANINGS_PER_DAY)

    def soiling(self, odds_factor: float = 1.0) -> Soiling:
        """The soiling term, with the likeliest cleanings.

        The cleanings are found against a clean level, which is then fitted again given the cleanings.
        `odds_factor` multiplies the odds of a cleaning.
        """
        from scipy.ndimage import percentile_filter

        series, smooth, typical = self._series, self._smooth, float(np.hypot(min(self._slope, 0), 2 * self._error))
        sides = (-(_CLEAN_DAYS // 2), _CLEAN_DAYS // 2)
        wander = np.minimum(
            *(percentile_filter(self._rest, BEST_DAYS_PERCENTILE, _CLEAN_DAYS, origin=s) for s in sides)
        )
        wander -= self.noise / 2
        cleanings = self._cleanings(wander - self._rest, wander, typical, 0.0, _FIRST_UNCERTAINTY, odds_factor)
        soiling = Soiling(self._time, cleanings, typical)
        for _ in range(_ROUNDS):
            terms, covariance = smooth + soiling.terms(), first_guess(self.noise, soiling).covariance(series, soiling)
            mean = fitted(series, terms, covariance).mean
            wander = covariance.processes_in((series.values - terms.columns @ mean)[:, None])[:, WANDER, 0]
            loss = smooth.columns @ mean[: len(smooth)] + wander - series.values
            rate, _, share = mean[len(smooth) :]
            rate, share = max(rate, typical / 2), float(np.clip(share, 0, _MOST_LEFT))
            cleanings = self._cleanings(loss, wander, rate, share, _LATER_UNCERTAINTY, odds_factor)
            soiling = Soiling(self._time, cleanings, typical)
        return soiling

    def _cleanings(
        self, loss: Floats, wander: Floats, rate: float, share: float, uncertainty: float, odds_factor: float
    ) -> Cleanings:
        """The cleanings, found by cutting the daily `loss` into rising lines that start about clean, or else anywhere.

        `wander` is the slow movement of the clean level, and `uncertainty` is that level's in days' noises. `rate` is
        the loss per day, and `share` is what a whole cleaning leaves. A cut is a cleaning if it is whole, if it is a
        large rise, or if it is declared.
        """
        reached = np.maximum(np.convolve(loss, [0, 0.5, 0.5])[: len(loss)], 0)  # the mean of the two days before
        gap_days = np.diff(self._time, prepend=-np.inf)
        days = np.minimum(gap_days, LONG_GAP_DAYS)
        by_rain = np.nan_to_num(np.interp(self._rain, priors.RAIN_MM, priors.RAIN_ODDS), nan=1)
        odds = self._odds_factor * odds_factor * by_rain
        cost, waited = -np.log(odds * np.expm1(priors.CLEANINGS_PER_DAY * days)), rate * (days - 1)
        poor = np.where(gap_days > LONG_GAP_DAYS, priors.POOR_CLEANINGS_IN_GAPS, priors.POOR_CLEANINGS)
        # A cleaning may lie anywhere in a gap. The loss since then is uniform, with a variance of waited² / 12.
        variance = (
            (uncertainty * self.noise) ** 2 + ((priors.CLEANINGS_DIFFER + share / 2) * reached) ** 2 + waited**2 / 12
        )
        clean = Start(share * reached + waited / 2, np.sqrt(variance), cost - np.log1p(-poor))
        anywhere = Start(loss, np.full(len(loss), JUMP), cost - np.log(poor))
        lines = self._lines(loss, (rate, priors.RATES_DIFFER * rate), [clean, anywhere])
        seems_whole = (lines.start == 0) | (lines.after < clean.mean[lines.first])
        # The clean level may have sagged into a long dry season. So a whole cleaning must also undo most of the fall.
        before, after = (level - wander[lines.first] for level in (lines.before, lines.after))
        cleanings, since, left = [], after[0], 0.0
        for line in range(1, len(before)):
            day, jump, fall = lines.first[line], before[line] - after[line], before[line] - since
            is_wash, undoes_the_fall = self._is_declared[day], jump > max(fall / 2 - self.noise, 0)
            is_whole = (seems_whole[line] and undoes_the_fall) or (is_wash and jump > self.noise)
            if is_whole or jump > _POOR_CLEANING * self.noise or is_wash:
                built_up = max(left + fall, jump, 0)
                cleanings.append((day, is_whole, built_up * (priors.WASH_LEAVES if is_wash and is_whole else 1)))
                since, left = after[line], share * built_up if is_whole else built_up - jump
        positions, whole, reached = np.array(cleanings).reshape(-1, 3).T
        return Cleanings(positions.astype(int), whole > 0, reached)
