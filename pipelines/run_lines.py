"""A line for each run that ends, however it was launched."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import dagster as dg

from pvfleet.assets.engine.resources import PARTITION_TAG

_ENDINGS = {
    dg.DagsterRunStatus.SUCCESS: "done",
    dg.DagsterRunStatus.FAILURE: "failed",
    dg.DagsterRunStatus.CANCELED: "terminated",
}
_PAUSE, _OVERLAP = 3, timedelta(seconds=30)  # a run's row may be committed a little after its time


def run_lines(instance: dg.DagsterInstance, since: datetime) -> Iterator[str]:
    """It never ends."""
    printed, after = set[str](), since
    while True:
        asked = datetime.now(UTC)
        ended = instance.get_run_records(dg.RunsFilter(statuses=list(_ENDINGS), updated_after=after), ascending=True)
        yield from (_line(instance, record) for record in ended if record.dagster_run.run_id not in printed)
        printed, after = {record.dagster_run.run_id for record in ended}, max(asked - _OVERLAP, since)
        time.sleep(_PAUSE)


def _line(instance: dg.DagsterInstance, record: dg.RunRecord) -> str:
    run, end = record.dagster_run, record.end_time or time.time()
    failures = instance.get_records_for_run(run.run_id, of_type=dg.DagsterEventType.STEP_FAILURE, limit=1).records
    events = (failure.event_log_entry.get_dagster_event() for failure in failures)
    errors = (error for event in events if (error := getattr(event.event_specific_data, "error", None)))
    reason = "".join(" ".join((error.cause or error).message.split()).partition(": ")[2] for error in errors)
    what, seconds = run.tags.get(PARTITION_TAG, "The fleet"), end - (record.start_time or end)
    return (
        f"{datetime.fromtimestamp(end):%H:%M:%S} {what}: {_ENDINGS[run.status]} after {seconds:.0f} s. {reason}".strip()
    )
