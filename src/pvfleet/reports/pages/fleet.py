"""The fleet's page: which plants need attention, and why."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pvfleet.errors import listed
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.document import Cell, Document, Tiles, energy, fixed, grid, note, percent, verdict

Row = dict[str, Any]
FAST_DEGRADATION = -0.75  # %/year: the published median of US fleets
LOW_AVAILABILITY, HEAVY_SOILING = 0.98, 0.98
_RATE_SPAN = (-2.5, 0.5)
_PR_SPAN = (0.6, 1.0)


def _concerns(plant: Row) -> list[tuple[int, str]]:
    """Each with its weight. From 100 up, money or the data itself is at stake."""
    rules = [
        (
            1000,
            plant["error"],
            f"Not processed{'; earlier results shown' if plant['last_day'] else ''}: {plant['error']}",
        ),
        (5, plant["stale"] and not plant["error"], "Results are out of date"),
        (200, plant["days_behind"], f"Silent since {plant['last_day']}"),
        (100, plant["failed"], f"Failed: {listed(plant['failed'] or [], 3)}"),
        (20, plant["invalid"], f"Invalid or missing: {listed(plant['invalid'] or [], 3)}"),
        (30, plant["high95"] is not None and plant["high95"] < FAST_DEGRADATION, "Degrades fast"),
        (30, (plant["availability"] or 1) < LOW_AVAILABILITY or plant["availability"] == 0, "Low availability"),
        (20, (plant["soiling_ratio"] or 1) < HEAVY_SOILING, "Heavy soiling"),
        (
            10,
            plant["recent_findings"],
            f"Recent findings: {listed(plant['recent_findings'] or [], 4).replace('_', ' ')}",
        ),
    ]
    return [(weight, text) for weight, applies, text in rules if applies]


def _figure(value: float | None) -> Cell:
    return Cell(percent(value), order=value)


def _row(plant: Row, names: Counter[str]) -> list[object]:
    concerns, rate = _concerns(plant), plant["rate_pct_per_year"]
    weight = sum(weight for weight, _ in concerns)
    degradation = Cell("–")
    if rate is not None:
        colour = charts.RED if plant["high95"] < FAST_DEGRADATION else charts.BLUE
        text = f"{fixed(rate, 2)} ± {(plant['high95'] - plant['low95']) / 2:.2f}"
        degradation = Cell(
            text, svg=charts.interval_mark(plant["low95"], rate, plant["high95"], _RATE_SPAN, colour, text), order=rate
        )
    estimated = (
        "" if plant["irradiance_source"] in (None, "poa") else f" ({plant['irradiance_source'].replace('_', ' ')})"
    )
    months = charts.sparkline(plant["monthly_pr"], *_PR_SPAN, "PR by month") if plant["monthly_pr"] else ""
    return [
        Cell(plant["name"] + (f" ({plant['plant']})" if names[plant["name"]] > 1 else ""), link=plant["page"] or ""),
        Cell(
            "\n".join(text for _, text in concerns) or "Nothing",
            "bad" if weight >= 100 else "warn" if weight else "quiet",
            order=-weight,
        ),
        Cell(fixed(plant["dc_kw"], 0), order=plant["dc_kw"]),
        Cell(percent(plant["pr"]) + estimated, svg=months, order=plant["pr"]),
        _figure(plant["availability"]),
        _figure(plant["soiling_ratio"]),
        degradation,
        verdict(plant["capacity_verdict"]),
        verdict(plant["commissioning"]),
        Cell(str(plant["findings"]), order=plant["findings"]),
    ]


def fleet_page(plants: Sequence[Row], rates: Row, audit: Sequence[Row]) -> Document:
    ordered = sorted(
        plants, key=lambda plant: (-sum(weight for weight, _ in _concerns(plant)), plant["name"].casefold())
    )
    names = Counter(plant["name"] for plant in plants)
    newest = max((plant["last_day"] for plant in plants if plant["last_day"]), default=None)
    page = Document("Fleet", f"Data up to {newest}. Figures are for each plant's last 12 months." if newest else "")
    total_kw = sum(plant["dc_kw"] or 0 for plant in plants)
    tiles = [
        ("Need attention", f"{sum(bool(_concerns(plant)) for plant in plants)} of {len(plants)}", "plants"),
        ("Nameplate", fixed(total_kw / 1000, 1, "MW") if total_kw >= 1000 else fixed(total_kw, 0, "kW"), "DC"),
        ("Energy", energy(sum(plant["energy_kwh"] or 0 for plant in plants)), "last 12 months"),
        (
            "Median degradation",
            fixed(rates["median_pct_per_year"], 2, "%/year"),
            f"of {rates['plants']} plant(s) with a rate",
        ),
    ]
    columns = [
        "Plant",
        "Needs attention for",
        "kW DC>",
        "PR, and by month>",
        "Availability>",
        "Soiling ratio>",
        "Degradation, %/year>",
        "Latest test",
        "Commissioning",
        "Findings>",
    ]
    page.add(
        Tiles(tiles),
        grid(columns, [_row(plant, names) for plant in ordered], sortable=True),
        note(
            "Click a heading to sort. The PR line shows up to 24 months, from 60 to 100 %. Degradation has its 95 % "
            "interval; the grey line is zero. For a plant whose data has ended, set tracking.silent_after_days: null."
        ),
    )
    unmet = [
        (Cell(row["table"], link=row["page"] or ""), row["expectation"], row["problem"])
        for row in audit
        if row["problem"]
    ]
    pages = {row["table"]: row["page"] for row in audit if row["page"]}
    page.links = [Cell("Audit (Data Docs)", link="audit/index.html")] if pages else []
    page.section(
        "Audit",
        note(f"{len(audit) - len(unmet)} of {len(audit)} expectations are met." if audit else None),
        grid(["Table", "Expectation", "Problem"], unmet),
    )
    return page
