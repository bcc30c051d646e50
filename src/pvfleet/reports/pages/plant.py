"""A plant's page: the headline figures, each analysis's section, data coverage and findings."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Any

import polars as pl

from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import Chart, figures
from pvfleet.reports.layout.document import (
    Age,
    Cell,
    Document,
    Figures,
    Folded,
    Slot,
    Tables,
    Tiles,
    bullets,
    energy,
    fixed,
    grid,
    note,
    percent,
    total,
)
from pvfleet.reports.pages.availability import availability_working
from pvfleet.reports.pages.bridge import LOW_COVERAGE
from pvfleet.reports.pages.equipment import equipment_explorer
from pvfleet.reports.pages.events import day_link, device_names, why_not_judged, with_names
from pvfleet.reports.pages.explorer import power_explorer
from pvfleet.reports.pages.work_list import open_faults_section
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.zones import zone_name

Section = Callable[[Document, Tables], None]
_IRRADIANCE_NOTES = {
    "ghi": "In-plane irradiance is estimated from horizontal irradiance.",
    "satellite": "Irradiance comes from a satellite service.",
    "clear_sky": "Irradiance is not measured: results rest on a clear-sky model, on clear days alone.",
}
_DOWN_AND_LOST = (
    "Down by energy is expected_down_kwh. It is a share of the expected energy, which comes from the model or the "
    "nameplate. The outage under Losses is outage_kwh. It is what the meter would have gained, going by the "
    "plant as it then was, with its ageing, soiling and shade, and it includes snow. So the two differ."
)
_FINDINGS_SHOWN, _MOST_FINDINGS = 15, 500
_MAX_DAYS_NAMED_AS_DAYS = 62  # the tiles give a longer history in months
_MAX_DAILY_COVERAGE_BARS = 120  # a longer history has a bar for each week


def plant_page(
    title: str,
    plant: Plant,
    tables: Tables,
    intervals: pl.LazyFrame,
    verdicts: Sequence[Section],
    sections: Sequence[Section],
) -> Document:
    """A plant's page, from all its tables and its quarter-hour records.

    The analyses' sections of `verdicts` follow the summary, and those of `sections` follow the chart of power.
    """
    basis = tables["tracking_basis"].row(0, named=True) if tables["tracking_basis"].height else {}
    system = plant.on(basis.get("last_day") or date.max).system
    about = [
        system.dc_kw and f"{system.dc_kw:,.10g} kW DC",
        system.ac_kw and f"{system.ac_kw:,.10g} kW AC",
        basis.get("first_day") and f"data from {basis['first_day']} to {basis['last_day']}",
        plant.site.timezone and f"times are in {zone_name(plant.site.zone)}",
    ]
    links = [Cell(name, link=file) for name, file in tables["reports"].select("title", "file").iter_rows()]
    page = Document(
        title,
        " · ".join(map(str, filter(None, about))),
        [Cell("← Fleet", link="../../index.html")],
        zone=plant.site.zone,
        root="../../",
        has_contents=True,
    )
    if basis:
        if basis["last_day"] and (days := plant.tracking.silent_after_days):
            page.add(Age(str(basis["last_day"]), days, is_old=False))
        open_faults_section(page, tables)
        notes = [basis["reason"], _IRRADIANCE_NOTES.get(basis["irradiance_source"])]
        notes += [basis[name] for name in ("irradiance_note", "clock_note", "temperature_note")]
        if kinds := plant.tracking.infer.switched_off:
            notes.append(f"The plant file switches off the inference of {', '.join(kinds)}.")
        page.section("Summary", _tiles(tables), note(" ".join(filter(None, notes))))
    for section in verdicts:
        section(page, tables)
    page.section("Documents", bullets(links))
    page.section("Monthly reports", Slot("months") if basis else None)
    page.section("Power", power_explorer(intervals, tables, plant.site.zone))
    page.section("Equipment", equipment_explorer(tables))
    for section in sections:
        section(page, tables)
    if basis:
        _availability(page, plant, tables["performance"])
        _coverage(page, tables, has_irradiance=bool(basis["irradiance_source"]))
    _findings(page, tables, is_tracked=bool(basis))
    return page


def _findings(page: Document, tables: Tables, is_tracked: bool) -> None:
    names = device_names(tables)
    findings = tables["findings"].sort("last_day", descending=True, maintain_order=True)
    rows = [
        (day_link(day if is_tracked else None, kind.replace("_", " ")), with_names(message, names))
        for kind, day, message in findings.select("kind", "first_day", "message").head(_MOST_FINDINGS).iter_rows()
    ]
    rest = (
        f"{findings.height - len(rows)} older ones are in the findings table." if findings.height > len(rows) else None
    )
    unjudged = is_tracked and why_not_judged(tables["performance"].filter(period="year"))
    columns, older = ["Kind", "Finding, latest first"], rows[_FINDINGS_SHOWN:]
    page.section(
        "Findings",
        note(
            "Only the files and the readings were checked, since the output could not be judged." if unjudged else None
        ),
        grid(columns, rows[:_FINDINGS_SHOWN]) or note("None." if is_tracked and not unjudged else None),
        (table := grid(columns, older)) and Folded(f"{len(older)} older findings", table),
        note(rest),
    )


def _tiles(tables: Tables) -> Tiles:
    """The headline figures of the last 12 months, and the degradation rate.

    A month that is still under way is left out, unless the plant has no more than 12. PR and availability are means of
    the months, weighted by their irradiation, as in the view `plant_ranking`.
    """
    months, last_day = tables["performance"].filter(period="month"), tables["tracking_basis"]["last_day"].item()
    if months.height > 12:
        months = months.filter(pl.col("period_start").dt.month_end() <= last_day).tail(12)
    losses = tables["losses"].filter(pl.col("month").is_in(months["period_start"].implode()))
    rate = tables["degradation"].filter("headline").row(0, named=True)
    irradiation = pl.col("irradiation_kwh_m2")

    def mean(name: str) -> Any:
        return months.select(
            ((pl.col(name) * irradiation).sum() / irradiation.filter(pl.col(name).is_not_null()).sum()).fill_nan(None)
        ).item()

    days = tables["performance"].filter(period="day").height
    span = f"last {months.height} months" if days > _MAX_DAYS_NAMED_AS_DAYS else f"{days} day(s)"
    of_span = tables["performance"].filter(
        pl.col("period_start").dt.month_start().is_in(months["period_start"].implode()), period="day"
    )
    covered = of_span.select(pl.mean("energy_coverage")).item() or 0
    gaps = f", as read in {percent(covered, 0)} of the daylight" * (covered < LOW_COVERAGE)
    interval = (
        f"95 %: {fixed(rate['low95'], 2)} to {fixed(rate['high95'], 2)}" if rate["low95"] is not None else "no rate yet"
    )
    soiling = (
        energy(float(losses["soiling_kwh"].sum()))
        if tables["soiling"]["soiling_ratio"].count() and losses.height
        else "–"
    )
    unseen = tables["soiling"]["unseen_loss"]
    is_unseen = len(unseen) and not unseen.has_nulls()
    return Tiles(
        [
            ("Energy", energy(total(months["energy_kwh"])), span + gaps),
            ("Performance ratio", percent(mean("pr")), span),
            ("Availability", percent(mean("availability_energy")), f"by energy, {span}"),
            ("Degradation", fixed(rate["rate_pct_per_year"], 2, "%/year"), interval),
            (
                "Lost to soiling",
                *(("None found", f"up to {percent(unseen[0])} could hide") if is_unseen else (soiling, span)),
            ),
        ]
    )


def _availability(page: Document, plant: Plant, performance: pl.DataFrame) -> None:
    years = {str(year["period_start"][0].year): year for year in performance.filter(period="year").iter_slices(1)}
    working = availability_working(years, plant.availability.excused == "excluded")
    page.section("Availability", working, note(_DOWN_AND_LOST if working else None))


def _coverage(page: Document, tables: Tables, has_irradiance: bool) -> None:
    days = tables["performance"].filter(period="day")
    days_per_bar = 1 if days.height <= _MAX_DAILY_COVERAGE_BARS else 7
    bars = days.group_by_dynamic("period_start", every=f"{days_per_bar}d").agg(pl.col("daylight_coverage").mean() * 100)
    valid, span = "power and irradiance" if has_irradiance else "power", "day" if days_per_bar == 1 else "week"
    chart = Chart(f"Daylight with valid {valid}, % of each {span}", height=150).including(100)
    starts = [start + timedelta(days=days_per_bar // 2) for start in bars["period_start"]]
    drawn: Figures | None = figures(
        chart.spans(
            starts, [0] * bars.height, bars["daylight_coverage"], colour=charts.SKY, thickness=0.85 * days_per_bar
        )
    )
    page.section("Data coverage", drawn, note(None if has_irradiance else "The plant has no irradiance at all."))
