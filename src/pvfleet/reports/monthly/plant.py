"""A plant's monthly report."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl

from pvfleet.reports.layout.document import (
    Cell,
    Document,
    Signatures,
    Tables,
    Text,
    Tiles,
    grid,
    note,
    percent,
    total,
    verdict,
)
from pvfleet.reports.monthly.events import About, MonthsEvents
from pvfleet.reports.monthly.months import between, figures_of, monthly_rows, stem
from pvfleet.reports.pages.availability import Availability, availability_working
from pvfleet.reports.pages.bridge import (
    LOW_COVERAGE,
    Bridge,
    EnergyUnit,
    bridge_chart,
    bridge_grid,
    has_estimate,
    month_by_month,
)
from pvfleet.reports.pages.events import device_names, why_not_judged, with_names
from pvfleet.reports.pages.verdicts import reached_and_required
from pvfleet.schemas.zones import zone_name

TABLES = ("performance", "budget", "events", "event_losses", "guarantees", "findings", "equipment", "reviews")
"""The tables that a monthly report is drawn from."""


@dataclass(frozen=True)
class Issue:
    """What a report takes from neither the results nor the plant file."""

    month: date
    written_on: date
    commentary: Sequence[str] = ()
    """Its paragraphs."""

    def document(self, title: str, zone: str, back: Cell) -> Document:
        about = f"Monthly report, {self.month:%B %Y} · written on {self.written_on} · times are in {zone}"
        return Document(title, about, [back, Cell("PDF", link=f"{stem(self.month)}.pdf")])

    def add_commentary(self, page: Document) -> None:
        page.section("Commentary", *map(Text, self.commentary))


def add_signatures(page: Document) -> None:
    """Adds lines to sign for whoever prepared the report and whoever accepts it."""
    page.section("Signatures", Signatures(["Prepared by", "Accepted by"]))


def energy_of(months: pl.DataFrame, unit: EnergyUnit) -> tuple[str, str]:
    """The energy of these `monthly_rows` as text, and a remark on what in it is estimated or missing."""
    made_kwh, filled_kwh = total(months["made_kwh"]), total(months["filled_kwh"])
    if made_kwh is None:
        return "–", "no readings"
    unfilled = months.filter(pl.col("filled_kwh").is_null(), pl.col("energy_coverage") < LOW_COVERAGE).height
    is_estimated = has_estimate(months)
    remarks = [
        f"{unit.text(filled_kwh)} of it is estimated" * is_estimated,
        "gaps in the data are left out" * bool(unfilled),
    ]
    return "≈ " * is_estimated + unit.text(made_kwh), "; ".join(filter(None, remarks))


def _against_budget(budget: Bridge | None, unit: EnergyUnit) -> str:
    if not (budget and budget.budget_kwh):
        return "no budget"
    if budget.of_budget is None:
        return f"too few readings to hold against the budget of {unit.text(budget.budget_kwh)}"
    return f"{percent(budget.of_budget - 1, signed=True)} against {unit.text(budget.budget_kwh)}"


def plant_month(about: About, tables: Tables, issue: Issue) -> Document | None:
    """The report on `issue.month`, from the plant's `TABLES`. None if `performance` has no row for that month."""
    month, all_months = issue.month, monthly_rows(tables)
    this_month, year = (between(all_months, "period_start", first, month) for first in (month, month.replace(month=1)))
    if this_month.is_empty():
        return None
    labelled = {name: rows.with_columns(plant=pl.lit("")) for name, rows in tables.items()}
    row, events = this_month.row(0, named=True), MonthsEvents(labelled, {"": about}, month, is_fleet=False)
    unit, budgets = EnergyUnit.of(all_months["made_kwh"]), between(tables["budget"], "month", month, month)
    page = issue.document(about.title, zone_name(about.zone), Cell("← Plant page", link="index.html"))
    budget = Bridge.summed(budgets)
    page.figures, (energy_text, on_gaps) = figures_of(this_month), energy_of(this_month, unit)
    raw_availability = (
        "" if row["availability_time"] is None else f"{percent(row['availability_time'], 2)} raw, by time"
    )
    tiles = [
        ("Energy", energy_text, "; ".join(filter(None, (_against_budget(budget, unit), on_gaps)))),
        ("Performance ratio", percent(row["pr"]), f"{percent(row['pr_stc'])} at 25 °C" if row["pr_stc"] else ""),
        ("Contractual availability", percent(row["availability_contract"], 2), raw_availability),
        ("Lost to events", unit.text(row["lost_kwh"]), events.cost or "not known" * (row["lost_kwh"] is None)),
    ]
    remarks, unjudged = budgets["note"].drop_nulls().to_list(), why_not_judged(this_month)
    if row["daylight_coverage"] < LOW_COVERAGE and not unjudged:
        remarks.append(
            f"PR, availability and losses rest on the {percent(row['daylight_coverage'], 0)} of the month's daylight "
            "that has valid data."
        )
    remarks += [unjudged or row["reason"], row["note"]]
    page.add(Tiles(tiles), bridge_chart(budget, unit), note(" ".join(filter(None, remarks))))
    issue.add_commentary(page)
    largest, others = events.largest()
    none = "None were found, but the month could not be judged." if unjudged else "None."
    page.section("Largest events, with their loss in this month", largest or note(none), others)
    _year_so_far(page, about, between(tables["budget"], "month", month.replace(month=1), month), year, unit)
    _availability(page, about, {f"{month:%B}": this_month, "Year so far": year})
    _guarantees_and_findings(page, tables, month)
    events.add_reviews(page)
    add_signatures(page)
    return page


def _year_so_far(page: Document, about: About, budgets: pl.DataFrame, year: pl.DataFrame, unit: EnergyUnit) -> None:
    """Adds the calendar year's energy, PR, availability and bridge. Each month's PR is weighted by its irradiation."""
    weight = pl.col("irradiation_kwh_m2") * pl.col("pr").is_not_null()
    pr = year.select(((pl.col("pr") * weight).sum() / weight.sum()).fill_nan(None)).item()
    available = Availability.of(year, "h", about.is_excluded).contractual
    (energy_text, on_gaps), budget = energy_of(year, unit), Bridge.summed(budgets)
    is_comparable = budgets.height in (0, year.height)
    comparison = (
        _against_budget(budget, unit) if is_comparable else f"only {budgets.height} of its months have a budget"
    )
    sentences = [
        f"The plant has made {energy_text} ({'; '.join(filter(None, (comparison, on_gaps)))}).",
        None if pr is None else f"Its PR is {percent(pr)}.",
        None if available is None else f"Its contractual availability is {percent(available, 2)}.",
    ]
    page.section(
        "The year so far",
        " ".join(filter(None, sentences)),
        bridge_grid([(f"To {year['period_start'][-1]:%b}", budget)], unit),
    )
    page.section("Month by month", *month_by_month(budgets, "%b", unit))


def _availability(page: Document, about: About, periods: dict[str, pl.DataFrame]) -> None:
    rule = "is taken out of the period" if about.is_excluded else "counts as available"
    if working := availability_working(periods, about.is_excluded):
        explanation = (
            "The period is the time above 100 W/m² with valid data, or its expected energy. Downtime is weighted by "
            f"capacity, and what the log or a review excuses {rule}. A guarantee may excuse other time, by category. "
            "Expected energy comes from the model or the nameplate. So the energy that is down here differs from an "
            "outage's loss, which goes by what this plant really makes."
        )
        page.section("Availability", working, note(explanation))


def _guarantees_and_findings(page: Document, tables: Tables, month: date) -> None:
    touches = (pl.col("first_day").dt.month_start() <= month) & (pl.col("last_day") >= month)
    guarantees = [
        (
            row["guarantee"],
            f"{row['first_day']} to {row['last_day']}",
            *reached_and_required(row),
            verdict(row["verdict"]),
            row["reason"],
        )
        for row in tables["guarantees"].filter(touches).to_dicts()
    ]
    page.section(
        "Guarantees, as they stand now",
        grid(["Guarantee", "Days", "Reached>", "Required>", "Verdict", "Reason"], guarantees),
    )
    findings, names = tables["findings"].filter(touches).select("kind", "message"), device_names(tables)
    rows = [(kind.replace("_", " "), with_names(message, names)) for kind, message in findings.iter_rows()]
    page.section("Findings that touch this month", grid(["Kind", "Finding"], rows))
