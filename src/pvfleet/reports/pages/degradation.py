"""The degradation section of a plant's page: the days with their steps and trend, the rates, and each year."""

import polars as pl

from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import Chart, figures
from pvfleet.reports.layout.document import Document, Grid, Tables, fixed, grid, note, percent

_METHODS = {"joint_fit": "Joint fit (headline)", "year_on_year": "Year on year"}
_KINDS = {"lasting": "Lasts", "repaired": "One of two that undo each other", "serviced": "Ends a slow change"}
_SETTLING = "Each point is the joint fit, made again on the history up to that day."
_MAX_DRAWN_DEVIATION = 0.05  # of a day from the fitted level; a few further out would flatten the chart


def degradation_section(page: Document, tables: Tables) -> None:
    """Adds the trend, the rate by each method and for each inverter, how it settled, the step changes and the years."""
    rates, steps = tables["degradation"], tables["degradation_steps"]
    with_inverters = pl.concat([rates, tables["inverter_degradation"].drop_nulls("low95")], how="diagonal")
    rows = [
        (
            row["inverter"] + ", year on year" * (row["method"] == "year_on_year")
            if row["inverter"]
            else _METHODS[row["method"]],
            fixed(row["rate_pct_per_year"], 2),
            row["reason"] or _interval(row["low95"], row["high95"]),
            row["days"],
        )
        for row in with_inverters.iter_rows(named=True)
    ]
    has_trend = rates["rate_pct_per_year"].count() or steps.height
    page.section(
        "Degradation",
        figures(trend_chart(tables["trend_fit"], steps)) if has_trend else None,
        grid(["Method", "%/year>", "95 % interval", "Days>"], rows),
        note(rates.filter("headline")["note"].item()),
        figures(_settling(tables["degradation_settling"]), caption=_SETTLING) if rates["low95"].count() else None,
        _steps(steps),
        _years(tables["degradation_by_year"]),
    )


def _interval(low: float | None, high: float | None, digits: int = 2) -> str:
    return f"{fixed(low, digits)} to {fixed(high, digits)}"


def trend_chart(fit: pl.DataFrame, steps: pl.DataFrame) -> Chart:
    """The corrected daily output with its fitted level and trend, from `trend_fit` and `degradation_steps`."""
    near = fit.filter((pl.col("corrected") / pl.col("level") - 1).abs() < _MAX_DRAWN_DEVIATION)
    at_steps = steps.select("day").sort("day").join_asof(fit, on="day", strategy="forward")
    return (
        Chart("Daily output, % of its first level, without season, weather and soiling", height=320)
        .points(near["day"], 100 * near["corrected"], "Day", charts.SKY, 3)
        .line(fit["day"], 100 * fit["level"], "Level, with its steps", charts.BLUE)
        .line(fit["day"], 100 * fit["trend"], "Headline trend", charts.INK, dashed=True)
        .points(at_steps["day"], 100 * at_steps["level"], "Step", charts.RED, 9)
    )


def _settling(rates: pl.DataFrame) -> Chart:
    chart = Chart("How the rate has settled, %/year", "Last day of the data that it rests on", height=220)
    if rates.height > 1:
        chart.spans(rates["last_day"], rates["low95"], rates["high95"], "95 % interval", charts.SKY, thickness=8)
        chart.line(rates["last_day"], rates["rate_pct_per_year"], "Rate")
        chart.points(rates["last_day"], rates["rate_pct_per_year"], size=8)
    return chart


def _steps(steps: pl.DataFrame) -> Grid | None:
    rows = [
        (
            str(row["day"]),
            fixed(row["size_pct"], 1),
            _interval(row["low95"], row["high95"], 1),
            _KINDS[row["kind"]],
            row["equipment"] or row["cause"] or "not known",
            "declared" if row["origin"] == "declared" else percent(row["chance"], 0),
        )
        for row in steps.iter_rows(named=True)
    ]
    return grid(["Step on", "Size, %>", "95 % interval", "Kind", "What changed", "Chance>"], rows)


def _years(years: pl.DataFrame) -> Grid | None:
    rows = [
        (
            f"{row['first_day']} to {row['last_day']}",
            percent(row["level"]),
            f"{fixed(100 * row['level_low95'])} to {fixed(100 * row['level_high95'])}" if row["year"] > 1 else "",
            percent(row["level_with_steps"]),
            fixed(row["rate_pct_per_year"], 2),
            _interval(row["low95"], row["high95"]),
        )
        for row in years.iter_rows(named=True)
    ]
    return grid(["Year", "Modules' level>", "95 % interval", "With steps>", "%/year>", "95 % interval"], rows)
