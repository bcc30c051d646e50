"""What the assets of capacity tests share."""

from collections.abc import Callable, Sequence

import polars as pl

from pvfleet.assets.engine.step import Step
from pvfleet.errors import located
from pvfleet.methods.capacity.cases import Case, cases_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import Table

SETTINGS = ["capacity_tests", "scada", "site", "system", "events", "model", "sections"]
FOR_A_VERDICT = [*SETTINGS, "validation", "monitoring", "ac_loss_test"]


def has_tests(plant: Plant) -> bool:
    return bool(plant.capacity_tests)


def joined(tables: Sequence[Table], results: Sequence[Sequence[pl.DataFrame]]) -> dict[Table, pl.DataFrame]:
    """Each result holds one frame for each table."""
    return {table: pl.concat(frames, how="diagonal") for table, *frames in zip(tables, *results, strict=True)}


def for_each_case(step: Step, compute: Callable[[Case], Sequence[pl.DataFrame]]) -> dict[Table, pl.DataFrame]:
    """`compute` gives a frame for each of the asset's tables."""
    with located(str(step.file.path)):
        return joined(step.asset.tables, [compute(case) for name in step.tests for case in cases_of(step.plant, name)])


def rows_of(case: Case, *tables: pl.DataFrame) -> list[pl.DataFrame]:
    """Without the columns of other tests' sensors and terms."""
    of_case = (table.filter(test=case.name) for table in tables)
    return [rows.drop(name for name in rows.columns if ":" in name and not rows[name].count()) for rows in of_case]
