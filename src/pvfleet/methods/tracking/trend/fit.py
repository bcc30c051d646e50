"""Fits the model under every explanation that the data allows, and weighs the explanations by their evidence.

An explanation says whether the plant soils, how far its level wanders, whether its trend bends, and what each jump was.
Given that, the model is a linear regression with normal noise, whose posterior and evidence are exact. Results are
averages over the explanations (Hoeting et al., 1999), so doubt widens an interval and no threshold flips a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.tracking.trend import model
from pvfleet.methods.tracking.trend.cleanings import find_soiling
from pvfleet.methods.tracking.trend.gaussian import Regression
from pvfleet.methods.tracking.trend.mixture import Mixture
from pvfleet.methods.tracking.trend.model import YEAR_DAYS, Context, Kind, Series, Soiling, Terms
from pvfleet.methods.tracking.trend.noise import (
    first_guess,
    likeliest_noise,
    with_outliers_doubted,
)
from pvfleet.methods.tracking.trend.search import find_jumps, likeliest

DEBUG = 0
_NEGLIGIBLE = 1e-4  # an explanation's chance
_FREED = 2.0
PLAIN_Z = 4.5
_SHORTEST_FOR_BENDS = 1.5 * YEAR_DAYS


@dataclass(frozen=True)
class Step:
    time: float
    kind: Kind
    size: float
    deviation: float
    chance: float


@dataclass(frozen=True)
class Decomposition:
    trend: Floats
    """The modules' own level on each day, with its bends."""
    line: Floats
    steps: Floats
    """The sum of the lasting, repaired and serviced accounts."""
    season_and_weather: Floats
    soiling: Floats
    """Each day's loss."""
    cleaning: Floats
    """The chance that the plant was cleaned since the day before."""
    found: list[Step]
    slope: Mixture
    """Per year."""
    edges: Floats
    """The times between which the plant's years lie."""
    _free_trend: Mixture
    """The trend at the edges and middles of the years if it may bend, with a vector and a matrix for each explanation."""

    def weighted(self, factors: dict[float, float]) -> Mixture:
        """Of Σ factor · trend, at times that are edges or middles of years."""
        free, marks = self._free_trend, _marks(self.edges)
        vector = np.bincount([np.abs(marks - time).argmin() for time in factors], list(factors.values()), len(marks))
        return Mixture(free.weights, free.means @ vector, free.variances @ vector @ vector)

    def change(self, start: float, end: float) -> Mixture:
        return self.weighted({start: -1.0, end: 1.0} if end != start else {start: 0.0})


def _marks(edges: Floats) -> Floats:
    return np.append(edges, (edges[1:] + edges[:-1]) / 2)


def decompose(series: Series, end: float, context: Context) -> Decomposition:
    """`end` is the time at which the data ends, which the straight line and the years reach to."""
    series = replace(series, values=series.values - (level := float(np.median(series.values))))
    smooth = model.line(series.time, series.span) + model.season_and_weather(series)
    series = with_outliers_doubted(series, smooth)
    chance, soiling = find_soiling(series, smooth, context.cleanings) if context.is_plant else (0.0, None)
    parts = [
        (_Problem(series, own, context, end), share) for own, share in ((None, 1 - chance), (soiling, chance)) if share
    ]
    fits = [(share * weight, fit) for problem, share in parts for weight, fit in problem.weighted_fits()]
    return _averaged(fits, level, model.year_edges(end))


def _averaged(fits: list[tuple[float, "_Fit"]], level: float, edges: Floats) -> Decomposition:
    weights = np.array([weight for weight, _ in fits])

    def mean(name: str) -> Floats:
        return np.asarray(weights @ np.array([getattr(fit, name) for _, fit in fits]))

    def mixture(means: str, variances: str) -> Mixture:
        return Mixture(weights, *(np.array([getattr(fit, name) for _, fit in fits]) for name in (means, variances)))

    steps: dict[tuple[float, Kind], list[tuple[float, float, float]]] = {}
    for weight, fit in fits:
        for step in fit.found:
            near = (key for key in steps if key[1] == step.kind and abs(key[0] - step.time) <= model.FADING_DAYS / 2)
            steps.setdefault(next(near, (step.time, step.kind)), []).append((weight, step.size, step.deviation**2))
    found = []
    for (time, kind), rows in sorted(steps.items()):
        chances, sizes, variances = np.array(rows).T
        size = Mixture(chances / chances.sum(), sizes, variances)
        found.append(Step(time, kind, size.mean, size.deviation, min(float(chances.sum()), 1)))
    return Decomposition(
        level + mean("trend"),
        level + mean("line"),
        mean("steps"),
        mean("season_and_weather"),
        np.maximum(mean("soiling"), 0),
        np.clip(mean("cleaning"), 0, 1),
        found,
        mixture("slope", "slope_variance"),
        edges,
        mixture("at_edges", "edge_covariance"),
    )


@dataclass(frozen=True)
class _Explanation:
    wander: int
    """A position in `WANDER_LEVELS`."""
    bends: list[int]
    accounts: list[int]
    log_odds: float


@dataclass(frozen=True)
class _Fit:
    """The parts of a `Decomposition` under one explanation."""

    trend: Floats
    line: Floats
    steps: Floats
    season_and_weather: Floats
    soiling: Floats
    cleaning: Floats
    found: list[Step]
    slope: float
    slope_variance: float
    at_edges: Floats
    edge_covariance: Floats


class _Problem:
    """The regressions of one series, as a clean plant or with these cleanings."""

    def __init__(self, series: Series, soiling: Soiling | None, context: Context, end: float) -> None:
        time, self.series, self.context, self.end = series.time, series, context, end
        self.soiling = soiling
        self.bends = model.bends(time, end) if series.span >= _SHORTEST_FOR_BENDS else Terms.of(time, [])
        self.smooth = model.line(time, series.span) + model.season_and_weather(series)
        self._settle_noise()
        if DEBUG: print([(j.time, round(100*j.size,1)) for j in self.jumps])
        self.accounts = model.accounts(time, self.jumps, context, soiling)
        self.terms = self.fixed + self.bends + Terms.of(time, [(a.column, a.deviation) for a in self.accounts])
        daily = np.hypot(self.noise.white, self.noise.weather)
        self.covariances = [
            replace(self.noise, wander=daily * level).covariance(series, self.soiling) for level in model.WANDER_LEVELS
        ]
        columns = np.column_stack([self.terms.columns, series.values])
        self.products = [columns.T @ covariance.solve(columns) for covariance in self.covariances]
        self.explanations = self._explanations()
        self.log_evidence = float(np.logaddexp.reduce([e.log_odds for e in self.explanations]))

    def _settle_noise(self) -> None:
        """Jumps pass for noise until they are found, and are found against the noise, so they are sought twice."""
        series, soiling = self.series, self.soiling
        noise, self.fixed = first_guess(series, self.smooth, soiling)
        terms, certain = self.fixed + self.bends, self.context.certain_jumps
        breaks = np.flatnonzero(soiling.starts if soiling else False)
        jumps = find_jumps(series, terms, noise.covariance(series, soiling), certain, breaks)
        steps = Terms.of(series.time, [((series.time >= jump.time).astype(float), model.FREE) for jump in jumps if jump.z >= PLAIN_Z or jump.is_certain])
        self.noise = likeliest_noise(series, terms + steps, soiling, noise)
        if DEBUG:
            print(self.noise)
        self.jumps = find_jumps(series, terms, self.noise.covariance(series, soiling), certain, breaks)

    def _regression(self, wander: int, bends: Sequence[int], accounts: Sequence[int]) -> tuple[list[int], Regression]:
        first, later, products = len(self.fixed), len(self.fixed) + len(self.bends), self.products[wander]
        own = [*range(first), *(first + index for index in bends), *(later + index for index in accounts)]
        return own, Regression.of(products[np.ix_(own, own)], products[own, -1], self.terms.deviation[own])

    def _explanations(self) -> list[_Explanation]:
        found, others = [], slice(len(self.fixed) + len(self.bends), None)
        for wander, (products, covariance) in enumerate(zip(self.products, self.covariances, strict=True)):
            for bends, chance in model.curves(len(self.bends)):
                own, base = self._regression(wander, bends, [])
                odds = np.log(chance) + base.log_evidence - 0.5 * (products[-1, -1] + covariance.log_determinant)
                rest = products[others, others] - products[others, own] @ base.covariance @ products[own, others]
                choices = likeliest(rest[:-1, :-1], rest[:-1, -1], self.accounts, self.jumps)
                found += [_Explanation(wander, bends, c.accounts, odds + c.log_odds) for c in choices]
        return found

    def weighted_fits(self) -> list[tuple[float, _Fit]]:
        odds = np.array([explanation.log_odds for explanation in self.explanations]) - self.log_evidence
        kept = np.flatnonzero(odds > np.log(_NEGLIGIBLE))
        if DEBUG:
            for i in np.argsort(-odds)[:3]: e=self.explanations[i]; print(round(odds[i],1), e.wander, e.bends, [(self.accounts[a].kind,[self.jumps[j].time for j in self.accounts[a].jumps]) for a in e.accounts])
        fits = [self._fit(self.explanations[index]) for index in kept]
        odds = odds[kept]
        if self.context.is_plant:
            odds += model.log_plausibility(*np.array([(fit.slope, fit.slope_variance) for fit in fits]).T)
        return list(zip(np.exp(odds - np.logaddexp.reduce(odds)).tolist(), fits, strict=True))

    def _fit(self, explanation: _Explanation) -> _Fit:
        own, posterior = self._regression(explanation.wander, explanation.bends, explanation.accounts)
        columns, mean = self.terms.columns[:, own], posterior.mean
        first, later = len(self.fixed), len(self.fixed) + len(explanation.bends)

        def part(start: int, end: int) -> Floats:
            return columns[:, start:end] @ mean[start:end]

        steps, passing, found = np.zeros(len(columns)), np.zeros(len(columns)), []
        for at, account in enumerate((self.accounts[index] for index in explanation.accounts), later):
            if account.kind in ("lasting", "repaired", "serviced"):
                steps += part(at, at + 1)
                deviation = float(np.sqrt(posterior.covariance[at, at]))
                for nth, jump in enumerate(account.jumps):
                    size = float(-mean[at] if nth and account.kind == "repaired" else mean[at])
                    found.append(Step(self.jumps[jump].time, account.kind, size, deviation, 1))
            else:
                passing += part(at, at + 1)
        soiling = cleaning = np.zeros(len(columns))
        if self.soiling:
            rest = self.series.values - columns @ mean
            own_soiling = self.covariances[explanation.wander].processes_in(rest[:, None])[:, -2:, 0].sum(axis=1)
            soiling, cleaning = -part(len(self.smooth), first) - own_soiling - passing, np.append(0, self.soiling.starts[1:])
        return _Fit(
            part(0, 2) + part(first, later),
            part(0, 2),
            steps,
            part(2, len(self.smooth)),
            soiling,
            cleaning,
            found,
            float(mean[1]),
            float(posterior.covariance[1, 1]),
            *self._at_edges(explanation),
        )

    def _at_edges(self, explanation: _Explanation) -> tuple[Floats, Floats]:
        """With every bend free, whatever the explanation, so that each year's rate rests on that year."""
        bends, edges = list(range(len(self.bends))), _marks(model.year_edges(self.end))
        own, _ = self._regression(explanation.wander, bends, explanation.accounts)
        products, deviation = self.products[explanation.wander], self.terms.deviation[own]
        bent = slice(len(self.fixed), len(self.fixed) + len(bends))
        deviation[bent] *= _FREED
        posterior = Regression.of(products[np.ix_(own, own)], products[own, -1], deviation)
        design = np.zeros((len(edges), len(own)))
        design[:, :2] = model.line(edges, self.series.span).columns
        design[:, bent] = model.bends(edges, self.end).columns[:, bends]
        return design @ posterior.mean, design @ posterior.covariance @ design.T
