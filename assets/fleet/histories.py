"""The tables of results as they stood. They outlive their plant."""

from collections.abc import Iterator, Mapping
from urllib.parse import unquote

import polars as pl

from pvfleet.schemas.tables.base import Table, dtypes, frame
from pvfleet.schemas.tables.history import DEGRADATION_HISTORY, GUARANTEE_HISTORY
from pvfleet.schemas.tables.verdicts import CAPACITY_TESTS, HISTORY
from pvfleet.storage.history import History
from pvfleet.storage.store import Store
from pvfleet.storage.tracked_history import TrackedHistory


class Histories:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._plants: set[str] = set()
        self._tests: set[tuple[str, str]] = set()

    def note(self, plant_id: str, tables: Mapping[Table, pl.DataFrame]) -> None:
        """Takes in a plant's tables as they are published."""
        self._plants.add(plant_id)
        self._tests.update((plant_id, test) for test in tables.get(CAPACITY_TESTS, frame(CAPACITY_TESTS))["test"])
        TrackedHistory(self._store.plant(plant_id).history).note(tables)

    def tables(self) -> Iterator[tuple[Table, pl.DataFrame]]:
        folders = sorted(path for path in self._store.history.glob("*") if path.is_dir())
        no_versions = pl.DataFrame(schema={"plant": pl.String(), **dtypes(HISTORY)})
        yield HISTORY, pl.concat([no_versions, *(History(folder).replaced(self._tests) for folder in folders)])
        kept = {unquote(folder.name): TrackedHistory(folder) for folder in folders}
        rates = {plant: own.read(DEGRADATION_HISTORY) for plant, own in kept.items()}
        verdicts = {plant: own.replaced_guarantees(plant in self._plants) for plant, own in kept.items()}
        for table, rows in ((DEGRADATION_HISTORY, rates), (GUARANTEE_HISTORY, verdicts)):
            labelled = (
                own.select(pl.repeat(plant, pl.len()).alias("plant"), pl.all())
                for plant, own in (rows | {"": frame(table)}).items()
            )
            yield table, pl.concat(labelled)
