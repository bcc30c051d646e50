"""Records whose capacity is known exactly."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

COEFFICIENTS = (2.0, -1e-4, -8e-3, 0.02)


def astm_power(e, t, v):
    a1, a2, a3, a4 = COEFFICIENTS
    return e * (a1 + a2 * e + a3 * t + a4 * v)


def exact_records(count=96, minutes=15, first=datetime(2025, 6, 2)):
    """Records that lie exactly on the ASTM equation."""
    rng = np.random.default_rng(5)
    e, t, v = rng.uniform(650, 950, count), rng.uniform(23.5, 26.5, count), rng.uniform(1, 5, count)
    times = [first + timedelta(minutes=minutes * index) for index in range(count)]
    return pl.DataFrame({"Time": times, "Power": astm_power(e, t, v), "POA": e, "Air": t, "Wind": v})
