"""The sections that say which sheets a report rests on."""

import polars as pl

from pvfleet.reports.layout.document import Cell, Document, bullets, grid


def add_errors(document: Document, sheets: pl.DataFrame) -> None:
    """Adds the error of each sheet that could not be read."""
    document.section(
        "Sheets that gave no result", bullets([Cell(text, "bad") for text in sheets["error"].drop_nulls()])
    )


def add_sources(document: Document, sheets: pl.DataFrame) -> None:
    """Adds each sheet that was read, with its hash and the columns that were not used."""
    read = sheets.filter(pl.col("error").is_null()).select("file", pl.col("sha256").str.head(16), "unused_columns")
    document.section("Sources", grid(["File", "SHA-256, start", "Columns not used"], read.rows()))
