"""What the quarter-hour records show to be wrong: the account of each device, its episodes, and the findings."""

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.engine.years import StoredYears
from pvfleet.methods.account.inverter_days import inverter_performance
from pvfleet.methods.account.listing import listed_episodes
from pvfleet.methods.account.log import with_the_log
from pvfleet.methods.account.overruling import detected_episodes, may_overrule, overruled
from pvfleet.methods.devices.history import DeviceEvidence
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.findings.base import DetectionContext
from pvfleet.methods.findings.ranking import ranked, worst_first
from pvfleet.methods.findings.searches import KINDS, find_problems
from pvfleet.methods.survey import survey
from pvfleet.methods.trends.baseline import Baseline
from pvfleet.readers.reviews import read_reviews
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.reviews import REVIEWS_SUFFIX
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.equipment import CURRENT_DAYS, EQUIPMENT, EQUIPMENT_PERFORMANCE, TRACKER_DAYS, TRACKERS_OFF
from pvfleet.schemas.tables.operating import (
    BASELINE,
    CLOCK_SHIFTS,
    CORRECTIONS,
    DAILY_SUMS,
    DEVICE_STATES,
    JUDGED_DAYS,
    PEER_DAYS,
    STATES,
)
from pvfleet.schemas.tables.operations import EPISODE_LOSSES, EPISODES
from pvfleet.schemas.tables.records import BRIEF_STOPS, CONFLICTS, FINDINGS, INTERVALS, SENSORS
from pvfleet.schemas.tables.reviews import OVERRULED_DAYS, OVERRULED_STATES, REVIEWS, Review
from pvfleet.storage.tables import Tables

_SETTINGS = ["scada", "site", "system", "sections", "events"]
_WORKINGS = [BASELINE, CORRECTIONS, JUDGED_DAYS, PEER_DAYS, FINDINGS]


@plant_asset(
    group="inputs",
    tables=[STATES, DEVICE_STATES, EQUIPMENT, EQUIPMENT_PERFORMANCE, CLOCK_SHIFTS, *_WORKINGS],
    internal=_WORKINGS,
    settings=[*_SETTINGS, "tracking", "equipment", "status_codes"],
    applies=lambda plant: bool(plant.scada),
    lineage={
        "time": "interval_records.time",
        "down_share": "interval_records.power interval_records.inverter_power interval_records.poa",
        **dict.fromkeys(("plateau_kw", "healthy_kw"), "interval_records.power interval_records.poa"),
    },
)
def plant_survey(
    interval_records: Tables, validated_scada: Tables, device_days: Tables, plant: Plant, step: Step
) -> Output:
    """The equipment, the healthy model, and each quarter hour's account of what held the plant and its devices back."""
    years, sensors = StoredYears(step, (interval_records, INTERVALS)), validated_scada[SENSORS]["sensor"].to_list()
    below = DeviceEvidence(device_days[CURRENT_DAYS], device_days[TRACKER_DAYS], device_days[TRACKERS_OFF])
    result = survey(years, interval_records[BRIEF_STOPS], below, sensors, plant)
    return Output(
        {
            EQUIPMENT: result.equipment,
            EQUIPMENT_PERFORMANCE: result.device_performance,
            BASELINE: result.baseline.table,
            CORRECTIONS: result.corrections,
            CLOCK_SHIFTS: result.clock_shifts,
            JUDGED_DAYS: result.days,
            PEER_DAYS: result.peer_days,
            FINDINGS: result.findings,
        },
        {"clipping limit kW": result.baseline.clipping_limits[-1][1]},
        work={"years computed": len(step.computed)},
    )


def _sunshine(plant_survey: Tables) -> pl.DataFrame:
    return plant_survey.scan(STATES).select("time", "seconds", "is_seen", "is_snow", "healthy_kw").collect()


@plant_asset(
    group="inputs",
    tables=[REVIEWS, OVERRULED_STATES, OVERRULED_DAYS, EQUIPMENT_PERFORMANCE],
    internal=[OVERRULED_STATES, OVERRULED_DAYS],
    settings=["site", "system", "events", "equipment", "tracking", "reviews"],
    files=lambda plant: [["{plant}" + REVIEWS_SUFFIX]],
)
def event_reviews(validated_scada: Tables, plant_survey: Tables, plant: Plant, step: Step) -> Output:
    """What people have decided about events, what that changes in the account, and each inverter's days after it."""
    reviews, devices, zone, found = read_reviews(step.file), plant_survey[DEVICE_STATES], plant.site.zone, []
    if may_overrule(plant, reviews):
        equipment = Equipment.of(plant, validated_scada[SENSORS]["sensor"].to_list())
        detected = detected_episodes(devices, _sunshine(plant_survey), equipment, plant, reviews)
        found = with_the_log(detected, plant, equipment)
    result = overruled(found, devices, plant_survey[EQUIPMENT_PERFORMANCE].filter(kind="tracker"), zone)
    inverters = inverter_performance(
        plant_survey[PEER_DAYS], result.devices, plant_survey.scan(STATES), plant_survey[EQUIPMENT], zone
    )
    return Output(
        {
            REVIEWS: frame(REVIEWS, reviews),
            OVERRULED_STATES: result.states,
            OVERRULED_DAYS: result.days,
            EQUIPMENT_PERFORMANCE: inverters,
        },
        {"quarter hours overruled": result.states.height},
    )


@plant_asset(
    group="inputs",
    tables=[EPISODES, EPISODE_LOSSES, FINDINGS],
    internal=[EPISODES, EPISODE_LOSSES, FINDINGS],
    settings=["site", "system", "events", "equipment", "tracking"],
    lineage={"lost_kwh": "plant_survey.down_kw plant_survey.snow_kw plant_survey.curtailed_kw"},
)
def fault_episodes(
    validated_scada: Tables,
    plant_survey: Tables,
    event_reviews: pl.DataFrame,
    operating_records: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """The account joined into one row for each outage, curtailment, snow cover and weak period, with a lasting id."""
    equipment = Equipment.of(plant, validated_scada[SENSORS]["sensor"].to_list())
    states, reviews = _sunshine(plant_survey), rows_as(Review, event_reviews)
    inverters, sums = Baseline.of(plant_survey[BASELINE]).inverters, operating_records[DAILY_SUMS]
    result = listed_episodes(
        plant_survey[DEVICE_STATES], states, sums, equipment, inverters, plant, reviews, step.file.id, step.memo
    )
    return Output(
        {EPISODES: result.episodes, EPISODE_LOSSES: result.losses, FINDINGS: result.findings},
        {"episodes": result.episodes.height},
        memo=result.memo,
    )


@plant_asset(
    group="inputs",
    tables=[FINDINGS],
    settings=_SETTINGS,
    warns={check: f"There is no finding of kind {', '.join(kinds)}." for check, kinds in KINDS.items()},
)
def data_findings(
    raw_scada: Tables,
    validated_scada: Tables,
    interval_records: Tables,
    plant_survey: Tables,
    operating_records: Tables,
    fault_episodes: Tables,
    plant: Plant,
    step: Step,
) -> Output:
    """What is wrong with the files, clocks, units, sensors and inverters, in plain words with dates."""
    years = StoredYears(step, (interval_records, INTERVALS), (plant_survey, STATES))
    known = pl.concat([plant_survey[FINDINGS], fault_episodes[FINDINGS]])
    baseline = Baseline.of(plant_survey[BASELINE])
    context = DetectionContext(plant, baseline.daylight, baseline.inverters)
    found = find_problems(years, plant_survey[CORRECTIONS], known, validated_scada[CONFLICTS], context)
    findings = pl.concat([found, raw_scada[FINDINGS]])
    checked, episodes = pl.concat([findings, operating_records[FINDINGS]]), fault_episodes[EPISODES]
    return Output(
        {FINDINGS: findings},
        {"findings": ranked(findings, episodes).select("kind", "message")},
        {check: worst_first(checked.filter(pl.col("kind").is_in(kinds)), episodes) for check, kinds in KINDS.items()},
        work={"years computed": len(step.computed)},
    )
