"""The cheapest way to cut a series into straight lines, by dynamic programming."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask

_LONGEST = 100  # points in one line


@dataclass(frozen=True)
class Start:
    """A way for a line to start on each day: at a level that is normal around `mean`, and at a cost."""

    mean: Floats
    deviation: Floats
    cost: Floats


@dataclass(frozen=True)
class Lines:
    """The lines that a series is cut into. Each array has a value for each line."""

    first: NDArray[np.intp]
    """Each line's first point."""
    start: NDArray[np.intp]
    """The position of its way to start among the `Start`s."""
    before: Floats
    """The level at which the line before it would be on its first day."""
    after: Floats
    """Its level on its first day."""


def _onwards(values: Floats, width: int) -> Floats:
    """Row d holds the values from d on."""
    return sliding_window_view(np.append(values, np.zeros(width - 1)), width)


def cut_into_lines(
    time: Floats, values: Floats, variance: Floats, slope: tuple[float, float], starts: Sequence[Start], forced: Mask
) -> Lines:
    """The cheapest cut of the values into lines, with a cut before each `forced` point.

    It minimises Σ (cost of the start − ln p(the line's points)).
    A line's `slope` is normal, with the given mean and deviation. Its level and slope are integrated out.
    """
    size, width = len(time), min(_LONGEST, len(time))
    # Row d and column n are the line that starts at point d and has n further points.
    t, w = _onwards(time, width) - time[:, None], _onwards(1 / variance, width)
    y = _onwards(values, width) - slope[0] * t
    sw, st, sy, stt, sty, syy = ((w * term).cumsum(axis=1) for term in (1, t, y, t * t, t * y, y * y))
    stt += slope[1] ** -2
    # What is left to say about the level, once the slope is integrated out.
    information, score = sw - st**2 / stt, sy - st * sty / stt
    shared = 0.5 * (syy - sty**2 / stt + np.log(stt * slope[1] ** 2))
    shared[:, 1:][_onwards(forced * 1.0, width)[:, 1:].cumsum(axis=1) > 0] = np.inf
    costs, levels = [], []
    for start in starts:
        mean, prior = start.mean[:, None], start.deviation[:, None] ** -2
        levels.append(level := (score + mean * prior) / (information + prior))
        of_level = mean**2 * prior - level**2 * (information + prior) + np.log1p(information / prior)
        costs.append(shared + 0.5 * of_level + start.cost[:, None])
    cost, length = np.min(costs, axis=0), np.zeros(size, int)
    best = np.append(np.zeros(size + 1), np.full(width, np.inf))  # the least cost of all points from each one on
    for day in range(size - 1, -1, -1):
        totals = cost[day] + best[day + 1 : day + 1 + width]
        length[day] = totals.argmin()
        best[day] = totals[length[day]]
    cuts = [0]
    while (following := cuts[-1] + length[cuts[-1]] + 1) < size:
        cuts.append(following)
    first = np.array(cuts)
    at = first, length[first]
    way = np.array([way_cost[at] for way_cost in costs]).argmin(axis=0)
    after = np.array([way_level[at] for way_level in levels])[way, np.arange(len(first))]
    slopes = slope[0] + (sty[at] - st[at] * after) / stt[at]
    return Lines(first, way, np.append(after[0], after[:-1] + slopes[:-1] * np.diff(time[first])), after)
