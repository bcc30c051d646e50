"""A source's files, each either an original or a copy from the archive."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.tables.files import read_bytes


@dataclass(frozen=True)
class Export:
    signature: list[int]
    read: Callable[[], bytes]
    is_copy: bool = False
    path: Path | None = None
    """Of an original, whose signature starts with its size."""


def originals(plant_file: PlantFile, index: int, is_archived: Callable[[str], bool] | None = None) -> dict[str, Export]:
    files = plant_file.listing(plant_file.plant.scada[index].files, is_archived)
    return {
        plant_file.label(path): Export(signature, partial(read_bytes, path), path=path)
        for path, signature in files.items()
    }


def version_label(name: str, version: int) -> str:
    """Of a version that has since been overwritten. The latest goes by the plain name."""
    return f"{name} (version {version})"


def name_and_version(label: str) -> tuple[str, float]:
    found = re.fullmatch(r"(.*) \(version (\d+)\)", label)
    return (found[1], int(found[2])) if found else (label, float("inf"))
