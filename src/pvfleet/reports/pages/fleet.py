"""The fleet's page: the work list, and each plant's figures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from statistics import median

import polars as pl

from pvfleet.errors import listed
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.document import (
    Age,
    Cell,
    Document,
    Interactive,
    Slot,
    Tiles,
    Tone,
    energy,
    fixed,
    grid,
    money,
    note,
    percent,
    verdict,
    zones_of,
)
from pvfleet.reports.pages.fleet_degradation import PUBLISHED_MEDIAN, groups_section
from pvfleet.reports.pages.work_list import work_list_blocks
from pvfleet.schemas.audit import Outcome

_LOW_AVAILABILITY = 0.98
"""A plant gets a remark if its availability by energy over the last 12 months is below this."""
_HEAVY_SOILING_RATIO = 0.98
"""A plant gets a remark if its soiling ratio over the last 12 months is below this."""
_OLD_AFTER_DAYS = 3
"""The page warns that its data is old once the fleet's newest data is older than this many days."""
_SERIOUS_WEIGHT = 100  # remarks that weigh this much together are shown in red
_RATE_SPAN = (-2.5, 0.5)  # %/year, the axis of each plant's degradation rate
_LOPSIDED = 1.5  # where one side of an interval is this many times the other, both are shown
# Each heat map's column, and the range of its colours in percent.
_MEASURES = {
    "Performance ratio": ("pr", (50, 90)),
    "Availability": ("availability", (80, 101)),
    "Against the budget for the actual weather": ("of_budget", (70, 106)),
}
_PR_SPAN = (0.6, 1.0)


@dataclass(frozen=True)
class Overview:
    """A plant's last 12 months, and the losses of its last 30 days."""

    plant: str
    name: str
    page: str | None
    error: str | None
    stale: bool
    timezone: str | None
    last_day: date | None
    days_behind: bool | None
    """Whether it is silent: its data ends more than `silent_after_days` before the fleet's newest."""
    dc_kw: float | None
    energy_kwh: float | None
    irradiance_source: str | None
    pr: float | None
    monthly_pr: list[float | None] | None
    availability: float | None
    soiling_ratio: float | None
    unseen_soiling: float | None
    rate_pct_per_year: float | None
    low95: float | None
    high95: float | None
    lost_kwh: float | None
    lost_revenue: float | None
    currency: str | None
    largest: str | None
    """The event that lost the most in the last 30 days."""
    is_judged: bool
    """Whether its output could be compared with irradiance in the last 30 days."""
    unmeasured_outages: int
    failed: list[str] | None
    """The tests and guarantees that it has failed."""
    invalid: list[str] | None
    capacity_verdict: str | None
    commissioning: str | None
    warranty: str | None
    findings: int


def _concerns(plant: Overview) -> list[tuple[int, str]]:
    """The remarks on a plant, each with its weight. From `_SERIOUS_WEIGHT` up, money or the data is at stake."""
    rules = [
        (1000, plant.error, f"Not processed{'; earlier results shown' if plant.last_day else ''}"),
        (5, plant.stale and not plant.error, "Results are out of date"),
        (200, plant.days_behind, f"Silent since {plant.last_day}"),
        (100, plant.failed, f"Failed: {listed(plant.failed or [], 3)}"),
        (20, plant.invalid, f"Invalid or missing: {listed(plant.invalid or [], 3)}"),
        (40, plant.last_day and not plant.is_judged, "Its output cannot be judged"),
        (60, plant.unmeasured_outages, f"{plant.unmeasured_outages} recent outage(s) of unknown loss"),
        (30, plant.warranty == "beyond", "Declines beyond the module warranty"),
        (30, plant.high95 is not None and plant.high95 < PUBLISHED_MEDIAN, "Degrades fast"),
        (30, (plant.availability or 1) < _LOW_AVAILABILITY or plant.availability == 0, "Low availability"),
        (20, (plant.soiling_ratio or 1) < _HEAVY_SOILING_RATIO, "Heavy soiling"),
    ]
    return [(weight, text) for weight, applies, text in rules if applies]


def _figure(value: float | None) -> Cell:
    return Cell(percent(value), order=value)


def _name(plant: Overview, names: Counter[str]) -> Cell:
    """The plant's name as a link to its page. The id is added if another plant has the same name."""
    return Cell(plant.name + (f" ({plant.plant})" if names[plant.name] > 1 else ""), link=plant.page or "")


def _ranked(plants: Sequence[Overview], tasks: pl.DataFrame) -> list[Overview]:
    """The plants in the order of the work list, and then by the weight of their remarks and by their recent loss."""
    places = dict(tasks.group_by("plant").agg(pl.min("rank")).iter_rows())

    def rank(plant: Overview) -> tuple[object, ...]:
        weight = sum(weight for weight, _ in _concerns(plant))
        return places.get(plant.plant, tasks.height + 1), -weight, -(plant.lost_kwh or 0), plant.name.casefold()

    return sorted(plants, key=rank)


def _recent_loss(plant: Overview) -> Cell:
    """The loss of the last 30 days, with its cost and the event that lost the most."""
    if not plant.lost_kwh:
        return Cell("none", "quiet", order=0) if plant.is_judged and not plant.unmeasured_outages else Cell("–")
    lines = [] if plant.lost_revenue is None else [Cell(money(plant.lost_revenue, plant.currency))]
    lines.append(Cell(f"largest: {plant.largest}", link=f"{plant.page}#events" if plant.page else ""))
    return Cell(energy(plant.lost_kwh), order=plant.lost_kwh, below=lines)


def _work_list(page: Document, plants: Sequence[Overview], names: Counter[str], tasks: pl.DataFrame) -> None:
    costed = tasks.filter(pl.col("kwh_per_day") > 0)
    is_money = costed["currency"].n_unique() == 1 and (costed["cost_per_day"].fill_null(0) > 0).all()
    order = f"The rows that lose the most {'money' if is_money else 'energy'} in a day come first."
    remarks = {
        "These plants could not be judged, and may have faults that are not listed": [
            plant.name for plant in plants if plant.last_day and not plant.is_judged
        ],
        "These plants have a failed test or guarantee, named under All plants": [p.name for p in plants if p.failed],
    }
    page.section(
        "Work list",
        *work_list_blocks(tasks, {plant.plant: _name(plant, names) for plant in plants}),
        note(order if costed.height > 1 else None) if tasks.height else "Nothing needs doing.",
        *(note(f"{text}: {listed(plant_names, 8)}.") for text, plant_names in remarks.items() if plant_names),
    )


def _heat_map(ordered: list[Overview], names: Counter[str], months: pl.DataFrame) -> Interactive | None:
    columns, with_data = months["month"].unique().sort().to_list(), set(months["plant"])
    shown, measures = [plant for plant in ordered if plant.plant in with_data], {}
    for title, (name, span) in _MEASURES.items():
        if months[name].count():
            values = {(plant, month): value for plant, month, value in months.select("plant", "month", name).rows()}
            rows = [[values.get((plant.plant, month)) for month in columns] for plant in shown]
            measures[title] = {"range": span, "values": rows}
    data = {
        "months": columns,
        "plants": [_name(plant, names).text for plant in shown],
        "pages": [plant.page for plant in shown],
        "measures": measures,
    }
    return Interactive("fleet", data, "White has no value. Click a row to open the plant.") if measures else None


def _concerns_cell(plant: Overview) -> Cell:
    concerns = sorted(_concerns(plant), key=lambda concern: -concern[0])
    weight = sum(weight for weight, _ in concerns)
    tone: Tone = "bad" if weight >= _SERIOUS_WEIGHT else "warn" if weight else "quiet"
    return Cell(order=-weight, below=[Cell(text, tone) for _, text in concerns] or [Cell("None", tone)])


def _degradation(plant: Overview) -> Cell:
    """The rate with its 95 % interval. It is red if the whole interval lies below the published median."""
    rate = plant.rate_pct_per_year
    if rate is None or plant.low95 is None or plant.high95 is None:
        return Cell("–")
    colour = charts.RED if plant.high95 < PUBLISHED_MEDIAN else charts.BLUE
    up, down = plant.high95 - rate, rate - plant.low95
    is_even = max(up, down) < _LOPSIDED * min(up, down)
    text = fixed(rate, 2) + (f" ± {max(up, down):.2f}" if is_even else f" (+{up:.2f} −{down:.2f})")
    return Cell(text, svg=charts.interval_mark(plant.low95, rate, plant.high95, _RATE_SPAN, colour, text), order=rate)


def _row(plant: Overview, names: Counter[str]) -> list[object]:
    source = plant.irradiance_source
    estimated = "" if source is None or source == "poa" else f" ({source.replace('_', ' ')})"
    months = charts.sparkline(plant.monthly_pr, *_PR_SPAN, "PR by month") if plant.monthly_pr else ""
    return [
        _name(plant, names),
        _concerns_cell(plant),
        _recent_loss(plant),
        Cell(fixed(plant.dc_kw, 0), order=plant.dc_kw),
        Cell(percent(plant.pr) + estimated, svg=months, order=plant.pr),
        _figure(plant.availability),
        _figure(plant.soiling_ratio) if plant.unseen_soiling is None else Cell("None found", "quiet", order=1),
        _degradation(plant),
        verdict(plant.capacity_verdict),
        verdict(plant.commissioning),
        Cell(str(plant.findings), order=plant.findings) if plant.last_day or plant.findings else "–",
    ]


def fleet_page(
    plants: Sequence[Overview],
    audit: Sequence[Outcome],
    months: pl.DataFrame,
    groups: pl.DataFrame,
    tasks: pl.DataFrame,
    today: date,
    links: Sequence[Cell] = (),
) -> Document:
    """The fleet's page.

    `months` has each plant's figures for the heat map. `groups` is `degradation_by_group`, and `tasks` is `work_list`.
    """
    rates = [plant.rate_pct_per_year for plant in plants if plant.rate_pct_per_year is not None]
    ordered = _ranked(plants, tasks)
    names = Counter(plant.name for plant in plants)
    newest = max((plant.last_day for plant in plants if plant.last_day), default=None)
    about = f"Data up to {newest}. Days are in {zones_of(plant.timezone for plant in plants)}." if newest else ""
    page = Document("Fleet", about, has_contents=True)
    energies_kwh = [plant.energy_kwh for plant in plants if plant.energy_kwh is not None]
    total_kw = sum(plant.dc_kw or 0 for plant in plants)
    tiles = [
        ("On the work list", f"{tasks['plant'].n_unique()} of {len(plants)}", "plants"),
        ("Nameplate", fixed(total_kw / 1000, 1, "MW") if total_kw >= 1000 else fixed(total_kw, 0, "kW"), "DC"),
        (
            "Energy",
            energy(sum(energies_kwh) if energies_kwh else None),
            f"as read, in the last 12 months of {len(energies_kwh)} plant(s)",
        ),
        (
            "Median degradation",
            fixed(median(rates) if rates else None, 2, "%/year"),
            f"of {len(rates)} plant(s) with a rate",
        ),
    ]
    columns = [
        "Plant",
        "Remarks",
        "Lost in 30 days>",
        "kW DC>",
        "PR, and by month>",
        "Availability>",
        "Soiling ratio>",
        "Degradation, %/year>",
        "Latest test",
        "Commissioning",
        "Findings>",
    ]
    if newest:
        page.add(Age(str(newest), _OLD_AFTER_DAYS, (today - newest).days > _OLD_AFTER_DAYS))
    _work_list(page, plants, names, tasks)
    page.section("Summary", Tiles(tiles))
    page.section("Monthly reports", Slot("months"))
    page.section("Month by month", _heat_map(ordered, names, months))
    groups_section(page, groups)
    page.section(
        "All plants",
        grid(columns, [_row(plant, names) for plant in ordered], sortable=True),
        note(
            "Figures are for each plant's last 12 months. Click a heading to sort. The PR line shows up to 24 months, "
            "from 60 to 100 %. Degradation has its 95 % interval; the grey line is zero."
        ),
    )
    unmet = [(Cell(row.table, link=row.page or ""), row.expectation, row.problem) for row in audit if row.problem]
    pages = {row.table: row.page for row in audit if row.page}
    page.links = [*links, *([Cell("Audit (Data Docs)", link="audit/index.html")] if pages else [])]
    page.section(
        "Audit",
        note(f"{len(audit) - len(unmet)} of {len(audit)} expectations are met." if audit else None),
        grid(["Table", "Expectation", "Problem"], unmet),
    )
    return page
