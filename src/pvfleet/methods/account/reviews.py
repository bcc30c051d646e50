"""Which review holds for which event, and what it makes of the event's row."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Protocol

from pvfleet.digits import in_digits
from pvfleet.methods.account.episodes import RECURRING, RECURS_WITHIN
from pvfleet.methods.findings.base import Finding
from pvfleet.schemas.reviews import REVIEWS_SUFFIX
from pvfleet.schemas.tables.operations import ListedEvent
from pvfleet.schemas.tables.reviews import Review
from pvfleet.schemas.zones import rules

_MIN_COVERED_SHARE = 0.5
"""A review that changes figures or closes an event must cover at least this share of the event's time."""
_SLACK = timedelta(hours=1)
"""A review is credited with this much more time than it covers, since a correction moves an event's ends by a record or
two."""
_SAME_STEP = timedelta(days=30)
"""A review fits a step change within this time of its start, since that date moves as data is added."""
_QUIET = timedelta(days=7)
"""Repeated trips, late starts and derating are taken to go on for this time after the last one."""
_DAILY = timedelta(days=2)
"""Curtailment is taken to go on if it lasted longer than this, and ended less than this before the end of the data."""
_MAX_RECURRING_STOP = timedelta(days=1)
"""A review of recurring stops also holds for later stops that are shorter than this."""

_COMES_AND_GOES = ("repeated_trips", "late_start", "derating")
_MAY_NEST = ("underperformance", "step")
CHECK_IT = ", so check it."
LOGGED_AS = "The review replaces the log's category"
NO_CAUSE = " The cause is not known."
_STATUSES = {"reject": "rejected", "confirm": "confirmed"}


class Span(Protocol):
    @property
    def kind(self) -> str: ...
    @property
    def equipment(self) -> str | None: ...
    @property
    def started(self) -> datetime: ...
    @property
    def ended(self) -> datetime | None: ...


def comes_and_goes(kind: str, cause: str | None, started: datetime, ended: datetime, data_end: datetime) -> bool:
    """Whether an event that has ended was back so often and so lately that it is taken to go on."""
    if kind == "curtailment":
        return data_end - ended < _DAILY < ended - started
    return cause in _COMES_AND_GOES and data_end - ended < _QUIET


def reviews_of(events: Sequence[Span], reviews: Sequence[Review], data_end: datetime) -> list[Review | None]:
    """For each event as it was detected, the last of `reviews` that fits it, if any."""
    fitting: list[Review | None] = [None] * len(events)
    for review in reviews:
        for index in _fitting(review, events, data_end):
            fitting[index] = review
    return fitting


def _fitting(review: Review, events: Sequence[Span], data_end: datetime) -> list[int]:
    """The positions of the events that a review holds for.

    A review goes by kind, device and time, and not by id: a spreadsheet can change ids, and so can a new folder. It
    fits the events that it overlaps. One that is binding must cover most of the event, so that a rejected hour never
    takes a month's outage with it. An event that went on when it was reviewed is followed to its end. Where events may
    lie within each other, the review holds for the one that starts nearest to it.
    """
    if not (first := review.started):
        return []
    last = review.ended or review.data_until or first + timedelta(days=1)

    def fits(event: Span) -> bool:
        if (event.kind, event.equipment) != (review.detected_as, review.equipment):
            return False
        if event.kind == "step":
            return abs(event.started - first) <= _SAME_STEP
        end = event.ended or max(data_end, event.started + _SLACK)
        shared = min(end, last) - max(event.started, first)
        length = (end if review.ended else min(end, last)) - event.started
        return shared > timedelta(0) and (not review.is_binding or (shared + _SLACK) / _MIN_COVERED_SHARE >= length)

    fitting = [index for index, event in enumerate(events) if fits(event)]
    if fitting and review.detected_as in _MAY_NEST:
        return [min(fitting, key=lambda index: abs(events[index].started - first))]
    if review.ended is None and len(fitting) >= RECURRING:
        fitting += _recurrences(events, events[fitting[-1]])
    return fitting


def _recurrences(events: Sequence[Span], last: Span) -> Iterator[int]:
    """The positions of the later stops or limits that continue the recurring event whose latest one is `last`."""
    for index, event in sorted(enumerate(events), key=lambda pair: pair[1].started):
        is_alike = (event.kind, event.equipment) == (last.kind, last.equipment)
        is_brief = event.kind == "curtailment" or (event.ended and event.ended - event.started < _MAX_RECURRING_STOP)
        if is_alike and is_brief and last.ended and timedelta(0) <= event.started - last.ended <= RECURS_WITHIN:
            yield index
            last = event


def with_review(event: ListedEvent, review: Review | None) -> ListedEvent:
    """The event's row with its status, and with all that the review says.

    A rejected event has no loss, and its note gives the loss that had been booked. An excuse covers the whole loss.
    """
    status = "ended" if event.ended else "open"
    event = replace(event, status=status, detected_as=event.kind)
    if review is None:
        return event
    status = "closed" if review.closed and not review.is_rejected else _STATUSES.get(review.decision or "", status)
    note = (event.note or "").replace(CHECK_IT, "." if review.decision else CHECK_IT)
    is_changed = review.kind not in (None, event.kind)
    notes: list[str | None] = [review.note, note.replace(NO_CAUSE, "") if review.cause or is_changed else note]
    if review.is_rejected:
        notes.append(f"It had been booked at {in_digits(event.lost_kwh)} kWh." if event.lost_kwh else None)
        event = replace(event, lost_kwh=0.0, excused=False, excused_kwh=None)
    elif review.excused:
        event = replace(event, excused=True, excused_kwh=event.lost_kwh)
    if event.category and review.category not in (None, event.category):
        notes.append(f"{LOGGED_AS} {event.category}.")
    return replace(
        event,
        kind=review.kind or event.kind,
        cause=review.cause or (None if is_changed else event.cause),
        note=" · ".join(filter(None, notes)) or None,
        status=status,
        ticket=review.ticket,
        category=review.category or event.category,
        review=review.line,
    )


def unmatched_review_findings(
    reviews: Sequence[Review], events: Sequence[ListedEvent], data_end: datetime, plant_id: str, zone: str
) -> Iterator[Finding]:
    """A `review_unmatched` finding for each review that fits no event, unless a later row has taken its place."""
    detected = [replace(event, kind=event.detected_as or event.kind) for event in events]
    latest = {review.id or review.line: review for review in reviews}
    for review in latest.values():
        if _fitting(review, detected, data_end):
            continue
        place = f"Line {review.line} of {plant_id}{REVIEWS_SUFFIX}"
        if review.started and review.detected_as:
            ends = (review.started, review.ended or review.data_until or review.started)
            first, last = (max(end, review.started).astimezone(rules(zone)).date() for end in ends)
            device = f'"{review.equipment}"' if review.equipment else "the plant"
            message = (
                f"{place} is about the {review.detected_as} of {device} from {first}. No event fits that any more, so "
                "the review has no effect. Review the event that took its place, if any, and delete the line."
            )
            yield Finding("review_unmatched", None, review.equipment, first, last, message)
        else:
            message = f"{place} lacks detected_as or started, so it has no effect. Use pvfleet review to add a row."
            yield Finding("review_unmatched", None, review.equipment, None, None, message)
