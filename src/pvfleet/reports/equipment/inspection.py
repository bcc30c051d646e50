"""The field sheet: what a crew should inspect, by block, with the evidence."""

from datetime import date

import polars as pl

from pvfleet.reports.layout.document import Document, fixed, grid, note
from pvfleet.reports.layout.spreadsheet import as_text
from pvfleet.schemas.tables.operations import in_words
from pvfleet.schemas.zones import zone_name


def to_inspect(tasks: pl.DataFrame, equipment: pl.DataFrame) -> pl.DataFrame:
    """The rows of `tasks` that concern a device, however small their loss, with an empty column `found` to fill in.

    They are sorted by `block`, which is the device's outermost parent, and then by lost energy, the largest first.
    """
    parents = dict(equipment.select("id", "parent").iter_rows())
    rows = tasks.filter(pl.col("equipment").is_in(list(parents)), pl.col("kind") != "review_unmatched")

    def outermost(name: str) -> str:
        return outermost(parent) if (parent := parents.get(name)) else name

    return rows.select(
        block=pl.Series([outermost(name) for name in rows["equipment"]], dtype=pl.String),
        equipment="equipment",
        fault=pl.coalesce("cause", "kind"),
        since="since",
        lost_kwh=pl.col("lost_kwh").round().cast(pl.Int64),
        evidence="evidence",
        look_at="next_step",
        event_id="event_id",
        found=pl.lit(None, pl.String),
    ).sort("block", "lost_kwh", descending=[False, True], nulls_last=True, maintain_order=True)


def as_csv(rows: pl.DataFrame) -> bytes:
    """Those rows as CSV that is safe to open in a spreadsheet."""
    return rows.with_columns(pl.col(pl.String).map_elements(as_text, pl.String)).write_csv(include_bom=True).encode()


def field_sheet(title: str, rows: pl.DataFrame, last_day: date, zone: str) -> Document:
    """Those rows as a document to print, with a table for each block."""
    page = Document(f"To inspect: {title}", f"From the data up to {last_day}. Days are in {zone_name(zone)}.")
    for block in rows.partition_by("block"):
        cells = [
            (
                row["equipment"],
                in_words(row["fault"]),
                str(row["since"]),
                fixed(row["lost_kwh"], 0),
                row["evidence"],
                row["look_at"],
                " ",
            )
            for row in block.iter_rows(named=True)
        ]
        page.section(
            block["block"][0],
            grid(["Device", "Fault", "Since", "Lost, kWh>", "Evidence", "Next step", "Found on site"], cells),
        )
    page.add(note("A failed sensor can look like a fault. Measure before you replace anything."))
    return page
