"""Paths that may lie in object storage, such as s3://bucket/folder."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from pvfleet.errors import InputError


def is_url(text: str) -> bool:
    return text.startswith("s3://")


def is_remote(path: Path) -> bool:
    return not isinstance(path, os.PathLike)


def location(text: str) -> Path:
    """Credentials and the endpoint come from the usual AWS variables and files."""
    if not is_url(text):
        return Path(text)
    try:
        import s3fs  # noqa: F401
        from upath import UPath
    except ImportError:
        raise InputError(f'{text}: object storage needs an extra. Install "pvfleet[cluster]".') from None
    # Other machines write there too, so no listing may be remembered.
    return cast(Path, UPath(text, use_listings_cache=False))


@contextmanager
def reaching(place: object) -> Iterator[None]:
    """Storage clients raise errors of many kinds, and each means the same to a user."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place}: it cannot be reached ({error}). Check the endpoint and the credentials.") from None


def object_version(size: int, etag: str) -> list[int]:
    return [size, int.from_bytes(hashlib.sha256(etag.encode()).digest()[:7])]


def stored_files(folder: Path) -> dict[Path, list[int]]:
    """Every file below a folder of pvfleet's own, with its size and its time or version."""
    if not is_remote(folder):
        paths = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
        return {path: signature for path in paths if (signature := stored_signature(path))}
    remote = cast(Any, folder)
    found = remote.fs.find(remote.path, detail=True)
    return {
        folder / key.removeprefix(remote.path).lstrip("/"): object_version(entry["size"], entry["ETag"])
        for key, entry in found.items()
        if entry["type"] == "file"
    }


def stored_names(folder: Path) -> dict[str, list[int]]:
    """The same by name, for a folder without folders."""
    return {path.name: signature for path, signature in stored_files(folder).items()}


def stored_signature(path: Path) -> list[int]:
    """The same of one file. It is empty if there is none."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return []
    if is_remote(path):
        return object_version(status.st_size, cast(Any, status).as_info()["ETag"])
    return [status.st_size, status.st_mtime_ns]
