"""The inverter report: the protocol's tables and curves, and the field's."""

from collections.abc import Mapping
from itertools import cycle

import polars as pl

from pvfleet.reports.equipment.sheets import add_errors, add_sources
from pvfleet.reports.layout.charts import GREY, PALETTE, Chart, figures
from pvfleet.reports.layout.document import Block, Cell, Document, Tiles, bullets, fixed, grid, note, percent

# Each test's heading, and the axes of its chart.
_TESTS = {
    "mppt_range": ("MPPT range (Sandia 5.3)", "", ""),
    "continuous_power": ("Maximum continuous power (Sandia 5.4)", "AC power, kW", "Minutes"),
    "mppt_steady": ("Steady-state MPPT accuracy (Sandia 5.6.1)", "", ""),
    "slow_ramp": ("Slow ramp (Sandia 5.6.2)", "DC power, kW", "Minutes"),
    "triangle_ramp": ("Triangle ramp (Sandia 5.6.2)", "DC power, kW", "Minutes"),
    "fast_ramp": ("Fast ramp (Sandia 5.6.2)", "DC power, kW", "Minutes"),
    "tare": ("Tare losses (Sandia 5.7)", "", ""),
    "temperature_foldback": ("Foldback with temperature (Sandia 5.8.1)", "AC power, kW", "Air temperature, °C"),
    "over_power": ("Foldback with input power (Sandia 5.8.2)", "AC power, kW", "Power offered, %"),
    "inverter_yield": ("Inverter yield (Sandia 5.9)", "AC power, kW", "Hours"),
    "sandia_model": ("Sandia inverter model", "", ""),
    "site_irradiance": ("Site weights (IEC TS 63156, Annex A)", "", ""),
    "static_energy": ("Static energy efficiency (IEC TS 63156, 6)", "", ""),
    "dynamic_energy": ("Dynamic energy efficiency (IEC TS 63156, 7)", "", ""),
}
_NAMES = {
    "cec": "CEC",
    "mppt_efficiency": "MPPT efficiency",
    "alpha": "α, static share",
    "beta": "β, dynamic share",
    "static_weight": "Static weight F",
    "dynamic_weight": "Dynamic weight J",
    "static_weighted": "Static ηs",
    "dynamic_weighted": "Dynamic ηd",
    "energy_weighted": "Energy ηE",
    "v_upper": "Upper voltage",
    "v_lower": "Lower voltage",
    "i_upper": "Upper current",
    "i_lower": "Lower current",
    "rms_error": "RMS error",
}
_HEADLINE = ("cec", "european", "peak", "nominal_average", "energy_weighted")
_IN_THE_FIELD = pl.col("condition").str.contains(r"^field \d{4}$")
_MOST_CURVES = 40
Tables = Mapping[str, pl.DataFrame]


def _name(metric: str) -> str:
    return _NAMES.get(metric) or metric[0].upper() + metric[1:].replace("_", " ")


def _figure(value: float | None, unit: str) -> str:
    """A value with its unit. One without a unit is a fraction, and is shown in percent."""
    if value is None or not unit:
        return percent(value, 2)
    is_tiny = 0 < abs(value) < 0.01
    return f"{value:.4e} {unit}" if is_tiny else fixed(value, 1 if abs(value) >= 20 else 2, unit)


def _wide(rows: pl.DataFrame, key_column: str, label: str) -> list[Block | None]:
    """A table with a row for each value of `key_column` and a column for each metric, and the notes below it."""
    metrics = rows["metric"].unique(maintain_order=True)
    cells = {(row[key_column], row["metric"]): _figure(row["value"], row["unit"]) for row in rows.iter_rows(named=True)}
    body = [[key, *(cells.get((key, m), "") for m in metrics)] for key in rows[key_column].unique(maintain_order=True)]
    remarks = (
        rows.drop_nulls("note")
        .group_by("note", maintain_order=True)
        .agg(pl.col(key_column, "metric").unique(maintain_order=True))
    )
    lines = [f"{', '.join(keys)} ({', '.join(map(_name, names))}): {text}" for text, keys, names in remarks.iter_rows()]
    return [
        grid([label, *(f"{_name(metric)}>" for metric in metrics)], body),
        bullets([Cell(line, "quiet") for line in lines]),
    ]


def _as_results(efficiencies: pl.DataFrame) -> pl.DataFrame:
    """Rows of `inverter_efficiency` with the columns `value` and `unit` of `inverter_results`."""
    return efficiencies.with_columns(value="efficiency", unit=pl.lit(""))


def _curve_chart(curves: pl.DataFrame, by: str, title: str) -> Chart:
    chart = Chart(title, "Power level, % of rating")
    lines = list(curves.sort("level_pct").group_by(by, maintain_order=True))
    for ((name,), rows), next_colour in zip(sorted(lines, key=lambda line: line[0]), cycle(PALETTE)):
        colour, label = (next_colour, str(name)) if len(lines) <= len(PALETTE) else (GREY, "")
        chart.line(rows["level_pct"], 100 * rows["efficiency"], label, colour)
        chart.points(rows["level_pct"], 100 * rows["efficiency"], colour=colour, size=6)
    return chart


def _cell(efficiency: float | None, in_tolerance: bool | None, outliers: int | None, foldback: bool | None) -> Cell:
    marks = "*" * (in_tolerance is False) + "†" * bool(outliers)
    return Cell("Foldback", "warn") if foldback else Cell(percent(efficiency, 2) + marks)


def _efficiency(document: Document, name: str, curves: pl.DataFrame, summary: pl.DataFrame) -> None:
    levels = curves["level_pct"].unique().sort()
    points = curves.select("condition", "level_pct", "efficiency", "in_tolerance", "outliers", "foldback")
    cells = {(condition, level): _cell(*point) for condition, level, *point in points.rows()}
    conditions = curves.group_by("condition", maintain_order=True).agg(
        pl.mean("dc_voltage_v"), pl.first("temperature_c")
    )
    body = [
        [condition, fixed(volts, 0, "V"), fixed(air, 0, "°C"), *(cells.get((condition, level), "") for level in levels)]
        for condition, volts, air in conditions.iter_rows()
    ]
    marked = any(mark in cell.text for cell in cells.values() for mark in "*†")
    document.section(
        f"{name}: Efficiency" + " (Sandia 5.5)" * bool(body),
        figures(_curve_chart(curves.filter(~pl.col("foldback")), "condition", "Efficiency, %")),
        grid(["Condition", "DC voltage>", "Air>", *(f"{level:g} %>" for level in levels)], body),
        note("* The level is outside its tolerance. † A reading is beyond three sigma." if marked else None),
        *_wide(_as_results(summary), "condition", "Condition"),
    )


def _laboratory(document: Document, name: str, tables: Tables) -> None:
    """Adds one inverter model's headline efficiencies, and a section for each test that has results."""
    results, traces = (tables[table].filter(inverter=name) for table in ("inverter_results", "inverter_traces"))
    curves, summary = (
        tables[table].filter(~_IN_THE_FIELD, inverter=name) for table in ("inverter_curves", "inverter_efficiency")
    )
    overall_efficiency = dict(
        summary.filter(condition="all").drop_nulls("efficiency").select("metric", "efficiency").iter_rows()
    )
    tiles = [
        (_name(metric), percent(overall_efficiency[metric], 2), name)
        for metric in _HEADLINE
        if metric in overall_efficiency
    ]
    document.add(Tiles(tiles) if tiles else None)
    _efficiency(document, name, curves, summary)
    for test, (heading, title, x_label) in _TESTS.items():
        rows, chart = results.filter(test=test), Chart(title, x_label, height=230)
        for ((series,), line), colour in zip(
            traces.filter(test=test).group_by("series", maintain_order=True), cycle(PALETTE)
        ):
            chart.line(line["x"], line["y"], str(series), colour)
        overall = [
            (_name(row["metric"]), _figure(row["value"], row["unit"]), row["note"])
            for row in rows.filter(condition="all").iter_rows(named=True)
        ]
        steps = rows.filter(pl.col("condition") != "all")
        # A single step without a note only repeats the overall result.
        shows_steps = steps["condition"].n_unique() > 1 or not overall or steps["note"].count()
        document.section(
            f"{name}: {heading}",
            grid(["Reported value", "Result>", "Note"], overall),
            figures(chart),
            *(_wide(steps, "condition", "Step") if shows_steps else []),
        )


def _field(document: Document, tables: Tables) -> None:
    """Adds the findings, the latest year's efficiency curves, each year's efficiencies and the derating."""
    curves = tables["inverter_curves"].filter(_IN_THE_FIELD)
    latest = curves.filter(pl.col("condition") == pl.col("condition").max())
    latest = latest.filter(pl.col("inverter").rank("dense") <= _MOST_CURVES)
    years = _as_results(tables["inverter_efficiency"].filter(_IN_THE_FIELD)).with_columns(
        unit_year=pl.format("{}, {}", "inverter", pl.col("condition").str.tail(4)),
        note=pl.when(pl.col("efficiency").is_null()).then("note"),
    )
    year = str(latest["condition"].max())[-4:]
    document.section(
        "In the field",
        bullets([Cell(message, "warn") for message in tables["findings"]["message"]]),
        figures(_curve_chart(latest, "inverter", f"Efficiency in {year}, %")),
        *_wide(years, "unit_year", "Inverter and year"),
    )
    derating = tables["inverter_results"].filter(test="field_derating")
    document.section("Temperature derating in the field", *_wide(derating, "inverter", "Inverter"))


def inverter_document(title: str, models: list[str], tables: Tables) -> Document:
    """The report on the laboratory tests of these inverter `models`, and on the inverters in the field."""
    document = Document(f"Inverter report: {title}", "Sandia/CEC performance test protocol and IEC TS 63156")
    add_errors(document, tables["sheets"])
    for name in models:
        _laboratory(document, name, tables)
    _field(document, tables)
    add_sources(document, tables["sheets"])
    return document
