"""Quarter-hour records, and what they show to be wrong."""

from functools import partial

import polars as pl

from pvfleet.assets.factory import WARNINGS, Metadata, plant_asset, rows_for_ui
from pvfleet.assets.inputs.raw import raw_scada
from pvfleet.assets.inputs.validated import validated_scada
from pvfleet.assets.step import Step
from pvfleet.methods.findings import KINDS, find_problems
from pvfleet.methods.performance import intervals
from pvfleet.schemas.tables.records import CONFLICTS, FINDINGS, INTERVALS, RECORDS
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


@plant_asset(
    group="inputs",
    parents=[raw_scada, validated_scada, interval_records],
    tables=[FINDINGS],
    publishes=[FINDINGS],
    warns={check: f"There is no finding of kind {', '.join(kinds)}." for check, kinds in KINDS.items()},
    applies=raw_scada.applies,
)
def data_findings(step: Step) -> Metadata:
    """What is wrong with the files, clocks, units, sensors and inverters, in plain words with dates."""
    found = find_problems(
        step.read(interval_records.name, INTERVALS), step.read(validated_scada.name, CONFLICTS), step.plant
    )
    findings = pl.concat([found, step.read(raw_scada.name, FINDINGS)])
    step.write(FINDINGS, findings)
    by_check = {check: findings.filter(pl.col("kind").is_in(kinds))["message"] for check, kinds in KINDS.items()}
    return {
        "findings": rows_for_ui(findings.select("kind", "message")),
        WARNINGS: {check: " ".join(messages.head(5)) for check, messages in by_check.items() if len(messages)},
    }
