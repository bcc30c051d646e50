"""The border between Polars and NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]


def as_float(value: Any) -> float:
    """A Polars aggregate as a float, NaN for null."""
    return np.nan if value is None else float(value)


def column_medians(values: Floats) -> Floats:
    """The median of each column over the values present, or NaN. Several times faster than `np.nanmedian`."""
    ordered, present = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray((ordered[np.maximum(present - 1, 0) // 2, columns] + ordered[present // 2, columns]) / 2)
