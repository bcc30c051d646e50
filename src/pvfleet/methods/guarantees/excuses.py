"""Caveats and warnings for events of which it is unclear whether they are excused."""

from collections.abc import Iterator
from difflib import get_close_matches

import polars as pl

from pvfleet.errors import listed, suggestion
from pvfleet.methods.caveats import Caveat, bounds_up_to
from pvfleet.methods.guarantees.settlement import Settlement
from pvfleet.schemas.events import CATEGORIES, MAINTENANCE
from pvfleet.schemas.guarantees import Guarantee

_MIN_SPELLING_SIMILARITY = 0.8
"""A category that is not excused gives a caveat if its spelling is at least this similar to that of an excused one, on
a scale from 0 to 1."""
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
