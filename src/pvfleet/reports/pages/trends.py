"""The sections of a plant's page on performance, soiling, losses and capacity by month."""

import polars as pl

from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import HALF, Chart, figures
from pvfleet.reports.layout.document import (
    Document,
    Tables,
    fixed,
    grid,
    note,
    percent,
)
from pvfleet.reports.pages.bridge import EnergyUnit
from pvfleet.schemas.tables.trends import LOSSES, OF_WEAK_DEVICES, PARTS_OF_LOSSES

_MID_MONTH = pl.duration(days=14)
_MAX_MONTHS_BY_DAY = 3  # a longer history has its PR drawn by month
_MIN_NAMED_LOSS_SHARE = 0.001  # of the measured energy; a smaller part of a loss gets no sentence


def _loss_name(column: str) -> str:
    return column.removesuffix("_kwh").capitalize()


def performance_section(page: Document, tables: Tables) -> None:
    """Adds a chart of PR, and a table of each calendar year's energy, PR, availability and indices."""
    months = tables["performance"].filter(period="month")
    period = "month" if months.height > _MAX_MONTHS_BY_DAY else "day"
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
    unit = EnergyUnit.of(months["energy_kwh"])
    ratios = (
        "pr",
        "pr_stc",
        "pr_annual_eq",
        "availability_energy",
        "index_all_in",
        "index_in_service",
        "daylight_coverage",
    )
    yearly = tables["performance"].filter(period="year")
    remarks = yearly.select(
        pl.format(
            "{}: {}",
            pl.col("period_start").dt.year(),
            pl.concat_str("reason", "note", separator=" ", ignore_nulls=True).replace("", None),
        )
    )
    years = [
        (
            row["period_start"].year,
            unit.figure(row["energy_kwh"]),
            fixed(row["irradiation_kwh_m2"], 0),
            *(percent(row[name]) for name in ratios),
        )
        for row in yearly.iter_rows(named=True)
    ]
    columns = [
        "Year",
        f"{unit.name}>",
        "kWh/m²>",
        "PR>",
        "PR at 25 °C>",
        "Annual-eq. PR>",
        "Availability>",
        "All-in index>",
        "In-service>",
        "Of the year's daylight>",
    ]
    page.section("Performance", figures(chart), grid(columns, years), note(" ".join(remarks.to_series().drop_nulls())))


def soiling_section(page: Document, tables: Tables) -> None:
    """Adds each method's daily soiling ratio, or only the reason if no soiling was found."""
    days, soiling_intervals = tables["soiling"], tables["soiling_spells"]
    chart = Chart("Soiling ratio, %").including(97, 100)
    for ((method,), rows), colour in zip(
        days.partition_by("method", as_dict=True).items(), charts.PALETTE, strict=False
    ):
        rows = rows.upsample("day", every="1d")
        chart.line(rows["day"], 100 * rows["soiling_ratio"], method.replace("_", ", ").capitalize(), colour)
    summary = (
        f"{soiling_intervals['recovered'].count()} cleanings were found. Between them the ratio typically moves by "
        f"{fixed(soiling_intervals.select(pl.col('rate_pct_per_day').median()).item(), 2, '% a day')}."
    )
    if days.height and not days["unseen_loss"].has_nulls():
        page.section("Soiling", note(days["reason"][0]))
    else:
        page.section(
            "Soiling",
            figures(chart, caption=summary if soiling_intervals.height else ""),
            note(" ".join(days["reason"].drop_nulls().unique().sort())),
        )


def _losses_chart(months: pl.DataFrame) -> Chart:
    """Each month's losses as a stacked column, with gains below zero. The first loss, conversion, is left out."""
    chart = Chart("Losses by month, % of nameplate energy, conversion aside", height=300)
    middle = months.select(pl.col("month") + _MID_MONTH).to_series()
    colours = (charts.ORANGE, charts.SKY, charts.PINK, charts.YELLOW, charts.RED, charts.GREEN, charts.GREY)
    above = below = pl.zeros(months.height, eager=True)
    for name, colour in zip(list(LOSSES)[1:], colours, strict=True):
        share = 100 * months[name] / months["nameplate_kwh"]
        start = above.zip_with(share >= 0, below)
        chart.spans(middle, start, start + share, _loss_name(name), colour, thickness=24)
        above, below = above + share.clip(0), below + share.clip(None, 0)
    return chart


def _parts_of_losses(years: pl.DataFrame, unit: EnergyUnit) -> list[str]:
    """A sentence for each known part of a loss that is large enough to name. `years` are in that unit."""
    least = _MIN_NAMED_LOSS_SHARE * float(years["measured_kwh"].sum())
    endings = ("the outage is snow.", "the unexplained is steps in output.", "the conversion is shade.")
    parts = [
        f"{fixed(total)} {unit.name} of {ending}"
        for name, ending in zip(PARTS_OF_LOSSES, endings, strict=True)
        if abs(total := float(years[name].sum())) >= least > 0
    ]
    return parts + [
        f"{fixed(total)} {unit.name} {ending}"
        for name, ending in (
            ("underperformance_kwh", "of the unexplained is weak devices."),
            ("stow_kwh", "more were lost while the trackers left the sun together."),
        )
        if (total := float(years[name].sum())) > least
    ]


def losses_section(page: Document, tables: Tables) -> None:
    """Adds a chart of each month's losses, and a table of each calendar year from nameplate to meter."""
    months = tables["losses"]
    if months.is_empty():
        return
    unit = EnergyUnit.of(months["measured_kwh"])
    years = months.group_by(year=pl.col("month").dt.year(), maintain_order=True).agg(
        pl.exclude("month").sum() / unit.kwh_each
    )
    shown = years.drop(*PARTS_OF_LOSSES, *OF_WEAK_DEVICES)
    rows = [(year, *(fixed(value) for value in values)) for year, *values in shown.iter_rows()]
    scope = "Only the records that count towards PR are here: at least 20 W/m², with valid power and irradiance."
    page.section(
        "Losses",
        figures(_losses_chart(months)),
        grid([unit.name, *(f"{_loss_name(name)}>" for name in shown.columns[1:])], rows),
        note(" ".join([scope, *_parts_of_losses(years, unit)])),
    )


def capacity_trend_section(page: Document, tables: Tables) -> None:
    """Adds each month's capacity with the random part of its U95, and its ratio to the model."""
    months = tables["capacity_trend"]
    tested = months.drop_nulls("measured_kw")
    if tested.is_empty():
        page.section("Capacity by month", note(months["reason"][0] if months.height else None))
        return
    first, width = tested.row(0, named=True), HALF if tested["ratio"].count() else charts.WIDE
    capacity, uncertainty = tested["measured_kw"], tested["u95_random_kw"]
    absolute = Chart("Capacity, kW", width=width).spans(
        tested["month"], capacity - uncertainty, capacity + uncertainty, colour=charts.SKY
    )
    relative = (
        Chart("Against the model, %", width=width)
        .points(tested["month"], 100 * tested["ratio"], size=5)
        .level(100, colour=charts.GREY)
    )
    caption = (
        f"At {first['rc_poa']:g} W/m² and {first['rc_t_ambient']:g} °C, with the random part of U95. Soiling is "
        "included."
    )
    if tested.height < months.height:
        caption += f" {months.height - tested.height} month(s) have too little stable data."
    page.section(
        "Capacity by month", figures(absolute.points(tested["month"], capacity, size=5), relative, caption=caption)
    )
