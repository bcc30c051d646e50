"""What an asset's function works with: its plant, its parents' stored tables, and its own output."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.event_log import with_event_log
from pvfleet.readers.plant_file import PlantFile
from pvfleet.schemas.tables.base import Table, conformed, frame
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.storage.atomic import write_bytes
from pvfleet.storage.lake import Loaded, read_part, read_parts, read_table, write_part
from pvfleet.storage.store import WHOLE, Manifest, Part, PlantFolder


@dataclass(frozen=True)
class Redo:
    """Months, as "YYYY-MM", to compute again even if they are up to date."""

    first: str | None = None
    last: str | None = None

    def __bool__(self) -> bool:
        return bool(self.first or self.last)

    def __contains__(self, month: str) -> bool:
        return bool(self) and (self.first or "0")[:7] <= month[:7] <= (self.last or "9")[:7]


class Step:
    def __init__(
        self, name: str, file: PlantFile, folder: PlantFolder, parents: Mapping[str, bool], redo: Redo
    ) -> None:
        """`parents` says of each whether the plant has inputs for it. Those that it lacks read as empty."""
        self.file, self.plant, self.redo = file, with_event_log(file), redo
        self.folder = folder.asset(name)
        self.previous = self.folder.manifest() or Manifest()
        self.tables: dict[str, dict[str, Part]] = {}
        self.state: dict[str, object] = {}
        self.reports: dict[str, int] = {}
        self.months_computed = 0
        self.years_computed: set[str] = set()
        self.history = folder.history
        self._plant_folder = folder
        self._parents = {
            parent: folder.asset(parent).manifest() if needed else None for parent, needed in parents.items()
        }
        if absent := [parent for parent, needed in parents.items() if needed and self._parents[parent] is None]:
            raise InputError(f"{file.path}: {name} needs {absent[0]}, which has not been materialized. Run that first.")

    @property
    def parent_digests(self) -> dict[str, str]:
        return {name: manifest.digest for name, manifest in self._parents.items() if manifest}

    def read(self, parent: str, table: Table) -> pl.DataFrame:
        return read_table(self._plant_folder.asset(parent), self._parents[parent], table)

    def parts(self, parent: str, table: Table) -> dict[str, Part]:
        manifest = self._parents[parent]
        return dict(sorted(manifest.tables.get(str(table.name), {}).items())) if manifest else {}

    def parts_between(self, parent: str, table: Table, first: str, last: str) -> list[Part]:
        """Those of these months, as "YYYY-MM", and of the months between."""
        return [part for month, part in self.parts(parent, table).items() if first <= month <= last]

    def read_part(self, parent: str, part: Part) -> pl.DataFrame:
        return read_part(self._plant_folder.asset(parent), part)

    def read_parts(self, parent: str, parts: Sequence[Part]) -> pl.DataFrame:
        return read_parts(self._plant_folder.asset(parent), parts)

    def load(self, parent: str, part: Part) -> Loaded:
        return Loaded(self._plant_folder.asset(parent), part, self.read_part(parent, part))

    def write(
        self,
        table: Table,
        data: pl.DataFrame,
        key: str = WHOLE,
        fingerprint: str = "",
        made_from: Sequence[Loaded] = (),
    ) -> None:
        data = conformed(table, data) if table.strict else data
        self.tables.setdefault(str(table.name), {})[key] = write_part(
            self.folder, table, key, data, fingerprint, made_from
        )

    @property
    def title(self) -> str:
        return self.plant.name or self.file.id

    def write_reports(self, reports: Mapping[str, tuple[str, bytes]]) -> dict[str, object]:
        """Writes each file name's content, lists them with their titles in `reports`, and returns metadata."""
        folder = self.folder.reports
        for name, (_, content) in reports.items():
            write_bytes(folder / name, content)
            self.reports[name] = len(content)
        rows = [
            {"title": title, "file": quote(name), "path": quote(f"plants/{folder.name}/{name}")}
            for name, (title, _) in reports.items()
        ]
        self.write(REPORTS, frame(REPORTS, rows))
        return {title: str(folder / name) for name, (title, _) in reports.items()}

    def stored(self, table: Table, key: str) -> Part | None:
        """This asset's part from its last run, if the file is still there."""
        part = self.previous.tables.get(str(table.name), {}).get(key)
        return part if part and self.folder.holds(part) else None

    def write_month(
        self,
        tables: list[Table],
        month: str,
        fingerprint: str,
        compute: Callable[[], list[pl.DataFrame]],
        made_from: Callable[[], Sequence[Loaded]] = tuple,
    ) -> None:
        """Keeps the month's stored parts if their inputs are unchanged, and computes them otherwise.

        `made_from` gives the parents' parts whose columns the first table may repeat. The other tables get no file
        for a month without rows.
        """
        listed = [
            table for table in tables if table is tables[0] or month in self.previous.tables.get(str(table.name), {})
        ]
        parts = [part for table in listed if (part := self.stored(table, month)) and part.fingerprint == fingerprint]
        if len(parts) == len(listed) and month not in self.redo:
            for table, part in zip(listed, parts, strict=True):
                self.tables.setdefault(str(table.name), {})[month] = part
            return
        self.months_computed += 1
        first, *others = compute()
        self.write(tables[0], first, month, fingerprint, made_from())
        for table, data in zip(tables[1:], others, strict=True):
            if data.height:
                self.write(table, data, month, fingerprint)

    def written(self, table: Table) -> pl.DataFrame:
        return read_table(self.folder, Manifest(tables=self.tables), table)
