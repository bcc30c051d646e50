"""Brings a fleet up to date: plants side by side in long-lived workers, then the warehouse."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue

from pvfleet.assets.fleet import Fleet, PlantState
from pvfleet.errors import InputError
from pvfleet.pipelines.home import scheduler_address, usable_cores
from pvfleet.storage.query import published_fingerprint

Tags = Mapping[str, str]


class PublishError(InputError):
    """The warehouse or the run log could not be written."""


@dataclass(frozen=True)
class Progress:
    started: Callable[[int, int], None] = lambda due, current: None
    finished: Callable[[PlantState], None] = lambda state: None
    publishing: Callable[[], None] = lambda: None


def run_fleet(
    fleet: Fleet, plant_ids: Sequence[str], jobs: int | None, tags: Tags, progress: Progress
) -> list[PlantState]:
    """Runs those of the plants that are not up to date, or all if there are `tags`. Returns their states."""
    fleet.store.prepare(fleet.plants)
    with fleet.store.lock("run"), _run_log_errors(fleet):
        states = fleet.states()
        chosen = [state for state in states if state.id in plant_ids]
        due = [state.id for state in chosen if state.file and (tags or not state.is_current)]
        progress.started(len(due), sum(state.is_current and state.id not in due for state in chosen))
        if due:
            _run_plants(fleet, states, due, min(jobs or usable_cores(), len(due)), tags, progress)
            states = fleet.states()
        if due or fleet.results_fingerprint(states) != published_fingerprint(fleet.store):
            progress.publishing()
            _publish(fleet, states)
        elif fleet.store.running.exists():  # an earlier command was killed after its last result
            _begin(fleet, states)
        fleet.store.running.unlink(missing_ok=True)
    return [state for state in states if state.id in plant_ids]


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


def _begin(fleet: Fleet, states: list[PlantState]) -> None:
    from pvfleet.pipelines.launcher import launcher_for  # seconds to import, which an idle run must not pay

    fleet.store.running.touch()
    launcher_for(fleet).close_abandoned_runs()
    launcher_for(fleet).sync_partitions([state.id for state in states])


def _publish(fleet: Fleet, states: list[PlantState]) -> None:
    from pvfleet.pipelines.launcher import launcher_for

    _begin(fleet, states)
    if error := launcher_for(fleet).publish():
        raise PublishError(f"{fleet.store.database}: it could not be written, and the earlier one stands: {error}")


def _run_plant(fleet: Fleet, plant_id: str, tags: Tags) -> None:
    from pvfleet.pipelines.launcher import launcher_for

    # A lake file found damaged is deleted on the spot, so the next attempt rebuilds it.
    for _ in range(5):
        launcher_for(fleet).run_plant(plant_id, tags)
        if not any("The next run rebuilds it" in error for error in fleet.store.plant(plant_id).status()[1].values()):
            return


def _run_plants(
    fleet: Fleet, states: list[PlantState], due: list[str], jobs: int, tags: Tags, progress: Progress
) -> None:
    if address := scheduler_address():
        from pvfleet.pipelines.cluster import check_cluster

        check_cluster(address)
    if jobs == 1:
        _begin(fleet, states)
        for plant_id in due:
            _run_plant(fleet, plant_id, tags)
            progress.finished(fleet.state(plant_id))
        return
    workers = [_Worker(max(usable_cores() // jobs, 1)) for _ in range(jobs)]
    try:
        _begin(fleet, states)
        for plant_id in _share_out(workers, fleet, due, tags):
            progress.finished(fleet.state(plant_id))
    finally:
        for worker in workers:
            worker.stop()


def _share_out(workers: list["_Worker"], fleet: Fleet, due: list[str], tags: Tags) -> Iterator[str]:
    idle: SimpleQueue[_Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(plant_id: str) -> str:
        worker = idle.get()
        try:
            worker.run(fleet, plant_id, tags)
        finally:
            idle.put(worker)
        return plant_id

    threads = ThreadPoolExecutor(len(workers))
    try:
        yield from (future.result() for future in as_completed([threads.submit(run, plant_id) for plant_id in due]))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class _Worker:
    """One process. Each has a pool to itself, because a death breaks every task of its pool."""

    def __init__(self, threads: int) -> None:
        self.threads, self.stopped = threads, False
        self.pool = self._start()

    def _start(self) -> ProcessPoolExecutor:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _initialize, (self.threads,))
        pool.submit(int)  # starts the process now, so that its imports overlap the parent's
        return pool

    def run(self, fleet: Fleet, plant_id: str, tags: Tags) -> None:
        for _ in range(2):
            try:
                return self.pool.submit(_run_plant, fleet, plant_id, tags).result()
            except BrokenProcessPool:
                if self.stopped:
                    return None
                self.pool = self._start()
        folder = fleet.store.plant(plant_id)
        assets = folder.status()[0] or ["raw_scada"]
        message = (
            f"{plant_id}: its worker process died twice. If memory ran out, lower --jobs or split the largest files."
        )
        return folder.record(assets, {assets[0]: message})

    def stop(self) -> None:
        self.stopped = True
        self.pool.shutdown(wait=False, cancel_futures=True)
        for process in multiprocessing.active_children():
            process.kill()


def _initialize(threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for variable in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, str(threads))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    import pvfleet.pipelines.launcher  # noqa: F401


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
