"""What is remembered of an asset's stored output."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from pydantic import JsonValue, TypeAdapter, ValidationError

from pvfleet.storage.fingerprints import digest

WHOLE = ""  # the key of a table that is not split by month

Address = tuple[str, str]
"""A table's name and a part's key. The name of a working table starts with `WORKING`."""
WORKING = "."
UNCHECKED = ""  # among the warnings: the check had nothing to look at


def month_of_part(key: str) -> str:
    """As "YYYY-MM"."""
    return key[: len("YYYY-MM")]


def part_key(month: str, source: int) -> str:
    """Of a table that is split by month and by source."""
    return f"{month}_{source}"


@dataclass(frozen=True)
class Part:
    """One Parquet file."""

    rows: int
    digest: str = ""
    columns: str = ""
    """A hash of their names."""
    signature: list[int] = field(default_factory=list)
    """Its size and time when it was stored. While those are the same, it need not be hashed."""


@dataclass(frozen=True)
class Piece:
    """A month or a year of an asset's work: the fingerprint of its inputs, and the parts that it gave."""

    fingerprint: str
    parts: list[Address]


@dataclass(frozen=True)
class Manifest:
    inputs: str = ""
    """The fingerprint of all of the plant's files and settings when the step last ran."""
    fingerprint: str = ""
    """That of the asset's own settings, files, parents and code. It is empty after a migration."""
    zone: str = ""
    """The time zone in which its months were cut."""
    parents: dict[str, str] = field(default_factory=dict)
    tables: dict[str, dict[str, Part]] = field(default_factory=dict)
    pieces: dict[str, Piece] = field(default_factory=dict)
    reports: dict[str, int] = field(default_factory=dict)
    """The size of each file that it wrote to the plant's folder of reports."""
    metadata: dict[str, JsonValue] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    memo: JsonValue = None
    """What else the asset wants to know at its next run."""
    draft: str = ""
    """The name of the draft that it came from, which is new each time."""

    def addresses(self) -> Iterator[tuple[Address, Part]]:
        return (((table, key), part) for table, parts in self.tables.items() for key, part in parts.items())

    @cached_property
    def digest(self) -> str:
        """Of the tables that other assets can read."""
        shared = sorted((address, part.digest) for address, part in self.addresses() if address[0][0] != WORKING)
        return digest(repr(shared).encode())

    def rows(self, table: str) -> int:
        return sum(part.rows for part in self.tables.get(table, {}).values())

    def to_json(self) -> bytes:
        return _STORED.dump_json(self)

    @staticmethod
    def from_json(content: bytes) -> "Manifest | None":
        try:
            return _STORED.validate_json(content)
        except ValidationError:
            return None


_STORED = TypeAdapter(Manifest)
