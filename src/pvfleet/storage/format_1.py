"""Rewrites a plant's part of a lake of format 1, `<plant>/<asset>/`, in the current format.

Every table is carried over, so a plant whose files are gone or broken keeps its last good results.
"""

import json
import pkgutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

import polars as pl

from pvfleet.schemas import tables as declarations
from pvfleet.schemas.tables.base import Table, conformed, frame
from pvfleet.schemas.tables.capacity import MODEL_RECORDS, TEST_RECORDS
from pvfleet.schemas.tables.operating import BASIS
from pvfleet.schemas.tables.performance import GUARANTEES
from pvfleet.schemas.tables.records import INTERVALS, READINGS, RECORDS
from pvfleet.schemas.tables.trends import DEGRADATION
from pvfleet.storage.atomic import read_json, remove_empty_folders
from pvfleet.storage.fingerprints import checksum
from pvfleet.storage.history import History
from pvfleet.storage.lake import LakeDraft, StoredTables
from pvfleet.storage.manifest import WHOLE
from pvfleet.storage.plant_folder import PlantFolder
from pvfleet.storage.tables import split

_SPLIT = {table.name: table for table in (RECORDS, INTERVALS, TEST_RECORDS, MODEL_RECORDS)}
_MOVED = {("performance_ratio", "guarantees"): "performance_guarantees"}
# Steps on the way to a result, which only the release that wrote them can use.
_WORKINGS = {"states", "operating", "norms", "daily_sums", "daily_yield", "inverter_yield"}
_SCALED = " × 10^"


def migrate(old: Path, plant: PlantFolder) -> None:
    """The old files go only when the new ones are whole, so it can be killed at any moment and called again."""
    status = read_json(old / "status.json")
    with plant.lock():
        if not plant.has_run:
            drafts = {asset: LakeDraft(plant.asset(asset)) for asset in status.get("assets", [])}
            for asset in list(drafts):
                _convert(old / asset, plant, drafts)
            for draft in drafts.values():
                draft.commit()
            History(plant.history).note(dict(_results(plant, list(drafts))))
            plant.record(list(drafts), status.get("errors", {}), inputs="")
        # A plant may be named like an asset, whose folder this now is too. The new files lie deeper.
        for path in [*(path for path in old.glob("*/*") if path.is_file()), *old.glob(".*.tmp"), old / "status.json"]:
            path.unlink(missing_ok=True)
            remove_empty_folders(path.parent, up_to=old.parent)


def _results(plant: PlantFolder, assets: list[str]) -> Iterator[tuple[Table, pl.DataFrame]]:
    """Format 1 kept no history of these, so they become its first version."""
    for stored in (StoredTables(plant.asset(name)) for name in assets):
        for table in (BASIS, DEGRADATION, GUARANTEES):
            if stored.manifest.rows(table.name):
                yield table, conformed(table, stored[table])


def _convert(folder: Path, plant: PlantFolder, drafts: dict[str, LakeDraft]) -> None:
    manifest = read_json(folder / "manifest.json")
    for table, parts in manifest.get("tables", {}).items():
        if "." in table or table in _WORKINGS:
            continue
        asset = _MOVED.get((folder.name, table), folder.name)
        draft = drafts.setdefault(asset, LakeDraft(plant.asset(asset)))
        with suppress(FileNotFoundError):  # what was lost before is rebuilt by the next run
            for key, rows in _parts(folder, table, {key: part["file"] for key, part in sorted(parts.items())}):
                for name, part in _as_stored(table, rows).items():
                    draft.store((name, key), part)
    draft = drafts[folder.name]
    described = manifest.get("state", {}).get("plant")
    draft.manifest = replace(draft.manifest, reports=manifest.get("reports", {}), memo=described)


def _parts(folder: Path, table: str, files: dict[str, str]) -> Iterator[tuple[str, pl.DataFrame]]:
    if table in (RECORDS.name, INTERVALS.name):
        yield from ((key, _read(folder / file)) for key, file in files.items())
    elif files and table == READINGS.name:  # a month had only the sensors with a reading
        every = pl.concat([_read(folder / file).clear() for file in files.values()], how="diagonal")
        yield from ((key, pl.concat([every, _read(folder / file)], how="diagonal")) for key, file in files.items())
    elif files:
        yield WHOLE, pl.concat([_read(folder / file) for file in files.values()], how="diagonal")


def _as_stored(name: str, rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """With today's columns, so that a plant that can no longer run does not spoil a glob over the fleet."""
    if table := _SPLIT.get(name):
        return {
            stored.name: part for stored, part in split(table, pl.concat([frame(table), rows], how="diagonal")).items()
        }
    table = _declared().get(name)
    return {name: conformed(table, rows) if table and not table.is_wide else rows}


@cache
def _declared() -> dict[str, Table]:
    modules = (
        import_module(f"{declarations.__name__}.{module.name}")
        for module in pkgutil.iter_modules(declarations.__path__)
    )
    return {
        declared.name: declared
        for module in modules
        for declared in vars(module).values()
        if isinstance(declared, Table)
    }


def _read(path: Path) -> pl.DataFrame:
    """Readings were whole numbers with their scale in the name. A column that repeated another was left out."""
    content = path.read_bytes()
    if not path.stem.endswith(checksum(content)):
        raise FileNotFoundError(path)
    data, metadata = pl.read_parquet(content), pl.read_parquet_metadata(content)
    if "pvfleet.decimals" in metadata:
        return pl.DataFrame([_unscaled(column) for column in data])
    if "pvfleet.columns" in metadata:
        about = json.loads(metadata["pvfleet.columns"])
        frames = [*(_read(path.with_name(file)) for file in about["files"]), data]
        return pl.DataFrame([frames[place][source].alias(name) for name, (place, source) in about["columns"].items()])
    return data


def _unscaled(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Int32 and _SCALED in column.name:
        name, _, places = column.name.rpartition(_SCALED)
        return pl.Series(name, column.cast(pl.Float64).to_numpy() / 10.0 ** int(places), nan_to_null=True)
    return column.cast({pl.Float32: pl.Float64, pl.Categorical: pl.String}.get(column.dtype.base_type(), column.dtype))
