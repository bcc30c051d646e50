"""Holds a table to its pandera schema."""

from functools import lru_cache

import polars as pl
from pandera.errors import SchemaError, SchemaErrors

from pvfleet.schemas.tables.base import Table, condition_of


class ContractError(Exception):
    def __init__(self, table: Table, problem: str) -> None:
        super().__init__(f"the table {table} breaks its contract: {problem}")
        self.table = table


def enforce(table: Table, data: pl.DataFrame) -> None:
    """Every value is checked. pandera takes a query for each rule, so the rules are first tried all in one."""
    try:
        rules, required = _all_rules(table, tuple(data.schema.items()))
        if any(data[name].has_nulls() for name in required) or not all(data.select(rules).row(0)):
            table.contract.validate(data)  # on a DataFrame, since on a LazyFrame pandera would skip the values
    except (SchemaError, SchemaErrors) as error:
        raise ContractError(table, " ".join(str(error).split())[:400]) from None


@lru_cache(256)
def _all_rules(table: Table, layout: tuple[tuple[str, pl.DataType], ...]) -> tuple[list[pl.Expr], list[str]]:
    """Whether all values meet each rule, and the columns that take no null.

    The names and types of the columns are checked here, once.
    """
    table.contract.validate(pl.LazyFrame(schema=dict(layout)))
    rules = [condition_of(check)(pl.all()) for check in table.checks]
    for name, column in table.columns.items():
        rules += [condition_of(check)(pl.col(name)) for check in column.checks]
    if table.key:
        rules.append(pl.struct(table.key).is_unique())
    required = [name for name, column in table.columns.items() if not column.nullable]
    return [rule.all().alias(str(index)) for index, rule in enumerate([pl.lit(True), *rules])], required
