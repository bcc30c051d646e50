"""Runs the jobs in this process, on the Dagster instance of the output folder."""

import warnings
from collections.abc import Mapping
from functools import cache

import dagster as dg

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.assets.engine.fleet import Fleet, PlantState
from pvfleet.assets.engine.resources import FLEET_JOB, PARTITION_TAG, PLANT_JOB, PLANTS
from pvfleet.pipelines.automation import Planner, new_partitions
from pvfleet.pipelines.cluster import execute_on_cluster
from pvfleet.pipelines.definitions import build_definitions
from pvfleet.pipelines.home import dagster_home, scheduler_address
from pvfleet.pipelines.instance import open_instance
from pvfleet.pipelines.interrupts import interruptible
from pvfleet.pipelines.jobs import first_error
from pvfleet.readers.plant_file import is_plant_id

_OUR_RUN = {"pvfleet/launched_by": "cli"}
# This tag files a run under its job in the UI.
_TAGS = {**_OUR_RUN, ".dagster/repository": "__repository__@pvfleet"}
# Errors reach the user as one message. Dagster's event log keeps the rest.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Launcher:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        # Creating Dagster's tables is not safe from two processes at once.
        with fleet.store.lock("instance"):
            self.instance = open_instance(dagster_home(fleet.store))
        self._definitions = build_definitions(fleet.plants, fleet.out, analyses=fleet.analyses)
        self._planner = Planner(fleet, catalog_for(fleet.analyses), dg.AssetKey)
        self._job = cache(self._subset)

    def _subset(self, name: str, assets: tuple[str, ...] = ()) -> dg.JobDefinition:
        job = self._definitions.resolve_job_def(name)
        return job.get_subset(asset_selection={dg.AssetKey(asset) for asset in assets}) if assets else job

    def add_partitions(self, plant_ids: list[str]) -> None:
        self.instance.add_dynamic_partitions(str(PLANTS.name), new_partitions(self.instance, plant_ids))

    def close_abandoned_runs(self) -> None:
        """Ends what an earlier command left running. Call it only while no other command runs."""
        runs = self._planner.runs(self.instance)
        of_commands = [run for run in runs.unfinished() if _OUR_RUN.items() <= run.tags.items()]
        runs.close_dead(self.fleet.store, of_commands, is_patient=False)

    def run_plant(self, plant_id: str, tags: Mapping[str, str]) -> None:
        """Errors are recorded in the plant's folder."""
        state, folder = self.fleet.state(plant_id), self.fleet.store.plant(plant_id)
        assets = self._planner.catalog.names_for(state.file.plant) if state.file else []
        selection, had_assets = self._planner.assets_of(state), bool(folder.status().assets)
        self._clear_errors(state, assets)
        # A plant without inputs needs no run, unless Dagster shows it otherwise.
        if (assets or had_assets or state.error) and is_plant_id(plant_id):
            try:
                with interruptible():
                    error = self._execute_plant(selection, plant_id, tags)
            except KeyboardInterrupt:
                self._clear_errors(state, assets)  # the step that was cut short has not failed
                raise
            with folder.lock():
                if error and state.file and assets and not folder.status().errors:
                    folder.record(assets, {assets[0]: f"{state.file.path}: {error}"}, state.inputs)

    def _clear_errors(self, state: PlantState, assets: list[str]) -> None:
        if state.file:
            with (folder := self.fleet.store.plant(state.id)).lock():
                folder.record(assets, dict.fromkeys(assets), state.inputs)

    def _execute_plant(self, assets: list[str], plant_id: str, tags: Mapping[str, str]) -> str | None:
        if address := scheduler_address():
            tags = {**_TAGS, **tags, PARTITION_TAG: plant_id}
            return execute_on_cluster(self.fleet, address, self.instance, assets, tags, _QUIET)
        return self._execute(self._job(PLANT_JOB, tuple(assets)), plant_id, tags)

    def publish(self, assets: tuple[str, ...] = ()) -> str | None:
        """Runs these of the fleet's assets, or all. Returns the error, if it failed."""
        with interruptible():
            return self._execute(self._job(FLEET_JOB, assets), None, {})

    def _execute(self, job: dg.JobDefinition, plant_id: str | None, tags: Mapping[str, str]) -> str | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = job.execute_in_process(
                run_config=_QUIET,
                instance=self.instance,
                partition_key=plant_id,
                tags={**_TAGS, **tags},
                raise_on_error=False,
            )
        return None if result.success else first_error(result)


@cache
def launcher_for(fleet: Fleet, code_version: str) -> Launcher:
    return Launcher(fleet)
