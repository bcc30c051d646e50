"""A plant's page: trend, soiling, losses, capacity by month, data coverage and findings."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import polars as pl

from pvfleet.reports.capacity.dataset import METHODS
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import HALF, Chart, figures
from pvfleet.reports.layout.document import (
    Cell,
    Document,
    Figures,
    Tiles,
    bullets,
    energy,
    fixed,
    grid,
    note,
    percent,
    verdict,
)
from pvfleet.reports.pages.degradation import add_degradation
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.tracking import LOSSES, PARTS_OF_LOSSES

Tables = Mapping[str, pl.DataFrame]
SOURCES = {
    "ghi": "In-plane irradiance is estimated from horizontal irradiance.",
    "satellite": "Irradiance comes from a satellite service.",
    "clear_sky": "Irradiance is not measured: results rest on a clear-sky model, on clear days alone.",
}
_MOST_FINDINGS = 200
_MID_MONTH = pl.duration(days=14)


def loss_name(column: str) -> str:
    return column.removesuffix("_kwh").capitalize()


def _energy_unit(monthly_kwh: pl.Series) -> tuple[str, int]:
    return ("MWh", 1000) if monthly_kwh.sum() >= 100_000 else ("kWh", 1)


def plant_page(title: str, plant: Plant, tables: Tables) -> Document:
    basis = tables["tracking_basis"].row(0, named=True) if tables["tracking_basis"].height else {}
    system = plant.on(basis.get("last_day") or date.max).system
    about = [
        system.dc_kw and f"{system.dc_kw:,.10g} kW DC",
        system.ac_kw and f"{system.ac_kw:,.10g} kW AC",
        basis.get("first_day") and f"data from {basis['first_day']} to {basis['last_day']}",
    ]
    links = [Cell(name, link=file) for name, file in tables["reports"].select("title", "file").iter_rows()]
    page = Document(title, " · ".join(map(str, filter(None, about))), [Cell("← Fleet", link="../../index.html")])
    if basis:
        notes = [basis["reason"], SOURCES.get(basis["irradiance_source"])]
        notes += [basis[name] for name in ("irradiance_note", "clock_note", "temperature_note")]
        page.add(_tiles(tables), note(" ".join(filter(None, notes))))
    _verdicts(page, tables)
    page.section("Documents", bullets(links))
    if basis:
        _performance(page, tables)
        add_degradation(page, tables)
        _soiling(page, tables)
        _losses(page, tables["losses"])
        _capacity(page, tables["capacity_trend"])
        _coverage(page, tables)
    findings = tables["findings"].sort("last_day", descending=True, maintain_order=True)
    rows = [
        (kind.replace("_", " "), message)
        for kind, message in findings.select("kind", "message").head(_MOST_FINDINGS).iter_rows()
    ]
    rest = (
        f"{findings.height - len(rows)} older ones are in the findings table." if findings.height > len(rows) else None
    )
    page.section(
        "Findings", grid(["Kind", "Finding, latest first"], rows), note(rest if rows or not basis else "None.")
    )
    return page


def _tiles(tables: Tables) -> Tiles:
    months = tables["performance"].filter(period="month").tail(12)
    losses, rate = tables["losses"].tail(12), tables["degradation"].filter("headline").row(0, named=True)
    light = pl.col("irradiation_kwh_m2") * pl.col("pr").is_not_null()

    def mean(name: str) -> Any:
        return months.select(
            ((pl.col(name) * light).sum() / light.filter(pl.col(name).is_not_null()).sum()).fill_nan(None)
        ).item()

    days = tables["performance"].filter(period="day").height
    span = f"last {months.height} months" if days > 62 else f"{days} day(s)"
    interval = (
        f"95 %: {fixed(rate['low95'], 2)} to {fixed(rate['high95'], 2)}" if rate["low95"] is not None else "no rate yet"
    )
    soiling = (
        energy(float(losses["soiling_kwh"].sum()))
        if tables["soiling"]["soiling_ratio"].count() and losses.height
        else "–"
    )
    return Tiles(
        [
            ("Energy", energy(float(months["energy_kwh"].sum())), span),
            ("Performance ratio", percent(mean("pr")), span),
            ("Availability", percent(mean("availability_energy")), f"by energy, {span}"),
            ("Degradation", fixed(rate["rate_pct_per_year"], 2, "%/year"), interval),
            ("Lost to soiling", soiling, span),
        ]
    )


def _verdicts(page: Document, tables: Tables) -> None:
    tests = [
        (
            row["test"],
            METHODS[row["method"]],
            f"{row['first_day']} to {row['last_day']}",
            fixed(row["measured_kw"]),
            percent(row["ratio"], 2),
            verdict(row["verdict"]),
            row["reason"],
        )
        for row in tables["capacity_tests"].iter_rows(named=True)
    ]
    page.section(
        "Capacity tests", grid(["Test", "Method", "Days", "Measured kW>", "Ratio>", "Verdict", "Reason"], tests)
    )
    losses = [
        (percent(loss, 2), percent(limit), days, verdict(word), reason)
        for days, loss, limit, word, reason in tables["ac_loss_tests"].iter_rows()
    ]
    page.section("AC losses", grid(["Loss>", "Limit>", "Valid days>", "Verdict", "Reason"], losses))
    guarantees = [
        (
            row["guarantee"],
            row["metric"],
            f"{row['first_day']} to {row['last_day']}",
            *(percent(row[c], 2) if row["required"] < 2 else fixed(row[c], 0) for c in ("value", "required")),
            verdict(row["verdict"]),
            " ".join(filter(None, (row["reason"], row["warnings"]))),
        )
        for row in tables["guarantees"].iter_rows(named=True)
    ]
    page.section(
        "Guarantees", grid(["Guarantee", "On", "Days", "Reached>", "Required>", "Verdict", "Remarks"], guarantees)
    )


def _performance(page: Document, tables: Tables) -> None:
    months = tables["performance"].filter(period="month")
    period = "month" if months.height > 3 else "day"
    rows = tables["performance"].filter(period=period)
    chart = Chart(f"Performance ratio by {period}, %")
    for name, label, colour in (
        ("pr", "PR", charts.BLUE),
        ("pr_stc", "At 25 °C", charts.ORANGE),
        ("pr_bifacial", "Bifacial", charts.GREEN),
    ):
        chart.line(rows["period_start"], 100 * rows[name], label, colour).points(
            rows["period_start"], 100 * rows[name], colour=colour, size=5
        )
    unit, kwh_each = _energy_unit(months["energy_kwh"])
    shares = (
        "pr",
        "pr_stc",
        "pr_annual_eq",
        "availability_energy",
        "index_all_in",
        "index_in_service",
        "daylight_coverage",
    )
    years = [
        (
            row["period_start"].year,
            fixed(row["energy_kwh"] and row["energy_kwh"] / kwh_each),
            fixed(row["irradiation_kwh_m2"], 0),
            *(percent(row[name]) for name in shares),
        )
        for row in tables["performance"].filter(period="year").iter_rows(named=True)
    ]
    columns = [
        "Year",
        f"{unit}>",
        "kWh/m²>",
        "PR>",
        "PR at 25 °C>",
        "Annual-eq. PR>",
        "Availability>",
        "All-in index>",
        "In-service>",
        "Of the year's daylight>",
    ]
    page.section("Performance", figures(chart), grid(columns, years))


def _soiling(page: Document, tables: Tables) -> None:
    days, spells = tables["soiling"], tables["soiling_spells"]
    chart = Chart("Soiling ratio, %").including(97, 100)
    for ((method,), rows), colour in zip(
        days.partition_by("method", as_dict=True).items(), charts.PALETTE, strict=False
    ):
        rows = rows.upsample("day", every="1d")
        chart.line(rows["day"], 100 * rows["soiling_ratio"], method.replace("_", ", ").capitalize(), colour)
    summary = (
        f"{spells['recovered'].count()} cleanings were found. Between them the ratio typically moves by "
        f"{fixed(spells.select(pl.col('rate_pct_per_day').median()).item(), 2, '% a day')}."
    )
    if days["soiling_ratio"].count() and not (days["soiling_ratio"] < 1).any():
        page.section("Soiling", note("The production data shows no soiling."))
    else:
        page.section(
            "Soiling",
            figures(chart, caption=summary if spells.height else ""),
            note(" ".join(days["reason"].drop_nulls().unique().sort())),
        )


def _losses(page: Document, months: pl.DataFrame) -> None:
    if months.is_empty():
        return
    chart, middle = (
        Chart("Losses by month, % of nameplate energy, conversion aside", height=300),
        months.select(pl.col("month") + _MID_MONTH).to_series(),
    )
    above = below = pl.zeros(months.height, eager=True)
    for name, colour in zip(
        list(LOSSES)[1:],
        (charts.ORANGE, charts.SKY, charts.PINK, charts.YELLOW, charts.RED, charts.GREEN, charts.GREY),
        strict=True,
    ):
        share = 100 * months[name] / months["nameplate_kwh"]
        start = above.zip_with(share >= 0, below)
        chart.spans(middle, start, start + share, loss_name(name), colour, thickness=24)
        above, below = above + share.clip(0), below + share.clip(None, 0)
    unit, kwh_each = _energy_unit(months["measured_kwh"])
    years = months.group_by(year=pl.col("month").dt.year(), maintain_order=True).agg(
        pl.exclude("month").sum() / kwh_each
    )
    parts = [
        f"{fixed(total)} {unit} of {whole}"
        for name, whole in zip(
            PARTS_OF_LOSSES, ("the outage is snow.", "the unexplained is steps in output."), strict=True
        )
        if abs(total := float(years[name].sum())) >= 0.001 * float(years["measured_kwh"].sum()) > 0
    ]
    years = years.drop(*PARTS_OF_LOSSES)
    rows = [(year, *(fixed(value) for value in values)) for year, *values in years.iter_rows()]
    page.section(
        "Losses",
        figures(chart),
        grid([unit, *(f"{loss_name(name)}>" for name in years.columns[1:])], rows),
        note(
            " ".join(
                [
                    "Only the records that count towards PR are here: at least 20 W/m², with valid power and "
                    "irradiance.",
                    *parts,
                ]
            )
        ),
    )


def _capacity(page: Document, months: pl.DataFrame) -> None:
    known = months.drop_nulls("measured_kw")
    if known.is_empty():
        page.section("Capacity by month", note(months["reason"][0] if months.height else None))
        return
    first, width = known.row(0, named=True), HALF if known["ratio"].count() else charts.WIDE
    capacity, doubt = known["measured_kw"], known["u95_random_kw"]
    absolute = Chart("Capacity, kW", width=width).spans(
        known["month"], capacity - doubt, capacity + doubt, colour=charts.SKY
    )
    relative = (
        Chart("Against the model, %", width=width)
        .points(known["month"], 100 * known["ratio"], size=5)
        .level(100, colour=charts.GREY)
    )
    caption = (
        f"At {first['rc_poa']:g} W/m² and {first['rc_t_ambient']:g} °C, with the random part of U95. Soiling is "
        "included."
    )
    if known.height < months.height:
        caption += f" {months.height - known.height} month(s) have too little stable data."
    page.section(
        "Capacity by month", figures(absolute.points(known["month"], capacity, size=5), relative, caption=caption)
    )


def _coverage(page: Document, tables: Tables) -> None:
    days = tables["performance"].filter(period="day")
    length = 1 if days.height <= 120 else 7
    weeks = days.group_by_dynamic("period_start", every=f"{length}d").agg(pl.col("daylight_coverage").mean() * 100)
    chart = Chart(
        f"Daylight with valid power and irradiance, % of each {'day' if length == 1 else 'week'}", height=150
    ).including(100)
    starts = [start + timedelta(days=length // 2) for start in weeks["period_start"]]
    drawn: Figures | None = figures(
        chart.spans(starts, [0] * weeks.height, weeks["daylight_coverage"], colour=charts.SKY, thickness=0.85 * length)
    )
    page.section("Data coverage", drawn)
