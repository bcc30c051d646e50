"""The event log and the equipment, where the plant file names a sheet in place of a list."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import polars as pl
from pydantic import BaseModel, ValidationError

from pvfleet.errors import InputError
from pvfleet.readers.limits import QUOTED_CHARS
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.readers.tables.table import LINE
from pvfleet.schemas.equipment import Device, check_tree, columns_in_a_cell
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.sheets import Sheet

Entry = TypeVar("Entry", bound=BaseModel)
_ANSWERS = dict.fromkeys(("x", "✓", "ja", "oui", "si", "sí", "wahr"), "yes") | dict.fromkeys(
    ("-", "nein", "non", "falsch"), "no"
)


def with_listed_sheets(plant_file: PlantFile, reader: SheetReader | None = None) -> Plant:
    """The plant with its events and equipment as lists, read from their sheets where it names any.

    A sheet that cannot be read is an error, since every result may rest on it.
    """
    plant, reader = plant_file.plant, reader or SheetReader(plant_file)
    converters: dict[str, Callable[[pl.DataFrame], object]] = {"events": _events, "equipment": _devices}
    for block, entries_of in converters.items():
        if isinstance(sheet := vars(plant).get(block), Sheet):
            if (entries := reader(block, sheet, entries_of)) is None:
                raise InputError(reader.outcomes["error"][-1])
            plant = plant.model_copy(update={block: entries})
    return plant


def as_answer(cell: str) -> str:
    """Translates a tick, or a yes or no in another language, into a word that pydantic reads as true or false."""
    return _ANSWERS.get(cell.lower(), cell.removesuffix(".0"))


def _events(rows: pl.DataFrame) -> list[Event]:
    events = []
    for row in rows.iter_rows(named=True):
        keys = {key: row[key] for key in Event.model_fields if row.get(key) is not None}
        if "excused" in keys:
            keys["excused"] = as_answer(keys["excused"])
        # A date that is typed into a column of times shows 00:00. As an instant, such an end would precede its start.
        keys["start"] = keys["start"].removesuffix(" 00:00:00")
        if keys.get("end") == f"{keys['start'][:10]} 00:00:00":
            keys["end"] = keys["end"][:10]
        events.append(_entry(Event, keys, row[LINE]))
    return events


def _devices(rows: pl.DataFrame) -> list[Device]:
    devices = []
    for row in rows.iter_rows(named=True):
        keys = {key: row[key] for key in Device.model_fields if row.get(key) is not None}
        if "columns" in keys:
            keys["columns"] = columns_in_a_cell(keys["columns"])
        devices.append(_entry(Device, keys, row[LINE]))
    try:
        check_tree(devices)
    except ValueError as error:
        raise InputError(f"{str(error).removesuffix('?')}{'?' if str(error).endswith('?') else '.'}") from None
    return devices


def _entry(kind: type[Entry], keys: Mapping[str, object], line: int) -> Entry:
    try:
        return kind.model_validate(keys)
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f'{key} is "{str(keys.get(str(key)))[:QUOTED_CHARS]}": ' for key in problem["loc"][:1])
        raise InputError(f"line {line}: {place}{problem['msg'].removeprefix('Value error, ')}.") from None
