"""The assets that follow a plant over the years, in the order of their sections on its page."""

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.engine.years import StoredYears
from pvfleet.methods.account.overruling import with_overruled
from pvfleet.methods.findings.ranking import worst_first
from pvfleet.methods.performance.ratio import performance
from pvfleet.methods.trends import capacity_trend as trend
from pvfleet.methods.trends import degradation as rates
from pvfleet.methods.trends import losses, soiling
from pvfleet.methods.trends.baseline import Baseline
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.joint_fit import joint_fit
from pvfleet.methods.trends.operating import operation
from pvfleet.methods.trends.rate import Rate
from pvfleet.methods.trends.station import station_soiling
from pvfleet.methods.trends.steps import step_findings
from pvfleet.methods.years import Piece, PreparedYears
from pvfleet.reports import step_charts
from pvfleet.reports.pages.degradation import degradation_section
from pvfleet.reports.pages.trends import capacity_trend_section, losses_section, performance_section, soiling_section
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables import trends as tables
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operating import (
    BASELINE,
    BASIS,
    CORRECTIONS,
    DAILY_SUMS,
    DAILY_YIELD,
    INVERTER_YIELD,
    JUDGED_DAYS,
    OPERATING,
    PEER_DAYS,
    STATES,
)
from pvfleet.schemas.tables.operations import EPISODE_LOSSES, EPISODES
from pvfleet.schemas.tables.performance import PERFORMANCE
from pvfleet.schemas.tables.records import FINDINGS, INTERVALS
from pvfleet.schemas.tables.reviews import OVERRULED_DAYS, OVERRULED_STATES
from pvfleet.storage.tables import Tables

_PLANT = ["scada", "site", "system", "events"]
_PR = "operating_records.pr_energy_kwh operating_records.pr_irradiation_kwh_m2"
_YIELD = "operating_records.power operating_records.nominal_kw operating_records.usable"


def _has_scada(plant: Plant) -> bool:
    return bool(plant.scada)


@plant_asset(
    group="tracking",
    tables=[OPERATING, BASIS, DAILY_SUMS, DAILY_YIELD, INVERTER_YIELD, FINDINGS],
    internal=[DAILY_SUMS, DAILY_YIELD, INVERTER_YIELD],
    settings=[*_PLANT, "sections", "validation", "model", "tracking", "equipment", "status_codes"],
    applies=_has_scada,
    lineage={
        "poa": "interval_records.poa interval_records.ghi",
        "irradiance": "interval_records.poa interval_records.poa_rear",
        "nominal_kw": "interval_records.poa interval_records.t_module interval_records.t_ambient",
        "limit": "plant_survey.plateau_kw",
    },
)
def operating_records(
    interval_records: Tables,
    plant_survey: Tables,
    event_reviews: Tables,
    model_output: pl.DataFrame,
    plant: Plant,
    step: Step,
) -> Output:
    """Each quarter hour's steady irradiance, outages and limits, and each day's sums and normalised yield."""
    detected = StoredYears(step, (interval_records, INTERVALS), (plant_survey, STATES))
    years = PreparedYears(detected, with_overruled, event_reviews[OVERRULED_STATES])
    baseline = Baseline.of(plant_survey[BASELINE])
    judged = (
        plant_survey[CORRECTIONS],
        plant_survey[JUDGED_DAYS],
        plant_survey[PEER_DAYS],
        event_reviews[OVERRULED_DAYS],
    )
    result = operation(years, baseline, *judged, model_output, plant)
    return Output(
        {
            BASIS: result.basis,
            DAILY_SUMS: result.sums,
            DAILY_YIELD: result.days,
            INVERTER_YIELD: result.inverter_yield,
            FINDINGS: result.findings,
        },
        {"rows kept": int(result.sums["usable"].sum()), "basis": result.basis},
        work={"years computed": len(step.computed)},
    )


@plant_asset(
    group="tracking",
    tables=[
        tables.TREND_FIT,
        tables.JOINT_RATE,
        tables.INVERTER_RATES,
        tables.DEGRADATION_STEPS,
        tables.DEGRADATION_BY_YEAR,
        tables.DEGRADATION_SETTLING,
        FINDINGS,
    ],
    internal=[tables.TREND_FIT, tables.JOINT_RATE, tables.INVERTER_RATES],
    settings=["events", "scada"],
    warns={"trend_is_steady": "There is no step, no faster decline and no drift of the irradiance."},
    lineage=dict.fromkeys(("corrected", "trend", "level", "steps", "soiling_ratio", "cleaning"), _YIELD),
    charts=step_charts.trend,
)
def trend_fit(operating_records: Tables, plant: Plant, step: Step) -> Output:
    """Trend, steps, season, weather and soiling, fitted together, since each would pass for the others."""

    def kept(name: str, inputs: object, work: Piece) -> pl.DataFrame:
        return step.cached(name, [], inputs, lambda: {"refit": work()})["refit"]()

    basis = Basis.of(operating_records[BASIS])
    fit = joint_fit(operating_records[DAILY_YIELD], operating_records[INVERTER_YIELD], basis, plant, kept)
    return Output(
        {
            tables.TREND_FIT: fit.days,
            tables.JOINT_RATE: frame(tables.JOINT_RATE, [fit.rate]),
            tables.INVERTER_RATES: fit.inverters,
            tables.DEGRADATION_STEPS: fit.steps,
            tables.DEGRADATION_BY_YEAR: fit.years,
            tables.DEGRADATION_SETTLING: fit.settling,
            FINDINGS: fit.findings,
        },
        {"rows kept": fit.days.height, "steps": fit.steps},
        {"trend_is_steady": worst_first(pl.concat([frame(FINDINGS, list(step_findings(fit.steps))), fit.findings]))},
        unchecked=["trend_is_steady"] if fit.days.is_empty() and fit.findings.is_empty() else [],
    )


@plant_asset(
    group="tracking",
    tables=[PERFORMANCE],
    settings=[*_PLANT, "validation", "availability"],
    section=performance_section,
    charts=step_charts.monthly_pr,
    lineage={
        **dict.fromkeys(("pr", "pr_stc", "pr_annual_eq", "pr_bifacial"), _PR),
        **dict.fromkeys(("availability_time", "availability_energy"), "operating_records.down_share"),
        **dict.fromkeys(("energy_kwh", "final_yield_h"), "operating_records.power"),
        **dict.fromkeys(("irradiation_kwh_m2", "reference_yield_h"), "operating_records.poa"),
    },
)
def performance_ratio(operating_records: Tables, plant: Plant) -> Output:
    """Energy, yields, PR, availability and energy indices by day, month and year."""
    periods = performance(operating_records[DAILY_SUMS], plant, Basis.of(operating_records[BASIS]))
    shown = ("period_start", "energy_kwh", "pr", "pr_stc", "availability_energy", "coverage")
    latest = periods.filter(period="month")["pr"].drop_nulls().last()
    return Output(
        {PERFORMANCE: periods}, {"PR, latest month": latest, "years": periods.filter(period="year").select(shown)}
    )


@plant_asset(
    group="tracking",
    tables=[tables.DEGRADATION, tables.INVERTER_DEGRADATION],
    section=degradation_section,
    lineage=dict.fromkeys(("rate_pct_per_year", "low95", "high95"), f"trend_fit.trend {_YIELD}"),
)
def degradation(operating_records: Tables, trend_fit: Tables) -> Output:
    """The rates of the plant and of each inverter, from the joint fit and year on year."""
    joint, basis = Rate(**trend_fit[tables.JOINT_RATE].row(0, named=True)), Basis.of(operating_records[BASIS])
    inverters = rates.inverter_degradation(trend_fit[tables.INVERTER_RATES], operating_records[INVERTER_YIELD], basis)
    whole = rates.degradation(joint, operating_records[DAILY_YIELD], inverters, basis)
    return Output(
        {tables.DEGRADATION: whole, tables.INVERTER_DEGRADATION: rates.with_widened_intervals(inverters, joint, whole)},
        {"rate, % a year": joint.rate_pct_per_year, "rates": whole},
    )


@plant_asset(
    group="tracking",
    tables=[tables.SOILING, tables.SOILING_SPELLS],
    settings=["scada", "site", "system", "soiling_station"],
    section=soiling_section,
    lineage={"soiling_ratio": "trend_fit.soiling_ratio", "irradiation_kwh_m2": "interval_records.irradiation_kwh_m2"},
)
def soiling_ratio(
    interval_records: Tables, operating_records: Tables, trend_fit: pl.DataFrame, plant: Plant, step: Step
) -> Output:
    """The daily soiling ratio from production data, with cleanings and rates, and from a station if any."""
    produced = soiling.production_soiling(trend_fit, operating_records[DAILY_SUMS], Basis.of(operating_records[BASIS]))
    days = pl.concat([produced, station_soiling(StoredYears(step, (interval_records, INTERVALS)), plant)])
    soiling_intervals = soiling.soiling_intervals(trend_fit)
    means = days.group_by("method", maintain_order=True).agg(pl.col("soiling_ratio").mean())
    return Output(
        {tables.SOILING: days, tables.SOILING_SPELLS: soiling_intervals},
        {
            "soiling ratio": produced["soiling_ratio"].mean(),
            "mean ratio": means,
            "cleanings": soiling_intervals["recovered"].count(),
        },
    )


@plant_asset(
    group="tracking",
    tables=[tables.ENERGY_LOSSES, tables.LOSS_RECORDS],
    internal=[tables.LOSS_RECORDS],
    settings=["system", "events"],
    section=losses_section,
    lineage={
        "nameplate_kwh": "operating_records.pr_irradiation_kwh_m2",
        "measured_kwh": "operating_records.pr_energy_kwh",
        "temperature_kwh": "operating_records.nominal_kw",
        "outage_kwh": "operating_records.down_kw operating_records.snow_kw",
        "degradation_kwh": "degradation.rate_pct_per_year",
        "soiling_kwh": "soiling_ratio.soiling_ratio",
        **dict.fromkeys(("clipping_kwh", "curtailment_kwh"), "operating_records.limit"),
    },
)
def energy_losses(
    operating_records: Tables,
    trend_fit: pl.DataFrame,
    soiling_ratio: pl.DataFrame,
    degradation: pl.DataFrame,
    fault_episodes: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """Each month from nameplate to meter, in kWh: temperature, clipping, ageing, soiling, outages and curtailment."""
    years, basis = StoredYears(step, (operating_records, OPERATING)), Basis.of(operating_records[BASIS])
    rate = degradation.filter("headline")["rate_pct_per_year"].item()
    months, records = losses.energy_losses(
        years, operating_records[DAILY_YIELD], trend_fit, soiling_ratio, rate, plant, basis
    )
    months = losses.with_weak_devices(months, fault_episodes[EPISODES], fault_episodes[EPISODE_LOSSES])
    return Output({tables.ENERGY_LOSSES: months, tables.LOSS_RECORDS: records}, {"totals": months.drop("month").sum()})


@plant_asset(
    group="tracking",
    tables=[tables.CAPACITY_TREND],
    settings=[*_PLANT, "model", "tracking", "monitoring"],
    applies=_has_scada,
    section=capacity_trend_section,
    lineage={"measured_kw": "operating_records.power operating_records.irradiance", "ratio": "model_output.power"},
)
def capacity_trend(operating_records: Tables, model_output: pl.DataFrame, plant: Plant, step: Step) -> Output:
    """An ASTM E2848 test for every month, at conditions common to all, and against the model if there is one."""
    years, basis = StoredYears(step, (operating_records, OPERATING)), Basis.of(operating_records[BASIS])
    months = trend.capacity_trend(years, operating_records[DAILY_YIELD], model_output, plant, basis)
    return Output(
        {tables.CAPACITY_TREND: months},
        {"months with a result": months["measured_kw"].count(), "latest": months.tail(12)},
    )
