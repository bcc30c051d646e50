"""Turns a function of a `Step` into a Dagster asset with a partition per plant and a check per table."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from inspect import cleandoc
from typing import Any

import dagster as dg
import polars as pl

from pvfleet.assets.fleet import Fleet, inputs_fingerprint
from pvfleet.assets.resources import FROM_TAG, PLANTS, RESOURCE_KEY, TO_TAG
from pvfleet.assets.step import Redo, Step
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile, load_plant
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import Table, dtypes
from pvfleet.storage.contracts import ContractError
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.lake import DamagedPartError
from pvfleet.storage.store import Manifest

Metadata = dict[str, Any]
WARNINGS = "warnings by check"  # a metadata key that the factory turns into check results
_DECLARED: list["PlantAsset"] = []


def column_schema(table: Table) -> dg.TableSchema:
    types = dtypes(table)
    return dg.TableSchema(
        [
            dg.TableColumn(
                name,
                str(types[name].base_type()),
                column.description,
                dg.TableColumnConstraints(nullable=column.nullable),
            )
            for name, column in table.columns.items()
        ]
    )


def schema_check(table: Table) -> str:
    return f"{table.name}_schema"


def assets_for(plant: Plant) -> list[str]:
    """The assets that a plant has inputs for."""
    return sorted(asset.name for asset in _DECLARED if asset.applies(plant))


@dataclass(eq=False)
class PlantAsset:
    compute: Callable[[Step], Metadata]
    group: str
    tables: Sequence[Table]
    """The first is the one that the UI shows."""
    applies: Callable[[Plant], bool]
    parents: Sequence["PlantAsset"] = ()
    files: Callable[[Plant], Sequence[list[str]]] | None = None
    """For an asset without parents, the patterns of the files that it reads. By default, all of the plant's."""
    publishes: Sequence[Table] = ()
    """Those of its tables that go to the warehouse."""
    warns: Mapping[str, str] = field(default_factory=dict)
    """Further checks, with their descriptions. They warn and never block."""

    @property
    def name(self) -> str:
        return self.compute.__name__

    @cached_property
    def definition(self) -> dg.AssetsDefinition:
        checks = {
            schema_check(table): f"Every value of {table.name} meets its pandera schema." for table in self.tables
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dg.PreviewWarning)  # checks by partition
            specs = [
                dg.AssetCheckSpec(
                    name, asset=self.name, description=about, blocking=name in checks, partitions_def=PLANTS
                )
                for name, about in {**checks, **self.warns}.items()
            ]

        @dg.asset(
            name=self.name,
            description=cleandoc(self.compute.__doc__ or ""),
            group_name=self.group,
            deps=[parent.name for parent in self.parents],
            partitions_def=PLANTS,
            kinds={"polars", "parquet"},
            metadata={"dagster/column_schema": column_schema(self.tables[0])},
            check_specs=specs,
            required_resource_keys={RESOURCE_KEY},
        )
        def materialize(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
            yield from self._events(context)

        return materialize

    def _events(self, context: dg.AssetExecutionContext) -> Iterator[Any]:
        fleet: Fleet = getattr(context.resources, RESOURCE_KEY).fleet
        redo = Redo(context.run.tags.get(FROM_TAG), context.run.tags.get(TO_TAG))
        try:
            manifest = self.run(fleet, context.partition_key, redo)
        except ContractError as error:
            yield dg.AssetCheckResult(check_name=f"{error.table}_schema", passed=False, description=str(error))
            raise dg.Failure(str(error), allow_retries=False) from None
        except InputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        rows = {name: sum(part.rows for part in parts.values()) for name, parts in manifest.tables.items()}
        metadata = dict(manifest.metadata)
        warned = metadata.pop(WARNINGS, {})
        yield dg.MaterializeResult(
            metadata={"dagster/row_count": rows.get(str(self.tables[0].name), 0)}
            | {k: _shown(v) for k, v in metadata.items()},
            data_version=dg.DataVersion(manifest.digest),
            check_results=[
                *(
                    dg.AssetCheckResult(
                        check_name=schema_check(t), passed=True, metadata={"rows": rows.get(str(t.name), 0)}
                    )
                    for t in self.tables
                ),
                *(
                    dg.AssetCheckResult(
                        check_name=name,
                        passed=name not in warned,
                        severity=dg.AssetCheckSeverity.WARN,
                        description=warned.get(name),
                    )
                    for name in self.warns
                ),
            ],
        )

    def run(self, fleet: Fleet, plant_id: str, redo: Redo) -> Manifest:
        """Brings the stored output up to date. A failure is recorded, and leaves the last good output in place."""
        plant_file = load_plant(fleet.plants, plant_id)
        fleet.store.prepare(fleet.plants)
        if not self.applies(plant_file.plant):
            return Manifest(metadata={"skipped": "The plant has no inputs for this asset."})
        folder, assets = fleet.store.plant(plant_id), assets_for(plant_file.plant)
        with folder.lock():
            try:
                manifest = self._updated(fleet, plant_file, redo)
            except (Exception, pl.exceptions.PanicException) as error:
                folder.record(assets, {self.name: _explained(error, plant_file, self.name)})
                raise
            folder.record(assets, {self.name: None})
        return manifest

    def _updated(self, fleet: Fleet, plant_file: PlantFile, redo: Redo) -> Manifest:
        parents = {parent.name: parent.applies(plant_file.plant) for parent in self.parents}
        step = Step(self.name, plant_file, fleet.store.plant(plant_file.id), parents, redo)
        # Taken before any file is read, so that one that changes meanwhile is read again next time.
        inputs = inputs_fingerprint(plant_file)
        if self.parents:
            wanted = fingerprint(step.plant, step.parent_digests)
        else:
            wanted = inputs_fingerprint(plant_file, self.files(plant_file.plant)) if self.files else inputs
        if step.previous.fingerprint == wanted and not redo and step.folder.is_intact(step.previous):
            manifest = replace(step.previous, inputs=inputs, metadata=step.previous.metadata | {"reused": True})
        else:
            # The streaming engine takes longer to start than most of these queries take.
            with pl.Config(engine_affinity="in-memory"):
                metadata = self.compute(step)
            manifest = Manifest(inputs, wanted, step.parent_digests, step.tables, metadata, step.state, step.reports)
        step.folder.commit(manifest)
        return manifest


def _explained(error: BaseException, plant_file: PlantFile, asset: str) -> str:
    if isinstance(error, InputError | DamagedPartError):
        return str(error)
    if isinstance(error, OSError):
        return (
            f"{plant_file.path}: {asset} could not use {error.filename or 'the disk'}: {error.strerror}. Mend that and "
            "run again."
        )
    problem = " ".join(str(error).split())[:400]
    return (
        f"{plant_file.path}: {asset} failed, which is a fault in pvfleet ({type(error).__name__}: {problem}). pvfleet "
        "ui has the details."
    )


def _shown(value: object) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return dg.MetadataValue.table(
            [dg.TableRecord(row) for row in value], dg.TableSchema([dg.TableColumn(c) for c in value[0]])
        )
    return value


def rows_for_ui(data: pl.DataFrame, most: int = 50) -> list[dict[str, Any]]:
    """A frame as metadata that shows as a table."""
    return (
        data.head(most)
        .with_columns(pl.selectors.temporal().cast(pl.String), pl.selectors.float().round_sig_figs(6))
        .to_dicts()
    )


def plant_asset(**options: Any) -> Callable[[Callable[[Step], Metadata]], PlantAsset]:
    """Declares an asset. The options are the fields of `PlantAsset`, and the docstring is its description."""

    def declare(compute: Callable[[Step], Metadata]) -> PlantAsset:
        _DECLARED.append(PlantAsset(compute, **options))
        return _DECLARED[-1]

    return declare
