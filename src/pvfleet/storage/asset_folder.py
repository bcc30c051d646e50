"""Where one asset's files for one plant lie, and how a new version takes the place of the old."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pvfleet.locations import is_remote, stored_files, stored_signature
from pvfleet.storage.atomic import move, newest, place_document, remove_empty_folders, waiting, write_bytes
from pvfleet.storage.fingerprints import checksum
from pvfleet.storage.manifest import WORKING, Address, Manifest, Part

ISSUED = "month-"
"""How the name of a monthly report starts. It may have been signed, so it stays when the next month's is written."""


def _read(path: Path) -> Manifest | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        return Manifest.from_json(path.read_bytes())
    return None


@dataclass(frozen=True)
class AssetFolder:
    """Change it only under the plant's lock."""

    name: str
    plant: str
    """The plant's id, as a folder's name."""
    lake: Path
    state: Path
    """Its manifest, working tables and drafts, which are nobody else's concern."""
    reports: Path

    def beside(self, name: str) -> "AssetFolder":
        """That of another asset of the same plant."""
        return replace(self, name=name, state=self.state.with_name(name))

    def table_folder(self, table: str) -> Path:
        return self.lake / self.name / table / f"plant={self.plant}"

    def path_of(self, address: Address) -> Path:
        table, key = address
        if table.startswith(WORKING):
            return self.state / f"{key}{table}.parquet"
        month, _, source = key.partition("_")
        levels = [f"{name}={value}" for name, value in (("month", month), ("source", source)) if value]
        return self.table_folder(table).joinpath(*levels, "data.parquet")

    def draft_path(self, draft: str, address: Address) -> Path:
        return self.state / f"draft-{draft}" / "-".join(address)

    def manifest(self) -> Manifest | None:
        return _read(self.state / "manifest.json")

    def is_untouched(self, manifest: Manifest, asks_remote_lake: bool) -> bool:
        """It opens no file. Object storage is slow to list, and is otherwise taken to hold what was put there."""
        if is_remote(self.lake) and not asks_remote_lake:
            return self._has_reports(manifest) and all(part.signature for _, part in manifest.addresses())
        found = self._signatures(manifest)
        return self._has_reports(manifest) and all(
            part.signature and found[address] == part.signature for address, part in manifest.addresses()
        )

    def _signatures(self, manifest: Manifest) -> dict[Address, list[int]]:
        """Object storage is asked once for each table, and not for each month."""
        tables = [name for name in manifest.tables if is_remote(self.lake) and not name.startswith(WORKING)]
        listed = {
            path: signature for name in tables for path, signature in stored_files(self.table_folder(name)).items()
        }
        paths = {address: self.path_of(address) for address, _ in manifest.addresses()}
        return {address: listed.get(path) or stored_signature(path) for address, path in paths.items()}

    def is_intact(self, manifest: Manifest) -> bool:
        return self._has_reports(manifest) and all(self.holds(*entry) for entry in manifest.addresses())

    def holds(self, address: Address, part: Part) -> bool:
        """A file with another size or time may only have been copied, so it is hashed."""
        found = stored_signature(path := self.path_of(address))
        return bool(found) and (found == part.signature or checksum(path.read_bytes()) == part.digest)

    def _has_reports(self, manifest: Manifest) -> bool:
        sizes = manifest.reports.items()
        return all(stored_signature(newest(self.reports / name))[:1] == [size] for name, size in sizes)

    def distrust(self) -> None:
        """Has the next run hash every file, and so rebuild one that was damaged with no change of size or time."""
        if manifest := self.manifest():
            tables = {
                table: {key: replace(part, signature=[]) for key, part in parts.items()}
                for table, parts in manifest.tables.items()
            }
            write_bytes(self.state / "manifest.json", replace(manifest, tables=tables).to_json())

    def expire(self) -> None:
        """Has the next run compute it again."""
        if manifest := self.manifest():
            write_bytes(self.state / "manifest.json", replace(manifest, inputs="", fingerprint="expired").to_json())

    def commit(self, manifest: Manifest) -> None:
        """Moves its draft into place. From the first line on, `finish_commit` can complete that after a kill."""
        write_bytes(self.state / "pending.json", manifest.to_json())
        self.finish_commit()

    @property
    def is_pending(self) -> bool:
        return (self.state / "pending.json").exists()

    def finish_commit(self) -> None:
        if (new := _read(self.state / "pending.json")) is None:
            return
        old = self.manifest() or Manifest()
        drafted = {address for address, _ in new.addresses() if self.draft_path(new.draft, address).exists()}
        wanted = {self.path_of(address) for address, _ in new.addresses()}
        if new.zone != old.zone:  # months have other bounds now, so an old and a new file may share rows
            wanted -= set(map(self.path_of, drafted))
        for path in set(self._files(old, new)) - wanted:
            path.unlink(missing_ok=True)
            remove_empty_folders(path.parent, up_to=self.lake)
        for address in drafted:
            move(self.draft_path(new.draft, address), self.path_of(address), scratch=self.lake)
        for name in old.reports.keys() - new.reports.keys():
            if not name.startswith(ISSUED):
                with suppress(PermissionError):
                    waiting(self.reports / name).unlink(missing_ok=True)
                    (self.reports / name).unlink(missing_ok=True)
        for name in new.reports:
            if (path := self.draft_path(new.draft, ("report", name))).exists():
                place_document(path, self.reports / name)
        found = self._signatures(new)
        tables = {
            table: {key: replace(part, signature=found[table, key]) for key, part in parts.items()}
            for table, parts in new.tables.items()
        }
        write_bytes(self.state / "manifest.json", replace(new, tables=tables).to_json())
        (self.state / "pending.json").unlink()
        for leftover in self.state.glob("draft-*"):
            shutil.rmtree(leftover, ignore_errors=True)

    def _files(self, *manifests: Manifest) -> Iterator[Path]:
        """Listed, since a lost manifest must leave no rows behind."""
        yield from self.state.glob("*.parquet")
        for table in {name for manifest in manifests for name in manifest.tables if not name.startswith(WORKING)}:
            yield from stored_files(self.table_folder(table))

    def remove(self) -> None:
        self.commit(Manifest())
        shutil.rmtree(self.state, ignore_errors=True)
