"""Long-lived processes that each run one task at a time."""

import atexit
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from types import ModuleType

from pvfleet.pipelines.home import usable_cores

_STARTING = threading.Lock()


class Worker:
    """One process. Each has a pool to itself, because a death breaks every task of its pool."""

    def __init__(self, workers: int, module: str) -> None:
        self._arguments, self.stopped = (workers, module), False
        self.pool = self._start()

    def _start(self) -> ProcessPoolExecutor:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _initialize, self._arguments)
        with _without_main_script():
            pool.submit(int)  # starts the process now
        return pool

    def survives(self, task: Callable[[], None]) -> bool:
        """Runs the task. If the process dies, it is tried once more in a new one."""
        for _ in range(2):
            with suppress(BrokenProcessPool):
                self.pool.submit(task).result()
                return True
            if self.stopped:
                break
            self.pool.shutdown()
            self.pool = self._start()
        return False


@contextmanager
def started(count: int, module: str) -> Iterator[list[Worker]]:
    """Workers that import `module` meanwhile, or none where this process must do. An error or Ctrl-C kills them."""
    _spare_the_collector()
    workers = [Worker(count, module) for _ in range(count)] if count and _can_start_workers() else []
    try:
        yield workers
    except BaseException:
        for worker in workers:
            worker.stopped = True
        for process in multiprocessing.active_children() if workers else ():
            process.kill()
        raise
    finally:
        for worker in workers:
            # After an error the command ends at once, and Python's exit trips over a pool that is still closing.
            worker.pool.shutdown(wait=worker.stopped, cancel_futures=True)


def each(
    task: Callable[[str], None], names: Sequence[str], workers: list[Worker], meanwhile: Callable[[], None]
) -> Iterator[tuple[str, bool]]:
    """Calls the task with each name. Gives the names as they are done, and whether the task killed its worker.

    If there are workers, this process calls `meanwhile` once they have their tasks.
    """
    if not workers:
        for name in names:
            task(name)
            yield name, False
        return
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def hand_out(name: str) -> tuple[str, bool]:
        worker = idle.get()
        try:
            return name, not worker.survives(partial(task, name))
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        tasks = [threads.submit(hand_out, name) for name in names]
        meanwhile()
        yield from (done.result() for done in as_completed(tasks))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _can_start_workers() -> bool:
    """A pool's own process may not have children, and some containers have no semaphores."""
    try:
        multiprocessing.get_context("spawn").Lock()
    except (ImportError, OSError):
        return False
    return not multiprocessing.current_process().daemon


@contextmanager
def _without_main_script() -> Iterator[None]:
    """A spawned process would run the calling script again, and wait for the lock that the script holds."""
    with _STARTING:
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = script


def _spare_the_collector() -> None:
    """By default it walks the libraries' many lasting objects again and again, for 10 to 15 % of a run's time.

    At the exit it would take them all apart, for another second.
    """
    gc.set_threshold(100_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)


def _initialize(workers: int, module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _spare_the_collector()
    for variable in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, str(max(usable_cores() // workers, 1)))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    import_module(module)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
