"""Tables that describe the fleet as a whole."""

import polars as pl

from pvfleet.schemas.tables.base import boolean, holds, number, table, text

PLANTS = table(
    "plants",
    "Each plant file, and whether it was processed.",
    {
        "plant": text("The plant file's name without .yaml"),
        "name": text("The plant's name; its id if the file gives none"),
        "dc_kw": number("DC nameplate", 0),
        "ac_kw": number("AC rating", 0),
        "silent_after_days": number("When it counts as silent without new data", 0),
        "status": text("ok or failed", "ok", "failed"),
        "error": text("Why it failed", required=False),
        "stale": boolean("Its rows in the other tables are from before its latest files or settings"),
        "timezone": text("In which its days are cut", required=False),
        "excused_time": text("Its availability.excused", "excluded", "available", required=False),
    },
    key=["plant"],
    checks=[holds("a failure has its error", (pl.col("status") == "ok") | pl.col("error").is_not_null())],
)

REPORTS = table(
    "reports",
    "Each document written for a plant.",
    {
        "title": text("What it is"),
        "file": text("Its name, as in a link"),
        "path": text("Its place below the reports folder, as in a link"),
    },
    key=["file"],
)
