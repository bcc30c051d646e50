"""A month's files as one table of readings, and back.

Normally each row belongs to one file, and names it. With a file for each inverter, such a table would be almost all
empty, and grow with the square of the inverters. The files then share rows, and `reading_files` gives each reading's
file.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import polars as pl

from pvfleet.readers.scada.overlap import KEYS, common_intervals, is_increasing, settle_duplicates
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.tables.base import dtypes, frame, stacked
from pvfleet.schemas.tables.records import READING_FILES

_MAX_CELLS_PER_READING = 8  # a few loggers with different columns still get separate rows


def packed(files: Mapping[str, pl.DataFrame]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """From each file's readings, the rows of `readings` and those of `reading_files`."""
    files = {name: _without_absent_sensors(files[name]) for name in sorted(files)}
    sensors = {sensor for rows in files.values() for sensor in sensors_in(rows.columns)}
    filled = sum(rows.height * (rows.width - len(KEYS)) for rows in files.values())
    if len(sensors) * sum(rows.height for rows in files.values()) > _MAX_CELLS_PER_READING * filled:
        return _side_by_side(files)
    rows = stacked([rows.with_columns(file=pl.lit(name)) for name, rows in files.items()])
    return rows if is_increasing(rows) else rows.sort(*KEYS, "file"), frame(READING_FILES)


def _side_by_side(files: Mapping[str, pl.DataFrame]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The two tables, with the files sharing rows.

    Readings that differ for the same sensor and time, as in a corrected file, go into a further layer of rows.
    """
    intervals, positions = common_intervals(list(files.values()))
    # Rows of one length stand together, so that a file's rows are not broken up by another's shorter ones.
    order = intervals["seconds"].to_numpy().argsort(kind="stable")
    intervals, moved_to = intervals[order], order.argsort()
    layers: defaultdict[int, dict[str, np.ndarray]] = defaultdict(dict)
    placed = []
    for (name, readings), position in zip(files.items(), positions, strict=True):
        for sensor in sensors_in(readings.columns):
            values = readings[sensor].to_numpy()
            rows, values = moved_to[position[~np.isnan(values)]], values[~np.isnan(values)]
            layer = 0
            while sensor in layers[layer] and _would_overwrite(layers[layer][sensor][rows], values):
                layer += 1
            layers[layer].setdefault(sensor, np.full(intervals.height, np.nan))[rows] = values
            placed.append((name, sensor, np.sort(rows) + layer * intervals.height))
    table = stacked([intervals.hstack(pl.DataFrame(layer, nan_to_null=True)) for layer in layers.values()])
    is_filled = table.select(pl.any_horizontal(pl.exclude(KEYS).is_not_null())).to_series()
    row_number = is_filled.cum_sum().to_numpy().astype(np.int64) - 1
    runs = [(name, sensor, *run) for name, sensor, rows in placed for run in _runs(row_number[rows])]
    table = table.filter(is_filled).with_columns(file=pl.lit(None, pl.String))
    return table, pl.DataFrame(runs, dtypes(READING_FILES), orient="row")


def _would_overwrite(stored: np.ndarray, values: np.ndarray) -> bool:
    return bool((stored != values)[~np.isnan(stored)].any())


def _runs(rows: np.ndarray) -> list[tuple[int, int]]:
    """The first and the length of each run of consecutive numbers."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    return list(zip(rows[starts].tolist(), np.diff(starts, append=len(rows)).tolist(), strict=True))


def unpacked(readings: pl.DataFrame, reading_files: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Each file's readings, in order of time and with only the sensors that it has."""
    if reading_files.is_empty():
        names = readings["file"]
        by_file = {(names[0],): readings} if names.n_unique() == 1 else readings.partition_by("file", as_dict=True)
        return {str(name): _without_absent_sensors(rows.drop("file")) for (name,), rows in by_file.items()}
    runs = reading_files.group_by("file", "sensor", maintain_order=True).agg("first_row", "rows")
    columns, keys = readings.to_dict(), readings[KEYS]
    pieces = defaultdict(list)
    for name, sensor, firsts, lengths in runs.iter_rows():
        rows = np.concatenate([np.arange(first, first + length) for first, length in zip(firsts, lengths, strict=True)])
        taken = keys.hstack([columns[sensor]])
        pieces[name].append(taken.slice(firsts[0], lengths[0]) if len(firsts) == 1 else taken[rows])
    return {name: settle_duplicates(*sensors)[0] for name, sensors in pieces.items()}


def _without_absent_sensors(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.drop(column.name for column in rows if ":" in column.name and column.null_count() == rows.height)
