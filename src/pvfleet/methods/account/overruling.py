"""A person has the last word: what reviews, the log and the plant file change in the account."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import polars as pl

from pvfleet.methods.account.episodes import Episode, episodes_of
from pvfleet.methods.account.reviews import reviews_of
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.events import touched
from pvfleet.methods.timeline import END
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.reviews import OVERRULED_DAYS, OVERRULED_STATES, STATE_CHANGES, Review

# The review of what the plant file does not let pvfleet infer. Such an episode is not listed.
SWITCHED_OFF = Review(decision="reject")
_POWER_OF = {"outage": "down_kw", "snow": "snow_kw", "curtailment": "curtailed_kw"}
_ROW = ["time", "equipment", "state"]


@dataclass(frozen=True)
class Overruled:
    """The tables `overruled_states` and `overruled_days`, and the account after them."""

    states: pl.DataFrame
    days: pl.DataFrame
    devices: pl.DataFrame
    """`device_states` without the stops that are outages no longer."""


def may_overrule(plant: Plant, reviews: Sequence[Review]) -> bool:
    """Whether the plant has a review, an open ticket, an entry of `no_fault` or an inference that is switched off."""
    tickets = any(event.is_open_ticket for event in plant.declared("outage"))
    return bool(reviews or tickets or plant.declared("no_fault") or plant.tracking.infer.switched_off)


def data_end(states: pl.DataFrame) -> datetime:
    """The end of the last record."""
    end: datetime = states.select(END.max()).item()
    return end


def no_fault(event: Event) -> Review:
    """An entry of `no_fault` as a review that rejects."""
    return Review(decision="reject", note=" · ".join(filter(None, ["The log says no_fault.", event.note])))


def detected_episodes(
    devices: pl.DataFrame, states: pl.DataFrame, equipment: Equipment, plant: Plant, reviews: Sequence[Review]
) -> list[Episode]:
    """The episodes of `device_states`, each with the review that holds for it.

    An entry of `no_fault` takes only its time and its equipment out of an episode. That part becomes a rejected one.
    """
    zone, rejected = plant.site.zone, list[Episode]()
    for event in plant.declared("no_fault"):
        is_within = touched(devices, [event], zone)
        if event.equipment:
            is_within &= devices["equipment"].is_in(equipment.named_by(event)).fill_null(False)
        cleared = episodes_of(devices.filter(is_within), states, equipment, plant)
        rejected += [replace(episode, review=no_fault(event)) for episode in cleared]
        devices = devices.filter(~is_within)
        if not event.equipment:  # such time says nothing of a device that was down before and after it
            states = states.with_columns(pl.col("is_seen") & ~touched(states, [event], zone))
    return reviewed([*rejected, *episodes_of(devices, states, equipment, plant)], plant, reviews, data_end(states))


def reviewed(episodes: Sequence[Episode], plant: Plant, reviews: Sequence[Review], end: datetime) -> list[Episode]:
    """The episodes, each with its review. `end` is the end of the data.

    A review that confirms or rejects wins over `no_fault` in the log. That wins over an inference that is switched off,
    which rejects only the inferred episodes that the log does not touch.
    """
    result = []
    for episode, review in zip(episodes, reviews_of(episodes, reviews, end), strict=True):
        is_off = episode.kind in plant.tracking.infer.switched_off and episode.is_inferred
        standing = episode.review or (SWITCHED_OFF if is_off and not _is_logged(episode, plant) else None)
        if review and standing and not review.decision:
            review = replace(review, decision=standing.decision)
        result.append(replace(episode, review=review or standing))
    return result


def _is_logged(episode: Episode, plant: Plant) -> bool:
    entries = [event for event in plant.declared("outage", "curtailment") if event.kind == episode.kind]
    return bool(touched(episode.states, entries, plant.site.zone).any())


def overruled(episodes: Sequence[Episode], devices: pl.DataFrame, trackers: pl.DataFrame, zone: str) -> Overruled:
    """What reviews and open tickets change in each quarter hour and each day.

    `episodes` have their reviews and the log's entries. `devices` is `device_states`, and `trackers` has each tracker's
    daily `within_5_deg`.
    """
    changes = [_changes(episode, zone) for episode in episodes if episode.review or episode.open_ticket]
    if not changes:
        return Overruled(frame(OVERRULED_STATES), frame(OVERRULED_DAYS), devices)
    rows = pl.concat(changes)
    states = rows.group_by("time", "day").agg(
        pl.sum(*STATE_CHANGES), pl.any("is_settled", "is_cleared", "is_lifted"), pl.max("held_kw")
    )
    rejected = rows.filter("is_rejected")
    strings = devices.filter(cause="dc_fault", evidence="reading").with_columns(short="share")
    off_target = trackers.with_columns(short=1 - pl.col("within_5_deg"))
    days = _rejected_part(strings, rejected.filter(cause="dc_fault"), "dc_in_service").join(
        _rejected_part(off_target, rejected.filter(cause="tracker_stall"), "availability_tracker"),
        on="day",
        how="full",
        coalesce=True,
    )
    return Overruled(
        conformed(OVERRULED_STATES, states.sort("time")),
        conformed(OVERRULED_DAYS, days.sort("day")),
        devices.join(rows.filter("is_cleared"), on=_ROW, how="anti", nulls_equal=True, maintain_order="left"),
    )


def _changes(episode: Episode, zone: str) -> pl.DataFrame:
    """For each of an episode's rows, what is to be added to the shares and powers of `states`.

    The loss leaves the kind that it was detected as, and goes to the one that it counts as. A rejected episode counts
    as none. A decision also takes an outage out of the inferred share.
    """
    review, rows, detected_as = episode.review or Review(), episode.states, episode.kind
    counts_as = None if review.is_rejected else review.kind or detected_as
    share, excuses = pl.col("share"), [event for event in episode.declared if event.excused]
    was_excused = touched(rows, excuses, zone) & (detected_as == "outage")
    has_excused_ticket = bool(episode.open_ticket and episode.open_ticket.excused)
    is_excused = (was_excused | review.excused | has_excused_ticket) & (counts_as == "outage")
    is_settled = bool(review.decision) or counts_as != detected_as
    was_inferred = pl.col("evidence").is_in(["model", "presumed"]) & (detected_as == "outage")
    moved = {kind: int(counts_as == kind) - int(detected_as == kind) for kind in _POWER_OF}
    return rows.select(
        *_ROW,
        "day",
        "cause",
        down_share=share * moved["outage"],
        excused_share=share * (is_excused.cast(pl.Int8) - was_excused.cast(pl.Int8)),
        inferred_share=-share * (was_inferred & is_settled),
        **{column: pl.col("lost_kw").fill_null(0) * moved[kind] for kind, column in _POWER_OF.items()},
        is_settled=pl.col("equipment").is_null() & (is_settled and detected_as in ("snow", "underperformance")),
        is_cleared=pl.lit(moved["outage"] < 0),
        is_lifted=pl.lit(moved["curtailment"] < 0),
        held_kw=pl.when(moved["curtailment"] > 0).then("power"),
        is_rejected=pl.lit(review.is_rejected),
    )


def _rejected_part(shortfalls: pl.DataFrame, rejected: pl.DataFrame, name: str) -> pl.DataFrame:
    """For each day, the share of the devices' `short` that belongs to rejected events, as the column `name`."""
    marked = rejected.select("equipment", "day", is_rejected=True).unique()
    rows = shortfalls.join(marked, on=["equipment", "day"], how="left")
    part = (pl.col("short").filter("is_rejected").sum() / pl.sum("short")).fill_nan(0).clip(0, 1)
    return rows.group_by("day").agg(part.alias(name)).filter(pl.col(name) > 0)


def with_overruled(states: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """Records with the columns of `states`, with these rows of `overruled_states` applied.

    What was taken for an outage stays out of trends, where it would only come back as a step change.
    """
    if changes.is_empty():
        return states
    change = states.select("time").join(changes, on="time", how="left", maintain_order="left")
    is_settled, is_cleared, is_lifted = (
        change[name].fill_null(False) for name in ("is_settled", "is_cleared", "is_lifted")
    )
    added = {name: (pl.col(name) + change[name].fill_null(0)).round(6).clip(0) for name in STATE_CHANGES}
    is_changed = change["day"].is_not_null()
    down = pl.col("down_share").clip(None, 1)
    return states.with_columns(
        **{name: pl.when(is_changed).then(value).otherwise(name) for name, value in added.items()},
        **{name: pl.col(name) * ~is_settled for name in ("snowed_share", "dropped_share")},
        plateau_kw=pl.when(~is_lifted).then(pl.coalesce("plateau_kw", change["held_kw"])),
        is_unclear=pl.col("is_unclear") | is_cleared,
        is_declared_down=pl.col("is_declared_down") & ~is_cleared,
    ).with_columns(
        down, *(pl.min_horizontal(name, down) for name in ("excused_share", "inferred_share", "brief_share"))
    )
