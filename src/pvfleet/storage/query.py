"""Read-only access to fleet.duckdb."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import duckdb

from pvfleet.errors import InputError
from pvfleet.storage.atomic import read_json
from pvfleet.storage.store import Store


@contextmanager
def connect(store: Store) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection that can neither change the database nor reach other files."""
    store.check_format()
    if not store.database.is_file():
        raise InputError(f"{store.database}: there are no results yet. Run pvfleet run first, or check --out.")
    try:
        # Attached to a new instance: connecting by path would hand back a replaced file that this process has open.
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            connection.execute(f"ATTACH {literal(str(store.database))} AS fleet (READ_ONLY); USE fleet")
            connection.execute("SET TimeZone = 'UTC'; SET enable_external_access = false")
            yield connection
    except duckdb.Error as error:
        raise InputError(f"{store.database}: {error}") from None


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def query(store: Store, sql: str, parameters: Sequence[object] = ()) -> tuple[list[str], list[tuple[Any, ...]]]:
    """Column names and rows."""
    with connect(store) as connection:
        result = connection.execute(sql, parameters)
        if result is None or not result.description:
            raise InputError("the query is empty. Try: SELECT * FROM plants")
        return [column[0] for column in result.description], result.fetchall()


def records(store: Store, sql: str) -> list[dict[str, Any]]:
    names, rows = query(store, sql)
    return [dict(zip(names, row, strict=True)) for row in rows]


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
