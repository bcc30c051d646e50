"""Device states joined into episodes, so that one fault is one row."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Mask, microseconds
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.events import touched
from pvfleet.methods.timeline import END, midnight
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operating import DEVICE_STATES
from pvfleet.schemas.tables.reviews import Review

_APART_HOURS = {"outage": 1.0, "curtailment": 1.0, "snow": 12.0, "underperformance": 12.0}
"""An event of each kind ends after this many hours of normal running in sunshine. Curtailment is split only between
days."""
_RESTART_HOURS = 1.0
"""An inverter's stop is a part of its block's or the plant's if it starts and ends within this many hours of that
one."""
RECURRING = 3
"""At least this many brief stops of one device, or limits of the plant, make one recurring event."""
_BRIEF_STOP_HOURS = 8.0
"""A stop can be a part of a recurring event if it lasts at most this many hours of sunshine."""
RECURS_WITHIN = timedelta(days=5)
"""Each stop or limit of a recurring event starts within this time of the one before."""
_MIN_LATE_START_SHARE = 0.7
"""Recurring stops are a `late_start` if at least this share of them are at dawn, and otherwise `repeated_trips`."""
_STALL_DAYS = 4
"""Trackers that are off the sun together on at least this many days have stalled. On fewer days, it is a stow."""
_STALL_PAUSE = timedelta(days=4)
"""Times off the sun that are at most this far apart count together, since cloud hides a stall for days."""
_COOL_PAUSE = timedelta(days=21)
"""Derating of the whole plant is one event across pauses of at most this time."""
_MIN_UNEXPLAINED_SHARE = 0.5
"""Underperformance is not listed if its remaining loss is under this share of what the devices below explain. The
estimates of both are no more exact."""

_NIGHT_MICROSECONDS = 3 * HOUR * 10**6  # a record of sunshine after a longer pause is the first of its day
_ONE_SECOND = timedelta(seconds=1)
_KINDS = {
    "down": "outage",
    "curtailed": "curtailment",
    "snow": "snow",
    "weak": "underperformance",
    "stowed": "underperformance",
    "derated": "underperformance",
}


@dataclass(frozen=True)
class Episode:
    """One event before it is listed. `equipment` is None for the plant, and `ended` is None while it goes on."""

    kind: str
    equipment: str | None
    started: datetime
    ended: datetime | None
    states: pl.DataFrame = field(default_factory=lambda: frame(DEVICE_STATES))
    """Its rows of `device_states`. Those from the account also have `is_seen` and `is_dawn`."""
    is_detected: bool = True
    declared: list[Event] = field(default_factory=list)
    """The entries of the log that it is joined with."""
    cause: str | None = None
    stops: int = 1
    """How many times it came, if it recurs."""
    has_gap: bool = False
    """It went on while power or irradiance was missing."""
    review: Review | None = None

    @property
    def binding_review(self) -> Review | None:
        """Its review, if that changes figures or closes it. Episodes are joined only if they have the same."""
        return self.review if self.review and self.review.is_binding else None

    @property
    def is_inferred(self) -> bool:
        """Whether neither the log nor a reading shows it, so that it rests on the model or on a presumption."""
        return not self.declared and (self.rests_on("model", "presumed") or self.states.is_empty())

    @property
    def open_ticket(self) -> Event | None:
        """The entry of the log that lasts as long as it does."""
        return next((event for event in self.declared if event.is_open_ticket and self.is_detected), None)

    def overlaps(self, other: "Episode") -> bool:
        pairs = (self.started, other.ended), (other.started, self.ended)
        return all(end is None or start < end for start, end in pairs)

    @property
    def hours(self) -> float:
        """Its hours of sunshine."""
        if self.states.is_empty():
            return 0.0
        return (
            float(self.states.select((pl.col("seconds") * pl.col("time_share") * pl.col("is_seen")).sum()).item())
            / HOUR
        )

    @property
    def is_at_dawn(self) -> bool:
        """Whether the device had not yet run in that day's sunshine."""
        return bool(self.states["is_dawn"].any() or not self.states["is_seen"][0])

    def rests_on(self, *evidence: str) -> bool:
        """Whether most of its rows have one of these kinds of `evidence`."""
        return 2 * self.states["evidence"].is_in(evidence).sum() > self.states.height


def joined(parts: list[Episode], equipment: str | None) -> Episode:
    """One episode of `equipment` that spans the parts, with all their rows and entries, and the last review's row."""
    ends, states = [part.ended for part in parts if part.ended], [p.states for p in parts if p.states.height]
    return Episode(
        parts[0].kind,
        equipment,
        min(part.started for part in parts),
        max(ends) if len(ends) == len(parts) else None,
        pl.concat(states).sort("time") if states else parts[0].states,
        any(part.is_detected for part in parts),
        sorted((event for part in parts for event in part.declared), key=lambda event: event.bounds[0]),
        has_gap=any(part.has_gap for part in parts),
        review=max(filter(None, (part.review for part in parts)), key=lambda review: review.line or 0, default=None),
    )


def episodes_of(devices: pl.DataFrame, states: pl.DataFrame, equipment: Equipment, plant: Plant) -> list[Episode]:
    """The rows of `device_states`, joined into episodes for each device and state.

    `states` has `time`, `seconds`, `is_seen`, `is_snow` and `healthy_kw`. Only time in which a device is seen to run
    ends an episode, so neither a night nor a gap in the data splits one. Nothing is seen of a device while its block or
    the plant stands still, or under snow.
    """
    zone = plant.site.zone
    starts, seen_seconds = microseconds(states["time"]), states["seconds"].to_numpy() * states["is_seen"].to_numpy()
    devices = devices.with_columns(row=starts.searchsorted(microseconds(devices["time"])))
    row = devices["row"].to_numpy()
    day_starts = np.diff(starts, prepend=0) > _NIGHT_MICROSECONDS
    sunny = np.flatnonzero(seen_seconds)
    day_starts[sunny] = np.diff(starts[sunny], prepend=0) > _NIGHT_MICROSECONDS
    devices = devices.with_columns(is_seen=seen_seconds[row] > 0, is_dawn=day_starts[row] & (seen_seconds[row] > 0))
    groups = devices.filter(pl.col("state") != "silent").partition_by("state", "equipment", as_dict=True)

    def is_down(device: str | None) -> Mask:
        """An outage that only the model shows does not count."""
        mask = np.zeros(states.height, bool)
        if (rows := groups.get(("down", device))) is not None:
            mask[rows.filter(pl.col("evidence") != "model")["row"].to_numpy()] = True
        return mask

    is_plant_hidden, episodes = is_down(None) | states["is_snow"].to_numpy(), list[Episode]()
    for (state, device), rows in groups.items():
        kind, is_hidden = _KINDS[str(state)], is_plant_hidden.copy()
        for parent in equipment.ancestors(str(device)) if device else ():
            is_hidden |= is_down(parent)
        if kind == "underperformance" and device:
            episodes += _weak_periods(rows, str(device), states["time"].filter(seen_seconds * ~is_hidden > 0), zone)
            continue
        parts = _split(rows, kind, device, seen_seconds * ~is_hidden, states["healthy_kw"].fill_null(0).to_numpy())
        if state == "derated":
            episodes += (replace(joined(hot, None), cause="derating") for hot in _near_each_other(parts, _COOL_PAUSE))
        else:
            episodes += _off_the_sun(list(parts)) if state == "stowed" else parts
    return _within_parents(_on_lowest_devices(episodes, equipment), equipment, plant)


def _off_the_sun(parts: list[Episode]) -> Iterator[Episode]:
    """The times in which all trackers left the sun, as single stows or as one stall.

    A stow is over when the wind drops, so what shows on several days is a stall. Cloud may hide it in between.
    """
    for series in _near_each_other(parts, _STALL_PAUSE):
        whole = joined(series, None)
        if whole.states["day"].n_unique() >= _STALL_DAYS:
            yield replace(whole, cause="tracker_stall")
        else:
            yield from (replace(part, cause="stow") for part in series)


def _near_each_other(episodes: Iterable[Episode], within: timedelta) -> list[list[Episode]]:
    """Episodes in order of time, in groups in which each starts `within` this time of the one before."""
    groups: list[list[Episode]] = []
    for episode in episodes:
        if not (groups and episode.started - groups[-1][-1].states["time"][-1] <= within):
            groups.append([])
        groups[-1].append(episode)
    return groups


def _weak_periods(rows: pl.DataFrame, device: str, seen: pl.Series, zone: str) -> Iterator[Episode]:
    """An episode of whole days for each weak period of a device. One period may lie within another.

    `seen` has the times at which the device could be seen. A period is over only if one of them follows it.
    """
    for period in rows.drop("row").partition_by("weak_since"):
        end = midnight(period["day"][-1] + timedelta(days=1), zone)
        is_over = len(seen) and seen[-1] > end
        yield Episode(
            "underperformance",
            device,
            midnight(period["day"][0], zone),
            end if is_over else None,
            period,
            cause=period["cause"][0],
        )


def _split(
    rows: pl.DataFrame, kind: str, device: str | None, seen_seconds: np.ndarray, healthy_kw: np.ndarray
) -> Iterator[Episode]:
    """One device's rows of one state, split into episodes wherever it ran normally for long enough.

    `seen_seconds` and `healthy_kw` cover all rows of `states`, to which the column `row` points. The last episode stays
    open until the device is seen to run again.
    """
    row, normal_seconds = rows["row"].to_numpy(), seen_seconds.copy()
    normal_seconds[row] = 0
    is_over = normal_seconds[row[-1] :].any()
    if kind == "curtailment":
        # Only light that could pass the limit shows that it was lifted.
        latest = np.maximum(row.searchsorted(np.arange(len(seen_seconds)), "right") - 1, 0)
        normal_seconds *= healthy_kw > rows["power"].to_numpy()[latest]
    is_new = np.diff(normal_seconds.cumsum()[row], prepend=-np.inf) >= _APART_HOURS[kind] * HOUR
    if kind == "curtailment":
        is_new &= rows["day"].is_first_distinct().to_numpy()
    firsts = np.flatnonzero(is_new)
    for first, end in zip(firsts, [*firsts[1:], len(row)], strict=True):
        part = rows[first:end].drop("row")
        ended = part.select(END)[-1, 0] if is_over or end < len(row) else None
        yield Episode(kind, device, part["time"][0], ended, part)


def _on_lowest_devices(episodes: list[Episode], equipment: Equipment) -> list[Episode]:
    """The episodes, without the underperformance of an inverter or the plant that the devices below explain.

    If all trackers of an inverter stall on the same day, that is one episode of the inverter.
    """
    result, below = list[Episode](), dict[str | None, list[Episode]]()
    for episode in episodes:
        # Only the faults of devices below an inverter are underperformance that rests on readings.
        if episode.kind == "underperformance" and episode.rests_on("reading"):
            below.setdefault(equipment.inverter_above(str(episode.equipment)), []).append(episode)
        else:
            result.append(episode)
    within = below | {None: [fault for faults in below.values() for fault in faults]}
    may_be_explained = [e for e in result if e.kind == "underperformance" and (e.equipment or not e.cause)]
    explained = {id(e) for e in may_be_explained if _is_explained(e, within.get(e.equipment, []))}
    result = [episode for episode in result if id(episode) not in explained]
    trackers = Counter(equipment.inverter_above(name) for name, d in equipment.devices.items() if d.kind == "tracker")
    for inverter, faults in below.items():
        for (_, cause), same in groupby(sorted(faults, key=_start_and_cause), _start_and_cause):
            alike = list(same)
            is_whole = cause == "tracker_stall" and len(alike) == trackers[inverter] > 1
            result += [replace(joined(alike, inverter), cause=cause)] if is_whole else alike
    return result


def _start_and_cause(episode: Episode) -> tuple[datetime, str]:
    return episode.started, str(episode.cause)


def _is_explained(episode: Episode, of_devices: list[Episode]) -> bool:
    """Whether the episode's loss, which is what the devices below leave unexplained, is small against theirs."""
    if not (near := [other.states for other in of_devices if other.overlaps(episode)]):
        return False
    explained = pl.concat(near).filter(pl.col("day").is_in(episode.states["day"].implode()))
    return bool(episode.states["lost_kwh"].sum() < _MIN_UNEXPLAINED_SHARE * float(explained["lost_kwh"].sum()))


def _within_parents(episodes: list[Episode], equipment: Equipment, plant: Plant) -> list[Episode]:
    """The episodes, with each device's stop joined to the stop of its block or the plant that it borders.

    A device that stops just before its block, or follows it back a little later, has no separate event. One
    whose outage the log has by itself keeps its event.
    """
    entries = [(event, set(equipment.named_by(event))) for event in plant.declared("outage") if event.equipment]

    def is_logged_apart(child: Episode, whole: Episode) -> bool:
        return any(
            touched(child.states, [event], plant.site.zone).any() and equipment.singled_out(event, whole.equipment)
            for event, named in entries
            if child.equipment in named
        )

    slack = timedelta(hours=_RESTART_HOURS)
    parents = {None, *(device.parent for device in equipment.devices.values() if device.kind in ("block", "inverter"))}
    result = [e for e in episodes if e.kind != "outage" or e.equipment in parents]
    wholes = [index for index, e in enumerate(result) if e.kind == "outage" and not e.rests_on("model", "log")]
    for child in (e for e in episodes if e.kind == "outage" and e.equipment not in parents):
        above = {None, *equipment.ancestors(str(child.equipment))}
        for index in wholes:
            whole = result[index]
            ends_with_it = whole.ended is None or (child.ended is not None and child.ended <= whole.ended + slack)
            touches = child.overlaps(
                replace(whole, started=whole.started - _ONE_SECOND, ended=whole.ended and whole.ended + _ONE_SECOND)
            )
            starts_with_it = child.started >= whole.started - slack
            is_part = whole.equipment in above and touches and starts_with_it and ends_with_it
            if is_part and not is_logged_apart(child, whole):
                result[index] = joined([whole, child], whole.equipment)
                break
        else:
            result.append(child)
    return result


def with_recurring(episodes: list[Episode]) -> list[Episode]:
    """The episodes, with a device's brief stops that keep coming joined into one, and likewise a limit.

    Episodes that the log declares, or that run through a gap in the data, stay apart.
    """

    def may_recur(episode: Episode) -> bool:
        is_brief = episode.kind == "curtailment" or (episode.kind == "outage" and episode.hours <= _BRIEF_STOP_HOURS)
        return is_brief and episode.states.height > 0 and not episode.declared and not episode.has_gap

    result = [episode for episode in episodes if not may_recur(episode)]
    groups: dict[object, list[Episode]] = {}
    for episode in sorted(filter(may_recur, episodes), key=lambda episode: episode.started):
        groups.setdefault((episode.kind, episode.equipment, episode.binding_review), []).append(episode)
    for alike in groups.values():
        for series in _near_each_other(alike, RECURS_WITHIN):
            result += [_recurring(series)] if len(series) >= RECURRING else series
    return result


def _recurring(series: list[Episode]) -> Episode:
    """The series as one episode. Stops get the cause `late_start` or `repeated_trips`."""
    whole = replace(joined(series, series[0].equipment), stops=len(series))
    if whole.kind != "outage":
        return whole
    at_dawn = sum(stop.is_at_dawn for stop in series)
    return replace(whole, cause="late_start" if at_dawn >= _MIN_LATE_START_SHARE * len(series) else "repeated_trips")
