"""Findings about how a plant's files and meters fit together."""

from collections.abc import Iterator

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant


def overlap_conflicts(conflicts: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    for index, source in enumerate(plant.scada):
        own = conflicts.filter(source=index)
        for episode in episodes(own["day"]):
            message = (
                f"Files of scada[{index}] overlap and disagree on {episode.of(own)['intervals'].sum()} interval(s) "
                f"{episode}. The longer record, or else the file whose name sorts {source.overlap}, was used."
            )
            yield Finding("overlap_conflict", None, None, episode.first, episode.last, message)


def meters_apart(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    meters = sensors_behind(intervals.columns, "power")
    together = pl.all_horizontal(True, *(pl.col(meter).is_not_null() for meter in meters)).any()
    if len(meters) > 1 and not intervals["power"].count() and not intervals.select(together).item():
        message = (
            f"The meters {listed(map(name_of, meters))} never report together, so their sum is never known. If they "
            "are one meter under several names, set alternatives: true. If one logger replaced another, give "
            "each source a start or an end."
        )
        yield Finding("gap", "power", None, intervals["day"][0], intervals["day"][-1], message)
