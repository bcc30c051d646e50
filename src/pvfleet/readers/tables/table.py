"""What every file format is turned into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.tables.columns import Column

LINE = "line"


class NoTableError(InputError):
    """The file or sheet holds no table. Beside others that do, it can be passed over."""


class EmptyTableError(NoTableError):
    """There are no rows, as in a file that a logger has only just begun."""


@dataclass(frozen=True)
class Body:
    """The cells of the wanted columns, named by `Column.key`, with each row's line number."""

    cells: pl.DataFrame
    damaged_lines: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    name: str
    """The archive member or sheet, or "" for a file that is one table."""
    form: str
    """How it was read, in words."""
    columns: list[Column]
    sample: list[list[str]]
    """The first rows of data, as text, each as wide as `columns`."""
    load: Callable[[Sequence[Column], Sequence[Column]], Body]
    """Takes the columns wanted as text and those wanted as numbers. The second may still come as text."""
    separator: str | None = None
    is_sheet: bool = False
    above: Sequence[Sequence[str]] = ()
    """The rows before the data."""
    decimal: str | None = None
    """The decimal mark, where the settings or the first rows show it."""
    hides_midnights: bool = False
    """Whether a cell that shows 00:00 after its date comes as the date alone."""

    def sample_of(self, column: Column, most: int | None = None) -> list[str]:
        return list(islice(filter(None, map(itemgetter(column.index), self.sample)), most))
