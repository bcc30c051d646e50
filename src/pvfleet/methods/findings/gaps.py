"""Daylight without data. Many loggers sleep at night, so the night does not count."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.errors import listed
from pvfleet.methods.arrays import Floats, microseconds
from pvfleet.methods.daylight import hours_between
from pvfleet.methods.findings.base import ANY_GAP_DAYS, DayStretch, DetectionContext, Finding, duration, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.schemas.base import HOUR, MINUTE
from pvfleet.schemas.channels import channel_of, main_sensors, name_of
from pvfleet.schemas.sources import service_column

_MIN_GAP_MINUTES = 45
"""A `gap` is reported if at least this many minutes of one day's daylight are missing."""
_MIN_SEPARATE_HOURS = 12
"""A gap of at least this many hours of daylight is a finding by itself. Shorter gaps make one finding a month."""
_MAX_SCATTERED_SHARE = 0.01
"""Gaps in power that are too short to be reported alone are reported if they add up to over this share of daylight."""
_PARTLY = "within intervals"  # in place of a sensor: the time whose energy is unknown, in intervals that have some


def absences(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """For each `sensor`, the `starts` and `ends` in epoch seconds of the stretches from which it is missing.

    Two rows are of no sensor. The one with a null has the stretches that are logged at all. `_PARTLY` has the time
    within records whose energy is unknown. `is_meter` marks the sensors that the plant's power comes from.
    """
    starts = microseconds(intervals["time"]) // 10**6
    ends = np.minimum(starts + intervals["seconds"].to_numpy(), np.append(starts[1:], np.iinfo(np.int64).max))
    # An inverter without data is judged against the meter elsewhere, unless it is the meter.
    meters = sensors_behind(intervals.columns, "power")
    sensors = [s for s in main_sensors(intervals.columns) if channel_of(s) != "inverter_power" or s in meters]
    # A weather service is always some days behind, and `source_failed` tells if it does not answer.
    sensors = [sensor for sensor in sensors if name_of(sensor) != service_column(channel_of(sensor))]
    # No reading and no flag means that its logger is out of service.
    absent = intervals.select(
        pl.col(s).is_null() & flagged(s, Flag.MISSING) & context.is_due(s, intervals) for s in sensors
    )
    rows: list[tuple[object, ...]] = [(None, False, *_joined(starts, ends))]
    rows += [(s.name, s.name in meters, *_joined(starts[s.to_numpy()], ends[s.to_numpy()])) for s in absent]
    rows += [(_PARTLY, False, *_partly_empty(intervals, starts, ends))]
    stretches = dict.fromkeys(("starts", "ends"), pl.List(pl.Int64))
    return pl.DataFrame(rows, {"sensor": pl.String(), "is_meter": pl.Boolean(), **stretches}, orient="row")


def _partly_empty(
    intervals: pl.DataFrame, starts: NDArray[np.int64], ends: NDArray[np.int64]
) -> tuple[list[int], list[int]]:
    """The stretches within records for which the energy is unknown.

    Only records between two with power count. A logger that wakes or falls asleep fills its first and last in part.
    """
    has_power = intervals["power"].is_not_null().to_numpy()
    runs_on = has_power[:-1] & has_power[1:] & (starts[1:] == ends[:-1])
    lacking = (intervals["seconds"] - intervals["energy_seconds"]).fill_null(0).cast(pl.Int64).to_numpy()
    is_partly = np.append(False, runs_on) & np.append(runs_on, False) & (lacking > 0)
    return _joined(starts[is_partly], (starts + lacking)[is_partly])


def _joined(starts: NDArray[np.int64], ends: NDArray[np.int64]) -> tuple[list[int], list[int]]:
    """Sorted stretches, with those that touch joined into one."""
    breaks = np.flatnonzero(starts[1:] > ends[:-1])
    return [*starts[:1].tolist(), *starts[breaks + 1].tolist()], [*ends[breaks].tolist(), *ends[-1:].tolist()]


def _overlap(years: pl.DataFrame, hours: NDArray[np.int64]) -> Floats:
    """The seconds of each hour that lie in these stretches."""
    starts, ends = (np.concatenate([year.to_numpy() for year in years[name]]) for name in ("starts", "ends"))
    if not len(starts):
        return np.zeros(len(hours))
    edges, total = np.column_stack([starts, ends]).ravel(), np.append(0, (ends - starts).cumsum()).repeat(2)[1:-1]
    return np.asarray(np.interp(hours + HOUR, edges, total) - np.interp(hours, edges, total)).round()


def gaps(stretches: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """The `gap` findings, from all years' `absences`, counted over the hours of typical daylight.

    First comes the time that all sensors lack, then the sum of the brief gaps in power, and then what single sensors
    lack besides.
    """
    logged = stretches.filter(pl.col("sensor").is_null())
    by_sensor = {rows["sensor"][0]: rows for rows in stretches.drop_nulls("sensor").partition_by("sensor")}
    partly = by_sensor.pop(_PARTLY)
    sensors, meters = list(by_sensor), [sensor for sensor, rows in by_sensor.items() if rows["is_meter"][0]]
    first, last = (datetime.fromtimestamp(edge, UTC) for edge in (logged["starts"][0][0], logged["ends"][-1][-1]))
    hours = hours_between(first, last, context.daylight, context.plant.site.zone).filter(
        pl.col("hour") > first, pl.col("hour") <= last - timedelta(hours=2)
    )
    if hours.is_empty() or not sensors:
        return
    starts = microseconds(hours["hour"]) // 10**6
    unlogged = HOUR - _overlap(logged, starts)
    missing = {sensor: pl.Series(unlogged + _overlap(rows, starts)) for sensor, rows in by_sensor.items()}
    days = pl.DataFrame({"day": hours["day"], **missing}).group_by("day").sum()
    days = days.with_columns(everything=pl.min_horizontal(sensors))
    of_all = days.select("day", sensor=pl.lit(None, pl.String), seconds="everything").sort("day")
    yield from _gap_findings(of_all, "power" if meters else None)
    brief = days.select("day", seconds=pl.max_horizontal(meters or "everything")).filter(
        pl.col("seconds") < _MIN_GAP_MINUTES * MINUTE
    )
    brief = pl.concat([brief, hours.select("day", seconds=pl.Series(_overlap(partly, starts)))])
    if (share := float(brief["seconds"].sum()) / HOUR / hours.height) > _MAX_SCATTERED_SHARE:
        (episode,) = episodes(brief.filter(pl.col("seconds") > 0)["day"], bridge=ANY_GAP_DAYS)
        message = (
            f"Short gaps add up to {100 * share:.1f} % of daylight {episode}, and only a counter can give their "
            "energy. To bridge them, set validation.missing: interpolate."
        )
        yield Finding("gap", "power", None, episode.first, episode.last, message)
    lacking = days.select("day", *(pl.col(sensor) - pl.col("everything") for sensor in sensors)).sort("day")
    yield from _gap_findings(lacking.unpivot(index="day", variable_name="sensor", value_name="seconds"), None)


def _gap_findings(days: pl.DataFrame, default_channel: str | None) -> Iterator[Finding]:
    """A finding for each long gap, and one a month for the short ones, from `day`, `sensor` and the missing `seconds`.

    Sensors that lack the same days have one cause, and share a finding. A null sensor stands for all of them. A
    finding that is not about one channel gets `default_channel`.
    """
    long: defaultdict[DayStretch, list[pl.DataFrame]] = defaultdict(list)
    short = [days.clear()]
    for rows in days.filter(pl.col("seconds") >= _MIN_GAP_MINUTES * MINUTE).partition_by("sensor"):
        for episode in episodes(rows["day"], most=rows.height):  # so many that none is merged with another
            if (gap := episode.of(rows))["seconds"].sum() < _MIN_SEPARATE_HOURS * HOUR:
                short.append(gap)
            else:
                long[episode].append(gap)
    months = pl.concat(short).with_columns(month=pl.col("day").dt.month_start()).sort("day").partition_by("month")
    for rows in (*map(pl.concat, long.values()), *months):
        (episode,) = episodes(rows["day"], bridge=ANY_GAP_DAYS)
        sensors = rows["sensor"].drop_nulls().unique(maintain_order=True).to_list()
        channels, names = {channel_of(sensor) for sensor in sensors}, [name_of(sensor) for sensor in sensors]
        quoted = listed(f'"{name}"' for name in names)
        what = f"{quoted} {'has' if len(names) == 1 else 'have'} no readings" if names else "There is no data"
        message = f"{what} for {duration(rows.group_by('day').agg(pl.max('seconds')))} of daylight {episode}."
        channel = channels.pop() if len(channels) == 1 else default_channel
        yield Finding("gap", channel, names[0] if len(names) == 1 else None, episode.first, episode.last, message)
