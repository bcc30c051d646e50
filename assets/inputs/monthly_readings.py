"""Keeps one source's readings as a Parquet file per month, and reads only the files that changed."""

import hashlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl
from pydantic import TypeAdapter, ValidationError

from pvfleet.assets.step import Step
from pvfleet.methods.timeline import split_months
from pvfleet.readers.scada.source import SourceReader
from pvfleet.readers.scada.summary import FileSummary
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.tables.records import READINGS
from pvfleet.storage.fingerprints import file_signature, fingerprint
from pvfleet.storage.lake import read_part
from pvfleet.storage.store import Part

_BUFFERED_BYTES = 32 * 1024**2


@dataclass
class KnownFile:
    signature: list[int]
    summary: FileSummary
    months: list[str]


@dataclass
class SourceIndex:
    """What the stored months of a source were made from."""

    settings: str = ""
    files: dict[str, KnownFile] = field(default_factory=dict)


INDEX = TypeAdapter(SourceIndex)


def part_key(month: str, source: int) -> str:
    return f"{month}_{source}"


class MonthlyReadings:
    def __init__(self, step: Step, source: int) -> None:
        self.step, self.source = step, source
        self.reader = SourceReader(step.file, source)
        self.index = SourceIndex(fingerprint(self.reader.source, self.reader.zone))
        self.files_read = 0
        self._parts: dict[str, Part] = {}
        self._pending: defaultdict[str, list[pl.DataFrame]] = defaultdict(list)
        self._withdrawn: defaultdict[str, set[str]] = defaultdict(set)

    def update(self) -> None:
        known = self._known_files()
        signatures = {name: file_signature(path) for name, path in self.reader.files.items()}
        unchanged = {name: file for name, file in known.items() if self._is_unchanged(name, file, signatures.get(name))}
        months = {name: file.months for name, file in unchanged.items()}
        for month in {month for file in unchanged.values() for month in file.months}:
            self._parts[month] = self.step.previous.tables[str(READINGS.name)][part_key(month, self.source)]
        for name in known.keys() - unchanged.keys():
            self._withdraw(name, known[name].months)
        for name, readings in self.reader.read({name: file.summary for name, file in unchanged.items()}):
            self._withdraw(name, months.get(name, []))
            months[name] = self._add(name, readings)
        self._flush(list({*self._pending, *self._withdrawn}))
        self.step.tables.setdefault(str(READINGS.name), {}).update(
            {part_key(m, self.source): p for m, p in self._parts.items()}
        )
        self.index.files = {
            n: KnownFile(signatures[n], summary, months[n]) for n, summary in self.reader.summaries.items()
        }

    def _known_files(self) -> dict[str, KnownFile]:
        with suppress(ValidationError):
            index = INDEX.validate_python(self.step.previous.state.get(str(self.source)))
            if index.settings == self.index.settings:
                return index.files
        return {}

    def _is_unchanged(self, name: str, file: KnownFile, signature: list[int] | None) -> bool:
        stored = all(
            self.step.stored(READINGS, part_key(m, self.source)) and m not in self.step.redo for m in file.months
        )
        if signature is None or not stored:
            return False
        if signature == file.signature:
            return True
        with suppress(OSError), self.reader.files[name].open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == file.summary.sha256
        return False

    def _withdraw(self, name: str, months: list[str]) -> None:
        for month in months:
            self._withdrawn[month].add(name)

    def _add(self, name: str, readings: pl.DataFrame | None) -> list[str]:
        self.files_read += 1
        months = {} if readings is None else split_months(readings, self.reader.zone)
        for month, rows in months.items():
            self._pending[month].append(rows.with_columns(file=pl.lit(name)))
        if sum(piece.estimated_size() for pieces in self._pending.values() for piece in pieces) > _BUFFERED_BYTES:
            # The next file will most likely add to this one's last month.
            self._flush([month for month in self._pending if month not in list(months)[-1:]])
        return list(months)

    def _flush(self, months: list[str]) -> None:
        for month in sorted(months):
            pieces, withdrawn = self._pending.pop(month, []), self._withdrawn.pop(month, set())
            if part := self._parts.pop(month, None):
                pieces.append(read_part(self.step.folder, part).filter(~pl.col("file").is_in(list(withdrawn))))
            if pieces := [piece for piece in pieces if piece.height]:
                rows = pl.concat(pieces, how="diagonal")
                sensors = sorted(sensor for sensor in sensors_in(rows.columns) if rows[sensor].count())
                rows = rows[["time", "seconds", "file", *sensors]]
                key = part_key(month, self.source)
                self.step.write(READINGS, rows.sort("time", "seconds", "file") if len(pieces) > 1 else rows, key)
                self._parts[month] = self.step.tables[str(READINGS.name)].pop(key)
                self.step.months_computed += 1
