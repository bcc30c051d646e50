"""The output folder: its layout, its format version, and the state of each plant in it."""

import os
import shutil
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock

from pvfleet.errors import InputError
from pvfleet.locations import is_url, location, reaching, remove_tree
from pvfleet.storage.atomic import read_json, write_json
from pvfleet.storage.fingerprints import digest

FORMAT = 1
WHOLE = "all"  # the key of a table that is not split by month


@dataclass(frozen=True)
class Part:
    """One Parquet file. Its name holds its digest, so writing a new version never touches the old one."""

    file: str
    size: int
    rows: int
    digest: str
    fingerprint: str
    links: dict[str, int] = field(default_factory=dict)
    """Further files in its folder that hold some of its columns, with their sizes."""

    @property
    def sizes(self) -> dict[str, int]:
        return {self.file: self.size, **self.links}


@dataclass
class Manifest:
    """An asset's stored output. Replacing this one file is what commits a step."""

    inputs: str = ""
    """The fingerprint of the plant's files and settings when the step last ran."""
    fingerprint: str = ""
    parents: dict[str, str] = field(default_factory=dict)
    tables: dict[str, dict[str, Part]] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    """What the asset needs to remember in order to redo only a part next time."""
    reports: dict[str, int] = field(default_factory=dict)
    """The size of each file that it wrote to the plant's folder of reports."""

    @cached_property
    def digest(self) -> str:
        return digest(" ".join(sorted(part.file for parts in self.tables.values() for part in parts.values())).encode())


def _has_size(path: Path, size: int) -> bool:
    try:
        return path.stat().st_size == size
    except FileNotFoundError:
        return False


class AssetFolder:
    def __init__(self, path: Path, reports: Path) -> None:
        self.path, self.reports = path, reports

    def manifest(self) -> Manifest | None:
        content = read_json(self.path / "manifest.json")
        try:
            tables = {
                name: {key: Part(**part) for key, part in parts.items()} for name, parts in content["tables"].items()
            }
            return replace(Manifest(**content), tables=tables)
        except (KeyError, TypeError, AttributeError):
            return None

    def holds(self, part: Part) -> bool:
        return all(_has_size(self.path / file, size) for file, size in part.sizes.items())

    def is_intact(self, manifest: Manifest) -> bool:
        reports = all(_has_size(self.reports / name, size) for name, size in manifest.reports.items())
        return reports and all(self.holds(part) for parts in manifest.tables.values() for part in parts.values())

    def remove(self) -> None:
        self.commit(Manifest())
        remove_tree(self.path)

    def commit(self, manifest: Manifest) -> None:
        for name in (self.manifest() or manifest).reports.keys() - manifest.reports.keys():
            (self.reports / name).unlink(missing_ok=True)
        tables = {name: {key: vars(part) for key, part in parts.items()} for name, parts in manifest.tables.items()}
        content = {entry.name: getattr(manifest, entry.name) for entry in fields(manifest)}
        write_json(self.path / "manifest.json", content | {"tables": tables})
        used = {file for parts in manifest.tables.values() for part in parts.values() for file in part.sizes}
        for path in self.path.iterdir():
            if path.name not in used and path.suffix != ".json":
                path.unlink(missing_ok=True)


class PlantFolder:
    def __init__(self, path: Path, reports: Path, history: Path, lock_file: Path) -> None:
        self.path, self.reports, self.history, self._lock_file = path, reports, history, lock_file

    def asset(self, name: str) -> AssetFolder:
        return AssetFolder(self.path / name, self.reports)

    def lock(self) -> FileLock:
        self._lock_file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(self._lock_file)

    def status(self) -> tuple[list[str], dict[str, str]]:
        """The assets that the plant had inputs for at its last run, and the error of each that failed."""
        content = read_json(self.path / "status.json")
        return content.get("assets", []), content.get("errors", {})

    def record(self, assets: list[str], errors: dict[str, str | None]) -> None:
        """Sets the plant's assets, and sets or clears some errors. Output of other assets is removed."""
        before = self.status()
        merged = {name: error for name, error in (before[1] | errors).items() if error and name in assets}
        if (assets, merged) != before or not (self.path / "status.json").exists():
            write_json(self.path / "status.json", {"assets": assets, "errors": merged})
        for name in set(before[0]) - set(assets):
            self.asset(name).remove()

    @property
    def has_run(self) -> bool:
        return (self.path / "status.json").exists()

    def manifests(self) -> dict[str, Manifest | None]:
        return {name: self.asset(name).manifest() for name in self.status()[0]}

    def is_current(self, inputs: str, but: str | None = None) -> bool:
        """Whether every asset is stored, whole, and follows from these inputs and from its parents as they are."""
        manifests = {name: manifest for name, manifest in self.manifests().items() if name != but}
        digests = {name: manifest.digest for name, manifest in manifests.items() if manifest}
        return (
            self.has_run
            and not self.status()[1].keys() - {but}
            and all(
                manifest
                and manifest.inputs == inputs
                and all(digests.get(parent) == used for parent, used in manifest.parents.items())
                and self.asset(name).is_intact(manifest)
                for name, manifest in manifests.items()
            )
        )


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "fleet.duckdb"
        self.dagster_home = path / "dagster"
        self.reports = path / "reports"
        self.history = path / "history"
        self.fleet_page = self.reports / "index.html"
        self.audit = path / "audit.json"
        self.published = path / "published.json"
        self.running = path / ".running"
        self._marker = path / "pvfleet.json"

    @cached_property
    def _lake_setting(self) -> str | None:
        """It is remembered, so that the UI and a cluster's workers find the lake without being told."""
        given = os.environ.get("PVFLEET_LAKE")
        return (
            (given if is_url(given) else str(Path(given).resolve())) if given else read_json(self._marker).get("lake")
        )

    @cached_property
    def lake(self) -> Path:
        return location(self._lake_setting) if self._lake_setting else self.path / "lake"

    def check_format(self) -> None:
        found = read_json(self._marker).get("format", FORMAT)
        if not isinstance(found, int) or found > FORMAT:
            raise InputError(
                f"{self.path}: it was written in format {found} by a newer pvfleet, and this one reads up to {FORMAT}. "
                "Upgrade pvfleet, or choose another --out."
            )

    def prepare(self, plants: Path) -> None:
        self.check_format()
        content = {"format": FORMAT, "plants": str(plants.resolve())}
        if self._lake_setting:
            content["lake"] = self._lake_setting
            # A publish deletes what it takes for removed plants, so a lake must be one fleet's alone.
            with reaching(self.lake):
                owner = read_json(self.lake / "owner.json").get("out")
                if owner is None:
                    write_json(self.lake / "owner.json", {"out": str(self.path.resolve())})
            if owner not in (None, str(self.path.resolve())):
                raise InputError(
                    f"{self.lake}: it is the lake of {owner}. Choose another PVFLEET_LAKE, or delete its owner.json "
                    "if that folder has moved here."
                )
        try:
            if read_json(self._marker) != content:
                write_json(self._marker, content)
        except OSError as error:
            raise InputError(f"{self.path}: it cannot be written to: {error.strerror}. Choose another --out.") from None

    @property
    def plants_folder(self) -> Path | None:
        """Where the plant files were at the last run."""
        folder = read_json(self._marker).get("plants")
        return Path(folder) if folder else None

    def plant(self, plant_id: str) -> PlantFolder:
        # Escaped, so that no id can name a path.
        name = "".join(c if c.isalnum() or c in "-_" else quote(c, safe="").replace(".", "%2E") for c in plant_id)
        return PlantFolder(
            self.lake / name, self.reports / "plants" / name, self.history / name, self.path / "locks" / name
        )

    def forget_all_but(self, plant_ids: list[str]) -> None:
        """Removes the lake files and reports of plants whose file is gone."""
        kept = {self.plant(plant_id).path.name for plant_id in plant_ids}
        for status in self.lake.glob("*/status.json"):
            if status.parent.name not in kept:
                shutil.rmtree(self.reports / "plants" / status.parent.name, ignore_errors=True)
                remove_tree(status.parent)
                (self.path / "locks" / status.parent.name).unlink(missing_ok=True)

    def lock(self, name: str) -> FileLock:
        return FileLock(self.path / f".{name}.lock")
