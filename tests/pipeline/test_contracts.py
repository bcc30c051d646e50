"""The quick check of a table's contract must let nothing through that pandera would refuse."""

import random
from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest
from pandera.errors import SchemaError, SchemaErrors

from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.schemas.tables.base import dtypes
from pvfleet.storage.contracts import ContractError, enforce

TABLES = {own.name: own for asset in catalog_for().assets for table in asset.tables for own in table.stored_as}
NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
CANDIDATES = {
    pl.Float64: [0.5, 1.0, 0.0, -1.0, 2.0, 1e9, float("nan"), float("inf")],
    pl.Int64: [1, 2, 0, -1],
    pl.Int32: [60, 900, 0, 7200],
    pl.List: [[]],
    pl.Boolean: [True, False],
    pl.Date: [date(2025, 6, 1), date(2025, 5, 1)],
    pl.Datetime: [NOON, NOON + timedelta(seconds=30), NOON + timedelta(days=1)],
}


def candidates(column, dtype):
    if dtype != pl.String:
        return CANDIDATES[dtype.base_type()]
    return [*(word for check in column.checks for word in check.name.removeprefix("one of ").split(", ")), "other"]


def passes(check, *arguments):
    try:
        check(*arguments)
    except (ContractError, SchemaError, SchemaErrors):
        return False
    return True


@pytest.mark.parametrize("name", TABLES)
def test_the_quick_check_agrees_with_pandera(name):
    table, rng = TABLES[name], random.Random(0)
    choices = {key: candidates(table.columns[key], dtype) for key, dtype in dtypes(table).items()}
    row = {key: values[0] for key, values in choices.items()}
    trials = [[], [row], [row, row]]
    trials += [[row | {key: rng.choice([None, *choices[key]])}] for key in rng.choices(list(row), k=8)]
    trials += [[row, {key: rng.choice(values) for key, values in choices.items()}]]
    for rows in trials:
        data = pl.DataFrame(rows, schema=dtypes(table))
        with pl.Config(engine_affinity="in-memory"):
            assert passes(enforce, table, data) == passes(table.contract.validate, data), rows
    empty, first = pl.DataFrame(schema=dtypes(table)), next(iter(row))
    assert not passes(enforce, table, empty.drop(first))
    assert not passes(enforce, table, empty.with_columns(pl.lit(None, pl.Int8).alias(first)))
    assert passes(enforce, table, empty.with_columns(extra=1.0)) == table.is_wide
