"""The account's episodes as rows and as findings. Every sentence about them is made here, from their data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl
from pydantic import JsonValue

from pvfleet.digits import in_digits
from pvfleet.methods.account.episodes import Episode, with_recurring
from pvfleet.methods.account.identity import with_ids
from pvfleet.methods.account.log import from_the_log, stops_in_gaps, with_stops_in_gaps, with_the_log
from pvfleet.methods.account.overruling import SWITCHED_OFF, data_end, detected_episodes, no_fault, reviewed
from pvfleet.methods.account.reviews import CHECK_IT, NO_CAUSE, with_review
from pvfleet.methods.arrays import as_float
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.methods.events import touched
from pvfleet.methods.findings import base
from pvfleet.methods.findings.base import Finding, days_with, duration
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operations import EPISODE_LOSSES, EPISODES, ListedEvent
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.reviews import Review
from pvfleet.schemas.zones import rules

_MIN_DEVICE_STOP_HOURS = 0.25
"""A device's stop is listed only if it lasts more than this many hours of sunshine."""
_SLOW_TO_WAKE_HOURS = 0.12
"""A stop at dawn or dusk that loses less than this many hours of full load is a slow start. It is no fault, however
often it comes."""
_MIN_INVERTER_DAWN_LOSS_HOURS = 0.6
"""An inverter's stop at dawn or dusk is listed only if it loses at least this many hours of full load, with its
recurrences."""
_MIN_PLANT_DAWN_LOSS_HOURS = _SLOW_TO_WAKE_HOURS * 2
"""The plant's stop at dawn or dusk is listed only if it loses at least this many hours of full load, with its
recurrences."""
_BRIEF_HOURS = {"outage": 1.0, "curtailment": 2.0}
"""An event of the plant is brief if it lasts less than this many hours. One that is brief and mild is not listed, since
a cloud over a part of the plant imitates it."""
_MILD_SHARE = 0.15
"""An event of the plant is mild if it takes less than this share of the power on average. A stow is listed only if it
takes this share in some record."""
_MIN_STOW_HOURS = 1.0
"""A stow is listed only if it lasts at least this many hours of sunshine."""
_NOISE_SHARE = 0.01
"""An outage or a limit of the plant that takes less than this share of the power must last long to be listed. The crest
of a clear day looks flat."""
_MAX_NOISE_HOURS = 6.0
"""An outage or a limit of the plant is listed from this many hours, however little it takes."""
_MIN_EXCUSED_SHARE = 0.98
"""An event is excused as a whole if the log's excuses cover at least this share of its loss. A log's times are
rounded."""
_MIN_FINDING_HOURS = 1.0
"""An event also gives a finding from this many hours of sunshine. A silent inverter does so on a day with this many."""
_MIN_CURTAILMENT_FINDING_HOURS = 0.75
"""Curtailment gives a finding from this many hours of sunshine."""
_MAX_DROP_SHARE = 0.9
"""A loss of the plant that only the model shows is an `output_drop` if it takes less than this share of the power."""
_MIN_RAN_AGAIN_HOURS = 24.0
"""A logged outage gives a finding if its equipment runs for this many hours of sunshine within it, and stops again."""
_SILENCE_BRIDGE_DAYS = 2
"""An inverter's silent days are one finding if they are at most this many days apart."""

_ONE_LEVEL_SHARE = 0.03  # a message gives one level for limits that differ by no more than this
_ANY_GAP_DAYS = 10**6  # joins all days into one stretch
_INFERRED = "Inferred from a drop in the meter's daily yield. No inverter confirms it" + CHECK_IT
_REMARKS = {
    "presumed": "It stopped, and then reported nothing. It is taken to have stayed down" + CHECK_IT,
    "shared": "It and others reported nothing. The meter's shortfall is shared among them.",
}
_SHAPES: dict[str | None, str] = {
    "dc_fault": "It lacks the same share in all hours, as when strings are off.",
    "tracker_stall": "It lacks far more in some hours than in others, as when trackers stand still.",
    "derating": "It is held down in strong light, and does well in weak light.",
    "shading": "The loss grows, as under vegetation.",
}
_IN_THE_DARK = "The plant made nothing while irradiance was missing: an outage, or snow. Its loss is not known."
_UNMEASURED = "It went on while power or irradiance was missing, and that time's loss is not known."


@dataclass(frozen=True)
class Listing:
    """The tables `episodes`, `episode_losses` and `findings`, and the memo that keeps the ids for the next run."""

    episodes: pl.DataFrame
    losses: pl.DataFrame
    findings: pl.DataFrame
    memo: JsonValue


def listed_episodes(
    devices: pl.DataFrame,
    states: pl.DataFrame,
    sums: pl.DataFrame,
    equipment: Equipment,
    inverters: Sequence[Inverter],
    plant: Plant,
    reviews: Sequence[Review],
    plant_id: str,
    memo: JsonValue,
) -> Listing:
    """The plant's outages, curtailment, snow and underperformance, with their losses and findings.

    `devices`, `states` and `sums` are the whole history's `device_states`, `states` and `daily_sums`. `memo` is that of
    the last listing.

    The detected episodes are joined with the outages in gaps, and then with the log. Noise is dropped, recurring stops
    are joined, and what is still trifling is dropped too. A rejected event keeps its row, and has neither a loss nor a
    finding.
    """
    zone, end = plant.site.zone, data_end(states)
    gaps = reviewed([_unless_no_fault(gap, plant) for gap in stops_in_gaps(sums, zone)], plant, reviews, end)
    episodes = with_stops_in_gaps(detected_episodes(devices, states, equipment, plant, reviews), gaps)
    episodes = with_the_log([episode for episode in episodes if episode.review is not SWITCHED_OFF], plant, equipment)
    only_declared = reviewed([episode for episode in episodes if not episode.is_detected], plant, reviews, end)
    most_kw: dict[str | None, float] = {inverter.id: inverter.most_kw for inverter in inverters}
    most_kw[None] = float(states.select(pl.max("healthy_kw").fill_null(0)).item())
    episodes = [*only_declared, *(e for e in episodes if e.is_detected and not _is_noise(e, most_kw))]
    episodes = [episode for episode in with_recurring(episodes) if not _is_trifling(episode, most_kw)]
    episodes.sort(key=lambda episode: (episode.started, episode.kind, episode.equipment or ""))
    rows, memo = with_ids([_listed(episode, states, zone) for episode in episodes], plant_id, memo)
    rows = [with_review(row, episode.review) for episode, row in zip(episodes, rows, strict=True)]
    standing = [(episode, row) for episode, row in zip(episodes, rows, strict=True) if row.status != "rejected"]
    losses = [_losses(episode, row, zone) for episode, row in standing]
    findings = [finding for e, row in standing if row.kind == e.kind and (finding := _finding(e, row))]
    findings += (finding for episode, row in standing for finding in _blank_ends(episode, row, zone))
    findings += _later_stops(standing, states)
    return Listing(
        frame(EPISODES, [{name: getattr(row, name) for name in EPISODES.columns} for row in rows]),
        pl.concat([frame(EPISODE_LOSSES), *losses]),
        frame(FINDINGS, [*findings, *_silences(devices)]),
        memo,
    )


def _losses(episode: Episode, row: ListedEvent, zone: str) -> pl.DataFrame:
    """The event's rows of `episode_losses`, each with its `category`, and `is_marked` if it is excused.

    Of two entries of the log that cover a quarter hour, the one that starts later gives its category. A review's
    category replaces both.
    """
    rows, review = episode.states.drop_nulls("lost_kwh"), episode.review or Review()
    category, is_marked = pl.lit(None, pl.String), pl.lit(review.excused)
    for event in episode.declared:
        is_within = pl.lit(touched(rows, [event], zone) | (event is episode.open_ticket))
        category = pl.when(is_within).then(pl.lit(event.category)).otherwise(category) if event.category else category
        is_marked |= is_within & event.excused
    category = pl.lit(review.category) if review.category else category
    return conformed(EPISODE_LOSSES, rows.with_columns(id=pl.lit(row.id), category=category, is_marked=is_marked))


def _unless_no_fault(gap: Episode, plant: Plant) -> Episode:
    """The outage in a gap of the data, rejected if an entry of `no_fault` for the plant covers it.

    Such an outage has no quarter hours to take out, so the entry must cover all of it.
    """
    for event in (event for event in plant.declared("no_fault") if not event.equipment):
        entry = from_the_log(event, plant.site.zone)
        if entry.ended and gap.ended and entry.started <= gap.started and gap.ended <= entry.ended:
            return replace(gap, review=no_fault(event))
    return gap


def _is_noise(episode: Episode, most_kw: Mapping[str | None, float]) -> bool:
    """Whether it is no fault however often it comes: a slow start at dawn, or the flat crest of a clear day."""
    if episode.kind == "curtailment":
        return _is_trifling(episode, most_kw)
    return _loses_at_dawn_less_than(_SLOW_TO_WAKE_HOURS, episode, most_kw)


def _loses_at_dawn_less_than(full_load_hours: float, episode: Episode, most_kw: Mapping[str | None, float]) -> bool:
    """Whether it is an undeclared stop at dawn or dusk whose loss is known, and under so many hours at `most_kw`."""
    if episode.kind != "outage" or episode.declared or episode.has_gap or episode.equipment not in most_kw:
        return False
    is_at_the_edge = episode.is_at_dawn or not episode.states["is_seen"][-1]
    lost = episode.states["lost_kwh"]
    return bool(is_at_the_edge and not lost.has_nulls() and lost.sum() < full_load_hours * most_kw[episode.equipment])


def _is_trifling(episode: Episode, most_kw: Mapping[str | None, float]) -> bool:
    """Whether an undeclared episode is too small to be listed.

    A cloud over a part of the plant, or a shadow at dawn, imitates what is both brief and mild. `most_kw` has each
    inverter's highest power, and the plant's under None.
    """
    if episode.declared or episode.has_gap:
        return False
    if episode.cause == "stow":
        return bool(episode.hours < _MIN_STOW_HOURS or as_float(episode.states["share"].max()) < _MILD_SHARE)
    if episode.kind in ("snow", "underperformance"):
        return bool(episode.states["lost_kwh"].sum() <= 0)
    if episode.equipment:
        return episode.hours <= _MIN_DEVICE_STOP_HOURS or _loses_at_dawn_less_than(
            _MIN_INVERTER_DAWN_LOSS_HOURS, episode, most_kw
        )
    if _loses_at_dawn_less_than(_MIN_PLANT_DAWN_LOSS_HOURS, episode, most_kw):
        return True
    hours, share = episode.states.select(base.HOURS, pl.mean("share")).row(0)
    return bool(
        (hours < _BRIEF_HOURS[episode.kind] and share < _MILD_SHARE)
        or (hours < _MAX_NOISE_HOURS and share < _NOISE_SHARE)
    )


def _listed(episode: Episode, states: pl.DataFrame, zone: str) -> ListedEvent:
    """The episode as a row of `events`, without its id and its review.

    `lost_kwh` is the sum of its known losses, and `excused_kwh` the part that excused entries of the log cover. It is
    `excused` if all of its entries are, and they cover nearly all of that loss.
    """
    excuses, rows = [event for event in episode.declared if event.excused], episode.states.drop_nulls("lost_kwh")
    is_excused = bool(excuses) and len(excuses) == len(episode.declared)
    lost_kwh = excused_kwh = None
    remark = _remark(episode)
    if rows.height:
        lost_kwh = float(rows["lost_kwh"].sum())
        is_open_excuse = bool(episode.open_ticket and episode.open_ticket.excused)
        excused_kwh = float(rows.filter(touched(rows, excuses, zone) | is_open_excuse)["lost_kwh"].sum())
        is_excused &= excused_kwh >= _MIN_EXCUSED_SHARE * lost_kwh
    elif not episode.is_detected:
        # A declared event that the data does not show cost nothing. Without data, its cost is not known.
        valid_records = states.filter(touched(states, episode.declared, zone), "is_seen")["healthy_kw"].count()
        lost_kwh = excused_kwh = 0.0 if valid_records else None
        remark = (
            "The data shows no loss." if valid_records else "Power or irradiance is missing for all of its daylight."
        )
    return ListedEvent(
        kind=episode.kind,
        equipment=episode.equipment,
        started=episode.started,
        ended=episode.ended,
        lost_kwh=lost_kwh,
        lost_revenue=None,
        origin="detected" if not episode.declared else "both" if episode.is_detected else "declared",
        excused=is_excused,
        excused_kwh=excused_kwh if episode.kind != "underperformance" else None,
        note=" · ".join(dict.fromkeys(filter(None, [*(event.note for event in episode.declared), remark]))) or None,
        cause=episode.cause,
        inferred=episode.is_inferred,
        category=", ".join(dict.fromkeys(event.category for event in episode.declared if event.category)) or None,
    )


def _remark(episode: Episode) -> str | None:
    """The sentence that says what the data shows of an episode, or how sure that is, if there is one."""
    if episode.has_gap and episode.states.is_empty():
        return _IN_THE_DARK
    if episode.has_gap or episode.states["lost_kwh"].has_nulls():
        return _UNMEASURED
    if episode.kind == "underperformance":
        if remark := episode.states["remark"][0]:
            return f"{remark} All of its trackers do so." if episode.states["equipment"].n_unique() > 1 else str(remark)
        if episode.cause and not episode.equipment:
            return f"The trackers were off the sun, and the plant made about {_percent_short(episode)} less meanwhile."
        if episode.equipment:
            return f"It runs about {_percent_short(episode)} below its peers. {_SHAPES.get(episode.cause, '')}".strip()
        return (
            f"In the hours affected, the plant made about {_percent_short(episode)} less than when healthy.{NO_CAUSE}"
        )
    if episode.cause:
        what = "It started late" if episode.cause == "late_start" else "It stopped"
        return f"{what} {episode.stops} times, for {duration(_in_sunshine(episode))} of sunshine in all."
    if episode.kind == "outage" and episode.rests_on("model") and not episode.declared:
        return f"The plant made about {_percent_short(episode)} less. {_INFERRED}"
    return next(
        (text for evidence, text in _REMARKS.items() if episode.rests_on(evidence) and not episode.declared), None
    )


def _percent_short(episode: Episode) -> str:
    """The lost energy as a percentage of the lost and the produced together, over the records that are short."""
    lost, made = episode.states.select(pl.sum("lost_kwh"), (pl.col("power") * pl.col("seconds")).sum() / HOUR).row(0)
    return f"{100 * lost / max(lost + made, 1e-9):.0f} %"


def _in_sunshine(episode: Episode) -> pl.DataFrame:
    return episode.states.filter("is_seen").with_columns(pl.col("seconds") * pl.col("time_share"))


def _finding(episode: Episode, row: ListedEvent) -> Finding | None:
    """An episode's finding: `curtailment`, `snow`, `output_drop`, `inverter_down` or `plant_down`.

    A brief episode has none. Nor has a stop of the whole plant that the log knows of, or a weak device.
    """
    is_at_meter = not episode.equipment or episode.states["equipment"].is_null().all() or episode.rests_on("log")
    is_known = episode.kind == "outage" and episode.declared and is_at_meter
    min_hours = _MIN_CURTAILMENT_FINDING_HOURS if episode.kind == "curtailment" else _MIN_FINDING_HOURS
    if episode.hours < min_hours or is_known:
        return None
    rows = _in_sunshine(episode)
    (days,) = base.episodes(rows["day"], bridge=_ANY_GAP_DAYS)
    when, device = f"for {duration(rows)} of sunshine {days}", episode.equipment
    is_unexplained = episode.rests_on("model") and not device and not episode.cause
    if episode.kind == "curtailment":
        low, high = rows.select(low=pl.min("power"), high=pl.max("power")).row(0)
        level = (
            f"{in_digits(high)} kW"
            if high <= low + _ONE_LEVEL_SHARE * abs(low)
            else f"limits from {in_digits(low)} to {in_digits(high)} kW"
        )
        kind, message = "curtailment", f"Power is held at {level}, below what the plant can deliver, {when}."
    elif episode.kind == "snow":
        kind = "snow"
        message = (
            f"Snow seems to lie on the modules {days}. It costs no availability, and those days stay out of trends."
        )
    elif is_unexplained and rows["share"].to_numpy().mean() < _MAX_DROP_SHARE:
        booked = "It counts as an outage" if episode.kind == "outage" else "It costs no availability"
        kind = "output_drop"
        message = (
            f"Output is about {_percent_short(episode)} low {days}, after a sudden drop. {booked}, and those "
            "days stay out of trends."
        )
    elif episode.kind == "underperformance":
        return None
    elif device:
        kind, message = "inverter_down", f'"{device}" was down {when}. {_remark(episode) or ""}'.strip()
    else:
        kind, message = "plant_down", f"The plant made no power {when}."
    channel, sensor = ("inverter_power", device) if kind == "inverter_down" else ("power", None)
    return Finding(kind, channel, sensor, days.first, days.last, message, row.id)


def _blank_ends(episode: Episode, row: ListedEvent, zone: str) -> Iterator[Finding]:
    """An `event_unclear` finding for each entry without an end, if the episode outlasts the entry's day.

    There is none if another entry covers the episode's end.
    """
    if episode.states.is_empty() or touched(episode.states.tail(1), episode.declared, zone).any():
        return
    last = episode.states["day"][-1]
    until = "is still going on" if row.ended is None else f"went on until {row.ended.astimezone(rules(zone)):%Y-%m-%d}"
    for event in (event for event in episode.declared if event.end is None and event.days[1] < last):
        taken = "for as long as that" if event.is_open_ticket else "for its own day alone"
        what = f'"{episode.equipment}"' if episode.equipment else "the plant"
        message = (
            f"The log's {event.kind} of {event.start} has no end, and that of {what} {until}. The entry is taken to "
            f"last {taken}. Give it an end."
        )
        yield Finding("event_unclear", None, episode.equipment, event.days[0], last, message, row.id)


def _later_stops(listed: Sequence[tuple[Episode, ListedEvent]], states: pl.DataFrame) -> Iterator[Finding]:
    """An `event_unclear` finding for each logged outage that takes in a stop long after the equipment ran again."""
    seen_hours = (states["seconds"] * states["is_seen"]).cum_sum() / HOUR
    for episode, row in listed:
        if episode.kind != "outage" or len(episode.declared) != 1 or episode.states.is_empty():
            continue
        ran = seen_hours.gather(states["time"].search_sorted(episode.states["time"])).diff()
        days = episode.states.filter(ran >= _MIN_RAN_AGAIN_HOURS, pl.col("evidence") != "log")["day"]
        if len(days):
            what = f'"{episode.equipment}"' if episode.equipment else "the plant"
            message = (
                f"The log's outage of {episode.declared[0].start} also covers a stop of {what} on {days[0]}, though it "
                "ran for days in between. If that stop is another one, correct the entry's end."
            )
            yield Finding("event_unclear", None, episode.equipment, days[0], days[-1], message, row.id)


def _silences(devices: pl.DataFrame) -> Iterator[Finding]:
    """An `inverter_silent` finding for each stretch of days on which an inverter, or all of them, was silent."""
    for (device,), rows in devices.filter(state="silent").partition_by("equipment", as_dict=True).items():
        rows = days_with(rows, _MIN_FINDING_HOURS)
        for days in base.episodes(rows["day"], bridge=_SILENCE_BRIDGE_DAYS):
            who, it, link = (
                (f'"{device}"', "it", "its data link")
                if device
                else ("Every inverter", "the plant", "their data links")
            )
            message = (
                f"{who} reported nothing or zero for {duration(days.of(rows))} of sunshine {days}, while the meter "
                f"shows that {it} was producing. Check {link}."
            )
            yield Finding("inverter_silent", "inverter_power", device and str(device), days.first, days.last, message)
