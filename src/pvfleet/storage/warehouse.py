"""fleet.duckdb. It is built beside the old one and renamed, so a notebook that has it open blocks nothing."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import duckdb
import polars as pl

from pvfleet.schemas.tables.base import Table
from pvfleet.storage.atomic import TEMPORARY_SUFFIX, replacing
from pvfleet.storage.query import literal
from pvfleet.storage.store import FORMAT
from pvfleet.storage.views import VIEWS


def publish(database: Path, tables: Iterable[tuple[Table, pl.DataFrame]], about: Mapping[str, str]) -> dict[str, int]:
    """Replaces the database with these tables, each in one or more batches, and returns their sizes.

    Call it under the warehouse lock.
    """
    for leftover in database.parent.glob(f".*{TEMPORARY_SUFFIX}*"):
        if leftover.is_file():
            leftover.unlink(missing_ok=True)
    rows: dict[str, int] = {}
    with replacing(database) as temporary, duckdb.connect(temporary) as connection:
        connection.begin()
        for table, data in tables:
            name = str(table.name)
            connection.register("incoming", data.to_arrow())
            if name not in rows:
                _create(connection, table)
            elif data.height:
                connection.execute(f'INSERT INTO "{name}" SELECT * FROM incoming')
            connection.unregister("incoming")
            rows[name] = rows.get(name, 0) + data.height
        connection.execute("CREATE TABLE about (key VARCHAR, value VARCHAR)")
        connection.execute("COMMENT ON TABLE about IS 'The format and the software that wrote this database.'")
        connection.executemany("INSERT INTO about VALUES (?, ?)", [("format", str(FORMAT)), *about.items()])
        for name, (description, query) in VIEWS.items():
            connection.execute(f"CREATE VIEW {name} AS {query}; COMMENT ON VIEW {name} IS {literal(description)}")
        connection.commit()
    return rows


def _create(connection: duckdb.DuckDBPyConnection, table: Table) -> None:
    comments = {"plant": "The plant file's name without .yaml"} | {
        name: str(c.description) for name, c in table.columns.items()
    }
    statements = [
        f'CREATE TABLE "{table.name}" AS SELECT * FROM incoming',
        f'COMMENT ON TABLE "{table.name}" IS {literal(str(table.description))}',
        *(f'COMMENT ON COLUMN "{table.name}"."{name}" IS {literal(text)}' for name, text in comments.items()),
    ]
    connection.execute(";".join(statements))
