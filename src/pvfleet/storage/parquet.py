"""The lake's files, as pyarrow writes them."""

from collections.abc import Mapping

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

_GROUP_VALUES = 2_500_000  # a row group is in memory twice more while it is written


def to_parquet(data: pl.DataFrame, about: Mapping[str, str] | None = None) -> memoryview:
    """Times are stored as differences. Numbers get no dictionary: zstd alone is quicker and packs about as well."""
    table = data.to_arrow().replace_schema_metadata(about)
    times = [name for name, dtype in data.schema.items() if dtype == pl.Datetime]
    pq.write_table(
        table,
        sink := pa.BufferOutputStream(),
        row_group_size=_GROUP_VALUES // max(data.width, 1),
        use_dictionary=[name for name, dtype in data.schema.items() if name not in times and not dtype.is_numeric()],
        column_encoding=dict.fromkeys(times, "DELTA_BINARY_PACKED"),
        compression="zstd",
        compression_level=1,
    )
    return memoryview(sink.getvalue())
