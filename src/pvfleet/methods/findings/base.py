"""What the searches for findings share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.daylight import DaylightHours
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

_MAX_EPISODES = 24
"""One fault of one sensor gives at most this many findings. Beyond that, the nearest in time are joined."""
ANY_GAP_DAYS = 10**6  # a `bridge` that joins all days into one episode
HOURS = pl.col("seconds").sum() / HOUR


@dataclass(frozen=True)
class Finding:
    """A row of the `findings` table."""

    kind: str
    channel: str | None
    sensor: str | None
    first_day: date | None
    last_day: date | None
    message: str
    event_id: str | None = None


@dataclass(frozen=True)
class DetectionContext:
    """What the searches know beside the records."""

    plant: Plant
    daylight: DaylightHours
    inverters: Sequence[Inverter] = ()

    def is_due(self, sensor: str, records: pl.DataFrame) -> pl.Series:
        """Whether readings are to be expected. An inverter that is out of service, or known to be down, has none."""
        due = np.ones(records.height, bool)
        for inverter in (inverter for inverter in self.inverters if sensor in inverter.columns):
            due = inverter.in_service(records) & ~inverter.is_presumed_down(records)
        return pl.Series(due)


@dataclass(frozen=True)
class Search:
    """One search for findings, in two parts, so that the evidence of past years can be kept."""

    gather: Callable[[pl.DataFrame, DetectionContext], pl.DataFrame]
    """From a year's quarter-hour records, a small table of evidence."""
    report: Callable[[pl.DataFrame, DetectionContext], Iterator[Finding]]
    """From the evidence of all years, the findings."""
    as_logged: bool = False
    """It takes the records before any clock is realigned."""


@dataclass(frozen=True)
class DayStretch:
    """A fault that is seen on a number of `days` from the `first` to the `last`."""

    first: date
    last: date
    days: int

    def __str__(self) -> str:
        if self.first == self.last:
            return f"on {self.first}"
        some = f"on {self.days} days " if self.days <= (self.last - self.first).days else ""
        return f"{some}from {self.first} to {self.last}"

    def of(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows whose `day` lies within it."""
        return rows.filter(pl.col("day").is_between(self.first, self.last))


def episodes(days: Iterable[date], bridge: int = 1, most: int = _MAX_EPISODES) -> list[DayStretch]:
    """The days grouped into episodes. Days up to `bridge` apart belong together, so 1 joins only neighbours.

    If that would give more than the `most` episodes, the bridge is widened until it does not.
    """
    ordered = sorted(set(days))
    gaps = [(later - earlier).days for earlier, later in pairwise(ordered)]
    bridge = max([bridge, *sorted(gaps, reverse=True)[most - 1 : most]])
    starts = [0, *(index for index, gap in enumerate(gaps, 1) if gap > bridge), len(ordered)]
    return [DayStretch(ordered[a], ordered[b - 1], b - a) for a, b in pairwise(starts) if b > a]


def days_with(rows: pl.DataFrame, hours: float) -> pl.DataFrame:
    """The rows of the days on which they add up to at least `hours`."""
    return rows.filter(HOURS.over("day") >= hours)


def seconds_by_day(rows: pl.DataFrame, **labels: str | None) -> pl.DataFrame:
    """For each `day`, the `seconds` that these rows add up to, with each of the `labels` as a constant column."""
    days = rows.group_by("day").agg(pl.col("seconds").sum().cast(pl.Int64)).sort("day")
    return days.with_columns(**{name: pl.lit(label, pl.String) for name, label in labels.items()})


def duration(rows: pl.DataFrame) -> str:
    """The time that these rows add up to, as text in hours."""
    hours = rows.select(HOURS).item()
    return f"{in_digits(hours, 3)} h" if hours < 100 else f"{hours:,.0f} h"
