"""A history worked on a year at a time, so that memory stays flat and a new day need not redo the years before."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import polars as pl

_MONTHS = 12

Tables = Mapping[str, pl.DataFrame]
Work = Callable[..., Tables]
Piece = Callable[[], pl.DataFrame]
Kept = Callable[[str, object, Piece], pl.DataFrame]
"""`kept(name, inputs, work)` gives the work's table, and may take it from an earlier run with the same inputs."""


def months_by_year(months: Sequence[str]) -> dict[str, list[str]]:
    """The months with data, grouped into years of twelve, each under its first month.

    The last year also takes the months that are left over, so that no year lacks a season.
    """
    starts = list(range(0, max(len(months) - _MONTHS + 1, 1), _MONTHS))
    return {months[start]: list(months[start:end]) for start, end in zip(starts, [*starts[1:], None], strict=True)}


def rounded_for_reuse(value: float, years: int, digits: int) -> float:
    """A figure that all years share, rounded to significant `digits` if there are two years or more.

    A new day then seldom changes what the closed years rest on, and their results can be kept.
    """
    return value if years < 2 else float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Yearly:
    """The tables that some work gave for each year."""

    pieces: Sequence[Mapping[str, Piece]]

    def __getitem__(self, name: str) -> pl.DataFrame:
        return pl.concat([year[name]() for year in self.pieces if name in year], how="diagonal_relaxed", rechunk=True)


class Years(ABC):
    """A plant's records, cut into the years of data that `months_by_year` gives."""

    starts: list[str]
    """Each year's first month."""

    def each(self, work: Work, *settings: object, per_year: Sequence[Sequence[object]] = ()) -> Yearly:
        """`work(rows, *settings)` on every year, with that year's entry of each list in `per_year` as more arguments.

        The work must depend on its arguments alone, since its results may be kept from an earlier run. They are kept
        under its name, so an asset that needs two sets of settings takes two functions.
        """
        extra = [[entries[year] for entries in per_year] for year in range(len(self.starts))]
        return Yearly(self._results(work, settings, extra))

    @abstractmethod
    def _results(
        self, work: Work, settings: Sequence[object], per_year: Sequence[Sequence[object]]
    ) -> list[Mapping[str, Piece]]: ...

    @abstractmethod
    def __iter__(self) -> Iterator[pl.DataFrame]:
        """Each year's rows, for work whose settings change with every new day."""

    def split(self, days: pl.DataFrame) -> list[pl.DataFrame]:
        """A table with a `day` column, as one for each year."""
        year = pl.Series([bisect_right(self.starts, f"{day:%Y-%m}") - 1 for day in days["day"]], dtype=pl.Int64)
        return [days.filter(year == index) for index in range(len(self.starts))]


class PreparedYears(Years):
    """Other years, whose rows first go through `prepare` with that year's part of a table of days."""

    def __init__(
        self, years: Years, prepare: Callable[[pl.DataFrame, pl.DataFrame], pl.DataFrame], days: pl.DataFrame
    ) -> None:
        self.starts, self._years, self._prepare, self._days = years.starts, years, prepare, years.split(days)

    def _results(
        self, work: Work, settings: Sequence[object], per_year: Sequence[Sequence[object]]
    ) -> list[Mapping[str, Piece]]:
        @wraps(work)
        def prepared(rows: pl.DataFrame, *arguments: Any) -> Tables:
            return work(self._prepare(rows, arguments[-1]), *arguments[:-1])

        return self._years._results(
            prepared, settings, [[*more, days] for more, days in zip(per_year, self._days, strict=True)]
        )

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return map(self._prepare, self._years, self._days)
