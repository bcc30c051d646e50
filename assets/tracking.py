"""The assets that follow a plant over the years."""

from typing import Any

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.intervals import (
    data_findings,
    interval_records,
    interval_years,
    plant_survey,
    surveyed_years,
)
from pvfleet.assets.inputs.raw import model_output
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.assets.years import StoredYears, as_stored
from pvfleet.methods.performance.guarantees import guarantee_verdicts
from pvfleet.methods.performance.ratio import performance
from pvfleet.methods.tracking import capacity_trend as trend
from pvfleet.methods.tracking import degradation as rates
from pvfleet.methods.tracking import losses, soiling
from pvfleet.methods.tracking.joint_fit import joint_fit
from pvfleet.methods.tracking.operating import operation
from pvfleet.methods.tracking.station import station_soiling
from pvfleet.methods.years import Years
from pvfleet.schemas.tables import tracking as tables
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.performance import GUARANTEES, PERFORMANCE
from pvfleet.schemas.tables.records import FINDINGS, MODEL_HOURS, SENSORS

_TRACKING = {"group": "tracking", "applies": interval_records.applies}
_OF_THE_FIT = [tables.DEGRADATION_STEPS, tables.DEGRADATION_BY_YEAR, FINDINGS]


def _basis(step: Step) -> dict[str, Any]:
    return step.read(operating_records.name, tables.BASIS).row(0, named=True)


def _operating(step: Step) -> Years:
    return StoredYears(step, as_stored(step, operating_records.name, tables.OPERATING))


def _days(step: Step) -> pl.DataFrame:
    return step.read(operating_records.name, tables.DAILY_YIELD)


def _sums(step: Step) -> pl.DataFrame:
    return step.read(operating_records.name, tables.DAILY_SUMS)


@plant_asset(
    parents=[interval_records, plant_survey, model_output],
    tables=[tables.OPERATING, tables.BASIS, tables.DAILY_SUMS, tables.DAILY_YIELD, tables.INVERTER_YIELD, FINDINGS],
    publishes=[tables.BASIS, FINDINGS],
    **_TRACKING,
)
def operating_records(step: Step) -> Metadata:
    """Each quarter hour's steady irradiance, outages and limits, and each day's sums and normalised yield."""
    years, norms = surveyed_years(step, [tables.OPERATING, tables.INVERTER_YIELD])
    result = operation(
        years,
        norms,
        step.read(plant_survey.name, tables.CORRECTIONS),
        step.read(model_output.name, MODEL_HOURS),
        step.plant,
    )
    step.write(tables.BASIS, result.basis)
    step.write(tables.DAILY_SUMS, result.sums)
    step.write(tables.DAILY_YIELD, result.days)
    step.write(FINDINGS, result.findings)
    return {
        "years computed": len(step.years_computed),
        "rows kept": int(result.sums["usable"].sum()),
        "basis": rows_for_ui(result.basis),
    }


@plant_asset(
    parents=[operating_records],
    tables=[tables.TREND_FIT, tables.DEGRADATION, *_OF_THE_FIT],
    publishes=_OF_THE_FIT,
    warns={"trend_is_steady": "There is no step, no faster decline and no drift of the irradiance."},
    **_TRACKING,
)
def trend_fit(step: Step) -> Metadata:
    """Trend, steps, season, weather and soiling, fitted together, since each would pass for the others."""
    fit = joint_fit(_days(step), step.read(operating_records.name, tables.INVERTER_YIELD), _basis(step), step.plant)
    step.write(tables.TREND_FIT, fit.days)
    step.write(tables.DEGRADATION, frame(tables.DEGRADATION, [{"method": "joint_fit", "headline": True, **fit.rate}]))
    for table, rows in zip(_OF_THE_FIT, (fit.steps, fit.years, fit.findings), strict=True):
        step.write(table, rows)
    problems = " ".join(fit.findings["message"].head(5))
    return {
        "rows kept": fit.days.height,
        "steps": rows_for_ui(fit.steps),
        WARNINGS: {"trend_is_steady": problems} if problems else {},
    }


@plant_asset(parents=[operating_records], tables=[PERFORMANCE], publishes=[PERFORMANCE], **_TRACKING)
def performance_ratio(step: Step) -> Metadata:
    """Energy, yields, PR, availability and energy indices by day, month and year."""
    periods = performance(_sums(step), step.plant, _basis(step))
    step.write(PERFORMANCE, periods)
    shown = ("period_start", "energy_kwh", "pr", "pr_stc", "availability_energy", "coverage")
    return {"years": rows_for_ui(periods.filter(period="year").select(shown))}


@plant_asset(
    group="tracking",
    parents=[operating_records, validated_scada, data_findings, trend_fit],
    tables=[GUARANTEES],
    publishes=[GUARANTEES],
    warns={"guarantees_are_met": "No guarantee on performance has failed."},
    applies=lambda plant: bool(plant.scada and plant.guarantees),
)
def performance_guarantees(step: Step) -> Metadata:
    """Each guarantee in each of its periods, weighed against the findings of that period."""
    findings = pl.concat(step.read(parent.name, FINDINGS) for parent in (data_findings, operating_records, trend_fit))
    sensors = step.read(validated_scada.name, SENSORS)["sensor"].to_list()
    verdicts = guarantee_verdicts(_sums(step), findings, step.plant, _basis(step), sensors)
    step.write(GUARANTEES, verdicts)
    failed = [f"{row['guarantee']} from {row['first_day']}" for row in verdicts.filter(verdict="fail").to_dicts()]
    return {"verdicts": rows_for_ui(verdicts), WARNINGS: {"guarantees_are_met": ", ".join(failed)} if failed else {}}


@plant_asset(
    parents=[interval_records, operating_records, trend_fit],
    tables=[tables.SOILING, tables.SOILING_SPELLS],
    publishes=[tables.SOILING, tables.SOILING_SPELLS],
    **_TRACKING,
)
def soiling_ratio(step: Step) -> Metadata:
    """The daily soiling ratio from production data, with cleanings and rates, and from a station if any."""
    fit = step.read(trend_fit.name, tables.TREND_FIT)
    days, spells = soiling.production_soiling(fit, _sums(step), _basis(step)), soiling.soiling_spells(fit)
    if step.plant.soiling_station:
        days = pl.concat([days, station_soiling(interval_years(step), step.plant)])
    step.write(tables.SOILING, days)
    step.write(tables.SOILING_SPELLS, spells)
    means = days.group_by("method", maintain_order=True).agg(pl.col("soiling_ratio").mean())
    return {"mean ratio": rows_for_ui(means), "cleanings": spells["recovered"].count()}


@plant_asset(
    parents=[operating_records, trend_fit],
    tables=[tables.DEGRADATION, tables.INVERTER_DEGRADATION],
    publishes=[tables.DEGRADATION, tables.INVERTER_DEGRADATION],
    **_TRACKING,
)
def degradation(step: Step) -> Metadata:
    """The headline rate from the joint fit, and year-on-year rates of the plant and of each inverter."""
    joint, basis = step.read(trend_fit.name, tables.DEGRADATION).row(0, named=True), _basis(step)
    plant = rates.degradation(joint, _days(step), basis)
    step.write(tables.DEGRADATION, plant)
    step.write(
        tables.INVERTER_DEGRADATION,
        rates.inverter_degradation(step.read(operating_records.name, tables.INVERTER_YIELD), basis),
    )
    return {"rates": rows_for_ui(plant)}


@plant_asset(
    parents=[operating_records, trend_fit, soiling_ratio, degradation],
    tables=[tables.ENERGY_LOSSES],
    publishes=[tables.ENERGY_LOSSES],
    **_TRACKING,
)
def energy_losses(step: Step) -> Metadata:
    """Each month from nameplate to meter: heat, clipping, ageing, dirt, outages, curtailment and the rest, in kWh."""
    rate = step.read(degradation.name, tables.DEGRADATION).filter("headline")["rate_pct_per_year"].item()
    months = losses.energy_losses(
        _operating(step),
        _days(step),
        step.read(trend_fit.name, tables.TREND_FIT),
        step.read(soiling_ratio.name, tables.SOILING),
        rate,
        step.plant,
        _basis(step),
    )
    step.write(tables.ENERGY_LOSSES, months)
    return {"totals": rows_for_ui(months.drop("month").sum())}


@plant_asset(
    parents=[operating_records, model_output],
    tables=[tables.CAPACITY_TREND],
    publishes=[tables.CAPACITY_TREND],
    **_TRACKING,
)
def capacity_trend(step: Step) -> Metadata:
    """An ASTM E2848 test for every month, at conditions common to all, and against the model if there is one."""
    months = trend.capacity_trend(
        _operating(step), _days(step), step.read(model_output.name, MODEL_HOURS), step.plant, _basis(step)
    )
    step.write(tables.CAPACITY_TREND, months)
    return {"months with a result": months["measured_kw"].count(), "latest": rows_for_ui(months.tail(12))}
