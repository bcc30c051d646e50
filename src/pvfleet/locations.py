"""Paths that may lie in object storage, such as s3://bucket/folder."""

import hashlib
import os
import re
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


def remote_files(pattern: str) -> list[Path]:
    """The objects that a name, a folder or a glob stands for."""
    fixed = re.split(r"/(?=[^/]*[*?\[])", pattern, maxsplit=1)
    with reaching(pattern):
        folder = location(fixed[0])
        if len(fixed) == 1 and folder.is_file():
            return [folder]
        glob = re.sub(r"\.[A-Za-z]+$", any_case, fixed[1]) if len(fixed) > 1 else "*"
        return [path for path in folder.glob(glob) if path.is_file()]


def any_case(suffix: re.Match[str]) -> str:
    return "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() else c for c in suffix[0])


def remote_version(path: Path) -> list[int]:
    about = cast(Any, path.stat()).as_info()
    return [about["size"], int.from_bytes(hashlib.sha256(str(about.get("ETag") or about).encode()).digest()[:7])]
