"""An id for each event that stays when data is added or corrected."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from hashlib import sha256
from itertools import count
from typing import NamedTuple

from pydantic import JsonValue, TypeAdapter, ValidationError

from pvfleet.schemas.tables.operations import ListedEvent

_LENGTH = 10
_OPEN_END = datetime.max.replace(tzinfo=UTC)


class _Known(NamedTuple):
    """An event of the last run."""

    id: str
    kind: str
    equipment: str | None
    started: datetime
    ended: datetime | None


_REMEMBERED = TypeAdapter(list[tuple[str, str, str | None, datetime, datetime | None]])


def with_ids(events: Sequence[ListedEvent], plant_id: str, memo: JsonValue) -> tuple[list[ListedEvent], JsonValue]:
    """The events with their ids, and the memo for the next run. The events must be in order of time.

    An id is a hash of the plant, the kind, the device, the month of the start and the place among such events in that
    month, so the same data gives the same ids anywhere. An event that overlaps one of the last run keeps that one's id,
    even if its start has moved to another month.
    """
    ids = _inherited(events, memo)
    places, taken = Counter[str](), {known.id for known in _known(memo)}
    for index, event in enumerate(events):
        key = f"{plant_id}\n{event.kind}\n{event.equipment or ''}\n{event.started:%Y-%m}"
        places[key] += 1
        if index not in ids:
            names = (sha256(f"{key}\n{place}".encode()).hexdigest()[:_LENGTH] for place in count(places[key]))
            ids[index] = next(name for name in names if name not in taken)
            taken.add(ids[index])
    result = [replace(event, id=ids[index]) for index, event in enumerate(events)]
    known = [(ids[index], e.kind, e.equipment, e.started, e.ended) for index, e in enumerate(events)]
    return result, _REMEMBERED.dump_python(known, mode="json")


def _known(memo: JsonValue) -> list[_Known]:
    with suppress(ValidationError):
        return [_Known(*row) for row in _REMEMBERED.validate_python(memo)]
    return []


def _inherited(events: Sequence[ListedEvent], memo: JsonValue) -> dict[int, str]:
    """The ids that events take over from overlapping events of the last run, by the event's position.

    Where events were joined or split, the id goes to the pair that starts nearest together.
    """
    earlier: dict[tuple[str, str | None], list[_Known]] = {}
    for known in _known(memo):
        earlier.setdefault((known.kind, known.equipment), []).append(known)
    pairs = sorted(
        (abs(event.started - started), abs((event.ended or _OPEN_END) - (ended or _OPEN_END)), index, name)
        for index, event in enumerate(events)
        for name, _, _, started, ended in earlier.get((event.kind, event.equipment), ())
        if event.started <= (ended or _OPEN_END) and started <= (event.ended or _OPEN_END)
    )
    ids: dict[int, str] = {}
    taken: set[str] = set()
    for *_, index, name in pairs:
        if index not in ids and name not in taken:
            ids[index] = name
            taken.add(name)
    return ids
