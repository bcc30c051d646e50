"""A sensor that disagrees with its peers (IEC TS 61724-2, 6.2.3 and 6.2.5)."""

import numpy as np

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.groups import Groups

# The least difference that counts: absolute, and as a share of the reading. Rear sensors differ by design.
TOLERANCES = {
    "poa": (10.0, 0.05),
    "ghi": (10.0, 0.05),
    "t_ambient": (3.0, 0.0),
    "t_module": (10.0, 0.0),
    "wind": (3.0, 0.75),
}


def odd_ones_out(values: Floats, intervals: Groups, channel: str) -> Mask:
    """For sensors by rows: those far from the median while the rest agree.

    They are compared as means over each of the `intervals`, because a cloud passes sensors minutes apart. Two sensors
    cannot outvote each other, unless one is dark in daylight.
    """
    sums, counts = map(np.array, zip(*map(intervals.sum_and_count, values), strict=True))
    # A sensor that saw only a part of the interval saw other weather.
    means = np.where((counts > 0) & (counts >= 0.8 * counts.max(axis=0)), sums / np.maximum(counts, 1), np.nan)
    median = column_medians(means)
    distance = np.abs(means - median)
    absolute, relative = TOLERANCES[channel]
    odd = distance > np.maximum(np.maximum(absolute, relative * median), 3 * column_medians(distance))
    if channel in ("poa", "ghi"):
        brightest = np.fmax.reduce(means, axis=0)
        dark = (means < 0.1 * brightest) & (brightest > 50)
        # At night each sensor reads only its own offset.
        odd = (odd | (dark & (dark.sum(axis=0) == 1))) & (brightest > 20)
    result: Mask = np.repeat(odd, intervals.sizes, axis=1) & ~np.isnan(values)
    return result
