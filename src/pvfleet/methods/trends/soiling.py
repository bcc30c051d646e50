"""Soiling from production data: the joint fit's daily ratio, and the soiling intervals between cleanings."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.daily import MIN_FITTED_DAYS
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.trends import SOILING, SOILING_SPELLS

_MIN_CLEANING_GAIN = 0.005
"""A cleaning begins a new soiling interval if it raises the soiling ratio by at least this much."""
_MAX_BRIDGED_DAYS = 45
"""The soiling ratio is interpolated across up to this many days without a usable one. In a longer gap, it reaches half
as far from either side."""
_MIN_RATE_DAYS = 4
"""A soiling interval has a rate if it has at least this many usable days."""


def production_soiling(fit: pl.DataFrame, sums: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    """The rows of `soiling` with the method `production`: the soiling ratio of each day with data, as a fraction.

    Takes `trend_fit` and `daily_sums`. Days too dull or too disturbed to be fitted are interpolated. If no soiling was
    found, `reason` says so and gives the loss that could have gone unseen.
    """
    if fit.is_empty():
        reason = (
            basis.reason or f"Soiling needs {MIN_FITTED_DAYS} days on which the plant ran freely in good irradiance."
        )
        return frame(
            SOILING, [{"day": basis.last_day, "method": "production", "reason": reason}] if basis.last_day else []
        )
    irradiation = sums.drop_nulls("lit").select("day", pl.col("irradiation_kwh_m2").fill_null(0))
    days = irradiation.filter(pl.col("day").is_between(basis.first_day, basis.last_day))
    known, wanted = fit["day"].cast(pl.Int32).to_numpy(), days["day"].cast(pl.Int32).to_numpy()
    after = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    days_to_fitted = np.minimum(np.abs(known[after] - wanted), np.abs(known[np.maximum(after - 1, 0)] - wanted))
    near = days_to_fitted <= _MAX_BRIDGED_DAYS / 2
    days = days.with_columns(
        soiling_ratio=pl.Series(np.interp(wanted, known, fit["soiling_ratio"])), method=pl.lit("production")
    )
    if (unseen := fit["unseen_loss"][0]) is not None:
        reason = f"No soiling was found. A mean loss of up to {100 * unseen:.1f} % could have gone unseen."
        days = days.with_columns(unseen_loss=unseen, reason=pl.lit(reason))
    return conformed(SOILING, days.filter(pl.Series(near)))


def soiling_intervals(fit: pl.DataFrame) -> pl.DataFrame:
    """The soiling intervals between cleanings, from `day` and `soiling_ratio` of `trend_fit`.

    A cleaning is a run of days on which the ratio rises, dated by its largest rise. An interval's rate is the slope of
    a straight line through its ratios, in % a day.
    """
    ratio, day = fit["soiling_ratio"].to_numpy(), fit["day"].cast(pl.Int32).to_numpy()
    if not (ratio < 1).any():
        return frame(SOILING_SPELLS)
    # The day of a small cleaning is uncertain, so its rise may be spread over a few.
    rise = np.diff(ratio, prepend=ratio[0])
    edges = np.flatnonzero(np.diff(rise > 0, prepend=False, append=False))
    gains = {int(a + rise[a:b].argmax()): float(rise[a:b].sum()) for a, b in zip(edges[::2], edges[1::2], strict=True)}
    starts = [0, *(start for start, gain in gains.items() if gain >= _MIN_CLEANING_GAIN), len(ratio)]
    rows = [
        {
            "first_day": fit["day"][a],
            "last_day": fit["day"][b] - timedelta(days=1) if b < len(ratio) else fit["day"][-1],
            "recovered": gains.get(a),
            "rate_pct_per_day": _rate_pct_per_day(day[a:b], ratio[a:b]),
            "last_ratio": float(ratio[b - 1]),
        }
        for a, b in pairwise(starts)
    ]
    return frame(SOILING_SPELLS, rows)


def _rate_pct_per_day(day: Floats, ratio: Floats) -> float | None:
    return 100 * float(np.polyfit(day - day[0], ratio, 1)[0]) if len(day) >= _MIN_RATE_DAYS else None
