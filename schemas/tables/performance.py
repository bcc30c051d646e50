"""Energy and performance ratio."""

import polars as pl

from pvfleet.schemas.tables.base import holds, number, table, text, typed

PERFORMANCE = table(
    "performance",
    "Energy and performance ratio by day, month and year, cut in site time.",
    {
        "period": text("day, month or year", "day", "month", "year"),
        "period_start": typed(pl.Date, "First day of the period"),
        "energy_kwh": number("AC energy of every valid power record"),
        "irradiation_kwh_m2": number("In-plane irradiation of every valid record", 0),
        "pr": number("Performance ratio, from records with at least 20 W/m² and valid power"),
        "pr_stc": number("PR corrected to a module temperature of 25 °C"),
        "pr_annual_eq": number("PR corrected to the year's typical module temperature"),
        "coverage": number("Share of the period's time with both power and irradiance measured and valid", 0, 1),
        "missing_data": text("How missing data was treated", "omit", "interpolate"),
        "filled": number("Share of the period's time that was interpolated", 0, 1),
        "reason": text("Why there is no PR", required=False),
    },
    key=["period", "period_start"],
    checks=[holds("a period has a PR or a reason", pl.col("pr").is_not_null() | pl.col("reason").is_not_null())],
)
