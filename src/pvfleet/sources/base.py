"""What every kind of source is asked, and what it answers."""

import io
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from importlib import import_module
from typing import Any, Literal, TypeVar

import polars as pl

from pvfleet.readers.plant_file import PlantFile
from pvfleet.schemas.base import DAY
from pvfleet.schemas.sources import Source
from pvfleet.storage.archive import Archive, Cursor

T = TypeVar("T")
Status = Literal["ok", "unreachable", "timed_out", "refused", "empty", "cut_short", "not_set_up"]
_LOOK_BACK_S = 3 * DAY  # the default of fetch.look_back for a database


class SourceError(Exception):
    """A source did not answer in full.

    The message may hold a library's words, and so a secret. It is cleaned in one place, before anyone sees it.
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Request:
    file: PlantFile
    source: Source
    archive: Archive
    is_redone: Callable[[str], bool] = lambda month_or_file: False
    """Of a month like 2025-03, or of an archived file's name: whether it is to be fetched again."""
    span: tuple[datetime, datetime] | None = None
    """The first and last instant of the data from the plant's other sources."""
    is_sample: bool = False
    """Only the newest data is wanted."""

    @property
    def pattern(self) -> str:
        return self.source.landed_files[0]

    def cursor(self, asked: str) -> Cursor | None:
        """The days that have landed, or None if they were fetched with other settings than the fingerprint `asked`."""
        cursor = self.archive.index.fetched.get(self.pattern)
        return cursor if cursor and cursor.request == asked else None

    def look_back(self, default_seconds: int = _LOOK_BACK_S) -> timedelta:
        """How much is fetched again each time, rounded up to whole days."""
        return timedelta(days=-(-(self.source.fetch.look_back or default_seconds) // DAY))

    def spelled_out(self, text: str) -> str:
        """The text with the plant's id in place of {plant}."""
        return text.replace("{plant}", self.file.id)

    def in_time(self, work: Callable[[], T]) -> T:
        """The result of `work`, or a `timed_out` error once `fetch.timeout` has passed.

        Not every driver and client takes a time-out, so the work runs in a separate thread that can be left behind.
        """
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(work())
            except BaseException as error:
                result.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(self.source.fetch.timeout)
        if not result.done():
            raise SourceError("timed_out", f"no answer came within {self.source.fetch.timeout} s")
        return result.result()

    def merged(self, part: str, rows: pl.DataFrame, keys: Sequence[str]) -> tuple[str, bytes]:
        """The name and the content of a landed table with these rows in it.

        A row takes the place of those with its `keys`. Any other row stays, as does a column that `rows` lacks.
        """
        name = self.pattern.replace("*", part)
        if copy := self.archive.latest().get(name):
            before = pl.read_parquet(self.archive.read(copy))
            if any(before.schema.get(key) != rows.schema[key] for key in keys):
                raise SourceError(
                    "not_set_up",
                    f"its column {' or '.join(keys)} is of another type than in what has landed. Set fetch.kept_as "
                    "to a new name, or make the query give the earlier type",
                )
            absent_columns = before.select(*keys, *(column for column in before.columns if column not in rows.columns))
            rows = rows.join(absent_columns.unique(keys), on=keys, how="left", nulls_equal=True, maintain_order="left")
            kept = before.join(rows, on=keys, how="anti", nulls_equal=True, maintain_order="left")
            rows = pl.concat([kept, rows], how="diagonal_relaxed")
        content = io.BytesIO()
        rows.sort(keys, maintain_order=True).write_parquet(content, statistics=False)
        return name, content.getvalue()


@dataclass(frozen=True)
class Piece:
    """One whole file, ready to land."""

    name: str
    content: bytes
    left: int
    """About how many more are to come."""
    signature: list[int] | None = None
    """That of a server's file. Without one, the content has all that the archive's copy of this name has."""
    cursor: Cursor | None = None


Fetcher = Callable[[Request], Iterator[Piece]]


def next_month(day: date) -> date:
    """The first day of the next month."""
    return (day.replace(day=1) + timedelta(days=32)).replace(day=1)


def extra(module: str, name: str) -> Any:
    """Imports a library that only some sources need. If it is missing, the error says which extra to install."""
    try:
        return import_module(module)
    except ImportError:
        command = f'pip install -c constraints.txt ".[{name}]"'
        raise SourceError("not_set_up", f"it needs {module}. In pvfleet's checkout, run: {command}") from None
