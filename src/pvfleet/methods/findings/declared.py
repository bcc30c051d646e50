"""Declared events that cannot be applied as they are written."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time
from typing import get_args

from pvfleet.errors import suggestion
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.findings.base import Finding
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.events import EventKind
from pvfleet.schemas.plant import Plant


def guessed_midnights(plant: Plant, log_files: Sequence[str]) -> Iterator[Finding]:
    """An `event_unclear` finding for each event that ends at 00:00, if a log is an xls or ods workbook.

    The cells of those are read without their formats, so a date and its midnight look alike.
    """
    if not any(file.lower().endswith((".xls", ".ods")) for file in log_files):
        return
    for event in plant.declared(*get_args(EventKind)):
        if isinstance(event.end, datetime) and event.end.time() == time.min:
            message = (
                f"The {event.kind} event of {event.start} is taken to end at 00:00 on {event.end.date()}. If all of "
                "that day is meant, give the end a time, or save the log as xlsx or CSV."
            )
            yield Finding("event_unclear", None, None, *event.days, message)


def unusable_events(plant: Plant, sensors: Sequence[str]) -> Iterator[Finding]:
    """An `event_unclear` finding for each event that names unknown equipment, or lacks an end or a size it needs."""
    equipment = Equipment.of(plant, sensors)
    for event in plant.declared("bad_data"):
        if event.equipment and not equipment.sensors_of(event):
            message = (
                f'The bad_data event of {event.start} names "{event.equipment}", which is no column and no channel, so '
                f"all readings are left out. {suggestion(event.equipment, map(name_of, sensors))}"
            )
            yield Finding("event_unclear", None, event.equipment, *event.days, message.strip())
    for event in plant.declared("bad_data", "no_fault"):
        if event.end is None and isinstance(event.start, datetime):
            message = f"The {event.kind} event of {event.start} has no end, and is taken to end with that day."
            yield Finding("event_unclear", None, None, *event.days, message)
    for event in plant.declared("no_fault"):
        if event.equipment and not equipment.named_by(event):
            message = (
                f'The no_fault event of {event.start} names "{event.equipment}", which is no device, so it has no '
                f"effect. {suggestion(event.equipment, equipment.devices)}"
            )
            yield Finding("event_unclear", None, None, *event.days, message.strip())
    inverters = equipment.inverters
    for event in plant.declared("outage", "curtailment") if inverters else ():
        if event.equipment and inverters.keys().isdisjoint(equipment.named_by(event)):
            message = (
                f'The {event.kind} event of {event.start} names "{event.equipment}", which is no inverter\'s column, '
                f"so it may cover the whole plant, but no single inverter. {suggestion(event.equipment, inverters)}"
            )
            yield Finding("event_unclear", None, event.equipment, *event.days, message.strip())
    for event in plant.declared("capacity_change"):
        if event.dc_kw and not plant.system.dc_kw:
            message = (
                f"The capacity_change of {event.start} gives a dc_kw, but the size before it is not known. Set "
                "system.dc_kw."
            )
            yield Finding("event_unclear", None, None, event.days[0], event.days[0], message)
