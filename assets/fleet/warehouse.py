"""The whole fleet's results in DuckDB."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

import dagster as dg
import polars as pl
from pydantic import JsonValue

from pvfleet.assets.engine.catalog import Catalog
from pvfleet.assets.engine.definition import KeyOf, column_schema, schema_check, warning
from pvfleet.assets.engine.fleet import Fleet, PlantState, results_sum
from pvfleet.assets.engine.resources import FOLDERS_KEY, LAKE_KEY
from pvfleet.assets.fleet.agreement import Agreement
from pvfleet.assets.fleet.histories import Histories
from pvfleet.assets.fleet.housekeeping import Runs
from pvfleet.assets.fleet.unchanged import note_published, unchanged_plants
from pvfleet.assets.plant_report import described, plant_report
from pvfleet.assets.sheets import readable_sheets
from pvfleet.errors import InputError, listed
from pvfleet.methods.trends.by_group import degradation_by_group
from pvfleet.schemas.tables.base import Table, conformed, dtypes, frame
from pvfleet.schemas.tables.fleet import DEGRADATION_BY_GROUP, PLANT_TAGS, PLANTS
from pvfleet.schemas.tables.records import INTERVALS, RECORDS
from pvfleet.schemas.tables.trends import DEGRADATION
from pvfleet.storage.contracts import validated
from pvfleet.storage.fingerprints import package_version
from pvfleet.storage.lake import DamagedPartError, StoredTables
from pvfleet.storage.manifest import Manifest
from pvfleet.storage.plant_folder import PlantFolder
from pvfleet.storage.query import table_of
from pvfleet.storage.warehouse import Kept, publish

_BATCH_BYTES = 32 * 2**20
_ERRORS_SHOWN = 10
_CHECKS = {
    schema_check(PLANTS): "Every value of plants meets its pandera schema.",
    "every_plant_is_processed": "No plant has failed.",
    "no_plant_file_is_gone": "No stored plant is set aside for want of its file.",
    "no_plant_is_silent": "Every plant has recent data.",
}


def warehouse_asset(catalog: Catalog, analyses: tuple[str, ...], key_of: KeyOf) -> dg.AssetsDefinition:
    @dg.asset(
        key=(key := key_of("fleet_warehouse")),
        group_name="fleet",
        deps=[
            key_of(asset.name) for asset in catalog.assets if asset.publishes or asset.tables[0] in (RECORDS, INTERVALS)
        ],
        kinds={"duckdb"},
        code_version=package_version(),
        metadata={"dagster/column_schema": column_schema(PLANTS)},
        check_specs=[dg.AssetCheckSpec(name, asset=key, description=about) for name, about in _CHECKS.items()],
        io_manager_key=LAKE_KEY,
        required_resource_keys={FOLDERS_KEY},
    )
    def fleet_warehouse(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
        """Every plant's results in fleet.duckdb. A plant that failed keeps its last good rows, marked stale."""
        runs = Runs(context.instance, set(map(key_of, catalog.every_name)))
        agreement = Agreement(context.instance, catalog, key_of)
        try:
            return _publish(getattr(context.resources, FOLDERS_KEY).fleet(analyses), catalog, runs, agreement)
        except InputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None

    return fleet_warehouse


def _publish(fleet: Fleet, catalog: Catalog, runs: Runs, agreement: Agreement) -> dg.MaterializeResult[None]:
    fleet.check_plants_folder()
    fleet.prepare()
    with fleet.store.lock("warehouse"):
        set_aside = fleet.settle()
        states = fleet.states()
        about = {
            "fingerprint": fleet.results_fingerprint(results_sum(states)),
            "pvfleet_version": version("pvfleet"),
            "published_at": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        known = {state.id: state for state in states if state.error or fleet.store.plant(state.id).has_run}
        unchanged = unchanged_plants(fleet, known.values())
        kept = Kept(unchanged, [*catalog.published, *map(str, Histories.TABLES)])
        rows = publish(fleet.store, _tables(fleet, catalog, known, unchanged), [RECORDS, INTERVALS], about, kept)
        note_published(fleet, known.values(), unchanged)
        silent = table_of(fleet.store, "SELECT plant || ' since ' || last_day FROM silent_plants").to_series()
        runs.prune([state.id for state in states])
        agreement.mark_what_does_not_apply(list(known.values()))
    failed = [state.error for state in known.values() if state.error]
    more = len(failed) - _ERRORS_SHOWN
    return dg.MaterializeResult(
        metadata={
            "path": dg.MetadataValue.path(fleet.store.database),
            "dagster/row_count": len(known),
            "plants read": len(known) - len(unchanged),
            "rows by table": rows,
        },
        check_results=[
            dg.AssetCheckResult(check_name=schema_check(PLANTS), passed=True),
            warning("no_plant_file_is_gone", listed(set_aside, 20)),
            warning("no_plant_is_silent", listed(silent, 20)),
            warning(
                "every_plant_is_processed",
                "\n".join([*failed[:_ERRORS_SHOWN], *([f"And {more} more."] if more > 0 else [])]),
            ),
        ],
    )


def _tables(
    fleet: Fleet, catalog: Catalog, states: dict[str, PlantState], unchanged: set[str]
) -> Iterator[tuple[Table, pl.DataFrame]]:
    """In batches, so that memory does not grow with the fleet.

    A plant whose files turn out damaged is marked as failed in `states`, so `plants` comes last.
    """
    pieces = {table: [_labelled(frame(table), "")] for table in catalog.published.values()}
    histories, batch_bytes, rates = Histories(fleet.store, unchanged), 0.0, [_labelled(frame(DEGRADATION), "")]
    if unchanged:
        rates.append(table_of(fleet.store, "FROM degradation WHERE headline").filter(pl.col("plant").is_in(unchanged)))
    for state in [state for state in states.values() if state.id not in unchanged]:
        try:
            tables = list(_published(fleet.store.plant(state.id), catalog))  # several assets may add to one table
            for table, rows in tables:
                pieces[table].append(_labelled(rows, state.id))
                batch_bytes += rows.estimated_size()
            rates += [_labelled(rows.filter("headline"), state.id) for table, rows in tables if table is DEGRADATION]
            histories.note(state.id, dict(tables))
        except DamagedPartError as error:
            with fleet.store.plant(state.id).lock():
                error.folder.distrust()
            states[state.id] = replace(state, error=str(error), is_current=False)
        if batch_bytes > _BATCH_BYTES:
            yield from _emptied(pieces)
            batch_bytes = 0
    yield from _emptied(pieces)
    yield from histories.tables()
    plants = [_plant_row(fleet, state) for state in states.values()]
    tags = frame(PLANT_TAGS, [tag for row in plants for tag in _tags(row["plant"], row.pop("tags", None))])
    yield PLANT_TAGS, validated(PLANT_TAGS, tags)
    headlines = pl.concat(rates, how="vertical_relaxed").sort("plant", maintain_order=True)
    yield DEGRADATION_BY_GROUP, validated(DEGRADATION_BY_GROUP, degradation_by_group(headlines, tags))
    yield PLANTS, validated(PLANTS, frame(PLANTS, plants))


def _tags(plant_id: JsonValue, tags: JsonValue) -> list[dict[str, JsonValue]]:
    pairs = tags.items() if isinstance(tags, dict) else ()
    return [{"plant": plant_id, "tag": tag, "value": value} for tag, value in pairs]


def _published(folder: PlantFolder, catalog: Catalog) -> Iterator[tuple[Table, pl.DataFrame]]:
    if not folder.has_run:
        return
    with folder.lock():
        names = folder.status().assets
        for asset in (asset for asset in catalog.assets if asset.publishes and asset.name in names):
            stored = StoredTables(folder.asset(asset.name))
            for table in (table for table in asset.publishes if stored.manifest.rows(table.name)):
                rows = stored[table]
                # A plant that has failed since an upgrade may still have other columns.
                yield table, rows if rows.schema == dtypes(table) else conformed(table, rows)


def _emptied(pieces: dict[Table, list[pl.DataFrame]]) -> Iterator[tuple[Table, pl.DataFrame]]:
    for table, batch in pieces.items():
        rows = pl.concat(batch, rechunk=True)
        batch[:] = [rows.clear()]
        yield table, rows


def _labelled(rows: pl.DataFrame, plant_id: str) -> pl.DataFrame:
    return rows.select(pl.repeat(plant_id, pl.len()).alias("plant"), pl.all())


def _is_stale(fleet: Fleet, state: PlantState) -> bool:
    """A bad sheet fails its plant, but leaves every published table up to date."""
    if state.is_current or state.file is None:
        return not state.is_current
    folder = fleet.store.plant(state.id)
    others = {name: manifest for name, manifest in folder.manifests().items() if name != readable_sheets.name}
    return set(folder.status().errors) != {readable_sheets.name} or not folder.is_current(state.inputs, others)


def _plant_row(fleet: Fleet, state: PlantState) -> dict[str, JsonValue]:
    if state.file:
        about = described(state.file.plant, state.id)
    else:
        last_good = fleet.store.plant(state.id).asset(plant_report.name).manifest() or Manifest()
        about = last_good.memo if isinstance(last_good.memo, dict) else {"name": state.id}
    return {
        "plant": state.id,
        **about,
        "status": "failed" if state.error else "ok",
        "error": state.error,
        "stale": _is_stale(fleet, state),
    }
