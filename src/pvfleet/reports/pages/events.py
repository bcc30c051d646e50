"""Events as the pages and the monthly reports list them."""

import re
from collections.abc import Collection, Mapping
from datetime import date, datetime, timedelta
from urllib.parse import urlencode

import polars as pl

from pvfleet.reports.layout.document import Cell, Document, Folded, Grid, Tables, energy, grid, money, note
from pvfleet.schemas.tables.base import rows_as
from pvfleet.schemas.tables.operations import ListedEvent, event_in_words
from pvfleet.schemas.zones import rules

_RECENT_DAYS, _MOST_RECENT, _MOST_EVENTS = 30, 15, 2000
_SHORTEST_DAY = timedelta(hours=23)  # when daylight saving begins


def device_names(tables: Tables) -> dict[str, str]:
    """Each device's name by its id."""
    return dict(tables["equipment"].select("id", "name").iter_rows())


def with_names(message: str, names: Mapping[str, str]) -> str:
    """A finding's message, with each quoted device id replaced by the device's name."""
    return re.sub('"([^"]+)"', lambda quoted: f'"{names.get(quoted[1], quoted[1])}"', message)


def day_link(day: date | None, text: str) -> Cell:
    """A cell that opens that day in the page's chart of power."""
    return Cell(text, link=f"#day={day}" if day else "")


def why_not_judged(periods: pl.DataFrame) -> str | None:
    """Why output could not be compared with irradiance in any of these rows of `performance`. None if it could."""
    if periods["sunny_h"].sum():
        return None
    return " ".join(["The plant's output could not be judged.", *periods["reason"].drop_nulls().tail(1)])


def span_of(started: datetime, ended: datetime | None, zone: str) -> str:
    """An event's days in site time. One that lasts for part of a day also has its times."""
    start = started.astimezone(rules(zone))
    if ended is None:
        return f"since {start:%Y-%m-%d}"
    end, last = ended.astimezone(rules(zone)), (ended - timedelta(seconds=1)).astimezone(rules(zone)).date()
    if last > start.date():
        return f"{start:%Y-%m-%d} to {last}"
    return f"{start:%Y-%m-%d}" + (f", {start:%H:%M} to {end:%H:%M}" if end - start < _SHORTEST_DAY else "")


def what_of(event: ListedEvent, names: Mapping[str, str]) -> str:
    """An event's kind or cause in words, with its device's name."""
    device = f": {names.get(event.equipment, event.equipment)}" if event.equipment else ""
    return event_in_words(event.kind, event.cause) + device


def _standing(event: ListedEvent) -> Cell:
    """An event's status, with its origin, whether it is excused, its id and its ticket below."""
    known_as = {"both": "declared and detected"}.get(event.origin, "inferred" if event.inferred else event.origin)
    words = [known_as, "excused" if event.excused else "partly excused" if event.excused_kwh else None]
    status = "ongoing" if event.status == "open" else event.status or ""
    status += ", ongoing" * (event.ended is None and event.status in ("confirmed", "closed"))
    lines = [Cell(", ".join(filter(None, words)), "quiet"), Cell(event.id or "", "code")]
    lines += [Cell(f"ticket {event.ticket}", "quiet")] if event.ticket else []
    return Cell(status, "bad" if event.status == "open" and event.lost_kwh != 0 else "", below=lines)


def _events_grid(
    events: pl.DataFrame, zone: str, names: Mapping[str, str], charted: Collection[str] | None = None
) -> Grid | None:
    """A table of events. With `charted`, each links to its day, and an event of one of those devices to its chart."""
    has_money, rows = bool(events["currency"].count()), []
    for event, currency in zip(rows_as(ListedEvent, events), events["currency"], strict=True):
        day = event.started.astimezone(rules(zone)).date()
        device = f"#{urlencode({'device': event.equipment, 'from': day})}" if event.equipment in (charted or ()) else ""
        is_unknown = event.lost_kwh is None and event.kind == "outage"
        rows.append(
            (
                day_link(None if charted is None else day, span_of(event.started, event.ended, zone)),
                Cell(what_of(event, names), link=device),
                Cell("not known" if is_unknown else energy(event.lost_kwh), order=event.lost_kwh),
                *[Cell(money(event.lost_revenue, currency), order=event.lost_revenue)] * has_money,
                _standing(event),
                event.note,
            )
        )
    return grid(["When", "What", "Lost>", *["Cost>"] * has_money, "Status", "Note"], rows)


def events_section(page: Document, tables: Tables) -> None:
    """Adds the events. The latest, the ongoing and those that lost most of late are shown, and all are folded below."""
    events, names = tables["events"].reverse(), device_names(tables)
    charted = set(tables["equipment_performance"]["equipment"].unique())
    last_day = tables["tracking_basis"]["last_day"][0] or date.max
    losses = tables["event_losses"].filter(pl.col("day") > last_day - timedelta(days=_RECENT_DAYS))
    costliest = losses.group_by("id").agg(pl.sum("lost_kwh")).sort("lost_kwh", "id", descending=True).head(_MOST_RECENT)
    goes_on = pl.col("ended").is_null() & (pl.col("lost_kwh").is_not_null() | (pl.col("kind") == "outage"))
    is_shown = pl.col("id").is_in(costliest["id"].implode()) | (goes_on & (pl.col("status") != "rejected"))
    shown = events.filter(is_shown | (pl.int_range(pl.len()) < _MOST_RECENT))
    all_events = (
        _events_grid(events.head(_MOST_EVENTS), page.zone, names, charted) if shown.height < events.height else None
    )
    summary = f"All {events.height} events" if events.height <= _MOST_EVENTS else f"The latest {_MOST_EVENTS} events"
    unjudged = why_not_judged(tables["performance"].filter(period="year"))
    page.section(
        "Events",
        note(unjudged and f"{unjudged} So there may be faults that are not listed."),
        _events_grid(shown, page.zone, names, charted) or note(None if unjudged else "None."),
        all_events and Folded(summary, Grid(all_events.columns, all_events.rows, sortable=True)),
    )
