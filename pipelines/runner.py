"""Brings a fleet up to date: plants side by side, and then the warehouse."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from pvfleet.assets.engine.fleet import Fleet, PlantState, results_sum
from pvfleet.assets.fleet.alerting import undelivered
from pvfleet.errors import InputError
from pvfleet.pipelines.home import scheduler_address, usable_cores
from pvfleet.pipelines.interrupts import terminating_as_ctrl_c
from pvfleet.pipelines.workers import each, started
from pvfleet.readers.plant_file import is_plant_id
from pvfleet.storage.audit import load_library
from pvfleet.storage.query import published_fingerprint

if TYPE_CHECKING:
    from pvfleet.pipelines.launcher import Launcher

Tags = Mapping[str, str]
_LAUNCHER = "pvfleet.pipelines.launcher"
_ALERTS = ("fleet_alerts",)


class PublishError(InputError):
    """The warehouse, the run log or the output folder could not be written."""


@dataclass(frozen=True)
class Progress:
    started: Callable[[int, int], None] = lambda due, current: None
    finished: Callable[[PlantState], None] = lambda state: None
    publishing: Callable[[], None] = lambda: None


def run_fleet(
    fleet: Fleet, plant_ids: Sequence[str], jobs: int | None, tags: Tags, progress: Progress
) -> list[PlantState]:
    """Runs those of the plants that are not up to date, or all if there are `tags`. Returns their states."""
    fleet.prepare()
    wanted = set(plant_ids)
    with _disk_errors(fleet), fleet.store.lock("run"):
        with fleet.store.lock("warehouse"):
            fleet.settle()
        states = fleet.states(asks_remote_lake=True)
        chosen = [state for state in states if state.id in wanted]
        due = [
            state.id
            for state in chosen
            if (tags or not state.is_current or fleet.due_sources(state, is_running=True))
            and (state.file or not state.has_failed_as_it_is)
            and is_plant_id(state.id)
        ]
        all_ids, jobs = [state.id for state in states], jobs or usable_cores()
        progress.started(len(due), sum(state.is_current and state.id not in due for state in chosen))
        if due and (address := scheduler_address()):
            from pvfleet.pipelines.cluster import check_cluster

            check_cluster(address)
        is_behind = bool(due) or fleet.results_fingerprint(results_sum(states)) != published_fingerprint(fleet.store)
        has_news = is_behind or undelivered(fleet)
        # That file is left by a command that was killed, perhaps after its last result.
        if has_news or fleet.store.running.exists():
            _run_plants(fleet, all_ids, due, jobs, tags, progress)
        if has_news:
            progress.publishing()
            _publish(fleet, () if is_behind else _ALERTS)
        fleet.store.running.unlink(missing_ok=True)
        return [fleet.state(state.id) for state in chosen] if due else chosen


@contextmanager
def _disk_errors(fleet: Fleet) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PublishError(
            f"{error.filename or fleet.out}: {error.strerror or error}. Mend that and run again. Stored results stand."
        ) from None


@contextmanager
def _run_log_errors(fleet: Fleet) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Told by name, since an idle run imports none of them.
        causes = [cause for cause in (error, error.__cause__, error.__context__) if cause]
        if not any(type(c).__module__.startswith(("sqlalchemy", "sqlite3", "dagster_postgres")) for c in causes):
            raise
        problem = str(causes[-1]).strip().partition("\n")[0]
        raise PublishError(
            f"{fleet.store.dagster_home}: Dagster's run log cannot be written: {problem}. Check the disk or the "
            "database, and run again. Stored results stand."
        ) from None


@contextmanager
def _launcher(fleet: Fleet) -> Iterator["Launcher"]:
    # Imported late because it takes seconds, which an idle run must not pay.
    from pvfleet.pipelines.launcher import launcher_for

    with _run_log_errors(fleet):
        yield launcher_for(fleet, fleet.code_version)


def _run_plants(fleet: Fleet, all_ids: list[str], due: list[str], jobs: int, tags: Tags, progress: Progress) -> None:
    fleet.store.running.touch()
    # Even one plant gets a worker, so that this process can load the audit's library meanwhile.
    with terminating_as_ctrl_c(), started(min(jobs, len(due)) if jobs > 1 else 0, _LAUNCHER) as workers:
        with _launcher(fleet) as launcher:
            launcher.close_abandoned_runs()
            launcher.add_partitions(all_ids)
        for plant_id, has_died in each(partial(_run_plant, fleet, tags), due, workers, meanwhile=load_library):
            if has_died:
                _record_death(fleet, plant_id)
            progress.finished(fleet.state(plant_id))


def _run_plant(fleet: Fleet, tags: Tags, plant_id: str) -> None:
    with _launcher(fleet) as launcher:
        launcher.run_plant(plant_id, tags)


def _publish(fleet: Fleet, assets: tuple[str, ...]) -> None:
    with _launcher(fleet) as launcher:
        launcher.close_abandoned_runs()  # of workers that died
        if error := launcher.publish(assets):
            raise PublishError(f"{fleet.store.database}: it could not be written, and the earlier one stands: {error}")


def _record_death(fleet: Fleet, plant_id: str) -> None:
    folder = fleet.store.plant(plant_id)
    assets = folder.status().assets or ["raw_scada"]
    message = f"{plant_id}: its worker process died twice. If memory ran out, lower --jobs or split the largest files."
    folder.record(assets, {assets[0]: message}, fleet.state(plant_id).inputs)
