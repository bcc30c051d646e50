"""Detected episodes, merged with the event log and with the outages that only a gap in the data shows."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import polars as pl

from pvfleet.methods.account.episodes import Episode, joined
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.events import touched
from pvfleet.methods.timeline import midnight, utc_of
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant

_ALL_DAY_SHARE = 0.9
"""A standstill in a gap of the data is an outage if it takes more than this share of a day's daylight."""
_MIN_ENERGY_SHARE = 0.2
"""A shorter standstill in a gap is an outage if the day makes more than this share of the median day's energy. On the
darkest days, a healthy plant also sleeps for hours."""
_NIGHT = timedelta(hours=18)
"""An outage in a gap of the data is joined to the plant's outages that end or start within this time of it."""


def from_the_log(event: Event, zone: str) -> Episode:
    """An entry of the log as an episode that was not detected, with its times in UTC."""
    start, end = event.bounds
    return Episode(
        event.kind, event.equipment, utc_of(start, zone), end and utc_of(end, zone), is_detected=False, declared=[event]
    )


def with_stops_in_gaps(episodes: list[Episode], gaps: list[Episode]) -> list[Episode]:
    """The episodes and the outages in `gaps`, each joined to the plant's outages within a night of it."""
    for gap in gaps:
        widened = replace(gap, started=gap.started - _NIGHT, ended=gap.ended and gap.ended + _NIGHT)
        near = [e for e in episodes if (e.kind, e.equipment) == ("outage", None) and e.overlaps(widened)]
        parts = [episode for episode in near if episode.binding_review == gap.binding_review]
        episodes = [episode for episode in episodes if not any(episode is part for part in parts)]
        episodes.append(joined([gap, *parts], None))
    return episodes


def stops_in_gaps(sums: pl.DataFrame, zone: str) -> Iterator[Episode]:
    """An outage of whole days for each run of days on which the plant stood still while data was missing.

    `sums` has `day`, `stood_still` and `energy_kwh`. One day of the run must be clear: the plant stood still nearly all
    day, or made a fair amount of energy in the other hours.
    """
    is_stopped = pl.col("stood_still") > 0
    # On the darkest days a healthy plant sleeps for hours too. It then makes next to nothing in the others.
    has_light = pl.col("energy_kwh") > _MIN_ENERGY_SHARE * pl.median("energy_kwh")
    is_clear = (pl.col("stood_still") > _ALL_DAY_SHARE) | has_light
    runs = sums.with_columns(run=is_stopped.rle_id(), is_clear=is_clear)
    for days in runs.filter(is_stopped, pl.col("is_clear").any().over("run")).partition_by("run"):
        start, end = days["day"][0], days["day"][-1] + timedelta(days=1)
        yield Episode("outage", None, midnight(start, zone), midnight(end, zone), has_gap=True)


def with_the_log(episodes: list[Episode], plant: Plant, equipment: Equipment) -> list[Episode]:
    """The episodes, joined with the log's outages and curtailment.

    An entry joins everything of its kind that it overlaps, on each device that it is about. An entry that overlaps
    nothing is an episode by itself.
    """
    for event in plant.declared("outage", "curtailment"):
        entry = from_the_log(event, plant.site.zone)
        near = [episode for episode in episodes if episode.kind == event.kind and episode.overlaps(entry)]
        about = _meant(event, near, equipment, plant.site.zone)
        episodes = [episode for episode in episodes if not any(episode is other for other in about)]
        groups: dict[tuple[str | None, object], list[Episode]] = {}
        for episode in about:
            groups.setdefault((episode.equipment, episode.binding_review), []).append(episode)
        span = replace(entry, ended=entry.started) if event.is_open_ticket else entry  # the data says when that ends
        merged = [joined([span, *parts], device or event.equipment) for (device, _), parts in groups.items()]
        episodes += merged or [entry]
    return episodes


def _meant(event: Event, near: list[Episode], equipment: Equipment, zone: str) -> list[Episode]:
    """Of the episodes that overlap an entry of the log, those that it is about."""
    of_plant = [episode for episode in near if episode.equipment is None]
    if event.equipment:
        wanted = {*equipment.named_by(event), event.equipment}
        # Without inverter data, its loss shows only at the meter. But a stop of all is more than one inverter's.
        if event.kind == "outage" and equipment.singled_out(event):
            of_plant = [episode for episode in of_plant if not episode.rests_on("reading")]
        return [e for e in near if e.equipment in wanted] or [e for e in of_plant if not e.declared]
    # An entry that names no equipment is about a device only if that outage lies mostly within it.
    within = [e for e in near if e.equipment and 2 * touched(e.states, [event], zone).sum() > e.states.height]
    return [*of_plant, *(episode for episode in within if not episode.declared)] if of_plant else within
