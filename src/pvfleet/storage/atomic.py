"""Files that are either whole or absent."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pvfleet.locations import is_remote

TEMPORARY_SUFFIX = ".tmp"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}-{uuid.uuid4().hex[:8]}{TEMPORARY_SUFFIX}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    if is_remote(path):
        path.write_bytes(data)  # an object appears whole or not at all
        return
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def link(source: Path, path: Path) -> None:
    """A second name for a file, or a copy where the file system has no hard links."""
    with replacing(path) as temporary:
        try:
            temporary.hardlink_to(source)
        except OSError:
            shutil.copyfile(source, temporary)


def write_json(path: Path, content: object) -> None:
    write_bytes(path, json.dumps(content, default=str).encode())


def read_json(path: Path) -> dict[str, Any]:
    """The file's object, or an empty one if it is absent or damaged: whatever it described is then rebuilt."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
