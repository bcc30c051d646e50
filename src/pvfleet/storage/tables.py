"""One asset's tables for one plant, wherever they are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import polars as pl

from pvfleet.errors import InputError, suggestion
from pvfleet.schemas.tables.base import Table, frame, stacked
from pvfleet.storage.contracts import validated
from pvfleet.storage.fingerprints import columns_hash
from pvfleet.storage.manifest import WHOLE, Part, month_of_part

Loader = Callable[[], pl.DataFrame]
Work = Callable[[], Mapping[str, pl.DataFrame]]


def split(table: Table, data: pl.DataFrame) -> dict[Table, pl.DataFrame]:
    """The table's own columns, and those of the table beside it."""
    if table.beside is None:
        return {table: data}
    others = [name for name in data.columns if name not in table.columns]
    return {table: data[list(table.columns)], table.beside: data[[*table.beside.columns, *others]]}


class Tables(ABC):
    """`tables[TABLE]` gives a table whole, together with the sensors beside it. One that is absent reads as empty."""

    def __init__(self, declared: Iterable[Table] = ()) -> None:
        self.declared = {table.name: table for table in declared}

    @abstractmethod
    def parts(self, table: Table) -> dict[str, Part]:
        """By key, in order. The key of a table that is stored by month starts with "YYYY-MM"."""

    @abstractmethod
    def part(self, table: Table, key: str) -> pl.DataFrame: ...

    def __getitem__(self, table: Table | str) -> pl.DataFrame:
        if isinstance(table, str):
            if table not in self.declared:
                raise InputError(f'there is no table "{table}" in that asset. {suggestion(table, self.declared)}')
            table = self.declared[table]
        return self.read(table, self.parts(table))

    def read(self, table: Table, keys: Iterable[str]) -> pl.DataFrame:
        parts = [self.part(table, key) for key in keys] or [frame(table)]
        return parts[0] if len(parts) == 1 else stacked(parts)

    def scan(self, table: Table) -> pl.LazyFrame:
        """As the lake has it, without the sensors beside it."""
        return self[table].lazy().select(pl.all() if table.is_wide else list(table.columns))

    def months(self, table: Table, first: str, last: str) -> list[str]:
        """The keys from one month to another, both as "YYYY-MM"."""
        return [key for key in self.parts(table) if first <= month_of_part(key) <= last]

    def digests(self, table: Table, keys: Iterable[str]) -> list[str]:
        """They change whenever these parts do."""
        stored = [self.parts(half) for half in table.stored_as]
        return [parts[key].digest for key in keys for parts in stored if key in parts]


class Draft(Tables):
    """The tables that a step is writing."""

    def write(self, table: Table, data: pl.DataFrame, key: str = WHOLE) -> None:
        self.write_parts(table, data, {key: slice(None)})

    def write_parts(self, table: Table, data: pl.DataFrame, parts: Mapping[str, slice]) -> None:
        """Writes these slices under their keys. All are validated at once, since each call to pandera has its cost."""
        checked = {half: validated(half, rows.rechunk()) for half, rows in split(table, data).items()}
        for key, part in parts.items():
            self._put(table, key, {half: rows[part] for half, rows in checked.items()})

    @abstractmethod
    def _put(self, table: Table, key: str, stored: Mapping[Table, pl.DataFrame]) -> None:
        """`stored` has the table, and any that stands beside it."""

    @abstractmethod
    def discard(self, table: Table, key: str) -> None: ...

    def earlier(self, table: Table) -> pl.DataFrame:
        """As the last run left it. It is empty if that is not to be had."""
        return frame(table)

    def keep(self, tables: Sequence[Table], key: str) -> bool:
        """Takes a part over from the last run, if it is whole. The first table must have had it."""
        return False

    def kept(self, name: str, fingerprint: str) -> Mapping[str, Loader] | None:
        """Takes over what `compute` gave under this name in the last run, if that had the same fingerprint."""
        return None

    def compute(self, name: str, fingerprint: str, work: Work) -> Mapping[str, Loader]:
        """Does a piece of work, such as a month or a year. It may write parts, and returns its working tables."""
        return {name: partial(pl.DataFrame.clone, rows) for name, rows in work().items()}


class InMemory(Draft):
    def __init__(self, declared: Iterable[Table] = ()) -> None:
        super().__init__(declared)
        self._frames: dict[str, dict[str, pl.DataFrame]] = {}

    def parts(self, table: Table) -> dict[str, Part]:
        return {
            key: Part(rows.height, columns=columns_hash(rows.columns))
            for key, rows in sorted(self._frames.get(table.name, {}).items())
        }

    def part(self, table: Table, key: str) -> pl.DataFrame:
        return self._frames[table.name][key]

    def _put(self, table: Table, key: str, stored: Mapping[Table, pl.DataFrame]) -> None:
        rows = stored[table]
        if table.beside:
            rows = rows.hstack(stored[table.beside].drop(*table.beside.columns))
        self._frames.setdefault(table.name, {})[key] = rows

    def discard(self, table: Table, key: str) -> None:
        self._frames.get(table.name, {}).pop(key, None)
