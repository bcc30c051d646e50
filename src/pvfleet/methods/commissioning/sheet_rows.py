"""The rows of field sheets. A column that a sheet lacks is None."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import polars as pl

from pvfleet.errors import InputError
from pvfleet.schemas.tables.base import rows_as


@dataclass(kw_only=True)
class SheetRow:
    """What the rows of all field sheets have."""

    file: str | None = None
    line: int = 0
    is_damaged: bool | None = None
    """The line is cut short, or has too many cells."""
    result: str | None = None
    remark: str | None = None
    typed: Mapping[str, str | None] = field(default_factory=dict)
    """The cell of each number as it was typed."""

    def number(self, column: str) -> float | None:
        """The number in this column, or None if the cell holds none."""
        value: float | None = getattr(self, column)
        return value

    def text(self, column: str) -> str:
        """The cell of this number as it was typed, such as ">999"."""
        return self.typed.get(column) or ""


@dataclass(kw_only=True)
class InspectionRow(SheetRow):
    """A row of a checklist or a survey."""

    test: str | None = None
    item: str | None = None
    question: str | None = None
    finding: str | None = None
    value: float | None = None


@dataclass(kw_only=True)
class StringRow(SheetRow):
    """What was measured on one string, or on one conductor."""

    string: str | None = None
    box: str | None = None
    group: str | None = None
    date: str | None = None
    modules: float | None = None
    parallel: float | None = None
    poa: float | None = None
    t_module: float | None = None
    voc_v: float | None = None
    isc_a: float | None = None
    imp_a: float | None = None
    polarity: str | None = None
    continuity_ohm: float | None = None
    combiner_v: float | None = None
    insulation_mohm: float | None = None
    insulation_pos_mohm: float | None = None
    insulation_neg_mohm: float | None = None
    wet_insulation_mohm: float | None = None
    test_voltage_v: float | None = None
    diode_v: float | None = None
    typos: Mapping[str, str] = field(default_factory=dict)
    """By column, the note on a mistyped cell that other readings rest on."""
    naming_error: str | None = None
    """Why the row cannot go by its name, such as that another row has it. It then goes by its file and line."""


Row = TypeVar("Row", bound=SheetRow)


def sheet_rows(kind: type[Row], sheet: pl.DataFrame) -> list[Row]:
    """The sheet's rows as objects of this kind. Columns that end in `_text` go into `typed`."""
    typed = {name.removesuffix("_text"): name for name in sheet.columns if name.endswith("_text")}
    return rows_as(
        kind,
        sheet.with_columns(pl.struct(pl.col(cell).alias(name) for name, cell in typed.items()).alias("typed"))
        if typed
        else sheet,
    )


def by_name(rows: Iterable[Row], name_of: Callable[[Row], str | None], what: str) -> dict[str, Row]:
    """The rows by name. A row without a name, or with that of another, is refused. `what` is the column of names."""
    named: dict[str, Row] = {}
    for row in rows:
        if not (name := name_of(row)):
            raise InputError(f"line {row.line} has readings but no {what}. Name it.")
        if earlier := named.get(name):
            raise InputError(
                f'"{name}" is on line {earlier.line} and on line {row.line}. Keep the reading that counts, or give '
                "each its own name."
            )
        named[name] = row
    return named
