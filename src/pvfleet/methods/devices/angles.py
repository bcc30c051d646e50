"""Each tracker against its set point or its neighbours, and all of them against the sun."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.devices.quarter_hours import QuarterHours
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.sun import sun_over, tracker_angles
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.system import Tracker
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.equipment import TRACKER_DAYS, TRACKERS_OFF

_ON_TARGET_DEG = 5.0
"""A tracker is on target within this many degrees."""
_OFF_THE_SUN_DEG = 15.0
"""The trackers have left the sun together if their median target is more than this many degrees from pvlib's angle.
Makers' algorithms differ from pvlib's by less."""
_MAX_ZENITH_DEG = 75.0
"""Trackers are judged only while the sun's zenith angle is under this many degrees. Under a lower sun, rows on slopes
each backtrack differently."""
_MIN_MOVEMENT_DEG = 1
"""At a site without coordinates, trackers are judged only while their median angle moves by more than this many degrees
in a quarter hour."""
_MIN_TRACKERS_FOR_MEDIAN = 3
"""Without a set point, the median angle is the target if at least this many trackers report. With fewer, the target is
the reported angle that is nearest to the sun's."""


def tracker_month(month: QuarterHours, equipment: Equipment, plant: Plant) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A month's rows of `tracker_days` and of `trackers_off`.

    Angles are in degrees, and west is positive. A tracker's target is its set point, or else the median angle of the
    plant's trackers. Its day has the mean distance from that target, and the share of the time on target.

    `trackers_off` has each quarter hour in which a tracker is off its target. It also has those in which the median
    target is far from the sun's angle, with a null `equipment`. Without coordinates, daylight is when the trackers
    move.
    """
    names = [name for name in equipment.devices if equipment.columns_of(name, "tracker_angle")]
    angles, set_points = (
        np.array([column_medians(month.of(equipment.columns_of(name, channel))) for name in names], np.float32)
        for channel in ("tracker_angle", "tracker_setpoint")
    )
    if not np.isfinite(angles).any():
        return frame(TRACKER_DAYS), frame(TRACKERS_OFF)
    median_angle, tracker = column_medians(angles), plant.system.tracker or Tracker()
    ideal = np.full(len(median_angle), np.nan)
    is_day = np.abs(np.diff(median_angle, prepend=np.nan)) > _MIN_MOVEMENT_DEG
    if plant.site.position:
        sun = sun_over(month.grid, *plant.site.position)
        # pvlib turns about an axis that points north, which makes east positive.
        ideal, is_day = -tracker_angles(sun, tracker)["tracker_theta"], sun.zenith < _MAX_ZENITH_DEG
    sign = {"west": 1, "east": -1, None: _westward_sign(median_angle, ideal, is_day)}[tracker.positive_towards]
    angles, set_points, median_angle = angles * sign, set_points * sign, median_angle * sign
    # The median of one or two trackers cannot show which of them is off.
    has_neighbours = np.isfinite(angles).sum(axis=0) >= _MIN_TRACKERS_FOR_MEDIAN
    nearest = np.take_along_axis(angles, np.nan_to_num(np.abs(angles - ideal), nan=np.inf).argmin(axis=0)[None], 0)[0]
    by_neighbours = np.where(has_neighbours, median_angle, nearest).astype(np.float32)
    target = np.where(np.isnan(set_points), by_neighbours, set_points)
    errors = np.where(is_day, np.abs(angles - target), np.float32(np.nan))
    counts = month.daily_sums(np.isfinite(errors))
    counts[counts == 0] = np.nan
    days = month.as_rows(
        names,
        mean_error_deg=month.daily_sums(np.nan_to_num(errors)) / counts,
        within_5_deg=month.daily_sums(errors <= _ON_TARGET_DEG) / counts,
    )
    which, when = np.nonzero(errors > _ON_TARGET_DEG)
    single = month.grid[when].with_columns(
        equipment=pl.Series(names).gather(which), angle=angles[which, when], target=target[which, when]
    )
    median_target = column_medians(target)
    is_away = is_day & (np.abs(median_target - ideal) > _OFF_THE_SUN_DEG)
    together = month.grid.with_columns(angle=median_target, target=ideal).filter(is_away)
    return days.drop_nulls(), pl.concat(conformed(TRACKERS_OFF, rows) for rows in (single, together))


def _westward_sign(median_angle: Floats, ideal: Floats, is_day: Mask) -> int:
    """1 if the angles rise as the sun goes west, and else −1."""
    agreement = median_angle * ideal if np.isfinite(ideal).any() else np.sign(np.diff(median_angle, prepend=np.nan))
    return -1 if np.nansum(agreement * is_day) < 0 else 1
