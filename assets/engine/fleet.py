"""A folder of plant files together with its output folder. Light to import: no Dagster, no Polars."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pvfleet.assets.engine.user_modules import user_version
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile, load_plant, plant_ids
from pvfleet.storage.fingerprints import file_signature, fingerprint, package_version
from pvfleet.storage.store import Store

_COMPUTING = ("schemas", "readers", "methods", "reports", "storage", "assets")


def file_signatures(plant_file: PlantFile, files: Sequence[list[str]]) -> list[object]:
    """They change with any file that these patterns name. It opens none of them."""
    signatures: list[object] = []
    for patterns in files:
        try:
            signatures.append({plant_file.label(path): file_signature(path) for path in plant_file.find(patterns)})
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

    @property
    def code_version(self) -> str:
        return package_version(*_COMPUTING) + user_version(self.analyses)

    def inputs_fingerprint(self, plant_file: PlantFile) -> str:
        """While it stays the same, no asset of the plant needs a look. Else each goes by its own fingerprint."""
        return fingerprint(
            self.code_version, plant_file.plant, file_signatures(plant_file, plant_file.plant.file_patterns)
        )

    def state(self, plant_id: str) -> PlantState:
        try:
            plant_file = load_plant(self.plants, plant_id)
        except InputError as error:
            return PlantState(plant_id, None, fingerprint(str(error)), str(error), is_current=False)
        folder, inputs = self.store.plant(plant_id), self.inputs_fingerprint(plant_file)
        errors = "\n".join(dict.fromkeys(folder.status().errors.values()))
        return PlantState(plant_id, plant_file, inputs, errors or None, folder.is_current(inputs))

    def states(self) -> list[PlantState]:
        return [self.state(plant_id) for plant_id in plant_ids(self.plants)]

    def settle(self) -> list[str]:
        """Sets aside the stored plants whose file is gone, and returns them. Those whose file is back return."""
        present, gone = set(plant_ids(self.plants)), []
        for plant_id in self.store.stored_plants():
            folder = self.store.plant(plant_id)
            if plant_id not in present:
                folder.set_aside()
                gone.append(plant_id)
            elif folder.is_set_aside:
                with folder.lock():
                    pass
        return gone

    def results_fingerprint(self, states: list[PlantState]) -> str:
        """Changes whenever the warehouse would."""
        expectations = [file_signature(path) for path in sorted(self.plants.glob("_expectations.y*ml"))]
        return fingerprint(
            self.code_version,
            expectations,
            self.store.lake_address,
            [
                (
                    state.id,
                    state.file and state.file.plant,
                    state.error,
                    state.is_current,
                    [manifest and manifest.digest for manifest in self.store.plant(state.id).manifests().values()],
                )
                for state in states
            ],
        )
