"""Keeps Dagster's run logs and partitions from growing without bound."""

from collections import Counter
from pathlib import Path

import dagster as dg

from pvfleet.assets.engine.resources import PARTITION_TAG, PLANTS

KEPT_RUNS = 10  # of each plant, and of publishing
_FINISHED = [dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.CANCELED]


def prune_partitions(instance: dg.DagsterInstance, plant_ids: list[str]) -> None:
    for name in set(instance.get_dynamic_partitions(str(PLANTS.name))) - set(plant_ids):
        instance.delete_dynamic_partition(str(PLANTS.name), name)


def prune_runs(instance: dg.DagsterInstance, job: str, partitions: int = 1) -> None:
    """It waits until there are twice as many as are kept, so that most runs pay for one count alone."""
    finished = dg.RunsFilter(job_name=job, statuses=_FINISHED)
    if instance.get_runs_count(finished) <= 2 * KEPT_RUNS * max(partitions, 1):
        return
    seen: Counter[str | None] = Counter()
    for run in instance.get_runs(finished):
        plant = run.tags.get(PARTITION_TAG)
        seen[plant] += 1
        if seen[plant] > KEPT_RUNS:
            instance.delete_run(run.run_id)
            # Dagster empties a run's SQLite file, and leaves it.
            for path in Path(instance.root_directory, "history", "runs").glob(f"{run.run_id}.db*"):
                path.unlink(missing_ok=True)
