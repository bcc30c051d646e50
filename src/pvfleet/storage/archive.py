"""Compressed copies of a plant's exports. Like the history it cannot be computed again."""

import gzip
import hashlib
import time
import zlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from pvfleet.errors import InputError
from pvfleet.storage.atomic import write_durably

Comparison = Callable[[str, bytes, bytes], bool]
"""Given a name, an earlier and a later content: whether the later has every reading of the earlier."""
_LEVEL = 3  # higher ones take several times as long, for a tenth less


@dataclass(frozen=True)
class Copy:
    name: str
    """The export's path, relative to the plant file."""
    version: int
    """From 1, where a file was overwritten."""
    sha256: str
    size: int
    signature: list[int]
    """That of the original when it was last seen."""
    kept_at: float


@dataclass
class Index:
    site: str = ""
    """A fingerprint of the plants folder and the site, by which a renamed plant file finds its archive."""
    copies: list[Copy] = field(default_factory=list)
    """Oldest first."""
    dropped: list[str] = field(default_factory=list)
    """The hashes of files that were forgotten, or that a longer version has replaced."""


_INDEX = TypeAdapter(Index)


def kept_hashes(folder: Path) -> set[str]:
    return {path.stem for path in folder.glob("*.gz")}


def only_copies(folder: Path, plants: Path) -> list[str]:
    """The exports of which this archive has the last copy: no original of their name is left, nor another archive's."""
    try:
        own = [copy for copy in Archive(folder).latest().values() if not (plants / copy.name).exists()]
    except InputError:  # a damaged index must not keep a plant from being forgotten
        return []
    others = (other for other in folder.parent.glob("*") if own and other != folder)
    elsewhere = set[str]().union(*map(kept_hashes, others))
    return [copy.name for copy in own if copy.sha256 not in elsewhere]


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Archive:
    """Change it only under the plant's lock."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._file = folder, folder / "index.json"
        try:
            self.index = _INDEX.validate_json(self._file.read_bytes()) if self._file.exists() else Index()
        except ValidationError:
            raise InputError(f"{self._file}: it is damaged. Restore it from your backup.") from None
        self._saved = _INDEX.dump_json(self.index)

    def path_of(self, copy: Copy) -> Path:
        return self.folder / f"{copy.sha256}.gz"

    def read(self, copy: Copy) -> bytes:
        with suppress(OSError, EOFError, zlib.error):
            if sha256(content := gzip.decompress(self.path_of(copy).read_bytes())) == copy.sha256:
                return content
        raise InputError(f"its copy {self.path_of(copy)} is missing or damaged. Restore that from your backup.")

    def latest(self) -> dict[str, Copy]:
        return {copy.name: copy for copy in self.index.copies}

    def take_in(
        self,
        signatures: Mapping[str, list[int]],
        read: Callable[[str], bytes],
        holds_all_of: Comparison,
        gone: Collection[str],
    ) -> None:
        """Copies the new and changed ones among the originals. `gone` names those that the source no longer has.

        A copy is dropped if a new file has all that it has: a file that grew, or one that was rotated to a new name.
        """
        latest, added = self.latest(), []
        for name, signature in signatures.items():
            before = latest.get(name)
            if before and before.signature == signature and self.path_of(before).exists():
                continue
            content = read(name)
            copy = Copy(
                name, before.version + 1 if before else 1, sha256(content), len(content), signature, time.time()
            )
            if not self.path_of(copy).exists():
                write_durably(self.path_of(copy), gzip.compress(content, _LEVEL, mtime=0))
            if before and before.sha256 == copy.sha256:
                self.index.copies[self.index.copies.index(before)] = replace(before, signature=signature)
            else:
                self.index.copies.append(copy)
                added.append(copy)
        current = self.latest()
        overwritten = [latest[copy.name] for copy in added if copy.name in latest]
        for old in [own for own in self.index.copies if own.name in gone or current[own.name] is not own]:
            if any(self._replaces(new, old, old in overwritten, holds_all_of) for new in added):
                self.drop(old)

    def _replaces(self, new: Copy, old: Copy, is_just_overwritten: bool, holds_all_of: Comparison) -> bool:
        if new.sha256 == old.sha256 or not is_just_overwritten or not self.path_of(old).exists():
            return new.sha256 == old.sha256
        earlier, content = self.read(old), self.read(new)
        return content.startswith(earlier) or (new.name == old.name and holds_all_of(new.name, earlier, content))

    def adopt(self, other: "Archive", wanted: Callable[[str], bool]) -> None:
        """Takes over the copies of a plant that this one was renamed from."""
        known = {*self.index.dropped, *(copy.sha256 for copy in self.index.copies)}
        if new := [copy for copy in other.index.copies if wanted(copy.name) and copy.sha256 not in known]:
            for copy in new:
                write_durably(self.path_of(copy), other.path_of(copy).read_bytes())
            versions: dict[str, int] = {}
            kept = [own for own in self.index.copies if own.sha256 not in other.index.dropped]
            self.index.copies = []
            for copy in sorted([*kept, *new], key=lambda copy: copy.kept_at):
                versions[copy.name] = max(copy.version, versions.get(copy.name, 0) + 1)
                self.index.copies.append(replace(copy, version=versions[copy.name]))

    def drop(self, copy: Copy) -> None:
        self.index.copies.remove(copy)
        self.index.dropped.append(copy.sha256)

    def save(self) -> None:
        """The index goes first, so that it never names a file that is gone."""
        if (content := _INDEX.dump_json(self.index)) != self._saved:
            write_durably(self._file, content)
            before = _INDEX.validate_json(self._saved)
            for path in set(map(self.path_of, before.copies)) - set(map(self.path_of, self.index.copies)):
                path.unlink(missing_ok=True)
            self._saved = content
