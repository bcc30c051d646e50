"""What a test's verdict rests on."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.tables.base import Row


@dataclass(frozen=True)
class Evidence:
    """One case's rows of the tables that its verdict rests on."""

    records: pl.DataFrame
    counts: pl.DataFrame
    conditions: pl.DataFrame
    regressions: pl.DataFrame
    budget: pl.DataFrame
    findings: pl.DataFrame
    model: pl.DataFrame
    """The case's own hours."""

    @cached_property
    def kept(self) -> pl.DataFrame:
        return self.records.filter(pl.col("dropped_by").is_null())

    def fit(self, side: str) -> Row:
        return next((row for row in self.regressions.iter_rows(named=True) if row["side"] == side), {})


def rows_during(rows: pl.DataFrame, test: CapacityTest) -> pl.DataFrame:
    """The findings or files whose days touch the test's."""
    first, last = (bound.date() for bound in test.bounds)
    return rows.filter(pl.col("first_day") <= last, pl.col("last_day") >= first)
