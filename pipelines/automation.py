"""The sensor that follows the files, and the nightly schedule."""

import json
from dataclasses import dataclass
from typing import Any

import dagster as dg

from pvfleet.assets.engine.catalog import Catalog
from pvfleet.assets.engine.definition import KeyOf
from pvfleet.assets.engine.fleet import Fleet, PlantState
from pvfleet.assets.engine.resources import PARTITION_TAG, PLANTS
from pvfleet.readers.plant_file import is_plant_id
from pvfleet.storage.query import published_fingerprint

UNFINISHED = [dg.DagsterRunStatus[name] for name in ("QUEUED", "NOT_STARTED", "STARTING", "STARTED", "CANCELING")]


def new_partitions(instance: dg.DagsterInstance, plant_ids: list[str]) -> list[str]:
    return sorted(set(filter(is_plant_id, plant_ids)) - set(instance.get_dynamic_partitions(str(PLANTS.name))))


def _unfinished(instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
    return list(instance.get_runs(dg.RunsFilter(statuses=UNFINISHED)))


@dataclass(frozen=True)
class Planner:
    """It only looks. Whatever is written or removed, a run does."""

    fleet: Fleet
    catalog: Catalog
    key_of: KeyOf

    def runnable(self, states: list[PlantState], running: list[dg.DagsterRun]) -> dict[str, list[dg.AssetKey]]:
        """The assets of each plant that has a valid file and no run under way.

        A plant without any inputs gets the first asset, which only notes that.
        """
        busy, first = {run.tags.get(PARTITION_TAG) for run in running}, [self.catalog.assets[0].name]
        return {
            state.id: list(map(self.key_of, self.catalog.names_for(state.file.plant) or first))
            for state in states
            if state.file and state.id not in busy
        }


def changes_sensor(planner: Planner, plant_job: Any, fleet_job: Any, seconds: int) -> dg.SensorDefinition:
    fleet = planner.fleet

    @dg.sensor(
        name="pvfleet_changes",
        jobs=[plant_job, fleet_job],
        minimum_interval_seconds=seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Registers plant files, runs the plants whose files or settings changed, then publishes.",
    )
    def follow(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        states, running = fleet.states(), _unfinished(context.instance)
        added = new_partitions(context.instance, [state.id for state in states])
        # What was last asked for, so that a plant that fails is not tried again until something changes.
        asked: dict[str, str] = json.loads(context.cursor or "{}")
        due = [state for state in states if not state.is_current and asked.get(state.id) != state.inputs]
        runnable = planner.runnable(due, running)
        requests = [
            dg.RunRequest(job_name=plant_job.name, partition_key=plant, asset_selection=keys)
            for plant, keys in runnable.items()
        ]
        cursor = {
            s.id: s.inputs for s in states if not s.is_current and (s.id in runnable or asked.get(s.id) == s.inputs)
        }
        results = fleet.results_fingerprint(states)
        ours = [
            run
            for run in running
            if run.job_name == fleet_job.name or run.tags.get(PARTITION_TAG) in {s.id for s in states}
        ]
        if results != published_fingerprint(fleet.store):
            if asked.get("") == results:
                cursor[""] = results
            elif not requests and not ours:
                requests.append(dg.RunRequest(job_name=fleet_job.name))
                cursor[""] = results
        return dg.SensorResult(
            run_requests=requests,
            skip_reason=None if requests else "Nothing has changed.",
            cursor=json.dumps(cursor),
            dynamic_partitions_requests=[PLANTS.build_add_request(added)] if added else [],
        )

    return follow


def nightly_schedule(planner: Planner, plant_job: Any, cron: str, timezone: str) -> dg.ScheduleDefinition:
    @dg.schedule(
        name="pvfleet_nightly",
        job=plant_job,
        cron_schedule=cron,
        execution_timezone=timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Runs every plant that is not up to date, also those that failed before.",
    )
    def nightly(context: dg.ScheduleEvaluationContext) -> list[dg.RunRequest] | dg.SkipReason:
        states = planner.fleet.states()
        context.instance.add_dynamic_partitions(
            str(PLANTS.name), new_partitions(context.instance, [s.id for s in states])
        )
        runnable = planner.runnable([state for state in states if not state.is_current], _unfinished(context.instance))
        requests = [
            dg.RunRequest(run_key=plant, partition_key=plant, asset_selection=keys) for plant, keys in runnable.items()
        ]
        return requests or dg.SkipReason("Every plant is up to date.")

    return nightly


def freshness_schedule(fleet_job: Any, cron: str, timezone: str) -> dg.ScheduleDefinition:
    return dg.ScheduleDefinition(
        name="pvfleet_freshness",
        job=fleet_job,
        cron_schedule=cron,
        execution_timezone=timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Publishes even if nothing has changed, since that is just how a silent plant looks.",
    )
