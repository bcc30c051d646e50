"""The degradation section of the fleet's page: each group's mean rate, beside the published median."""

import polars as pl

from pvfleet.errors import listed
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.document import Document, fixed, grid

PUBLISHED_MEDIAN = -0.75  # %/year, of US fleets (Jordan and others, 2022)
_MOST_DRAWN = 40


def groups_section(page: Document, groups: pl.DataFrame) -> None:
    """Adds a chart and a table of the rows of `degradation_by_group`."""
    rows = groups.to_dicts()
    names = [f"{row['tag']}: {row['value']}" if row["tag"] else "Whole fleet" for row in rows]
    estimates = [
        (f"{name} ({row['plants']})", row["low95"], row["rate_pct_per_year"], row["high95"])
        for name, row in zip(names, rows, strict=True)
    ]
    chart = charts.intervals(
        "Mean rate and its 95 % interval, %/year", estimates[:_MOST_DRAWN], PUBLISHED_MEDIAN, "Published median, −0.75"
    )
    cells = [
        (
            name,
            row["plants"],
            fixed(row["rate_pct_per_year"], 2),
            f"{fixed(row['low95'], 2)} to {fixed(row['high95'], 2)}",
            fixed(row["spread_pct_per_year"], 2),
            listed(row["standing_out"], 10),
        )
        for name, row in zip(names, rows, strict=True)
    ]
    caption = "A plant with a narrow interval weighs more. The chart may cut off the wide interval of a small group."
    page.section(
        "Degradation by group",
        charts.figures(chart, caption=caption),
        grid(
            ["Group", "Plants>", "%/year>", "95 % interval", "Spread between plants>", "Plants that stand out"], cells
        ),
    )
