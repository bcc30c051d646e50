"""Exports that are gone, and the months that went with them."""

import re
from collections.abc import Iterator
from datetime import date

import polars as pl

from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.schemas.zones import local

Span = tuple[date, date]
_BRIDGE_DAYS = 31
"""Days whose files are lost that are up to this many days apart are one finding."""
_DAYS = pl.date_ranges("first_day", "last_day").alias("day")


def spans_of(readings: pl.DataFrame, zone: str) -> list[Span]:
    """The first and the last day of each run of days with readings."""
    quarter_hours = readings.select(pl.col("time").dt.truncate("15m").rle().struct.field("value").alias("time"))
    days = quarter_hours.select(day=local(zone).dt.date().unique().sort())
    run = (pl.col("day").cast(pl.Int64) - pl.int_range(pl.len())).alias("run")
    return days.group_by(run, maintain_order=True).agg(pl.min("day"), last=pl.max("day")).drop("run").rows()


def lost_days(vanished: pl.DataFrame, present: pl.DataFrame) -> pl.DataFrame:
    """A row for each day and channel of a vanished file that no file of its source has now."""
    before, now = (files.drop_nulls("first_day").with_columns(_DAYS).explode("day") for files in (vanished, present))
    return before.join(now, on=["role", "channel", "day"], how="anti", nulls_equal=True, maintain_order="left")


def files_lost(days: pl.DataFrame, archived: set[str]) -> Iterator[Finding]:
    """A `files_lost` finding for each source and run of `lost_days`. `archived` names the files that have a copy."""
    for (role,), rows in days.partition_by("role", as_dict=True).items():
        for episode in episodes(rows["day"], bridge=_BRIDGE_DAYS):
            files = episode.of(rows)["file"].unique(maintain_order=True)
            months = " to ".join(dict.fromkeys(f"{day:%Y-%m}" for day in (episode.first, episode.last)))
            fetched = re.match(r"(?:database|server|service)://([^/]+)/", files[0])
            remedy = (
                f"The archive has copies. If they are this plant's, set fetch.kept_as: {fetched[1]} to read them."
                if fetched
                else "The archive has copies. To read them, keep archive: true and a pattern in files that "
                "fits their names."
                if set(files) & archived
                else "Put them back, or restore archive/ from your backup. With archive: true, pvfleet keeps copies."
            )
            message = (
                f"{role}: the data of {months} is lost ({episode.days} day(s)), and no result includes it any more. It "
                f"was in {files[0]}{f' and {len(files) - 1} more' * (len(files) > 1)}, now gone or overwritten. "
                f"{remedy} If that is meant, use pvfleet forget with --lost."
            )
            yield Finding("files_lost", None, files[0], episode.first, episode.last, message)
