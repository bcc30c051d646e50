"""A connection to a database that can only read, with its errors told apart."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sql
from sqlalchemy import exc

from pvfleet.sources.base import Request, SourceError, Status, extra
from pvfleet.variables import expanded_url

# The extra and the driver for each database whose URL names no driver.
_DRIVERS = {
    "postgresql": ("postgres", "psycopg2"),
    "mysql": ("mysql", "pymysql"),
    "mariadb": ("mysql", "pymysql"),
    "mssql": ("mssql", "pyodbc"),
}
_READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "START TRANSACTION READ ONLY",
    "mariadb": "START TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
_TIMED_OUT = r"(?i)time(d )?out|database is locked"
_DENIED = r"(?i)authentication|access denied|login failed|password|permission|does not exist|pg_hba|unknown database"
_LOST = r"(?i)closed the connection|connection (reset|already closed)|lost connection|terminating connection|EOF"


@contextmanager
def read_only(request: Request) -> Iterator[sql.Connection]:
    """A connection to the source's database. Any error of the database becomes a `SourceError`.

    Nothing is ever committed. Where the database has a mode that cannot write, it is set.
    """
    engine, is_connected = _engine(request), False
    try:
        with engine.connect() as connection:
            is_connected = True
            if statement := _READ_ONLY.get(engine.dialect.name):
                connection.exec_driver_sql(statement)
            if engine.dialect.name == "postgresql":  # or a query that was given up would run on
                limit = f"{request.source.fetch.timeout + 1}s"
                connection.execute(sql.select(sql.func.set_config("statement_timeout", limit, True)))
            yield connection
    except exc.SQLAlchemyError as error:
        words = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        raise SourceError(_status(words, is_connected), words) from None


def _status(words: str, is_connected: bool) -> Status:
    """The source's status, from the words of the driver's error and whether a connection had been made."""
    if re.search(_TIMED_OUT, words):
        return "timed_out"
    if is_connected:
        return "cut_short" if re.search(_LOST, words) else "refused"
    return "refused" if re.search(_DENIED, words) else "unreachable"


def _engine(request: Request) -> sql.Engine:
    assert request.source.database
    text = expanded_url(request.spelled_out(request.source.database.url))
    try:
        url = sql.make_url(re.sub("^postgres://", "postgresql://", text))
    except (exc.ArgumentError, ValueError):
        raise SourceError(
            "not_set_up", "its url is none. Write it like postgresql://user:${PASSWORD}@host/name"
        ) from None
    name, driver = _DRIVERS.get(url.get_backend_name(), (None, None))
    if name and url.drivername in (url.get_backend_name(), f"{url.get_backend_name()}+{driver}"):
        extra(str(driver), name)
        url = url.set(drivername=f"{url.get_backend_name()}+{driver}")
    if url.get_backend_name() == "sqlite":
        url = _as_read_only_file(url, request.file.path.parent)
    try:
        return sql.create_engine(url, poolclass=sql.NullPool)
    except exc.NoSuchModuleError:
        problem = f"SQLAlchemy knows no {url.drivername}. Check the url, or install the package with that dialect"
    except ImportError as error:
        problem = f"it needs {error.name}. Install it with: pip install {error.name}"
    raise SourceError("not_set_up", problem)


def _as_read_only_file(url: sql.URL, folder: Path) -> sql.URL:
    """A SQLite URL that only reads. A relative path starts at the plant file, and a missing file is not created."""
    path = folder / Path((url.database or "").removeprefix("file:")).expanduser()
    if not path.is_file():
        raise SourceError("unreachable", f"there is no file {path}")
    return url.set(database=path.resolve().as_uri(), query={"mode": "ro", "uri": "true"})
