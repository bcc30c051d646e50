"""Caveats and warnings for events of which it is unclear whether they are excused."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from math import inf

import polars as pl

from pvfleet.errors import listed, suggestion
from pvfleet.methods.caveats import Caveat, bounds_up_to
from pvfleet.methods.events import on_days
from pvfleet.methods.guarantees.settlement import Settlement
from pvfleet.schemas.events import CATEGORIES, MAINTENANCE
from pvfleet.schemas.guarantees import Guarantee
from pvfleet.schemas.plant import Plant

_MIN_SPELLING_SIMILARITY = 0.8
"""A category that is not excused gives a caveat if its spelling is at least this similar to that of an excused one, on
a scale from 0 to 1."""
_MAX_INVERTERS_IN_CAVEAT = 4
_EXCUSED = pl.col("excused_share")


def excuse_caveats(sums: Settlement, guarantee: Guarantee) -> Iterator[Caveat]:
    """Caveats for events that may be excused wrongly, or wrongly not excused.

    An inferred event that only its default category excuses may have another cause. A category that is spelled almost
    like an excused one may be mistyped. Each caveat reaches to the figure that the other reading would give.
    """
    if not (sums.treatment and sums.value):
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
                if_meant = sums.if_excused(pl.when(pl.col("category") == category).then(1.0).otherwise(_EXCUSED))
                yield Caveat(
                    f'The category "{category}" is not excused, and "{meant}" is.',
                    "Spell them alike if they are the same.",
                    *bounds_up_to((if_meant or 1) / sums.value),
                )


def unclear_entry_caveats(
    sums: Settlement,
    if_excused: Callable[[pl.Expr], Settlement],
    guarantee: Guarantee,
    findings: pl.DataFrame,
    plant: Plant,
) -> Iterator[Caveat]:
    """Caveats for outages in the log that the contract excuses, but that may be meant for more than they cover.

    An entry that names no known inverter may be meant for one that was down on its days. An entry with a date and no
    end may be meant for all of its outage. Each caveat reaches to the figure with that downtime excused too.
    `if_excused` gives the period's sums with the chosen rows of downtime excused.
    """
    if not sums.treatment:
        return

    def caveats(what: str, remedy: str, chosen: pl.Expr) -> Iterator[Caveat]:
        other = if_excused(chosen & (pl.col("kind") == "outage"))
        if other.excused("weight") > sums.excused("weight") * (1 + 1e-9):
            yield Caveat(what, remedy, *bounds_up_to(other.value / sums.value if other.value and sums.value else inf))

    entries = [entry for entry in plant.declared("outage") if guarantee.excuses(entry.category, entry.excused)]
    unclear = findings.filter(kind="event_unclear")
    unknown_names = unclear.filter(pl.col("event_id").is_null())["sensor"].drop_nulls().to_list()
    if misnamed := [entry for entry in entries if entry.equipment in unknown_names]:
        names = listed(dict.fromkeys(f'"{entry.equipment}"' for entry in misnamed), _MAX_INVERTERS_IN_CAVEAT)
        yield from caveats(
            f"The log excuses {names}, which is no inverter's column, on days with downtime that is not excused.",
            "Name the inverter as its column does.",
            on_days(entry.days for entry in misnamed),
        )
    first_days = [entry.days[0] for entry in entries if entry.end is None and not entry.is_open_ticket]
    endless = unclear.filter(pl.col("first_day").is_in(first_days))["event_id"].drop_nulls()
    if ids := [name for name in endless.unique(maintain_order=True) if name in sums.events["id"]]:
        yield from caveats(
            f"The log's excuse for the outage {listed(ids)} has no end, and covers only its first day.",
            "Give the entry an end.",
            pl.col("id").is_in(ids).fill_null(False),
        )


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
