"""How one part's result came about: filters, plots, coefficients and comparisons."""

from datetime import date

import polars as pl

from pvfleet.reports.capacity import description
from pvfleet.reports.capacity.dataset import Part, Results
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import HALF, Chart, figures
from pvfleet.reports.layout.document import Cell, Document, Figures, Grid, facts, fixed, grid, note, percent
from pvfleet.schemas.zones import local

_MOST_OUTLIERS = 40
_MOST_DRAWN = 20_000  # records; a longer series is thinned
MIN_PLOTTED_IRRADIANCE_W_M2 = 50.0  # dimmer records would crowd the plots
_FIRST_ORDINAL = date(1970, 1, 1).toordinal()


def add_workings(page: Document, results: Results, part: Part) -> None:
    """Adds one part's sections on its filters, its capacity and its uncertainty."""
    counts = part.rows("filter_counts")
    filters = [
        (
            row["side"],
            row["filter"].replace("_", " "),
            f"{row['removed']:,}",
            f"{row['remaining']:,}",
            row["detail"] if row["ran"] else Cell(f"Did not run: {row['detail']}", "warn"),
        )
        for row in counts.iter_rows(named=True)
    ]
    page.section(
        results.heading("Filters", part),
        _time_series(part),
        figures(waterfall(counts.filter(side="measured"))),
        grid(["Side", "Filter", "Removed>", "Left>", "Rule"], filters),
    )
    page.section(results.heading("Capacity", part), _conditions(part), *_plots(part), _terms(part), *_iec(part))
    fit = part.rows("regressions", side="measured").row(0, named=True)
    on_random_part = fit["u95_plain_kw"] and (
        "Records of one day are not independent. Taking them so would give a random part of "
        f"{fixed(fit['u95_plain_kw'], 2, 'kW')}, "
        f"in place of {fixed(fit['u95_random_kw'], 2, 'kW')}. The random part covers changes from day to day "
        "within the test. It leaves out the season: sun angle, spectrum and soiling move a capacity by a percent or "
        "more over a year. The target has no uncertainty."
    )
    page.section(
        results.heading("Uncertainty", part), description.budget(part.rows("uncertainty_budget")), note(on_random_part)
    )


def _time_series(part: Part) -> Figures | None:
    """Power through the test, with marks on kept and dropped records. Night has the line and no marks."""
    clock = local(part.plant.site.zone).dt
    day = clock.date().cast(pl.Int32) + _FIRST_ORDINAL + (clock.hour() + clock.minute() / 60) / 24
    rows = part.rows("test_records").with_columns(x=day)
    rows = rows.gather_every(rows.height // _MOST_DRAWN + 1)
    is_kept, is_out_of_range = pl.col("dropped_by").is_null(), pl.col("dropped_by").is_in(["irradiance", "band"])
    groups = (
        (
            "Outside the irradiance range",
            is_out_of_range & (pl.col("irradiance") > MIN_PLOTTED_IRRADIANCE_W_M2),
            charts.GREY,
        ),
        ("Dropped by another filter", ~is_kept & ~is_out_of_range, charts.ORANGE),
        ("Kept", is_kept, charts.BLUE),
    )
    chart = Chart("Power through the test, kW", is_dated=True).line(rows["x"], rows["power"], colour="#d5dae0")
    for label, where, colour in groups:
        group = rows.filter(where)
        chart.points(group["x"], group["power"], label, colour, 3)
    return figures(chart)


def waterfall(
    counts: pl.DataFrame, title: str = "Measured records through the filters", width: int = charts.WIDE
) -> str:
    """Bars of the records that each filter removed, as SVG, from one side's rows of `filter_counts`."""
    filters = counts.select("filter", "removed", "remaining").rows()
    total, left = counts["removed"][0] + counts["remaining"][0], counts["remaining"][-1]
    rows = [
        ("all records", 0, total, charts.GREY, f"{total:,}"),
        *(
            (name.replace("_", " "), remaining, remaining + removed, charts.ORANGE, f"−{removed:,}" if removed else "0")
            for name, removed, remaining in filters
        ),
        ("kept", 0, left, charts.BLUE, f"{left:,}"),
    ]
    return charts.bars(title, rows, width) if total else ""


def _conditions(part: Part) -> Grid | None:
    result = part.result
    if result.rc_poa is None:
        return None
    sides = {row["side"]: row for row in part.rows("regressions").iter_rows(named=True)}
    factors = (
        part.rows("test_records").select(pl.selectors.by_name("factor", require_all=False)).drop_nulls().to_numpy()
    )
    return facts(
        {
            "Reporting conditions": (
                f"{fixed(result.rc_poa, 1, 'W/m²')}, {fixed(result.rc_t_ambient, 2, '°C')}, "
                f"{fixed(result.rc_wind, 2, 'm/s')}"
            ),
            **{
                f"{side.capitalize()} side": (
                    f"{fixed(row['capacity_kw'], 2, 'kW')} from {row['points']:,} records; scatter "
                    f"{percent(row['regression_error'], 2)}"
                )
                + ("" if row["wind_p_value"] is None else f"; wind term p = {row['wind_p_value']:.3f}")
                for side, row in sides.items()
            },
            "Correction factors": f"{factors.min():.3f} to {factors.max():.3f}, mean {factors.mean():.3f}"
            if factors.size
            else None,
        }
    )


def _plots(part: Part) -> list[Figures | None]:
    """Power against irradiance, and the kept records' residuals against irradiance, day and hour."""
    records, result = part.rows("test_records").filter(pl.col("irradiance") > MIN_PLOTTED_IRRADIANCE_W_M2), part.result
    kept, dropped = (records.filter(pl.col("dropped_by").is_null() == wanted) for wanted in (True, False))
    hours = part.rows("model_records").filter(pl.col("dropped_by").is_null())
    scatter = Chart("Power, kW", "Irradiance, W/m²", HALF, 320).points(
        dropped["irradiance"], dropped["response"], "Dropped", charts.GREY, 3
    )
    scatter.points(hours["irradiance"], hours["response"], "Model", charts.ORANGE, 3).points(
        kept["irradiance"], kept["response"], "Kept"
    )
    scatter.points([result.rc_poa], [result.measured_kw], "Capacity", charts.RED, 10)
    if result.measured_kw is None:
        return [figures(scatter, Chart(""))]
    deviation = (
        pl.col("corrected") / pl.col("corrected").mean()
        if part.test.is_iec
        else pl.col("response") / pl.col("predicted")
    )
    clock = local(part.plant.site.zone).dt
    rows = kept.select(
        "day", "irradiance", "t_ambient", residual=(deviation - 1) * 100, hour=clock.hour() + clock.minute() / 60
    )

    def residuals(column: str, label: str, height: int) -> Chart:
        return (
            Chart("Residual, %", label, HALF, height).points(rows[column], rows["residual"]).level(0, colour=charts.INK)
        )

    return [
        figures(scatter, residuals("irradiance", "Irradiance, W/m²", 320)),
        figures(
            residuals("day", "Day", 230),
            residuals("hour", "Hour of the day", 230),
            caption="A pattern by hour points to shade, alignment or a clock.",
        ),
    ]


def _terms(part: Part) -> Grid | None:
    rows = [
        (
            row["side"],
            row["term"].replace(" * ", " × "),
            *(
                f"{row[name]:.{digits}g}".replace("-", "−")
                for name, digits in (("coefficient", 8), ("standard_error", 3), ("at_conditions", 8))
            ),
        )
        for row in part.rows("regression_terms").iter_rows(named=True)
    ]
    return grid(["Side", "Term", "Coefficient>", "Standard error>", "Term at the conditions>"], rows)


def _iec(part: Part) -> list[Grid | None]:
    """The comparisons with the target and the outliers, which only an IEC test has."""
    comparisons = [
        (
            row["operation"],
            row["points"],
            fixed(row["measured_kw"]),
            fixed(row["target_kw"]),
            fixed(row["difference_kw"], signed=True),
            fixed(row["difference_pct"], 2, signed=True),
            fixed(row["ratio"], 4),
            fixed(row["ratio_pct"], 2),
            percent(row["energy_share"]),
        )
        for row in part.rows("iec_results").iter_rows(named=True)
    ]
    outliers = part.rows("iec_outliers").with_columns(local(part.plant.site.zone))
    outlier_rows = [
        (f"{time:%Y-%m-%d %H:%M}", fixed(power), percent(deviation, signed=True))
        for _, time, power, deviation in outliers.head(_MOST_OUTLIERS).iter_rows()
    ]
    outlier_rows += (
        [(f"{outliers.height - len(outlier_rows)} more are in the workbook", "", "")]
        if outliers.height > len(outlier_rows)
        else []
    )
    return [
        grid(
            ["Operation", "Points>", "kW>", "Target>", "Diff. kW>", "Diff. %>", "Ratio>", "Ratio %>", "Energy share>"],
            comparisons,
        ),
        grid(["Points over 5 % from the mean", "Corrected kW>", "Deviation>"], outlier_rows),
    ]
