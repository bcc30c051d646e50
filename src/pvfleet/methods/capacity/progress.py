"""How far a test has come towards the records that it needs."""

from datetime import timedelta
from math import ceil
from typing import NamedTuple

import polars as pl

from pvfleet.methods.averaging import QUARTER_HOUR
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.filters.base import FilterCount
from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.methods.timeline import utc_of
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import INDEX_DAYS
from pvfleet.schemas.tables.base import rows_as
from pvfleet.schemas.tables.verdicts import Progress

_MAX_GAP_AT_END = timedelta(hours=10)
"""A test is still under way if its data ends more than this before the test does. A logger may sleep through the last
evening."""


class PointCount(NamedTuple):
    have: int
    need: int
    shortfall: str | None
    """What to say if there are too few."""


def count_points(evidence: Evidence, case: Case) -> PointCount:
    """The kept records that count towards a valid test, and how many are needed.

    An ASTM test needs `validity.min_minutes` of records. The power performance index needs those, and records on
    `INDEX_DAYS` days. An IEC test needs its season's number of quarter hours at or above the season's irradiance.
    Source: Swami, Sheth and Patel (2024), and IEC TS 61724-2, Table 2.
    """
    kept = evidence.kept
    seconds = evidence.records["seconds"][0] if evidence.records.height else case.test.interval
    if case.test.is_index and 0 < (days := kept["day"].n_unique()) < INDEX_DAYS:
        shortfall = f"{days} day(s) have records, and {INDEX_DAYS} are needed"
        return PointCount(kept.height, kept.height * INDEX_DAYS // days, shortfall)
    if case.test.is_index or not case.test.is_iec:
        minutes = case.test.validity.min_minutes
        have, need = kept.height, ceil(minutes * MINUTE / seconds)
        shortfall = f"{have * seconds / MINUTE:g} minutes of measured data are left, and {minutes:g} are needed"
    else:
        season, irradiance, quarters = iec.season_of(case)
        have, need = kept.filter(pl.col("irradiance") >= irradiance).height, ceil(quarters * QUARTER_HOUR / seconds)
        shortfall = f"{have} unconstrained points reach {irradiance} W/m², and {need} are needed in {season}"
    return PointCount(have, need, shortfall if have < need else None)


def _costliest(counts: pl.DataFrame, side: str) -> FilterCount | None:
    """The filter that left no record, or else the one that removed the most.

    Night always makes the irradiance filter the largest, so it is named only if it left nothing or no other filter
    removed anything. The model's window is never named.
    """
    steps = [row for row in rows_as(FilterCount, counts.filter(side=side)) if row.filter != "window" and row.removed]
    return max(steps, key=lambda row: (not row.remaining, row.filter != "irradiance", row.removed), default=None)


def costliest_filter_clause(counts: pl.DataFrame, side: str) -> str:
    """The end of a sentence on too few records, which names the filter that cost the most."""
    worst = _costliest(counts, side)
    return f"; the {worst.filter} filter removed {worst.removed} ({worst.detail})." if worst else "."


def is_under_way(records: pl.DataFrame, case: Case) -> bool:
    """Whether the test has no records yet, or they end well before the test does."""
    return records.is_empty() or bool(
        records["time"][-1] < utc_of(case.test.bounds[1], case.plant.site.zone) - _MAX_GAP_AT_END
    )


def progress(evidence: Evidence, case: Case) -> Progress:
    """The row of `test_progress`.

    `more_days` is the number of points still needed over the points per day so far. It is None without any points.
    """
    have, need, _ = count_points(evidence, case)
    days = evidence.records.filter(pl.col("poa") > DAYLIGHT_W_M2)["day"].n_unique()
    worst = _costliest(evidence.counts, "measured")
    return Progress(
        test=case.name,
        under_way=is_under_way(evidence.records, case),
        days_with_data=days,
        valid_points=have,
        points_needed=need,
        costliest_filter=worst.filter if worst else None,
        costliest_removed=worst.removed if worst else None,
        more_days=0 if have >= need else ceil((need - have) * days / have) if have else None,
    )
