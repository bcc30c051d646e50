"""The sun's place, by pvlib's closed formulas. They are good to a fraction of a degree, and fast on years of data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats


def equation_of_time(day_of_year: NDArray[Any]) -> Floats:
    """Minutes by which the sun is ahead of mean time."""
    from pvlib.solarposition import equation_of_time_spencer71

    return np.asarray(equation_of_time_spencer71(day_of_year.astype(float)))
