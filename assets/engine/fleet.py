"""A folder of plant files together with its output folder. Light to import: no Dagster, no Polars."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pvfleet.assets.engine.asking import due_sources
from pvfleet.assets.engine.user_modules import user_version
from pvfleet.errors import InputError
from pvfleet.readers.patterns import listing, signature
from pvfleet.readers.plant_file import PlantFile, load_plant, plant_ids
from pvfleet.schemas.reviews import COMMENTARY_SUFFIX, FLEET_COMMENTARY, REVIEWS_SUFFIX
from pvfleet.storage.archive import kept_hashes
from pvfleet.storage.fingerprints import fingerprint, package_version
from pvfleet.storage.plant_folder import PlantFolder
from pvfleet.storage.store import Store

_BESIDE = (REVIEWS_SUFFIX, COMMENTARY_SUFFIX)


def file_signatures(plant_file: PlantFile, files: Sequence[list[str]]) -> list[object]:
    """They change with any file that these patterns name. It opens none of them."""
    signatures: list[object] = []
    for patterns in files:
        try:
            found = plant_file.listing(patterns, is_archived=lambda pattern: True)
            signatures.append({plant_file.label(path): signature for path, signature in found.items()})
        except (InputError, OSError) as error:
            signatures.append(str(error))
    return signatures


@dataclass(frozen=True)
class PlantState:
    id: str
    file: PlantFile | None
    """None if the plant file is not valid."""
    inputs: str
    error: str | None
    is_current: bool
    has_failed_as_it_is: bool = False
    """A run has failed on just these files and settings, so another would most likely fail too."""
    digests: tuple[str | None, ...] = ()
    """Of its stored assets."""

    @cached_property
    def results(self) -> str:
        """Changes whenever the plant's rows in the warehouse would."""
        return fingerprint(self.id, self.file and self.file.plant, self.error, self.is_current, self.digests)


def results_sum(states: Iterable[PlantState], earlier: int = 0) -> int:
    """A fingerprint of several plants' results, to which others can be added later."""
    return earlier + sum(int(state.results, 16) for state in states)


@dataclass(frozen=True)
class Fleet:
    plants: Path
    out: Path
    analyses: tuple[str, ...] = ()
    """The user's own modules."""

    @cached_property
    def store(self) -> Store:
        return Store(self.out)

    def prepare(self) -> None:
        user_version(self.analyses)  # names a missing module before anything is written
        self.store.prepare(self.plants, self.analyses)

    @cached_property
    def code_version(self) -> str:
        return package_version() + user_version(self.analyses)

    def inputs_fingerprint(self, plant_file: PlantFile) -> str:
        """While it stays the same, no asset of the plant needs a look. Else each goes by its own fingerprint."""
        files = file_signatures(plant_file, plant_file.plant.file_patterns)
        # Asked for by name: a pattern that matches nothing would list the whole fleet's folder for each plant.
        beside = [path.is_file() and signature(path) for path in map(plant_file.beside, _BESIDE)]
        return fingerprint(self.code_version, plant_file.plant, files, beside)

    def state(self, plant_id: str, asks_remote_lake: bool = False) -> PlantState:
        folder = self.store.plant(plant_id)
        status, manifests = folder.status(), folder.manifests()
        digests = tuple(manifest.digest if manifest else None for manifest in manifests.values())
        try:
            plant_file = load_plant(self.plants, plant_id)
        except InputError as error:
            inputs = self.broken_fingerprint(plant_id, error)
            return PlantState(plant_id, None, inputs, str(error), False, status.failed_on == inputs, digests)
        inputs, errors = self.inputs_fingerprint(plant_file), "\n".join(dict.fromkeys(status.errors.values())) or None
        is_current, has_failed = folder.is_current(inputs, manifests, asks_remote_lake), status.failed_on == inputs
        return PlantState(plant_id, plant_file, inputs, errors, is_current, bool(errors) and has_failed, digests)

    def files_without_a_plant(self) -> list[str]:
        """The names of the reviews and commentary that lie beside no plant file, as after a plant is renamed."""
        known = set(plant_ids(self.plants))
        return sorted(
            path.name
            for suffix in _BESIDE
            for path in self.plants.glob(f"*{suffix}")
            if path.name.removesuffix(suffix) not in known
        )

    def due_sources(self, state: PlantState, is_running: bool = False) -> str:
        """Not empty if a source of the plant is to be asked. Its results are up to date all the same."""
        return due_sources(state.file.plant, self.store.plant(state.id), is_running) if state.file else ""

    def broken_fingerprint(self, plant_id: str, error: InputError) -> str:
        """Of a plant whose file is not valid."""
        return fingerprint(plant_id, str(error).replace(str(self.plants), ""))

    def record_broken(self, plant_id: str, asset: str, error: InputError) -> None:
        """Its stored results stand. It will be run again once the file is mended, even if to what it was."""
        with (folder := self.store.plant(plant_id)).lock():
            assets = folder.status().assets or [asset]
            folder.record(assets, {assets[0]: str(error)}, self.broken_fingerprint(plant_id, error))

    def states(self, asks_remote_lake: bool = False) -> list[PlantState]:
        return [self.state(plant_id, asks_remote_lake) for plant_id in plant_ids(self.plants)]

    def check_plants_folder(self) -> None:
        if not plant_ids(self.plants):
            raise InputError(f"{self.plants}: it has no plant files. Any earlier results stand.")

    def settle(self) -> list[str]:
        """Sets aside the stored plants whose file is gone, and returns them. Those whose file is back return."""
        self.store.catch_up()
        present, gone = set(plant_ids(self.plants)), []
        for plant_id in self.store.stored_plants():
            folder = self.store.plant(plant_id)
            if plant_id not in present and (respelt := self.store.same_plant_among(plant_id, present)):
                folder.respell_as(self.store.plant(respelt))
            elif plant_id not in present:
                if not folder.is_set_aside:
                    self._wake_heirs(folder, present)
                folder.set_aside()
                gone.append(plant_id)
            elif folder.is_set_aside:
                with folder.lock():
                    pass
        return gone

    def _wake_heirs(self, gone: PlantFolder, present: set[str]) -> None:
        """A plant file that was copied before the old one went shares exports with it, and may now take its archive."""
        copies = kept_hashes(gone.archive)
        for heir in map(self.store.plant, present if copies else ()):
            if copies & kept_hashes(heir.archive):
                with heir.lock():
                    heir.asset("raw_scada").expire()

    def results_fingerprint(self, of_plants: int) -> str:
        """From the `results_sum` of all plants. It changes whenever the warehouse would."""
        expectations = list(listing(self.plants, "_expectations.y*ml").values())
        return fingerprint(
            self.code_version,
            expectations,
            list(listing(self.plants, FLEET_COMMENTARY).values()),
            self.store.lake_address,
            of_plants,
        )
