"""What was lost and what it cost, the budget, and the decisions that follow."""

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.methods.account.overruling import data_end
from pvfleet.methods.operations import decisions
from pvfleet.methods.operations.budget import budget_table
from pvfleet.methods.operations.events import plant_events
from pvfleet.methods.operations.prices import missing_prices, with_prices
from pvfleet.methods.operations.tasks import Outlook, plant_tasks
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.rate import Rate
from pvfleet.readers.prices import read_prices
from pvfleet.reports.pages.bridge import budget_section
from pvfleet.reports.pages.events import events_section
from pvfleet.reports.pages.operations import warranty_section, wash_section
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables import operations as tables
from pvfleet.schemas.tables.base import conformed, frame, rows_as
from pvfleet.schemas.tables.equipment import EQUIPMENT
from pvfleet.schemas.tables.operating import BASIS, DAILY_SUMS, PEER_DAYS, STATES
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.reviews import TASKS, Review
from pvfleet.schemas.tables.trends import DEGRADATION_STEPS, LOSS_RECORDS, SOILING_SPELLS
from pvfleet.storage.tables import Tables


@plant_asset(
    group="operations",
    tables=[tables.PRICES, FINDINGS],
    internal=[tables.PRICES],
    settings=["tariff", "site"],
    files=lambda plant: plant.price_files,
    applies=lambda plant: bool(plant.scada and plant.price_files),
)
def tariff_prices(energy_losses: Tables, plant: Plant, step: Step) -> Output:
    """The tariff's timed prices, for a kWh and in UTC."""
    assert plant.tariff and plant.tariff.prices
    prices, findings = read_prices(step.file, plant.tariff.prices)
    gaps = missing_prices(energy_losses[LOSS_RECORDS], prices)
    return Output({tables.PRICES: prices, FINDINGS: pl.concat([findings, gaps])})


@plant_asset(
    group="operations",
    tables=[tables.BUDGET],
    settings=["budget", "scada", "events", "system", "model"],
    applies=lambda plant: bool(plant.scada and (plant.budget or plant.model)),
    warns={"budget_is_known": "Every month has a budget."},
    section=budget_section,
    lineage={
        "budget_kwh": "model_output.power",
        "weather_kwh": "operating_records.irradiation_kwh_m2 model_output.poa",
        "measured_kwh": "operating_records.energy_kwh",
        **{name: f"energy_losses.{name}" for name in ("outage_kwh", "curtailment_kwh", "soiling_kwh")},
    },
)
def budget_bridge(
    operating_records: Tables, energy_losses: pl.DataFrame, model_output: pl.DataFrame, plant: Plant
) -> Output:
    """Each month from the budget to the meter: weather, outages, curtailment, soiling and the rest."""
    sums = operating_records[DAILY_SUMS]
    months = budget_table(sums, energy_losses, model_output, plant, Basis.of(operating_records[BASIS]))
    lacking = sums["day"].dt.month_start().n_unique() - months.height if plant.budget else 0
    problem = f"{lacking} month(s) have none. Give budget.monthly_kwh, or a model of a whole year." if lacking else ""
    return Output({tables.BUDGET: months}, {"latest": months.tail(12)}, {"budget_is_known": problem})


@plant_asset(
    group="operations",
    tables=[tables.EVENTS, tables.EVENT_LOSSES, tables.INVERTER_PERFORMANCE, FINDINGS],
    settings=["events", "site", "tariff", "tracking"],
    applies=lambda plant: bool(plant.scada),
    section=events_section,
    lineage={
        "lost_kwh": "fault_episodes.lost_kwh energy_losses.step_kwh",
        "lost_revenue": "fault_episodes.lost_kwh energy_losses.step_kwh tariff_prices.price",
        "equipment": "fault_episodes.equipment trend_fit.equipment",
    },
)
def loss_events(
    fault_episodes: Tables,
    event_reviews: pl.DataFrame,
    energy_losses: Tables,
    plant_survey: Tables,
    trend_fit: Tables,
    soiling_ratio: Tables,
    tariff_prices: pl.DataFrame,
    plant: Plant,
    step: Step,
) -> Output:
    """Each outage, curtailment, snow cover, step and weak inverter with its cost, merged with the event log."""
    result = plant_events(
        fault_episodes[tables.EPISODES],
        with_prices(fault_episodes[tables.EPISODE_LOSSES], plant.tariff, tariff_prices),
        with_prices(energy_losses[LOSS_RECORDS], plant.tariff, tariff_prices),
        trend_fit[DEGRADATION_STEPS],
        soiling_ratio[SOILING_SPELLS],
        plant,
        rows_as(Review, event_reviews),
        data_end(plant_survey.scan(STATES).select("time", "seconds").collect()),
        step.file.id,
        step.memo,
    )
    return Output(
        {
            tables.EVENTS: result.events,
            tables.EVENT_LOSSES: result.losses,
            tables.INVERTER_PERFORMANCE: conformed(tables.INVERTER_PERFORMANCE, plant_survey[PEER_DAYS]),
            FINDINGS: result.findings,
        },
        {"lost kWh": result.events["lost_kwh"].sum(), "latest": result.events.tail(20)},
        memo=result.memo,
    )


@plant_asset(
    group="operations",
    tables=[tables.WASH_ADVICE],
    settings=["cleaning", "tariff", "events"],
    applies=lambda plant: bool(plant.scada and plant.cleaning),
    section=wash_section,
    lineage={"soiling_ratio": "soiling_ratio.soiling_ratio", "rate_pct_per_day": "soiling_ratio.rate_pct_per_day"},
)
def wash_advice(
    energy_losses: Tables, soiling_ratio: Tables, tariff_prices: pl.DataFrame, plant: Plant
) -> pl.DataFrame:
    """When a wash pays, from the rate of soiling, the tariff and the cost of cleaning."""
    records = with_prices(energy_losses[LOSS_RECORDS], plant.tariff, tariff_prices)
    return decisions.wash_advice(records, soiling_ratio[SOILING_SPELLS], plant)


@plant_asset(
    group="operations",
    tables=[TASKS],
    settings=["site", "tariff", "work_list"],
    applies=lambda plant: bool(plant.scada),
    gathers=lambda asset: FINDINGS in asset.publishes,
    lineage={"kwh_per_day": "loss_events.lost_kwh operating_records.power", "lost_kwh": "loss_events.lost_kwh"},
)
def open_tasks(
    loss_events: Tables,
    energy_losses: Tables,
    operating_records: Tables,
    plant_survey: Tables,
    tariff_prices: pl.DataFrame,
    wash_advice: pl.DataFrame,
    plant: Plant,
    step: Step,
) -> Output:
    """What is wrong at the end of the data, what it loses in a day if it is left, and the next step."""
    findings = pl.concat(parent[FINDINGS] for asset, parent in step.parents.items() if FINDINGS in asset.publishes)
    records = with_prices(energy_losses[LOSS_RECORDS], plant.tariff, tariff_prices)
    last_day = Basis.of(operating_records[BASIS]).last_day
    if last_day is None:
        return Output({TASKS: frame(TASKS)})
    outlook = Outlook(records, operating_records[DAILY_SUMS], loss_events[tables.EVENT_LOSSES], last_day, plant)
    tasks = plant_tasks(loss_events[tables.EVENTS], findings, wash_advice, plant_survey[EQUIPMENT], outlook)
    return Output({TASKS: tasks}, {"to do": tasks.filter("is_listed").select("device", "problem", "since")})


@plant_asset(
    group="operations",
    tables=[tables.WARRANTY],
    settings=["warranty"],
    applies=lambda plant: bool(plant.scada and plant.warranty),
    section=warranty_section,
    lineage={"verdict": "degradation.low95 degradation.high95"},
)
def warranty_check(degradation: pl.DataFrame, operating_records: Tables, plant: Plant) -> pl.DataFrame:
    """Whether the headline rate is beyond the line of the module warranty, by its 95 % interval."""
    assert plant.warranty
    (headline,) = rows_as(Rate, degradation.filter("headline"))
    return decisions.against_warranty(headline, plant.warranty, Basis.of(operating_records[BASIS]))
