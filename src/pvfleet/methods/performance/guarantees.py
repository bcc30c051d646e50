"""Verdicts on guaranteed performance."""

from datetime import timedelta
from typing import Any

import polars as pl

from pvfleet.methods.performance.ratio import figures, labelled
from pvfleet.schemas.base import first_instant
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.performance import GUARANTEES
from pvfleet.schemas.tracking import Guarantee


def guarantee_verdicts(days: pl.DataFrame, plant: Plant, basis: dict[str, Any]) -> pl.DataFrame:
    rows = []
    for name, guarantee in plant.guarantees.items():
        if guarantee.start and guarantee.end:
            first, last = first_instant(guarantee.start).date(), first_instant(guarantee.end).date()
            calendar = pl.DataFrame({"day": pl.date_range(first, last, eager=True)}).join(days, on="day", how="left")
            periods = calendar.with_columns(period_start=first, period_end=last + timedelta(days=1))
        else:
            periods = labelled(days, guarantee.period)
        for period in figures(periods, plant, basis).iter_rows(named=True):
            last_day = period["period_end"] - timedelta(days=1)
            reason = _why_invalid(period, guarantee, is_over=bool(days.height) and days["day"][-1] >= last_day)
            value = period[guarantee.metric]
            rows.append(
                {
                    "guarantee": name,
                    "metric": guarantee.metric,
                    "first_day": period["period_start"],
                    "last_day": last_day,
                    "value": value,
                    "required": guarantee.required,
                    "daylight_coverage": period["daylight_coverage"],
                    "verdict": "invalid" if reason else "pass" if value >= guarantee.required * (1 - 1e-12) else "fail",
                    "reason": reason,
                }
            )
    return frame(GUARANTEES, rows)


def _why_invalid(period: dict[str, Any], guarantee: Guarantee, is_over: bool) -> str | None:
    if not is_over:
        return "The data ends before the period does."
    if period[guarantee.metric] is None:
        return str(period["reason"] or f"The plant lacks the inputs for {guarantee.metric}.")
    if period["irradiance_source"] == "clear_sky":
        return "Irradiance is not measured."
    if 100 * period["daylight_coverage"] < guarantee.min_coverage_pct - 1e-9:
        return (
            f"{100 * period['daylight_coverage']:.1f} % of daylight has valid data, and {guarantee.min_coverage_pct:g} "
            "% is needed."
        )
    return None
