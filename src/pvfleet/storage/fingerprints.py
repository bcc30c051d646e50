"""Short hashes that say whether a stored result still follows from its inputs."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

import xxhash
from pydantic import BaseModel

NUMERIC_LIBRARIES = ("numpy", "pandas", "polars", "pvlib", "pyarrow", "scipy", "statsmodels", "tzdata")
# In a checkout they lie apart.
_PACKAGES = ("pvfleet", "pvfleet.assets", "pvfleet.pipelines", "pvfleet.plants", "pvfleet.schemas")
_SOURCE_SUFFIXES = (".py", ".html", ".typ", ".js")
_LENGTH = 20


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_LENGTH]


def checksum(data: bytes | memoryview) -> str:
    """For the lake's own files, which are many and large. Input files are named in reports, and get SHA-256."""
    return xxhash.xxh3_128_hexdigest(data)[:_LENGTH]


def columns_hash(names: Iterable[str]) -> str:
    return checksum("\n".join(names).encode())


def fingerprint(*inputs: object) -> str:
    """Of plain values, settings, arrays and small frames. Raises TypeError for any other value."""
    return digest(json.dumps(inputs, sort_keys=True, default=_as_json).encode())


def _as_json(value: Any) -> object:
    """There is no fallback on `str`, which shortens an array and gives most objects' address."""
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, BaseModel):
        # Which keys were written out matters too, since some defaults depend on it. So does their order.
        return json.dumps(value.model_dump(exclude_unset=True, warnings=False), default=_as_json)
    if isinstance(value, date | time | timedelta | PurePath):
        return str(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    # Told by name, since an idle run imports neither library.
    match type(value).__module__.partition(".")[0], type(value).__name__:
        case "polars", "DataFrame":
            return [str(value.schema), checksum(value.write_ndjson().encode())]
        case "polars", "Series":
            return value.to_frame()
        case "numpy", _:
            return value.tolist()
    raise TypeError(f"a {type(value).__name__} has no fingerprint")


def files_version(paths: Iterable[Path]) -> str:
    """Of their contents, wherever they lie."""
    return fingerprint(sorted(checksum(path.read_bytes()) for path in paths))


@cache
def package_version() -> str:
    """Of all of pvfleet and the libraries that it computes with, so that no correction depends on a version number."""
    folders = [Path(folder) for name in _PACKAGES for folder in import_module(name).__path__]
    sources = {path for folder in folders for path in folder.rglob("*") if path.suffix in _SOURCE_SUFFIXES}
    return fingerprint(files_version(sources), {name: version(name) for name in ("pvfleet", *NUMERIC_LIBRARIES)})
