"""An analysis of your own: what a plant draws from the grid at night."""

import polars as pl

from pvfleet.analysis import Output, Plant, day, number, plant_asset, table

NIGHT_USE = table(
    "night_use",
    "The energy that the plant drew in the dark.",
    {"month": day("First day of the month"), "drawn_kwh": number("Energy drawn", low=0)},
    key=["month"],
)


def night_use_section(page, tables):
    page.section("Night use", "Energy drawn in the dark, in kWh.", tables["night_use"])


@plant_asset(
    tables=[NIGHT_USE],
    settings=["custom"],
    applies=lambda plant: {"power", "poa"} <= plant.channels,
    warns={"night_use_is_low": "No month draws more than custom.night_limit_kwh."},
    section=night_use_section,
)
def night_use(interval_records: pl.LazyFrame, plant: Plant) -> Output:
    """The energy drawn each month while irradiance is under 5 W/m²."""
    months = (
        interval_records.filter(pl.col("poa") < 5)
        .group_by(month=pl.col("day").dt.month_start())
        .agg(drawn_kwh=(-pl.col("energy_kwh")).clip(0).sum())
        .sort("month")
        .collect()
    )
    high = months.filter(pl.col("drawn_kwh") > plant.custom.get("night_limit_kwh", float("inf")))
    return Output(
        {NIGHT_USE: months},
        metadata={"drawn, kWh": months["drawn_kwh"].sum()},
        warnings={"night_use_is_low": ", ".join(f"{month:%Y-%m}" for month in high["month"])},
    )
