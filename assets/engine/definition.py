"""A declaration as a Dagster asset, with a partition for each plant and a check for each table."""

import warnings
from collections.abc import Callable, Iterator

import dagster as dg

from pvfleet.assets.engine.catalog import Catalog
from pvfleet.assets.engine.declaration import PlantAsset
from pvfleet.assets.engine.display import shown, step_metadata
from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.resources import FOLDERS_KEY, LAKE_KEY, PLANTS, REDO_KEY
from pvfleet.assets.engine.update import Update
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile, load_plant, plant_ids
from pvfleet.schemas.tables.base import Table, dtypes
from pvfleet.schemas.tables.fleet import REPORTS
from pvfleet.storage.contracts import ContractError
from pvfleet.storage.manifest import UNCHECKED, Manifest
from pvfleet.storage.tables import Tables

_STOPPED = (dg.DagsterRunStatus.CANCELING, dg.DagsterRunStatus.CANCELED)
KeyOf = Callable[[str], dg.AssetKey]
"""An asset's name with the deployment's prefix."""


def column_schema(table: Table) -> dg.TableSchema:
    types = dtypes(table)
    return dg.TableSchema(
        [
            dg.TableColumn(
                name, str(types[name].base_type()), column.description, dg.TableColumnConstraints(column.nullable)
            )
            for name, column in table.columns.items()
        ]
    )


def schema_check(table: Table) -> str:
    return f"{table}_schema"


def warning(check: str, problem: str | None) -> dg.AssetCheckResult:
    return dg.AssetCheckResult(
        check_name=check, passed=not problem, severity=dg.AssetCheckSeverity.WARN, description=problem or None
    )


def _column_lineage(asset: PlantAsset, catalog: Catalog, key_of: KeyOf) -> dg.TableColumnLineage:
    """What the asset declares, and the columns that it shares with a parent's table."""
    sources = {}
    for name, column in asset.tables[0].columns.items():
        shared = [
            f"{parent.name}.{name}"
            for parent in catalog.parents[asset]
            if name != "reason" and any(table.columns.get(name) is column for table in parent.tables)
        ]
        if origins := [origin.partition(".") for origin in asset.lineage.get(name, "").split() or shared]:
            sources[name] = [dg.TableColumnDep(key_of(parent), origin) for parent, _, origin in origins]
    return dg.TableColumnLineage(sources)


def definition(asset: PlantAsset, catalog: Catalog, analyses: tuple[str, ...], key_of: KeyOf) -> dg.AssetsDefinition:
    checks = {schema_check(table): f"Every value of {table} meets its pandera schema." for table in asset.tables}
    key = key_of(asset.name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.PreviewWarning)  # checks by partition
        specs = [
            dg.AssetCheckSpec(name, asset=key, description=about, blocking=name in checks, partitions_def=PLANTS)
            for name, about in {**checks, **asset.warns}.items()
        ]

    @dg.asset(
        key=key,
        description=asset.description,
        group_name=asset.group,
        ins={
            parent.name: dg.AssetIn(key=key_of(parent.name), dagster_type=Tables) for parent in catalog.parents[asset]
        },
        partitions_def=PLANTS,
        io_manager_key=LAKE_KEY,
        code_version=catalog.code_version(asset),
        kinds={"html" if asset.tables[0] is REPORTS else "parquet", "polars"},
        metadata={
            "dagster/column_schema": column_schema(asset.tables[0]),
            "dagster/column_lineage": _column_lineage(asset, catalog, key_of),
        },
        check_specs=specs,
        required_resource_keys={FOLDERS_KEY, REDO_KEY},
    )
    def materialize(context: dg.AssetExecutionContext, **parents):  # type: ignore[no-untyped-def]
        fleet = getattr(context.resources, FOLDERS_KEY).fleet(analyses)
        # On a cluster, no signal reaches the worker.
        if (run := context.instance.get_run_by_id(context.run.run_id)) and run.status in _STOPPED:
            raise dg.DagsterExecutionInterruptedError
        try:
            redo = getattr(context.resources, REDO_KEY).with_tags(context.run.tags)
            fleet.prepare()
            update = Update(fleet, catalog, asset, _plant_file(fleet, context.partition_key, asset))
            update.prepare(parents, redo)
        except ContractError as error:
            broken = next((table for table in asset.tables if error.table in table.stored_as), asset.tables[0])
            cases = {} if error.failure_cases is None else {"failure cases": shown(error.failure_cases.to_dicts())}
            yield dg.AssetCheckResult(
                check_name=schema_check(broken), passed=False, description=str(error), metadata=cases
            )
            raise dg.Failure(str(error), allow_retries=False) from None
        except InputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        yield from _result(update, specs)

    return materialize


def _plant_file(fleet: Fleet, plant_id: str, asset: PlantAsset) -> PlantFile:
    try:
        return load_plant(fleet.plants, plant_id)
    except InputError as error:
        if plant_id in plant_ids(fleet.plants):
            fleet.record_broken(plant_id, asset.name, error)
        raise


def _result(update: Update, specs: list[dg.AssetCheckSpec]) -> Iterator[dg.MaterializeResult[Update] | dg.Output[None]]:
    """A check that has nothing to look at gets no result, and the UI shows it as skipped."""
    asset, draft, checks = update.asset, update.draft, []
    manifest = draft.manifest if draft else Manifest()
    if draft:
        checks = [
            dg.AssetCheckResult(check_name=schema_check(t), passed=True, metadata={"rows": str(manifest.rows(t.name))})
            for t in asset.tables
        ]
        checks += [warning(name, text) for name in asset.warns if (text := manifest.warnings.get(name)) != UNCHECKED]
    yield dg.MaterializeResult(
        value=update, metadata=step_metadata(update), data_version=dg.DataVersion(manifest.digest), check_results=checks
    )
    done = {check.check_name for check in checks}
    # Dagster insists on an output for each check.
    yield from (dg.Output(None, spec.get_python_identifier()) for spec in specs if spec.name not in done)
