"""The files that a pattern names, on a disk or in object storage. An error is never taken for an absence."""

import glob
import os
import re
from pathlib import Path
from typing import Any, cast

from wcmatch.glob import FORCEUNIX, GLOBSTAR, escape, globmatch

from pvfleet.errors import InputError
from pvfleet.locations import is_url, location, object_version, reaching
from pvfleet.schemas.reviews import COMMENTARY_SUFFIX, FLEET_COMMENTARY, REVIEWS_SUFFIX

Listing = dict[Path, list[int]]
"""Each file with a signature that changes whenever its content may have."""
_OPEN_IN_OFFICE = "~$"
_NO_DATA = (REVIEWS_SUFFIX, COMMENTARY_SUFFIX, FLEET_COMMENTARY, "desktop.ini", "thumbs.db")


def listing(folder: Path, pattern: str) -> Listing:
    """The files that a pattern names, each with its signature.

    A pattern is a file, a folder or a glob. The last two pass over hidden files, and files that hold no data.
    """
    if is_url(pattern):
        return _objects(pattern)
    try:
        return {path: signature(path) for path in _files(folder, pattern)}
    except OSError as error:
        raise InputError(f'"{pattern}" cannot be listed: {error.filename}: {error.strerror}.') from None


def matches(pattern: str, name: str) -> bool:
    """Whether `listing` would give a file of this name, if there were one."""
    fits = globmatch(name, [_in_any_case(pattern), f"{escape(pattern.rstrip('/'))}/*"], flags=GLOBSTAR | FORCEUNIX)
    return name == pattern or (fits and _may_be_data(name.rpartition("/")[2]))


def _may_be_data(name: str) -> bool:
    return not name.startswith(_OPEN_IN_OFFICE) and not name.lower().endswith(_NO_DATA)


def _in_any_case(pattern: str) -> str:
    """The glob with its suffix in either case, so that an export saved as .CSV does not drop out of *.csv."""
    return re.sub(r"(?<=\.)[A-Za-z]+$", lambda suffix: "".join(f"[{c.lower()}{c.upper()}]" for c in suffix[0]), pattern)


def _fixed_part(pattern: str) -> str:
    return re.split(r"[*?\[]", pattern, maxsplit=1)[0]


def _files(folder: Path, pattern: str) -> list[Path]:
    if (folder / pattern).is_file():
        return [folder / pattern]
    pattern = f"{glob.escape(pattern)}/*" if (folder / pattern).is_dir() else pattern
    if (top := folder / os.path.dirname(_fixed_part(pattern))).is_dir():  # noqa: PTH120
        os.scandir(top).close()  # glob would pass over a folder that cannot be read
    paths = (folder / name for name in glob.glob(_in_any_case(pattern), root_dir=folder, recursive=True))  # noqa: PTH207
    return [path for path in paths if path.is_file() and _may_be_data(path.name)]


def signature(path: Path) -> list[int]:
    """A file's size, modification time and change time. The last catches a copy that keeps size and date."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _objects(pattern: str) -> Listing:
    """The matching objects in S3. It takes one request for each thousand under the pattern's fixed start."""
    bucket, _, key = pattern.removeprefix("s3://").partition("/")
    top = location(f"s3://{bucket}/")
    with reaching(pattern):
        objects = cast(Any, top).fs.find(bucket, prefix=_fixed_part(key), detail=True)
    return {
        top / path.partition("/")[2]: object_version(details["size"], details["ETag"])
        for path, details in objects.items()
        if not path.endswith("/") and details["type"] == "file" and matches(pattern, f"s3://{path}")
    }
