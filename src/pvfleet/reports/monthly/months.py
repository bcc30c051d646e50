"""Which month is reported, the figures that it is signed for, and whether those have changed since."""

from collections.abc import Mapping
from datetime import date, timedelta

import polars as pl

from pvfleet.reports.layout.document import fixed, percent

Figures = Mapping[str, float | None]
_MAX_RATIO_CHANGE = {"pr": 0.0005, "availability": 0.0001}
"""A written report counts as changed if a ratio has moved by more than this, about the last digit that is printed."""
_MAX_ENERGY_CHANGE_SHARE = 0.001
"""A written report counts as changed if an energy has moved by more than this share of the month's energy.

Each night's fit moves a month's losses a little.
"""
_MIN_LAST_DAY_COVERAGE = 0.9
"""The last day of the data counts as ended if more than this share of its daylight has energy readings."""
_NAMES = {
    "energy_kwh": "The energy",
    "budget_kwh": "The budget",
    "lost_kwh": "The loss to events",
    "pr": "PR",
    "availability": "Contractual availability",
}


def stem(month: date) -> str:
    """The name of a monthly report's files, without the suffix."""
    return f"month-{month:%Y-%m}"


def latest_closed_month(performance: pl.DataFrame) -> date | None:
    """The first day of the latest month that has ended in the data, or None if none has.

    It goes by the last day with energy in one plant's `performance`, whose rows are in order of time.
    """
    days = performance.filter(period="day").filter(pl.col("energy_kwh").is_not_null())
    if days.is_empty():
        return None
    last = days.row(-1, named=True)
    has_ended = (last["energy_coverage"] or 0) > _MIN_LAST_DAY_COVERAGE
    first_open_day: date = last["period_start"] + timedelta(days=has_ended)
    month = (first_open_day.replace(day=1) - timedelta(days=1)).replace(day=1)
    return month if month >= days["period_start"][0].replace(day=1) else None


def between(rows: pl.DataFrame, column: str, first: date, month: date) -> pl.DataFrame:
    """The rows whose `column` is from the day `first` to the end of `month`."""
    return rows.filter(pl.col(column) >= first, pl.col(column).dt.month_start() <= month)


def monthly_rows(tables: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """The months of `performance`, with `budget_kwh`, `filled_kwh`, `made_kwh` and `lost_kwh`.

    `made_kwh` is the energy with its gaps filled where the month has a budget, and otherwise as read. `lost_kwh` is
    the loss to events. Without events it is 0, or null if the month's output could not be judged.
    """
    months = tables["performance"].filter(period="month")
    keys = [name for name in ("plant", "period_start") if name in months.columns]
    budgets = (
        tables["budget"].rename({"month": "period_start"}).select(*keys, "budget_kwh", "measured_kwh", "filled_kwh")
    )
    losses = tables["event_losses"].with_columns(period_start=pl.col("day").dt.month_start())
    for more in (budgets, losses.group_by(keys).agg(pl.sum("lost_kwh"))):
        months = months.join(more, on=keys, how="left", maintain_order="left")
    return months.with_columns(
        made_kwh=pl.coalesce("measured_kwh", "energy_kwh"),
        lost_kwh=pl.when(pl.col("sunny_h") > 0).then(pl.col("lost_kwh").fill_null(0)).otherwise("lost_kwh"),
    )


def figures_of(rows: pl.DataFrame) -> dict[str, float | None]:
    """The figures that a report is signed for, from one month's `monthly_rows` of one plant or of several.

    Energies are summed, in kWh. Across plants, PR is weighted by `dc_kw` × irradiation, and contractual availability
    by `dc_kw`. A plant without a figure is left out of its sum or mean.
    """

    def summed(name: str) -> pl.Expr:
        return pl.when(pl.col(name).count() > 0).then(pl.sum(name))

    def mean(name: str, weight: pl.Expr) -> pl.Expr:
        weight = weight * pl.col(name).is_not_null() if rows.height > 1 else pl.col(name).is_not_null()
        return ((pl.col(name) * weight).sum() / weight.sum()).fill_nan(None)

    return rows.select(
        energy_kwh=summed("made_kwh"),
        budget_kwh=summed("budget_kwh"),
        lost_kwh=summed("lost_kwh"),
        pr=mean("pr", pl.col("dc_kw") * pl.col("irradiation_kwh_m2")),
        availability=mean("availability_contract", pl.col("dc_kw")),
    ).row(0, named=True)


def changes(written: Figures, now: Figures) -> str | None:
    """A sentence for each figure that has changed since a report was written, or None if none has.

    Both arguments come from `figures_of`. A figure has changed if it has moved beyond its tolerance, or is known in
    only one of them. A report that holds no figures is not compared.
    """

    def shown(name: str, value: float | None) -> str:
        if value is None:
            return "not known"
        return percent(value, 2) if name in _MAX_RATIO_CHANGE else fixed(value, int(abs(value) < 100), "kWh")

    sentences = []
    for name, title in _NAMES.items():
        before, after = written.get(name), now.get(name)
        tolerance = _MAX_RATIO_CHANGE.get(name, _MAX_ENERGY_CHANGE_SHARE * abs(written.get("energy_kwh") or 0))
        if (before is None) != (after is None) or abs((before or 0) - (after or 0)) > tolerance:
            sentences.append(f"{title} was {shown(name, before)}, and is now {shown(name, after)}.")
    return " ".join(sentences) if written and sentences else None
