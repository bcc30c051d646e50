"""Readings that cover the same time: the later one wins, and disagreements are counted."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from itertools import compress, groupby, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pvfleet.readers.plant_file import natural_order
from pvfleet.readers.scada.exports import name_and_version
from pvfleet.schemas.channels import channel_of, sensors_in
from pvfleet.schemas.sources import Source
from pvfleet.schemas.tables.base import stacked

KEYS = ["time", "seconds"]
END = pl.col("time") + pl.duration(seconds="seconds")
_OVERLAPS = pl.col("time") < END.cum_max().shift(1)

_CONFLICT_SHARE = 1e-3
"""Two readings of one sensor and interval conflict if they differ by more than this share of (their size + 1), in the
channel's unit. Two exports of one reading may be rounded differently."""
_CONFLICT_ACROSS_INTERVALS_SHARE = 0.01
"""A long record conflicts with the short ones that it displaces if it differs from their mean by more than this share
of the sensor's largest record."""
_MAX_REPLACED_GAP = timedelta(hours=6)
"""A gap of up to this length in a file's later version also removes the earlier version's readings there. A longer gap
keeps them, or one stray stamp would displace all the days between."""


def settle_duplicates(*pieces: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """One row for each interval, with each sensor's last reading, and the times at which readings conflicted.

    Each piece has `time`, `seconds` and columns of sensors. A later piece wins, as does a later row within one. A blank
    never replaces a reading.

    The work goes sensor by sensor. Stacking pieces that have different sensors would need the square of their memory.
    """
    times = pl.concat([piece[["time"]] for piece in pieces])
    if is_increasing(times):
        rows = stacked(list(pieces))
        return rows[[*KEYS, *sensors_in(rows.columns)]], times["time"].clear()
    intervals, positions = common_intervals(pieces)
    readings: defaultdict[str, list[tuple[NDArray[np.intp], pl.Series]]] = defaultdict(list)
    for piece, position in zip(pieces, positions, strict=True):
        for sensor in sensors_in(piece.columns):
            readings[sensor].append((position, piece[sensor]))
    columns, is_conflict = [], np.zeros(intervals.height, bool)
    for sensor, of_sensor in readings.items():
        rows_of, values = (
            np.concatenate([at for at, _ in of_sensor]),
            np.concatenate([x.to_numpy() for _, x in of_sensor]),
        )
        rows_of, values = rows_of[~np.isnan(values)], values[~np.isnan(values)]
        last, low, high = np.full((3, intervals.height), np.nan)
        last[rows_of] = values  # of several for one row, the last is assigned
        if len(values) > np.count_nonzero(~np.isnan(last)):
            np.fmin.at(low, rows_of, values)
            np.fmax.at(high, rows_of, values)
            is_conflict |= high - low > _CONFLICT_SHARE * (np.maximum(-low, high) + 1)
        columns.append(pl.Series(sensor, last.copy(), nan_to_null=True))
    return intervals.hstack(columns), intervals["time"].filter(is_conflict)


def common_intervals(pieces: Sequence[pl.DataFrame]) -> tuple[pl.DataFrame, list[NDArray[np.intp]]]:
    """Every interval that any of the pieces has, in order, and for each piece the positions of its rows among them."""
    keys = [piece[KEYS] for piece in pieces]
    is_new = [number == 0 or not rows.equals(keys[number - 1]) for number, rows in enumerate(keys)]
    intervals = pl.concat(compress(keys, is_new)).unique().sort(KEYS)
    starts, lengths = _microseconds(intervals), intervals["seconds"].to_numpy()
    positions: list[NDArray[np.intp]] = []
    for rows, differs in zip(keys, is_new, strict=True):
        position = starts.searchsorted(_microseconds(rows)) if differs else positions[-1]
        # Of several intervals with one start, the shortest comes first.
        while (is_longer := rows["seconds"].to_numpy() > lengths[position]).any():
            position = position + is_longer
        positions.append(position)
    return intervals, positions


def _microseconds(readings: pl.DataFrame) -> NDArray[np.int64]:
    return readings["time"].to_numpy().view(np.int64)


def tracks_of(readings: pl.DataFrame) -> list[pl.DataFrame]:
    """Settled readings as timelines without overlap: one, unless sensors or files differ in their interval.

    Where one sensor has both a long and a short interval for the same time, the long one stands.
    """
    starts = _microseconds(readings)
    if (np.diff(starts) >= readings["seconds"].to_numpy()[:-1] * np.int64(10**6)).all():
        return [readings]
    ordered = readings.sort(KEYS, descending=[False, True])
    return [
        ordered.select(*KEYS, s).drop_nulls(s).filter(~_OVERLAPS.fill_null(False)) for s in sensors_in(readings.columns)
    ]


def _without_overwritten(files: Mapping[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """Each file's readings, without those that a later version of the same file replaces.

    Over the time that the later version covers, it alone speaks for its sensors, even where a row was taken out.
    """
    kept = dict(files)
    for _, group in groupby(sorted(files, key=name_and_version, reverse=True), lambda name: name_and_version(name)[0]):
        later: dict[frozenset[str], pl.DataFrame] = {}
        for newer, older in pairwise(group):
            sensors, spans = frozenset(sensors_in(files[newer].columns)), files[newer].select("time", end=END)
            later[sensors] = _stretches(pl.concat([later.get(sensors, spans.clear()), spans]))
            for sensors, stretches in later.items():
                kept[older] = _outside(stretches, sensors, kept[older])
    return kept


def _outside(stretches: pl.DataFrame, later_sensors: frozenset[str], rows: pl.DataFrame) -> pl.DataFrame:
    """An earlier version's rows, without the readings that a later version replaces during its `stretches`.

    A column that the later version lacks keeps its readings, unless its channel has a new column. That may be the same
    sensor under another name.
    """
    is_outside = (rows["time"] >= rows[["time"]].join_asof(stretches, on="time")["end"]).fill_null(True)
    sensors = sensors_in(rows.columns)
    renamed = {channel_of(sensor) for sensor in later_sensors.difference(sensors)}
    replaced = [sensor for sensor in sensors if sensor in later_sensors or channel_of(sensor) in renamed]
    if len(replaced) == len(sensors):
        return rows.filter(is_outside)
    return rows.with_columns(pl.when(is_outside).then(sensor).alias(sensor) for sensor in replaced)


def _stretches(spans: pl.DataFrame) -> pl.DataFrame:
    """The stretches from `time` to `end` that the spans cover, joined across short gaps."""
    is_new = (pl.col("time") > pl.col("end").cum_max().shift(1) + _MAX_REPLACED_GAP).fill_null(True)
    joined = spans.sort("time").group_by(is_new.cum_sum().alias("stretch")).agg(pl.min("time"), pl.max("end"))
    return joined.drop("stretch").sort("time")


def settle_files(files: Mapping[str, pl.DataFrame], source: Source) -> tuple[pl.DataFrame, pl.Series]:
    """One row for each interval from several files' readings, and the times at which they conflicted.

    The file whose name sorts last wins, or the first with `overlap: first`. Any file's latest version wins over every
    overwritten version.
    """
    kept = _without_overwritten(files)
    names = sorted(
        sorted((label for label, rows in kept.items() if rows.height), key=name_and_version),
        key=lambda label: natural_order(name_and_version(label)[0]),
        reverse=source.overlap == "first",
    )
    names.sort(key=lambda label: name_and_version(label)[0] == label)  # overwritten versions first, so that they lose
    settled, conflicts = settle_duplicates(*(kept[label] for label in names or kept))
    if len(names) > 1 and settled["seconds"].n_unique() > 1:
        conflicts = pl.concat([conflicts, _conflicts_across_intervals(settled)]).unique().sort()
    return settled, conflicts


def _conflicts_across_intervals(readings: pl.DataFrame) -> pl.Series:
    """The starts of the long records that differ from the mean of the short ones which they displace.

    Only records that the short ones fill completely are compared. The energy channel is not compared.
    """
    times = [readings["time"].clear()]
    for sensor in sensors_in(readings.columns):
        rows = readings.select(*KEYS, value=sensor).drop_nulls().sort(KEYS, descending=[False, True])
        records = rows.group_by((~_OVERLAPS.fill_null(False)).cum_sum().alias("record")).agg(
            pl.col("time").first(),
            long=pl.col("value").first(),
            short=pl.col("value").slice(1).mean(),
            whole=pl.col("seconds").slice(1).sum() == pl.col("seconds").first(),
        )
        tolerance = _CONFLICT_ACROSS_INTERVALS_SHARE * pl.col("long").abs().max()
        differ = (pl.col("long") - pl.col("short")).abs() > tolerance
        times += [] if channel_of(sensor) == "energy" else [records.filter(pl.col("whole") & differ)["time"]]
    return pl.concat(times)


def is_increasing(readings: pl.DataFrame) -> bool:
    """Whether each row's `time` is later than the one before."""
    times = _microseconds(readings)
    return bool((times[1:] > times[:-1]).all())
