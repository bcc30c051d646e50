"""The whole fleet's results in DuckDB."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

import dagster as dg
import polars as pl

from pvfleet.assets.catalog import PLANT_ASSETS
from pvfleet.assets.factory import column_schema, schema_check
from pvfleet.assets.fleet import Fleet, PlantState
from pvfleet.assets.housekeeping import prune_runs
from pvfleet.assets.plant_report import described, plant_report
from pvfleet.assets.resources import FLEET_JOB, PLANT_JOB, RESOURCE_KEY
from pvfleet.assets.sheets import readable_sheets
from pvfleet.errors import listed
from pvfleet.schemas.tables.base import Table, conformed, dtypes, frame
from pvfleet.schemas.tables.fleet import PLANTS
from pvfleet.schemas.tables.verdicts import HISTORY
from pvfleet.storage.contracts import enforce
from pvfleet.storage.history import History
from pvfleet.storage.lake import DamagedPartError, read_table
from pvfleet.storage.query import records
from pvfleet.storage.store import Manifest, PlantFolder
from pvfleet.storage.warehouse import publish

PUBLISHERS = [asset for asset in PLANT_ASSETS if asset.publishes]
PUBLISHED = {str(table.name): table for asset in PUBLISHERS for table in asset.publishes}
_BATCH_BYTES = 32 * 2**20


@dg.asset(
    group_name="fleet",
    deps=[asset.name for asset in PUBLISHERS],
    kinds={"duckdb"},
    metadata={"dagster/column_schema": column_schema(PLANTS)},
    check_specs=[
        dg.AssetCheckSpec(
            schema_check(PLANTS), asset="fleet_warehouse", description="Every value of plants meets its pandera schema."
        ),
        dg.AssetCheckSpec("every_plant_is_processed", asset="fleet_warehouse", description="No plant has failed."),
        dg.AssetCheckSpec("no_plant_is_silent", asset="fleet_warehouse", description="Every plant has recent data."),
    ],
    required_resource_keys={RESOURCE_KEY},
)
def fleet_warehouse(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
    """Every plant's results in fleet.duckdb. A plant that failed keeps its last good rows, marked stale."""
    fleet: Fleet = getattr(context.resources, RESOURCE_KEY).fleet
    fleet.store.prepare(fleet.plants)
    with fleet.store.lock("warehouse"):
        states = fleet.states()
        about = {
            "fingerprint": fleet.results_fingerprint(states),
            "pvfleet_version": version("pvfleet"),
            "published_at": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        known = {state.id: state for state in states if state.error or fleet.store.plant(state.id).has_run}
        rows = publish(fleet.store.database, _tables(fleet, known), about)
        fleet.store.forget_all_but([state.id for state in states])
        silent = [
            f"{row['plant']} since {row['last_day']}" for row in records(fleet.store, "SELECT * FROM silent_plants")
        ]
        prune_runs(context.instance, PLANT_JOB, len(states))
        prune_runs(context.instance, FLEET_JOB)
    failed = [state.error for state in known.values() if state.error]
    return dg.MaterializeResult(
        metadata={
            "path": dg.MetadataValue.path(fleet.store.database),
            "dagster/row_count": len(known),
            "rows by table": rows,
        },
        check_results=[
            dg.AssetCheckResult(check_name=schema_check(PLANTS), passed=True),
            dg.AssetCheckResult(
                check_name="no_plant_is_silent",
                passed=not silent,
                severity=dg.AssetCheckSeverity.WARN,
                description=listed(silent, 20) or None,
            ),
            dg.AssetCheckResult(
                check_name="every_plant_is_processed",
                passed=not failed,
                severity=dg.AssetCheckSeverity.WARN,
                description="\n".join(failed[:10]) or None,
            ),
        ],
    )


def _tables(fleet: Fleet, states: dict[str, PlantState]) -> Iterator[tuple[Table, pl.DataFrame]]:
    """In batches, so that memory does not grow with the fleet.

    A plant whose files turn out damaged is marked as failed in `states`, so `plants` comes last.
    """
    pieces = {name: [_labelled(table, frame(table), "")] for name, table in PUBLISHED.items()}
    current: set[tuple[str, str]] = set()
    held_bytes = 0.0
    for state in list(states.values()):
        try:
            for name, rows in _published(fleet.store.plant(state.id)):
                pieces[name].append(_labelled(PUBLISHED[name], rows, state.id))
                held_bytes += rows.estimated_size()
                if name == "capacity_tests":
                    current.update((state.id, test) for test in rows["test"])
        except DamagedPartError as error:
            states[state.id] = replace(state, error=str(error), is_current=False)
        if held_bytes > _BATCH_BYTES:
            yield from _emptied(pieces)
            held_bytes = 0
    yield from _emptied(pieces)
    versions = [
        entry for folder in sorted(fleet.store.history.glob("*")) for entry in History(folder).replaced(current)
    ]
    yield HISTORY, pl.DataFrame(versions, schema={"plant": pl.String(), **dtypes(HISTORY)})
    plants = frame(PLANTS, [_plant_row(fleet, state) for state in states.values()])
    enforce(PLANTS, plants)
    yield PLANTS, plants


def _published(folder: PlantFolder) -> Iterator[tuple[str, pl.DataFrame]]:
    if not folder.has_run:
        return
    with folder.lock():
        manifests = folder.manifests()
        for asset in PUBLISHERS:
            manifest = manifests.get(asset.name)
            for table in asset.publishes:
                if manifest and any(part.rows for part in manifest.tables.get(str(table.name), {}).values()):
                    yield str(table.name), read_table(folder.asset(asset.name), manifest, table)


def _emptied(pieces: dict[str, list[pl.DataFrame]]) -> Iterator[tuple[Table, pl.DataFrame]]:
    for name, table in PUBLISHED.items():
        rows = pl.concat(pieces[name], rechunk=True)
        pieces[name] = [rows.clear()]
        yield table, rows


def _labelled(table: Table, data: pl.DataFrame, plant_id: str) -> pl.DataFrame:
    """A plant that has failed since an upgrade may still have other columns."""
    rows = data if data.schema == dtypes(table) else conformed(table, data)
    return rows.select(pl.repeat(plant_id, pl.len()).alias("plant"), pl.all())


def _is_stale(fleet: Fleet, state: PlantState) -> bool:
    """A bad sheet fails its plant, but leaves every published table up to date."""
    if state.is_current or state.file is None:
        return not state.is_current
    folder = fleet.store.plant(state.id)
    failed = folder.status()[1]
    return set(failed) != {readable_sheets.name} or not folder.is_current(state.inputs, but=readable_sheets.name)


def _plant_row(fleet: Fleet, state: PlantState) -> dict[str, object]:
    if state.file:
        about = described(state.file.plant, state.id)
    else:
        last_good = fleet.store.plant(state.id).asset(plant_report.name).manifest() or Manifest()
        about = last_good.state.get("plant", {"name": state.id})
    return {
        "plant": state.id,
        **about,
        "status": "failed" if state.error else "ok",
        "error": state.error,
        "stale": _is_stale(fleet, state),
    }
