"""The careful path: a table from rows of text, one at a time."""

from collections.abc import Iterable, Sequence
from itertools import islice

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.numbers import MAX_UNREADABLE_SHARE
from pvfleet.readers.tables.table import LINE, Body

_BATCH_ROWS = 20_000


def collect_rows(rows: Iterable[tuple[int, list[str]]], wanted: Sequence[Column], width: int | None) -> Body:
    """The wanted cells of numbered rows. A short row is padded with blanks.

    A row with cells past `width` has slipped, so all of it is left out as damaged. Too many such rows are an error.
    """
    schema = {LINE: pl.UInt32(), **{column.key: pl.String() for column in wanted}}
    reach = max(column.index for column in wanted) + 1
    batches = [pl.DataFrame(schema=schema)]
    too_wide: list[int] = []
    numbered = iter(rows)
    while batch := list(islice(numbered, _BATCH_ROWS)):
        lines, kept = [], []
        for line, row in batch:
            if width and len(row) > width and any(cell.strip() for cell in row[width:]):
                too_wide += [line] if _mostly_digits(row) else []
            elif any(row):
                lines.append(line)
                kept.append(row if len(row) >= reach else row + [""] * reach)
        cells = {column.key: [row[column.index] for row in kept] for column in wanted}
        batches.append(pl.DataFrame({LINE: lines, **cells}, schema=schema))
    frame = pl.concat(batches)
    if len(too_wide) > max(1, MAX_UNREADABLE_SHARE * frame.height):
        raise InputError(
            f"line {too_wide[0]} has more cells than the header has names, like {len(too_wide) - 1} more lines. "
            "Name every column, and quote any cell that contains the separator."
        )
    return Body(frame, too_wide)


def _mostly_digits(row: list[str]) -> bool:
    """Tells data from a footer's sentence with commas in it."""
    text = "".join(row)
    return sum(map(str.isdigit, text)) > sum(map(str.isalpha, text)) / 2
