"""Read-only access to fleet.duckdb."""

from collections.abc import Sequence
from typing import Any

import duckdb

from pvfleet.errors import InputError
from pvfleet.storage.store import Store


def query(store: Store, sql: str, parameters: Sequence[object] = ()) -> tuple[list[str], list[tuple[Any, ...]]]:
    """Column names and rows. The query can neither change the database nor reach other files."""
    store.check_format()
    if not store.database.is_file():
        raise InputError(f"{store.database}: there are no results yet. Run pvfleet run first, or check --out.")
    try:
        with duckdb.connect(store.database, read_only=True, config={"enable_external_access": False}) as connection:
            connection.execute("SET TimeZone = 'UTC'")
            result = connection.execute(sql, parameters)
            if result is None or not result.description:
                raise InputError("the query is empty. Try: SELECT * FROM plants")
            return [column[0] for column in result.description], result.fetchall()
    except duckdb.Error as error:
        raise InputError(f"{store.database}: {error}") from None


def published_fingerprint(store: Store) -> str | None:
    """What the database was built from, or None if it is absent or unreadable."""
    try:
        return str(query(store, "SELECT value FROM about WHERE key = 'fingerprint'")[1][0][0])
    except (InputError, IndexError):
        return None
