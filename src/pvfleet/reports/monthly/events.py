"""A month's events: what they cost in it, what was reviewed, and what nobody has looked at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from pvfleet.reports.layout.document import Cell, Document, Grid, Tables, Text, energy, grid, money, note
from pvfleet.reports.monthly.months import between
from pvfleet.reports.pages.events import span_of, what_of
from pvfleet.schemas.tables.base import rows_as
from pvfleet.schemas.tables.operations import ListedEvent, in_words
from pvfleet.schemas.tables.reviews import Review
from pvfleet.schemas.zones import rules

_MOST_LARGEST, _MOST_UNREVIEWED = 5, 100  # rows of each table
_ONE_SECOND = timedelta(seconds=1)


@dataclass(frozen=True)
class About:
    """What a monthly report needs of a plant file: the name, the time zone and the treatment of excused time."""

    title: str
    zone: str
    is_excluded: bool = True
    """Whether excused time is taken out of the period. Otherwise it counts as available."""


class MonthsEvents:
    """The events that touch a month in site time. Each has only the loss that fell in that month.

    Outages of unknown loss come first, and then the largest losses. The tables have the column `plant`. With
    `is_fleet`, each row that is shown names its plant.
    """

    def __init__(self, tables: Tables, plants: Mapping[str, About], month: date, is_fleet: bool) -> None:
        self._plants, self._is_fleet = plants, is_fleet
        next_month = (month + timedelta(days=31)).replace(day=1)
        self._devices = {
            str(plant): dict(rows.select("id", "name").iter_rows())
            for (plant,), rows in tables["equipment"].partition_by("plant", as_dict=True).items()
        }
        reviews = zip(tables["reviews"]["plant"], rows_as(Review, tables["reviews"]), strict=True)
        self._reviews = {(plant, review.line): review for plant, review in reviews}
        # Dates in UTC give the candidates, and each plant's time zone then decides.
        candidates = tables["events"].filter(
            pl.col("plant").is_in(list(plants)),
            pl.col("started").dt.date() <= next_month,
            pl.col("ended").dt.date().fill_null(month) >= month - timedelta(days=1),
        )
        touches = [
            started.astimezone(zone := rules(plants[plant].zone)).date() < next_month
            and (ended is None or (ended - _ONE_SECOND).astimezone(zone).date() >= month)
            for plant, started, ended in candidates.select("plant", "started", "ended").iter_rows()
        ]
        revenue_if_all_priced = pl.when(pl.col("lost_revenue").is_not_null().all()).then(pl.sum("lost_revenue"))
        losses = between(tables["event_losses"], "day", month, month).group_by("plant", "event")
        self.events = (
            candidates.filter(pl.Series(touches, dtype=pl.Boolean))
            .with_columns(is_unknown=pl.col("lost_kwh").is_null() & (pl.col("kind") == "outage"))
            .drop("lost_kwh", "lost_revenue")
            .join(losses.agg(pl.sum("lost_kwh"), lost_revenue=revenue_if_all_priced), on=["plant", "event"], how="left")
            # An outage whose loss is not known may be the largest.
            .sort("is_unknown", "lost_kwh", "plant", "event", descending=True, nulls_last=True)
        )
        self._losing = self.events.filter(pl.col("is_unknown") | (pl.col("lost_kwh") > 0))

    @property
    def cost(self) -> str:
        """What the events cost, in words. There is a sum for each currency, and never one across currencies."""
        sums = self._losing.drop_nulls("lost_revenue").group_by("currency").agg(pl.sum("lost_revenue")).sort("currency")
        text = ", ".join(money(amount, currency) for currency, amount in sums.rows())
        unpriced = self._losing.filter(pl.col("lost_revenue").is_null())["lost_kwh"].sum()
        text += f", and {energy(float(unpriced))} without a price" if text and unpriced else ""
        unknown = self._losing["is_unknown"].sum()
        return f"{text}, and {unknown} outage(s) of unknown loss".removeprefix(", ") if unknown else text

    def _grid(self, events: pl.DataFrame, title: str, remarks: Sequence[str | None]) -> Grid | None:
        has_money, rows = bool(events["currency"].count()), []
        details = events.select("plant", "currency", "is_unknown").iter_rows()
        for event, (plant, currency, is_unknown), remark in zip(
            rows_as(ListedEvent, events), details, remarks, strict=True
        ):
            about = self._plants[plant]
            rows.append(
                (
                    *[about.title] * self._is_fleet,
                    span_of(event.started, event.ended, about.zone),
                    Cell(what_of(event, self._devices.get(plant, {})), below=[Cell(event.id or "", "code")]),
                    "not known" if is_unknown else energy(event.lost_kwh),
                    *[money(event.lost_revenue, currency)] * has_money,
                    remark,
                )
            )
        return grid([*["Plant"] * self._is_fleet, "When", "What", "Lost>", *["Cost>"] * has_money, title], rows)

    def largest(self) -> tuple[Grid | None, Text | None]:
        """A table of the events that lost the most, and a note on the rest."""
        shown, rest = self._losing.head(_MOST_LARGEST), self._losing.slice(_MOST_LARGEST)
        notes = shown.select(
            pl.concat_str(pl.when("excused").then(pl.lit("Excused.")), "note", separator=" ", ignore_nulls=True)
        )
        others = f"{rest.height} smaller events lost {energy(float(rest['lost_kwh'].sum()))}." * bool(rest.height)
        return self._grid(shown, "Note", notes.to_series().to_list()), note(others)

    def add_reviews(self, page: Document) -> None:
        """Adds the reviewed events with their decisions, and the inferred events that nobody has reviewed."""
        reviewed = self.events.filter(pl.col("review").is_not_null() | (pl.col("status") == "rejected")).sort("started")
        decisions = [
            _decision(self._reviews.get((plant, line)), self._plants[plant].zone) or text
            for plant, line, text in reviewed.select("plant", "review", "note").iter_rows()
        ]
        page.section("Reviews that bear on this month", self._grid(reviewed, "Decision", decisions) or note("None."))
        is_unreviewed = pl.col("inferred") & pl.col("status").is_in(["open", "ended"])
        unreviewed = self.events.filter(is_unreviewed, pl.col("is_unknown") | pl.col("lost_kwh").is_not_null())
        shown, rest = unreviewed.head(_MOST_UNREVIEWED), unreviewed.height - _MOST_UNREVIEWED
        table = self._grid(shown, "Note", shown["note"].to_list())
        page.section(
            "Inferred events that nobody has reviewed",
            table or note("None."),
            note("They count in the figures above. No reading and no entry of the log shows them." if table else None),
            note(f"{rest} smaller ones are in the table events." * (rest > 0)),
        )


def _decision(review: Review | None, zone: str) -> str | None:
    """A review in words, with its date."""
    if review is None:
        return None
    words = [
        {"confirm": "confirmed", "reject": "rejected"}.get(review.decision or ""),
        f"detected as {in_words(review.detected_as or '').lower()}"
        if review.kind not in (None, review.detected_as)
        else None,
        review.category and in_words(review.category).lower(),
        "excused" if review.excused and not review.is_rejected else None,
        "closed" if review.closed else None,
        review.ticket and f"ticket {review.ticket}",
    ]
    when = f"{review.decided_at.astimezone(rules(zone)):%Y-%m-%d}: " if review.decided_at else ""
    return f"{when}{', '.join(filter(None, words)) or 'noted'}. {review.note or ''}".strip()
