"""Brings one asset's stored output for one plant up to date."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from traceback import extract_tb

import polars as pl
from pydantic import JsonValue
from pydantic_core import to_jsonable_python

from pvfleet.assets.engine.catalog import Catalog
from pvfleet.assets.engine.declaration import PlantAsset
from pvfleet.assets.engine.fleet import Fleet, file_signatures
from pvfleet.assets.engine.months import Redo
from pvfleet.assets.engine.step import Step
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile
from pvfleet.storage.contracts import ContractError
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.lake import DamagedPartError, LakeDraft, StoredTables
from pvfleet.storage.manifest import UNCHECKED
from pvfleet.storage.plant_folder import PlantFolder
from pvfleet.storage.tables import InMemory, Tables

_MOST_ROWS_SHOWN = 50


class _TooEarlyError(InputError):
    """A step was launched before its parent. That is no fault of the plant's, so the sensor still runs it."""


@dataclass
class Update:
    """`prepare` makes a draft, and `commit` puts it in the lake. Each records its failure in the plant's status."""

    fleet: Fleet
    catalog: Catalog
    asset: PlantAsset
    file: PlantFile
    draft: LakeDraft | None = None
    """There is none if the plant has no inputs for the asset."""
    work: Mapping[str, object] | None = None
    """There is none if the stored output was reused."""
    charts: Sequence[str] = ()

    @cached_property
    def inputs(self) -> str:
        """Taken before any file is read, so that one that changes meanwhile is read again next time."""
        return self.fleet.inputs_fingerprint(self.file)

    def prepare(self, stored: Mapping[str, StoredTables], redo: Redo) -> None:
        with self._recorded() as folder:
            if self.catalog.applies(self.asset, self.file.plant):
                self.draft = LakeDraft(folder.asset(self.asset.name), self.asset.tables)
                self._fill(self.draft, folder, stored, redo)
                self.charts = list(self.asset.charts(self.draft))

    def commit(self) -> None:
        with self._recorded() as folder:
            if self.draft:
                self.draft.commit()
            folder.record(self.catalog.names_for(self.file.plant), {self.asset.name: None}, self.inputs)

    def _fill(self, draft: LakeDraft, folder: PlantFolder, stored: Mapping[str, StoredTables], redo: Redo) -> None:
        asset, plant, version = self.asset, self.file.plant, self.catalog.code_version(self.asset)
        inputs, files = self.inputs, file_signatures(self.file, asset.files(plant))
        if asset.first:
            asset.first(self.file, self.fleet.store)
        parents: dict[PlantAsset, Tables] = {parent: InMemory(parent.tables) for parent in self.catalog.parents[asset]}
        digests = {}
        for parent in (parent for parent in parents if self.catalog.applies(parent, plant)):
            if not stored[parent.name].manifest.fingerprint:
                raise _TooEarlyError(
                    f"{self.file.path}: {asset.name} needs {parent.name}, which has not been materialized. Run that "
                    "first."
                )
            parents[parent], digests[parent.name] = stored[parent.name], stored[parent.name].manifest.digest
        step = Step(
            asset, self.file, parents, draft, folder, version, draft.previous.memo, redo, archive=folder.archive
        )
        wanted = fingerprint(version, step.plant, digests, files)
        is_same = asset.is_reusable and draft.previous.fingerprint == wanted
        if is_same and not redo and draft.folder.is_intact(draft.previous):
            draft.keep_everything()
            draft.manifest = replace(draft.manifest, inputs=inputs)
            return
        output = step.run()
        self.work = output.work
        for name, (_, content) in output.reports.items():
            draft.write_report(name, content)
        metadata = {
            **{title: str(folder.reports / name) for name, (title, _) in output.reports.items()},
            **output.metadata,
        }
        draft.manifest = replace(
            draft.manifest,
            inputs=inputs,
            fingerprint=wanted,
            zone=plant.site.zone,
            parents=digests,
            metadata={name: _as_json(value) for name, value in metadata.items() if value is not None},
            warnings={name: text for name, text in output.warnings.items() if text}
            | dict.fromkeys(output.unchecked, UNCHECKED),
            memo=output.memo,
        )

    @contextmanager
    def _recorded(self) -> Iterator[PlantFolder]:
        with (folder := self.fleet.store.plant(self.file.id)).lock():
            try:
                yield folder
            except _TooEarlyError:
                raise
            except (Exception, pl.exceptions.PanicException) as error:
                if self.draft and not self.draft.folder.is_pending:
                    self.draft.abandon()
                if isinstance(error, DamagedPartError):
                    error.folder.distrust()
                folder.record(
                    self.catalog.names_for(self.file.plant), {self.asset.name: self._explained(error)}, self.inputs
                )
                raise

    def _explained(self, error: BaseException) -> str:
        place = f"{self.file.path}: {self.asset.name}"
        if isinstance(error, InputError | DamagedPartError):
            return (
                str(error)
                if str(error).startswith((str(self.file.path), self.file.path.name))
                else f"{self.file.path}: {error}"
            )
        if isinstance(error, OSError):
            return f"{place} could not use {error.filename or 'the disk'}: {error.strerror}. Mend that and run again."
        problem = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
        users_files = {
            a.compute.__code__.co_filename
            for a in self.catalog.assets
            if not a.compute.__module__.startswith("pvfleet.")
        }
        lines = [
            f"{Path(at.filename).name}, line {at.lineno}"
            for at in extract_tb(error.__traceback__)
            if at.filename in users_files
        ]
        if lines or self.asset.compute.__code__.co_filename in users_files:
            where = f" at {lines[-1]}" if lines else ""
            return f"{place} failed{where}: {error if isinstance(error, ContractError) else problem}"
        return f"{place} failed, which is a fault in pvfleet ({problem}). pvfleet ui has the details."


def _as_json(value: object) -> JsonValue:
    """A frame becomes its first rows."""
    if isinstance(value, pl.DataFrame):
        shown = value.head(_MOST_ROWS_SHOWN)
        value = shown.with_columns(
            pl.selectors.temporal().cast(pl.String), pl.selectors.float().round_sig_figs(6)
        ).to_dicts()
    converted: JsonValue = to_jsonable_python(
        value, fallback=lambda scalar: scalar.item() if hasattr(scalar, "item") else str(scalar)
    )
    return converted
