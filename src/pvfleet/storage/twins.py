"""Columns that need not be stored, because they equal one that is."""

from collections import defaultdict
from collections.abc import Sequence

import polars as pl

OWN = -1  # in place of a position among the other frames
_PROBES = 16

Origin = tuple[int, str]


def origins(data: pl.DataFrame, others: Sequence[pl.DataFrame]) -> dict[str, Origin]:
    """For each column, the first that equals it: in one of `others`, or else in `data`, where it may be itself."""
    known: defaultdict[object, list[tuple[Origin, pl.Series]]] = defaultdict(list)
    for position, other in enumerate(others):
        if other.height == data.height:
            for column, probe in zip(other, _probes(other), strict=True):
                known[probe].append(((position, column.name), column))
    found = {}
    for column, probe in zip(data, _probes(data), strict=True):
        twin = next((origin for origin, candidate in known[probe][:3] if candidate.equals(column)), None)
        found[column.name] = twin or (OWN, column.name)
        if not twin:
            known[probe].append(((OWN, column.name), column))
    return found


def _probes(data: pl.DataFrame) -> list[object]:
    """A few values of each column, which tell most columns apart."""
    # An odd stride, so that they do not all fall at night.
    rows = [data.row(index) for index in range(0, data.height, data.height // _PROBES | 1)]
    return list(zip(data.dtypes, *rows, strict=True))


def restored(columns: dict[str, Origin], own: pl.DataFrame, others: Sequence[pl.DataFrame]) -> pl.DataFrame:
    frames = [*others, own]
    return pl.DataFrame([frames[position][source].alias(name) for name, (position, source) in columns.items()])
