"""Soiling: a loss that builds up at a steady rate, until a cleaning takes it away.

    soiling[d] = (rate + interval rate) · age[d] + curve · age[d]² + share · reached + interval start + walk[d]

`age` is the days since the last cleaning, levelling off, and `reached` is the loss just before that cleaning. Rate,
curve and share are the plant's. Each soiling interval departs from them by an interval rate and an interval start,
which are normal around zero. The walk starts again at each cleaning, and is what a line misses in a long dry
season.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.trends.decomposition.gaussian import Process
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.priors import LEVELS_OFF_DAYS, LONG_GAP_DAYS
from pvfleet.methods.trends.decomposition.model.series import Terms

_MONTH_DAYS = 30.0
_NEXT_TO_NONE = (priors.LEAST_NOISE / 30) ** 2  # a variance of exactly zero has no inverse


@dataclass(frozen=True)
class Cleanings:
    """The cleanings of a series, by rain or by washing."""

    days: NDArray[np.intp]
    """Positions in the series."""
    is_whole: Mask
    """False where it clearly left much of the soiling, and so says nothing of the clean level."""
    reached: Floats
    """The loss just before each cleaning."""


class Soiling:
    """The soiling term for one set of cleanings. `starts` marks the first day of each soiling interval."""

    def __init__(self, time: Floats, cleanings: Cleanings, typical_rate: float) -> None:
        """`typical_rate` is the daily loss that nearby days show. As a prior, it keeps steps out of the soiling."""
        position, self.typical_rate = np.arange(len(time)), typical_rate
        self.starts = np.isin(position, [0, *cleanings.days])
        self._gap_days, interval = np.diff(time, prepend=time[0] - 1), self.starts.cumsum() - 1
        # A cleaning fell in the middle of the night, or of the gap, before the day on which it is first seen.
        days = time - (time - np.minimum(self._gap_days, LONG_GAP_DAYS) / 2)[self.starts][interval]
        self._age = -LEVELS_OFF_DAYS * np.expm1(-days / LEVELS_OFF_DAYS)
        self._reached = np.append(0, cleanings.reached * cleanings.is_whole)[interval]
        self._left = np.append(0, (cleanings.reached + priors.JUMP) * ~cleanings.is_whole)[interval]
        self._is_unknown = (self._gap_days > LONG_GAP_DAYS) | (position == 0)

    def terms(self) -> Terms:
        """The columns of the plant's rate, curve and share."""
        deviation = [self.typical_rate, self.typical_rate / LEVELS_OFF_DAYS, priors.LEFT_BY_CLEANING]
        return Terms(-np.column_stack([self._age, self._age**2, self._reached]), np.array(deviation))

    def processes(self, interval_rate: float, interval_start: float, walk: float) -> list[Process]:
        """The random part of soiling: one process for the interval rates, and one for the starts and the walk.

        The arguments are standard deviations. `interval_rate` is per day of `age`, and `interval_start` is a share of
        `reached`. `walk` is that of one day's move, a month after a cleaning.
        """
        goes_on, age = ~self.starts, self._age
        rate = Process(goes_on * age / np.roll(age, 1), self.starts * (interval_rate * age) ** 2 + _NEXT_TO_NONE)
        start = (interval_start * self._reached) ** 2 + self._left**2
        walked = (walk * age / _MONTH_DAYS) ** 2 * self._gap_days
        # On the first day, or after a long gap, the soiling may be anything up to its typical size.
        unknown = self._is_unknown * (self.typical_rate * age.mean()) ** 2
        return [rate, Process(1.0 * goes_on, np.where(self.starts, start, walked) + unknown + _NEXT_TO_NONE)]
