"""Files on an SFTP, FTP or web server, landed as they are."""

import re
from collections.abc import Iterator
from typing import Any

from pvfleet.readers import limits
from pvfleet.readers.patterns import matches
from pvfleet.readers.plant_file import natural_order
from pvfleet.sources.base import Piece, Request, SourceError
from pvfleet.sources.file_systems import Server, opened
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.variables import expanded_url

_SAMPLE_FILES = 3
_MAX_FOLDER_DEPTH = 8  # that ** reaches
_MARKUP_SEARCH_BYTES = 200
_VERSION_KEYS = ("mtime", "modify", "ETag", "Last-Modified")


def fetch(request: Request) -> Iterator[Piece]:
    """The files that are new, that have another size or time, or that hold a month to be redone.

    A file or a pattern that fails holds up no other. The first problem is raised at the end.
    """
    problems: list[SourceError] = []
    for url, pattern in zip(request.source.urls, request.source.landed_files, strict=True):
        try:
            yield from _files(request, expanded_url(request.spelled_out(url)), request.spelled_out(pattern), problems)
        except SourceError as problem:
            problems.append(problem)
    if problems:
        raise problems[0]


def _files(request: Request, url: str, pattern: str, problems: list[SourceError]) -> Iterator[Piece]:
    archived = request.archive.latest()
    with opened(request, url) as server:
        entries = _listing(server, pattern)
        if not entries:
            raise SourceError("empty", "no file there matches its pattern")
        names = sorted(entries, key=natural_order)[-_SAMPLE_FILES if request.is_sample else 0 :]
        signatures = {name: _signature(server.with_details(entries[name])) for name in names}
        due = [
            name
            for name in names
            if name not in archived
            or not signatures[name]
            or archived[name].signature != signatures[name]
            or request.is_redone(name)
        ]
        for number, name in enumerate(due, 1):
            try:
                content = _checked_content(server, entries[name], name.rpartition("/")[2])
            except SourceError as problem:
                if problem.status in ("unreachable", "timed_out"):
                    raise
                problems.append(problem)
            else:
                yield Piece(name, content, len(due) - number, signatures[name])


def _listing(server: Server, pattern: str) -> dict[str, dict[str, Any]]:
    """The files that match, by their name in the archive. fsspec's glob would take an error for an empty folder."""
    fixed = re.match(r"[^*?\[]*/", f"{pattern}/")
    assert fixed
    top, rest = fixed[0], pattern[len(fixed[0]) :]
    folder = server.path.rstrip("/") if not rest else server.path.rsplit("/", rest.count("/") + 1)[0]
    if not rest and not pattern.endswith("/") and (single := server.info(folder))["type"] == "file":
        return {pattern: single}
    top, entries = top.rstrip("/"), dict[str, dict[str, Any]]()
    parts = (rest or "*").split("/")

    def walk(below: list[str]) -> None:
        for name, entry in server.entries("/".join([folder, *below])).items():
            path = "/".join([top, *below, name])
            if entry["type"] != "directory":
                entries.update({path: entry} if matches(f"{top}/{rest or '*'}", path) else {})
            elif ("**" in parts and len(below) < _MAX_FOLDER_DEPTH) or (
                len(below) < len(parts) - 1 and matches(parts[len(below)], name)
            ):
                walk([*below, name])

    walk([])
    return entries


def _signature(entry: dict[str, Any]) -> list[int]:
    """Numbers that change with a file's size or time. Without a time there are none, and it is always fetched."""
    version = [entry[key] for key in _VERSION_KEYS if entry.get(key)]
    return [entry.get("size") or 0, int(fingerprint(version)[:12], 16)] if version else []


def _checked_content(server: Server, entry: dict[str, Any], name: str) -> bytes:
    """A file's content. It is an error if that is cut short, is a web page, or comes empty from a web server."""
    limits.check_size(size := entry.get("size") or 0, limits.MAX_FILE_BYTES, name)
    content = server.read(entry["name"])
    if len(content) < size:
        raise SourceError("cut_short", f"{len(content):,} of the {size:,} bytes of {name} came")
    if re.match(rb"(?i)\s*<(!doctype|html)", content[:_MARKUP_SEARCH_BYTES]):
        raise SourceError("refused", f"a web page came in place of {name}, as from a login")
    if not content and not server.is_a_disk:
        raise SourceError("empty", f"{name} came without content")
    return content
