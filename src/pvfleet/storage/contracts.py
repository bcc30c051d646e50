"""Holds a table to its pandera schema."""

from functools import lru_cache

import polars as pl
from pandera.errors import SchemaError, SchemaErrors

from pvfleet.schemas.tables.base import Table, condition_of, conformed, dtypes


class ContractError(Exception):
    def __init__(self, table: Table, problem: str) -> None:
        super().__init__(f"the table {table} breaks its contract: {problem}")
        self.table = table


def as_declared(table: Table, data: pl.DataFrame) -> pl.DataFrame:
    """The table's columns in order and in type, and any sensors. A conversion that would change a value is refused."""
    for name, wanted in dtypes(table).items():
        if name not in data.columns:
            raise ContractError(table, f'it lacks the column "{name}"')
        if not _converts(data[name], wanted):
            raise ContractError(table, f'its column "{name}" is {data[name].dtype}, and is declared as {wanted}')
    return data if table.is_wide or table.beside else conformed(table, data)


def _converts(values: pl.Series, wanted: pl.DataType) -> bool:
    given = values.dtype
    if given == wanted or not values.count() or wanted.is_nested():
        return True
    if isinstance(given, pl.Datetime) and isinstance(wanted, pl.Datetime):
        return (given.time_zone is None) == (wanted.time_zone is None)
    if given.is_numeric() and wanted.is_numeric():
        return wanted.is_float() or bool(values.cast(wanted, strict=False).eq_missing(values).all())
    return wanted == pl.String and given in (pl.Categorical, pl.Enum)


def enforce(table: Table, data: pl.DataFrame) -> None:
    """Every value is checked. pandera takes a query for each rule, so its rules are tried here all in one."""
    try:
        rules = _rules(table, tuple(data.schema.items()))
    except (SchemaError, SchemaErrors) as error:
        raise ContractError(table, " ".join(str(error).split())[:400]) from None
    for name, column in table.columns.items():
        if not column.nullable and data[name].has_nulls():
            raise ContractError(table, f'its column "{name}" is required, and has no value in some rows')
    breaches = data.select((~rule).sum().alias(what) for what, rule in rules.items()) if rules else pl.DataFrame()
    for own in (own for own in breaches if own.item()):
        raise ContractError(table, f'{own.item()} row(s) break the rule "{own.name}"')


@lru_cache(256)
def _rules(table: Table, layout: tuple[tuple[str, pl.DataType], ...]) -> dict[str, pl.Expr]:
    """By their wording. pandera checks the names and types of the columns here, once."""
    table.contract.validate(pl.LazyFrame(schema=dict(layout)))
    rules = {str(check.name): condition_of(check)(pl.all()) for check in table.checks}
    for name, column in table.columns.items():
        rules |= {f"{name} is {check.name}": condition_of(check)(pl.col(name)) for check in column.checks}
    if table.key:
        rules[f"no two rows have the same {' and '.join(table.key)}"] = pl.struct(table.key).is_unique()
    return rules
