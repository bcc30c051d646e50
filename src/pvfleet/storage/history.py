"""Every version of each capacity result. Unlike the lake it cannot be computed again, so nothing here is deleted."""

import json
from datetime import UTC, datetime
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

from pvfleet.storage.atomic import read_json, write_durably

Entry = dict[str, Any]


class History:
    """One plant's, as a JSON file for each version. Use it under the plant's lock."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def entries(self) -> list[Entry]:
        return [entry for path in sorted(self.folder.glob("*.json")) if (entry := read_json(path))]

    def latest(self, test: str) -> Entry | None:
        return next((entry for entry in reversed(self.entries()) if entry["test"] == test), None)

    def revision(self, test: str) -> Entry:
        """The number of the test's latest version, and when it was computed."""
        own = [entry for entry in self.entries() if entry["test"] == test]
        return {"test": test, "version": len(own), "recorded_at": datetime.fromisoformat(own[-1]["recorded_at"])}

    def add(self, entry: Entry) -> None:
        number = 1 + max((int(path.stem) for path in self.folder.glob("[0-9]*.json") if path.stem.isdigit()), default=0)
        self._write(entry | {"number": number, "recorded_at": datetime.now(UTC).isoformat()})

    def amend(self, entry: Entry) -> None:
        """For the same result from newer inputs."""
        if entry not in self.entries():
            self._write(entry)

    def _write(self, entry: Entry) -> None:
        write_durably(self.folder / f"{entry['number']:06}.json", json.dumps(entry, indent=1).encode())

    def replaced(self, current_tests: set[tuple[str, str]]) -> list[Entry]:
        """The versions that no longer stand. `current_tests` holds each plant and test that has a result."""
        rows = []
        for _, group in groupby(
            sorted(self.entries(), key=lambda entry: entry["test"]), key=lambda entry: entry["test"]
        ):
            versions = list(group)
            for version, (entry, following) in enumerate(zip_longest(versions, versions[1:]), 1):
                if following or (entry["plant"], entry["test"]) not in current_tests:
                    rows.append(
                        entry
                        | {
                            "version": version,
                            "recorded_at": datetime.fromisoformat(entry["recorded_at"]),
                            "replaced_at": following and datetime.fromisoformat(following["recorded_at"]),
                            "changes": following["changes"] or "Unknown."
                            if following
                            else "The test or its plant was removed.",
                        }
                    )
        return rows
