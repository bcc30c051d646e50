"""A large text export read in parts, so that years in one file need no more memory than months in many."""

import hashlib
import io
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import BinaryIO

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.clock.dates import pooled
from pvfleet.readers.limits import MAX_FILE_BYTES, MAX_LINE_BYTES, MIB
from pvfleet.readers.scada.exports import Export
from pvfleet.readers.scada.file import FileReader, expected_columns, read_scada_file
from pvfleet.readers.scada.long_table import tag_numbers
from pvfleet.readers.scada.summary import Assumptions, FileSummary
from pvfleet.readers.tables.delimited import read_delimited
from pvfleet.readers.tables.nem12 import is_nem12
from pvfleet.readers.tables.table import Body, Table
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.sources import Source
from pvfleet.schemas.tables.base import stacked
from pvfleet.spool import spool

PART_BYTES = 16 * MIB
_LARGE_ABOVE_PARTS = 3
_HEAD_BYTES = MIB
_NUL_SEARCH_BYTES = 4096  # a NUL this early means UTF-16, or no text at all
# How gzip, zip, xls, Parquet and Huawei's stacked blocks begin.
_CANNOT_BE_CUT = (b"\x1f\x8b", b"PK", b"\xd0\xcf", b"PAR1", b"#SmartLogger")


def is_large(size: int) -> bool:
    """Whether a file of this many bytes is read in parts."""
    return size > _LARGE_ABOVE_PARTS * PART_BYTES


@dataclass
class LargeFile:
    """Reads each part as a file with the same header, and gives up wherever the whole might read differently."""

    name: str
    source: Source
    site_zone: str
    summary: FileSummary | None = None
    """Set once every part has been read. Without it, the parts count for nothing and the file must be read whole."""
    _sha256: str = ""
    _spans: list[tuple[int, datetime, datetime]] = field(default_factory=list)
    _last_seconds: dict[str, int] = field(default_factory=dict)

    def readings(self, export: Export) -> Iterator[pl.DataFrame]:
        """The readings of each part. They count only if `summary` is set after the last one."""
        if not is_large(export.size) or export.size > MAX_FILE_BYTES:
            return
        # After any error the file is read whole. One part may be too damaged although the whole file is not.
        with suppress(InputError, OSError, EOFError, zlib.error), export.open() as file:
            if (header := self._header(file.read(_HEAD_BYTES))) is not None:
                file.seek(len(header))
                parts = self._parts(file, header, export.size)
                yield from (
                    self._by_tags(parts, export.size // PART_BYTES) if self.source.pivot else self._by_time(parts)
                )

    def _parts(self, file: BinaryIO, header: bytes, size: int) -> Iterator[tuple[bytes, int]]:
        """Each part's bytes after a copy of the header, and the count of the data lines before that part."""
        digest, lines_before = hashlib.sha256(header), 0
        while body := _next_part(file, size):
            digest.update(body)
            yield header + body, lines_before
            lines_before += body.count(b"\n")
        self._sha256 = digest.hexdigest()

    def _by_time(self, parts: Iterator[tuple[bytes, int]]) -> Iterator[pl.DataFrame]:
        """The readings of a table with a column for each sensor, part by part."""
        summaries = list[FileSummary]()
        for content, lines_before in parts:
            part = read_scada_file(self.name, content, self.source, self.site_zone, Assumptions(), lines_before)
            summaries.append(part.summary)
            if part.readings is None or not _is_alike(part.summary, summaries[0]):
                return
            if self._overlaps(part.readings) or self._changes_interval(part.readings):
                return
            yield part.readings
        self.summary = _joined(summaries, self._sha256) if summaries else None

    def _by_tags(self, parts: Iterator[tuple[bytes, int]], groups: int) -> Iterator[pl.DataFrame]:
        """A long table's rows are sorted into groups of tags, so that each tag's whole series is read at once."""
        reader = FileReader(self.name, self.source, self.site_zone, FileSummary(""), 0)
        first, tags, sensors = None, dict[str, int](), set[str]()
        with spool() as waiting:
            for content, reader.lines_before in parts:
                table = read_delimited("", content, self.source, expected_columns(self.source))
                first = first or table
                if (table.columns, table.form) != (first.columns, first.form):
                    return
                cells = reader.load(table, table.columns, [])
                numbers = tag_numbers(cells, table, self.source, tags) % groups
                for (group,), rows in cells.with_columns(group=numbers).partition_by("group", as_dict=True).items():
                    waiting.add(group, rows.drop("group"))
            reader.lines_before = 0
            for group in range(groups):
                if first and (pieces := waiting.take(group)):
                    reader.add(_with_cells(first, stacked(pieces)))
                if (readings := reader.take()) is not None:
                    if not sensors.isdisjoint(sensors_in(readings.columns)):  # alternatives, which must be compared
                        return
                    sensors.update(sensors_in(readings.columns))
                    yield readings
        if sensors and not (result := reader.result()).undecided:
            self.summary = replace(result.summary, sha256=self._sha256)

    def _header(self, head: bytes) -> bytes | None:
        """The lines above the data, if this is text that can be cut at its line ends."""
        if head.startswith(_CANNOT_BE_CUT) or b"\0" in head[:_NUL_SEARCH_BYTES] or b"\n" not in head or is_nem12(head):
            return None
        table = read_delimited("", head[: head.rfind(b"\n") + 1], self.source, expected_columns(self.source))
        lines = io.BytesIO(head)
        return b"".join(lines.readline() for _ in table.above)

    def _overlaps(self, readings: pl.DataFrame) -> bool:
        """Whether the readings overlap an earlier part, as after a cut in the hour that repeats when clocks go back."""
        spans = readings.group_by("seconds").agg(first=pl.min("time"), last=pl.max("time")).rows()
        overlaps = any(
            seconds == other and first <= end and start <= last
            for seconds, first, last in spans
            for other, start, end in self._spans
        )
        self._spans += spans
        return overlaps

    def _changes_interval(self, readings: pl.DataFrame) -> bool:
        """Whether a sensor's recording interval differs across the cut.

        The change may then lie a few rows from the cut, and by themselves those rows look like lost ones.
        """
        changes = False
        for sensor in sensors_in(readings.columns):
            values = readings[sensor]
            seconds = readings["seconds"].filter(values.is_not_null()) if values.has_nulls() else readings["seconds"]
            if len(seconds):
                changes |= self._last_seconds.get(sensor, seconds[0]) != seconds[0]
                self._last_seconds[sensor] = seconds[-1]
        return changes


def _with_cells(table: Table, cells: pl.DataFrame) -> Table:
    return replace(table, load=lambda text, numeric: Body(cells))


def _next_part(file: BinaryIO, size: int) -> bytes:
    """The next part, in whole lines. The last takes the rest, so that none is too short to show its date order."""
    if size - file.tell() < 2 * PART_BYTES:
        return file.read()
    return file.read(PART_BYTES) + file.readline(MAX_LINE_BYTES + 1)


def _is_alike(part: FileSummary, first: FileSummary) -> bool:
    """Whether a part was read in the same way as the first, and has evenly spaced rows.

    An unevenly spaced row stands for the time up to the next one, which may be in another part.
    """
    return (
        (part.form, part.sensors, part.time_columns) == (first.form, first.sensors, first.time_columns)
        and len(part.dates.proven | first.dates.proven) < 2
        and not any(note.kind == "uneven_rows" for note in part.notes)
    )


def _joined(parts: list[FileSummary], sha256: str) -> FileSummary:
    first = parts[0]
    return FileSummary(
        sha256,
        first.form,
        first.time_columns,
        first.states_offset,
        rows=sum(part.rows for part in parts),
        first=min(part.first for part in parts if part.first),
        last=max(part.last for part in parts if part.last),
        intervals=dict(sum((Counter(part.intervals) for part in parts), Counter[int]())),
        sensors=first.sensors,
        matched=first.matched,
        header=first.header,
        dates=pooled([part.dates for part in parts]),
        is_dated_by_name=first.is_dated_by_name,
        notes=[note for part in parts for note in part.notes],
    )
