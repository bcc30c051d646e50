"""Tables as Parquet files, checked against their contract on the way in and their digest on the way out."""

import io
from contextlib import suppress

import polars as pl
from pandera.errors import SchemaError, SchemaErrors

from pvfleet.schemas.tables.base import Table, dtypes
from pvfleet.storage.atomic import write_bytes
from pvfleet.storage.fingerprints import digest
from pvfleet.storage.store import AssetFolder, Manifest, Part


class ContractError(Exception):
    def __init__(self, table: str, problem: str) -> None:
        super().__init__(f"the table {table} breaks its contract: {problem}")
        self.table = table


class DamagedPartError(Exception):
    """A stored file is gone or altered. Running its asset again rebuilds it."""


def enforce(table: Table, data: pl.DataFrame) -> None:
    try:
        table.validate(data)  # on a DataFrame, since on a LazyFrame pandera would skip the values
    except (SchemaError, SchemaErrors) as error:
        raise ContractError(str(table.name), " ".join(str(error).split())[:400]) from None


def write_part(folder: AssetFolder, table: Table, key: str, data: pl.DataFrame, fingerprint: str) -> Part:
    enforce(table, data)
    buffer = io.BytesIO()
    data.rechunk().write_parquet(buffer, compression="lz4", statistics=False)
    content = buffer.getvalue()
    content_digest = digest(content)
    part = Part(f"{table.name}-{key}-{content_digest}.parquet", len(content), data.height, content_digest, fingerprint)
    write_bytes(folder.path / part.file, content)
    return part


def read_part(folder: AssetFolder, part: Part) -> pl.DataFrame:
    path = folder.path / part.file
    with suppress(FileNotFoundError):
        content = path.read_bytes()
        if digest(content) == part.digest:
            return pl.read_parquet(content)
        path.unlink()
    raise DamagedPartError(f"{path} is missing or damaged. The next run rebuilds it.")


def read_table(folder: AssetFolder, manifest: Manifest | None, table: Table) -> pl.DataFrame:
    """All parts in the order of their keys; an empty table if there are none."""
    parts = sorted(manifest.tables.get(str(table.name), {}).items()) if manifest else []
    frames = [read_part(folder, part) for _, part in parts]
    return pl.concat(frames, how="diagonal", rechunk=True) if frames else pl.DataFrame(schema=dtypes(table))
