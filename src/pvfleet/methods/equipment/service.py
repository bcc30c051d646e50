"""When each inverter was a part of the plant: as declared, or as its readings show."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter, highest_powers, measured_sizes
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.timeline import midnight
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.equipment import EQUIPMENT
from pvfleet.schemas.zones import rules

_UNBUILT_WITHOUT_READINGS_DAYS = 45
"""An inverter that first produces at least this many days after the others counts as not yet built until then, if its
readings also begin about then."""
_UNBUILT_WITH_ZEROS_DAYS = 180
"""An inverter that has long read zero counts as not yet built only if it first produces at least this many days after
the others. Otherwise it was down."""
_SAME_CHANGE_WITHIN = timedelta(days=30)
"""An inverter's first or last production belongs to a `capacity_change` within this time of it. Its readings count as
beginning with its production if they begin within this time before."""
_MAX_REPLACEMENT_TIME = timedelta(days=365)
"""A replacement is recognised only if the new inverter first produces within this time of the old one's last power."""
_MAX_LN_SIZE_RATIO = 0.25
"""A replacement is recognised only if the natural logarithms of the two inverters' sizes differ by less than this."""
_UNLOGGED_INVERTER_SHARE = 0.5
"""The meter shows an inverter that is not logged if its ratio to the logged power is higher by more than this share of
one inverter."""
_MIN_SHARE_OF_RATING = 0.98
"""An inverter's highest power is taken to be at least this share of its declared `ac_kw`."""

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class _Life:
    """An inverter that has produced: its first reading, and its first and last production."""

    inverter: str
    first_read: date
    first_day: date
    last_day: date
    first_ran: datetime
    last_ran: datetime


@dataclass(frozen=True)
class Service:
    inverters: list[Inverter]
    replaced: dict[str, str]
    """The predecessor of each inverter that took another's place."""
    findings: list[Finding]


def inverters_in_service(days: pl.DataFrame, meter_share: pl.DataFrame, equipment: Equipment, plant: Plant) -> Service:
    """Each inverter with its size, its highest power and its time in service, and findings on what was inferred.

    `days` is all years' `inverter_days`. `meter_share` has each day's power at the meter over that of the inverters. A
    declared `start` or `end` wins over an inferred addition or retirement. A replaced inverter serves until its
    successor starts, and the sizes of the inverters that replace none add up to 1.
    """
    columns, zone, ran = equipment.inverters, plant.site.zone, pl.col("first_ran").is_not_null()
    summary = days.group_by("inverter", maintain_order=True).agg(
        pl.min("first_ran"),
        pl.max("last_ran"),
        first_read=pl.col("day").filter("is_read").min(),
        first_day=pl.col("day").filter(ran).min(),
        last_day=pl.col("day").filter(ran).max(),
    )
    lives = {life.inverter: life for life in rows_as(_Life, summary.drop_nulls("first_ran"))}
    sizes = _sizes(days, equipment)
    declared = {name: d.replaces for name, d in equipment.devices.items() if name in columns and d.replaces in columns}
    recognised = _replacements(lives, sizes, declared, meter_share, equipment)
    replaced = {new: old for new, old in (declared | recognised).items() if old}
    added = dict(_added(lives, set(replaced), meter_share, equipment, plant))
    since = {name: midnight(day, zone) for name, (day, _) in added.items()}
    until = {name: midnight(day, zone) for name, day in _retired(lives, equipment, plant)}
    for name in columns:
        device = equipment.devices[name]
        since |= {name: midnight(device.first_day, zone)} if device.first_day else {}
        until |= {name: midnight(device.last_day + _DAY, zone)} if device.last_day else {}
    for new, old in replaced.items():
        # The array stands idle until the new one first runs, and that time is the old one's outage.
        if change := _handover(lives.get(new), since.get(new)):
            since[new], until[old] = change, change
    tops, total_size = highest_powers(days), sum(size for name, size in sizes.items() if name not in replaced) or 1
    kw_per_size = np.median([top / sizes[name] for name, top in tops.items()] or [0.0])
    inverters = [
        Inverter(
            name,
            names,
            float(f"{sizes[name] / total_size:.4g}"),
            max(
                tops.get(name, float(kw_per_size * sizes[name])),
                _MIN_SHARE_OF_RATING * (equipment.devices[name].ac_kw or 0),
            ),
            since.get(name),
            until.get(name),
        )
        for name, names in columns.items()
    ]
    by_name = days.partition_by("inverter", as_dict=True)
    return Service(
        [
            _staying_down(inverter, by_name.get((inverter.id,)), inverter.id in replaced.values())
            for inverter in inverters
        ],
        replaced,
        [*_replacement_findings(recognised, lives, equipment), *_addition_findings(added, lives)],
    )


def _sizes(days: pl.DataFrame, equipment: Equipment) -> dict[str, float]:
    """Each inverter's declared `dc_kw`, or else its measured size in proportion to those that are rated."""
    sizes = measured_sizes(days, list(equipment.inverters))
    rated = {name: rating for name in sizes if (rating := equipment.devices[name].dc_kw)}
    per_size = float(np.median([rating / sizes[name] for name, rating in rated.items()] or [1.0]))
    return {name: rated.get(name, size * per_size) for name, size in sizes.items()}


def _handover(life: _Life | None, declared: datetime | None) -> datetime | None:
    """When a successor takes over: at its first power, unless a start is `declared` for another day."""
    if life and (declared is None or timedelta(0) <= life.first_ran - declared < _DAY):
        return life.first_ran
    return declared


def _was_metered(meter_share: pl.DataFrame, side: pl.Expr, inverters: int) -> bool:
    """Whether the meter shows an inverter's power that is not logged, on the days of `side` against the others."""
    here, elsewhere = (as_float(meter_share.filter(days)["meter_share"].median()) for days in (side, ~side))
    return here > elsewhere * (1 + _UNLOGGED_INVERTER_SHARE / inverters)


def _replacements(
    lives: Mapping[str, _Life],
    sizes: Mapping[str, float],
    declared: Mapping[str, str | None],
    meter_share: pl.DataFrame,
    equipment: Equipment,
) -> dict[str, str]:
    """The predecessor of each inverter that replaces one without that being declared.

    One inverter stops for good, and later another of about its size produces for the first time. Of several that fit,
    the predecessor is the one that ran last.
    """
    predecessors: dict[str, str] = {}
    for new in sorted(
        (life for life in lives.values() if life.inverter not in declared), key=lambda life: life.first_ran
    ):
        candidates = [
            old
            for old in lives.values()
            if timedelta(0) < new.first_ran - old.last_ran <= _MAX_REPLACEMENT_TIME
            and new.last_day > old.last_day
            and old.inverter not in {*predecessors.values(), *declared.values()}
            and not equipment.devices[old.inverter].last_day
            and abs(np.log(sizes[new.inverter] / sizes[old.inverter])) < _MAX_LN_SIZE_RATIO
        ]
        # If the meter shows more than is logged from then on, the old one only lost its link.
        if candidates and not _was_metered(meter_share, pl.col("day") > new.first_day, len(lives)):
            predecessors[new.inverter] = max(candidates, key=lambda old: old.last_ran).inverter
    return predecessors


def _added(
    lives: Mapping[str, _Life], successors: set[str], meter_share: pl.DataFrame, equipment: Equipment, plant: Plant
) -> Iterator[tuple[str, tuple[date, bool]]]:
    """Each inverter that joined the plant late, with its first day and whether a `capacity_change` declares that.

    Without such an entry, it must first produce long after the others, and have no declared outage before that. An
    inverter that the meter showed earlier was there all along.
    """
    changes = [event.days[0] for event in plant.declared("capacity_change")]
    start = min((life.first_day for life in lives.values()), default=date.min)
    for name, life in lives.items():
        first_day = life.first_day
        if first_day == start or name in successors or equipment.devices[name].first_day:
            continue
        if _was_metered(meter_share, pl.col("day") < first_day, len(lives)):
            continue
        declared = [day for day in changes if day > start and abs(day - first_day) <= _SAME_CHANGE_WITHIN]
        readings_are_new = first_day - life.first_read <= _SAME_CHANGE_WITHIN
        min_days = _UNBUILT_WITHOUT_READINGS_DAYS if readings_are_new else _UNBUILT_WITH_ZEROS_DAYS
        was_there = any(e.days[0] < first_day and name in equipment.named_by(e) for e in plant.declared("outage"))
        if declared:
            yield name, (min(first_day, declared[0]), True)
        elif (first_day - start).days >= min_days and not was_there:
            yield name, (first_day, False)


def _retired(lives: Mapping[str, _Life], equipment: Equipment, plant: Plant) -> Iterator[tuple[str, date]]:
    """Each retired inverter, with its first day out of service.

    An inverter that stops for good is down. It is retired only if a `capacity_change` names it, or lowers the nameplate
    around the day of its stop.
    """
    plant_last_day = max((life.last_day for life in lives.values()), default=date.min)
    for event in plant.declared("capacity_change"):
        day, named = event.days[0], equipment.named_by(event)
        dc_kw_before = plant.on(day - _DAY).system.dc_kw
        shrinks = event.dc_kw and dc_kw_before and event.dc_kw < dc_kw_before and not event.equipment
        for name, life in lives.items():
            stops_then = day - life.last_day <= _SAME_CHANGE_WITHIN
            stays_stopped = life.last_day + _SAME_CHANGE_WITHIN < plant_last_day
            is_meant = name in named or (shrinks and stops_then and stays_stopped)
            if is_meant and life.last_day - day <= _SAME_CHANGE_WITHIN and life.last_day < plant_last_day:
                yield name, max(life.last_day + _DAY, day)


def _staying_down(inverter: Inverter, days: pl.DataFrame | None, was_replaced: bool) -> Inverter:
    """The inverter with `stays_down`: the periods in which it stopped, and then had days without a reading.

    A dead inverter often stops answering too. One that `was_replaced` is down from its last day of production. A period
    that reaches the end of the data stays open.
    """
    if days is None:
        return inverter
    is_off = pl.when("is_read").then("ends_off").forward_fill().fill_null(False)
    is_gone = was_replaced & (pl.col("day") >= pl.col("day").filter(pl.col("first_ran").is_not_null()).max())
    rows = days.with_columns(is_off=is_off | is_gone.fill_null(False)).with_columns(run=pl.col("is_off").rle_id())
    periods = rows.filter("is_off", (~pl.col("is_read")).any().over("run")).group_by("run", maintain_order=True)
    spans = periods.agg(first=pl.min("day"), last=pl.max("day")).drop("run").rows()
    last_day = days["day"][-1]
    return replace(inverter, stays_down=tuple((first, date.max if last == last_day else last) for first, last in spans))


def _replacement_findings(
    predecessors: Mapping[str, str], lives: Mapping[str, _Life], equipment: Equipment
) -> Iterator[Finding]:
    """An `inverter_replaced` finding for each recognised replacement, with the line that would declare it."""
    for new, old in predecessors.items():
        day = lives[new].first_day
        lines = f'Add replaces: "{old}" and start: {day} to its row under equipment.'
        if new in equipment.derived:
            entry = f'{{id: "{new}", kind: inverter, columns: ["{new}"], replaces: "{old}", start: {day}}}'
            lines = f"Add this under equipment in the plant file: - {entry}"
        message = (
            f'"{old}" last produced on {lives[old].last_day}, and "{new}" first on {day}. The one is taken to replace '
            f'the other, so "{old}" does not count as down from then on. {lines}'
        )
        yield Finding("inverter_replaced", "inverter_power", new, lives[old].last_day, day, message)


def _addition_findings(added: Mapping[str, tuple[date, bool]], lives: Mapping[str, _Life]) -> Iterator[Finding]:
    """An `inverter_added` finding for each late inverter that no `capacity_change` declares."""
    for name, day in ((name, day) for name, (day, is_declared) in added.items() if not is_declared):
        message = (
            f'"{name}" first produces on {day}, and does not count as down before that. If the plant was extended '
            "then, declare a capacity_change. If the inverter was there, declare an outage."
        )
        start = min(life.first_day for life in lives.values())
        yield Finding("inverter_added", "inverter_power", name, start, day, message)


def equipment_table(equipment: Equipment, service: Service, shares: Mapping[str, float], plant: Plant) -> pl.DataFrame:
    """The table `equipment`, with a row for each device.

    `shares` has each combiner's, input's, string's and tracker's share of its inverter. A device without `dc_kw` gets
    `estimated_dc_kw`: its share of its inverter's rating, or of the plant's at its largest.
    """
    inverters, zone, rows = {inverter.id: inverter for inverter in service.inverters}, rules(plant.site.zone), []
    for name, device in equipment.devices.items():
        row = device.model_dump(exclude={"strings"}) | {"start": device.first_day, "end": device.last_day}
        if inverter := inverters.get(name):
            row["share"], row["replaces"] = inverter.size, device.replaces or service.replaced.get(name)
            row["start"] = inverter.since and inverter.since.astimezone(zone).date()
            row["end"] = inverter.until and (inverter.until - timedelta.resolution).astimezone(zone).date()
        if (above := inverter or inverters.get(equipment.inverter_above(name) or "")) and not device.dc_kw:
            whole_kw = equipment.devices[above.id].dc_kw or above.size * (plant.at_its_largest.system.dc_kw or 0)
            row["estimated_dc_kw"] = round(whole_kw * (1 if inverter else shares.get(name, 0)), 2) or None
        columns = list(dict.fromkeys(map(name_of, equipment.sensors[name])))
        origin = "derived" if name in equipment.derived else "declared"
        rows.append(row | {"name": device.name or name, "columns": columns, "origin": origin})
    return frame(EQUIPMENT, rows)
