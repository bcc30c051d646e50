"""Soiling: a loss that builds up at a steady rate, until a cleaning takes it away.

    soiling[d] = (rate + own rate) · age[d] + curve · age[d]² + share · reached + own start + walk[d]

`age` is the days since the last cleaning, levelling off, and `reached` the loss that this cleaning found. Rate, curve
and share are the plant's. Each soiling interval has its own rate and start, normal around zero. The walk, which starts
again at each cleaning, is what a line misses in a long dry season.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.trends.decomposition.gaussian import Process
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.priors import LEVELS_OFF_DAYS, LONGEST_BRIDGE
from pvfleet.methods.trends.decomposition.model.series import Terms

_MONTH = 30.0  # days
_NEXT_TO_NONE = (priors.LEAST_NOISE / 30) ** 2  # a variance of exactly zero has no inverse


@dataclass(frozen=True)
class Cleanings:
    days: NDArray[np.intp]
    """Positions in the series."""
    is_whole: Mask
    """False where it plainly left much of the soiling, and so says nothing of the clean level."""
    reached: Floats


class Soiling:
    def __init__(self, time: Floats, cleanings: Cleanings, usual_rate: float) -> None:
        """`usual_rate` is what neighbouring days show. As a prior, it keeps a step from passing for soiling."""
        position, self.usual_rate = np.arange(len(time)), usual_rate
        self.starts = np.isin(position, [0, *cleanings.days])
        self._steps, interval = np.diff(time, prepend=time[0] - 1), self.starts.cumsum() - 1
        # A cleaning fell in the middle of the night, or of the gap, before the day on which it is first seen.
        days = time - (time - np.minimum(self._steps, LONGEST_BRIDGE) / 2)[self.starts][interval]
        self._age = -LEVELS_OFF_DAYS * np.expm1(-days / LEVELS_OFF_DAYS)
        self._reached = np.append(0, cleanings.reached * cleanings.is_whole)[interval]
        self._left = np.append(0, (cleanings.reached + priors.JUMP) * ~cleanings.is_whole)[interval]
        self._is_unknown = (self._steps > LONGEST_BRIDGE) | (position == 0)

    def terms(self) -> Terms:
        """Rate, curve and share."""
        deviation = [self.usual_rate, self.usual_rate / LEVELS_OFF_DAYS, priors.LEFT_BY_CLEANING]
        return Terms(-np.column_stack([self._age, self._age**2, self._reached]), np.array(deviation))

    def processes(self, own_rate: float, own_start: float, walk: float) -> list[Process]:
        """From standard deviations: per day of `age`, as a share of `reached`, and of a day's step a month on."""
        goes_on, age = ~self.starts, self._age
        rate = Process(goes_on * age / np.roll(age, 1), self.starts * (own_rate * age) ** 2 + _NEXT_TO_NONE)
        start = (own_start * self._reached) ** 2 + self._left**2
        walked = (walk * age / _MONTH) ** 2 * self._steps
        # On the first day, or after a long gap, the soiling may be anything that is usual.
        unknown = self._is_unknown * (self.usual_rate * age.mean()) ** 2
        return [rate, Process(1.0 * goes_on, np.where(self.starts, start, walked) + unknown + _NEXT_TO_NONE)]
