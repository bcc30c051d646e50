"""The slow drift of one irradiance sensor against its redundant peers."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, as_float, column_medians
from pvfleet.methods.quality.flags import unless_invalid
from pvfleet.methods.robust import DEVIATIONS_PER_MAD, quantile_fit
from pvfleet.methods.thermal import ROUGH_GAMMA_PER_C, STC_TEMPERATURE, rough_module_temperature
from pvfleet.schemas.channels import sensors_in

MIN_COMPARED_W_M2 = 300.0
"""Pyranometers are compared with each other, for drift, disagreement or shade, above this irradiance in W/m²."""
_MIN_RECORDS_A_DAY = 3
"""A day counts in the search for drift if it has at least this many bright records."""
_MIN_DAYS = 12
"""The search for drift among redundant pyranometers needs at least this many bright days."""
_MIN_DRIFT_SHARE = 0.015
"""A pyranometer drifts if it has moved by at least this share against its peers since the first days."""
_MIN_DRIFT_ERRORS = 6
"""A drift against the peers must also be at least this many standard errors of the smoothed daily ratio."""
_ONSET_SHARE = _MIN_DRIFT_SHARE / 4
"""A drift is dated from the last day on which the pyranometer had moved by less than this share, to the next such."""
_MAX_SEASONAL_SHARE = _MIN_DRIFT_SHARE / 2
"""A pyranometer that always stays within this share of its level a year before moves with the seasons. That is a small
error of tilt, and no drift."""
_MIN_SEASONAL_DAYS = 180
"""A movement is put down to the seasons only if more than this many days can be compared with the year before."""
_MIN_WITNESS_SLOPE = 0.1
"""The horizontal sensor, or power, decides which of two pyranometers drifts if it moves against their mean by more than
this share of their difference. Otherwise the one that fell is named."""
_MIN_WINDOW_DAYS, _MAX_WINDOW_DAYS = 3, 21  # of the running median, which spans a quarter of a short history
_WITNESS_WINDOW_DAYS = 5
_WITNESS_NOISE = 0.01
_MIN_RATIO = 1e-3  # keeps the logarithm finite


@dataclass(frozen=True)
class PeerDrift:
    """A sensor's drift against its peers, from the `first` day to the `last`."""

    sensor: str
    first: date
    last: date
    change: float
    """At its largest, as a share of the sensor's level at the start."""
    outvoted: bool
    """False when there are only two sensors, and a witness had to decide between them."""


def daily_ratios(intervals: pl.DataFrame, channel: str) -> pl.DataFrame:
    """For each bright `day`, ln of the median ratio of each sensor, and of a `witness`, to the sensors' mean.

    Takes quarter-hour records. A channel with fewer than two sensors gives no rows. The witness can show which of two
    sensors moved. It is the horizontal sensor or, less precisely, power corrected for temperature.
    """
    sensors = sensors_in(intervals.columns, channel)
    if len(sensors) < 2:
        return intervals.select("day").clear()
    warming = rough_module_temperature(channel) - STC_TEMPERATURE
    power = pl.when(pl.col("power") > 0).then(pl.col("power") / (1 + ROUGH_GAMMA_PER_C * warming))
    witness = pl.col("ghi") if channel == "poa" and sensors_in(intervals.columns, "ghi") else power
    rows = intervals.select("day", *(unless_invalid(s).alias(s) for s in sensors), witness=witness).filter(
        intervals[channel] > MIN_COMPARED_W_M2
    )
    rows = rows.filter(pl.sum_horizontal(pl.col(sensors).is_not_null()) >= 2)
    ratios = [
        (pl.col(name) / pl.mean_horizontal(sensors)).median().clip(_MIN_RATIO).log().alias(name)
        for name in (*sensors, "witness")
    ]
    days = rows.group_by("day").agg(*ratios, records=pl.len())
    return days.filter(pl.col("records") >= _MIN_RECORDS_A_DAY).drop("records").sort("day")


def by_sensor(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Tables with `day` and a column for each sensor, as one long table.

    It has `day`, `sensor`, `value` and `table`, the position of the table that the row came from.
    """
    long = [
        days.unpivot(index="day", variable_name="sensor").with_columns(table=pl.lit(position, pl.Int32))
        for position, days in enumerate(tables)
        if days.height
    ]
    nothing = pl.DataFrame(schema={"day": pl.Date, "sensor": pl.String, "value": pl.Float64, "table": pl.Int32})
    return pl.concat([nothing, *long])


def unstacked(long: pl.DataFrame) -> dict[int, pl.DataFrame]:
    """The tables that `by_sensor` stacked, by their position. Those without any day are left out."""
    tables = {}
    for (position,), rows in sorted(long.partition_by("table", as_dict=True).items()):
        columns = rows.partition_by("sensor")
        tables[position] = pl.DataFrame({"day": columns[0]["day"], **{c["sensor"][0]: c["value"] for c in columns}})
    return tables


def sensor_drifts(days: pl.DataFrame) -> list[PeerDrift]:
    """The sensors that drift from their peers, from one plane's `daily_ratios` over the whole history.

    Each sensor's movement since the first days is compared with the median movement of all. Of two sensors, only the
    one that the witness speaks against is named.
    """
    sensors = sensors_in(days.columns)
    if days.height < _MIN_DAYS:
        return []
    window = min(max(days.height // 4, _MIN_WINDOW_DAYS), _MAX_WINDOW_DAYS)
    moved = [since_the_start(days[name], window) for name in sensors]
    against_peers = (
        np.array(moved) - column_medians(np.array(moved))
        if len(sensors) > 2
        else np.array([moved[0] - moved[1], moved[1] - moved[0]])
    )
    drifts = [
        _drift(sensor, series, days["day"], window, len(sensors) > 2)
        for sensor, series in zip(sensors, against_peers, strict=True)
    ]
    if len(sensors) == 2 and drifts[0]:
        slope = _witness_slope(days, against_peers[0])
        # Without a witness to decide, the one that fell: sensors lose sensitivity far more often than they gain it.
        is_the_second = slope > 0 if slope else drifts[0].change > 0
        drifts = [drifts[int(is_the_second)]]
    return [drift for drift in drifts if drift]


def _witness_slope(days: pl.DataFrame, difference: Floats) -> float:
    """How the witness moves against the mean of two sensors as they part: −½ if the first one errs, and ½ if the other.

    It is the slope of a median regression on their `difference`, with seasonal terms if there is over a year and a
    half. It is 0 where the days do not decide.
    """
    witness, angle = days["witness"].to_numpy(), 2 * np.pi * days["day"].to_physical().to_numpy() / 365.25
    smooth = (
        pl.Series(difference, nan_to_null=True)
        .rolling_median(_WITNESS_WINDOW_DAYS, min_samples=1, center=True)
        .to_numpy()
    )
    seasons = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)] if np.ptp(angle) > 3 * np.pi else []
    design, known = np.column_stack([smooth, np.ones(len(angle)), *seasons]), np.isfinite(witness + smooth)
    if known.sum() < _MIN_DAYS:
        return 0.0
    slope = float(quantile_fit(design[known], witness[known], quantile=0.5, noise=_WITNESS_NOISE)[0])
    return slope * (abs(slope) > _MIN_WITNESS_SLOPE)


def since_the_start(log_ratio: pl.Series, window: int) -> Floats:
    """Each day's logarithm of a ratio, less the median of the first `window` days that have one."""
    finite = log_ratio.set(~log_ratio.is_finite().fill_null(False), None)
    return (finite - as_float(finite.drop_nulls().head(window).median())).to_numpy()


def _drift(sensor: str, moved: Floats, days: pl.Series, window: int, outvoted: bool) -> PeerDrift | None:
    """The drift around the day on which the sensor's running median is furthest off, if that is far enough.

    `moved` is each day's movement against the peers, as a logarithm.
    """
    smooth = (
        pl.Series(moved, nan_to_null=True)
        .rolling_median(window | 1, min_samples=window // 2 + 1, center=True)
        .to_numpy()
    )
    if np.isnan(smooth).all():
        return None
    standard_error = DEVIATIONS_PER_MAD * np.nanmedian(np.abs(moved - smooth)) / np.sqrt(window)
    worst = int(np.nanargmax(np.abs(smooth)))
    if abs(smooth[worst]) < max(_MIN_DRIFT_SHARE, _MIN_DRIFT_ERRORS * standard_error) or _is_seasonal(smooth, days):
        return None
    normal = np.flatnonzero(smooth * np.sign(smooth[worst]) < _ONSET_SHARE)
    first = normal[normal < worst].max(initial=0)
    last = normal[normal > worst].min(initial=np.flatnonzero(~np.isnan(moved))[-1])
    return PeerDrift(sensor, days[int(first)], days[int(last)], float(np.expm1(smooth[worst])), outvoted)


def _is_seasonal(smooth: Floats, days: pl.Series) -> bool:
    """Whether a sensor is always back where it was a year before, as one with a small error of tilt is."""
    ordinals = days.cast(pl.Int32).to_numpy()
    known = ~np.isnan(smooth)
    later = known & (ordinals - 365 >= ordinals[known][0])
    year_before = np.interp(ordinals[later] - 365, ordinals[known], smooth[known])
    return bool(later.sum() > _MIN_SEASONAL_DAYS and np.abs(smooth[later] - year_before).max() < _MAX_SEASONAL_SHARE)
