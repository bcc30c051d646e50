"""Every occurrence in one list, each with its loss in energy and in money."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta

import polars as pl

from pvfleet.methods.events import touched
from pvfleet.methods.operations.occurrences import Occurrence, from_the_log, midnight, stoppages
from pvfleet.methods.operations.prices import revenue
from pvfleet.methods.operations.weak_inverters import weak_spells
from pvfleet.schemas.events import CHANGES
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame, rows_as
from pvfleet.schemas.tables.operations import EVENT_LOSSES, EVENTS, ListedEvent
from pvfleet.schemas.tables.trends import OutputStep

_LIKELY = 0.5
_ALL_BUT = 0.98  # a log's times are rounded
_SAME_DAY = timedelta(days=7)  # a step's date is known to about this
_SAME_WASH = timedelta(days=2)


def plant_events(
    records: pl.DataFrame,
    inverters_down: pl.DataFrame,
    sums: pl.DataFrame,
    relative: pl.DataFrame,
    steps: pl.DataFrame,
    soiling_intervals: pl.DataFrame,
    plant: Plant,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The events, and their losses by day. `records` are those of `loss_records`, with a `price`."""
    possible = pl.col("possible_kwh")
    days = (
        records.group_by("day")
        .agg(pl.sum("step_kwh"), price=(revenue(possible) / possible.sum()).fill_nan(None))
        .sort("day")
    )
    weak = list(_underperformance(relative, days, plant))
    found = [
        *stoppages(records, inverters_down, sums, plant),
        *weak,
        *_with_changes(list(_steps(steps, days, plant)), weak, plant),
        *_cleanings(soiling_intervals, plant),
        *(from_the_log(event, plant.site.zone) for event in plant.declared("bad_data")),
    ]
    found.sort(key=lambda own: (own.started, own.kind, own.equipment or ""))
    currency = plant.tariff and plant.tariff.currency
    numbers = pl.int_range(1, pl.len() + 1)
    events = frame(EVENTS, [_listed(own, plant) for own in found], currency=currency).with_columns(event=numbers)
    losses = [
        own.losses.select("day", "kwh", "price", event=number)
        for number, own in enumerate(found, 1)
        if own.losses is not None
    ]
    if not losses:
        return events, frame(EVENT_LOSSES)
    daily = (
        pl.concat(losses)
        .group_by(pl.col("event").cast(pl.Int64), "day")
        .agg(lost_kwh=pl.sum("kwh"), lost_revenue=revenue(pl.col("kwh")))
    )
    about = events.select("event", "kind", "equipment", "currency")
    return events, conformed(EVENT_LOSSES, daily.join(about, on="event").sort("event", "day"))


def _listed(own: Occurrence, plant: Plant) -> ListedEvent:
    excused = [event for event in own.declared if event.excused]
    is_excused = bool(excused) and len(excused) == len(own.declared)
    lost_kwh = lost_revenue = excused_kwh = None
    if own.losses is not None:
        lost_kwh, lost_revenue = own.losses.select(pl.sum("kwh"), lost_revenue=revenue(pl.col("kwh"))).row(0)
        if "time" in own.losses.columns:
            excused_kwh = float(own.losses.filter(touched(own.losses, excused, plant.site.zone))["kwh"].sum())
            is_excused &= excused_kwh >= _ALL_BUT * lost_kwh
    return ListedEvent(
        kind=own.kind,
        equipment=own.equipment,
        started=own.started,
        ended=own.ended,
        lost_kwh=lost_kwh,
        lost_revenue=lost_revenue,
        origin="detected" if not own.declared else "both" if own.is_detected else "declared",
        excused=is_excused,
        excused_kwh=excused_kwh,
        note=" · ".join(dict.fromkeys(filter(None, [*(event.note for event in own.declared), own.remark]))) or None,
    )


def _underperformance(relative: pl.DataFrame, days: pl.DataFrame, plant: Plant) -> Iterator[Occurrence]:
    for inverter, spell, well_again in weak_spells(relative):
        ended = midnight(spell["day"][-1] + timedelta(days=1), plant) if well_again else None
        remark = (
            f"It runs about {100 * (1 - spell.select(pl.median('relative_running')).item()):.0f} % below its peers."
        )
        losses = spell.join(days, on="day", how="left", maintain_order="left")
        yield Occurrence("underperformance", inverter, midnight(spell["day"][0], plant), ended, losses, remark=remark)


def _steps(steps: pl.DataFrame, days: pl.DataFrame, plant: Plant) -> Iterator[Occurrence]:
    """A repair ends the step that it undoes. Each day's `step_kwh` is shared among the steps then in force, by size."""
    found: list[OutputStep] = []
    repairs: dict[OutputStep, date] = {}
    for step in rows_as(OutputStep, steps.sort("day")):
        undone = next((own for own in found[::-1] if own.kind == "repaired" and own not in repairs), None)
        if step.kind == "repaired" and undone and undone.size_pct * step.size_pct < 0:
            repairs[undone] = step.day
        else:
            found.append(step)
    sizes = [pl.col("day").is_between(own.day, repairs.get(own, date.max), "left") * own.size_pct for own in found]
    for step, size in zip(found, sizes, strict=True):
        if step.chance < _LIKELY:
            continue
        net = pl.sum_horizontal(sizes)
        # Where a gain all but cancels a loss, the day's net says nothing of either.
        share = pl.when(net.abs() >= 0.25 * abs(step.size_pct)).then(size / net).otherwise(0)
        losses = days.with_columns(kwh=pl.col("step_kwh") * share).filter(size != 0)
        is_loss = step.size_pct < 0 and step.cause not in ("sensor", "meter")
        cause = {
            "sensor": "The irradiance sensor changed.",
            "meter": "The meter changed.",
            None: "Its cause is not known.",
        }
        remark = f"Output steps by {step.size_pct:+.1f} %. {cause.get(step.cause, '')}".strip()
        ended = midnight(repairs[step], plant) if step in repairs else None
        yield Occurrence(
            "step", step.equipment, midnight(step.day, plant), ended, losses if is_loss else None, remark=remark
        )


def _with_changes(steps: list[Occurrence], weak: list[Occurrence], plant: Plant) -> Iterator[Occurrence]:
    """A step is no event of its own where a declared change or a weak inverter accounts for it."""
    changes = [from_the_log(event, plant.site.zone) for event in plant.declared(*CHANGES)]

    def is_at(step: Occurrence, other: Occurrence) -> bool:
        return any(edge and abs(step.started - edge) <= _SAME_DAY for edge in (other.started, other.ended))

    yield from (step for step in steps if not any(is_at(step, other) for other in (*changes, *weak)))
    for change in changes:
        step = next((own for own in steps if is_at(own, change)), None)
        yield replace(change, is_detected=True, remark=step.remark) if step else change


def _cleanings(soiling_intervals: pl.DataFrame, plant: Plant) -> Iterator[Occurrence]:
    """Only those of the log: rain is no event."""
    seen = soiling_intervals.drop_nulls("recovered").select("first_day", "recovered").rows()
    for event in plant.declared("cleaning"):
        first, last = event.days
        gain = sum(own for day, own in seen if first - _SAME_WASH <= day <= last + _SAME_WASH)
        remark = f"It gave back {100 * gain:.1f} %." if gain else None
        yield replace(from_the_log(event, plant.site.zone), is_detected=bool(gain), remark=remark)
