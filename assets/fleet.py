"""A folder of plant files together with its output folder. Light to import: no Dagster, no Polars."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile, load_plant, plant_ids
from pvfleet.storage.fingerprints import file_signature, fingerprint
from pvfleet.storage.store import Store


def inputs_fingerprint(plant_file: PlantFile, files: Sequence[list[str]] | None = None) -> str:
    """Changes with any setting and with any data file, or any of `files`. It opens none of them."""
    signatures: list[object] = []
    for patterns in plant_file.plant.file_patterns if files is None else files:
        try:
            signatures.append({plant_file.label(path): file_signature(path) for path in plant_file.find(patterns)})
        except (InputError, OSError) as error:
            signatures.append(str(error))
    return fingerprint(plant_file.plant, signatures)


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

    @property
    def store(self) -> Store:
        return Store(self.out)

    def state(self, plant_id: str) -> PlantState:
        try:
            plant_file = load_plant(self.plants, plant_id)
        except InputError as error:
            return PlantState(plant_id, None, fingerprint(str(error)), str(error), is_current=False)
        folder, inputs = self.store.plant(plant_id), inputs_fingerprint(plant_file)
        errors = "\n".join(dict.fromkeys(folder.status()[1].values()))
        return PlantState(plant_id, plant_file, inputs, errors or None, folder.is_current(inputs))

    def states(self) -> list[PlantState]:
        return [self.state(plant_id) for plant_id in plant_ids(self.plants)]

    def results_fingerprint(self, states: list[PlantState]) -> str:
        """Changes whenever the warehouse would."""
        expectations = [file_signature(path) for path in sorted(self.plants.glob("_expectations.y*ml"))]
        return fingerprint(
            expectations,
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
