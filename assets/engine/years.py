"""A parent's records a year at a time, with each year's results kept until their inputs change."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import polars as pl

from pvfleet.assets.engine.step import Step
from pvfleet.methods.years import Piece, Work, Years, months_by_year
from pvfleet.schemas.tables.base import Table
from pvfleet.storage.tables import Tables

_MOST_BYTES_KEPT = 128 * 2**20
_YEARS_READ: ContextVar[dict[tuple[str, ...], pl.DataFrame] | None] = ContextVar("years read")


class StoredYears(Years):
    def __init__(self, step: Step, *sources: tuple[Tables, Table]) -> None:
        """The sources have the same rows, and stand side by side."""
        self._step, self._sources = step, sources
        parts = sources[0][0].parts(sources[0][1])
        self._months = months_by_year([month for month, part in parts.items() if part.rows] or list(parts)[:1])
        self.starts = list(self._months)

    def _results(
        self, work: Work, settings: Sequence[object], per_year: Sequence[Sequence[object]]
    ) -> list[Mapping[str, Piece]]:
        results = []
        for (year, months), extra in zip(self._months.items(), per_year, strict=True):
            arguments, digests = [*settings, *extra], [tables.digests(table, months) for tables, table in self._sources]
            name, compute = f"{year}{work.__name__}", partial(self._compute, work, months, arguments)
            results.append(self._step.cached(name, months, [months, digests, arguments], compute))
        return results

    def _compute(self, work: Work, months: list[str], arguments: list[object]) -> Mapping[str, pl.DataFrame]:
        """A result that is named as one of the asset's record-level tables is written in the source's months."""
        rows = self._rows(months)
        results = dict(work(rows, *arguments))
        parts = self._sources[0][0].parts(self._sources[0][1])
        firsts = pl.Series([parts[month].rows for month in months]).cum_sum()[:-1]
        for table in (table for table in self._step.asset.tables if table.by_month and table.name in results):
            result = results.pop(table.name)
            cuts = [0, *result["time"].search_sorted(rows["time"].gather(firsts)), result.height]
            self._step.draft.write_parts(table, result, dict(zip(months, map(slice, cuts, cuts[1:]), strict=True)))
        return results

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return map(self._rows, self._months.values())

    def _rows(self, months: list[str]) -> pl.DataFrame:
        columns: dict[str, pl.Series] = {}
        for tables, table in self._sources:
            columns |= _read_once(tables, table, months).to_dict()
        return pl.DataFrame(columns)


def _read_once(tables: Tables, table: Table, months: list[str]) -> pl.DataFrame:
    """A plant's steps go through the same years many times, so the first years that fit stay in memory."""
    kept, digests = _YEARS_READ.get(None), tuple(tables.digests(table, months))
    if kept is None or not digests or not all(digests):  # tables in memory have no digests
        return tables.read(table, months)
    if (rows := kept.get(digests)) is None:
        rows = tables.read(table, months)
        if sum(year.estimated_size() for year in (rows, *kept.values())) <= _MOST_BYTES_KEPT:
            kept[digests] = rows
    return rows


@contextmanager
def keeping_years() -> Iterator[None]:
    """Within this block, which is one run, a stored year is read from the lake only once."""
    _YEARS_READ.set({})
    try:
        yield
    finally:
        _YEARS_READ.set(None)
