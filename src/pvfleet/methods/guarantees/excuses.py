"""Caveats and warnings for events of which it is unclear whether they are excused."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from math import inf, isclose

import polars as pl

from pvfleet.errors import listed, suggestion
from pvfleet.methods.caveats import Caveat, bounds_up_to
from pvfleet.methods.events import touched
from pvfleet.methods.guarantees.settlement import Settlement
from pvfleet.schemas.events import CATEGORIES, DEFAULT_CATEGORY, MAINTENANCE, Event
from pvfleet.schemas.guarantees import Guarantee
from pvfleet.schemas.plant import Plant

_MIN_SPELLING_SIMILARITY = 0.8
"""A category that is not excused gives a caveat if its spelling is at least this similar to that of an excused one, on
a scale from 0 to 1."""
_MIN_NAME_SIMILARITY = 0.6
"""An unknown name in the log may be meant for an inverter if its spelling is at least this similar to that inverter's,
on a scale from 0 to 1."""
_MAX_INVERTERS_IN_CAVEAT = 4
_EXCUSED, _IS_OUTAGE = pl.col("excused_share"), pl.col("kind") == "outage"
_ROUNDING = 1e-9

Label = tuple[pl.Expr, str | None, bool]
"""Some rows of downtime, the category that they get if there is one, and whether they are marked as excused."""


@dataclass(frozen=True)
class Labelled:
    """A period's `rows` of downtime with their categories and marks, their `sums`, and how to `settle` other rows."""

    rows: pl.DataFrame
    sums: Settlement
    settle: Callable[[pl.DataFrame], Settlement]

    def caveats(self, what: str, remedy: str, labels: Iterable[Label]) -> Iterator[Caveat]:
        """The caveat that reaches to the figure with these labels, unless they excuse just as much.

        The period is settled anew, so an allowance for maintenance still holds.
        """
        rows = self.rows
        for chosen, category, is_marked in labels:
            rows = rows.with_columns(
                category=pl.when(chosen & (category is not None)).then(pl.lit(category)).otherwise("category"),
                is_marked=pl.when(chosen).then(is_marked).otherwise("is_marked"),
            )
        sums, other = self.sums, self.settle(rows)
        if not isclose(other.excused("weight"), sums.excused("weight"), rel_tol=_ROUNDING):
            factor = other.value / sums.value if other.value is not None and sums.value else inf
            yield Caveat(what, remedy, *bounds_up_to(factor))

    def outages_within(self, entry: Event, zone: str) -> pl.Expr:
        return _IS_OUTAGE & pl.lit(touched(self.rows, [entry], zone))


def excuse_caveats(labelled: Labelled, guarantee: Guarantee) -> Iterator[Caveat]:
    """Caveats for events that may be excused wrongly, or wrongly not excused.

    An inferred event that only its default category excuses may have another cause. A category that is spelled almost
    like an excused one may be mistyped. Each caveat reaches to the figure that the other reading would give.
    """
    sums = labelled.sums
    if not sums.value:
        return
    excused_names = [*(guarantee.excused or []), *[MAINTENANCE] * (guarantee.maintenance_hours is not None)]
    assumed = sums.events.filter("is_assumed", _EXCUSED > 0, pl.col("weight") > 0)
    if assumed.height:
        yield Caveat(
            f"The inferred {assumed['kind'][0]} {listed(assumed['id'].unique(maintain_order=True))} is excused as "
            f"{assumed['category'][0]}, though neither a reading nor the log shows that.",
            "Confirm it with pvfleet review, or give it another --category.",
            *bounds_up_to((sums.if_excused(_EXCUSED * ~pl.col("is_assumed")) or 0) / sums.value),
        )
    for category in sums.events.filter(_EXCUSED == 0)["category"].unique().sort():
        for meant in get_close_matches(category, excused_names, n=1, cutoff=_MIN_SPELLING_SIMILARITY):
            if category != meant and not {category, meant} <= set(CATEGORIES):
                yield from labelled.caveats(
                    f'The category "{category}" is not excused, and "{meant}" is.',
                    "Spell them alike if they are the same.",
                    [(pl.col("category") == category, meant, True)],
                )


def unclear_entry_caveats(
    labelled: Labelled, guarantee: Guarantee, findings: pl.DataFrame, inverters: Sequence[str], plant: Plant
) -> Iterator[Caveat]:
    """Caveats for outages in the log that the contract excuses, but that may be meant for more or less than they cover.

    An entry that names no known inverter may be meant for one that was down meanwhile. If that name resembles one of
    the `inverters`, it may not be meant for the stop of the whole plant that it covers. An entry with a date and no end
    may be meant for all of its outage. Each caveat reaches to the figure with that other reading.
    """
    zone, is_unlabelled = plant.site.zone, pl.col("is_unlabelled")
    entries = [entry for entry in plant.declared("outage") if guarantee.excuses(entry.category, entry.excused)]
    unclear = findings.filter(kind="event_unclear")
    unknown_names = unclear.filter(pl.col("event_id").is_null())["sensor"].drop_nulls().to_list()
    if misnamed := [entry for entry in entries if entry.equipment in unknown_names]:
        yield from labelled.caveats(
            f"The log excuses {_names(misnamed)}, which is no inverter's column, on days with downtime that is not "
            "excused.",
            "Name the inverter as its column does.",
            [(labelled.outages_within(entry, zone) & is_unlabelled, entry.category, True) for entry in misnamed],
        )
    if misspelt := [entry for entry in misnamed if _resembles(str(entry.equipment), inverters)]:
        yield from labelled.caveats(
            f"The log's excuse for {_names(misspelt)} covers the whole plant, though it may be meant for one inverter.",
            "Name the inverter as its column does, or leave the equipment out.",
            [(labelled.outages_within(entry, zone), DEFAULT_CATEGORY["outage"], False) for entry in misspelt],
        )
    endless = {entry.days[0]: entry for entry in entries if entry.end is None and not entry.is_open_ticket}
    outlasting = unclear.filter(pl.col("event_id").is_in(labelled.sums.events["id"].implode()))
    if by_id := {
        name: endless[day] for name, day in outlasting.select("event_id", "first_day").rows() if day in endless
    }:
        yield from labelled.caveats(
            f"The log's excuse for the outage {listed(by_id)} has no end, and covers only its first day.",
            "Give the entry an end.",
            [(_IS_OUTAGE & (pl.col("id") == name) & is_unlabelled, e.category, True) for name, e in by_id.items()],
        )


def _names(entries: Sequence[Event]) -> str:
    return listed(dict.fromkeys(f'"{entry.equipment}"' for entry in entries), _MAX_INVERTERS_IN_CAVEAT)


def _resembles(name: str, inverters: Sequence[str]) -> bool:
    known = [inverter.casefold() for inverter in inverters]
    return bool(get_close_matches(name.casefold(), known, n=1, cutoff=_MIN_NAME_SIMILARITY))


def category_warnings(sums: Settlement, guarantee: Guarantee, episodes: pl.DataFrame) -> Iterator[str]:
    """Warnings where the contract's `excused` list and the events do not fit together.

    The list may have a name that is neither a standard category nor any event's. Or an event may be marked as excused,
    though the list lacks its category.
    """
    used = {name for names in episodes["category"].drop_nulls() for name in names.split(", ")}
    for name in (name for name in guarantee.excused or () if name not in (*CATEGORIES, *used)):
        yield f'No event has the excused category "{name}". {suggestion(name, [*CATEGORIES, *sorted(used)])}'.strip()
    unexcused = sums.events.group_by("id").agg(_EXCUSED.max()).filter(_EXCUSED == 0)
    marked = episodes.filter("excused").join(unexcused, on="id", how="semi", maintain_order="left")
    if guarantee.excused and marked.height:
        yield f"The contract does not excuse the category of {listed(marked['id'])}, though marked as excused."
