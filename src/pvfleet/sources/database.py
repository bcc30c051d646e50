"""A table or a query in any database that SQLAlchemy reaches, landed as a Parquet file for each month."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from statistics import median
from typing import Any

import polars as pl
import sqlalchemy as sql

from pvfleet.errors import InputError, located
from pvfleet.readers.clock.time_columns import find_time_columns
from pvfleet.readers.tables.columns import one_matching
from pvfleet.readers.tables.parquet import read_parquet
from pvfleet.schemas.base import FIRST_YEAR, LAST_YEAR, first_instant
from pvfleet.schemas.fetched import Database
from pvfleet.sources.base import Piece, Request, SourceError, next_month
from pvfleet.sources.connection import read_only
from pvfleet.storage.archive import Cursor
from pvfleet.storage.fingerprints import fingerprint

_HEAD_ROWS, _CELLS_AT_ONCE = 500, 1_000_000
_SAMPLE_SPAN = timedelta(days=14)
_EPOCH_RANGE_S = (3e8, 3.5e9)  # about 1979 to 2080; a number in it is taken as a time
_EPOCH_TICKS_PER_S = (1, 10**3, 10**6, 10**9)
_NO_ROWS = "it has no rows"
_EVER = date(FIRST_YEAR, 1, 1), date(LAST_YEAR, 1, 1)

_MIN_FILLED_SHARE = 0.2
"""A database's look-back counts from the last day that has at least this share of the median day's readings. Stray
dates, and rows that are made ahead of their readings, have fewer."""


@dataclass(frozen=True)
class _Clock:
    """Turns a day into a value of the time column's type, and back. A month goes by the stamps as they stand."""

    example: Any

    @property
    def can_page(self) -> bool:
        """Whether the rows can be fetched by the month. Text sorts by time only if it starts like 2025-06-14."""
        if isinstance(self.example, str):
            return bool(re.match(r"\d{4}-\d\d-\d\d", self.example))
        return isinstance(self.example, date) or self._per_second is not None

    @property
    def _per_second(self) -> int | None:
        """The ticks in a second, if the column counts from 1970."""
        is_number = isinstance(self.example, int | float | Decimal)
        earliest, latest = _EPOCH_RANGE_S
        fitting = (ticks for ticks in _EPOCH_TICKS_PER_S if is_number and earliest < self.example / ticks < latest)
        return next(fitting, None)

    def value(self, day: date) -> object:
        if isinstance(self.example, datetime):
            return datetime.combine(day, time.min, self.example.tzinfo and UTC)
        if self._per_second:
            return int(datetime.combine(day, time.min, UTC).timestamp()) * self._per_second
        return day if isinstance(self.example, date) else day.isoformat()

    def day(self, value: Any) -> date:
        if isinstance(value, datetime):
            return (value.astimezone(UTC) if value.tzinfo else value).date()
        if self._per_second:
            return datetime.fromtimestamp(float(value) / self._per_second, UTC).date()
        return value if isinstance(value, date) else date.fromisoformat(value[:10])


class _Rows:
    """Queries the source's rows. Every name is quoted by SQLAlchemy, and every value is a parameter."""

    def __init__(self, request: Request) -> None:
        assert request.source.database
        self._request, self._database = request, request.source.database

    def _select(self, *columns: Any, first: object = None, end: object = None) -> sql.Select[Any]:
        database, origin = self._database, list[Any]()
        if database.query:
            query, parameters = sql.text(f"{database.query}\n"), {"plant": self._request.file.id}
            parameters |= {"start": _EVER[0] if first is None else first, "end": _EVER[1] if end is None else end}  # type: ignore[dict-item]
            names = query.compile().params.keys()
            if unknown := sorted(names - parameters.keys()):
                raise SourceError(
                    "not_set_up", f"its query has :{unknown[0]}, and there are only :plant, :start and :end"
                )
            values = (sql.bindparam(name, parameters[name], sql.types.NullType()) for name in names)
            origin.append(query.bindparams(*values).columns().subquery("readings"))
        else:
            schema, _, name = self._request.spelled_out(database.table or "").rpartition(".")
            origin.append(sql.table(name, schema=schema or None))
        wanted = (
            sql.column(name) == _untyped(self._request.spelled_out(value)) for name, value in database.where.items()
        )
        return sql.select(*columns or [sql.text("*")]).select_from(*origin).where(*wanted)

    def _run(self, statement: sql.Select[Any], as_frame: bool) -> Any:
        def work() -> Any:
            with read_only(self._request) as connection:
                result = connection.execution_options(stream_results=as_frame).execute(statement)
                return _frame(result) if as_frame else result.scalar()

        return self._request.in_time(work)

    def head(self) -> pl.DataFrame:
        rows: pl.DataFrame = self._run(self._select().limit(_HEAD_ROWS), as_frame=True)
        return rows

    def highest(self, column: str) -> Any:
        return self._run(self._select(sql.func.max(sql.column(column))), as_frame=False)

    def edge(self, aggregate: Any, column: str, first: object, end: object) -> Any:
        """The lowest or the highest stamp between two."""
        selected = self._select(aggregate(sql.column(column)), first=first, end=end)
        return self._run(selected.where(*_between(column, first, end)), as_frame=False)

    def between(self, column: str, first: object, end: object) -> pl.DataFrame:
        rows: pl.DataFrame = self._run(self._select(first=first, end=end).where(*_between(column, first, end)), True)
        return rows

    def everything(self) -> pl.DataFrame:
        rows: pl.DataFrame = self._run(self._select(), as_frame=True)
        return rows


def _untyped(value: object) -> Any:
    """A parameter without a type, which the database reads as the column's type."""
    return sql.bindparam(None, value, sql.types.NullType())


def _between(column: str, first: object, end: object) -> list[Any]:
    return [sql.column(column) >= _untyped(first), sql.column(column) < _untyped(end)]


def _frame(result: sql.Result[Any]) -> pl.DataFrame:
    names = list(result.keys())
    if len(set(names)) < len(names):
        raise SourceError("not_set_up", "two of its columns have one name. Rename one with AS")
    parts = [
        pl.DataFrame([_series(name, cells) for name, cells in zip(names, zip(*rows, strict=True), strict=True)])
        for rows in result.partitions(max(_CELLS_AT_ONCE // len(names), 1))
    ]
    return pl.concat(parts, how="vertical_relaxed") if parts else pl.DataFrame(schema=names)


def _series(name: str, cells: Sequence[Any]) -> pl.Series:
    """Times and numbers keep their type. Anything else becomes text, which is read as an export's is."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {datetime}:
        return pl.Series(name, [cell.astimezone(UTC) if cell and cell.tzinfo else cell for cell in cells])
    if kinds <= {int}:
        return pl.Series(name, cells, pl.Int64 if kinds else pl.Null)
    if kinds <= {int, float, bool, Decimal}:
        return pl.Series(name, [None if cell is None else float(cell) for cell in cells], pl.Float64)
    return pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String)


def as_parquet(rows: pl.DataFrame) -> bytes:
    """The rows as the bytes of a Parquet file."""
    rows.write_parquet(content := io.BytesIO())
    return content.getvalue()


def _keys(head: pl.DataFrame, request: Request) -> list[str]:
    """The time columns, and the tag of a long table."""
    source, table = request.source, read_parquet("", as_parquet(head))
    columns = find_time_columns(table, source.time.column, source.time.label)
    with located("pivot"):
        columns += [one_matching(table.columns, source.pivot)] if source.pivot else []
    return [head.columns[column.index] for column in columns]


def sample(request: Request) -> bytes:
    """For a draft, as Parquet: the newest rows, or else the first."""
    try:
        pieces = list(fetch(request))
    except InputError:  # the draft will ask for the time column
        return as_parquet(_Rows(request).head())
    return as_parquet(pl.concat([pl.read_parquet(piece.content) for piece in pieces], how="diagonal_relaxed"))


def fetch(request: Request) -> Iterator[Piece]:
    """Yields a Parquet file for each month with new rows, merged with what has landed for that month.

    It starts at the look-back before the last day that has landed, and adds any earlier month that is to be redone. If
    the time column cannot be searched by date, the whole table comes as one file. A table without rows, or whose rows
    end before the look-back, is reported as `empty`.
    """
    rows = _Rows(request)
    if (head := rows.head()).is_empty():
        raise SourceError("empty", _NO_ROWS)
    column, *_ = keys = _keys(head, request)
    clock = _Clock(rows.highest(column))
    if not clock.can_page:
        yield Piece(*request.merged("all", rows.everything(), keys), left=0)
        return
    asked = _what_is_asked(request.source.database, request)
    cursor, (first, end) = request.cursor(asked), _in_service(request)
    if (newest := rows.edge(sql.func.max, column, clock.value(first), clock.value(end))) is None:
        raise SourceError("empty", f"{_NO_ROWS} from {first} to {end - timedelta(days=1)}")
    last = clock.day(newest)
    if request.is_sample:  # the newest day may be a stray one
        before = rows.edge(sql.func.max, column, clock.value(first), clock.value(last))
        first = max(first, (last if before is None else clock.day(before)) - _SAMPLE_SPAN)
    fetch_from = cursor.last - request.look_back() if cursor else first
    edge = partial(rows.edge, sql.func.min, column, end=clock.value(end))
    day, readings = _next_wanted(request, first, fetch_from), Counter[date]()
    # Asking for the next stamp passes over the months that have none.
    while day <= last and (stamp := edge(first=clock.value(day))) is not None:
        day_with_rows = max(clock.day(stamp), day)
        day = _next_wanted(request, day_with_rows, fetch_from)
        if day != day_with_rows:
            continue
        following = min(next_month(day), end)
        month = rows.between(column, clock.value(day), clock.value(following))
        readings += _readings_by_day(month, keys, clock)
        reached = _last_filled(readings) or (cursor.last if cursor else day)
        cursor = Cursor(asked, first, max(reached, cursor.last) if cursor else reached)
        if month.height:
            left = 12 * (last.year - day.year) + last.month - day.month
            yield Piece(*request.merged(f"{day:%Y-%m}", month, keys), left, cursor=cursor)
        day = _next_wanted(request, following, fetch_from)
    if last < fetch_from:
        raise SourceError("empty", f"its rows end on {last}, before those that have landed")


def _readings_by_day(rows: pl.DataFrame, keys: list[str], clock: _Clock) -> Counter[date]:
    """How many readings each day has, counting the cells that are neither empty nor 0.

    Ids are whole numbers or text, so such columns count only if the table has no column of floats.
    """
    values, counts = rows.drop(keys), Counter[date]()
    values = values.select(pl.selectors.float()) if pl.Float64 in values.dtypes else values
    filled = pl.sum_horizontal(0, *(cells.cast(pl.Float64, strict=False).fill_null(0) != 0 for cells in values))
    stamps = rows.select(stamp=pl.col(keys[0]), cells=filled).group_by("stamp").sum()
    for stamp, cells in stamps.filter(pl.col("cells") > 0).iter_rows():
        counts[clock.day(stamp)] += cells
    return counts


def _last_filled(readings: Counter[date]) -> date | None:
    """The last day with a fair share of readings, which shows how far the data really goes."""
    least = _MIN_FILLED_SHARE * median(readings.values() or [0])
    return max((day for day, count in readings.items() if count >= least), default=None)


def _what_is_asked(database: Database | None, request: Request) -> str:
    """A fingerprint of the rows that are wanted. It leaves out the URL, so a new password fetches nothing again."""
    return fingerprint(database and database.model_dump(exclude={"url"}), request.source.start)


def _in_service(request: Request) -> tuple[date, date]:
    """The first day to fetch and the day after the last, from the source's `start` and `end`.

    Both have a day's margin, since the stamps may be in another zone. A stamp further in the future than that is a
    logger's mistake, and is not fetched.
    """
    source, margin = request.source, timedelta(days=1)
    first = first_instant(source.start).date() - margin if source.start else _EVER[0]
    return first, min(first_instant(source.end).date() if source.end else date.max, date.today()) + 2 * margin


def _next_wanted(request: Request, day: date, fetch_from: date) -> date:
    """The first day from this one on that is new, or in a month to be redone."""
    while day < fetch_from and not request.is_redone(f"{day:%Y-%m}"):
        day = min(next_month(day), fetch_from)
    return day
