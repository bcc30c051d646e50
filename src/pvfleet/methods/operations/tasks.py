"""What somebody should do about a plant, and what each thing costs in a day if it is left."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Any
from urllib.parse import urlencode

import polars as pl

from pvfleet.methods.account.reviews import comes_and_goes
from pvfleet.methods.operations.prices import revenue
from pvfleet.methods.timeline import midnight
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.operations import ListedEvent, event_in_words, in_words
from pvfleet.schemas.tables.reviews import TASKS
from pvfleet.schemas.zones import rules

_TYPICAL_DAYS = 30
"""The work list takes the plant's typical daily energy and its price from the last this many days."""
_WHOLE_DAY_COVERAGE = 0.9
"""A day counts towards the work list's typical energy if its energy is known for this share of its daylight."""
_RECENT = timedelta(days=14)
"""What an event now takes is its share of the energy over this last stretch of time. That evens out the weather, and
still follows a fault that grows."""
_PLANT_DOWN_SHARE = 0.9
"""An outage that names no device is treated as one of the whole plant if it takes more than this share of the
energy."""
_MIN_CLEANING_RISE = 0.01
"""A wash's task counts the loss from the last day on which the soiling ratio rose by more than this. A soiling
station's ratio rises by less from noise alone."""
_SENSOR_TROUBLE_TIME = timedelta(days=2)
"""A sensor's finding is on the work list if it has lasted this long, and reaches this near to the end of the data.
Briefer trouble mostly clears by itself."""
_NEXT_STEPS = {
    "dc_fault": "Check fuses, connectors and disconnects. Measure each string's current.",
    "tracker_stall": "Check the motor, the drive, the controller and its battery. Look for what blocks the row.",
    "derating": "Check fans, filters and heat sinks.",
    "shading": "Cut the vegetation, and look for whatever else stands before the rows.",
    "repeated_trips": "Read the inverter's fault log, and check its AC and DC connections.",
    "late_start": "Measure the insulation resistance, early on a damp morning.",
    "outage": "Read the fault log, and check breakers and disconnects.",
    "underperformance": "Check strings, soiling and shade.",
    "curtailment": "Ask the grid operator, and check the plant controller's set point.",
    "step": "Find what changed on that day: strings, an inverter, the meter or the pyranometer.",
}
_PLANT_IS_DOWN = "Check the grid connection, the main breaker and the protection relay."
_PART_IS_DOWN = "Look for an inverter that stands still. The data does not show which."
_OF_FINDINGS = {
    "sensor_failed": "Check the sensor and its wiring.",
    "stuck_sensor": "Check the sensor and its logger.",
    "sensor_detached": "Fix the sensor to its module again.",
    "sensor_covered": "Clean the sensor.",
    "sensor_drift": "Clean the sensor, level it, and have it calibrated.",
    "inverter_silent": "Check its data link.",
    "gap": "Check the sensor and its logger.",
    "implausible_unit": "Correct the unit in the plant file.",
    "energy_mismatch": "Find whether the counter or the power is wrong.",
}
_OF_FILES = {
    "files_lost": "Restore the files, or give them up with pvfleet forget --lost.",
    "source_failed": "Check the source with pvfleet check.",
    "review_unmatched": "Delete the line. If another event has taken its place, review that.",
}

Task = dict[str, Any]


@dataclass(frozen=True)
class Outlook:
    """What the plant will make and earn in a day, if the days to come are like its recent ones."""

    records: pl.DataFrame
    """`loss_records`, with a `price`."""
    sums: pl.DataFrame
    """`daily_sums`."""
    event_losses: pl.DataFrame
    last_day: date
    plant: Plant

    @cached_property
    def daily_kwh(self) -> float | None:
        """The kWh that the plant would make in a day without any event: the mean of its last whole days."""
        lost = self.event_losses.group_by("day").agg(pl.sum("lost_kwh"))
        days = self.sums.join(lost, on="day", how="left", maintain_order="left")
        possible = pl.sum_horizontal("energy_kwh", "lost_kwh")
        is_whole = (pl.col("energy_coverage") >= _WHOLE_DAY_COVERAGE) & (pl.col("stood_still") == 0) & (possible > 0)
        mean: float | None = days.select(possible.filter(is_whole).tail(_TYPICAL_DAYS).mean()).item()
        return mean

    @cached_property
    def price(self) -> float | None:
        """The energy-weighted price of a kWh over the recent days, or else `price_per_kwh`."""
        possible, tariff = pl.col("possible_kwh"), self.plant.tariff
        recent = self.records.filter(pl.col("day") > pl.max("day") - timedelta(days=_TYPICAL_DAYS)).drop_nulls("price")
        mean: float | None = recent.select((revenue(possible) / possible.sum()).fill_nan(None)).item()
        return tariff.price_per_kwh if tariff and mean is None else mean

    def share_lost(self, event: ListedEvent) -> float | None:
        """The share of the plant's possible energy that the event took, in its last two weeks with a known loss."""
        losses = self.event_losses.filter(id=event.id)
        if losses.is_empty():
            return None
        first, last = losses["day"][-1] - _RECENT + timedelta(days=1), losses["day"][-1]
        start = max(event.started, midnight(first, self.plant.site.zone))
        possible = self.records.filter(pl.col("time") >= start, pl.col("day") <= last)["possible_kwh"].sum()
        lost = losses.filter(pl.col("day") >= first)["lost_kwh"].sum()
        return min(max(float(lost) / float(possible), 0), 1) if possible else None


def plant_tasks(
    events: pl.DataFrame, findings: pl.DataFrame, wash: pl.DataFrame, equipment: pl.DataFrame, outlook: Outlook
) -> pl.DataFrame:
    """The plant's work list: the events that go on, a wash that pays, and the findings that need somebody to act.

    Those that lose the most energy in a day come first. Energies are in kWh, and money is in the tariff's currency.
    The loss in a day is the share of the plant's energy that the event now takes, times the plant's typical day.
    """
    devices, tariff = {row["id"]: row for row in equipment.iter_rows(named=True)}, outlook.plant.tariff
    tasks = [
        *(_of_event(e, devices, outlook) for e in rows_as(ListedEvent, events) if _goes_on(e, outlook)),
        *_of_washing(wash, outlook),
        *_of_findings(findings, outlook.last_day),
    ]
    for task in tasks:
        task["device"] = devices.get(task.get("equipment"), {}).get("name") or task.get("equipment")
        task["is_listed"] = _is_worth_listing(task, outlook)
    rows = frame(TASKS, tasks, currency=tariff and tariff.currency)
    return rows.sort("kwh_per_day", descending=True, nulls_last=True, maintain_order=True)


def _goes_on(event: ListedEvent, outlook: Outlook) -> bool:
    """Whether an event needs work: it lasts at the end of the data or keeps coming back, and no review has settled it.

    Nobody can act on snow, on a stow, or on a limit that was ordered.
    """
    if event.status in ("rejected", "closed") or event.kind not in _NEXT_STEPS or event.cause == "stow":
        return False
    if event.kind == "step":
        return event.ended is None and bool(event.lost_kwh)
    data_end = midnight(outlook.last_day + timedelta(days=1), outlook.plant.site.zone)
    if event.kind == "curtailment" and not (event.status in ("open", "ended") and event.inferred):
        return False
    kind = event.detected_as or event.kind
    return event.ended is None or comes_and_goes(kind, event.cause, event.started, event.ended, data_end)


def _of_event(event: ListedEvent, devices: Mapping[str, Task], outlook: Outlook) -> Task:
    """An event's task. An outage whose loss is not known is taken to cost its device's share of the plant."""
    share, since = outlook.share_lost(event), event.started.astimezone(rules(outlook.plant.site.zone)).date()
    if share is None and event.kind == "outage":
        share = devices.get(event.equipment, {}).get("share") if event.equipment else 1.0
    kwh = None if share is None or outlook.daily_kwh is None else share * outlook.daily_kwh
    next_step = _NEXT_STEPS.get(event.cause or "") or _NEXT_STEPS[event.kind]
    if event.kind == "outage" and not event.equipment and not event.cause:
        next_step = _PLANT_IS_DOWN if (share or 0) > _PLANT_DOWN_SHARE else _PART_IS_DOWN
    is_charted = event.kind == "underperformance" and event.equipment in devices
    return {
        "event_id": event.id,
        "kind": event.kind,
        "cause": event.cause,
        "equipment": event.equipment,
        "problem": event_in_words(event.kind, event.cause),
        "since": since,
        "lost_kwh": event.lost_kwh,
        "lost_revenue": event.lost_revenue,
        "kwh_per_day": kwh,
        "cost_per_day": None if kwh is None or outlook.price is None else kwh * outlook.price,
        "next_step": next_step,
        "evidence": event.note,
        "status": event.status,
        "ticket": event.ticket,
        "anchor": urlencode({"device": event.equipment, "from": since} if is_charted else {"day": since}),
    }


def _of_washing(wash: pl.DataFrame, outlook: Outlook) -> Iterator[Task]:
    """A task if a wash pays now, with what soiling has lost since the last cleaning."""
    for advice in wash.filter("pays_now").iter_rows(named=True):
        records = outlook.records
        days = records.group_by("day", maintain_order=True).agg(pl.first("soiling_ratio"))
        since = days.filter(pl.col("soiling_ratio").diff().fill_null(1) > _MIN_CLEANING_RISE)["day"][-1]
        soiled = pl.col("soiling_kwh")
        lost_kwh, cost = records.filter(pl.col("day") >= since).select(soiled.sum(), cost=revenue(soiled)).row(0)
        yield {
            "kind": "wash",
            "problem": "Soiling",
            "since": since,
            "lost_kwh": lost_kwh,
            "lost_revenue": cost,
            "kwh_per_day": advice["loss_per_day"] / outlook.price if outlook.price else None,
            "cost_per_day": advice["loss_per_day"],
            "next_step": "Wash the modules, and add the cleaning to the event log.",
            "evidence": f"The soiling ratio is {100 * advice['soiling_ratio']:.1f} %, and a wash pays.",
            "anchor": "soiling",
        }


def _of_findings(findings: pl.DataFrame, last_day: date) -> Iterator[Task]:
    """A task for each sensor whose trouble goes on, and for each finding about files.

    A sensor has one task, under the first of its troubles in the order of `_OF_FINDINGS`.
    """
    is_current = pl.col("last_day") >= last_day - _SENSOR_TROUBLE_TIME
    lasts = is_current & (pl.col("last_day") - pl.col("first_day") >= _SENSOR_TROUBLE_TIME)
    # Days without any data are over if the data has gone on.
    is_of_sensor = (pl.col("kind") != "gap") | (pl.col("last_day") >= last_day)
    rank = pl.col("kind").replace_strict({kind: place for place, kind in enumerate(_OF_FINDINGS)}, default=None)
    of_sensors = findings.filter(rank.is_not_null(), lasts.fill_null(True), is_of_sensor).sort(rank, "first_day")
    of_sensors = of_sensors.unique(["channel", "sensor"], keep="first", maintain_order=True)
    for row in pl.concat([of_sensors, findings.filter(pl.col("kind").is_in(list(_OF_FILES)))]).iter_rows(named=True):
        yield {
            "kind": row["kind"],
            "equipment": row["sensor"],
            "problem": "No readings" if row["kind"] == "gap" else in_words(row["kind"]),
            "since": row["first_day"],
            "next_step": (_OF_FINDINGS | _OF_FILES)[row["kind"]],
            "evidence": row["message"],
            "anchor": "findings",
        }


def _is_worth_listing(task: Task, outlook: Outlook) -> bool:
    """Whether a task's daily loss reaches the minima of `work_list`. One whose loss is not known is always listed."""
    least, kwh, cost = outlook.plant.work_list, task.get("kwh_per_day"), task.get("cost_per_day")
    least_kwh = max(least.min_kwh_per_day, least.min_loss_pct / 100 * (outlook.daily_kwh or 0))
    # At a negative price a fault costs nothing today, and must still be mended.
    is_cheap = cost is not None and least.min_cost_per_day > 0 and cost < least.min_cost_per_day
    return kwh is None or (kwh >= least_kwh and not is_cheap)
