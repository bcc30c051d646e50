"""Terminal output. Users' text is shown as text, never as markup or control codes."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pvfleet.errors import InputError, suggestion
from pvfleet.readers.plant_file import plant_ids

_PIPED_WIDTH = 240


def console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    return Console(
        file=stream, markup=False, highlight=False, emoji=False, width=None if stream.isatty() else _PIPED_WIDTH
    )


def plain(value: object, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", "" if value is None else str(value)), style=style)


def say(message: str, style: str = "", stderr: bool = False) -> None:
    console(stderr).print(plain(message, style), soft_wrap=True)


def print_table(names: Sequence[str], rows: Iterable[Sequence[object]], numeric: Sequence[str] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        table.add_column(plain(name), justify="right" if name in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    console().print(table)


def chosen_plants(folder: Path, only: Sequence[str]) -> list[str]:
    known = plant_ids(folder)
    if not known:
        raise InputError(f"{folder}: it has no plant files. Draft one with: pvfleet add EXPORT --plants {folder}")
    for plant_id in only:
        if plant_id not in known:
            raise InputError(f'{folder}: there is no plant "{plant_id}". {suggestion(plant_id, known)}')
    return list(only) or known
