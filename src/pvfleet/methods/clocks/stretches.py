"""A series of days cut into a few stretches, each in one state, such as one error of a clock."""

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats


def cheapest_states(misfit: Floats, penalty: Floats) -> NDArray[np.intp]:
    """Each day's state, such that Σ misfit[day, state] + Σ penalty[day of a change] is least (Viterbi's algorithm)."""
    cost, switched, best = misfit[0].copy(), np.zeros(misfit.shape, bool), np.zeros(len(misfit), int)
    for day in range(1, len(misfit)):
        best[day] = cost.argmin()
        switched[day] = cost > cost[best[day]] + penalty[day]
        cost = np.minimum(cost, cost[best[day]] + penalty[day]) + misfit[day]
    states = np.full(len(misfit), cost.argmin())
    for day in range(len(misfit) - 1, 0, -1):
        states[day - 1] = best[day] if switched[day, states[day]] else states[day]
    return states


def edges_of(states: NDArray[np.intp]) -> list[int]:
    """Where each stretch starts, and where the last one ends."""
    return [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]
