"""Quarter-hour records made ready for the long-term analyses."""

from dataclasses import dataclass

import polars as pl

from pvfleet.methods.daylight import Daylight
from pvfleet.methods.performance.expected import expected_power, reference_temperature
from pvfleet.methods.performance.irradiance import irradiance_source, with_estimated_poa
from pvfleet.methods.performance.ratio import daily_sums, every_day
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.quality.plateaus import limit_below
from pvfleet.methods.tracking.daily import daily_yield, with_sudden_drops
from pvfleet.methods.tracking.norms import RUNS_FREELY, Levels, Norms, Weather, with_weather
from pvfleet.methods.tracking.plain_yield import METER, PlainYield
from pvfleet.methods.years import Tables, Yearly, Years
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.tracking import BASIS, DAILY_YIELD, INVERTER_YIELD, OPERATING


@dataclass(frozen=True)
class Operation:
    tables: Yearly
    """With `operating` and `inverter_yield`."""
    basis: pl.DataFrame
    sums: pl.DataFrame
    days: pl.DataFrame


def operation(years: Years, norms: Norms, model: pl.DataFrame, plant: Plant) -> Operation:
    """The years' records have the survey's `states` beside them."""
    model, weather, levels = model.filter(pl.col("section").is_null()), norms.weather, norms.levels
    days, drops = None, pl.DataFrame(schema={"day": pl.Date, "dropped": pl.Float64})
    if "inverter_power" not in plant.channels:
        # A sudden drop that later ends is then the only sign that a part of the plant was off.
        days = with_sudden_drops(years.each(_yield_of_year, plant, weather, levels)["days"])
        drops = days.select("day", "dropped").drop_nulls()
    tables = years.each(_operating_year, plant, weather, levels, norms.daylight, model, own=years.split(drops))
    days = with_sudden_drops(tables["days"]) if days is None else days
    basis = {
        "irradiance_source": irradiance_source(plant),
        "irradiance_note": norms.irradiance_note,
        "sensor_doubt_pct_per_year": norms.sensor_doubt_pct_per_year,
        "rear_weight": weather.rear_weight,
        "module_temperature": weather.temperature,
        "reference_temperature_c": reference_temperature(model, plant, weather.temperature == "measured"),
        "expected_from": expected_power(model, plant, weather.rear_weight)[1],
        "ceiling_kw": levels.ceiling_kw,
        "first_day": norms.first_day,
        "last_day": norms.last_day,
        "reason": _reason(plant),
    }
    days = days.join(tables["plain"], on="day", how="full", coalesce=True).sort("day")
    return Operation(tables, frame(BASIS, [basis]), every_day(tables["sums"]), conformed(DAILY_YIELD, days))


def _judged(intervals: pl.DataFrame, plant: Plant, weather: Weather, levels: Levels) -> pl.DataFrame:
    rows = with_weather(with_estimated_poa(intervals, plant, weather.estimate), plant, weather)
    usable = RUNS_FREELY
    if ceiling := levels.ceiling_kw:
        # Judged by the light and not by power, which would let in brighter records as the plant ages or soils.
        too_bright = pl.col("nominal_kw") * (levels.best or 0) >= 0.98 * ceiling
        usable &= ~too_bright & (pl.col("power_peak") < 0.995 * ceiling)
    return rows.with_columns(limit=limit_below(ceiling)).with_columns(usable=usable.fill_null(False))


def _yield_of_year(intervals: pl.DataFrame, plant: Plant, weather: Weather, levels: Levels) -> Tables:
    return {"days": daily_yield(_judged(intervals, plant, weather, levels))}


def _operating_year(
    intervals: pl.DataFrame,
    plant: Plant,
    weather: Weather,
    levels: Levels,
    daylight: Daylight,
    model: pl.DataFrame,
    drops: pl.DataFrame,
) -> Tables:
    rows = _judged(intervals, plant, weather, levels)
    days, plain = daily_yield(rows), PlainYield(rows).days(levels.plain)
    inputs = [sensor for channel in ("power", "poa") for sensor in sensors_behind(rows.columns, channel)]
    windy = rows.with_columns(pl.col("wind").fill_null(pl.lit(weather.wind, pl.Float64)))
    rows = rows.with_columns(
        expected_kw=windy.with_columns(kw=expected_power(model, plant, weather.rear_weight)[0])["kw"],
        impossible=(pl.col("paired_seconds") == 0)
        & pl.any_horizontal(False, *(flagged(s, Flag.RANGE) for s in inputs)),
    )
    rows = _with_inferred_outages(rows, drops) if drops.height else rows
    names = {name: name_of(name) for name in levels.plain}
    inverters = plain.filter(pl.col("name") != METER).with_columns(inverter=pl.col("name").replace(names))
    return {
        str(OPERATING.name): rows.select(list(OPERATING.columns)).filter(
            pl.col("pr_energy_kwh").is_not_null() | pl.col("usable")
        ),
        str(INVERTER_YIELD.name): conformed(INVERTER_YIELD, inverters),
        "sums": daily_sums(rows, daylight, plant.site.zone),
        "days": days,
        "plain": plain.filter(name=METER).drop("name"),
    }


def _with_inferred_outages(rows: pl.DataFrame, drops: pl.DataFrame) -> pl.DataFrame:
    joined = rows.join(drops, on="day", how="left", maintain_order="left")
    dropped = pl.when(pl.col("limit").is_null()).then("dropped")
    return joined.with_columns(
        down_share=pl.max_horizontal("down_share", dropped), usable=pl.col("usable") & pl.col("dropped").is_null()
    )


def _reason(plant: Plant) -> str | None:
    if "power" not in plant.channels:
        return "The plant has no power channel."
    if irradiance_source(plant) is None:
        return "The plant has no poa channel. With site.latitude and site.longitude, irradiance would be estimated."
    return None
