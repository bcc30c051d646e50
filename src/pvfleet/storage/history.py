"""Every version of each capacity result. Unlike the lake it cannot be computed again, so nothing here is deleted."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby, zip_longest
from pathlib import Path

import polars as pl

from pvfleet.schemas.tables.base import dtypes, frame
from pvfleet.schemas.tables.verdicts import HISTORY, REVISIONS, Revision
from pvfleet.storage.atomic import read_json, write_durably


class History:
    """One plant's, as a JSON file for each version. Use it under the plant's lock."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def entries(self) -> list[Revision]:
        return [Revision(**entry) for path in sorted(self.folder.glob("*.json")) if (entry := read_json(path))]

    def latest(self, test: str) -> Revision | None:
        return next((entry for entry in reversed(self.entries()) if entry.test == test), None)

    def revisions(self, tests: list[str]) -> pl.DataFrame:
        """The number of each test's latest version, and when it was computed."""
        entries, rows = self.entries(), []
        for test in tests:
            own = [entry for entry in entries if entry.test == test]
            rows.append({"test": test, "version": len(own), "recorded_at": datetime.fromisoformat(own[-1].recorded_at)})
        return frame(REVISIONS, rows)

    def add(self, entry: Revision) -> None:
        number = 1 + max((int(path.stem) for path in self.folder.glob("[0-9]*.json") if path.stem.isdigit()), default=0)
        self._write(replace(entry, number=number, recorded_at=datetime.now(UTC).isoformat()))

    def amend(self, before: Revision, after: Revision) -> None:
        """For the same result from newer inputs."""
        entry = replace(after, changes=before.changes, number=before.number, recorded_at=before.recorded_at)
        if entry != before:
            self._write(entry)

    def _write(self, entry: Revision) -> None:
        write_durably(self.folder / f"{entry.number:06}.json", json.dumps(vars(entry), indent=1).encode())

    def replaced(self, current_tests: set[tuple[str, str]]) -> pl.DataFrame:
        """The versions that no longer stand. `current_tests` holds each plant and test that has a result."""
        rows = []
        for _, group in groupby(sorted(self.entries(), key=lambda entry: entry.test), key=lambda entry: entry.test):
            versions = list(group)
            for version, (entry, following) in enumerate(zip_longest(versions, versions[1:]), 1):
                if following or (entry.plant, entry.test) not in current_tests:
                    changes = (following.changes or "Unknown.") if following else "The test or its plant was removed."
                    times = {
                        "recorded_at": datetime.fromisoformat(entry.recorded_at),
                        "replaced_at": following and datetime.fromisoformat(following.recorded_at),
                    }
                    rows.append(vars(entry) | times | {"version": version, "changes": changes})
        return pl.DataFrame(rows, schema={"plant": pl.String(), **dtypes(HISTORY)})
