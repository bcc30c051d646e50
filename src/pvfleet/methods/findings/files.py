"""Findings about how a plant's files and meters fit together."""

from collections.abc import Iterator

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.findings.base import DetectionContext, Finding, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant


def overlap_conflicts(conflicts: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    """An `overlap_conflict` finding for each run of days in `conflicts`, on which a source's files disagree."""
    for index, source in enumerate(plant.scada):
        days = conflicts.filter(source=index)
        for episode in episodes(days["day"]):
            message = (
                f"Files of scada[{index}] overlap and disagree on {episode.of(days)['intervals'].sum()} interval(s) "
                f"{episode}. The longer record, or else the file whose name sorts {source.overlap}, was used."
            )
            if source.archive:
                message += " That may be the archive's copy of a deleted file, which pvfleet forget --file drops."
            yield Finding("overlap_conflict", None, None, episode.first, episode.last, message)


def meters_together(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """One row for the year, in which `together` says whether all the meters ever report at the same time."""
    meters = sensors_behind(intervals.columns, "power")
    reports = (pl.col(meter).is_not_null() | ~context.is_due(meter, intervals) for meter in meters)
    together = pl.all_horizontal(True, *reports).any()
    return intervals.select(
        meters=pl.lit(listed(map(name_of, meters))),
        together=together | (pl.count("power") > 0) | (len(meters) < 2),
        first=pl.first("day"),
        last=pl.last("day"),
    )


def meters_apart(years: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """A `gap` finding if the meters never report together in any year, so that the plant's power is never known."""
    if not years["together"].any():
        message = (
            f"The meters {years['meters'][0]} never report together, so their sum is never known. If they "
            "are one meter under several names in one source, set alternatives: true. If one source follows "
            "another, give each a start or an end."
        )
        yield Finding("gap", "power", None, years["first"][0], years["last"][-1], message)
