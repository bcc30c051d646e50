"""A source's files, each either an original or a copy from the archive."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.tables.files import read_bytes


@dataclass(frozen=True)
class Export:
    signature: list[int]
    size: int
    read: Callable[[], bytes]
    open: Callable[[], BinaryIO]
    """For a file that is too large to read whole."""
    is_copy: bool = False


def originals(
    plant_file: PlantFile, patterns: Sequence[str], is_archived: Callable[[str], bool] | None = None
) -> dict[str, Export]:
    """The files that the patterns name, by label, in the natural order of their names."""
    return {
        plant_file.label(path): Export(signature, signature[0], partial(read_bytes, path), partial(_opened, path))
        for path, signature in plant_file.listing(patterns, is_archived).items()
    }


def _opened(path: Path) -> BinaryIO:
    return path.open("rb")


def version_label(name: str, version: int) -> str:
    """The label of a version that has since been overwritten. The latest version goes by the name alone."""
    return f"{name} (version {version})"


def name_and_version(label: str) -> tuple[str, float]:
    """A label's file name and version. The latest version counts as infinite, so that it sorts last."""
    match = re.fullmatch(r"(.*) \(version (\d+)\)", label)
    return (match[1], int(match[2])) if match else (label, float("inf"))
