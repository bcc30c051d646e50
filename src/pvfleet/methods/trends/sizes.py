"""The stretches in which a plant had one size, declared or not, and the inverters that were added or removed."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.events import sensors_of
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.quality.flat_lining import clipping_limit_from
from pvfleet.methods.quality.inverters import SUNNY
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.plant import Plant

_GROWN = 1.08  # over the best that the plant ever showed before; no wash and no season does that
_DAYS_COMPARED = 30
_SHORTEST_SIZE = 60  # days with data
# An inverter that has never produced is taken as not yet built after this many days, and before that as down.
_UNBUILT_WITHOUT_READINGS, _UNBUILT_WITH_ZEROS = 45, 180
_NEAR_DECLARED = timedelta(days=30)


def size_days(days: pl.DataFrame, plant: Plant) -> list[date]:
    """The first day of each size, from `daily_summary`. Each size has a clipping limit of its own."""
    days = days.drop_nulls("top_yield")
    level, found = days["top_yield"].rolling_median(9, min_samples=1, center=True).to_numpy(), list(plant.size_days)
    if len(level) < _SHORTEST_SIZE + _DAYS_COMPARED:
        return found
    ahead = np.median(np.lib.stride_tricks.sliding_window_view(level, _DAYS_COMPARED), axis=1)
    best = np.maximum.accumulate(np.append(np.full(_DAYS_COMPARED, -np.inf), ahead))[: len(ahead)]
    grown = (np.minimum(ahead, level[: len(ahead)]) > _GROWN * best) & (np.arange(len(ahead)) >= _SHORTEST_SIZE)
    for day in days["day"].head(len(grown)).filter(grown):
        if all(abs(day - other).days > 1.5 * _DAYS_COMPARED for other in found):
            found.append(day)
    return sorted(found)


def split(rows: pl.DataFrame, days: list[date]) -> dict[int, pl.DataFrame]:
    """The records of each size that has any, by its position in `size_days`."""
    edges = [0, *(rows["day"].search_sorted(day) for day in days[1:]), rows.height]
    return {size: rows[a:b] for size, (a, b) in enumerate(pairwise(edges)) if b > a} or {0: rows}


def clipping_limits(signs: pl.DataFrame, days: list[date], plant: Plant) -> list[float | None]:
    """Each size's clipping limit in kW. Where the plant grew undeclared, `ac_kw` may be that of either size."""
    found = []
    for size, day in enumerate(days):
        own, ac_kw = signs.filter(size=size), plant.on(day).system.ac_kw
        by_rating, shown = (clipping_limit_from(own, rating) if own.height else rating for rating in (ac_kw, None))
        grows_later = size + 1 < len(days) and days[size + 1] not in plant.size_days
        outgrown = size and ac_kw and as_float(own["tops"].list.max().max()) > 1.03 * ac_kw
        found.append(shown if outgrown or (grows_later and shown) else by_rating)
    return found


def inverter_days(intervals: pl.DataFrame) -> pl.DataFrame:
    """For each inverter, the first day with a reading and the first on which it produced, and the plant's first."""
    names, day = sensors_in(intervals.columns, "inverter_power"), pl.col("day")
    peak = pl.max_horizontal(pl.lit(0.0), *names)
    rows = intervals.select("day", *names, peak=peak).filter(
        intervals["poa"].fill_null(2 * SUNNY) > SUNNY, pl.col("peak") > 0.1 * pl.col("peak").max()
    )
    firsts = [
        rows.select(
            inverter=pl.lit(name),
            read=day.filter(pl.col(name).is_not_null()).min(),
            ran=day.filter(pl.col(name) > 0.05 * pl.col("peak")).min(),
            any_ran=day.min(),
            last_ran=day.filter(pl.col(name) > 0.05 * pl.col("peak")).max(),
        )
        for name in names
    ]
    return pl.concat(
        [
            pl.DataFrame(
                schema={"inverter": pl.String, **dict.fromkeys(("read", "ran", "any_ran", "last_ran"), pl.Date)}
            ),
            *firsts,
        ]
    )


@dataclass(frozen=True)
class Built:
    inverter: str
    day: date
    is_declared: bool


def built_later(years: pl.DataFrame, days: pl.DataFrame, plant: Plant) -> list[Built]:
    """From `inverter_days`. One was there if an outage is declared for it, or if the meter counted its power."""
    found, changes = [], [event.days[0] for event in plant.declared("capacity_change")]
    firsts = years.drop("last_ran").group_by("inverter").min().drop_nulls("ran").sort("inverter")
    for name, read, ran, any_ran in firsts.iter_rows():
        declared = [day for day in changes if day > any_ran and abs(day - ran) <= _NEAR_DECLARED]
        wait = _UNBUILT_WITHOUT_READINGS if ran - read <= _NEAR_DECLARED else _UNBUILT_WITH_ZEROS
        was_there = any(event.days[0] < ran and sensors_of(event, [name]) for event in plant.declared("outage"))
        shares = [days.filter(side)["meter_share"].median() for side in (pl.col("day") < ran, pl.col("day") >= ran)]
        if as_float(shares[0]) > as_float(shares[1]) * (1 + 0.5 / firsts.height):
            continue
        if declared and ran > any_ran:
            found.append(Built(name, min(ran, declared[0]), is_declared=True))
        elif (ran - any_ran).days >= wait and not was_there:
            found.append(Built(name, ran, is_declared=False))
    return found


def in_service(years: pl.DataFrame, built: list[Built], plant: Plant) -> dict[str, tuple[date, date]]:
    """The first and last day of each inverter that was not always there.

    One that stops for good is down, unless a capacity_change names it, or lowers the nameplate around that day.
    """
    spans = {own.inverter: (own.day, date.max) for own in built}
    for name, last_ran in years.group_by("inverter").agg(pl.max("last_ran")).drop_nulls().sort("inverter").iter_rows():
        for event in plant.declared("capacity_change"):
            day, was = event.days[0], plant.on(event.days[0] - timedelta(days=1)).system.dc_kw
            shrinks = event.dc_kw and was and event.dc_kw < was and not event.equipment
            is_over = last_ran - day <= _NEAR_DECLARED and last_ran + _NEAR_DECLARED < years["last_ran"].max()
            if is_over and (sensors_of(event, [name]) or (shrinks and day - last_ran <= _NEAR_DECLARED)):
                spans[name] = spans.get(name, (date.min,))[0], max(last_ran, day - timedelta(days=1))
    return spans


def built_findings(built: list[Built], first_day: date | None) -> Iterator[Finding]:
    for own in (own for own in built if not own.is_declared):
        message = (
            f'"{name_of(own.inverter)}" first produces on {own.day}, and does not count as down before that. If the '
            "plant was extended then, declare a capacity_change. If the inverter was there, declare an outage."
        )
        yield Finding("inverter_added", "inverter_power", name_of(own.inverter), first_day, own.day, message)
