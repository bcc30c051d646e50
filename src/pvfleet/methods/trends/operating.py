"""Quarter-hour records made ready for the long-term analyses."""

from dataclasses import dataclass

import polars as pl

from pvfleet.methods.daylight import Daylight
from pvfleet.methods.events import from_day_on
from pvfleet.methods.operations.weak_inverters import inverter_days
from pvfleet.methods.performance.counter_gaps import counter_excess, counter_readings, with_counter_gaps
from pvfleet.methods.performance.expected import expected_power, reference_temperature
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.performance.ratio import daily_sums, every_day
from pvfleet.methods.quality.combine import is_coarse, sensors_behind
from pvfleet.methods.quality.flags import Flag, flagged, trusted
from pvfleet.methods.quality.flat_lining import limit_below
from pvfleet.methods.sensors.pyranometer_drift import daily_sky
from pvfleet.methods.trends.baseline import RUNS_FREELY, Baseline, Levels, Weather, with_weather
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.corrections import clock_note, corrected, is_marked
from pvfleet.methods.trends.daily import daily_yield
from pvfleet.methods.trends.drops import drop_findings, with_sudden_drops
from pvfleet.methods.trends.plain_yield import METER, plain_yield
from pvfleet.methods.trends.snow import daily_cover, snow_findings, snowy_days
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.channels import name_of, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import BASIS, DAILY_YIELD, INVERTER_DAYS, INVERTER_YIELD, OPERATING
from pvfleet.schemas.tables.records import FINDINGS

_SPOILED = ("unsettled", "stalled", "covered")


@dataclass(frozen=True)
class Operation:
    inverter_yield: pl.DataFrame
    inverter_days: pl.DataFrame
    basis: pl.DataFrame
    sums: pl.DataFrame
    days: pl.DataFrame
    findings: pl.DataFrame


def operation(years: Years, baseline: Baseline, wrong: pl.DataFrame, model: pl.DataFrame, plant: Plant) -> Operation:
    """The years' records have their `states` beside them, and `wrong` is the table of corrections."""
    model, weather, levels = model.filter(pl.col("section").is_null()), baseline.weather, baseline.levels
    tables = years.each(_operating_year, plant, weather, levels, baseline.daylight, model, own=[years.split(wrong)])
    snowy = snowy_days(tables["cover"].clear() if irradiance_source(plant) == "clear_sky" else tables["cover"])
    days = tables["days"].sort("day").with_columns(snow=pl.col("day").is_in(snowy.implode()))
    days = with_sudden_drops(days, plant)
    basis = Basis(
        irradiance_source=irradiance_source(plant),
        irradiance_note=baseline.irradiance_note,
        sensor_doubt_pct_per_year=baseline.sensor_doubt_pct_per_year,
        rear_weight=weather.rear_weight,
        module_temperature=weather.temperature,
        reference_temperature_c=reference_temperature(model, plant, weather.temperature == "measured"),
        expected_from=expected_power(model, plant, weather.rear_weight)[1],
        ceiling_kw=levels.clipping_limits[-1][1],
        first_day=baseline.first_day,
        last_day=baseline.last_day,
        reason=_reason(plant),
        clock_note=clock_note(wrong),
        temperature_note=baseline.temperature_note,
        pyranometers=baseline.pyranometers,
    )
    findings = frame(FINDINGS, [*snow_findings(snowy), *drop_findings(days)])
    sums = with_counter_gaps(every_day(_with_inferred_outages(tables["sums"], days)), tables["counter"], plant)
    return Operation(
        tables[INVERTER_YIELD.name],
        tables[INVERTER_DAYS.name],
        frame(BASIS, [basis]),
        sums,
        conformed(DAILY_YIELD, days),
        findings,
    )


def _operating_year(
    intervals: pl.DataFrame,
    plant: Plant,
    weather: Weather,
    levels: Levels,
    daylight: Daylight,
    model: pl.DataFrame,
    wrong: pl.DataFrame,
) -> Tables:
    rows = with_weather(corrected(intervals, wrong, plant, weather.estimate), plant, weather, wrong)
    plain = plain_yield(intervals, rows, wrong, plant, weather).days(levels.plain)
    clipping_limit, best = from_day_on(levels.clipping_limits), from_day_on(levels.best)
    # Judged by the irradiance and not by power, which would let in brighter records as the plant ages or soils.
    may_clip = (pl.col("nominal_kw") * best >= 0.98 * clipping_limit).fill_null(False) | (
        pl.col("power_peak") >= 0.995 * clipping_limit
    )
    usable = RUNS_FREELY & ~may_clip.fill_null(False) & ~is_marked(wrong, *_SPOILED)
    inputs = [sensor for channel in ("power", "poa") for sensor in sensors_behind(rows.columns, channel)]
    windy = rows.with_columns(pl.col("wind").fill_null(pl.lit(weather.wind, pl.Float64)))
    rows = rows.with_columns(limit=limit_below(clipping_limit), ceiling_kw=clipping_limit).with_columns(
        usable=usable.fill_null(False),
        is_coarse=is_coarse(rows),
        counter_excess_kwh=counter_excess(intervals),
        expected_kw=windy.with_columns(kw=expected_power(model, plant, weather.rear_weight)[0])["kw"],
        impossible=(pl.col("paired_seconds") == 0)
        & pl.any_horizontal(False, *(flagged(s, Flag.RANGE) for s in inputs)),
    )
    names = {name: name_of(name) for name in levels.plain}
    inverters = plain.filter(pl.col("name") != METER).with_columns(inverter=pl.col("name").replace(names))
    days = daily_sky(
        rows.filter(~is_marked(wrong, *_SPOILED)),
        plant,
        weather.temperature == "measured" and bool(weather.sound(rows.columns)),
    )
    reports = pl.any_horizontal(False, *(trusted(s) > 0 for s in sensors_in(rows.columns, "inverter_power")))
    watch = rows.group_by("day").agg(
        unwatched=(reports.filter("usable").fill_null(False).mean() < 0.5).fill_null(False)
    )
    for own in (watch, daily_yield(rows), plain.filter(name=METER).drop("name")):
        days = days.join(own, on="day", how="full", coalesce=True)
    return {
        OPERATING.name: rows.select(list(OPERATING.columns)).filter(
            pl.col("pr_energy_kwh").is_not_null() | pl.col("usable")
        ),
        INVERTER_YIELD.name: conformed(INVERTER_YIELD, inverters),
        INVERTER_DAYS.name: inverter_days(rows.filter(~is_marked(wrong, *_SPOILED))),
        "sums": daily_sums(rows, daylight, plant, is_marked(wrong, "covered")),
        "counter": counter_readings(intervals),
        "days": days.sort("day"),
        "cover": daily_cover(rows, best),
    }


def _with_inferred_outages(sums: pl.DataFrame, days: pl.DataFrame) -> pl.DataFrame:
    """A drop takes its share of what was running."""
    share = sums.join(days.select("day", "inferred_outage"), on="day", how="left", maintain_order="left")[
        "inferred_outage"
    ].fill_null(0)
    return sums.with_columns(
        pl.col(f"{name}_down") + share * (pl.col(name) - pl.col(f"{name}_down")) for name in ("expected", "sunny")
    )


def _reason(plant: Plant) -> str | None:
    if "power" not in plant.channels:
        return "The plant has no power channel."
    if irradiance_source(plant) is None:
        return "The plant has no poa channel. With site.latitude and site.longitude, irradiance would be estimated."
    return None
