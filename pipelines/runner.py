"""Brings a fleet up to date: plants side by side in long-lived workers, then the warehouse."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TYPE_CHECKING

from pvfleet.assets.engine.fleet import Fleet, PlantState
from pvfleet.assets.fleet.alerting import undelivered
from pvfleet.errors import InputError
from pvfleet.pipelines.home import dagster_home, scheduler_address, usable_cores
from pvfleet.pipelines.workers import Worker, WorkerDiedError, can_start_workers, load, started
from pvfleet.readers.plant_file import is_plant_id
from pvfleet.storage.query import published_fingerprint

if TYPE_CHECKING:
    from pvfleet.pipelines.launcher import Launcher

Tags = Mapping[str, str]
_LAUNCHER, _AUDITOR = "pvfleet.pipelines.launcher", "great_expectations"
_PLANT_LIBRARY = "pvlib"
_WAREHOUSE, _AUDIT_AND_PAGE = ("fleet_warehouse",), ("fleet_audit", "fleet_report", "fleet_alerts")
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
    with _disk_errors(fleet), fleet.store.lock("run"):
        with fleet.store.lock("warehouse"):
            fleet.settle()
        states = fleet.states()
        chosen = [state for state in states if state.id in plant_ids]
        due = [
            state.id
            for state in chosen
            if (tags or not state.is_current)
            and (state.file or not state.has_failed_as_it_is)
            and is_plant_id(state.id)
        ]
        all_ids, jobs = [state.id for state in states], jobs or usable_cores()
        progress.started(len(due), sum(state.is_current and state.id not in due for state in chosen))
        if due and (address := scheduler_address()):
            from pvfleet.pipelines.cluster import check_cluster

            check_cluster(address)
        if due and jobs > 1 and can_start_workers():
            dagster_home(fleet.store)  # its settings count the cores, of which a worker may see only one
            with started(min(jobs, len(due)), _LAUNCHER) as workers, _deaths(fleet):
                (_run_in_workers if len(due) > 1 else _run_beside_auditor)(fleet, all_ids, due, workers, tags, progress)
        elif due or fleet.results_fingerprint(states) != published_fingerprint(fleet.store):
            _run_here(fleet, all_ids, due, tags, progress)
            _publish(fleet)
        elif undelivered(fleet):
            _begin(fleet, all_ids)
            _publish(fleet, _ALERTS)
        elif fleet.store.running.exists():  # an earlier command was killed after its last result
            _begin(fleet, all_ids)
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
def _deaths(fleet: Fleet) -> Iterator[None]:
    try:
        yield
    except WorkerDiedError:
        raise PublishError(
            f"{fleet.store.database}: it was not updated, since a worker process died twice. If memory ran out, lower "
            "--jobs."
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
    load(_LAUNCHER)  # takes seconds, which an idle run must not pay
    from pvfleet.pipelines.launcher import launcher_for

    with _run_log_errors(fleet):
        yield launcher_for(fleet, fleet.code_version)


def _begin(fleet: Fleet, plant_ids: list[str]) -> None:
    fleet.store.running.touch()
    with _launcher(fleet) as launcher:
        launcher.close_abandoned_runs()
        launcher.add_partitions(plant_ids)


def _run_plant(fleet: Fleet, plant_id: str, tags: Tags) -> None:
    with _launcher(fleet) as launcher:
        launcher.run_plant(plant_id, tags)


def _prepare(fleet: Fleet, library: str) -> None:
    """Spares a worker's next task the start-up."""
    load(library)
    with _launcher(fleet):
        pass


def _publish(fleet: Fleet, assets: tuple[str, ...] = ()) -> None:
    if assets not in (_WAREHOUSE, _ALERTS):
        load(_AUDITOR)
    with _launcher(fleet) as launcher:
        launcher.close_abandoned_runs()  # of workers that died
        if error := launcher.publish(assets):
            raise PublishError(f"{fleet.store.database}: it could not be written, and the earlier one stands: {error}")


def _run_here(fleet: Fleet, all_ids: list[str], due: list[str], tags: Tags, progress: Progress) -> None:
    _begin(fleet, all_ids)
    for plant_id in due:
        _run_plant(fleet, plant_id, tags)
        progress.finished(fleet.state(plant_id))
    progress.publishing()


def _run_beside_auditor(
    fleet: Fleet, all_ids: list[str], due: list[str], workers: list[Worker], tags: Tags, progress: Progress
) -> None:
    """A single plant starts sooner in this process. Meanwhile the one worker imports Great Expectations."""
    workers[0].prepare(_prepare, fleet, _AUDITOR)
    _run_here(fleet, all_ids, due, tags, progress)
    _publish(fleet, _WAREHOUSE)
    workers[0].run(_publish, fleet, _AUDIT_AND_PAGE)


def _run_in_workers(
    fleet: Fleet, all_ids: list[str], due: list[str], workers: list[Worker], tags: Tags, progress: Progress
) -> None:
    """This process only hands out the work, and so need not import Dagster."""
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(plant_id: str) -> str:
        worker = idle.get()
        try:
            worker.run(_run_plant, fleet, plant_id, tags)
        except WorkerDiedError:
            _record_death(fleet, plant_id)
        finally:
            idle.put(worker)
        return plant_id

    def auditor() -> Worker:
        """The first worker to run out of plants gets ready while the others finish and fill the warehouse."""
        worker = idle.get()
        worker.run(load, _AUDITOR)
        return worker

    threads = ThreadPoolExecutor(len(workers))
    try:
        for worker in workers[1:]:
            worker.prepare(_prepare, fleet, _PLANT_LIBRARY)  # it would wait for the first anyway
        workers[0].run(_begin, fleet, all_ids)
        runs, ready = [threads.submit(run, plant_id) for plant_id in due], threads.submit(auditor)
        for future in as_completed(runs):
            progress.finished(fleet.state(future.result()))
        progress.publishing()
        idle.get().run(_publish, fleet, _WAREHOUSE)
        ready.result().run(_publish, fleet, _AUDIT_AND_PAGE)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _record_death(fleet: Fleet, plant_id: str) -> None:
    folder = fleet.store.plant(plant_id)
    assets = folder.status().assets or ["raw_scada"]
    message = f"{plant_id}: its worker process died twice. If memory ran out, lower --jobs or split the largest files."
    folder.record(assets, {assets[0]: message}, fleet.state(plant_id).inputs)
