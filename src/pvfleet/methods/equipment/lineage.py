"""Which device a column below the inverter belongs to, going by its name alone."""

import re
from collections.abc import Iterable

from pvfleet.schemas.equipment import DeviceKind

_KIND_WORDS: tuple[tuple[DeviceKind, str], ...] = (
    ("string", r"str|string|s"),
    ("combiner", r"cb|cmb|comb|combiner|scb|smb|smu|box|gak|zone"),
    ("mppt", r"mppt?|input|in|pv|dc"),
)
Place = tuple[int, ...]


def place_of(name: str) -> Place:
    """The numbers in a name: "INV03.CB12.I" lies at (3, 12), and so within (3,)."""
    return tuple(map(int, re.findall(r"\d+", name)))


def places_of(names: Iterable[str]) -> dict[Place, str]:
    """The name at each place. A place that two names share is left out."""
    by_place: dict[Place, list[str]] = {}
    for name in names:
        by_place.setdefault(place_of(name), []).append(name)
    return {place: same[0] for place, same in by_place.items() if len(same) == 1}


def nearest_above(name: str, places: dict[Place, str], or_at: bool = False) -> str | None:
    """The name in `places` whose numbers are the longest start of this name's numbers, if there is one.

    With `or_at`, it may have just the same numbers. An only inverter without a number holds everything.
    """
    place = place_of(name)
    return next((places[place[:n]] for n in range(len(place) - (not or_at), -1, -1) if place[:n] in places), None)


def kind_named(name: str) -> DeviceKind | None:
    """The kind of device that a column of current belongs to, by the word before its last number."""
    words = re.findall(r"([a-z]+)[\W_]*\d+", name.lower())
    return next((kind for kind, spellings in _KIND_WORDS if words and re.fullmatch(spellings, words[-1])), None)
