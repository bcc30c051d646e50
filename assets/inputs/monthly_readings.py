"""Keeps one source's readings as a Parquet file per month, and reads only the files that changed."""

import base64
import binascii
import hashlib
import zlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import polars as pl
from pydantic import JsonValue, TypeAdapter, ValidationError

from pvfleet.assets.engine.step import Step
from pvfleet.assets.inputs.archived import exports_of
from pvfleet.methods.findings.vanished import Span, spans_of
from pvfleet.methods.timeline import split_months
from pvfleet.readers.scada.overlap import settle_duplicates
from pvfleet.readers.scada.shared_rows import packed, unpacked
from pvfleet.readers.scada.source import SourceReader
from pvfleet.readers.scada.summary import FileSummary
from pvfleet.schemas.channels import DEVICE_CHANNELS, channel_of, sensors_in
from pvfleet.schemas.tables.records import READING_FILES, READINGS
from pvfleet.spool import spool
from pvfleet.storage.fingerprints import columns_hash, fingerprint
from pvfleet.storage.manifest import month_of_part, part_key
from pvfleet.storage.tables import Tables

_BUFFERED_BYTES = 32 * 1024**2


@dataclass(frozen=True)
class KnownFile:
    signature: list[int]
    summary: FileSummary
    months: list[str]
    spans: list[Span] = field(default_factory=list)
    """Its runs of days with readings."""


@dataclass(frozen=True)
class SourceIndex:
    """What the stored months of a source were made from."""

    settings: str
    files: dict[str, KnownFile]


_INDEXES = TypeAdapter(list[SourceIndex])


def as_memo(indexes: list[SourceIndex]) -> str:
    """Compressed, since every later step loads it with the manifest, and it names each sensor of each file."""
    return base64.b64encode(zlib.compress(_INDEXES.dump_json(indexes))).decode()


def known_files(memo: JsonValue) -> dict[int, SourceIndex]:
    with suppress(ValidationError, binascii.Error, zlib.error):
        if isinstance(memo, str):
            return dict(enumerate(_INDEXES.validate_json(zlib.decompress(base64.b64decode(memo)))))
        return dict(enumerate(_INDEXES.validate_python(memo)))  # as format 2 has it
    return {}


def files_of_month(raw_scada: Tables, key: str) -> dict[str, pl.DataFrame]:
    """Each file's readings in that month."""
    reading_files = raw_scada.read(READING_FILES, raw_scada.parts(READING_FILES).keys() & {key})
    return unpacked(raw_scada.part(READINGS, key), reading_files)


class MonthlyReadings:
    def __init__(self, step: Step, source: int) -> None:
        self.step, self.draft, self.source = step, step.draft, source
        self.reader = SourceReader(step.file, source, exports_of(step.file, source, step.archive))
        self.files_read = 0
        self.months_written: set[str] = set()
        self._pending: defaultdict[str, defaultdict[str, list[pl.DataFrame]]] = defaultdict(lambda: defaultdict(list))
        """By month and file. Pieces that wait in the spool come before these."""
        self._pending_bytes = 0.0
        self._withdrawn: defaultdict[str, set[str]] = defaultdict(set)

    def update(self, earlier: SourceIndex | None) -> SourceIndex:
        settings = fingerprint(
            self.step.code_version,
            self.reader.source.model_copy(update={"archive": False, "files": []}),
            self.reader.zone,
        )
        known = earlier.files if earlier and earlier.settings == settings else {}
        signatures = {name: export.signature for name, export in self.reader.files.items()}
        keeps = cache(self._keep)
        unchanged = {
            name: file
            for name, file in known.items()
            if self._is_unchanged(name, file, signatures.get(name)) and all(map(keeps, file.months))
        }
        months = {name: file.months for name, file in unchanged.items()}
        spans = {name: file.spans for name, file in unchanged.items()}
        with spool() as self._spool:
            for name in known.keys() - unchanged.keys():
                self._withdraw(name, known[name].months)
            for batch in self.reader.read({name: file.summary for name, file in unchanged.items()}):
                if not batch.continues:
                    self.files_read += 1
                    self._withdraw(batch.file, months.pop(batch.file, []))
                    spans[batch.file] = []
                found = [] if batch.readings is None else spans_of(batch.readings, self.reader.zone)
                spans[batch.file] = list(dict.fromkeys([*spans[batch.file], *found]))
                months[batch.file] = sorted({*months.get(batch.file, []), *self._add(batch.file, batch.readings)})
            for month in sorted({*self._pending, *self._withdrawn}):
                self._flush(month)
        summaries = self.reader.summaries
        return SourceIndex(
            settings,
            {name: KnownFile(signatures[name], found, months[name], spans[name]) for name, found in summaries.items()},
        )

    def give_every_month(self, sensors: list[str]) -> None:
        """These columns and no others, so that a plant's files can be read as one table.

        The many columns below the inverters stay with their own source, and a source of only those gets no more.
        """
        has_others = bool(self.reader.source.declared.keys() - set(DEVICE_CHANNELS))
        mine = self.reader.sensor_names
        sensors = [s for s in sensors if s in mine or (has_others and channel_of(s) not in DEVICE_CHANNELS)]
        wanted = columns_hash([*READINGS.columns, *sensors])
        for key, part in self.draft.parts(READINGS).items():
            if key == part_key(month_of_part(key), self.source) and part.columns != wanted:
                self._write(month_of_part(key), self.draft.part(READINGS, key), sensors)

    def _keep(self, month: str) -> bool:
        key = part_key(month, self.source)
        return self.draft.keep([READINGS, READING_FILES], key)

    def _is_unchanged(self, name: str, file: KnownFile, signature: list[int] | None) -> bool:
        if signature is None or any(month in self.step.redo for month in file.months):
            return False
        if signature == file.signature:
            return True
        with suppress(OSError, EOFError, zlib.error), self.reader.files[name].open() as content:
            digest = hashlib.file_digest(content, "sha256")  # type: ignore[call-overload]
            return bool(digest.hexdigest() == file.summary.sha256)
        return False

    def _withdraw(self, name: str, months: list[str]) -> None:
        for month in months:
            self._withdrawn[month].add(name)
            self._pending[month].pop(name, None)
            self._spool.take((month, name))

    def _add(self, name: str, readings: pl.DataFrame | None) -> list[str]:
        months = {} if readings is None else split_months(readings, self.reader.zone)
        for month, rows in months.items():
            self._pending[month][name].append(rows)
            self._pending_bytes += rows.estimated_size()
        if self._pending_bytes > _BUFFERED_BYTES:
            self._make_room(open_month=max(months, default=""))
        return list(months)

    def _make_room(self, open_month: str) -> None:
        """Files that follow each other in time write each month once. Others write it once more, at the end."""
        for month in sorted(self._pending):
            if month not in self.months_written and month != open_month:
                self._flush(month)
                continue
            for name, pieces in self._pending[month].items():
                while pieces:
                    self._spool.add((month, name), pieces.pop(0))
        self._pending_bytes = 0

    def _flush(self, month: str) -> None:
        key, withdrawn = part_key(month, self.source), self._withdrawn.pop(month, set())
        stored = files_of_month(self.draft, key) if key in self.draft.parts(READINGS) else {}
        pieces = {name: [stored.pop(name)] for name in stored.keys() - withdrawn}
        for name, buffered in self._pending.pop(month, {}).items():
            pieces[name] = [*pieces.get(name, []), *self._spool.take((month, name)), *buffered]
        for table in (READINGS, READING_FILES):
            self.draft.discard(table, key)
        if pieces:
            rows, reading_files = packed({name: settle_duplicates(*pieces.pop(name))[0] for name in list(pieces)})
            self._write(month, rows, sorted({*self.reader.sensor_names, *sensors_in(rows.columns)}))
            if reading_files.height:
                self.draft.write(READING_FILES, reading_files, key)

    def _write(self, month: str, rows: pl.DataFrame, sensors: list[str]) -> None:
        present = set(rows.columns)
        absent = [pl.lit(None, pl.Float64).alias(sensor) for sensor in sensors if sensor not in present]
        rows = rows.with_columns(absent)[[*READINGS.columns, *sensors]]
        # Joining files may have widened them, and all months must have one type.
        narrow = pl.Schema(
            (s, pl.Float32())
            for s, dtype in rows.schema.items()
            if channel_of(s) in DEVICE_CHANNELS and dtype == pl.Float64
        )
        self.draft.write(READINGS, rows.cast(narrow) if narrow else rows, part_key(month, self.source))
        self.months_written.add(month)
