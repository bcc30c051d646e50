"""A laboratory log or a field sheet: one file whose columns have known meanings."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from pvfleet.errors import suggestion
from pvfleet.schemas.base import Settings
from pvfleet.schemas.sources import DateOrder, FileFormat
from pvfleet.schemas.units import require_unit

Kind = Literal[
    "text",
    "time",
    "moment",
    "number",
    "percent",
    "percent_or_volts",
    "amperes",
    "share",
    "power",
    "irradiance",
    "temperature",
    "voltage",
    "current",
    "ohm",
    "megohm",
]


def bare(name: str) -> str:
    """A column name without case, spaces and signs. A final + or − becomes pos or neg, as in "Riso+"."""
    text = re.sub(r"[-−]\s*$", "neg", re.sub(r"\+\s*$", "pos", unicodedata.normalize("NFKC", name).casefold()))
    return re.sub(r"[\W_]+", "", text)


@dataclass(frozen=True)
class SheetColumn:
    """A column that a sheet may have: the kind of its values, and how it is recognised."""

    kind: Kind
    also: str = ""
    """Other names that it goes by, with spaces between."""
    required: bool = False
    is_label: bool = False
    """If several columns of the file could be this one, the first is taken."""
    above: str = ""
    """A pattern for the label beside its value, where that is written once above the table."""


def needed(kind: Kind, also: str = "") -> SheetColumn:
    """A column that the sheet must have."""
    return SheetColumn(kind, also, required=True)


def label(also: str = "", above: str = "") -> SheetColumn:
    """An optional column of text, for which the first of several candidates is taken."""
    return SheetColumn("text", also, is_label=True, above=above)


class Sheet(FileFormat):
    """A file whose columns have known meanings. Each subclass lists them in `COLUMNS`."""

    COLUMNS: ClassVar[dict[str, SheetColumn]] = {}
    ALLOWS_GAPS: ClassVar[bool] = False
    """Whether a required column may have empty cells."""
    STANDS_IN: ClassVar[dict[str, str]] = {}
    """For a column that a file lacks, another that is then taken for it."""
    MAY_BE_EMPTY: ClassVar[bool] = False
    """Whether a header without rows is accepted."""
    ROWS_STAND_ALONE: ClassVar[bool] = False
    """Whether a mistyped cell or line makes only its row invalid, and not the whole sheet."""

    file: Annotated[str, Field(min_length=1)]
    """One file, or a glob for several with the same columns."""
    columns: dict[str, str] = Field(default_factory=dict)
    """The file's name for each column that does not go by the documented one."""
    power_unit: Annotated[str, AfterValidator(lambda unit: require_unit(unit, "power").name)] | None = None
    """The unit of power. It is needed unless the header states it."""
    date_order: DateOrder | None = None

    @property
    def zones(self) -> tuple[str | None, str] | None:
        """The declared zone of its times, and the site's. None if its times must be the site's."""
        return None

    def described(self, name: str) -> SheetColumn | None:
        """The column of this name, or None if this kind of sheet has none."""
        return self.COLUMNS.get(name)

    def further_column(self, header: str) -> str | None:
        """The name for a column of a kind that repeats, such as one for each harmonic."""
        return None

    def spellings(self, name: str) -> set[str]:
        """Each name that a column goes by, in the form that `bare` gives."""
        return {bare(spelling) for spelling in (name, *self.COLUMNS[name].also.split())}

    def is_column_name(self, cell: str) -> bool:
        """Whether a cell names one of the columns, with or without a unit after the name."""
        known = {bare(name) for name in self.columns.values()}.union(*map(self.spellings, self.COLUMNS))
        stems = (cell, re.sub(r"[\[(].*", "", cell), re.sub(r"[_ ][^_ ]*$", "", cell))
        return any(bare(stem) in known for stem in stems if stem) or self.further_column(cell) is not None

    @model_validator(mode="after")
    def _columns_are_known(self) -> Self:
        for name in self.columns:
            if self.described(name) is None:
                raise ValueError(f'columns: this sheet has no "{name}". {suggestion(name, self.COLUMNS)}')
        return self


def sheets_in(block: Settings | None) -> list[Sheet]:
    """Every sheet within a block of the plant file, at any depth."""
    values = [value for _, value in block or () if isinstance(value, Settings)]
    return [sheet for value in values for sheet in ([value] if isinstance(value, Sheet) else sheets_in(value))]
