"""The plant file's `equipment`: the devices of a plant, and the columns that each one logs."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from pvfleet.errors import suggestion
from pvfleet.schemas.base import Moment, Names, Positive, Settings, first_instant
from pvfleet.schemas.sheets import Sheet, SheetColumn, needed

DeviceKind = Literal["block", "meter", "inverter", "sensor", "combiner", "mppt", "string", "tracker"]
BELOW_INVERTER = ("combiner", "mppt", "string", "tracker")
Id = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]


class Device(Settings):
    """One device, from a block down to a string or a tracker."""

    id: Id
    """What results and the event log call it."""
    kind: DeviceKind
    columns: Names | None = None
    """Its columns, by name or glob. By default, the column that is named as its id."""
    parent: Id | None = None
    """The block, inverter, input or combiner that it belongs to."""
    name: Id | None = None
    dc_kw: Positive | None = None
    ac_kw: Positive | None = None
    strings: Annotated[int, Field(ge=1)] | None = None
    """How many strings it has."""
    tilt: Annotated[float, Field(ge=0, le=90)] | None = None
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    start: Moment | None = None
    """Its first day of service."""
    end: Moment | None = None
    """Its last day of service."""
    replaces: Id | None = None
    """The device whose place it took."""

    @property
    def first_day(self) -> date | None:
        return self.start and first_instant(self.start).date()

    @property
    def last_day(self) -> date | None:
        return self.end and first_instant(self.end).date()

    @field_validator("kind", mode="before")
    @classmethod
    def _as_typed_in_a_sheet(cls, kind: object) -> object:
        return kind.strip().lower() if isinstance(kind, str) else kind

    @field_validator("columns", mode="before")
    @classmethod
    def _none_for_a_block(cls, columns: object) -> object:
        return None if columns == [] else columns

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError(f"end ({self.end}) is before start ({self.start}). Correct one")
        if self.kind in BELOW_INVERTER and not self.parent:
            raise ValueError(f'the {self.kind} "{self.id}" has no parent. Name the inverter or device that it feeds')
        return self


class StatusCodes(Settings):
    """What the values of the channel `inverter_status` mean."""

    running: list[float] = Field(default_factory=list)
    fault: list[float] = Field(default_factory=list)
    """The inverter has stopped, for a fault in itself or in the grid."""
    limited: list[float] = Field(default_factory=list)
    """The plant's controller limits the inverter, or has switched it off."""
    derating: list[float] = Field(default_factory=list)
    """The inverter limits itself, as in the heat."""

    @model_validator(mode="after")
    def _one_meaning_each(self) -> Self:
        for code, count in Counter(code for _, codes in self for code in set(codes)).items():
            if count > 1:
                raise ValueError(f"the code {code:g} has two meanings. Keep one")
        return self


class EquipmentSheet(Sheet):
    """The equipment as a table, with a column for each key of a device."""

    COLUMNS: ClassVar[dict[str, SheetColumn]] = {
        "id": needed("text", "device equipment deviceid equipmentid"),
        "kind": needed("text", "type devicetype"),
        "columns": SheetColumn("text", "column tags tag"),
        "parent": SheetColumn("text", "block parentid"),
        "name": SheetColumn("text", "label"),
        "dc_kw": SheetColumn("number", "dckwp kwp"),
        "ac_kw": SheetColumn("number"),
        "strings": SheetColumn("number"),
        "tilt": SheetColumn("number"),
        "azimuth": SheetColumn("number"),
        "start": SheetColumn("moment", "from"),
        "end": SheetColumn("moment", "to until"),
        "replaces": SheetColumn("text"),
    }
    MAY_BE_EMPTY: ClassVar[bool] = True


def columns_in_a_cell(cell: str) -> list[str]:
    """The column names in a cell of the sheet. A name may hold a comma, so the whole cell is among them too."""
    return list(dict.fromkeys([cell, *filter(None, map(str.strip, re.split("[,;\n]", cell)))]))


def check_tree(devices: Sequence[Device]) -> None:
    """Raises ValueError for a repeated id, an unknown parent, or a device that replaces or lies within itself."""
    for repeated in (name for name, count in Counter(device.id for device in devices).items() if count > 1):
        raise ValueError(f'the id "{repeated}" is given twice. Give each device its own')
    parents = {device.id: device.parent for device in devices}
    for device in devices:
        if device.parent and device.parent not in parents:
            hint = suggestion(device.parent, parents.keys() - {device.id})
            raise ValueError(f'the parent of "{device.id}" is "{device.parent}", which has no row. {hint}'.rstrip(". "))
        if device.replaces == device.id:
            raise ValueError(f'"{device.id}" replaces itself. Name the device that was there before')
    for device in devices:
        ancestor = device.parent
        for _ in devices:
            if ancestor == device.id:
                raise ValueError(f'"{device.id}" lies within itself. Correct its parent')
            if (ancestor := ancestor and parents[ancestor]) is None:
                break
