"""Every event in one list, each with its loss in energy and in money."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from math import isclose

import polars as pl
from pydantic import JsonValue

from pvfleet.methods.account.identity import with_ids
from pvfleet.methods.account.log import from_the_log
from pvfleet.methods.account.overruling import no_fault
from pvfleet.methods.account.reviews import reviews_of, unmatched_review_findings, with_review
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.operations.prices import revenue
from pvfleet.methods.timeline import midnight
from pvfleet.methods.trends.steps import LIKELY_STEP_PROBABILITY, step_findings
from pvfleet.schemas.events import CHANGES, Event
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame, rows_as
from pvfleet.schemas.tables.operations import EVENT_LOSSES, EVENTS, ListedEvent
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.reviews import Review
from pvfleet.schemas.tables.trends import OutputStep

_SAME_EVENT = timedelta(days=7)
"""A step change belongs to a declared change, or to another event, that starts or ends within this time of it. A step's
date is known to about that."""
SAME_WASH = timedelta(days=2)
"""A cleaning that the data shows is a declared wash if it lies within this time of it."""
_MIN_NET_STEP_SHARE = 0.25
"""A step change is charged with a day's loss only if the net size of all steps then in force is at least this share of
its size. Where a gain all but cancels a loss, the net says nothing of either."""
_CAUSES = {"sensor": "The irradiance sensor changed.", "meter": "The meter changed.", None: "Its cause is not known."}


@dataclass(frozen=True)
class Events:
    """The tables `events` and `event_losses`, with findings and what to remember of the ids."""

    events: pl.DataFrame
    losses: pl.DataFrame
    findings: pl.DataFrame
    """The findings about steps, each with its event's id, and about reviews that fit no event."""
    memo: JsonValue


@dataclass(frozen=True)
class _Change:
    """A step change or an entry of the log as an event. Its `losses` have `day`, `lost_kwh` and `price`."""

    row: ListedEvent
    losses: pl.DataFrame | None = None


def plant_events(
    episodes: pl.DataFrame,
    episode_losses: pl.DataFrame,
    records: pl.DataFrame,
    steps: pl.DataFrame,
    soiling_intervals: pl.DataFrame,
    plant: Plant,
    reviews: Sequence[Review],
    data_end: datetime,
    plant_id: str,
    memo: JsonValue,
) -> Events:
    """All events of a plant in order of time, each with its loss in kWh and in money, in all and by day.

    The events are the detected faults (`episodes`), the step changes, and the log's other entries. `episode_losses` and
    `records`, which is `loss_records`, have a `price`. An event's cost is Σ lost kWh × price. A step change is valued
    at each day's energy-weighted price. `memo` holds the ids that the last run gave to steps and entries.
    """
    possible, zone = pl.col("possible_kwh"), plant.site.zone
    days = records.group_by("day").agg(pl.sum("step_kwh"), price=(revenue(possible) / possible.sum()).fill_nan(None))
    listed = rows_as(ListedEvent, episodes.with_columns(lost_revenue=None))
    # The faults that the trend fit may see as steps too.
    accounted = [
        row for row in listed if row.detected_as == "underperformance" or (row.detected_as == "outage" and row.inferred)
    ]
    steps = steps if plant.tracking.infer.step else steps.filter(origin="declared")
    changes = [
        *_with_changes(list(_steps(steps, days.sort("day"), zone)), accounted, plant),
        *map(_Change, _cleanings(soiling_intervals, plant)),
        *(_Change(_declared(event, zone)) for event in plant.declared("bad_data", "no_fault")),
    ]
    changes.sort(key=lambda change: _in_order(change.row))
    rows, memo = with_ids([change.row for change in changes], plant_id, memo)
    rows = [
        with_review(row, review or _no_fault_at(row, plant))
        for row, review in zip(rows, reviews_of(rows, reviews, data_end), strict=True)
    ]
    losses = [
        change.losses.select("day", "lost_kwh", "price", id=pl.lit(row.id))
        for change, row in zip(changes, rows, strict=True)
        if change.losses is not None and row.status != "rejected"
    ]
    priced, lost = pl.concat([episode_losses.select("day", "lost_kwh", "price", "id"), *losses]), pl.col("lost_kwh")
    everything = sorted([*listed, *rows], key=_in_order)
    events = frame(EVENTS, everything, currency=plant.tariff and plant.tariff.currency).drop("lost_revenue")
    money = priced.group_by("id").agg(lost_revenue=revenue(lost))
    events = events.join(money, on="id", how="left", maintain_order="left").with_columns(
        event=pl.int_range(1, pl.len() + 1),
        lost_revenue=pl.when((lost == 0) & (plant.tariff is not None)).then(0.0).otherwise("lost_revenue"),
    )
    daily = priced.group_by("id", "day").agg(lost_revenue=revenue(lost), lost_kwh=lost.sum())
    daily = daily.join(events.select("id", "event", "kind", "equipment", "currency"), on="id").sort("event", "day")
    findings = _findings_of_steps(steps, everything, accounted, zone)
    findings += unmatched_review_findings(reviews, everything, data_end, plant_id, zone)
    return Events(conformed(EVENTS, events), conformed(EVENT_LOSSES, daily), frame(FINDINGS, findings), memo)


def _findings_of_steps(
    steps: pl.DataFrame, events: list[ListedEvent], accounted: list[ListedEvent], zone: str
) -> list[Finding]:
    """The `step` findings, each with the id of the event that it belongs to. That of a rejected event is dropped."""
    candidates = [row for row in events if row.kind in ("step", *CHANGES)] + accounted
    findings = [
        replace(finding, event_id=_event_at(midnight(finding.last_day, zone), candidates))
        for finding in step_findings(steps)
        if finding.last_day
    ]
    rejected = {row.id for row in events if row.status == "rejected"}
    return [finding for finding in findings if finding.event_id not in rejected]


def _no_fault_at(row: ListedEvent, plant: Plant) -> Review | None:
    """The review that rejects a step change, if a `no_fault` entry of the log covers its start."""
    for event in plant.declared("no_fault") if row.kind == "step" else ():
        entry = from_the_log(event, plant.site.zone)
        if event.equipment in (None, row.equipment) and entry.ended and entry.started <= row.started < entry.ended:
            return no_fault(event)
    return None


def _in_order(row: ListedEvent) -> tuple[datetime, str, str]:
    return row.started, row.kind, row.equipment or ""


def _distance(instant: datetime, row: ListedEvent) -> timedelta:
    return min(abs(instant - edge) for edge in (row.started, row.ended) if edge)


def _event_at(instant: datetime, rows: list[ListedEvent]) -> str | None:
    nearest = min(rows, key=lambda row: _distance(instant, row), default=None)
    return nearest.id if nearest and _distance(instant, nearest) <= _SAME_EVENT else None


def _declared(event: Event, zone: str, remark: str | None = None) -> ListedEvent:
    """An entry of the log as an event. A `remark` says what the data shows of it, and makes its origin `both`."""
    entry, note = from_the_log(event, zone), " · ".join(filter(None, (event.note, remark))) or None
    span, origin = (entry.started, entry.ended), "both" if remark else "declared"
    return ListedEvent(
        event.kind, event.equipment, *span, None, None, origin, event.excused, None, note, inferred=False
    )


def _steps(steps: pl.DataFrame, days: pl.DataFrame, zone: str) -> Iterator[_Change]:
    """An event for each likely row of `degradation_steps`, except that a repair ends the step that it undoes.

    Each day's `step_kwh` is shared among the steps then in force, by size. Only a fall has a loss, and not if the
    sensor or the meter caused it.
    """
    starts: list[OutputStep] = []
    repairs: dict[OutputStep, date] = {}
    for step in rows_as(OutputStep, steps.sort("day")):
        open_steps = (other for other in starts[::-1] if other.kind == "repaired" and other not in repairs)
        undone = next((s for s in open_steps if isclose((100 + s.size_pct) * (100 + step.size_pct), 100**2)), None)
        if step.kind == "repaired" and undone:
            repairs[undone] = step.day
        else:
            starts.append(step)
    sizes = [pl.col("day").is_between(s.day, repairs.get(s, date.max), "left") * s.size_pct for s in starts]
    for step, size in zip(starts, sizes, strict=True):
        if step.chance < LIKELY_STEP_PROBABILITY:
            continue
        net = pl.sum_horizontal(sizes)
        share = pl.when(net.abs() >= _MIN_NET_STEP_SHARE * abs(step.size_pct)).then(size / net).otherwise(0)
        losses = days.with_columns(lost_kwh=pl.col("step_kwh") * share).filter(size != 0)
        is_loss = step.size_pct < 0 and step.cause not in ("sensor", "meter")
        remark = f"Output steps by {step.size_pct:+.1f} %. {_CAUSES.get(step.cause, '')}".strip()
        span = midnight(step.day, zone), midnight(repairs[step], zone) if step in repairs else None
        lost_kwh = float(losses["lost_kwh"].sum()) if is_loss else None
        row = ListedEvent("step", step.equipment, *span, lost_kwh, None, "detected", False, None, remark, inferred=True)
        yield _Change(row, losses if is_loss else None)


def _with_changes(steps: list[_Change], accounted: list[ListedEvent], plant: Plant) -> Iterator[_Change]:
    """The declared changes, and the steps that neither one of those nor an `accounted` fault explains."""
    zone, events = plant.site.zone, plant.declared(*CHANGES)
    others = [*(_declared(event, zone) for event in events), *accounted]
    yield from (s for s in steps if not any(_distance(s.row.started, other) <= _SAME_EVENT for other in others))
    for event, entry in zip(events, others, strict=False):
        remark = next((step.row.note for step in steps if _distance(step.row.started, entry) <= _SAME_EVENT), None)
        yield _Change(_declared(event, zone, remark))


def _cleanings(soiling_intervals: pl.DataFrame, plant: Plant) -> Iterator[ListedEvent]:
    """The declared washes, each with what it gave back if the data shows that. Rain is no event."""
    seen = soiling_intervals.drop_nulls("recovered").select("first_day", "recovered").rows()
    for event in plant.declared("cleaning"):
        first, last = event.days
        gain = sum(recovered for day, recovered in seen if first - SAME_WASH <= day <= last + SAME_WASH)
        yield _declared(event, plant.site.zone, f"It gave back {100 * gain:.1f} %." if gain else None)
