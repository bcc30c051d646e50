"""For `pvfleet add --database`: the newest rows of a table, and the lines that name it in a plant file."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import polars as pl

from pvfleet.cli.drafted_lines import CONFIRM, quoted
from pvfleet.errors import InputError
from pvfleet.readers.draft.source import PLANT_COLUMN
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.tables.columns import normalized
from pvfleet.schemas.fetched import Database
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.sources import Source
from pvfleet.sources.base import Request, SourceError
from pvfleet.sources.database import as_parquet, sample
from pvfleet.sources.landing import errors_without_secrets
from pvfleet.storage.archive import Archive
from pvfleet.variables import masked


class DatabaseSample(NamedTuple):
    name: str
    content: bytes
    """As Parquet."""
    lines: list[str]


def sampled(database: Database, path: Path) -> DatabaseSample:
    """`path` is that of the plant file. A password that was typed into the URL is not written there."""
    keys = {"database": database, "time": {"label": "start"}, "channels": {"power": {"columns": "*"}}}
    source, file = Source.model_validate(keys), PlantFile(path.stem, Path(path.name), Plant())
    try:
        with TemporaryDirectory() as folder, errors_without_secrets(source):
            rows = pl.read_parquet(sample(Request(file, source, Archive(Path(folder)), is_sample=True)))
    except SourceError as error:
        raise InputError(str(error)) from None
    variable = re.sub(r"\W", "_", path.stem).upper() + "_PASSWORD"
    url = _from_folder(masked(database.url), path.parent)
    hint = f"  {CONFIRM} set the environment variable {variable}" * ("***" in url)
    lines = ["- database:", f"    url: {quoted(url.replace('***', f'${{{variable}}}'))}{hint}"]
    lines.append(f"    table: {quoted(database.table)}")
    for column in (name for name in rows.columns if re.fullmatch(PLANT_COLUMN, normalized(name))):
        if len(plants := rows[column].drop_nulls().cast(pl.String).unique().sort().to_list()) > 1:
            chosen = next((plant for plant in plants if normalized(plant) == normalized(path.stem)), plants[0])
            lines.append(f"    where: {quoted({column: chosen})}  {CONFIRM} {column} names {len(plants)} plants")
            rows = rows.filter(pl.col(column).cast(pl.String) == chosen)
            break
    return DatabaseSample(str(database.table), as_parquet(rows), lines)


def _from_folder(url: str, folder: Path) -> str:
    """On the command line a SQLite file's path starts at the working folder, and in a plant file at that file."""
    relative = re.fullmatch(r"(sqlite[+\w]*:///)([^/~$][^:]*)", url)
    return relative[1] + Path(os.path.relpath(relative[2], folder)).as_posix() if relative else url
