"""Logged outages of equipment without data, during which the whole plant stopped as well."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.arrays import Floats, Mask
from pvfleet.schemas.events import Event

_MIN_PART_SHARE = 0.05
"""Logged equipment without data is only a part of the plant if the plant runs for most of the entry, and then lacks at
least this share of its healthy energy. Otherwise the entry covers a stop of the whole plant, as the grid's does."""


@dataclass(frozen=True)
class LoggedPart:
    """An entry of the log, the records `within` it, and the `share` of the running plant that it takes."""

    event: Event
    within: Mask
    share: float


def logged_parts(year: Daylight, running_kw: Floats, is_stopped: Mask, scatter: Floats) -> Iterator[LoggedPart]:
    """The entries that name no inverter with data, and that take only a part of the plant, though it stops in them.

    `running_kw` is the healthy power of the inverters that are not down, and `is_stopped` marks the plant's stops.
    The share is 1 − measured / healthy energy while the plant runs in sunshine. It must exceed the model's `scatter`.
    """
    is_running = year.is_sunny & ~is_stopped & np.isfinite(year["power"]) & (running_kw > 0)
    for event in (event for event in year.plant.declared("outage") if event.equipment):
        within = year.within(event)
        running = within & is_running
        if 0 < (within & year.is_sunny & is_stopped).sum() < running.sum() and not year.named_by(event).any():
            share = float(1 - year["power"][running].sum() / running_kw[running].sum())
            if share >= np.fmax(_MIN_PART_SHARE, np.median(scatter[running])):
                yield LoggedPart(event, within, share)
