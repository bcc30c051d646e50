"""Two looks at each year, from which come the plant's norms, its outages and its plateaus."""

from dataclasses import dataclass

import polars as pl

from pvfleet.methods.daylight import light_by_hour, usual_daylight
from pvfleet.methods.findings.outages import outage_days
from pvfleet.methods.performance.irradiance import Estimate, settle_estimate, with_estimated_poa
from pvfleet.methods.quality.combine import power_step
from pvfleet.methods.quality.inverters import Usual, inverter_states, usual_operation
from pvfleet.methods.quality.plateaus import ceiling_from, ceiling_signs, limit_below, plateau_level
from pvfleet.methods.tracking.idle_years import NEXT_TO_NOTHING, usual_by_year
from pvfleet.methods.tracking.norms import GOOD_LIGHT, MOSTLY, RUNS_FREELY, Levels, Norms, Weather, with_weather
from pvfleet.methods.tracking.plain_yield import PlainYield
from pvfleet.methods.tracking.reference import plane_ratios, reference_from
from pvfleet.methods.years import Tables, Yearly, Years, steadied
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.tracking import OUTAGES, STATES


@dataclass(frozen=True)
class Survey:
    norms: Norms
    tables: Yearly
    """With `states` and `outages`."""


def survey(years: Years, plant: Plant) -> Survey:
    estimate, estimate_note = settle_estimate(years, plant)
    first = years.each(_sensors_of_year, plant, estimate)
    seen = first["year"]
    reference = reference_from(first["ratios"], plant)
    lit, rear, module, air, wind, winds = seen.select("lit", "rear", "module", "air", "wind", "winds").sum().row(0)
    weather = Weather(
        estimate,
        reference.gains,
        plant.system.rear_factor if rear > MOSTLY * lit else 0.0,
        _temperature_source(module, air, plant),
        steadied(wind / winds, seen.height, 2) if winds else None,
    )
    second = years.each(
        _operation_of_year,
        plant,
        weather,
        own=usual_by_year([Usual(ratio, peak, tuple(sizes)) for ratio, peak, *sizes in seen["usual"].to_list()]),
    )
    norms = Norms(
        weather,
        _levels(second["year"], second["plain"], plant),
        list(usual_daylight(first["light"])),
        estimate_note or reference.left_out,
        reference.doubt_pct_per_year,
        *second["year"].select(pl.min("first_day"), pl.max("last_day")).row(0),
    )
    return Survey(norms, second)


def _sensors_of_year(intervals: pl.DataFrame, plant: Plant, estimate: Estimate | None) -> Tables:
    rows = with_estimated_poa(intervals, plant, estimate)
    usual, lit = usual_operation(rows, plant.system.rating_kw), pl.col("poa") >= GOOD_LIGHT[0]
    counts = {"rear": "poa_rear", "module": "t_module", "air": "t_ambient"}
    year = rows.select(
        **{name: (lit & pl.col(column).is_not_null()).sum() for name, column in counts.items()},
        lit=lit.sum(),
        wind=pl.sum("wind"),
        winds=pl.count("wind"),
        usual=pl.Series([[usual.per_irradiance, usual.peak, *usual.sizes]], dtype=pl.List(pl.Float64)),
    )
    return {"year": year, "ratios": plane_ratios(rows, plant), "light": light_by_hour(intervals)}


def _temperature_source(measured: int, air: int, plant: Plant) -> str | None:
    """One source throughout, since a change from one to the other would look like a change in the plant."""
    if plant.tracking.module_temperature != "auto":
        return plant.tracking.module_temperature
    return "measured" if measured and measured >= MOSTLY * air else "modelled" if air else None


def _operation_of_year(intervals: pl.DataFrame, plant: Plant, weather: Weather, usual: Usual) -> Tables:
    rows = with_estimated_poa(intervals, plant, weather.estimate)
    states = inverter_states(rows, plant.system.rating_kw, usual)
    # An outage is told only on measured light.
    measured = states if weather.estimate is None else inverter_states(intervals, plant.system.rating_kw, usual)
    rows = with_weather(rows, plant, weather).with_columns(
        down_share=pl.Series(states.down_share, dtype=pl.Float64), plateau_kw=plateau_level(rows, power_step(rows))
    )
    signs = ceiling_signs(rows)
    has_data = pl.col("power").is_not_null() | pl.col("poa").is_not_null()
    year = rows.with_columns(limit=limit_below(ceiling_from(signs, plant.system))).select(
        *signs,
        best=(pl.col("power") / pl.col("nominal_kw")).filter(RUNS_FREELY).quantile(0.9),
        first_day=pl.col("day").filter(has_data).min(),
        last_day=pl.col("day").filter(has_data).max(),
    )
    return {
        str(STATES.name): rows.select(list(STATES.columns)),
        str(OUTAGES.name): outage_days(intervals, measured),
        "year": year,
        "plain": PlainYield(rows).levels(),
    }


def _levels(years: pl.DataFrame, plain: pl.DataFrame, plant: Plant) -> Levels:
    best = years.select(pl.median("best")).item()
    ran = pl.col("high") >= NEXT_TO_NOTHING * pl.col("high").quantile(0.75, "higher").over("name")
    by_name = plain.filter(ran).group_by("name").median().sort("name")
    return Levels(
        ceiling_from(years, plant.system),
        best and steadied(best, years.height, 3),
        {
            name: (steadied(high, years.height, 3), steadied(usual, years.height, 2))
            for name, high, usual in by_name.iter_rows()
        },
    )
