"""How an analysis is declared. Its asset, checks, tables, page section and notebook result all follow from this."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypedDict, Unpack

import polars as pl
from pydantic import JsonValue

from pvfleet.errors import InputError, suggestion
from pvfleet.readers.plant_file import PlantFile
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import Table
from pvfleet.storage.store import Store
from pvfleet.storage.tables import Tables

NOT_PARENTS = ("plant", "step")


@dataclass(frozen=True)
class Output:
    """What an analysis returns. One with a single table and nothing else may return just the frame."""

    tables: Mapping[Table, pl.DataFrame] | Mapping[str, pl.DataFrame] = field(default_factory=dict[str, pl.DataFrame])
    metadata: Mapping[str, object] = field(default_factory=dict)
    """For the Dagster UI, which plots each plant's floats over time and shows frames as tables."""
    warnings: Mapping[str, str] = field(default_factory=dict)
    """For each check in `warns`, what is wrong. Without a text the check passes."""
    reports: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)
    """By file name, a document's title and content. They are listed in the table `reports`."""
    memo: JsonValue = None
    """What it will find in `step.memo` at its next run."""
    work: Mapping[str, object] = field(default_factory=dict)
    """What this run did, such as the files that it read. Unlike `metadata`, a later run does not repeat it."""
    unchecked: Sequence[str] = ()
    """Those of its checks that had nothing to look at."""


class Options(TypedDict, total=False):
    group: str
    tables: Sequence[Table]
    settings: Sequence[str]
    applies: Callable[[Plant], bool]
    internal: Sequence[Table]
    warns: Mapping[str, str]
    section: Callable[..., None]
    lineage: Mapping[str, str]
    files: Callable[[Plant], Sequence[list[str]]]
    gathers: Callable[["PlantAsset"], bool]
    version: Callable[[], str]
    first: Callable[[PlantFile, Store], None]
    is_reusable: bool
    charts: Callable[[Tables], Iterable[str]]


@dataclass(frozen=True, eq=False)
class PlantAsset:
    compute: Callable[..., Any]
    """Its parameters are its parents, `plant` and `step`. Its docstring is the description."""
    tables: Sequence[Table] = ()
    """A parameter of this asset's name receives the first, unless it is typed `Tables`."""
    group: str = "custom"
    settings: Sequence[str] = ()
    """The blocks of the plant file that it reads. `plant` has no others."""
    applies: Callable[[Plant], bool] | None = None
    """By default, where all of its parents do."""
    internal: Sequence[Table] = ()
    """Those of its tables that stay out of the warehouse, as record-level ones always do."""
    warns: Mapping[str, str] = field(default_factory=dict)
    """Further checks, with their descriptions. They warn and never block."""
    section: Callable[..., None] | None = None
    """`section(page, tables)` adds its part to the plant's page."""
    lineage: Mapping[str, str] = field(default_factory=dict)
    """For columns of its first table, the columns that they come from, like "parent.a parent.b"."""
    files: Callable[[Plant], Sequence[list[str]]] = field(default=lambda plant: ())
    """The patterns of the data files that it reads."""
    gathers: Callable[["PlantAsset"], bool] | None = None
    """Every asset that this is true of is a parent too, in `step.parents`. It applies where any of them does."""
    version: Callable[[], str] = str
    """Whatever else should make it run again when it changes."""
    first: Callable[[PlantFile, Store], None] | None = None
    """What a run does before this asset's settings are read or its stored output is reused."""
    is_reusable: bool = True
    """False if it asks something outside the plant's files, and so must run even if those are unchanged."""
    charts: Callable[[Tables], Iterable[str]] = field(default=lambda tables: ())
    """Draws its tables as SVG, for the Dagster UI."""

    def __post_init__(self) -> None:
        if not self.tables or not all(isinstance(table, Table) for table in self.tables):
            raise InputError(f"{self.name}: tables must list what it returns, each made with table().")
        if isinstance(self.settings, str):
            raise InputError(f'{self.name}: settings is a list, like ["{self.settings}"].')
        for setting in set(self.settings) - set(Plant.model_fields):
            hint = suggestion(setting, Plant.model_fields)
            raise InputError(f'{self.name}: settings: a plant file has no block "{setting}". {hint}')

    @property
    def name(self) -> str:
        return self.compute.__name__

    @property
    def description(self) -> str:
        return inspect.cleandoc(self.compute.__doc__ or "")

    @cached_property
    def parameters(self) -> dict[str, object]:
        """Each with its type."""
        return {
            name: parameter.annotation
            for name, parameter in inspect.signature(self.compute, eval_str=True).parameters.items()
        }

    def comes_lazily(self, kind: object) -> bool:
        """Whether a parameter of this type gets the first table as a scan. By default, a record-level one does."""
        return kind is pl.LazyFrame or (self.tables[0].by_month and kind is not pl.DataFrame)

    @cached_property
    def publishes(self) -> list[Table]:
        return [table for table in self.tables if not (table in self.internal or table.by_month or table.beside)]


def plant_asset(**options: Unpack[Options]) -> Callable[[Callable[..., Any]], PlantAsset]:
    """Declares an analysis of one plant. The options are the fields of `PlantAsset`."""
    return lambda compute: PlantAsset(compute, **options)
