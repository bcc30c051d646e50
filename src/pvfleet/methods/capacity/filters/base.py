"""What a filter is given, what it returns, and the ledger that counts its effect."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant


@dataclass(frozen=True)
class Scope:
    """What a filter can see: the case, all its records, and those that are still kept."""

    case: Case
    ledger: "Ledger"

    @property
    def plant(self) -> Plant:
        return self.case.plant

    @property
    def test(self) -> CapacityTest:
        return self.case.test

    @property
    def records(self) -> pl.DataFrame:
        return self.ledger.records

    @cached_property
    def kept(self) -> pl.DataFrame:
        """The records that the earlier filters left."""
        return self.ledger.kept


@dataclass(frozen=True)
class Drop:
    """Which records a filter drops, and the words that explain it in `filter_counts`."""

    where: pl.Expr
    """Null keeps the record."""
    detail: str


@dataclass(frozen=True)
class CannotRun:
    """Why a filter could not run. It then drops nothing, and the test warns of it."""

    detail: str


Outcome = Drop | CannotRun


@dataclass(frozen=True)
class FilterCount:
    step: int
    filter: str
    removed: int
    remaining: int
    ran: bool
    detail: str


class Ledger:
    """Records with the filter that dropped each, and the count after every step."""

    def __init__(self, records: pl.DataFrame, first_step: int = 1) -> None:
        unmarked = "dropped_by" not in records.columns
        self.records = records.with_columns(dropped_by=pl.lit(None, pl.String)) if unmarked else records
        self.first_step = first_step
        self.steps: list[FilterCount] = []

    @property
    def kept(self) -> pl.DataFrame:
        return self.records.filter(pl.col("dropped_by").is_null())

    def apply(self, name: str, outcome: Outcome) -> None:
        """Marks the kept records that this filter drops, and counts them."""
        before = self.records["dropped_by"].null_count()
        if isinstance(outcome, Drop):
            marked = pl.col("dropped_by").fill_null(pl.when(outcome.where).then(pl.lit(name)))
            self.records = self.records.with_columns(marked)
        after = self.records["dropped_by"].null_count()
        step = self.first_step + len(self.steps)
        self.steps.append(FilterCount(step, name, before - after, after, isinstance(outcome, Drop), outcome.detail))
