"""Small charts of the tables that a Dagster step wrote, as SVG for the Dagster UI."""

from collections.abc import Iterator
from typing import Protocol

import polars as pl

from pvfleet.reports.capacity.workings import MIN_PLOTTED_IRRADIANCE_W_M2, waterfall
from pvfleet.reports.layout.charts import GREY, HALF, Chart
from pvfleet.reports.pages.degradation import trend_chart

_MOST_POINTS = 400  # each chart is stored with each run


class Tables(Protocol):
    def __getitem__(self, table: str) -> pl.DataFrame: ...


def _thinned(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.gather_every(rows.height // _MOST_POINTS + 1)


def filters(tables: Tables) -> Iterator[str]:
    """For each capacity test, the records that each filter removed."""
    for (test,), counts in tables["filter_counts"].group_by("test", maintain_order=True):
        yield waterfall(counts, f"{test}: records through the filters", HALF)


def _fits(records: pl.DataFrame) -> Iterator[str]:
    daylight = records.filter(pl.col("irradiance") > MIN_PLOTTED_IRRADIANCE_W_M2)
    for (test,), rows in daylight.group_by("test", maintain_order=True):
        kept, dropped = (_thinned(rows.filter(pl.col("dropped_by").is_null() == wanted)) for wanted in (True, False))
        chart = Chart(f"{test}: power, kW", "Irradiance, W/m²", HALF)
        chart.points(dropped["irradiance"], dropped["response"], "Dropped", GREY, 3)
        yield chart.points(kept["irradiance"], kept["response"], "Kept").svg()


def measured_fits(tables: Tables) -> Iterator[str]:
    """For each capacity test, measured power against irradiance, and then the filters."""
    yield from _fits(tables["test_records"])
    yield from filters(tables)


def model_fits(tables: Tables) -> Iterator[str]:
    """For each capacity test, the model's power against irradiance."""
    return _fits(tables["model_records"])


def trend(tables: Tables) -> Iterator[str]:
    """The daily output with its steps and its degradation trend."""
    yield trend_chart(_thinned(tables["trend_fit"]), tables["degradation_steps"]).svg()


def monthly_pr(tables: Tables) -> Iterator[str]:
    """PR by month."""
    months = tables["performance"].filter(period="month")
    days, pr = months["period_start"], 100 * months["pr"]
    yield Chart("PR by month, %", width=HALF).line(days, pr).points(days, pr).svg()
