"""The sensor that follows the files, and the nightly schedules. They write nothing to the output folder: runs do."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import dagster as dg
from pydantic import TypeAdapter, ValidationError

from pvfleet.assets.engine.catalog import Catalog
from pvfleet.assets.engine.definition import KeyOf
from pvfleet.assets.engine.fleet import Fleet, PlantState, results_sum
from pvfleet.assets.engine.resources import FLEET_JOB, PARTITION_TAG, PLANT_JOB, PLANTS
from pvfleet.assets.fleet.agreement import Agreement
from pvfleet.assets.fleet.alerting import undelivered
from pvfleet.assets.fleet.housekeeping import Runs
from pvfleet.errors import InputError, listed
from pvfleet.readers.plant_file import is_plant_id, plant_ids
from pvfleet.storage.query import published_fingerprint

_PUBLISHING, _ALERTING = "/publish", "/alerts"  # keys of the cursor that cannot be a plant's id
_FIRST_TO_READ = "raw_scada"
_FIRST_PAUSE, _LONGEST_PAUSE, _TRIES_AT_ONCE = 60, 3600, 3
_SECONDS_A_TICK, _RUNS_A_TICK = 20, 200  # Dagster gives up on a tick after 60 s


@dataclass(frozen=True)
class Attempt:
    """What was last asked for. What fails again and again, as for want of memory, is tried ever more rarely."""

    inputs: str
    count: int
    at: float

    @property
    def may_be_repeated(self) -> bool:
        pause = min(_FIRST_PAUSE * 2 ** (self.count - _TRIES_AT_ONCE), _LONGEST_PAUSE)
        return self.count < _TRIES_AT_ONCE or time.time() - self.at > pause


@dataclass
class Cursor:
    """A tick looks at a part of the fleet, and the next one goes on from there."""

    attempts: dict[str, Attempt] = field(default_factory=dict)
    after: str = ""
    """The last plant that this round has looked at."""
    results: int = 0
    """The `results_sum` of the round so far."""


_CURSOR = TypeAdapter(Cursor)


def _cursor(text: str | None) -> Cursor:
    try:
        return _CURSOR.validate_json(text or "{}")
    except ValidationError:  # an earlier release's
        return Cursor()


class _Attempts:
    def __init__(self, before: dict[str, Attempt], others: set[str]) -> None:
        """Those of the `others` are not looked at now, and are kept."""
        self._before, self.now = before, {key: attempt for key, attempt in before.items() if key in others}

    def allow(self, key: str, inputs: str, may_start: bool, last_run: dg.DagsterRun | None) -> bool:
        """Whether to ask for it now. A run that the user has terminated is not asked for again."""
        before = self._before.get(key)
        if before and before.inputs == inputs:
            self.now[key] = before
            is_over = last_run.status.name != "CANCELED" if last_run else time.time() - before.at > _FIRST_PAUSE
            if not (is_over and before.may_be_repeated):
                return False
        if may_start:
            self.now[key] = Attempt(inputs, self.now[key].count + 1 if key in self.now else 1, time.time())
        return may_start


def new_partitions(instance: dg.DagsterInstance, ids: list[str]) -> list[str]:
    return sorted(set(filter(is_plant_id, ids)) - set(instance.get_dynamic_partitions(str(PLANTS.name))))


@dataclass(frozen=True)
class Planner:
    fleet: Fleet
    catalog: Catalog
    key_of: KeyOf

    def runs(self, instance: dg.DagsterInstance) -> Runs:
        return Runs(instance, set(map(self.key_of, self.catalog.every_name)))

    def under_way(self, instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
        runs = self.runs(instance)
        runs.close_dead(self.fleet.store, runs.unfinished(), is_patient=True)
        return runs.unfinished()

    def assets_of(self, state: PlantState) -> list[str]:
        """Those that apply, and those that did at the last run, which then note that they no longer do.

        A plant without inputs gets `raw_scada`. A broken file fails all that the plant had.
        """
        stored = [name for name in self.fleet.store.plant(state.id).status().assets if name in self.catalog.named]
        applying = self.catalog.names_for(state.file.plant) if state.file else []
        return list(dict.fromkeys([*applying, *stored])) or [_FIRST_TO_READ]

    def request(self, state: PlantState, run_key: str | None = None, also: Sequence[str] = ()) -> dg.RunRequest:
        keys = list(map(self.key_of, dict.fromkeys([*self.assets_of(state), *also])))
        return dg.RunRequest(run_key, job_name=PLANT_JOB, partition_key=state.id, asset_selection=keys)

    def first_states(self, ids: list[str]) -> list[PlantState]:
        """As many as one tick can see to, and at least one."""
        states, behind, end = [], 0, time.monotonic() + _SECONDS_A_TICK
        for plant_id in ids:
            states.append(state := self.fleet.state(plant_id))
            behind += not (state.is_current or state.has_failed_as_it_is)
            if behind >= _RUNS_A_TICK or time.monotonic() > end:
                break
        return states

    def busy(self, under_way: list[dg.DagsterRun], instance: dg.DagsterInstance) -> set[str | None]:
        """None stands for publishing."""
        return {*(run.tags.get(PARTITION_TAG) for run in under_way), *self.runs(instance).in_backfills()}

    def why_not(self) -> str | None:
        """A folder that is missing or empty is most likely being moved, or not yet mounted."""
        try:
            self.fleet.check_plants_folder()
        except InputError as error:
            return str(error)
        return None


def _standing(states: list[PlantState], busy: set[str | None], miscoloured: Collection[str] = ()) -> str:
    behind = [state for state in states if not state.is_current or state.id in miscoloured]
    groups = {
        "Being run": [state.id for state in behind if state.id in busy],
        "Failed": [state.id for state in behind if state.id not in busy and state.error],
        "Stale": [state.id for state in behind if state.id not in busy and not state.error],
    }
    return " ".join(f"{title}: {listed(ids)}." for title, ids in groups.items() if ids) or "Every plant is up to date."


def _needs_a_run(state: PlantState, due_sources: str, miscoloured: Collection[str]) -> bool:
    """A plant that is up to date runs only if Dagster shows it otherwise. One that failed waits for a change."""
    is_behind = state.id in miscoloured if state.is_current else not state.has_failed_as_it_is
    return bool(due_sources or is_behind) and is_plant_id(state.id)


def changes_sensor(planner: Planner, plant_job: Any, fleet_job: Any, seconds: int) -> dg.SensorDefinition:
    """Each tick asks for runs of a part of the fleet. The tick that ends a round of all plants also publishes."""
    fleet = planner.fleet

    def publishing(attempts: _Attempts, of_plants: int, is_quiet: bool, runs: Runs) -> list[dg.RunRequest]:
        if (results := fleet.results_fingerprint(of_plants)) != published_fingerprint(fleet.store):
            if attempts.allow(_PUBLISHING, results, is_quiet, runs.latest(FLEET_JOB)):
                return [dg.RunRequest(job_name=FLEET_JOB)]
        elif (news := undelivered(fleet)) and attempts.allow(_ALERTING, news, is_quiet, runs.latest(FLEET_JOB)):
            return [dg.RunRequest(job_name=FLEET_JOB, asset_selection=[planner.key_of("fleet_alerts")])]
        return []

    @dg.sensor(
        name="pvfleet_changes",
        jobs=[plant_job, fleet_job],
        minimum_interval_seconds=seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Registers plant files, runs the plants that changed or are wrongly red, then publishes.",
    )
    def follow(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        under_way, runs = planner.under_way(context.instance), planner.runs(context.instance)
        if reason := planner.why_not():
            return dg.SensorResult(skip_reason=reason)
        cursor, ids, busy = _cursor(context.cursor), plant_ids(fleet.plants), planner.busy(under_way, context.instance)
        states = planner.first_states([plant_id for plant_id in ids if plant_id > cursor.after])
        is_last_part, seen = not states or states[-1].id == ids[-1], {state.id for state in states}
        attempts = _Attempts(cursor.attempts, {*ids, *(() if is_last_part else (_PUBLISHING, _ALERTING))} - seen)
        miscoloured = Agreement(context.instance, planner.catalog, planner.key_of).to_run(states)
        wanted = (
            planner.request(state, also=miscoloured.get(state.id, ()))
            for state in states
            if _needs_a_run(state, due := fleet.due_sources(state), miscoloured)
            and attempts.allow(state.id, state.inputs + due, state.id not in busy, runs.latest(PLANT_JOB, state.id))
        )
        requests = list(islice(wanted, _RUNS_A_TICK))
        of_plants, standing = results_sum(states, cursor.results), _standing(states, busy, miscoloured)
        if is_last_part:
            requests += publishing(attempts, of_plants, not (requests or busy), runs)
        if states and len(states) < len(ids):
            standing = f"From {states[0].id} to {states[-1].id}: {standing}"
        cursor = Cursor(attempts.now) if is_last_part else Cursor(attempts.now, states[-1].id, of_plants)
        added = new_partitions(context.instance, list(seen))
        return dg.SensorResult(
            run_requests=requests,
            skip_reason=None if requests else standing,
            cursor=_CURSOR.dump_json(cursor).decode(),
            dynamic_partitions_requests=[PLANTS.build_add_request(added)] if added else [],
        )

    return follow


def schedules(
    planner: Planner, plant_job: Any, fleet_job: Any, cron: str, timezone: str
) -> list[dg.ScheduleDefinition]:
    running = dg.DefaultScheduleStatus.RUNNING

    @dg.schedule(cron, name="pvfleet_nightly", job=plant_job, execution_timezone=timezone, default_status=running)
    def nightly(context: dg.ScheduleEvaluationContext) -> list[dg.RunRequest] | dg.SkipReason:
        """Runs every plant that is not up to date, also those that failed before."""
        busy = planner.busy(planner.under_way(context.instance), context.instance)
        if reason := planner.why_not():
            return dg.SkipReason(reason)
        states = planner.fleet.states()
        added = new_partitions(context.instance, [state.id for state in states])
        context.instance.add_dynamic_partitions(str(PLANTS.name), added)
        behind = (state for state in states if not state.is_current or planner.fleet.due_sources(state, True))
        due = [state for state in behind if is_plant_id(state.id) and state.id not in busy]
        return [planner.request(state, state.id) for state in due] or dg.SkipReason(_standing(states, busy))

    @dg.schedule(cron, name="pvfleet_freshness", job=fleet_job, execution_timezone=timezone, default_status=running)
    def freshness() -> dg.RunRequest | dg.SkipReason:
        """Publishes even if nothing has changed, since that is just how a silent plant looks."""
        return dg.SkipReason(reason) if (reason := planner.why_not()) else dg.RunRequest()

    return [nightly, freshness]
