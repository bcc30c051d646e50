"""The partitions and the resources that every asset shares."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import dagster as dg
import polars as pl
from pydantic import Field

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.months import FROM_TAG, TO_TAG, Redo, month_in
from pvfleet.assets.engine.update import Update
from pvfleet.assets.engine.years import keeping_years
from pvfleet.errors import InputError
from pvfleet.schemas.tables.base import frame
from pvfleet.storage.lake import StoredTables
from pvfleet.storage.liveness import working_on
from pvfleet.storage.tables import Tables

PLANTS = dg.DynamicPartitionsDefinition(name="pvfleet_plants")
FOLDERS_KEY, LAKE_KEY, REDO_KEY = "pvfleet", "pvfleet_lake", "pvfleet_redo"
PLANT_JOB, FLEET_JOB = "pvfleet_plant", "pvfleet_publish"
PARTITION_TAG = "dagster/partition"


class FleetFolders(dg.ConfigurableResource):  # type: ignore[type-arg]
    """Where the plant files are, and where results go."""

    plants: str
    out: str

    def fleet(self, analyses: tuple[str, ...]) -> Fleet:
        return Fleet(Path(self.plants), Path(self.out), analyses)

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        with working_on(self.fleet(()).store, context.run.run_id if context.run else "none"), keeping_years():
            yield self


class RedoMonths(dg.ConfigurableResource):  # type: ignore[type-arg]
    """Months to read and compute again, even if they are up to date. Either bound may stand alone."""

    first_month: str | None = Field(default=None, description="Like 2024-03.")
    last_month: str | None = Field(default=None, description="Like 2024-06.")

    def with_tags(self, tags: Mapping[str, str]) -> Redo:
        bounds = []
        for name, text, tag in (("first_month", self.first_month, FROM_TAG), ("last_month", self.last_month, TO_TAG)):
            given = {month_in(text, f"{REDO_KEY}.{name}"), month_in(tags.get(tag), f"the run tag {tag}")} - {None}
            if len(given) > 1:
                raise InputError(f"{REDO_KEY}.{name} and the run tag {tag} differ. Give one of them.")
            bounds.append(next(iter(given), None))
        return Redo(*bounds)


class LakeIOManager(dg.ConfigurableIOManager):
    """Stores each asset's tables as Parquet, and loads them for the assets that name it as a parameter."""

    folders: FleetFolders
    analyses: list[str] = Field(default_factory=list)

    def handle_output(self, context: dg.OutputContext, obj: object) -> None:
        if isinstance(obj, Update):  # the fleet's assets have written their one file by now
            obj.commit()

    def load_input(self, context: dg.InputContext) -> object:
        """The parent's first table with a column `plant`, for the partitions that the child depends on."""
        store, name = self.folders.fleet(()).store, context.asset_key.path[-1]
        files = {
            "fleet_warehouse": store.database,
            "fleet_audit": store.audit,
            "fleet_report": store.fleet_page,
            "fleet_alerts": store.alerts,
        }
        if name in files:
            return files[name]
        asset, kind = catalog_for(self.analyses).named[name], context.dagster_type.typing_type
        plants = context.asset_partition_keys
        # Dagster's "all" is those registered in this instance, which may not have filled the lake.
        if not context.has_partition_key and set(plants) == set(PLANTS.get_partition_keys(None, context.instance)):
            plants = store.stored_plants()
        stored = {plant: StoredTables(store.plant(plant).asset(name), asset.tables) for plant in plants}
        if kind is Tables:
            if len(stored) != 1:
                raise InputError(
                    f"{name}: Tables are one plant's. Partition the asset by {PLANTS.name}, or take a frame."
                )
            return next(iter(stored.values()))
        table = asset.tables[0]
        scans = [frame(table).lazy().select(pl.lit("").head(0).alias("plant"), pl.all())]
        for plant, tables in stored.items():
            if not store.plant(plant).is_set_aside:
                scans.append(tables.scan(table).with_columns(plant=pl.lit(plant)))
        rows = pl.concat(scans, how="diagonal")
        return rows if asset.comes_lazily(kind) else rows.collect()
