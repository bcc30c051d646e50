"""Values that are written once above a table, such as a curve's irradiance, as columns of it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import polars as pl

from pvfleet.readers.sheets.headers import MatchedColumns
from pvfleet.readers.tables.cells import is_date, is_number
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.table import Body, Table
from pvfleet.schemas.sheets import Sheet

_FROM_THE_CURVE = r"(?i)method:.*\bi-?v\b"  # a condition that was derived from the curve cannot judge it


def with_preamble(
    table: Table, matched: dict[str, MatchedColumns], sheet: Sheet
) -> tuple[Table, dict[str, MatchedColumns]]:
    """The table and its matched columns, with a constant column for each value that is written above it.

    A column of the table itself wins over such a value.
    """
    pairs = [
        (label.strip(" :"), value.strip())
        for row in table.above
        if not any(re.search(_FROM_THE_CURVE, cell) for cell in row)
        for label, value in (*pairwise(row), *(cell.partition(":")[::2] for cell in row))
    ]
    values: dict[Column, str] = {}
    for name, described in sheet.COLUMNS.items():
        for label, value in pairs if described.above and name not in matched else ():
            words, _, unit = re.sub(r"[\[(]([^\[\]()]*)[\])]$", r"\n\1", label).partition("\n")
            number = re.sub(r"\s*(W/m\S*|°[CF])$", "", value)
            fits = is_date(value) if described.kind == "text" else is_number(number)
            if fits and re.search(described.above, words.strip().lower()):
                column = Column(len(table.columns) + len(values), label, (label,))
                values[column] = value
                matched = matched | {name: MatchedColumns((column,), unit if described.kind != "number" else "")}
                break

    def load(text: Sequence[Column], numeric: Sequence[Column]) -> Body:
        body = table.load([column for column in text if column not in values], numeric)
        once = (pl.lit(value).alias(column.key) for column, value in values.items())
        return replace(body, cells=body.cells.with_columns(once))

    return replace(table, load=load), matched
