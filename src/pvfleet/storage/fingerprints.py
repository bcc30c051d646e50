"""Short hashes that say whether a stored result still follows from its inputs."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import is_dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import xxhash
from pydantic import BaseModel

_LENGTH = 20


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_LENGTH]


def checksum(data: bytes | memoryview) -> str:
    """For the lake's own files, which are many and large. Input files are named in reports, and get SHA-256."""
    return xxhash.xxh3_128_hexdigest(data)[:_LENGTH]


def columns_hash(names: Iterable[str]) -> str:
    return checksum("\n".join(names).encode())


def fingerprint(*inputs: object) -> str:
    """Of any plain values, settings and small frames."""
    return digest(json.dumps(inputs, sort_keys=True, default=_plain).encode())


def _plain(value: object) -> object:
    if is_dataclass(value):
        return vars(value)
    if isinstance(value, BaseModel):
        # Which keys were written out matters too, since some defaults depend on it. So does their order.
        return json.dumps(value.model_dump(exclude_unset=True, warnings=False), default=str)
    return checksum(value.write_csv().encode()) if hasattr(value, "write_csv") else str(value)


@cache
def package_version(*packages: str) -> str:
    """A hash of these parts of pvfleet, so that no correction can be forgotten in a version number."""
    sources = hashlib.sha256(version("pvfleet").encode())
    for package in packages:
        for folder in import_module(f"pvfleet.{package}").__path__:
            for path in sorted(p for p in Path(folder).rglob("*") if p.suffix in (".py", ".html", ".typ", ".js")):
                sources.update(path.read_bytes())
    return sources.hexdigest()[:_LENGTH]
