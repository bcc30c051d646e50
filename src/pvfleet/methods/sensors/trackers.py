"""Trackers that stand still: the day's irradiance then fits one fixed angle far better than it fits tracking.

A misfit compares the shapes of two daily curves. Each is scaled to a sum of 1, and the misfit is Σ |difference|.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.sun import Orientation, clear_sky, in_plane, sky_from, sun_over
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

_ANGLES = range(-60, 61, 10)  # degrees; east is negative
_MAX_ZENITH_DEG = 75.0
"""Stalled trackers are looked for while the sun's zenith angle is under this, in degrees. With a lower sun,
backtracking and shade decide."""
_MIN_TRACKED_W_M2 = 100
"""A record counts in the search for stalls if a tracking plane would get more than this irradiance, in W/m²."""
_MIN_POA_W_M2 = 20
"""A pyranometer's reading counts in the search for stalls if it is above this, in W/m²."""
_MAX_SHARE_OF_PEAK = 0.97
"""Power counts in the search for stalls if it is under this share of the day's highest, and so is not at a limit."""
_MIN_HOURS = 5
"""A day shows whether the trackers move only if at least this many hours of its records count in the search for
stalls."""
_MIN_TRACKING_MISFIT = 0.08
"""On a stalled day, the shape of irradiance or power differs from that of tracking by more than this share of the day's
sum."""
_MAX_FIXED_MISFIT = 0.07
"""On a stalled day, the shape of irradiance or power differs from that of the best fixed angle by less than this share
of the day's sum."""
_MAX_MISFIT_RATIO = 0.35
"""A day shows tracking if its misfit to a tracker is under this share of its misfit to the best fixed angle. A stall
needs the reverse."""
_MIN_BRIGHTNESS_SHARE = 0.85
"""A stalled day must be above this share of the brightness of tracking days, each relative to its modelled sky. An
evenly overcast day also looks like a flat array, but is far darker."""
_MIN_TRACKING_SHARE = 0.2
"""A pyranometer, or power, must show tracking on more than this share of the days that show anything. Otherwise it is
taken not to be on a tracker."""
_MIN_DAYS_AT_ANGLE = 2
"""A stall must show about the same angle on at least this many days. Clouds can imitate an angle for one day."""
_BRIDGE_DAYS = 30
"""Stalled days that are up to this many days apart are one stall, unless a day between them shows tracking."""
_DAYS = pl.Schema(
    {"signal": pl.String(), "day": pl.Date(), "tracks": pl.Boolean(), "angle": pl.Float64()}
    | dict.fromkeys(("tracked", "fixed"), pl.Float64())
)


def daily_angles(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each `signal` (`poa` or `power`) and each `day` that shows it, whether it `tracks` or stands at an `angle`.

    The signal's shape is compared with the irradiance on a tracker and on each of the fixed `_ANGLES`. That is
    transposed from `ghi`, or else from the clear sky. `tracked` and `fixed` are its sums on the tracker and on the
    plane that fits best. There are no rows without `system.tracker` and coordinates, or with sections.
    """
    tracker, position = plant.system.tracker, plant.site.position
    if tracker is None or position is None or plant.sections or intervals.is_empty():
        return pl.DataFrame(schema=_DAYS)
    sun = sun_over(intervals, *position)
    rows, sun = intervals.filter(sun.zenith < _MAX_ZENITH_DEG), sun[sun.zenith < _MAX_ZENITH_DEG]
    sky = sky_from(rows["ghi"].to_numpy(), sun) if "ghi" in plant.channels else clear_sky(sun, plant.site.altitude_m)
    orientations = {str(angle): Orientation(abs(angle), 90 if angle < 0 else 270) for angle in _ANGLES}
    planes = {
        name: in_plane(sky, sun, plane)
        for name, plane in {"tracked": Orientation(tracker=tracker), **orientations}.items()
    }
    rows = (
        rows.select("day", "seconds", "poa", "power")
        .with_columns(**planes)
        .filter(pl.col("tracked") > _MIN_TRACKED_W_M2)
    )
    below_limit = pl.col("power") < _MAX_SHARE_OF_PEAK * pl.col("power").max().over("day")
    signals = {
        "poa": rows.filter(pl.col("poa") > _MIN_POA_W_M2),
        "power": rows.filter(pl.col("power") > 0, below_limit),
    }
    measured = [name for name in signals if name in plant.channels]
    return pl.concat(
        [pl.DataFrame(schema=_DAYS), *(_best_planes(signals[name], name, list(planes)) for name in measured)]
    )


def _best_planes(rows: pl.DataFrame, signal: str, planes: list[str]) -> pl.DataFrame:
    """One signal's `daily_angles`. `planes` names the columns of modelled irradiance, with the tracker's first."""
    shares = {name: pl.col(name) / pl.sum(name) for name in (signal, *planes)}
    days = rows.group_by("day").agg(
        misfits=pl.concat_list((shares[signal] - shares[name]).abs().sum() for name in planes).first(),
        sums=pl.concat_list(pl.sum(name) for name in planes).first(),
        signal_sum=pl.sum(signal),
        hours=pl.sum("seconds") / HOUR,
    )
    tracking_misfit, fixed_misfit, best = (
        pl.col("misfits").list.first(),
        pl.col("misfits").list.slice(1).list.min(),
        pl.col("misfits").list.arg_min(),
    )
    tracks = tracking_misfit < _MAX_MISFIT_RATIO * fixed_misfit
    brightness = pl.col("signal_sum") / pl.col("sums").list.get(best)
    is_bright = brightness > _MIN_BRIGHTNESS_SHARE * brightness.filter(tracks).median().fill_null(
        brightness.quantile(0.9)
    )
    stands = (
        (tracking_misfit > _MIN_TRACKING_MISFIT)
        & (fixed_misfit < _MAX_FIXED_MISFIT)
        & (fixed_misfit < _MAX_MISFIT_RATIO * tracking_misfit)
        & is_bright
    )
    return (
        days.filter(pl.col("hours") >= _MIN_HOURS, tracks | stands)
        .sort("day")
        .select(
            signal=pl.lit(signal),
            day="day",
            tracks=tracks,
            angle=(_ANGLES.start + _ANGLES.step * (best.cast(pl.Int32) - 1)).cast(pl.Float64),
            tracked=pl.col("sums").list.first(),
            fixed=pl.col("sums").list.get(best),
        )
    )


def stalls(days: pl.DataFrame) -> Iterator[Finding]:
    """A `tracker_stall` finding for each run of stalled days, from all years' `daily_angles`.

    Dull days show nothing, so they do not end a stall. If power shows tracking on most of its days, only the
    pyranometer's row has stalled, and the finding is `sensor_failed`.
    """
    days = days.filter(pl.col("tracks").mean().over("signal") > _MIN_TRACKING_SHARE)
    power_tracks = days.filter(signal="power", tracks=True)["day"].implode()
    days = days.sort("day", "tracks").unique("day", keep="first", maintain_order=True)
    for run in days.with_columns(run=pl.col("tracks").rle_id()).filter(~pl.col("tracks")).partition_by("run"):
        for episode in episodes(run["day"], bridge=_BRIDGE_DAYS):
            stalled_days = episode.of(run)
            angle = float(np.median(stalled_days["angle"]))
            if ((stalled_days["angle"] - angle).abs() <= _ANGLES.step).sum() < _MIN_DAYS_AT_ANGLE:
                continue
            where = (
                "flat" if abs(angle) < _ANGLES.step else f"at about {abs(angle):.0f}° {'east' if angle < 0 else 'west'}"
            )
            if stalled_days["day"].is_in(power_tracks).sum() > stalled_days.height / 2:
                message = (
                    f"The pyranometer stands {where} from {episode.first} to {episode.last}, while power shows that "
                    "the plant tracks. Its row has stalled. Its readings of those days are left out."
                )
                yield Finding("sensor_failed", "poa", None, episode.first, episode.last, message)
                continue
            lost = stalled_days.select(1 - pl.sum("fixed") / pl.sum("tracked")).item()
            message = (
                f"The trackers stand {where} from {episode.first} to {episode.last}, stalled or stowed. That costs "
                f"about {100 * lost:.0f} % of a sunny day's energy. Those days stay out of trends."
            )
            yield Finding("tracker_stall", stalled_days["signal"][0], None, episode.first, episode.last, message)
