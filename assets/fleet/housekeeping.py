"""Looks after Dagster's record of runs: closes those that died, and keeps it from growing without bound."""

import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import dagster as dg

from pvfleet.assets.engine.resources import FLEET_JOB, PARTITION_TAG, PLANT_JOB, PLANTS
from pvfleet.storage.liveness import is_worked_on
from pvfleet.storage.store import Store

KEPT_RUNS = 10  # of each plant, and of publishing
_ASSET_JOB = "__ASSET_JOB"  # what a launch or a backfill from an asset's page runs under
_FINISHED = [dg.DagsterRunStatus[name] for name in ("SUCCESS", "FAILURE", "CANCELED")]
_UNFINISHED = [dg.DagsterRunStatus[name] for name in ("QUEUED", "NOT_STARTED", "STARTING", "STARTED", "CANCELING")]
# Seconds without a process or an event. A process takes time to start, and some executors start one a step.
_PATIENCE, _PATIENCE_WHILE_STARTING = 30, 600


@dataclass(frozen=True)
class Runs:
    """pvfleet's own runs, on an instance that may have others too."""

    instance: dg.DagsterInstance
    keys: Collection[dg.AssetKey]

    def _of_pvfleet(self, statuses: list[dg.DagsterRunStatus], job: str | None = None) -> list[dg.DagsterRun]:
        return [
            run
            for run in self.instance.get_runs(dg.RunsFilter(job_name=job, statuses=statuses))
            if run.job_name in (PLANT_JOB, FLEET_JOB)
            or (
                run.job_name == _ASSET_JOB
                and run.asset_selection
                and all(key in self.keys for key in run.asset_selection)
            )
        ]

    def unfinished(self) -> list[dg.DagsterRun]:
        return self._of_pvfleet(_UNFINISHED)

    def latest(self, job: str, plant_id: str | None = None) -> dg.DagsterRun | None:
        tags = {PARTITION_TAG: plant_id} if plant_id else {}
        return next(iter(self.instance.get_runs(dg.RunsFilter(job_name=job, tags=tags), limit=1)), None)

    def in_backfills(self) -> set[str]:
        """The plants of those under way. A backfill submits its runs a few at a time, so most have no run yet."""
        plants = set[str]()
        for backfill in (one for one in self.instance.get_backfills(limit=20) if one.status.name == "REQUESTED"):
            if data := backfill.asset_backfill_data:
                subsets = data.target_subset.partitions_subsets_by_asset_key
                plants.update(*(subset.get_partition_keys() for key, subset in subsets.items() if key in self.keys))
            elif backfill.job_name == PLANT_JOB or any(key in self.keys for key in backfill.asset_selection or ()):
                plants.update(backfill.partition_names or ())
        return plants

    def close_dead(self, store: Store, runs: list[dg.DagsterRun], is_patient: bool) -> None:
        """Ends those of the runs that no process works on. A queued one has no process yet."""
        for run in runs:
            if run.status.name == "QUEUED" or (is_patient and self._is_recent(run)) or is_worked_on(store, run.run_id):
                continue
            if (now := self.instance.get_run_by_id(run.run_id)) and now.status.name == "CANCELING":
                self.instance.report_run_canceled(now)
            elif now and not now.is_finished:
                self.instance.report_run_failed(now, "The process that ran this stopped before it finished.")

    def _is_recent(self, run: dg.DagsterRun) -> bool:
        events = self.instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
        record = self.instance.get_run_record_by_id(run.run_id)
        last = max([*(event.timestamp for event in events), record.create_timestamp.timestamp() if record else 0])
        has_its_process = run.status.name in ("STARTED", "CANCELING") and run.job_name != _ASSET_JOB
        return time.time() - last < (_PATIENCE if has_its_process else _PATIENCE_WHILE_STARTING)

    def prune(self, plant_ids: list[str]) -> None:
        """It waits until there are twice as many runs as are kept, so that most publishes pay for a count alone."""
        for name in set(self.instance.get_dynamic_partitions(str(PLANTS.name))) - set(plant_ids):
            self.instance.delete_dynamic_partition(str(PLANTS.name), name)
        for job, partitions in ((PLANT_JOB, len(plant_ids)), (_ASSET_JOB, len(plant_ids)), (FLEET_JOB, 1)):
            count = self.instance.get_runs_count(dg.RunsFilter(job_name=job, statuses=_FINISHED))
            seen: Counter[str | None] = Counter()
            for run in self._of_pvfleet(_FINISHED, job) if count > 2 * KEPT_RUNS * max(partitions, 1) else ():
                seen[plant := run.tags.get(PARTITION_TAG)] += 1
                if seen[plant] > KEPT_RUNS:
                    self._delete(run.run_id)

    def _delete(self, run_id: str) -> None:
        self.instance.delete_run(run_id)
        # Dagster empties a run's SQLite file, and leaves it.
        for path in Path(self.instance.root_directory, "history", "runs").glob(f"{run_id}.db*"):
            with suppress(PermissionError):  # the UI may be reading it
                path.unlink(missing_ok=True)
