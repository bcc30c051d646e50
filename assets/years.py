"""A parent's records a year at a time, with each year's results kept in the lake until their inputs change."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import polars as pl

from pvfleet.assets.step import Step
from pvfleet.methods.years import Piece, Work, Years, at_hand, months_by_year
from pvfleet.schemas.tables.base import Table
from pvfleet.storage.fingerprints import checksum, fingerprint
from pvfleet.storage.lake import read_part, store_part
from pvfleet.storage.store import Part

Source = tuple[str, list[Part]]
"""A parent, and its parts that follow each other in time."""


def by_year(step: Step, parent: str, table: Table) -> dict[str, Source]:
    """A table that is stored by month."""
    parts = step.parts(parent, table)
    months = [month for month, part in parts.items() if part.rows] or list(parts)[:1]
    return {year: (parent, [parts[month] for month in own]) for year, own in months_by_year(months).items()}


def as_stored(step: Step, parent: str, table: Table) -> dict[str, Source]:
    """A table that is stored by year."""
    return {year: (parent, [part]) for year, part in step.parts(parent, table).items()}


class StoredYears(Years):
    def __init__(self, step: Step, *sources: Mapping[str, Source], outputs: Sequence[Table] = ()) -> None:
        """The sources have the same rows, and stand side by side. Results named as one of `outputs` are its parts."""
        self.starts = list(sources[0])
        self._step, self._sources = step, sources
        self._outputs = {str(table.name): table for table in outputs}

    def _results(
        self, work: Work, settings: Sequence[object], own: Sequence[Sequence[object]]
    ) -> list[dict[str, Piece]]:
        shared, results = fingerprint(work.__name__, *map(_described, settings)), []
        for year, extra in zip(self.starts, own, strict=True):
            digests = [part.digest for source in self._sources for part in source[year][1]]
            wanted = fingerprint(shared, digests, *map(_described, extra))
            results.append(self._kept(year, wanted) or self._computed(work, [*settings, *extra], year, wanted))
        return results

    def _kept(self, year: str, wanted: str) -> dict[str, Piece]:
        step = self._step
        earlier = {name: parts[year] for name, parts in step.previous.tables.items() if year in parts}
        parts = {name: part for name, part in earlier.items() if part.fingerprint == wanted}
        if step.redo or year == self.starts[-1] or not all(map(step.folder.holds, parts.values())):
            return {}
        for name, part in parts.items():
            step.tables.setdefault(name, {})[year] = part
        return {name.rpartition(".")[2]: partial(read_part, step.folder, part) for name, part in parts.items()}

    def _computed(self, work: Work, arguments: list[object], year: str, wanted: str) -> dict[str, Piece]:
        step, is_open = self._step, year == self.starts[-1]
        step.years_computed.add(year)
        tables = work(self._rows(year), *arguments)
        pieces = at_hand(tables)
        for name, rows in tables.items():
            if name in self._outputs:
                # Without a fingerprint, the open year cannot pass for complete when a later one is added.
                step.write(self._outputs[name], rows, year, "" if is_open else wanted)
                pieces[name] = partial(read_part, step.folder, step.tables[name][year])
            elif rows.height and not is_open:  # the open year is always redone, and so shows every table's columns
                private = f"{work.__name__.strip('_')}.{name}"
                step.tables.setdefault(private, {})[year] = store_part(step.folder, private, year, rows, wanted)
        return pieces

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return map(self._rows, self.starts)

    def _rows(self, year: str) -> pl.DataFrame:
        columns: dict[str, pl.Series] = {}
        for parent, parts in (source[year] for source in self._sources):
            columns |= self._step.read_parts(parent, parts).to_dict()
        return pl.DataFrame(columns)


def _described(setting: object) -> object:
    return checksum(setting.write_csv().encode()) if isinstance(setting, pl.DataFrame) else setting
