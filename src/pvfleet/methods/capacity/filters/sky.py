"""Filters that need the sun's position."""

import warnings
from math import ceil

import numpy as np
import polars as pl

from pvfleet.methods import sun
from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.methods.capacity.variables import sun_for
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.filters import Backtracking, ClearSky

_NO_POSITION = CannotRun("site.latitude and site.longitude are not set")
_MIN_BACKTRACKING_DEG = 0.01  # a smaller difference from true tracking is rounding noise
_CLEAR_SKY_MIN_RECORDS = {1: 50, 5: 60, 15: 90, 30: 120}
"""For each test interval in minutes, the `clear_sky` filter needs this many records. Other intervals are interpolated,
and those outside this range cannot be filtered."""


def backtracking(settings: Backtracking, scope: Scope) -> Outcome:
    """Drops a record in which the trackers' computed angle with backtracking differs from that without it."""
    tracker, position = scope.plant.system.tracker, sun_for(scope.kept, scope.case)
    if tracker is None or position is None:
        return _NO_POSITION if tracker else CannotRun("system.tracker is not set")
    actual, ideal = (
        sun.tracker_angles(position, t)["tracker_theta"]
        for t in (tracker, tracker.model_copy(update={"backtrack": False}))
    )
    times = scope.kept["time"].filter(pl.Series(np.abs(actual - ideal) > _MIN_BACKTRACKING_DEG))
    return Drop(
        pl.col("time").is_in(times.implode()), f"the trackers backtrack, at a ground coverage of {tracker.gcr:g}"
    )


def clear_sky(settings: ClearSky, scope: Scope) -> Outcome:
    """Drops records whose irradiance in W/m² does not follow the clear-sky curve in level and smoothness.

    Horizontal irradiance is judged if there is any; else that in the plane, whose orientation must be declared.
    Source: Reno and Hansen (2016), by pvlib's `detect_clearsky`.
    """
    system, channel = scope.plant.system, "ghi" if "ghi" in scope.plant.channels else "poa"
    if channel == "poa" and system.tilt is None and system.tracker is None:
        return CannotRun("it needs a ghi channel, system.tilt or system.tracker")
    step = scope.records["seconds"].max() or 0
    if not isinstance(step, int) or not MINUTE <= step <= max(_CLEAR_SKY_MIN_RECORDS) * MINUTE:
        return CannotRun("it needs records of 1 to 30 minutes")
    # pvlib wants as many records as its window has minutes.
    fewest = ceil(np.interp(step / MINUTE, list(_CLEAR_SKY_MIN_RECORDS), list(_CLEAR_SKY_MIN_RECORDS.values())))
    if scope.records.height < fewest:
        return CannotRun(f"it needs at least {fewest} records")
    even = scope.records.select("time", channel).upsample("time", every=f"{step}s").with_columns(seconds=step)
    position = sun_for(even, scope.case)
    if position is None:
        return _NO_POSITION
    import pandas as pd
    from pvlib.clearsky import detect_clearsky

    sky = sun.clear_sky(position, scope.plant.site.altitude_m)
    expected = sky.ghi if channel == "ghi" else sun.in_plane(sky, position, sun.declared_orientation(scope.plant))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clear = detect_clearsky(
            even[channel].fill_null(0).to_numpy(),
            expected,
            pd.DatetimeIndex(even["time"].to_numpy()),
            infer_limits=True,
        )
    return Drop(
        ~pl.col("time").is_in(even["time"].filter(pl.Series(np.asarray(clear))).implode()),
        f"{channel} is not that of a clear sky",
    )
