"""Inverters that are down or silent, and the whole plant standing still."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.arrays import Mask
from pvfleet.methods.events import on_days
from pvfleet.methods.findings.base import Finding, duration, episodes, seconds_by_day
from pvfleet.methods.quality.inverters import InverterStates
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operating import OUTAGES

_SHORTEST_HOURS = 1.0
_MESSAGES = {
    "plant_down": "The plant made no power {when}: an outage, or snow.",
    "inverter_down": '"{sensor}" was down {when}.',
    "inverter_unsure": (
        '"{sensor}" and others reported nothing or zero {when}. The meter shows that only some of them were down, '
        "and its shortfall is what counts as lost. Check their data links."
    ),
    "inverter_silent": (
        '"{sensor}" reported nothing or zero {when}, while the meter shows that it was producing. Check its data link.'
    ),
}


def outage_days(intervals: pl.DataFrame, states: InverterStates, brief_stops: pl.DataFrame) -> pl.DataFrame:
    masks: list[tuple[str, str | None, Mask]] = [("plant_down", None, states.plant_down)]
    for name, down, silent in zip(map(name_of, states.names), states.down, states.silent, strict=True):
        masks += [
            ("inverter_down", name, down & ~states.plant_down & ~states.unsure),
            ("inverter_unsure", name, down & states.unsure),
            ("inverter_silent", name, silent),
        ]
    times = intervals.select("day", "seconds")
    tables = [seconds_by_day(times.filter(pl.Series(m)), kind=kind, sensor=name) for kind, name, m in masks if m.any()]
    brief = brief_stops.select(
        "day",
        kind=pl.when(pl.col("sensor").is_null()).then(pl.lit("plant_down")).otherwise(pl.lit("inverter_down")),
        sensor=pl.col("sensor").replace({name: name_of(name) for name in states.names}),
        seconds=(pl.col("seconds") * pl.col("time_share")).round().cast(pl.Int64),
    )
    days = pl.concat([frame(OUTAGES), *tables, brief], how="diagonal")
    days = days.group_by("kind", "sensor", "day", maintain_order=True).sum()
    return days.filter(pl.col("seconds") >= _SHORTEST_HOURS * HOUR)


def outages(days: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    """A stop of the whole plant that the event log knows of is no news."""
    known = on_days(event.days for event in plant.declared("outage") if not event.equipment)
    days = days.filter(~((pl.col("kind") == "plant_down") & known))
    for (kind, sensor), own in days.partition_by("kind", "sensor", as_dict=True).items():
        for episode in episodes(own["day"], bridge=2):
            message = _MESSAGES[kind].format(
                sensor=sensor, when=f"for {duration(episode.of(own))} of sunshine {episode}"
            )
            told = "inverter_down" if kind == "inverter_unsure" else kind
            yield Finding(told, "inverter_power" if sensor else "power", sensor, episode.first, episode.last, message)
