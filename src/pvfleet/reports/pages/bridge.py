"""The bridge from budget to meter, as a table and as a chart."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import Chart, figures
from pvfleet.reports.layout.document import Cell, Document, Figures, Grid, Tables, Text, fixed, grid, note, percent

STEPS = {
    "weather_kwh": "Weather",
    "outage_kwh": "Outage",
    "curtailment_kwh": "Curtailment",
    "soiling_kwh": "Soiling",
    "below_model_kwh": "As built",
    "ageing_kwh": "Ageing",
    "temperature_kwh": "Temperature",
    "shade_kwh": "Shade",
    "underperformance_kwh": "Weak devices",
}
_MONTHS_SHOWN = 12
_MIN_MONTH_FOR_MWH_KWH = 20_000  # with such a month, all figures are shown in MWh
LOW_COVERAGE = 0.98
"""A report says that a period has gaps if less than this share of its daylight has data."""
_MIN_ESTIMATED_SHARE = 0.001
"""A month's energy is marked ≈ if more than this share of it is estimated."""
_MAX_ESTIMATED_SHARE = 0.5
"""Energy is not compared with the budget if more than this share of it is estimated, from that same budget."""
IS_ESTIMATED = (pl.col("filled_kwh") > _MIN_ESTIMATED_SHARE * pl.col("measured_kwh").abs()).fill_null(False)


@dataclass(frozen=True)
class EnergyUnit:
    """The one unit, kWh or MWh, of all the figures that a reader may add up."""

    name: str
    kwh_each: int

    @staticmethod
    def of(monthly_kwh: pl.Series) -> "EnergyUnit":
        """The unit that suits the largest of these months."""
        is_large = monthly_kwh.abs().ge(_MIN_MONTH_FOR_MWH_KWH).any()
        return EnergyUnit("MWh", 1000) if is_large else EnergyUnit("kWh", 1)

    def figure(self, kwh: float | None) -> str:
        return fixed(None if kwh is None else kwh / self.kwh_each)

    def text(self, kwh: float | None) -> str:
        return "–" if kwh is None else f"{self.figure(kwh)} {self.name}"


@dataclass(frozen=True)
class Bridge:
    """The steps from the budget to the measured energy in kWh, for a month or a sum of months.

    `measured_kwh` includes `filled_kwh`, the estimate for gaps in the data.
    """

    budget_kwh: float
    steps: dict[str, float]
    """Each step by its name, with the sign with which it moves the budget."""
    measured_kwh: float
    filled_kwh: float
    has_estimate: bool = False
    """Whether some month's energy is partly an estimate, however small a part of the sum that is."""

    @staticmethod
    def summed(months: pl.DataFrame) -> "Bridge | None":
        """The sum of these rows of `budget`, or None if there are none."""
        if months.is_empty():
            return None
        sums = months.select(pl.selectors.ends_with("_kwh").sum()).row(0, named=True)
        steps = {name: sums[column] * (1 if column == "weather_kwh" else -1) for column, name in STEPS.items()}
        return Bridge(sums["budget_kwh"], steps, sums["measured_kwh"], sums["filled_kwh"], has_estimate(months))

    @property
    def of_budget(self) -> float | None:
        """The energy as a share of the budget. None if most of it is an estimate, which comes from the budget."""
        is_known = self.budget_kwh and self.filled_kwh <= _MAX_ESTIMATED_SHARE * max(self.measured_kwh, 0)
        return self.measured_kwh / self.budget_kwh if is_known else None

    def rounded_steps(self, unit: EnergyUnit) -> dict[str, float]:
        """The steps in that unit, and the unexplained rest. That is taken after rounding, so that they add up."""
        steps = {name: round(kwh / unit.kwh_each, 1) for name, kwh in self.steps.items()}
        budget, measured = (round(kwh / unit.kwh_each, 1) for kwh in (self.budget_kwh, self.measured_kwh))
        return steps | {"Unexplained": round(measured - budget - sum(steps.values()), 1)}


def has_estimate(months: pl.DataFrame) -> bool:
    """Whether any of these months' energy is marked as partly estimated."""
    return bool(months.select(IS_ESTIMATED.any()).item())


def bridge_grid(bridges: Iterable[tuple[str, Bridge | None]], unit: EnergyUnit) -> Grid | None:
    """A table of labelled bridges, whose rows add up from left to right. A step that is always 0 is left out."""
    rows = [(label, bridge, bridge.rounded_steps(unit)) for label, bridge in bridges if bridge]
    names = [name for name in STEPS.values() if any(steps[name] for *_, steps in rows)] + ["Unexplained"]
    any_estimate = any(bridge.has_estimate for _, bridge, _ in rows)
    lines = [
        (
            label,
            unit.figure(bridge.budget_kwh),
            *(fixed(steps[name], signed=True) for name in names),
            Cell("≈ " * bridge.has_estimate + unit.figure(bridge.measured_kwh), "warn" if bridge.has_estimate else ""),
            *[unit.figure(bridge.filled_kwh) if bridge.has_estimate else "none"] * any_estimate,
            "≈ " * bool(bridge.has_estimate and bridge.of_budget) + percent(bridge.of_budget),
        )
        for label, bridge, steps in rows
    ]
    ends = ["Energy>", "Of it estimated>"] if any_estimate else ["Measured>"]
    return grid([unit.name, "Budget>", *(f"{name}>" for name in names), *ends, "Of budget>"], lines)


def bridge_chart(bridge: Bridge | None, unit: EnergyUnit) -> Figures | None:
    """The bridge as bars, or None if it rests mostly on an estimate.

    The axis starts near the smallest level, or the steps would be too thin to see.
    """
    if not bridge or (bridge.budget_kwh and bridge.of_budget is None):
        return None
    budget, measured = bridge.budget_kwh / unit.kwh_each, bridge.measured_kwh / unit.kwh_each
    level, steps = budget, []
    for label, change in bridge.rounded_steps(unit).items():
        if change or label == "Unexplained":
            colour = charts.GREEN if change > 0 else charts.RED
            steps.append(
                (label, min(level, level + change), max(level, level + change), colour, fixed(change, signed=True))
            )
            level += change
    low, high = min(start for _, start, *_ in steps), max(stop for _, _, stop, *_ in steps)
    floor = max(low - 0.6 * (high - low) - 1e-9, min(low, 0))
    end = "Partly estimated" if bridge.has_estimate else "Measured"
    first = ("Budget", floor, budget, charts.GREY, fixed(budget))
    last = (end, floor, measured, charts.BLUE, fixed(measured))
    rows = [
        (label, start - floor, stop - floor, colour, text) for label, start, stop, colour, text in (first, *steps, last)
    ]
    title = f"From budget to meter, {unit.name}" + " (the axis is cut)" * (floor > 0)
    return figures(charts.bars(title, rows, charts.HALF))


def month_by_month(months: pl.DataFrame, label: str, unit: EnergyUnit) -> tuple[Grid | None, Text | None]:
    """The table of these rows of `budget`, and their notes. `label` is the format of a month."""
    labels = [f"{month:{label}}{'*' * bool(text)}" for month, text in months.select("month", "note").rows()]
    notes = months.drop_nulls("note").group_by("note", maintain_order=True).agg(pl.col("month").dt.strftime("%b"))
    table = bridge_grid(zip(labels, map(Bridge.summed, months.iter_slices(1)), strict=True), unit)
    return table, note(" ".join(f"* {', '.join(names)}: {text}" for text, names in notes.rows()))


def budget_section(page: Document, tables: Tables) -> None:
    """Adds a chart of each month's energy against its budget, and the bridges of the latest months."""
    if (months := tables["budget"]).is_empty():
        return
    unit, starts = EnergyUnit.of(months["budget_kwh"]), months["month"]
    with_estimates, as_read = months["measured_kwh"], months["measured_kwh"] - months["filled_kwh"].fill_null(0)
    estimated = months.select(pl.when(IS_ESTIMATED).then(with_estimates)).to_series()
    chart = Chart(f"Energy by month, {unit.name}").including(0)
    chart.spans(starts, [0] * months.height, as_read / unit.kwh_each, "Measured", charts.SKY, thickness=22)
    chart.spans(starts, as_read / unit.kwh_each, estimated / unit.kwh_each, "Estimated", charts.GREY, thickness=22)
    chart.points(starts, months["budget_kwh"] / unit.kwh_each, "Budget", charts.INK, 7)
    page.section("Budget", figures(chart), *month_by_month(months.tail(_MONTHS_SHOWN), "%b %Y", unit))
