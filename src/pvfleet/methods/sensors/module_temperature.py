"""A module sensor that comes off. It then shows too little of the module's rise above the air."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.quality.drift import by_sensor
from pvfleet.methods.quality.flags import unless_invalid
from pvfleet.methods.robust import DEVIATIONS_PER_MAD
from pvfleet.methods.thermal import FROST_C, module_temperature
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.plant import Plant

_MIN_IRRADIANCE_W_M2 = 400.0
"""A module's rise above the air is measured above this irradiance, in W/m². In less, it is too small."""
_MIN_RECORDS_A_DAY = 3
"""A day shows a module's rise above the air if it has at least this many bright records, and no frost."""
_FALLEN_SHARE = 0.88
"""A module sensor has come off if its rise above the air stays under this share of that in the same season of the first
year. The difference is about 3 °C, and 1 % of power."""
_MIN_FALL_ERRORS = 5.0
"""A fall in a module sensor's rise against the first year counts only if it is at least this many standard errors."""
_MIN_ONGOING_DAYS = 21
"""A fall in a module sensor's rise that lasts to the end of the data must be seen on at least this many bright days."""
_MIN_ENDED_DAYS = 63
"""A fall in a module sensor's rise that has ended must be seen on at least this many bright days."""
_FALLEN_FAR_SHARE = 0.6
"""A module sensor has also come off if its rise falls under this share of that in its best months, which no season
explains."""
_MIN_FALLEN_FAR_DAYS = 10
"""A module sensor's rise that falls far below its best months needs to be low on only this many bright days."""
_FALLEN_BRIDGE_DAYS = 120
"""Days with a fallen rise that are up to this many days apart are one finding, with the days between."""
_MIN_RISE_SHARE = 0.5
"""A module sensor has also come off if its rise is under this share of the other sensors' or the thermal model's. No
rack, even over water, keeps a module so cool."""
_MIN_COLD_DAYS = 5
"""A module sensor's rise that is far below the other sensors' or the model's must be seen on this many bright days."""
_COLD_BRIDGE_DAYS = 7
"""Days with a rise far below the other sensors' or the model's that are up to this many days apart are one finding."""
_MAX_HEATING_FACTOR = 2.0
"""Where the thermal model stands in for module sensors, its rise is scaled to theirs by at most this factor."""
_NIGHT_W_M2 = 20
"""Without an air sensor, the module's temperature below this irradiance, in W/m², stands in for the air's."""
_WINDOW_DAYS = 21  # bright days in the running median of the rise
_BEST_QUANTILE = 0.9  # of that running median
_MIN_PEER_RISE = 0.3  # of the thermal model's; a floor under the reference
NIGHT_AIR = pl.col("t_module").filter(pl.col("poa") < _NIGHT_W_M2).median().over("day")


@dataclass(frozen=True)
class Detached:
    """A module sensor that is off its module from the `first` day to the `last`."""

    sensor: str
    first: date
    last: date
    share: float
    """The share of its earlier rise above the air that is left."""

    @property
    def finding(self) -> Finding:
        message = (
            f'"{name_of(self.sensor)}" shows only {100 * self.share:.0f} % of its usual rise above the air from '
            f"{self.first} to {self.last}. It has probably come off its module, and is left out on those days."
        )
        return Finding("sensor_detached", "t_module", name_of(self.sensor), self.first, self.last, message)


def daily_rises(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each bright day, each module sensor's rise above the air, over the rise that the Sandia model gives.

    The ratio is the day's median, and the table is stacked `by_sensor`. Days with frost are left out: snow
    keeps a module cold.
    """
    sensors = sensors_in(intervals.columns, "t_module")
    air = pl.col("t_ambient") if "t_ambient" in plant.channels else NIGHT_AIR
    rows = intervals.select("day", "poa", "wind", *(unless_invalid(s).alias(s) for s in sensors), t_ambient=air)
    modelled = module_temperature(pl.col("poa"), plant.system.thermal) - pl.col("t_ambient")
    rises = (((pl.col(s) - pl.col("t_ambient")) / modelled).median().alias(s) for s in sensors)
    days = (
        rows.filter(pl.col("poa") > _MIN_IRRADIANCE_W_M2, pl.col("t_ambient").min().over("day") > FROST_C)
        .group_by("day")
        .agg(*rises, records=pl.len())
    )
    return by_sensor(
        [days.filter(pl.col("records") >= _MIN_RECORDS_A_DAY).drop("records").sort("day")] if sensors else []
    )


def detached_sensors(days: pl.DataFrame, last_day: date) -> list[Detached]:
    """The times for which each module sensor was off its module, from the whole history's `daily_rises`, unstacked.

    A sensor is compared with the median of the others. With fewer than two others, it is also compared with the
    thermal model. A fault that lasts to the sensor's last bright day is taken to last to `last_day`, the end of the
    data, since dull or frosty days do not show that it was mended.
    """
    sensors, detached = sensors_in(days.columns), []
    for sensor in sensors:
        peers = [other for other in sensors if other != sensor]
        references = [pl.lit(1.0)]
        if peers:
            # A peer that comes off must not make this one's earlier days look low.
            middle = pl.concat_list(peers).list.median().clip(_MIN_PEER_RISE).clip(pl.col(sensor))
            references = [middle] if len(peers) > 1 else [middle, *references]
        series = [days.select("day", rise=pl.col(sensor) / reference).drop_nulls() for reference in references]
        faults = next(filter(None, (_fallen(sensor, rises) for rises in series)), _never_warm(sensor, series[-1]))
        last_judged = days.drop_nulls(sensor)["day"].max()
        detached += [replace(fault, last=last_day) if fault.last == last_judged else fault for fault in faults]
    return detached


def _never_warm(sensor: str, days: pl.DataFrame) -> list[Detached]:
    """The times in which the `rise` is far below its reference. A short history has no better months to go by."""
    low = days.filter(pl.col("rise").rolling_median(_MIN_COLD_DAYS, min_samples=1, center=True) < _MIN_RISE_SHARE)
    return [
        Detached(sensor, episode.first, episode.last, max(float(np.median(episode.of(low)["rise"])), 0))
        for episode in episodes(low["day"], bridge=_COLD_BRIDGE_DAYS)
        if episode.days >= _MIN_COLD_DAYS
    ]


def _fallen(sensor: str, days: pl.DataFrame) -> list[Detached]:
    """The times in which the smoothed `rise` is far below its best, or below the same season of the first year."""
    if days.height < 2 * _WINDOW_DAYS:
        return []
    smooth: Floats = days["rise"].rolling_median(_WINDOW_DAYS, min_samples=1, center=True).to_numpy()
    day, best = days["day"].cast(pl.Int32).to_numpy(), float(np.quantile(smooth, _BEST_QUANTILE))
    if best <= 0:
        return []
    # Of the difference between two running medians, as a share of the best rise.
    standard_error = (
        DEVIATIONS_PER_MAD * np.median(np.abs(days["rise"].to_numpy() - smooth)) / best * np.sqrt(np.pi / _WINDOW_DAYS)
    )
    first_year = day < day[0] + 365
    # The first year's rise around the same date. It is capped at its median, since a plant that stood still ran hot.
    baseline = np.minimum(
        np.interp(day, day[first_year], smooth[first_year], period=365.25), np.median(smooth[first_year])
    )
    is_below_season = ~first_year & (smooth < baseline * min(_FALLEN_SHARE, 1 - _MIN_FALL_ERRORS * standard_error))
    is_low = (smooth < _FALLEN_FAR_SHARE * best) | is_below_season
    shares = days.with_columns(
        share=smooth / np.where(first_year, best, np.maximum(baseline, _FALLEN_FAR_SHARE * best))
    )
    faults = []
    for episode in episodes(days["day"].filter(is_low), bridge=_FALLEN_BRIDGE_DAYS):
        share = episode.of(shares)["share"]
        is_long = episode.days >= (_MIN_ONGOING_DAYS if episode.last == days["day"][-1] else _MIN_ENDED_DAYS)
        is_deep = episode.days >= _MIN_FALLEN_FAR_DAYS and share.to_numpy().min() < _FALLEN_FAR_SHARE
        if is_long or is_deep:
            faults.append(Detached(sensor, episode.first, episode.last, max(float(np.median(share)), 0)))
    return faults


def typical_heating(days: pl.DataFrame, detached: list[Detached]) -> float:
    """The modules' measured rise above the air, over that of the thermal model, from `daily_rises`, unstacked.

    It is the median of the first 365 bright days before any sensor came off, or 1 without such days.
    """
    attached = days.filter(pl.col("day") < min((fault.first for fault in detached), default=date.max)).head(365)
    heating = attached.select(pl.mean_horizontal(sensors_in(days.columns)).median()).item()
    return 1.0 if heating is None else round(min(max(heating, _MIN_RISE_SHARE), _MAX_HEATING_FACTOR), 2)
