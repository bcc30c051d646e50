"""A sensor that disagrees with its redundant peers (IEC TS 61724-2, 6.2.3 and 6.2.5). The tolerances are pvfleet's."""

import numpy as np

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.groups import Groups

TOLERANCES = {
    "poa": (10.0, 0.05),
    "ghi": (10.0, 0.05),
    "t_ambient": (3.0, 0.0),
    "t_module": (10.0, 0.0),
    "wind": (3.0, 0.75),
}
"""A sensor is flagged `disagreement` only if its quarter-hour mean is further from the median of the redundant sensors
than both of these: an amount in W/m², °C or m/s, and a share of that median. Rear sensors differ by design."""
_MIN_DISTANCE_FACTOR = 3
"""A disagreeing sensor must also be over this many times as far from the median as the sensors typically are."""
_MIN_COVERAGE = 0.8
"""A sensor is compared only if it has this share of the readings that the most complete one has in the quarter hour.
With fewer, it saw other weather."""
_DARK_SHARE = 0.1
"""A pyranometer is flagged `disagreement` if it alone reads less than this share of the brightest, even in a pair."""
_MIN_BRIGHTEST_W_M2 = 50
"""A pyranometer counts as dark beside its peers only if the brightest reads more than this, in W/m²."""
_NIGHT_W_M2 = 20
"""Pyranometers are not compared unless one reads more than this, in W/m². At night each reads only its offset."""


def odd_ones_out(values: Floats, intervals: Groups, channel: str) -> Mask:
    """Which readings are far from the median of the redundant sensors, while the rest agree.

    `values` and the result have a row for each sensor and a column for each record. Sensors are compared as means over
    each of the `intervals`, because a cloud passes them minutes apart. Two sensors cannot outvote each other, unless
    one is dark in daylight.
    """
    sums, counts = map(np.array, zip(*map(intervals.sum_and_count, values), strict=True))
    means = np.where(
        (counts > 0) & (counts >= _MIN_COVERAGE * counts.max(axis=0)), sums / np.maximum(counts, 1), np.nan
    )
    median = column_medians(means)
    distance = np.abs(means - median)
    absolute, relative = TOLERANCES[channel]
    odd = distance > np.maximum(
        np.maximum(absolute, relative * median), _MIN_DISTANCE_FACTOR * column_medians(distance)
    )
    if channel in ("poa", "ghi"):
        brightest = np.fmax.reduce(means, axis=0)
        dark = (means < _DARK_SHARE * brightest) & (brightest > _MIN_BRIGHTEST_W_M2)
        odd = (odd | (dark & (dark.sum(axis=0) == 1))) & (brightest > _NIGHT_W_M2)
    result: Mask = np.repeat(odd, intervals.sizes, axis=1) & ~np.isnan(values)
    return result
