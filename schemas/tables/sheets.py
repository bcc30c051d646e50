"""What became of each laboratory log and field sheet."""

from pvfleet.schemas.tables.base import table, text

SHEETS = table(
    "sheets",
    "Each laboratory log and field sheet that the plant file names.",
    {
        "role": text("Its place in the plant file"),
        "file": text("Relative to the plant file"),
        "sha256": text("Of its content", required=False),
        "unused_columns": text("Its columns that have no known meaning", required=False),
        "error": text("Why it gave no result", required=False),
    },
)
