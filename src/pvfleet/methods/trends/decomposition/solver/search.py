"""Finds the days on which the level may have jumped, and the likeliest sets of accounts of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.gaussian import Covariance
from pvfleet.methods.trends.decomposition.model.jumps import Jump, JumpShape
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Series, Terms

_CANDIDATE_Z = 2.8
"""A jump in the daily yield is considered as a step change from this many standard errors. Such a jump has odds of
under 1 %, so crossing the limit hardly moves the rate."""
_CANDIDATES_PER_YEAR, _MOST_CANDIDATES = 3, 30
_FEWEST_DAYS = 5  # on either side of a jump
_GRID_DAYS = 10  # between the days on which a step is first tried exactly
_LEAST_INFORMATION = 1e-3  # the share of its information that a step keeps, however well other terms explain it
_TIE_DIGITS = 9  # sets whose log odds agree this far are the same set
_KEPT = 16  # sets of accounts, after each jump


class _Scan:
    """The generalised least squares estimate of a step on any day, given the terms and the steps taken so far."""

    def __init__(self, series: Series, terms: Terms, covariance: Covariance, breaks: NDArray[np.intp]) -> None:
        self._series, self._terms, self._covariance = series, terms, covariance
        self._solved = covariance.solve(np.column_stack([terms.columns, series.values]))
        self._step_squares = np.full(len(series.time), np.nan)  # xᵀ Σ⁻¹ x of a step on each day, once it is known
        self._steps: dict[int, Floats] = {}
        grid = np.arange(_FEWEST_DAYS, len(series.time) - _FEWEST_DAYS + 1, _GRID_DAYS)
        self._work_out(grid)
        # Between the days of the grid it changes little, except at a cleaning or a gap.
        self._guess = np.interp(np.arange(len(self._step_squares)), grid, self._step_squares[grid])
        self._work_out(np.union1d(breaks, np.flatnonzero(np.diff(series.time) > _GRID_DAYS) + 1))

    def _work_out(self, days: NDArray[np.intp]) -> None:
        """xᵀ Σ⁻¹ x takes a solve for each day, so it is worked out on a grid, and then around the best days."""
        if len(days := days[np.isnan(self._step_squares[days])]):
            steps = (np.arange(len(self._step_squares))[:, None] >= days).astype(float)
            self._step_squares[days] = self._covariance.squares(steps)

    def _step(self, day: int) -> Floats:
        return (np.arange(len(self._step_squares)) >= day).astype(float)

    def estimates(self, taken: list[int]) -> tuple[Floats, Floats]:
        """Each day's score and information; their ratio is the size of a step."""
        for day in set(taken) - set(self._steps):
            self._steps[day] = self._covariance.solve(self._step(day)[:, None])[:, 0]
        columns = np.column_stack([self._terms.columns, *map(self._step, taken)])
        solved = np.column_stack([self._solved[:, :-1], *(self._steps[day] for day in taken)])
        prior = np.append(self._terms.deviation, np.ones(len(taken))) ** -2.0
        inverse = np.linalg.inv(columns.T @ solved + np.diag(prior))
        rest = self._solved[:, -1] - solved @ (inverse @ (solved.T @ self._series.values))
        squares = np.where(np.isnan(self._step_squares), self._guess, self._step_squares)
        shared = solved[::-1].cumsum(axis=0)[::-1]
        information = np.maximum(squares - ((shared @ inverse) * shared).sum(axis=1), _LEAST_INFORMATION * squares)
        return rest[::-1].cumsum()[::-1], information

    def best(self, taken: list[int]) -> tuple[int, float]:
        """The day of the most significant further step, and its size in standard errors."""
        days = np.arange(len(self._step_squares))
        is_allowed = (np.abs(days[:, None] - [0, len(days), *taken]) >= _FEWEST_DAYS).all(axis=1)
        while True:
            score, information = self.estimates(taken)
            z = np.abs(score) * is_allowed / np.sqrt(information)
            if not np.isnan(self._step_squares[day := int(z.argmax())]):
                return day, float(z[day])
            self._work_out(np.argsort(-z)[:_GRID_DAYS])

    def size(self, day: int, others: list[int]) -> tuple[float, float]:
        """The size of a step on this day given the `others`, as a logarithm and in standard errors."""
        self._work_out(np.array([day]))
        score, information = self.estimates(others)
        return float(score[day] / information[day]), float(abs(score[day]) / np.sqrt(information[day]))


def find_jumps(
    series: Series, terms: Terms, covariance: Covariance, certain: list[float], breaks: NDArray[np.intp]
) -> list[Jump]:
    """The jumps of the series in order of time, including those at the `certain` times.

    It takes the most significant step until none is left, and then dates each again given the others. `breaks` are the
    positions of cleanings.
    """
    scan = _Scan(series, terms, covariance, breaks)
    fixed = sorted({int(day) for day in np.searchsorted(series.time, certain)} - {0, len(series.time)})
    detected: list[int] = []
    while len(detected) < min(_CANDIDATES_PER_YEAR * max(series.span / YEAR_DAYS, 2), _MOST_CANDIDATES):
        day, z = scan.best(fixed + detected)
        if z < _CANDIDATE_Z:
            break
        detected.append(day)
    for _ in range(len(detected)):
        detected = detected[1:]
        day, z = scan.best(fixed + detected)
        detected += [day] if z >= _CANDIDATE_Z else []
    days = sorted(fixed + detected)
    return [Jump(float(series.time[d]), *scan.size(d, [o for o in days if o != d]), d in fixed) for d in days]


@dataclass(frozen=True)
class Choice:
    """A set of accounts, by their positions."""

    jump_shapes: list[int]
    log_odds: float
    """Its posterior odds against the empty set, as a logarithm."""


def likeliest(gram: Floats, score: Floats, jump_shapes: list[JumpShape], jumps: list[Jump]) -> list[Choice]:
    """The likeliest sets in which no jump has two accounts, by a beam search from the largest jump to the smallest.

    `gram` and `score` are Xᵀ Σ⁻¹ X and Xᵀ Σ⁻¹ y of the accounts' columns, with all other terms integrated out. Taking
    an account with the prior variance v adds its log odds, and ½ [score² / (gram + 1/v) − ln(1 + v · gram)].
    """
    variance, odds = np.array([a.deviation**2 for a in jump_shapes]), np.log([a.odds for a in jump_shapes])
    covers = np.array([[j in a.jumps for j in range(len(jumps))] for a in jump_shapes])
    # Each row is one set of the beam. `factors` are the rows of its Cholesky factor, which update the other accounts.
    totals, taken = np.zeros(1), np.zeros((1, len(jump_shapes)), bool)
    scores, factors = score[None], np.zeros((1, 0, len(jump_shapes)))
    for jump in sorted(range(len(jumps)), key=lambda index: (not jumps[index].is_certain, -abs(jumps[index].size))):
        options = np.flatnonzero(covers[:, jump])
        left = np.diag(gram)[options] - (factors[:, :, options] ** 2).sum(axis=1)
        precision = np.maximum(left, 0) + 1 / variance[options]
        gains = odds[options] + 0.5 * (scores[:, options] ** 2 / precision - np.log(precision * variance[options]))
        gains[taken @ covers @ covers[options].T] = -np.inf
        leave = np.full((len(totals), 1), -np.inf if jumps[jump].is_certain else 0)
        after = totals[:, None] + np.hstack([gains, leave])
        # One set can be reached in two orders.
        values, positions = np.unique(-after.round(_TIE_DIGITS), return_index=True)
        parent, option = np.unravel_index(positions[np.isfinite(values)][:_KEPT], after.shape)
        totals, takes, option = after[parent, option], option < len(options), option % len(options)
        new, root = options[option], np.sqrt(precision[parent, option])
        row = gram[new] - np.einsum("bs,bsa->ba", factors[parent, :, new], factors[parent])
        row *= (takes / root)[:, None]
        scores = scores[parent] - row * (scores[parent, new] / root)[:, None]
        factors, taken = np.concatenate([factors[parent], row[:, None]], axis=1), taken[parent]
        taken[np.arange(len(new)), new] |= takes
    return [Choice(np.flatnonzero(mask).tolist(), float(total)) for mask, total in zip(taken, totals, strict=True)]
