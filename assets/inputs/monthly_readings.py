"""Keeps one source's readings as a Parquet file per month, and reads only the files that changed."""

import hashlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl
from pydantic import JsonValue, TypeAdapter, ValidationError

from pvfleet.assets.engine.step import Step
from pvfleet.assets.inputs.archived import exports_of
from pvfleet.errors import InputError
from pvfleet.methods.findings.vanished import Span, spans_of
from pvfleet.methods.timeline import split_months
from pvfleet.readers.scada.overlap import is_increasing
from pvfleet.readers.scada.source import SourceReader
from pvfleet.readers.scada.summary import FileSummary
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.tables.base import stacked
from pvfleet.schemas.tables.records import READINGS
from pvfleet.storage.fingerprints import columns_hash, fingerprint
from pvfleet.storage.store import Store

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


INDEXES = TypeAdapter(list[SourceIndex])


def known_files(memo: JsonValue) -> dict[int, SourceIndex]:
    with suppress(ValidationError):
        return dict(enumerate(INDEXES.validate_python(memo)))
    return {}


def part_key(month: str, source: int) -> str:
    return f"{month}_{source}"


def without_absent_sensors(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.drop(sensor for sensor in sensors_in(rows.columns) if not rows[sensor].count())


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    """Sorting copies them, and they are mostly in order already."""
    return rows if is_increasing(rows) else rows.sort("time", "seconds", "file")


class MonthlyReadings:
    def __init__(self, step: Step, source: int) -> None:
        self.step, self.draft, self.source = step, step.draft, source
        store = Store(step.folder.out) if step.folder else None
        self.reader = SourceReader(step.file, source, exports_of(step.file, source, step.archive, store))
        self.files_read = 0
        self.months_written: set[str] = set()
        self._pending: defaultdict[str, list[pl.DataFrame]] = defaultdict(list)
        self._withdrawn: defaultdict[str, set[str]] = defaultdict(set)

    def update(self, earlier: SourceIndex | None) -> SourceIndex:
        settings = fingerprint(
            self.step.code_version,
            self.reader.source.model_copy(update={"archive": False, "files": []}),
            self.reader.zone,
        )
        known = earlier.files if earlier and earlier.settings == settings else {}
        signatures = {name: export.signature for name, export in self.reader.files.items()}
        unchanged = {
            name: file
            for name, file in known.items()
            if self._is_unchanged(name, file, signatures.get(name))
            and self.draft.keep(READINGS, [part_key(month, self.source) for month in file.months])
        }
        months = {name: file.months for name, file in unchanged.items()}
        spans = {name: file.spans for name, file in unchanged.items()}
        for name in known.keys() - unchanged.keys():
            self._withdraw(name, known[name].months)
        for batch in self.reader.read({name: file.summary for name, file in unchanged.items()}):
            if not batch.continues:
                self.files_read += 1
                self._withdraw(batch.file, months.pop(batch.file, []))
                spans[batch.file] = []
            spans[batch.file] += [] if batch.readings is None else spans_of(batch.readings, self.reader.zone)
            months[batch.file] = sorted({*months.get(batch.file, []), *self._add(batch.file, batch.readings)})
        self._flush(list({*self._pending, *self._withdrawn}))
        summaries = self.reader.summaries
        return SourceIndex(
            settings,
            {name: KnownFile(signatures[name], own, months[name], spans[name]) for name, own in summaries.items()},
        )

    def give_every_month(self, sensors: list[str]) -> None:
        """These columns and no others, so that a plant's files can be read as one table."""
        wanted = columns_hash([*READINGS.columns, *sensors])
        for key, part in self.draft.parts(READINGS).items():
            if key == part_key(key[:7], self.source) and part.columns != wanted:
                self._write(key[:7], self.draft.part(READINGS, key), sensors)

    def _is_unchanged(self, name: str, file: KnownFile, signature: list[int] | None) -> bool:
        if signature is None or any(month in self.step.redo for month in file.months):
            return False
        if signature == file.signature:
            return True
        with suppress(InputError):
            return hashlib.sha256(self.reader.files[name].read()).hexdigest() == file.summary.sha256
        return False

    def _withdraw(self, name: str, months: list[str]) -> None:
        for month in months:
            self._withdrawn[month].add(name)
            self._pending[month] = [rows for rows in self._pending[month] if rows["file"][0] != name]

    def _add(self, name: str, readings: pl.DataFrame | None) -> list[str]:
        months = {} if readings is None else split_months(readings, self.reader.zone)
        for month, rows in months.items():
            self._pending[month].append(rows.with_columns(file=pl.lit(name)))
        if sum(piece.estimated_size() for pieces in self._pending.values() for piece in pieces) > _BUFFERED_BYTES:
            # The next batch will most likely add to this one's last month.
            self._flush([month for month in self._pending if month not in list(months)[-1:]])
        return list(months)

    def _flush(self, months: list[str]) -> None:
        stored, sensors = self.draft.parts(READINGS), list(self.reader.sensor_names)
        for month in sorted(months):
            pieces, withdrawn = self._pending.pop(month, []), self._withdrawn.pop(month, set())
            if (key := part_key(month, self.source)) in stored:
                pieces.append(self.draft.part(READINGS, key).filter(~pl.col("file").is_in(list(withdrawn))))
                self.draft.discard(READINGS, key)
            if pieces := [piece for piece in pieces if piece.height]:
                self._write(month, _in_order(stacked(pieces)), sensors)

    def _write(self, month: str, rows: pl.DataFrame, sensors: list[str]) -> None:
        absent = [pl.lit(None, pl.Float64).alias(sensor) for sensor in sensors if sensor not in rows.columns]
        self.draft.write(
            READINGS, rows.with_columns(absent)[[*READINGS.columns, *sensors]], part_key(month, self.source)
        )
        self.months_written.add(month)
