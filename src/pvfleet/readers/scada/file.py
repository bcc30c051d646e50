"""One SCADA file to readings: `time`, `seconds` and a column per sensor."""

import hashlib
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.errors import InputError, located
from pvfleet.readers.clock.dates import AmbiguousDatesError, DateEvidence, pooled
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.clock.time_columns import find_time_columns, lacks_date
from pvfleet.readers.scada.long_table import TAG, tagged_columns, with_tags
from pvfleet.readers.scada.overlap import END, KEYS, settle_duplicates
from pvfleet.readers.scada.placing import UnknownIntervalError, place, split_by_cadence
from pvfleet.readers.scada.sensors import Sensor, converted, match_sensors
from pvfleet.readers.scada.summary import Assumptions, FileSummary, Note
from pvfleet.readers.scada.timing import STAMP, check_stated_zone, in_utc, time_cells, timed_rows, with_shifts
from pvfleet.readers.tables.columns import Column, one_matching
from pvfleet.readers.tables.files import read_tables
from pvfleet.readers.tables.numbers import read_numbers
from pvfleet.readers.tables.table import LINE, EmptyTableError, Table
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.sources import Source
from pvfleet.schemas.units import RATE_OF, find_unit
from pvfleet.schemas.zones import UTC_TIME, rules

_MAX_KEPT_NAMES = 500  # of a header, from which a message suggests a column


@dataclass(frozen=True)
class FileReading:
    summary: FileSummary
    readings: pl.DataFrame | None
    """None for a file with nothing to use."""
    undecided: InputError | None = None
    """Set when the file cannot be read without help from the source's other files."""


def read_scada_file(
    name: str, data: bytes, source: Source, site_zone: str, assumed: Assumptions, lines_before: int = 0
) -> FileReading:
    """The readings in one file, and the summary of how it was read.

    The readings have `time` (the interval's start, in UTC), `seconds` (its length) and a column for each sensor, in the
    channel's unit. `assumed` is what the source's other files show. For a part of a file, `lines_before` counts the
    lines that are left out after the header.
    """
    summary = FileSummary(hashlib.sha256(data).hexdigest(), assumed=assumed)
    reader = FileReader(name, source, site_zone, summary, lines_before)
    try:
        for table in read_tables(data, source, expected_columns(source)):
            with located(table.name) if table.name else nullcontext():
                reader.add(table)
    except EmptyTableError:
        pass
    return reader.result()


def expected_columns(source: Source) -> list[str]:
    """The names and globs of all the columns that the plant file declares for a source."""
    return [pattern for channel in source.declared.values() for pattern in channel.columns] + (source.time.column or [])


class FileReader:
    """Collects the readings of a file's tables, and fills in its summary."""

    def __init__(self, name: str, source: Source, site_zone: str, summary: FileSummary, lines_before: int) -> None:
        self.name, self.source, self.site_zone, self.summary = name, source, site_zone, summary
        self.zone, self.lines_before = source.time.timezone or site_zone, lines_before
        self.pieces: list[pl.DataFrame] = []
        self.conflicts: list[pl.Series] = []
        self.undecided: InputError | None = None
        self.has_sheets = False
        self._intervals = pl.DataFrame(schema={"time": UTC_TIME, "seconds": pl.Int32})

    def add(self, table: Table) -> None:
        """Reads one table. If it does not show its date order or its interval, the file becomes `undecided`."""
        self.summary.form = self.summary.form or table.form
        self.has_sheets |= table.is_sheet
        try:
            for stream in self._long(table) if self.source.pivot else self._wide(table):
                for part in split_by_cadence(stream, self.source.time.label):
                    self._place(part)
        except AmbiguousDatesError as error:
            self.summary.dates = pooled([self.summary.dates, error.evidence])
            self.undecided = error
        except UnknownIntervalError as error:
            self.summary.lacks_interval = True
            self.undecided = self.undecided or error

    def _place(self, readings: pl.DataFrame) -> None:
        """Puts readings on their intervals. An amount per record, such as Wh/m² or mm, becomes a rate per hour."""
        units = {sensor: find_unit(self.summary.sensors[sensor].unit) for sensor in sensors_in(readings.columns)}
        per_record = [sensor for sensor, unit in units.items() if unit and unit.quantity in RATE_OF]
        placed, conflicts, remark = place(readings, self.source, self.summary.assumed.interval, per_record)
        self.pieces.append(placed.with_columns(pl.col(per_record) * HOUR / pl.col("seconds")) if per_record else placed)
        self.conflicts.append(conflicts)
        if remark and not any(note.kind == "uneven_rows" for note in self.summary.notes):
            self.summary.notes.append(Note("uneven_rows", remark))

    def _match(self, columns: list[Column]) -> list[Sensor]:
        """The sensors among the columns. The summary notes which patterns found one."""
        sensors, matched = match_sensors(columns, self.source)
        self.summary.matched = sorted({*self.summary.matched, *matched})
        if len(matched) < sum(len(channel.columns) for channel in self.source.declared.values()):
            self.summary.header = self.summary.header or [column.name for column in columns[:_MAX_KEPT_NAMES]]
        return sensors

    def _wide(self, table: Table) -> Iterator[pl.DataFrame]:
        """The stamped readings of a table with a column for each sensor."""
        if not match_sensors(table.columns[1:], self.source)[0] and not self._match(table.columns):
            return
        time_columns = find_time_columns(table, self.source.time.column, self.source.time.label)
        sensors = self._match([column for column in table.columns if column not in time_columns])
        columns = list(dict.fromkeys(sensor.column for sensor in sensors))
        rows = self._stamped(table, self.load(table, time_columns, columns), time_columns, columns)
        if sensors and rows.height:
            yield self._readings(rows, table, {sensor: sensor.column for sensor in sensors})

    def _long(self, table: Table) -> Iterator[pl.DataFrame]:
        """The stamped readings of each wanted tag, from a table with a row for each time and tag."""
        time_columns = find_time_columns(table, self.source.time.column, self.source.time.label)
        with located("pivot"):
            pivot = one_matching(table.columns, str(self.source.pivot))
        others = [column for column in table.columns if column not in (*time_columns, pivot)]
        cells = with_tags(self.load(table, [*time_columns, pivot, *others], []), pivot)
        rows = self._stamped(table, cells, time_columns, others)
        tagged = tagged_columns(rows, others)
        sensors = self._match(list(tagged))
        wanted = rows.filter(pl.col(TAG).is_in([tagged[sensor.column].tag for sensor in sensors]))
        for (tag,), tag_rows in wanted.partition_by(TAG, as_dict=True).items():
            yield self._readings(
                tag_rows, table, {s: tagged[s.column].column for s in sensors if tagged[s.column].tag == tag}
            )

    def load(self, table: Table, text: list[Column], numeric: list[Column]) -> pl.DataFrame:
        """The cells of the wanted columns, with their line numbers. Damaged lines become an `unreadable_data` note."""
        body = table.load(text, numeric)
        if lines := body.damaged_lines:
            message = (
                f"{len(lines)} line(s) that are cut short, run together or overwritten with NUL bytes were left out, "
                f"first line {self.lines_before + lines[0]}."
            )
            self.summary.notes.append(Note("unreadable_data", message))
        return body.cells.with_columns(pl.col(LINE) + self.lines_before) if self.lines_before else body.cells

    def _stamped(
        self, table: Table, cells: pl.DataFrame, time_columns: list[Column], values: list[Column]
    ) -> pl.DataFrame:
        """The rows of data, each with its instant in UTC as `stamp`, corrected for the declared clock shifts."""
        time, summary = self.source.time, self.summary
        stamps = read_stamps(time_cells(table, cells, time_columns, self.name), time, self.zone, summary.assumed.order)
        check_stated_zone(time_columns, stamps, time, self.zone)
        if stamps.order:
            summary.dates = pooled([summary.dates, DateEvidence(frozenset([stamps.order]))])
        summary.time_columns = [column.name for column in time_columns]
        summary.is_dated_by_name |= lacks_date(table, time_columns)
        summary.states_offset = stamps.offset is not None
        rows = timed_rows(cells, stamps, time_columns, values, summary.notes)
        value_cells = pl.selectors.by_name([column.key for column in values])
        has_value = (
            (value_cells & pl.selectors.string()).str.contains(r"\d"),
            (value_cells - pl.selectors.string()).is_not_null(),
        )
        return with_shifts(in_utc(rows, time, self.zone, pl.any_horizontal(pl.lit(False), *has_value)), time)

    def _readings(self, rows: pl.DataFrame, table: Table, cells_of: dict[Sensor, Column]) -> pl.DataFrame:
        """`stamp` and each sensor's values in the channel's unit. Unreadable cells become an `unreadable_data` note.

        Of several columns that are alternatives for one sensor, the first with a value is taken.
        """
        numbers = read_numbers(rows, list(dict.fromkeys(cells_of.values())), table, self.source)
        values: dict[str, pl.Series] = {}
        for sensor, column in cells_of.items():
            series, self.summary.sensors[sensor.id] = converted(sensor, numbers[column])
            values[sensor.id] = values[sensor.id].fill_null(series) if sensor.id in values else series
            if lines := numbers[column].unreadable_lines:
                message = (
                    f'{len(lines)} cell(s) of "{sensor.column.name}" are not numbers and count as missing, first on '
                    f"line {min(lines)}."
                )
                self.summary.notes.append(Note("unreadable_data", message))
        return pl.DataFrame({STAMP: rows[STAMP], **values})

    def take(self) -> pl.DataFrame | None:
        """The readings of the tables that were added since the last call, with one row for each interval.

        The later of two rows wins, but sheets of a workbook that disagree are an error.
        """
        if self.undecided or not self.pieces:
            return None
        readings, conflicts = settle_duplicates(*self.pieces)
        self.pieces = []
        if self.has_sheets and len(conflicts):
            raise InputError(
                "several sheets have these columns for the same times, with other values. Name one in sheet."
            )
        self.conflicts.append(conflicts)
        sensors = sorted(sensors_in(readings.columns))
        readings = readings[[*KEYS, *sensors]]
        if all(readings[sensor].has_nulls() for sensor in sensors):
            readings = readings.filter(pl.any_horizontal(pl.col(sensors).is_not_null()))
        self._intervals = (
            pl.concat([self._intervals, readings[KEYS]]).unique() if self._intervals.height else readings[KEYS]
        )
        return readings if readings.height else None

    def result(self) -> FileReading:
        """The readings that have not been taken yet, and the finished summary."""
        readings, summary, intervals = self.take(), self.summary, self._intervals
        if summary.header and not summary.matched:
            summary.notes.append(Note("unreadable_data", "It has none of the declared columns and was not used."))
        if self.conflicts and not self.undecided:
            self._note_conflicts(pl.concat([times.alias("time") for times in self.conflicts]))
            summary.rows = intervals.height
            summary.first, summary.last = intervals.select(pl.col("time").min(), END.max().alias("end")).row(0)
            counts = np.bincount(intervals["seconds"].to_numpy())
            summary.intervals = {int(seconds): int(counts[seconds]) for seconds in np.flatnonzero(counts)}
        return FileReading(summary, readings, self.undecided)

    def _note_conflicts(self, times: pl.Series) -> None:
        if len(times):
            first, last = (times.sort()[end].astimezone(rules(self.site_zone)).date() for end in (0, -1))
            message = (
                f"{times.n_unique()} interval(s) from {first} to {last} have rows that disagree. The later row was "
                "used."
            )
            self.summary.notes.append(Note("overlap_conflict", message, first, last))
