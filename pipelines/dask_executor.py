"""dagster-dask's executor, with one task for each run in place of one for each step.

Its own names a task after job and step alone, so two plants that run at once would share their tasks, and one of
them would never be computed. Dask also cannot take apart a partitioned run, which is therefore sent as text.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import dagster as dg
from dagster_dask.executor import DaskExecutor, query_on_dask_worker
from distributed import Client

from pvfleet.storage.liveness import working_on
from pvfleet.storage.store import Store

SECONDS_WITHOUT_WORKERS = 60.0  # long enough for one to be started again
_WORKSPACE = "pvfleet.pipelines.workspace"
_FLEET_VARIABLES = ("PVFLEET_OUT", "PVFLEET_PLANTS", "PVFLEET_ANALYSES", "PVFLEET_DASK")


def _fleet_of_the_workspace() -> dict[str, str]:
    """The UI's definitions find their fleet in the environment, and a worker must build the same ones."""
    return {name: os.environ[name] for name in _FLEET_VARIABLES if name in os.environ and _WORKSPACE in sys.modules}


def _on_worker(sent: str, fleet: dict[str, str]) -> str:
    if fleet and _WORKSPACE in sys.modules and fleet != _fleet_of_the_workspace():
        raise RuntimeError("This Dask worker has served the UI of another fleet, or with other analyses. Restart it.")
    os.environ.update(fleet)
    job, run, run_config, steps, instance, state = dg.deserialize_value(sent, list)
    with suppress(dg.DagsterExecutionInterruptedError):
        return dg.serialize_value(list(query_on_dask_worker(None, job, run, run_config, steps, instance, state)))
    return dg.serialize_value([])


class WholeRunExecutor(DaskExecutor):  # type: ignore[misc]
    def __init__(self, address: str, store: Store) -> None:
        super().__init__("existing", {"address": address})
        self._address, self._store = address, store

    def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
        run, steps = plan_context.dagster_run, list(execution_plan.step_keys_to_execute)
        parts = [plan_context.reconstructable_job, run, plan_context.run_config, steps, plan_context.instance.get_ref()]
        sent = dg.serialize_value([*parts, execution_plan.known_state])
        with working_on(self._store, run.run_id), Client(self._address, set_as_default=False) as client:
            task = client.submit(_on_worker, sent, _fleet_of_the_workspace(), key=f"{run.job_name}-{run.run_id}")
            self._wait_for(task, client, plan_context.instance, run.run_id)
            events = task.result()
        yield from dg.deserialize_value(events, list)

    def _wait_for(self, task: Any, client: Any, instance: dg.DagsterInstance, run_id: str) -> None:
        """Closing the client withdraws a task that has not begun. One that has, stops before its next step."""
        had_workers_at = time.monotonic()
        while True:
            with suppress(TimeoutError):
                task.exception(timeout=1)
            if (run := instance.get_run_by_id(run_id)) and run.status.name in ("CANCELING", "CANCELED"):
                raise dg.DagsterExecutionInterruptedError
            if task.done():
                return
            if client.nthreads():
                had_workers_at = time.monotonic()
            elif time.monotonic() - had_workers_at > SECONDS_WITHOUT_WORKERS:
                raise dg.Failure(f"The Dask cluster at {self._address} has no workers. Start one, and run again.")


def dask_executor(address: str, store: Store) -> dg.ExecutorDefinition:
    return dg.ExecutorDefinition(
        "dask",
        requirements=dg.multiple_process_executor_requirements(),
        executor_creation_fn=lambda _: WholeRunExecutor(address, store),
    )
