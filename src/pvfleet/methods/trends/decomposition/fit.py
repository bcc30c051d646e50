"""A series split into its parts, as the average over all explanations that the data allows.

This is Bayesian model averaging: an uncertain step or soiling widens the interval, and no threshold flips it.
"""

from dataclasses import dataclass, replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.jumps import Kind
from pvfleet.methods.trends.decomposition.model.priors import DATE_UNCERTAINTY_DAYS, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series
from pvfleet.methods.trends.decomposition.model.smooth import smooth_terms, year_edges
from pvfleet.methods.trends.decomposition.model.soiling import Soiling
from pvfleet.methods.trends.decomposition.solver.cleanings import BEST_DAYS_PERCENTILE, SoilingFinder
from pvfleet.methods.trends.decomposition.solver.explanations import ExplanationFit, Explanations, Parts, Step
from pvfleet.methods.trends.decomposition.solver.noise import with_outliers_downweighted

_MIN_SOILING_PROBABILITY = 0.5
"""Below this probability that the plant soils, its soiling ratio is 1 and `unseen_loss` is given instead."""
# Other sets of cleanings get no weight at the first of these standard deviations of the slope per year, and full
# weight at the second.
_UNCERTAIN_SLOPE = (0.001, 0.002)
_OTHER_ODDS_FACTORS = (0.01, 0.1, 3.0)  # on the odds of a cleaning, each of which gives another set
# Before cleanings are sought, a step is subtracted not at all at the first of these, and fully at the second.
_STEP_PROBABILITY = (0.5, 0.9)
_BEST_DAYS_MOVED = (0.3, 0.6)  # as a share of the step

_WeightedFits = list[tuple[float, ExplanationFit]]


@dataclass(frozen=True)
class Decomposition(Parts):
    """The parts of a series, averaged over its explanations."""

    serviced: float
    """The chance that some of the steps make a sawtooth."""
    slope: Mixture
    """The slope of the logarithm, per year."""
    edges: Floats
    """The times in days between which the years of data lie."""
    at_marks: Mixture
    """The trend at the years' edges and middles, with a vector and a matrix for each explanation."""
    unseen_soiling: float | None
    """The largest mean loss to soiling that could have gone unseen, if the plant probably does not soil."""

    def weighted(self, factors: dict[float, float]) -> Mixture:
        """The distribution of Σ factor · trend(time), for `factors` by times that are edges or middles of years."""
        trend, marks = self.at_marks, _marks(self.edges)
        vector = np.bincount([np.abs(marks - time).argmin() for time in factors], list(factors.values()), len(marks))
        return Mixture(trend.weights, trend.means @ vector, trend.variances @ vector @ vector)


def _marks(edges: Floats) -> Floats:
    return np.append(edges, (edges[1:] + edges[:-1]) / 2)


def decompose(series: Series, end: float, context: Context) -> Decomposition:
    """The series split into trend, steps, season, weather and soiling, by the equation in `model`.

    `end` is the time in days at which the data ends. The straight line and the years of data reach to it.
    The series is fitted as that of a clean plant and, if it may soil, as that of a soiled one. The two are weighted by
    the probability that it soils, and the explanations within each by their evidence.
    """
    level, edges, smooth = float(np.median(series.values)), year_edges(end), smooth_terms(series, context)
    series = with_outliers_downweighted(replace(series, values=series.values - level), smooth)

    def fits(soiling: Soiling | None, chance: float) -> _WeightedFits:
        unscaled = Explanations(series, smooth, soiling, context, _marks(edges)).weighted_fits() if chance else []
        return [(chance * weight, fit) for weight, fit in unscaled]

    as_clean = fits(None, 1.0)
    # A step that even a clean plant needs is subtracted first, or it could be mistaken for a cleaning.
    without_steps = replace(series, values=series.values - _lasting(series, as_clean, context.cleanings))
    finder = SoilingFinder(without_steps, smooth, context) if context.is_plant else None
    soiled = finder.chance() if finder else 0.0
    weighted = [(weight * (1 - soiled), fit) for weight, fit in as_clean if soiled < 1]
    if finder and soiled:
        first = fits(finder.soiling(), soiled)
        slope = Mixture(*np.array([(weight / soiled, fit.slope, fit.slope_variance) for weight, fit in first]).T)
        # Where the rate is uncertain, a few cleanings more or less can move it. Other sets then get a weight too.
        other_sets = len(_OTHER_ODDS_FACTORS)
        share = float(np.interp(slope.deviation, _UNCERTAIN_SLOPE, (0, 1 / (other_sets + 1)))) * series.repeats
        weighted += [(weight * (1 - share * other_sets), fit) for weight, fit in first]
        for odds_factor in _OTHER_ODDS_FACTORS if share else ():
            weighted += fits(finder.soiling(odds_factor), soiled * share)
    weights = np.array([weight for weight, _ in weighted])

    def each(name: str) -> Floats:
        return np.array([getattr(fit, name) for _, fit in weighted])

    return Decomposition(
        trend=level + weights @ each("trend"),
        line=level + weights @ each("line"),
        steps=weights @ each("steps"),
        season_and_weather=weights @ each("season_and_weather"),
        soiling=np.maximum(weights @ each("soiling"), 0),
        cleaning=np.clip(weights @ each("cleaning"), 0, 1),
        step_changes=_steps(weighted),
        serviced=sum(weight for weight, fit in weighted if any(step.kind == "serviced" for step in fit.step_changes)),
        slope=Mixture(weights, each("slope"), each("slope_variance")),
        edges=edges,
        at_marks=Mixture(weights, each("at_marks"), each("mark_covariance")),
        unseen_soiling=finder.unseen() if finder and soiled < _MIN_SOILING_PROBABILITY else None,
    )


def _lasting(series: Series, as_clean: _WeightedFits, washes: list[float]) -> Floats:
    """The sum so far of the lasting steps that also move the best days of a year, which no cleaning does."""
    time, total = series.time, np.zeros(len(series.time))
    rest = series.values - sum(weight * fit.season_and_weather for weight, fit in as_clean)
    for step in _steps(as_clean):
        if step.kind != "lasting" or any(abs(step.time - wash) < DATE_UNCERTAINTY_DAYS for wash in washes):
            continue
        is_near, is_after = np.abs(time - step.time) < YEAR_DAYS, time >= step.time
        sides = rest[is_near & ~is_after], rest[is_near & is_after]
        if not all(map(len, sides)):
            continue
        before, after = (np.percentile(side, BEST_DAYS_PERCENTILE) for side in sides)
        moved = (after - before) / step.size
        share = np.interp(step.chance, _STEP_PROBABILITY, (0, 1)) * np.interp(moved, _BEST_DAYS_MOVED, (0, 1))
        total += share * step.size * is_after
    return total


def _steps(weighted: _WeightedFits) -> list[Step]:
    """The step changes of all explanations, merged where their dates and directions agree.

    A step's chance is the summed weight of the explanations that have it. Its kind is the one with the most weight.
    """
    by_time: dict[float, list[tuple[float, Step]]] = {}
    for weight, fit in sorted(weighted, key=lambda pair: -pair[0]):
        for step in fit.step_changes:
            # The clean and the soiled plant may date it a little differently.
            same = (
                t
                for t, versions in by_time.items()
                if abs(t - step.time) < DATE_UNCERTAINTY_DAYS and versions[0][1].size * step.size > 0
            )
            by_time.setdefault(next(same, step.time), []).append((weight, step))
    merged = []
    for time, versions in sorted(by_time.items()):
        chances, sizes, deviations = np.array([(weight, step.size, step.deviation) for weight, step in versions]).T
        size, kinds = Mixture(chances / chances.sum(), sizes, deviations**2), dict[Kind, float]()
        for weight, step in versions:
            kinds[step.kind] = kinds.get(step.kind, 0) + weight
        kind = max(kinds, key=kinds.__getitem__)
        partner = next(step.partner for _, step in versions if step.kind == kind)
        merged.append(Step(time, kind, size.mean, size.deviation, min(float(chances.sum()), 1), partner))
    return merged
