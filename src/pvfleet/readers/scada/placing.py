"""Puts stamped readings on their intervals."""

from collections import defaultdict

import numpy as np
import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.clock.intervals import (
    Floats,
    Ints,
    commonest_step,
    find_intervals,
    regimes,
    snap_to_grid,
    standard_steps,
)
from pvfleet.readers.scada.overlap import settle_duplicates
from pvfleet.readers.scada.timing import STAMP
from pvfleet.readers.scada.uneven import on_a_grid
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import channel_of, sensors_in
from pvfleet.schemas.sources import EnergyChannel, Source, TimeSettings
from pvfleet.schemas.zones import UTC_TIME

_MIN_STAMPS = 4
"""A file needs this many distinct stamps to show its recording interval. With fewer, it takes that of a neighbouring
file."""
_MIN_REGULAR_SHARE = 0.7
"""A column has a longer recording interval than its table if, in some stretch, more than this share of its readings
skip rows and follow at that interval."""
_MAX_CONFLICT_SHARE = 0.3
"""A table with about two rows or more for each interval is refused if more than this share of its intervals have
conflicting rows. Its rows are then not one series."""

_FEW_CONFLICTS = 12  # no more than these never get a table refused
_REPEATED_ROWS_PER_INTERVAL = 1.9  # about two
_MIN_DAILY_STEP_S = 20 * HOUR  # stamps that are all further apart than this are dates alone


class UnknownIntervalError(InputError):
    def __init__(self) -> None:
        super().__init__("it has too few rows to show the logging interval. Set time.interval.")


def _epoch_seconds(readings: pl.DataFrame) -> Floats:
    return np.asarray(readings[STAMP].to_numpy().view(np.int64) / 1e6)


def split_by_cadence(readings: pl.DataFrame, label: str) -> list[pl.DataFrame]:
    """Splits stamped readings into tables whose columns share a recording interval.

    A meter that fills every 15th row of a 1-minute table has 15-minute records, not gaps. A column that does so for any
    stretch of the table moves to a separate table, whose interval may change.
    """
    sensors = sensors_in(readings.columns)
    sparse = [s for s in sensors if min(readings[s].null_count(), readings[s].count()) >= _MIN_STAMPS - 1]
    if not sparse:
        return [readings]
    rows, position = np.unique(_epoch_seconds(readings), return_inverse=True)
    slower: defaultdict[bytes, list[str]] = defaultdict(list)
    for sensor in sparse:
        is_filled = np.zeros(len(rows), bool)
        is_filled[position[readings[sensor].is_not_null().to_numpy()]] = True
        if cadence := _slower_cadence(rows, np.flatnonzero(is_filled), label):
            slower[cadence].append(sensor)
    rest = [sensor for sensor in sensors if not any(sensor in group for group in slower.values())]
    groups = [readings.select(STAMP, *g).filter(pl.any_horizontal(pl.col(g).is_not_null())) for g in slower.values()]
    return [readings.select(STAMP, *rest), *groups] if rest else groups


def _slower_cadence(rows: Floats, filled: Ints, label: str) -> bytes | None:
    """A key that columns with the same recording intervals share, or None if a column keeps the table's interval.

    `rows` are the table's distinct epoch seconds, and `filled` the positions at which the column has a value. The key
    holds the column's intervals and the rows at which they change.
    """
    skips, stamps = np.diff(filled) > 1, rows[filled]
    if not (skips[1:] & skips[:-1]).any() or not (main := commonest_step(stamps)):
        return None
    steps = standard_steps(np.diff(stamps))
    regime = regimes(steps, main, label)
    starts = np.flatnonzero(np.diff(regime, prepend=-1))
    lengths, regular = np.diff(starts, append=len(steps)), np.add.reduceat((steps == regime) & skips, starts)
    is_slower = (lengths >= _MIN_STAMPS - 1) & (regular > _MIN_REGULAR_SHARE * lengths)
    return np.append(regime[starts], filled[starts[1:]]).tobytes() if is_slower.any() else None


def place(
    readings: pl.DataFrame, source: Source, assumed: int | None, per_record: list[str]
) -> tuple[pl.DataFrame, pl.Series, str | None]:
    """Readings by `time` (the interval's start) and `seconds`, the times with conflicting rows, and a remark.

    It takes readings with `stamp`. Evenly spaced rows are moved to their grid. Any others are averaged to one, and the
    remark for the finding `uneven_rows` says so. With `time.interval`, if most stamps repeat, the rows of each are
    joined first.

    `assumed` is the interval of the source's other files: 0 if they show none, and None if they have not been asked.
    `per_record` names the sensors that give an amount for each record, such as Wh/m².
    """
    stamps, time = _epoch_seconds(readings), source.time
    in_order = bool((np.diff(stamps) > 0).all())
    distinct, position = (stamps, np.arange(len(stamps))) if in_order else np.unique(stamps, return_inverse=True)
    if len(stamps) > 2 * len(distinct) and (np.diff(distinct) > _MIN_DAILY_STEP_S).all():
        raise InputError("its stamps have no time of day. Name both the date and the time in time.column.")
    # Stamps that lost their seconds repeat, and their rows are then samples of one interval.
    are_samples = time.interval and len(stamps) > 1 and np.median(np.diff(np.sort(stamps))) == 0
    remark = None
    if are_samples:
        readings, remark = _one_row_a_stamp(readings, source, per_record)
        stamps, position = distinct, np.arange(len(distinct))
    seconds = _intervals(distinct, time, assumed)
    if seconds is None:
        # Rows of one stamp are settled first, as if each lasted a second.
        exact = readings.with_columns(time=STAMP, seconds=pl.lit(1, pl.Int32))
        settled, conflicts = settle_duplicates(exact)
        _refuse_many_conflicts(conflicts, settled.height, len(stamps))
        placed, about_grid = on_a_grid(settled, distinct, source, per_record)
        return placed, conflicts, " ".join(filter(None, (remark, about_grid))) or None
    starts = snap_to_grid(distinct, seconds) - (seconds if time.label == "end" else 0)
    settled, conflicts = settle_duplicates(_with_keys(readings, starts[position], seconds[position]))
    _refuse_many_conflicts(conflicts, settled.height, len(stamps))
    return settled, conflicts, remark


def _one_row_a_stamp(readings: pl.DataFrame, source: Source, per_record: list[str]) -> tuple[pl.DataFrame, str | None]:
    """Joins the rows of each stamp, and says what became of amounts such as kWh, Wh/m² or mm.

    Readings are averaged, and a status is the first one. Amounts are summed. But if the rows of most stamps with an
    amount are the same in every column, they were only exported twice, and each amount counts once.
    """
    sensors, energy = sensors_in(readings.columns), source.declared.get("energy")
    is_summed = isinstance(energy, EnergyChannel) and energy.kind == "interval"
    amounts = [sensor for sensor in sensors if sensor in per_record or (is_summed and channel_of(sensor) == "energy")]
    joined = {
        sensor: pl.col(sensor).drop_nulls().first() if channel_of(sensor) == "inverter_status" else pl.mean(sensor)
        for sensor in sensors
    }
    remark = None
    if amounts:
        with_amounts = readings.filter(pl.any_horizontal(pl.col(amounts) != 0).any().over(STAMP))
        versions = with_amounts.unique().group_by(STAMP).len()["len"]
        are_repeats = 2 * (versions > 1).sum() < len(versions)
        # Not a plain sum, since a blank cell would count as nothing.
        joined |= {} if are_repeats else {sensor: pl.mean(sensor) * pl.len() for sensor in amounts}
        remark = "Most of its stamps come more than once. " + (
            "Their rows are the same, so the amount of each stamp counts once."
            if are_repeats
            else "Their rows differ, so the amounts of each stamp are added up."
        )
    return readings.group_by(STAMP).agg(**joined).sort(STAMP), remark


def _refuse_many_conflicts(conflicts: pl.Series, intervals: int, rows: int) -> None:
    has_many = len(conflicts) > max(_MAX_CONFLICT_SHARE * intervals, _FEW_CONFLICTS)
    if has_many and rows > _REPEATED_ROWS_PER_INTERVAL * intervals:
        raise InputError(
            f"most stamps come more than once with different values, first at {conflicts[0]:%Y-%m-%d %H:%M} UTC. "
            "For a row per tag or device, name that column in pivot. For several plants in a database, set "
            "database.where. If the stamps lost their seconds, set "
            "time.interval. If they lost AM and PM, export again."
        )


def _intervals(distinct: Floats, time: TimeSettings, assumed: int | None) -> Ints | None:
    """As `find_intervals`, but a table with too few stamps takes the declared or the `assumed` interval."""
    if time.interval and len(distinct) == 1:
        return np.full(1, time.interval)
    if len(distinct) < _MIN_STAMPS and not time.interval:
        if assumed:
            return np.full(len(distinct), assumed)
        if assumed is None or len(distinct) == 1:
            raise UnknownIntervalError
    return find_intervals(distinct, time.label, time.interval)


def _with_keys(readings: pl.DataFrame, starts: Ints, seconds: Ints) -> pl.DataFrame:
    return readings.hstack(
        [pl.Series("time", starts * 10**6).cast(UTC_TIME), pl.Series("seconds", seconds.astype(np.int32))]
    )
