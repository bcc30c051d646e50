"""Outages, curtailment and snow as occurrences, from the losses of each quarter hour and from the log."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta

import numpy as np
import polars as pl

from pvfleet.methods.events import sensors_of, touched
from pvfleet.methods.quality.inverters import SUNNY
from pvfleet.methods.timeline import END, utc_of
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import name_of, sensor_column
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant

# Hours of normal running in sunshine that end an occurrence.
_APART_HOURS = {"outage": 1.0, "curtailment": 1.0, "snow": 12.0}
_LONGEST_GAP = timedelta(days=7)  # without data, nothing says that it went on
_BRIEF_HOURS, _MILD = {"outage": 1.0, "curtailment": 2.0, "snow": 0.0}, 0.15
_NOISE, _LONGEST_NOISE = 0.01, 4.0  # a share of the energy, and hours; the crest of a clear day looks flat
_ONE_RECORD = 0.25  # hours
_INFERRED = "Inferred from a drop in the meter's daily yield. No inverter confirms it, so check it."
_NIGHT = timedelta(hours=18)
_UNMEASURED = "It went on while power or irradiance was missing, and that time's loss is not known."
_UNSURE = "It and others reported nothing. The meter's shortfall is shared among them."


@dataclass(frozen=True)
class Occurrence:
    kind: str
    equipment: str | None
    started: datetime
    ended: datetime | None
    losses: pl.DataFrame | None = None
    """`day`, `kwh` and `price`, with `time` and `seconds` where it is known by the record."""
    is_detected: bool = True
    declared: list[Event] = field(default_factory=list)
    remark: str | None = None

    def overlaps(self, other: "Occurrence") -> bool:
        return all(
            end is None or start < end for start, end in ((self.started, other.ended), (other.started, self.ended))
        )


def from_the_log(event: Event, zone: str) -> Occurrence:
    start, end = event.bounds
    return Occurrence(event.kind, event.equipment, utc_of(start, zone), end and utc_of(end, zone), None, False, [event])


def midnight(day: date, plant: Plant) -> datetime:
    return utc_of(datetime.combine(day, time.min), plant.site.zone)


def stoppages(
    records: pl.DataFrame, inverters_down: pl.DataFrame, sums: pl.DataFrame, plant: Plant
) -> list[Occurrence]:
    """`records` are those of `loss_records` with a `price`, and `inverters_down` each inverter's share of an outage."""
    rows = records.with_columns(is_sunny=(pl.col("poa") > SUNNY).fill_null(False)).with_row_index()
    shares = inverters_down.join(rows.select("time", "index", "down_kwh"), on="time")
    named_part = pl.Series(np.bincount(shares["index"].to_numpy(), shares["part"].to_numpy(), rows.height))
    unnamed = (1 - named_part.cast(pl.Float64)).round(9).clip(0)
    of_the_plant = _where_lost(pl.col("down_kwh") * unnamed + pl.col("inferred_kwh"))
    found = [
        *_episodes(rows.with_columns(kwh=of_the_plant), "outage"),
        *_episodes(rows.with_columns(kwh=_where_lost(pl.col("curtailment_kwh"))), "curtailment"),
        *_episodes(rows.with_columns(kwh=_where_lost(pl.col("snow_kwh"))), "snow"),
    ]
    # While the whole plant stands still, nothing says that an inverter is mended.
    neutral = rows.with_columns(pl.col("is_sunny") & (pl.col("down_share") < 1))
    for (inverter,), own in shares.partition_by("inverter", as_dict=True).items():
        lost = neutral.join(
            own.select("index", "is_unsure", kwh=pl.col("down_kwh") * pl.col("part")),
            on="index",
            how="left",
            maintain_order="left",
        )
        found += _episodes(lost, "outage", str(inverter))
    for gap in (*_plant_in_gaps(sums, plant), *_inverters_in_gaps(inverters_down.join(rows, on="time", how="anti"))):
        found = _with_gap(found, gap)
    merged = _with_the_log(found, plant, inverters_down["inverter"].unique().to_list())
    return [_with_no_loss(own, rows, plant) for own in merged if own.declared or not _is_trifling(own)]


def _where_lost(kwh: pl.Expr) -> pl.Expr:
    return pl.when(kwh > 0).then(kwh)


def _with_gap(found: list[Occurrence], gap: Occurrence) -> list[Occurrence]:
    """An outage in a gap of the data continues those that end or start within a night of it."""
    widened = replace(gap, started=gap.started - _NIGHT, ended=gap.ended and gap.ended + _NIGHT)

    def continues(own: Occurrence) -> bool:
        return (own.kind, own.equipment) == (gap.kind, gap.equipment) and own.overlaps(widened)

    return [*(own for own in found if not continues(own)), _joined([gap, *filter(continues, found)], gap.equipment)]


def _plant_in_gaps(sums: pl.DataFrame, plant: Plant) -> Iterator[Occurrence]:
    is_stopped = pl.col("stood_still") > 0
    for own in sums.with_columns(run=is_stopped.rle_id()).filter(is_stopped).partition_by("run"):
        start, end = own["day"][0], own["day"][-1] + timedelta(days=1)
        yield Occurrence("outage", None, midnight(start, plant), midnight(end, plant), remark=_UNMEASURED)


def _inverters_in_gaps(down: pl.DataFrame) -> Iterator[Occurrence]:
    is_new = (pl.col("time").diff() > _NIGHT).fill_null(True)
    spells = down.sort("time").with_columns(spell=is_new.cum_sum().over("inverter"))
    for own in spells.partition_by("inverter", "spell"):
        if own.height * _ONE_RECORD >= _BRIEF_HOURS["outage"]:
            end = own["time"][-1] + timedelta(hours=_ONE_RECORD)
            yield Occurrence("outage", own["inverter"][0], own["time"][0], end, remark=_UNMEASURED)


def _episodes(rows: pl.DataFrame, kind: str, equipment: str | None = None) -> Iterator[Occurrence]:
    """`kwh` is null outside them. Nights do not split one, since only time in sunshine counts as normal running."""
    is_lost = pl.col("kwh").is_not_null()
    seconds = pl.col("seconds").cast(pl.Int64) * (pl.col("is_sunny") & ~is_lost)
    # Only power above a limit shows that it was lifted.
    is_above = (pl.col("power") > pl.when(is_lost).then("power").forward_fill()).fill_null(False)
    normal = (seconds * is_above if kind == "curtailment" else seconds).cum_sum()
    lost = rows.with_columns(normal=normal, normal_after=seconds.cum_sum(reverse=True)).filter(is_lost)
    is_new = (pl.col("normal").diff() >= _APART_HOURS[kind] * HOUR) | (pl.col("time").diff() > _LONGEST_GAP)
    for own in lost.with_columns(episode=is_new.fill_null(True).cum_sum()).partition_by("episode"):
        is_over = own["normal_after"][-1] > 0
        is_inferred = kind == "outage" and not equipment and 2 * own["inferred_kwh"].sum() > own["kwh"].sum()
        remark = _INFERRED if is_inferred else _UNSURE if equipment and _mostly(own["is_unsure"]) else None
        losses = own.select("time", "seconds", "day", "kwh", "price", "possible_kwh")
        yield Occurrence(
            kind, equipment, own["time"][0], own.select(END)[-1, 0] if is_over else None, losses, remark=remark
        )


def _mostly(holds: pl.Series) -> bool:
    return 2 * holds.sum() > len(holds)


def _is_trifling(own: Occurrence) -> bool:
    """A cloud over a part of the plant, or an inverter that wakes late, imitates what is both brief and mild."""
    if own.losses is None or own.remark == _UNMEASURED:
        return False
    hours, share = own.losses.select(pl.sum("seconds") / HOUR, pl.sum("kwh") / pl.sum("possible_kwh")).row(0)
    if own.equipment:
        return bool(hours <= _ONE_RECORD)
    is_noise = own.kind == "curtailment" and share < _NOISE and hours < _LONGEST_NOISE
    return bool(is_noise or (hours < _BRIEF_HOURS[own.kind] and share < _MILD))


def _with_the_log(found: list[Occurrence], plant: Plant, inverters: list[str]) -> list[Occurrence]:
    """An entry joins everything detected that it overlaps, on each piece of equipment that it is about."""
    for event in plant.declared("outage", "curtailment"):
        entry = from_the_log(event, plant.site.zone)
        near = [own for own in found if own.kind == event.kind and own.overlaps(entry)]
        about = _meant(event, near, inverters, plant.site.zone)
        found = [own for own in found if not any(own is other for other in about)]
        found += [
            _joined([entry, *(own for own in about if own.equipment == equipment)], equipment or event.equipment)
            for equipment in dict.fromkeys(own.equipment for own in about)
        ] or [entry]
    return found


def _meant(event: Event, near: list[Occurrence], inverters: list[str], zone: str) -> list[Occurrence]:
    unnamed = [own for own in near if own.equipment is None]
    if event.equipment:
        names = map(name_of, sensors_of(event, [sensor_column("inverter_power", own) for own in inverters]))
        wanted = {*names, event.equipment}
        # Without inverter data, its loss shows only at the meter.
        return [own for own in near if own.equipment in wanted] or [own for own in unnamed if not own.declared]
    # An entry that names no equipment is about an inverter only if that outage lies mostly within it.
    within = [
        own for own in near if own.equipment and own.losses is not None and _mostly(touched(own.losses, [event], zone))
    ]
    return [*unnamed, *(own for own in within if not own.declared)] if unnamed else within


def _joined(parts: list[Occurrence], equipment: str | None) -> Occurrence:
    losses, ends = [own.losses for own in parts if own.losses is not None], [own.ended for own in parts if own.ended]
    return Occurrence(
        parts[0].kind,
        equipment,
        min(own.started for own in parts),
        max(ends) if len(ends) == len(parts) else None,
        pl.concat(losses) if losses else None,
        any(own.is_detected for own in parts),
        sorted((event for own in parts for event in own.declared), key=lambda event: event.bounds[0]),
        _UNMEASURED if any(own.remark == _UNMEASURED for own in parts) else None,
    )


def _with_no_loss(own: Occurrence, rows: pl.DataFrame, plant: Plant) -> Occurrence:
    """A declared event that the data does not show cost nothing. Without data, its cost is not known."""
    if own.is_detected:
        return own
    seen = rows.filter(touched(rows, own.declared, plant.site.zone))
    if seen.is_empty():
        return replace(own, remark="Power or irradiance is missing for all of its daylight.")
    return replace(
        own, losses=seen.select("time", "seconds", "day", "price", kwh=0.0), remark="The data shows no loss."
    )
