"""The border between Polars and NumPy."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indexes = NDArray[np.intp]


def as_float(value: Any) -> float:
    """A Polars aggregate as a float, NaN for null."""
    return np.nan if value is None else float(value)


def as_series(name: str, values: NDArray[Any]) -> pl.Series:
    """An array as a series, with null for NaN. One without NaN gets no null mask, which makes later work faster."""
    return pl.Series(name, values, nan_to_null=values.dtype.kind == "f" and bool(np.isnan(values).any()))


def microseconds(instants: pl.Series) -> NDArray[np.int64]:
    """Instants as microseconds since 1970. It is faster than `to_physical`, which starts a query."""
    return instants.to_numpy().view(np.int64)


def column_medians(values: Floats) -> Floats:
    """The median of each column over the values present, or NaN. Several times faster than `np.nanmedian`."""
    if len(values) == 3:  # the most common number of redundant sensors, for which no sort is needed
        a, b, c = values
        middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        short = np.flatnonzero(np.isnan(middle))
        middle[short] = (np.fmin.reduce(values[:, short]) + np.fmax.reduce(values[:, short])) / 2
        return np.asarray(middle)
    ordered, present = values.T.copy(), (~np.isnan(values)).sum(axis=0)
    ordered.sort()
    first = np.arange(values.shape[1]) * len(values)
    return np.asarray((ordered.take(first + np.maximum(present - 1, 0) // 2) + ordered.take(first + present // 2)) / 2)
