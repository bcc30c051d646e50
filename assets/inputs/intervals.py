"""Quarter-hour records, and what they show to be wrong."""

from functools import partial

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.engine.years import StoredYears
from pvfleet.methods.findings.base import DetectionContext
from pvfleet.methods.findings.searches import KINDS, Detected, find_problems
from pvfleet.methods.performance import intervals
from pvfleet.methods.quality.brief_stops import brief_stops
from pvfleet.methods.trends.baseline import Baseline
from pvfleet.methods.trends.baseline_estimation import estimate_baseline
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operating import BASELINE, CLOCK_SHIFTS, CORRECTIONS, INVERTERS_DOWN, OUTAGES, STATES
from pvfleet.schemas.tables.records import BRIEF_STOPS, CONFLICTS, FINDINGS, INTERVALS, RECORDS
from pvfleet.storage.tables import Tables

_SETTINGS = ["scada", "site", "system", "sections", "events"]
_POWER_AND_POA = "validated_scada.power validated_scada.poa"


@plant_asset(
    group="inputs",
    tables=[INTERVALS, BRIEF_STOPS],
    internal=[BRIEF_STOPS],
    settings=["site"],
    lineage={
        "day": "validated_scada.time",
        "dc_energy_kwh": "validated_scada.power_dc",
        "filled_seconds": "validated_scada.filled",
        **dict.fromkeys(("energy_kwh", "power_sd", "power_peak", "power_seconds"), "validated_scada.power"),
        **dict.fromkeys(("irradiation_kwh_m2", "poa_sd"), "validated_scada.poa"),
        **dict.fromkeys(("pr_energy_kwh", "pr_irradiation_kwh_m2", "paired_seconds"), _POWER_AND_POA),
    },
)
def interval_records(validated_scada: Tables, plant: Plant, step: Step) -> Output:
    """Quarter-hour means with energy and irradiation summed at full resolution: the base of all long-term analyses."""

    def average(month: str) -> dict[str, pl.DataFrame]:
        records = validated_scada.part(RECORDS, month)
        step.draft.write(INTERVALS, intervals.interval_records(records, plant.site.zone), month)
        stops = brief_stops(records, plant.site.zone)
        return {BRIEF_STOPS.name: stops} if stops.height else {}

    stops = [frame(BRIEF_STOPS)]
    for month in validated_scada.parts(RECORDS):
        inputs = [validated_scada.digests(RECORDS, [month]), plant.site.zone]
        stops += [rows() for rows in step.cached(month, [month], inputs, partial(average, month)).values()]
    return Output({BRIEF_STOPS: pl.concat(stops)}, {"months computed": len(step.computed)})


@plant_asset(
    group="inputs",
    tables=[STATES, OUTAGES, INVERTERS_DOWN, BASELINE, CORRECTIONS, CLOCK_SHIFTS, FINDINGS],
    internal=[OUTAGES, INVERTERS_DOWN, BASELINE, CORRECTIONS, FINDINGS],
    settings=[*_SETTINGS, "tracking"],
    lineage={
        "time": "interval_records.time",
        "down_share": "interval_records.power interval_records.inverter_power interval_records.poa",
        "plateau_kw": "interval_records.power interval_records.poa",
    },
)
def plant_survey(interval_records: Tables, plant: Plant, step: Step) -> Output:
    """Each quarter hour's outages and limits, the days with a wrong clock or sensor, and what all years share."""
    result = estimate_baseline(StoredYears(step, (interval_records, INTERVALS)), interval_records[BRIEF_STOPS], plant)
    return Output(
        {
            OUTAGES: result.outages,
            INVERTERS_DOWN: result.inverters_down,
            BASELINE: result.baseline.table,
            CORRECTIONS: result.corrections,
            CLOCK_SHIFTS: result.clock_shifts,
            FINDINGS: result.findings,
        },
        {"years computed": len(step.computed), "clipping limit kW": result.baseline.levels.clipping_limits[-1][1]},
    )


@plant_asset(
    group="inputs",
    tables=[FINDINGS],
    settings=_SETTINGS,
    warns={check: f"There is no finding of kind {', '.join(kinds)}." for check, kinds in KINDS.items()},
)
def data_findings(
    raw_scada: Tables, validated_scada: Tables, interval_records: Tables, plant_survey: Tables, plant: Plant, step: Step
) -> Output:
    """What is wrong with the files, clocks, units, sensors and inverters, in plain words with dates."""
    years = StoredYears(step, (interval_records, INTERVALS), (plant_survey, STATES))
    baseline = Baseline.of(plant_survey[BASELINE])
    detected = Detected(plant_survey[OUTAGES], plant_survey[CORRECTIONS], plant_survey[FINDINGS])
    found = find_problems(
        years,
        detected,
        validated_scada[CONFLICTS],
        DetectionContext(plant, baseline.levels.clipping_limits, baseline.daylight),
    )
    findings = pl.concat([found, raw_scada[FINDINGS]])
    return Output(
        {FINDINGS: findings},
        {"years computed": len(step.computed), "findings": findings.select("kind", "message")},
        {
            check: " ".join(findings.filter(pl.col("kind").is_in(kinds))["message"].head(5))
            for check, kinds in KINDS.items()
        },
    )
