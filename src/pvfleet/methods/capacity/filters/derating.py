"""Finds a limit that leaves no flat-lining: an oscillating cap, thermal derating, or only some inverters clipping.

Power is fitted as the lower of two surfaces, P = min(P_unconstrained, P_limit):

    P_unconstrained = E · (a1 + a2·E + a3·Ta)        P_limit = b1 + b2·E + b3·Ta

An unconstrained plant has no use for the second. It counts as a limit if it hardly follows the irradiance, lies well
below the first, and clearly improves the fit. Power and irradiance are taken relative to their means, and air
temperature as the difference from its mean.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.methods.capacity.variables import normalised_yield
from pvfleet.schemas.filters import Derating

_MIN_RECORDS = 30
"""The `derating` filter runs only if at least this many records are left."""
_MIN_RECORDS_PER_SURFACE = 10
"""Derating is found only if at least this many records are limited, and at least this many are not."""
_MAX_ELASTICITY = 0.65
"""Records count as derated only if their power rises by at most this many percent for 1 % more irradiance. It rises by
about 0.9 when unconstrained, by 0.45 with half of the inverters limited, and by 0 under a cap."""
_MIN_DEPTH_SHARE = 0.02
"""Derating is found only if the deepest tenth of the limited records lies at least this share below unconstrained
power."""
_MIN_DEPTH_SIGMAS = 3.0
"""Derating is found only if the deepest tenth of the limited records lies below unconstrained power by at least this
many standard deviations of the other records."""
_MAX_SQUARED_ERROR_SHARE = 0.85
"""Derating is found only if the fit with a limit leaves less than this share of the squared error of the fit
without one."""
_NEAR_LIMIT_SHARE = 0.99
"""The `derating` filter drops a record if its unconstrained power would exceed this share of the limit. A record so
near the limit may have touched it."""
_STARTING_SHARES = (0.15, 0.35, 0.6)  # each search starts with this share of the records, the brightest, as limited
_MAX_ROUNDS = 15


@dataclass(frozen=True)
class _LimitFit:
    squared_error: float
    is_limited: Mask


def derating(settings: Derating, scope: Scope) -> Outcome:
    """Drops the records that lie on a limit, if the kept records show one.

    The search runs from several starts, and the fit with the least squared error wins. Constrained records take no
    part, since an IEC test keeps them for a separate result.
    """
    rows = scope.kept.filter(pl.col("state") != "constrained", pl.col("irradiance") > 0, pl.col("power") > 0)
    if rows.height < _MIN_RECORDS:
        return CannotRun(f"it needs {_MIN_RECORDS} records")
    irradiance, power = ((values := rows[name].to_numpy()) / values.mean() for name in ("irradiance", "power"))
    air = rows.select(pl.col("t_ambient").sub(pl.mean("t_ambient")).fill_null(0)).to_series().to_numpy()
    unconstrained_terms = np.column_stack([irradiance, irradiance**2, irradiance * air])
    limit_terms = np.column_stack([irradiance**0, irradiance, air])
    without_limit = unconstrained_terms @ np.linalg.lstsq(unconstrained_terms, power)[0]
    max_squared_error = _MAX_SQUARED_ERROR_SHARE * float(((power - without_limit) ** 2).sum())
    yields = rows.select(normalised_yield(scope.case)).to_series().to_numpy()
    fits = (
        _fit_limit(unconstrained_terms, limit_terms, power, yields, irradiance > np.quantile(irradiance, 1 - share))
        for share in _STARTING_SHARES
    )
    good_fits = (fit for fit in fits if fit and fit.squared_error < max_squared_error)
    best = min(good_fits, key=lambda fit: fit.squared_error, default=None)
    times = rows["time"].filter(pl.Series(best.is_limited)) if best else rows["time"].clear()
    return Drop(
        pl.col("time").is_in(times.implode()), "power bends away from the irradiance, as under a cap or derating"
    )


def _fit_limit(
    unconstrained_terms: Floats, limit_terms: Floats, power: Floats, yields: Floats, is_limited: Mask
) -> _LimitFit | None:
    """The two surfaces fitted from a first guess at the limited records, or None if they show no limit.

    Each round fits each surface to its records, and then gives each record to the surface that is lower there. It ends
    when no record moves. `yields` are the records' normalised yields.
    """
    for _ in range(_MAX_ROUNDS):
        if min(is_limited.sum(), (~is_limited).sum()) < _MIN_RECORDS_PER_SURFACE:
            return None
        a, b = (
            np.linalg.lstsq(terms[members], power[members])[0]
            for terms, members in ((unconstrained_terms, ~is_limited), (limit_terms, is_limited))
        )
        unconstrained, limit, on_limit = unconstrained_terms @ a, limit_terms @ b, is_limited
        if ((is_limited := limit < unconstrained) == on_limit).all():
            break
    errors = power - np.minimum(unconstrained, limit)
    elasticity = b[1] * limit_terms[on_limit, 1].mean() / power[on_limit].mean()  # d ln P / d ln E = b2·E / P
    # A surface that is fitted to few records may run anywhere, so the normalised yield must show the shortfall too.
    share_reached = np.maximum(power / unconstrained, yields / np.median(yields[~on_limit]))
    depth, scatter = 1 - np.quantile(share_reached[on_limit], 0.1), errors[~on_limit].std()
    if elasticity > _MAX_ELASTICITY or depth < max(_MIN_DEPTH_SHARE, _MIN_DEPTH_SIGMAS * scatter):
        return None
    return _LimitFit(float(errors @ errors), _NEAR_LIMIT_SHARE * limit < unconstrained)
