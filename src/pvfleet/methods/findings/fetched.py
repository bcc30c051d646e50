"""Sources that did not answer in full."""

import polars as pl

from pvfleet.methods.findings.base import Finding
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS


def failed_sources(sources: pl.DataFrame, files: pl.DataFrame) -> pl.DataFrame:
    """A `source_failed` finding for each source with a problem, which also says how old its newest data is.

    Takes the tables `fetched_sources` and `source_files`.
    """
    findings = []
    for index, problem in sources.drop_nulls("problem").select("source", "problem").iter_rows():
        role = f"scada[{index}]"
        newest = files.filter(role=role).select(pl.max("last_day")).item()
        age = f"Its newest data is of {newest}, and what follows is not known yet." if newest else "It has no data yet."
        findings.append(Finding("source_failed", None, role, newest, None, f"{role}: {problem} {age}"))
    return frame(FINDINGS, findings)
