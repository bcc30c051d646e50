"""Read-only access to fleet.duckdb."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import duckdb

from pvfleet.errors import InputError
from pvfleet.locations import is_remote
from pvfleet.storage.atomic import read_json
from pvfleet.storage.store import Store
from pvfleet.storage.views import RECORD_VIEWS

if TYPE_CHECKING:
    import polars as pl

_CHANGING = {"ALTER", "ATTACH", "COPY", "CREATE", "DELETE", "DETACH", "DROP", "EXPORT", "INSERT", "UPDATE"}
_MAY_ONLY_READ = {"CALL", "EXPLAIN", "MULTI", "PRAGMA"}  # a PIVOT counts as several statements
_OPEN: ContextVar[tuple[Path, duckdb.DuckDBPyConnection] | None] = ContextVar("open connection", default=None)


@contextmanager
def connect(store: Store, with_lake: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection that cannot change the database, and reaches no files but those behind the views of records.

    Opening one takes longer than most queries do, so the queries within this block share it.
    """
    outer = _OPEN.get()
    try:
        if outer and outer[0] == store.database and not with_lake:
            yield outer[1]
        else:
            with _attached(store, with_lake) as connection:
                token = _OPEN.set((store.database, connection))
                try:
                    yield connection
                finally:
                    _OPEN.reset(token)
    except duckdb.Error as error:
        raise InputError(f"{store.database}: {error}") from None


@contextmanager
def _attached(store: Store, with_lake: bool) -> Iterator[duckdb.DuckDBPyConnection]:
    store.check_format()
    if not store.database.is_file():
        raise InputError(f"{store.database}: there are no results yet. Run pvfleet run first, or check --out.")
    # Attached to a new instance: connecting by path would hand back a replaced file that this process has open.
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute(f"ATTACH {literal(str(store.database))} AS fleet (READ_ONLY); USE fleet")
        if with_lake:
            _open_lake(connection, store)
        connection.execute("SET TimeZone = 'UTC'; SET enable_external_access = false; SET lock_configuration = true")
        yield connection


def _open_lake(connection: duckdb.DuckDBPyConnection, store: Store) -> None:
    reach_lake(connection, store)
    folders = [_folder_of(store, name) for name in RECORD_VIEWS]
    connection.execute("SET allowed_directories = ?", [[*folders, *map(glob.escape, folders)]])
    published = connection.execute("SELECT value FROM about WHERE key = 'lake'").fetchone()
    for name in RECORD_VIEWS if published and published[0] != store.lake_address else ():  # the folder has moved
        if query := lake_query(store, name):
            connection.execute(f"CREATE TEMP VIEW {name} AS {query}")


def reach_lake(connection: duckdb.DuckDBPyConnection, store: Store) -> None:
    if is_remote(store.lake):
        connection.register_filesystem(cast(Any, store.lake).fs)


def _folder_of(store: Store, name: str) -> str:
    return f"{store.lake_address.rstrip('/')}/{RECORD_VIEWS[name]}/{name}/"


def lake_query(store: Store, name: str) -> str | None:
    """The query behind a view of records, if the lake has any."""
    if not any((store.lake / RECORD_VIEWS[name] / name).glob("*/*/data.parquet")):
        return None
    files = literal(f"{glob.escape(_folder_of(store, name))}*/*/data.parquet")
    types = "{'plant': 'VARCHAR', 'month': 'VARCHAR'}"
    return (
        "SELECT plant, * EXCLUDE (plant, month), month "
        f"FROM read_parquet({files}, hive_partitioning = true, hive_types = {types})"
    )


def _only_reads(statement: duckdb.Statement) -> bool:
    text = statement.query.encode()
    tokens = duckdb.tokenize(statement.query)
    keywords = {
        word.decode().upper()
        for at, kind in tokens
        if kind.name == "keyword"
        for word in re.findall(rb"^\w+", text[at:])
    }
    return statement.type.name == "SELECT" or (statement.type.name in _MAY_ONLY_READ and not keywords & _CHANGING)


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def query(store: Store, sql: str, parameters: Sequence[object] = ()) -> tuple[list[str], list[tuple[Any, ...]]]:
    """Column names and rows."""
    with connect(store, with_lake=bool(re.search("|".join(RECORD_VIEWS), sql, re.IGNORECASE))) as connection:
        if not all(map(_only_reads, connection.extract_statements(sql))):
            raise InputError("pvfleet query only reads. For more, open a copy of fleet.duckdb in a DuckDB client.")
        result = connection.execute(sql, parameters)
        if result is None or not result.description:
            raise InputError("the query is empty. Try: SELECT * FROM plants")
        return [column[0] for column in result.description], result.fetchall()


def table_of(store: Store, sql: str) -> "pl.DataFrame":
    """For pvfleet's own queries of the results."""
    with connect(store) as connection:
        rows: pl.DataFrame = connection.sql(sql).pl()
    return rows


def require_current(store: Store) -> None:
    if ("work_list",) not in query(store, "SHOW TABLES")[1]:
        raise InputError(f"{store.path}: its results are from an earlier release. Run pvfleet run first.")


def warehouse_fingerprint(store: Store) -> str | None:
    """What the database was built from, or None if it is absent or unreadable."""
    try:
        return str(query(store, "SELECT value FROM about WHERE key = 'fingerprint'")[1][0][0])
    except (InputError, IndexError):
        return None


def published_fingerprint(store: Store) -> str | None:
    """The same, but only once the audit and the fleet's page have followed."""
    finished = read_json(store.published).get("fingerprint")
    return (
        str(finished) if finished and store.fleet_page.exists() and finished == warehouse_fingerprint(store) else None
    )
