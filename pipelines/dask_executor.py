"""dagster-dask's executor, with one task for each run in place of one for each step.

Its own names a task after job and step alone, so two plants that run at once would share their tasks, and one of
them would never be computed. Dask also cannot take apart a partitioned run, which is therefore sent as text.
"""

from collections.abc import Iterator
from typing import Any

import dagster as dg
from dagster_dask.executor import DaskExecutor, query_on_dask_worker
from distributed import Client


def _on_worker(sent: str) -> str:
    job, run, run_config, steps, instance, state = dg.deserialize_value(sent, list)
    return dg.serialize_value(list(query_on_dask_worker(None, job, run, run_config, steps, instance, state)))


class WholeRunExecutor(DaskExecutor):  # type: ignore[misc]
    def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
        run, steps = plan_context.dagster_run, list(execution_plan.step_keys_to_execute)
        parts = [plan_context.reconstructable_job, run, plan_context.run_config, steps, plan_context.instance.get_ref()]
        sent = dg.serialize_value([*parts, execution_plan.known_state])
        with Client(self.cluster_configuration["address"], set_as_default=False) as client:
            events = client.submit(_on_worker, sent, key=f"{run.job_name}-{run.run_id}").result()
        yield from dg.deserialize_value(events, list)


def dask_executor(address: str) -> dg.ExecutorDefinition:
    return dg.ExecutorDefinition(
        "dask",
        requirements=dg.multiple_process_executor_requirements(),
        executor_creation_fn=lambda _: WholeRunExecutor("existing", {"address": address}),
    )
