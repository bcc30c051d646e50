"""The periods in which a plant had one size, declared or not. Each has a separate clipping limit."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.quality.flat_lining import clipping_limit_from
from pvfleet.schemas.plant import Plant

_MIN_GROWTH_FACTOR = 1.08
"""A plant has grown, though nothing is declared, once its yield stays above this multiple of the best that it showed
before. No wash and no season does that."""
_COMPARED_DAYS = 30
"""An undeclared growth of the plant is judged by the median yield of this many days."""
_MIN_FIRST_SIZE_DAYS = 60
"""An undeclared growth of the plant is looked for only after this many days with data."""
_OUTGROWN_FACTOR = 1.03
"""After a plant has grown, `system.ac_kw` is not taken as its clipping limit if power exceeds this multiple of it."""
_SAME_GROWTH_DAYS = 1.5 * _COMPARED_DAYS  # signs of growth this near to a known change belong to it
_SMOOTHING_DAYS = 9


def size_days(days: pl.DataFrame, plant: Plant) -> list[date]:
    """The first day of each of the plant's sizes: the declared ones, and those on which its yield grows for good.

    Takes `day` and `top_yield` of `daily_summary`.
    """
    days, first_days = days.drop_nulls("top_yield"), list(plant.size_days)
    level = days["top_yield"].rolling_median(_SMOOTHING_DAYS, min_samples=1, center=True).to_numpy()
    if len(level) < _MIN_FIRST_SIZE_DAYS + _COMPARED_DAYS:
        return first_days
    ahead = np.median(np.lib.stride_tricks.sliding_window_view(level, _COMPARED_DAYS), axis=1)
    best_before = np.maximum.accumulate(np.append(np.full(_COMPARED_DAYS, -np.inf), ahead))[: len(ahead)]
    is_higher = np.minimum(ahead, level[: len(ahead)]) > _MIN_GROWTH_FACTOR * best_before
    grown = is_higher & (np.arange(len(ahead)) >= _MIN_FIRST_SIZE_DAYS)
    for day in days["day"].head(len(grown)).filter(grown):
        if all(abs(day - other).days > _SAME_GROWTH_DAYS for other in first_days):
            first_days.append(day)
    return sorted(first_days)


def split(rows: pl.DataFrame, days: Sequence[date]) -> dict[int, pl.DataFrame]:
    """The records of each size that has any, by its position in `size_days`."""
    edges = [0, *(rows["day"].search_sorted(day) for day in days[1:]), rows.height]
    return {size: rows[a:b] for size, (a, b) in enumerate(pairwise(edges)) if b > a} or {0: rows}


def clipping_limits(signs: pl.DataFrame, days: Sequence[date], plant: Plant) -> list[float | None]:
    """Each size's clipping limit in kW, from the `clipping_signs` by `size` and the sizes' first days.

    Where the plant grew undeclared, `ac_kw` may be that of either size. So the limit that the data shows by itself is
    taken before such a growth, and for a later size whose power exceeds `ac_kw`.
    """
    limits = []
    for size, day in enumerate(days):
        of_size, ac_kw = signs.filter(size=size), plant.on(day).system.ac_kw
        by_rating, by_data = (clipping_limit_from(of_size, kw) if of_size.height else kw for kw in (ac_kw, None))
        grows_later = size + 1 < len(days) and days[size + 1] not in plant.size_days
        outgrown = size and ac_kw and as_float(of_size["tops"].list.max().max()) > _OUTGROWN_FACTOR * ac_kw
        limits.append(by_data if outgrown or (grows_later and by_data) else by_rating)
    return limits
