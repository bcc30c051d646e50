"""What a test's verdict rests on."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.tables.base import rows_as


@dataclass(frozen=True)
class SideResult:
    """The measured side's or the model side's row of the table `regressions`."""

    points: int
    capacity_kw: float | None
    by_model_kw: float | None
    """In an IEC test, the capacity if the energy model's regression corrected the records."""
    u95_random_kw: float | None
    regression_error: float | None
    reason: str | None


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
    """The hours of the case's energy model."""

    @cached_property
    def kept(self) -> pl.DataFrame:
        """The records that neither a filter nor the band dropped."""
        return self.records.filter(pl.col("dropped_by").is_null())

    @cached_property
    def measured(self) -> SideResult:
        return rows_as(SideResult, self.regressions.filter(side="measured"))[0]

    @cached_property
    def modelled(self) -> SideResult | None:
        """The model side's result, or None if the test needs no model."""
        return next(iter(rows_as(SideResult, self.regressions.filter(side="model"))), None)


def rows_during(rows: pl.DataFrame, test: CapacityTest) -> pl.DataFrame:
    """The findings or files whose days touch the test's."""
    first, last = (bound.date() for bound in test.bounds)
    return rows.filter(pl.col("first_day") <= last, pl.col("last_day") >= first)
