"""The fleet's monthly report."""

import polars as pl

from pvfleet.errors import listed
from pvfleet.reports.layout.document import Cell, Document, Grid, Tables, Tiles, grid, note, percent, zones_of
from pvfleet.reports.monthly.events import About, MonthsEvents
from pvfleet.reports.monthly.months import between, figures_of, monthly_rows
from pvfleet.reports.monthly.plant import Issue, add_signatures, energy_of
from pvfleet.reports.pages.bridge import IS_ESTIMATED, LOW_COVERAGE, Bridge, EnergyUnit, bridge_chart, bridge_grid


def fleet_month(plants: pl.DataFrame, tables: Tables, issue: Issue) -> Document:
    """The report on `issue.month`. Only the plants that have a budget are compared with it.

    `plants` are rows of that table, with each one's `page`. The other tables have the column `plant`.
    """
    month, january = issue.month, issue.month.replace(month=1)
    abouts = {row["plant"]: About(row["name"], row["timezone"] or "UTC") for row in plants.iter_rows(named=True)}
    all_months = monthly_rows(tables).join(plants.select("plant", "dc_kw"), on="plant")
    this_month, year_so_far = (between(all_months, "period_start", first, month) for first in (month, january))
    budget, years_budget = (
        Bridge.summed(between(tables["budget"], "month", first, month)) for first in (month, january)
    )
    unit, events = EnergyUnit.of(year_so_far["made_kwh"]), MonthsEvents(tables, abouts, month, is_fleet=True)
    page = issue.document("Fleet", zones_of(plants["timezone"]), Cell("← Fleet page", link="index.html"))
    page.figures, (energy_text, on_gaps) = figures_of(this_month), energy_of(this_month, unit)

    def among(column: str) -> str:
        return f"{this_month[column].count()} of {plants.height} plants"

    compared = (
        f"{'≈ ' * budget.has_estimate}{unit.text(budget.measured_kwh)} against {unit.text(budget.budget_kwh)}, "
        if budget
        else ""
    )
    of_budget = percent(budget.of_budget - 1, signed=True) if budget and budget.of_budget is not None else "–"
    tiles = [
        ("Energy", energy_text, "; ".join(filter(None, (among("made_kwh"), on_gaps)))),
        ("Against the budget", of_budget, compared + among("budget_kwh")),
        ("Performance ratio", percent(page.figures["pr"]), f"by nameplate and irradiation, {among('pr')}"),
        (
            "Contractual availability",
            percent(page.figures["availability"], 2),
            f"by nameplate, {among('availability_contract')}",
        ),
        ("Lost to events", unit.text(page.figures["lost_kwh"]), events.cost),
    ]
    rows = plants.join(this_month, on="plant", how="left", maintain_order="left")
    page.add(Tiles(tiles), bridge_chart(budget, unit), note(_remarks(rows, has_budget=bool(budget))))
    issue.add_commentary(page)
    largest, others = events.largest()
    page.section("Largest events, with their loss in this month", largest or note("None were found."), others)
    energy_text, on_gaps = energy_of(year_so_far, unit)
    unbudgeted = year_so_far.filter(pl.col("made_kwh").is_not_null(), pl.col("budget_kwh").is_null()).height
    page.section(
        "The year so far",
        f"The fleet has made {energy_text}{f' ({on_gaps})' * bool(on_gaps)}.",
        bridge_grid([(f"To {month:%b}", years_budget)], unit),
        note("The table has only the plants and months with a budget." if years_budget and unbudgeted else None),
    )
    page.section("Plants, largest shortfall first", _each_plant(rows, unit))
    events.add_reviews(page)
    add_signatures(page)
    return page


def _remarks(rows: pl.DataFrame, has_budget: bool) -> str:
    """Sentences that name the plants whose figures are missing, incomplete or out of date."""
    has_data = pl.col("energy_kwh").is_not_null()
    groups = {
        "Not processed": pl.col("status") == "failed",
        "Without readings for this month": ~has_data & (pl.col("status") != "failed"),
        "Without a budget, and so not in the comparison": has_data & pl.col("budget_kwh").is_null() & has_budget,
        "With output that could not be judged": has_data & (pl.col("sunny_h").fill_null(0) == 0),
        "With gaps in the data": has_data & (pl.col("sunny_h") > 0) & (pl.col("daylight_coverage") < LOW_COVERAGE),
        "Out of date": pl.col("stale") & has_data,
    }
    names_by_remark = {title: rows.filter(condition)["name"] for title, condition in groups.items()}
    return " ".join(f"{title}: {listed(names, 10)}." for title, names in names_by_remark.items() if len(names))


def _each_plant(rows: pl.DataFrame, unit: EnergyUnit) -> Grid | None:
    """A table of the plants, with the largest shortfall against the budget first."""
    lines, rows = [], rows.with_columns(is_estimated=IS_ESTIMATED)
    for row in rows.sort(pl.col("made_kwh") - pl.col("budget_kwh"), "plant", nulls_last=True).iter_rows(named=True):
        mark = "≈ " * row["is_estimated"]
        share = Bridge(row["budget_kwh"] or 0, {}, row["made_kwh"] or 0, row["filled_kwh"] or 0).of_budget
        failure = [Cell("not processed", "bad")] * (row["status"] == "failed")
        lines.append(
            (
                Cell(row["name"], link=row["page"] or "", below=failure),
                mark + unit.figure(row["made_kwh"]),
                unit.figure(row["budget_kwh"]),
                mark * bool(share) + percent(share),
                percent(row["pr"]),
                percent(row["availability_contract"], 2),
            )
        )
    return grid(["Plant", f"{unit.name}>", "Budget>", "Of budget>", "PR>", "Contractual availability>"], lines)
