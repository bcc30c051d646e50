"""The sensor that follows the files, and the nightly schedule."""

import json
from typing import Any

import dagster as dg

from pvfleet.assets.factory import assets_for
from pvfleet.assets.fleet import Fleet, PlantState
from pvfleet.assets.resources import PARTITION_TAG, PLANTS
from pvfleet.pipelines.jobs import fleet_job
from pvfleet.readers.plant_file import is_plant_id
from pvfleet.storage.query import published_fingerprint

UNFINISHED = [dg.DagsterRunStatus[name] for name in ("QUEUED", "NOT_STARTED", "STARTING", "STARTED", "CANCELING")]


def partition_changes(instance: dg.DagsterInstance, plant_ids: list[str]) -> tuple[list[str], list[str]]:
    """The partitions to add and to delete."""
    wanted, present = set(filter(is_plant_id, plant_ids)), set(instance.get_dynamic_partitions(str(PLANTS.name)))
    return sorted(wanted - present), sorted(present - wanted)


def _unfinished(instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
    return list(instance.get_runs(dg.RunsFilter(statuses=UNFINISHED)))


def _runnable(fleet: Fleet, states: list[PlantState], running: list[dg.DagsterRun]) -> dict[str, list[dg.AssetKey]]:
    """The assets of each plant that has a valid file and no run under way."""
    busy = {run.tags.get(PARTITION_TAG) for run in running}
    runnable = {}
    for state in states:
        if state.file and state.id not in busy:
            if names := assets_for(state.file.plant):
                runnable[state.id] = [dg.AssetKey(name) for name in names]
            else:
                fleet.store.plant(state.id).record([], {})
    return runnable


def changes_sensor(fleet: Fleet, plant_job: Any, seconds: int) -> dg.SensorDefinition:
    @dg.sensor(
        name="pvfleet_changes",
        jobs=[plant_job, fleet_job],
        minimum_interval_seconds=seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Registers plant files, runs the plants whose files or settings changed, then publishes.",
    )
    def follow(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        states, running = fleet.states(), _unfinished(context.instance)
        added, removed = partition_changes(context.instance, [state.id for state in states])
        # What was last asked for, so that a plant that fails is not tried again until something changes.
        asked: dict[str, str] = json.loads(context.cursor or "{}")
        due = [state for state in states if not state.is_current and asked.get(state.id) != state.inputs]
        runnable = _runnable(fleet, due, running)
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
            dynamic_partitions_requests=[
                *([PLANTS.build_add_request(added)] if added else []),
                *([PLANTS.build_delete_request(removed)] if removed else []),
            ],
        )

    return follow


def nightly_schedule(fleet: Fleet, plant_job: Any, cron: str, timezone: str) -> dg.ScheduleDefinition:
    @dg.schedule(
        name="pvfleet_nightly",
        job=plant_job,
        cron_schedule=cron,
        execution_timezone=timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Runs every plant that is not up to date, also those that failed before.",
    )
    def nightly(context: dg.ScheduleEvaluationContext) -> list[dg.RunRequest] | dg.SkipReason:
        states = fleet.states()
        context.instance.add_dynamic_partitions(
            str(PLANTS.name), partition_changes(context.instance, [s.id for s in states])[0]
        )
        runnable = _runnable(fleet, [state for state in states if not state.is_current], _unfinished(context.instance))
        requests = [
            dg.RunRequest(run_key=plant, partition_key=plant, asset_selection=keys) for plant, keys in runnable.items()
        ]
        return requests or dg.SkipReason("Every plant is up to date.")

    return nightly


def freshness_schedule(cron: str, timezone: str) -> dg.ScheduleDefinition:
    return dg.ScheduleDefinition(
        name="pvfleet_freshness",
        job=fleet_job,
        cron_schedule=cron,
        execution_timezone=timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Publishes even if nothing has changed, since that is just how a silent plant looks.",
    )
