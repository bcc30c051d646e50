"""The degradation rate as the industry computes it (Jordan et al., 2018)."""

from datetime import timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.rate import Rate

_MAX_DEPARTURE_SHARE = 0.03
"""The year-on-year method drops a day that differs from the medians of both the week before and the week after by more
than this share of the median yield."""
_PAIRING_TOLERANCE = timedelta(days=8)
"""If the day a year before has no yield, the year-on-year method takes one up to this much earlier."""
_MIN_PAIRS = 30
"""A year-on-year rate needs at least this many pairs of days."""
_BLOCK_DAYS = 45
"""The interval of a year-on-year rate resamples blocks of the calendar that are this many days long."""
_MIN_BLOCKS = 3
"""For a year-on-year rate, the pairs of days must fall in at least this many blocks of the calendar. Fewer cannot
show how uncertain the rate is."""
_LAST_BLOCK_DAY = 359  # the few days of the year after it join the last block
_WEEK_DAYS, _MIN_WEEK_DAYS = 7, 5  # a week with fewer days has no median, and drops no day
_RESAMPLES = 400


def year_on_year(days: pl.DataFrame) -> Rate:
    """The median slope between days a year apart, in % a year, from `day` and the uncorrected yield `plain`.

    Each slope is 100·(y_2 − y_1) / (t_2 − t_1), with t in years and the yield y relative to the first year's median.
    Its interval resamples stretches of the calendar, in all years at once. Resampling single slopes would be far too
    narrow: neighbouring days share their errors, and each day is in two slopes.
    Source: Jordan et al. (2018), as RdTools applies it. The interval is our own.
    """
    value = pl.col("plain")
    rows = days.select("day", "plain").drop_nulls()
    if rows.height > _MIN_PAIRS:
        rows = _without_outliers(rows)
    rows = rows.with_columns(value / value.filter(pl.col("day") < pl.col("day").min() + pl.duration(days=365)).median())
    earlier = rows.select(a_year_on=pl.col("day").dt.offset_by("1y"), then="day", was="plain")
    pairs = rows.join_asof(earlier, left_on="day", right_on="a_year_on", tolerance=_PAIRING_TOLERANCE).drop_nulls()
    if pairs.height < _MIN_PAIRS:
        return Rate(rows.height, reason=f"Only {pairs.height} days have a usable day a year before.")
    years_apart = (pl.col("day") - pl.col("then")).dt.total_days() / 365
    slopes = pairs.select(100 * (value - pl.col("was")) / years_apart).to_series().to_numpy()
    order = np.argsort(slopes)
    day_of_year = np.minimum(pairs["day"].dt.ordinal_day().to_numpy(), _LAST_BLOCK_DAY)
    block = np.unique(day_of_year // _BLOCK_DAYS, return_inverse=True)[1]
    if (blocks := block.max() + 1) < _MIN_BLOCKS:
        return Rate(rows.height, reason="The days that have a usable day a year before all lie in one season.")
    block_weights = np.random.default_rng(0).dirichlet(np.ones(blocks), _RESAMPLES)
    medians = slopes[order][_middles(block[order], block_weights)]
    from scipy.special import stdtrit

    rate = float(np.median(slopes))
    error = float(stdtrit(blocks - 1, 0.975) * medians.std() * np.sqrt((blocks + 1) / (blocks - 1)))
    return Rate(rows.height, rate, rate - error, rate + error)


def _without_outliers(rows: pl.DataFrame) -> pl.DataFrame:
    """The days whose yield is near the median of the week before or of the week after, scaled to a median of 1."""
    value = pl.col("plain")
    rows = rows.with_columns(value / value.median()).upsample("day", every="1d")
    before = value.rolling_median(_WEEK_DAYS, min_samples=_MIN_WEEK_DAYS)
    after = value.reverse().rolling_median(_WEEK_DAYS, min_samples=_MIN_WEEK_DAYS).reverse()
    is_near = (((value - week).abs() <= _MAX_DEPARTURE_SHARE).fill_null(True) for week in (before, after))
    return rows.filter(pl.any_horizontal(is_near)).drop_nulls()


def _middles(block: NDArray[np.intp], weights: Floats) -> NDArray[np.intp]:
    """The position of the weighted median among the sorted slopes, for each row of the blocks' `weights`.

    `block` holds each sorted slope's block. The position is found by bisection.
    """
    counts = (block[:, None] == np.arange(weights.shape[1])).cumsum(axis=0)
    half, low, high = weights @ counts[-1] / 2, np.zeros(len(weights), np.intp), np.full(len(weights), len(block) - 1)
    while (low < high).any():
        middle = (low + high) // 2
        is_short = (counts[middle] * weights).sum(axis=1) < half
        low, high = np.where(is_short, middle + 1, low), np.where(is_short, high, middle)
    return low
