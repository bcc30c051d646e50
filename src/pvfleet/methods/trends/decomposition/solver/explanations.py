"""Every explanation of one series as a clean plant, or as one with given cleanings, and the fit under each.

An explanation says how far the level wanders, whether the trend bends, and what each jump was. Given that, the model is
a linear regression with normal noise, whose posterior and evidence are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.gaussian import Regression
from pvfleet.methods.trends.decomposition.model.jumps import SIGNIFICANT_Z, STEPS, Jump, Kind, jump_shapes, restlessness
from pvfleet.methods.trends.decomposition.model.noise import SOILING, Noise
from pvfleet.methods.trends.decomposition.model.priors import DATE_UNCERTAINTY_DAYS, UNCONSTRAINED, WANDER_LEVELS
from pvfleet.methods.trends.decomposition.model.series import Context, Series, Terms
from pvfleet.methods.trends.decomposition.model.smooth import LINE, bends, curves, line, log_plausibility
from pvfleet.methods.trends.decomposition.model.soiling import Soiling
from pvfleet.methods.trends.decomposition.solver.noise import daily_noise, first_guess, likeliest_noise, without_waves
from pvfleet.methods.trends.decomposition.solver.search import find_jumps, likeliest

_NEGLIGIBLE = 3e-4  # an explanation with a lower probability is dropped
_BENDS_WIDENED = 2.0  # for the year-by-year figures, the bends' priors are this much wider


@dataclass(frozen=True)
class Step:
    """A step change, at a time in days from the first day of data."""

    time: float
    kind: Kind
    size: float
    """The change of the logarithm."""
    deviation: float
    """The standard deviation of that size."""
    chance: float = 1.0
    partner: float | None = None
    """The time of the other step of a repair."""


@dataclass(frozen=True)
class Parts:
    """What a series is made of. Each array has a value for each day."""

    trend: Floats
    """The modules' level: the straight line with its bends."""
    line: Floats
    steps: Floats
    """The sum of the step changes so far."""
    season_and_weather: Floats
    soiling: Floats
    """The loss to soiling, which is positive."""
    cleaning: Floats
    """The chance that the plant was cleaned since the day before."""
    step_changes: list[Step]


@dataclass(frozen=True)
class ExplanationFit(Parts):
    """The parts under one explanation, with its slope per year."""

    slope: float
    slope_variance: float
    at_marks: Floats
    """The trend at the years' edges and middles with every bend allowed, so each year's rate rests on that year."""
    mark_covariance: Floats


@dataclass(frozen=True)
class _Explanation:
    wander: int
    """A position in `WANDER_LEVELS`."""
    bends: list[int]
    jump_shapes: list[int]
    log_odds: float


class Explanations:
    """The explanations of a series, for a clean plant or for one set of cleanings.

    The design matrix starts with the fixed columns, which all explanations have: the smooth terms and those of soiling.
    The bends come next, and the accounts of jumps last.
    """

    def __init__(self, series: Series, smooth: Terms, soiling: Soiling | None, context: Context, marks: Floats) -> None:
        time, end = series.time, float(marks.max())
        self._series, self._soiling, self._context, self._smooth = series, soiling, context, len(smooth)
        self._fixed = smooth + soiling.terms() if soiling else smooth
        self._bends = bends(time, end) if series.repeats else Terms.of(time, [])
        self._at_marks = line(marks, series.span).columns, bends(marks, end).columns[:, : len(self._bends)]
        noise, self._jumps = self._noise_and_jumps(
            first_guess(daily_noise(series, without_waves(series, smooth)), soiling)
        )
        self._accounts = jump_shapes(time, self._jumps, context, soiling.starts if soiling else None)
        self._terms = self._fixed + self._bends + Terms.of(time, [(a.column, a.deviation) for a in self._accounts])
        daily = float(np.hypot(noise.white, noise.weather))
        self._covariances = [
            replace(noise, wander=daily * level).covariance(series, soiling) for level in WANDER_LEVELS
        ]
        columns = np.column_stack([self._terms.columns, series.values])
        self._products = [covariance.products(columns) for covariance in self._covariances]

    def _noise_and_jumps(self, guess: Noise) -> tuple[Noise, list[Jump]]:
        """The fitted noise, and the jumps that stand out from it.

        Jumps inflate the noise until they are found, and are found against the noise. So they are sought twice.
        """
        series, soiling, terms = self._series, self._soiling, self._fixed + self._bends
        cleaned = np.flatnonzero(soiling.starts if soiling else False)

        def jumps_under(noise: Noise) -> list[Jump]:
            jumps = find_jumps(series, terms, noise.covariance(series, soiling), self._context.certain_jumps, cleaned)
            return [jump for jump in jumps if not (soiling and self._is_a_wash(jump))]

        significant = [jump for jump in jumps_under(guess) if jump.z >= SIGNIFICANT_Z or jump.is_certain]
        steps = Terms.of(series.time, [(1.0 * (series.time >= jump.time), UNCONSTRAINED) for jump in significant])
        noise = likeliest_noise(series, terms + steps, soiling, guess)
        return noise, jumps_under(noise)

    def _is_a_wash(self, jump: Jump) -> bool:
        is_near = any(abs(jump.time - wash) < DATE_UNCERTAINTY_DAYS for wash in self._context.cleanings)
        return is_near and jump.size > 0 and not jump.is_certain

    def _regression(
        self, wander: int, bent: Sequence[int], chosen: Sequence[int], widened: float = 1.0
    ) -> tuple[list[int], Regression]:
        """The positions of the columns that these bends and accounts use, and the posterior of their coefficients."""
        first, later, products = len(self._fixed), len(self._fixed) + len(self._bends), self._products[wander]
        used = [*range(first), *(first + index for index in bent), *(later + index for index in chosen)]
        deviation = self._terms.deviation[used]
        deviation[first : first + len(bent)] *= widened
        return used, Regression.of(products[np.ix_(used, used)], products[used, -1], deviation)

    def _all(self) -> list[_Explanation]:
        """For each level of wander and each set of bends, the explanations with the likeliest accounts of the jumps."""
        kept, others = [], slice(len(self._fixed) + len(self._bends), None)
        for wander, (products, covariance) in enumerate(zip(self._products, self._covariances, strict=True)):
            for bent, chance in curves(len(self._bends)):
                used, base = self._regression(wander, bent, [])
                odds = np.log(chance) + base.log_evidence - 0.5 * (products[-1, -1] + covariance.log_determinant)
                rest = products[others, others] - products[others, used] @ base.covariance @ products[used, others]
                choices = likeliest(rest[:-1, :-1], rest[:-1, -1], self._accounts, self._jumps)
                kept += [_Explanation(wander, bent, choice.jump_shapes, odds + choice.log_odds) for choice in choices]
        return kept

    def weighted_fits(self) -> list[tuple[float, ExplanationFit]]:
        """The fit under each explanation that is not negligible, with its weight.

        Each weight is prior odds × evidence × the plausibility of the slope, and they add up to 1.
        """
        explanations = self._all()
        odds = np.array([explanation.log_odds for explanation in explanations])
        # The noise of a restless plant is far from normal, so its evidence is worth less than it seems.
        odds /= np.sqrt(restlessness(self._series.time, self._jumps))
        kept = np.flatnonzero(odds - np.logaddexp.reduce(odds) > np.log(_NEGLIGIBLE))
        fits, odds = [self._fit(explanations[index]) for index in kept], odds[kept]
        if self._context.is_plant:
            odds += log_plausibility(*np.array([(fit.slope, fit.slope_variance) for fit in fits]).T)
        return list(zip(np.exp(odds - np.logaddexp.reduce(odds)).tolist(), fits, strict=True))

    def _fit(self, explanation: _Explanation) -> ExplanationFit:
        """The parts of the series under one explanation. On a soiled plant, jumps that pass count as soiling."""
        used, posterior = self._regression(explanation.wander, explanation.bends, explanation.jump_shapes)
        mean, first, later = posterior.mean, len(self._fixed), len(self._fixed) + len(explanation.bends)

        def part(start: int, end: int) -> Floats:
            return np.asarray(self._terms.columns[:, used[start:end]] @ mean[start:end])

        straight, bent = part(0, LINE), part(first, later)
        waves, soiled = part(LINE, self._smooth), part(self._smooth, first)
        steps, passing, soiling, cleaning = np.zeros((4, len(straight)))
        changes = []
        for at, account in enumerate((self._accounts[index] for index in explanation.jump_shapes), later):
            if account.kind not in STEPS:
                passing += mean[at] * account.column
                continue
            steps += mean[at] * account.column
            deviation = float(np.sqrt(posterior.covariance[at, at]))
            for nth, jump in enumerate(account.jumps):
                size = float(-mean[at] if nth and account.kind == "repaired" else mean[at])
                partner = self._jumps[account.jumps[1 - nth]].time if account.kind == "repaired" else None
                changes.append(Step(self._jumps[jump].time, account.kind, size, deviation, partner=partner))
        if self._soiling:
            rest = self._series.values - straight - bent - waves - soiled - steps - passing
            processes = self._covariances[explanation.wander].processes_in(rest[:, None])
            soiling, cleaning[1:] = -soiled - passing - processes[:, SOILING, 0].sum(axis=1), self._soiling.starts[1:]
        slope = float(mean[1]), float(posterior.covariance[1, 1])
        at_marks = self._trend_at_marks(explanation)
        return ExplanationFit(straight + bent, straight, steps, waves, soiling, cleaning, changes, *slope, *at_marks)

    def _trend_at_marks(self, explanation: _Explanation) -> tuple[Floats, Floats]:
        """The trend at the years' edges and middles, and its covariance, with every bend allowed."""
        every_bend = range(len(self._bends))
        used, posterior = self._regression(explanation.wander, every_bend, explanation.jump_shapes, _BENDS_WIDENED)
        design = np.zeros((len(self._at_marks[0]), len(used)))
        design[:, :LINE], design[:, len(self._fixed) : len(self._fixed) + len(self._bends)] = self._at_marks
        return design @ posterior.mean, design @ posterior.covariance @ design.T
