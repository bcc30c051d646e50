"""Short hashes that say whether a stored result still follows from its inputs."""

import hashlib
import json
from dataclasses import is_dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import xxhash
from pydantic import BaseModel

from pvfleet.locations import is_remote, remote_version

_LENGTH = 20


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_LENGTH]


def checksum(data: bytes) -> str:
    """For the lake's own files, which are many and large. Input files are named in reports, and get SHA-256."""
    return xxhash.xxh3_128_hexdigest(data)[:_LENGTH]


def fingerprint(*inputs: object) -> str:
    """Of any plain values and settings, together with the version of the methods."""
    return digest(json.dumps([method_version(), *inputs], sort_keys=True, default=_plain).encode())


def _plain(value: object) -> object:
    if is_dataclass(value):
        return vars(value)
    # Which keys were written out matters too: some defaults depend on it.
    return value.model_dump(exclude_unset=True, warnings=False) if isinstance(value, BaseModel) else str(value)


@cache
def method_version() -> str:
    """A hash of the code that computes results, so that no correction can be forgotten in a version number."""
    sources = hashlib.sha256(version("pvfleet").encode())
    for package in ("schemas", "readers", "methods", "reports", "storage", "assets"):
        for folder in import_module(f"pvfleet.{package}").__path__:
            for path in sorted(p for p in Path(folder).rglob("*") if p.suffix in (".py", ".html", ".typ")):
                sources.update(path.read_bytes())
    return sources.hexdigest()[:_LENGTH]


def file_signature(path: Path) -> list[int]:
    """Changes whenever the content may have. The change time catches copies that keep size and date."""
    if is_remote(path):
        return remote_version(path)
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
