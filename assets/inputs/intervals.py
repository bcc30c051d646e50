"""Quarter-hour records, and what they show to be wrong."""

from collections.abc import Sequence
from functools import partial

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.raw import raw_scada
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.assets.years import StoredYears, as_stored, by_year
from pvfleet.methods.findings.base import Known
from pvfleet.methods.findings.searches import KINDS, Surveyed, find_problems
from pvfleet.methods.performance import intervals
from pvfleet.methods.tracking.norms import Norms
from pvfleet.methods.tracking.survey import survey
from pvfleet.methods.years import Years
from pvfleet.schemas.tables.base import Table
from pvfleet.schemas.tables.records import CONFLICTS, FINDINGS, INTERVALS, RECORDS
from pvfleet.schemas.tables.tracking import CLOCK_SHIFTS, CORRECTIONS, NORMS, OUTAGES, STATES
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.store import Part


@plant_asset(group="inputs", parents=[validated_scada], tables=[INTERVALS], applies=raw_scada.applies)
def interval_records(step: Step) -> Metadata:
    """Quarter-hour means with energy and irradiation summed at full resolution: the base of all long-term analyses."""
    zone = step.plant.site.zone

    def averaged(part: Part) -> list[pl.DataFrame]:
        return [intervals.interval_records(step.read_part(validated_scada.name, part), zone)]

    for month, part in step.parts(validated_scada.name, RECORDS).items():
        step.write_month([INTERVALS], month, fingerprint(part.digest, zone), partial(averaged, part))
    return {"months computed": step.months_computed}


def interval_years(step: Step, outputs: Sequence[Table] = ()) -> Years:
    return StoredYears(step, by_year(step, interval_records.name, INTERVALS), outputs=outputs)


@plant_asset(
    group="inputs",
    parents=[interval_records],
    tables=[STATES, OUTAGES, NORMS, CORRECTIONS, CLOCK_SHIFTS, FINDINGS],
    publishes=[CLOCK_SHIFTS],
    applies=raw_scada.applies,
)
def plant_survey(step: Step) -> Metadata:
    """Each quarter hour's outages and limits, the days with a wrong clock or sensor, and what all years share."""
    result = survey(interval_years(step, [STATES, OUTAGES]), step.plant)
    step.write(NORMS, result.norms.table)
    step.write(CORRECTIONS, result.corrections)
    step.write(CLOCK_SHIFTS, result.clock_shifts)
    step.write(FINDINGS, result.findings)
    return {"years computed": len(step.years_computed), "ceiling kW": result.norms.levels.ceilings[-1][1]}


def surveyed_years(step: Step, outputs: Sequence[Table] = ()) -> tuple[Years, Norms]:
    sources = by_year(step, interval_records.name, INTERVALS), as_stored(step, plant_survey.name, STATES)
    return StoredYears(step, *sources, outputs=outputs), Norms.of(step.read(plant_survey.name, NORMS))


@plant_asset(
    group="inputs",
    parents=[raw_scada, validated_scada, interval_records, plant_survey],
    tables=[FINDINGS],
    publishes=[FINDINGS],
    warns={check: f"There is no finding of kind {', '.join(kinds)}." for check, kinds in KINDS.items()},
    applies=raw_scada.applies,
)
def data_findings(step: Step) -> Metadata:
    """What is wrong with the files, clocks, units, sensors and inverters, in plain words with dates."""
    years, norms = surveyed_years(step)
    surveyed = Surveyed(*(step.read(plant_survey.name, table) for table in (OUTAGES, CORRECTIONS, FINDINGS)))
    known = Known(step.plant, norms.levels.ceilings, norms.daylight)
    found = find_problems(years, surveyed, step.read(validated_scada.name, CONFLICTS), known)
    findings = pl.concat([found, step.read(raw_scada.name, FINDINGS)])
    step.write(FINDINGS, findings)
    by_check = {check: findings.filter(pl.col("kind").is_in(kinds))["message"] for check, kinds in KINDS.items()}
    return {
        "years computed": len(step.years_computed),
        "findings": rows_for_ui(findings.select("kind", "message")),
        WARNINGS: {check: " ".join(messages.head(5)) for check, messages in by_check.items() if len(messages)},
    }
