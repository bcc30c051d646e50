"""The statement on one period of a guarantee, for both parties to sign."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from pvfleet.errors import listed
from pvfleet.reports.layout.document import (
    TONES,
    Banner,
    Cell,
    Document,
    Signatures,
    Tiles,
    bullets,
    facts,
    fixed,
    grid,
    money,
    note,
    percent,
)
from pvfleet.reports.layout.render import file_stem
from pvfleet.schemas.guarantees import AMOUNTS, BY_TIME, CORRECTED, OF_DEVICES, Guarantee, Rates, Treatment
from pvfleet.schemas.tables.guarantees import KINDS_OF_FINDING
from pvfleet.schemas.tables.operations import in_words
from pvfleet.schemas.zones import local, zone_name

_MOST_EVENTS = 60
_DEFAULT_MIN_IRRADIANCE_W_M2 = 100  # of availability by time, as the methods take it
# What the numerator and the denominator are called, by the metric or else by its first word.
_SUMS = {
    "availability_time": ("Hours in service", "Hours above the threshold"),
    "availability_contract": ("Hours in service", "Hours above the threshold"),
    "availability": ("Expected energy outside outages, kWh", "Expected energy, kWh"),
    "index": ("Measured energy, kWh", "Expected energy, kWh"),
    "pr": ("Measured energy, kWh", "The nameplate's energy, kWh"),
    "final": ("Final yield, h", "The period"),
}
_WEIGHTS = {"auto": "DC rating where declared, or else measured size", "dc_kw": "DC rating", "ac_kw": "AC rating"}


@dataclass(frozen=True)
class Statement:
    """The stored results of one guarantee in one period."""

    title: str
    zone: str
    guarantee: Guarantee
    treatment: Treatment | None
    row: dict[str, Any]
    """The period's row of `guarantees`."""
    events: pl.DataFrame
    """Its rows of `guarantee_events`, with each device's name in `device`."""
    categories: pl.DataFrame
    """Its rows of `guarantee_categories`."""

    @property
    def stem(self) -> str:
        return statement_stem(self.row)

    @property
    def about(self) -> str:
        return "{guarantee}, {first_day} to {last_day}".format(**self.row)

    @property
    def sums(self) -> tuple[str, str]:
        """The labels of the metric's numerator and denominator."""
        metric = self.guarantee.metric
        return _SUMS.get(metric) or _SUMS.get(metric.split("_")[0], ("Measured energy, kWh", "The period"))

    @property
    def excused_amount(self) -> float:
        """What the excused events add to the numerator if they are deemed, or else take from the denominator.

        It is the sum of each event's `deemed` or `weight`, times its `excused_share`.
        """
        column = pl.col("deemed" if self.treatment == "deemed" else "weight")
        return float(self.events.select((column * pl.col("excused_share")).sum()).item())

    def shown(self, value: float | None) -> str:
        """A value of the metric with its unit: kWh, hours or percent."""
        metric = self.guarantee.metric
        if metric.endswith("kwh"):
            return fixed(value, 0, "kWh")
        return fixed(value, 1, "h") if metric in AMOUNTS else percent(value, 2)


def statement_stem(row: dict[str, Any]) -> str:
    """The name of a statement's files without the suffix, from its row of `guarantees`."""
    return f"guarantee-{file_stem(row['guarantee'])}-{row['first_day']}"


def outlook(row: dict[str, Any]) -> str | None:
    """A sentence on how much more downtime a period under way can bear, from its row of `guarantees`, or None."""
    if (hours := row.get("spare_downtime_h")) is None:
        return None
    if hours < 0:
        return "At the plant's usual output, it would fail even without further downtime."
    return f"It can bear about {fixed(hours, int(hours < 100))} more hours of sunshine with the whole plant down."


def statement_document(statement: Statement) -> Document:
    """The statement: verdict, working, categories, events and terms. A period under way has no lines to sign."""
    row, stem, currency = statement.row, statement.stem, statement.guarantee.currency
    links = [Cell("← Plant", link="index.html"), Cell("PDF", link=f"{stem}.pdf"), Cell("Workbook", link=f"{stem}.xlsx")]
    page = Document(
        f"Guarantee statement: {statement.title}", f"{statement.about} · {zone_name(statement.zone)}", links
    )
    value, required = statement.shown(row["value"]), statement.shown(row["required"])
    if row["under_way"]:
        page.add(Banner("UNDER WAY", f"So far it stands at {value}. {outlook(row) or row['reason']}", "quiet"))
    else:
        reached = f"The plant reached {value}, and {required} is guaranteed."
        page.add(
            Banner(
                row["verdict"].upper(),
                row["reason"] or f"{reached} {row['provisional'] or ''}".strip(),
                TONES[row["verdict"]],
            )
        )
    tiles = [("Reached", value, row["metric"]), ("Guaranteed", required, "for this period")]
    tiles.append(("Coverage", percent(row["daylight_coverage"]), "of the period's daylight"))
    tiles += [
        (name.capitalize(), money(row[name], currency), "provisional" if row["provisional"] else "")
        for name in ("damages", "bonus")
        if row[name] is not None
    ]
    warnings, *findings = (row["warnings"] or "").partition(KINDS_OF_FINDING)
    page.add(Tiles(tiles), bullets([Cell(warnings, "warn")] if warnings else []), note("".join(findings) or None))
    page.section("Working", facts(_working(statement)))
    categories = [
        (in_words(category), fixed(hours, 2), fixed(kwh, 0), fixed(excused_h, 2), fixed(excused_kwh, 0))
        for category, hours, kwh, excused_h, excused_kwh in statement.categories.drop("guarantee", "first_day").rows()
    ]
    page.section(
        "Hours and energy by category",
        grid(["Category", "Hours>", "Lost kWh>", "Excused hours>", "Excused kWh>"], categories)
        or "There was no downtime.",
        note("Hours are those above the irradiance threshold, weighted by capacity." if categories else None),
    )
    _events(page, statement)
    page.section("Terms", facts(terms(statement)))
    if not row["under_way"]:
        page.section("Signatures", Signatures([f"Agreed by: {party}" for party in statement.guarantee.parties]))
    return page


def _working(statement: Statement) -> dict[str, object]:
    """The arithmetic behind the figure, by label.

    It is N ÷ (D − X) if the excused amount X is excluded, (N + X) ÷ D if it is deemed, and otherwise N ÷ D.
    """
    row, is_amount = statement.row, statement.guarantee.metric in AMOUNTS
    numerator_label, denominator_label = statement.sums
    if row["numerator"] is None:
        return {}
    digits = 2 if numerator_label.startswith("Hours") else 0
    numerator = fixed(row["numerator"], digits)
    denominator = "1" if is_amount else fixed(row["denominator"], digits)
    excused = fixed(statement.excused_amount, 5 if is_amount and statement.treatment == "excluded" else digits)
    working = {
        "excluded": f"{numerator} ÷ ({denominator} − {excused})",
        "deemed": f"({numerator} + {excused}) ÷ {denominator}",
    }
    formula = working.get(statement.treatment or "", f"{numerator} ÷ {denominator}").removesuffix(" ÷ 1")
    shortfall = row["shortfall_kwh"]
    return {
        numerator_label: numerator,
        denominator_label: None if is_amount else denominator,
        "Excused": statement.treatment and excused,
        "Figure": f"{formula} = {statement.shown(row['value'])}",
        f"Energy {'above' if (shortfall or 0) < 0 else 'below'} the threshold": shortfall
        and fixed(abs(shortfall), 0, "kWh"),
    }


def _events(page: Document, statement: Statement) -> None:
    """Adds the events that lost the most, in order of time."""
    largest = statement.events.sort("lost_kwh", descending=True, maintain_order=True).head(_MOST_EVENTS).sort("started")
    rows = [
        (
            Cell(row["id"] or "Brief stops", below=[Cell(f"{in_words(row['kind'])}: {row['device'] or 'the plant'}")]),
            f"{row['started']:%Y-%m-%d %H:%M} to {row['ended']:%Y-%m-%d %H:%M}",
            in_words(row["category"]),
            fixed(row["hours"], 2),
            fixed(row["lost_kwh"], 0),
            {0: "no", 1: "yes"}.get(row["excused_share"], percent(row["excused_share"])),
        )
        for row in largest.with_columns(local(statement.zone, pl.col("started", "ended"))).iter_rows(named=True)
    ]
    more = statement.events.height - len(rows)
    page.section(
        "Events",
        grid(["Event", "Measured daylight", "Category", "Hours>", "Lost kWh>", "Excused"], rows),
        note(f"{more} smaller ones are in the workbook." if more else None),
    )


def _rates(rates: Rates | None, currency: str) -> str | None:
    if rates is None:
        return None
    parts = [
        f"{rate:,.10g} {currency} for each {unit}"
        for rate, unit in ((rates.per_point, "point"), (rates.per_kwh, "kWh"))
        if rate
    ]
    return " ".join((" and ".join(parts) + (f", at most {rates.cap:,.10g} {currency}" if rates.cap else "")).split())


def terms(statement: Statement) -> dict[str, object]:
    """The guarantee's terms in words, by label. A term that does not apply is None."""
    guarantee, treatment = statement.guarantee, statement.treatment
    by_category = [in_words(name).lower() for name in guarantee.excused or ()]
    marked = "events that the log or a review excuses" + ", if they have no category" * bool(by_category)
    hours, bonus = guarantee.maintenance_hours, guarantee.bonus
    min_irradiance = guarantee.min_irradiance or (_DEFAULT_MIN_IRRADIANCE_W_M2 if guarantee.metric in BY_TIME else 0)
    is_of_inverters = guarantee.metric.startswith("availability") and guarantee.metric not in OF_DEVICES
    return {
        "Irradiance threshold": f"{min_irradiance:g} W/m²" if min_irradiance else None,
        "Inverters are weighted by": _WEIGHTS[guarantee.inverter_weights] if is_of_inverters else None,
        "Module temperature": guarantee.module_temperature if guarantee.metric in CORRECTED else None,
        "Excused": listed([*by_category, marked], 20) if treatment else "Nothing",
        "An inverter that is already down": "keeps its category while the whole plant stops" if by_category else None,
        "Maintenance allowed": f"{hours:g} hours" if treatment and hours is not None else None,
        "Excused time": treatment and ("is taken out" if treatment == "excluded" else "is deemed to have produced"),
        "Coverage needed": f"{guarantee.min_coverage_pct:g} % of the daylight",
        "Damages": _rates(guarantee.damages, guarantee.currency),
        "Bonus": bonus and f"{_rates(bonus, guarantee.currency)}, from {bonus.margin_points:g} points above",
    }
