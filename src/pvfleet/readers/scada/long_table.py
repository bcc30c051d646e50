"""Long tables: one row for each time and tag."""

import re
from dataclasses import dataclass

import polars as pl

from pvfleet.readers.clock.time_columns import find_time_columns
from pvfleet.readers.limits import check_columns
from pvfleet.readers.tables.columns import JOINER, Column, normalized, one_matching
from pvfleet.readers.tables.table import Table
from pvfleet.schemas.sources import Source

TAG = "tag"


@dataclass(frozen=True)
class Tagged:
    """Where a column named "<tag> | <column>" has its cells."""

    tag: str
    column: Column


def with_tags(cells: pl.DataFrame, pivot: Column) -> pl.DataFrame:
    """Adds each row's tag, in the first of its spellings."""
    text = cells[pivot.key].cast(pl.String).str.strip_chars()
    spellings = text.drop_nulls().unique(maintain_order=True)
    check_columns(len(spellings))
    first: dict[str, str] = {}
    tags = {spelling: first.setdefault(normalized(spelling), spelling) for spelling in spellings}
    return cells.with_columns(text.replace(tags).alias(TAG))


def tag_numbers(cells: pl.DataFrame, table: Table, source: Source, numbers: dict[str, int]) -> pl.Series:
    """For each row, a number that all spellings of its tag share. `numbers` keeps them from part to part of a file."""
    tags = cells[one_matching(table.columns, str(source.pivot)).key]
    stamps = cells[find_time_columns(table, source.time.column, source.time.label)[0].key]
    is_data = stamps.str.contains(r"\d").fill_null(False)  # a footer or a repeated header has no tag
    spellings = tags.filter(is_data).drop_nulls().unique(maintain_order=True)
    check_columns(len(spellings))
    by_spelling = {spelling: numbers.setdefault(normalized(spelling), len(numbers)) for spelling in spellings}
    return tags.replace_strict(by_spelling, default=0, return_dtype=pl.Int64)


def tagged_columns(cells: pl.DataFrame, candidates: list[Column]) -> dict[Column, Tagged]:
    """A column for each tag and each of `candidates` in which that tag has numbers."""
    unit_column = next(
        (c for c in candidates if re.fullmatch(r"units?|uom|einheit|eng ?units?", normalized(c.name))), None
    )
    scalars = [c for c in candidates if cells.schema[c.key].is_numeric() or cells.schema[c.key] == pl.String]
    values = [column for column in scalars if column is not unit_column]
    per_tag = (
        cells.drop_nulls(TAG)
        .group_by(TAG, maintain_order=True)
        .agg(
            *(pl.col(c.key).cast(pl.String).str.contains(r"^\W*\d").any() for c in values),
            unit=pl.col(unit_column.key).cast(pl.String).drop_nulls().unique().sort().str.join(" and ")
            if unit_column
            else pl.lit(""),
        )
    )
    check_columns(per_tag.height * len(values))
    tagged: dict[Column, Tagged] = {}
    for row in per_tag.iter_rows(named=True):
        for column in values:
            if row[column.key]:
                name, unit = f"{row[TAG]}{JOINER}{column.name}", row["unit"].strip() or column.unit_cell
                tagged[Column(len(tagged), name, (row[TAG], *column.cells), unit)] = Tagged(row[TAG], column)
    return tagged
