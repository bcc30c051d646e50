"""Long-lived processes that each run one task at a time."""

import atexit
import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType

from pvfleet.pipelines.home import usable_cores

# glibc and Polars hand freed buffers back to the system at once, and each month's would be paged in again.
# The last option lets Polars cut small buffers from a large freed one. Without it, two wide months would be held.
_ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(64 * 2**20),
    "_RJEM_MALLOC_CONF": "narenas:1,dirty_decay_ms:1000,lg_extent_max_active_fit:30",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}
_STARTING = threading.Lock()


class WorkerDiedError(Exception):
    pass


def load(module: str) -> None:
    """Imports a large package. Its objects live for good, so the garbage collector is spared them."""
    if module in sys.modules:
        return
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            import_module(module)
    finally:
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()


def can_start_workers() -> bool:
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


class Worker:
    """One process. Each has a pool to itself, because a death breaks every task of its pool."""

    def __init__(self, number: int, workers: int, module: str) -> None:
        self._arguments, self.stopped = (number, workers, module), False
        self.pool = self._start()

    def _start(self) -> ProcessPoolExecutor:
        for variable, value in _ALLOCATOR.items():
            os.environ.setdefault(variable, value)
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _initialize, self._arguments)
        with _without_main_script():
            pool.submit(int)  # starts the process now
        return pool

    def prepare(self, task: Callable[..., None], *arguments: object) -> None:
        """Starts a task that only saves the next one time. Nothing waits for it or hears of its failure."""
        with suppress(BrokenProcessPool):
            self.pool.submit(task, *arguments)

    def run(self, task: Callable[..., None], *arguments: object) -> None:
        """If the process dies, the task is tried once more in a new one."""
        for _ in range(2):
            with suppress(BrokenProcessPool):
                return self.pool.submit(task, *arguments).result()
            if self.stopped:
                return None
            self.pool.shutdown()
            self.pool = self._start()
        raise WorkerDiedError


@contextmanager
def started(count: int, module: str) -> Iterator[list[Worker]]:
    """Workers that have imported `module`. On an error or an interrupt they are killed."""
    workers = [Worker(number, count, module) for number in range(count)]
    try:
        yield workers
    except BaseException:
        for worker in workers:
            worker.stopped = True
        for process in multiprocessing.active_children():
            process.kill()
        raise
    finally:
        for worker in workers:
            worker.pool.shutdown(cancel_futures=True)


def _initialize(number: int, workers: int, module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for variable in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, str(max(usable_cores() // workers, 1)))
    if workers == usable_cores() and hasattr(os, "sched_setaffinity"):
        # Polars hands each query to a thread of its own, which would otherwise queue behind another worker.
        with suppress(OSError):
            os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[number]})
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    load(module)
    atexit.register(os._exit, 0)  # nothing needs saving, and unloading the libraries takes a second


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
