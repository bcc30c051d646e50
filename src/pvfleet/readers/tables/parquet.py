"""Parquet files."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.limits import MAX_UNPACKED_BYTES, check_columns, check_size
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.header import columns_of
from pvfleet.readers.tables.table import LINE, Body, EmptyTableError, Table

_SAMPLE_ROWS = 50
_FEW_CELLS = 2_000_000  # a file with no more is loaded whole at once
_BYTES_PER_CELL = 8
_MAX_LOADED_BYTES = 4 * MAX_UNPACKED_BYTES


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError("the Parquet file is damaged or cut short. Export or copy it again.") from None


def read_parquet(name: str, data: bytes) -> Table:
    """A Parquet file as a table. Its columns keep their types."""
    with _damage_reported():
        scan = pl.scan_parquet(io.BytesIO(data))
        names = scan.collect_schema().names()
        check_columns(len(names))
        rows = scan.select(pl.len()).collect().item()
        if rows * len(names) <= _FEW_CELLS:
            scan = scan.collect().lazy()  # its first rows alone would take nearly as long
        head = scan.head(_SAMPLE_ROWS).collect()
    if not rows or not any(map(str.strip, names)):
        raise EmptyTableError("it has no rows of data.")

    def load(text: Sequence[Column], numeric: Sequence[Column]) -> Body:
        wanted = sorted({column.index for column in (*text, *numeric)})
        check_size(_BYTES_PER_CELL * rows * len(wanted), _MAX_LOADED_BYTES, "its unpacked content")
        with _damage_reported():
            cells = scan.select(pl.nth(index).alias(str(index)) for index in wanted).collect()
        labels = pl.selectors.categorical() | pl.selectors.enum()
        return Body(cells.with_columns(labels.cast(pl.String)).with_row_index(LINE, 1))

    sample = [["" if cell is None else str(cell) for cell in row] for row in head.iter_rows()]
    return Table(name, "Parquet", columns_of([[column.strip() for column in names]]), sample, load)
