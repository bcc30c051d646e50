"""Tables as Parquet files, checked against their contract on the way in and their digest on the way out."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from pvfleet.locations import is_remote
from pvfleet.schemas.tables.base import Table, dtypes
from pvfleet.schemas.tables.records import READINGS
from pvfleet.storage import decimals, twins
from pvfleet.storage.atomic import link, write_bytes
from pvfleet.storage.contracts import enforce
from pvfleet.storage.fingerprints import checksum
from pvfleet.storage.store import AssetFolder, Manifest, Part

_COLUMNS = "pvfleet.columns"  # a key of the Parquet metadata: where each column is stored


class DamagedPartError(Exception):
    """A stored file is gone or altered. Running its asset again rebuilds it."""


def _plain(column: pl.Series) -> pl.Series:
    """Polars writes a column three times as fast without its mask of nulls, which it keeps even if there are none."""
    is_plain = column.dtype == pl.Float64 and not column.has_nulls()
    return pl.Series(column.name, column.to_numpy()) if is_plain else column


@dataclass(frozen=True)
class Loaded:
    """A stored part with its content."""

    folder: AssetFolder
    part: Part
    data: pl.DataFrame


def write_part(
    folder: AssetFolder, table: Table, key: str, data: pl.DataFrame, fingerprint: str, made_from: Sequence[Loaded] = ()
) -> Part:
    """Columns taken unchanged from `made_from` are not stored again: those files are linked into this folder."""
    data = data.rechunk()
    enforce(table, data)
    return store_part(folder, str(table.name), key, data, fingerprint, made_from)


def store_part(
    folder: AssetFolder, name: str, key: str, data: pl.DataFrame, fingerprint: str, made_from: Sequence[Loaded] = ()
) -> Part:
    """Without a contract, for what an asset keeps for itself."""
    rows, metadata = data.height, {}
    linked = [] if is_remote(folder.path) else [other for other in made_from if other.part.rows == rows]
    if linked:
        columns = twins.origins(data, [other.data for other in linked])
        data = data[[column for column, origin in columns.items() if origin == (twins.OWN, column)]]
        metadata[_COLUMNS] = json.dumps({"columns": columns, "files": [other.part.file for other in linked]})
    content = decimals.encoded(data) if name == READINGS.name else _encoded(data, metadata)
    digest = checksum(content)
    file = f"{name}-{key}-{digest}.parquet"
    for other in linked:
        link(other.folder.path / other.part.file, folder.path / other.part.file)
    write_bytes(folder.path / file, content)
    return Part(file, len(content), rows, digest, fingerprint, {other.part.file: other.part.size for other in linked})


def _encoded(data: pl.DataFrame, metadata: dict[str, str]) -> bytes:
    buffer = io.BytesIO()
    plain = pl.DataFrame([_plain(column) for column in data])
    plain.write_parquet(buffer, compression="lz4", statistics=False, metadata=metadata)
    return buffer.getvalue()


def read_part(folder: AssetFolder, part: Part) -> pl.DataFrame:
    return _read(folder, part.file)


def _read(folder: AssetFolder, file: str) -> pl.DataFrame:
    content = _checked(folder.path / file)
    metadata = pl.read_parquet_metadata(content)
    data = decimals.decoded(content) if decimals.MARK in metadata else pl.read_parquet(content)
    if _COLUMNS in metadata:
        about = json.loads(metadata[_COLUMNS])
        data = twins.restored(about["columns"], data, [_read(folder, other) for other in about["files"]])
    return data


def _checked(path: Path) -> bytes:
    with suppress(FileNotFoundError):
        content = path.read_bytes()
        if path.stem.endswith(checksum(content)):
            return content
        path.unlink()
    raise DamagedPartError(f"{path} is missing or damaged. The next run rebuilds it.")


def read_table(folder: AssetFolder, manifest: Manifest | None, table: Table) -> pl.DataFrame:
    """All parts in the order of their keys; an empty table if there are none."""
    parts = sorted(manifest.tables.get(str(table.name), {}).items()) if manifest else []
    return read_parts(folder, [part for _, part in parts]) if parts else pl.DataFrame(schema=dtypes(table))


def read_parts(folder: AssetFolder, parts: Sequence[Part]) -> pl.DataFrame:
    """Joined a column at a time, so that the table is never in memory twice."""
    if len(parts) == 1:
        return read_part(folder, parts[0])
    columns = pl.concat([read_part(folder, part) for part in parts], how="diagonal", rechunk=False).get_columns()
    return pl.DataFrame([columns.pop(0).rechunk() for _ in range(len(columns))])
