"""Readings as whole numbers, which take less than half the disk of floats and come back the same to the last bit."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

MARK = "pvfleet.decimals"  # a key of the Parquet metadata
_TIMES = " × 10^"  # in the name, for anyone who opens the file; Arrow is far slower with Parquet's own decimals
_DIGITS = 9  # that fit into 32 bits
_SCALES = 10.0 ** np.arange(7)
_PROBES = 64


def encoded(data: pl.DataFrame) -> bytes:
    columns, names = [], []
    for column in data:
        array, places = _narrowest(column) if column.dtype == pl.Float64 else (_as_arrow(column), None)
        columns.append(array)
        names.append(column.name if places is None else f"{column.name}{_TIMES}{places}")
    fields = [pa.field(name, c.type, c.null_count > 0) for name, c in zip(names, columns, strict=True)]
    # With their bytes regrouped by significance, numbers compress better and faster.
    encodings = {
        name: "BYTE_STREAM_SPLIT" if kind.is_float() else "DELTA_BINARY_PACKED"
        for name, kind in zip(names, data.dtypes, strict=True)
        if kind != pl.String
    }
    pq.write_table(
        pa.Table.from_arrays(columns, schema=pa.schema(fields, {MARK: ""})),
        sink := pa.BufferOutputStream(),
        compression="lz4",
        use_dictionary=[name for name in names if name not in encodings],
        column_encoding=encodings,
        write_statistics=False,
        write_batch_size=2**16,
    )
    return bytes(sink.getvalue())


def _as_arrow(column: pl.Series) -> pa.Array:
    """The column of file names mostly holds one name, which is quicker to write as a dictionary."""
    if column.dtype == pl.String and column.count() == len(column) > 0 and (column == column[0]).all():
        return pa.DictionaryArray.from_arrays(np.zeros(len(column), np.int32), [column[0]], safe=False)
    return column.to_arrow()


def _narrowest(column: pl.Series) -> tuple[pa.Array, int | None]:
    """With the decimal places that it is shifted by. It is narrowed only if every value comes back the same."""
    values, valid = column.to_numpy(), None
    if column.has_nulls():
        known = column.is_not_null().to_numpy()
        values, valid = np.where(known, values, 0), pa.py_buffer(np.packbits(known, bitorder="little"))

    def array(kind: pa.DataType, numbers: NDArray[np.generic]) -> pa.Array:
        return pa.Array.from_buffers(kind, len(numbers), [valid, pa.py_buffer(numbers)])

    probes = values[:: len(values) // _PROBES | 1, None]  # an odd stride, so that they do not all fall at night
    with np.errstate(over="ignore"):
        for places in np.flatnonzero((np.rint(probes * _SCALES) / _SCALES == probes).all(axis=0)):
            whole = np.rint(values * _SCALES[places])
            if max(whole.max(initial=0), -whole.min(initial=0)) >= 10**_DIGITS:
                break
            if (whole / _SCALES[places] == values).all():
                return array(pa.int32(), whole.astype(np.int32)), int(places)
        short = values.astype(np.float32)
    return array(pa.float32(), short) if (short == values).all() else array(pa.float64(), values), None


def decoded(content: bytes) -> pl.DataFrame:
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).combine_chunks()
    return pl.DataFrame([_widened(name, c.chunk(0)) for name, c in zip(table.column_names, table.columns, strict=True)])


def _widened(name: str, column: pa.Array) -> pl.Series:
    if pa.types.is_int32(column.type) and _TIMES in name:
        name, _, places = name.rpartition(_TIMES)
        values = column.to_numpy(zero_copy_only=False) / _SCALES[int(places)]
        return pl.Series(name, values, nan_to_null=column.null_count > 0)
    if pa.types.is_dictionary(column.type):
        return pl.repeat(column[0].as_py(), len(column), eager=True).alias(name)
    return pl.Series(name, column.cast(pa.float64()) if pa.types.is_float32(column.type) else column)
