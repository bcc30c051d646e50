"""`pvfleet add`: a commented plant file from an export."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from pvfleet.cli.console import say
from pvfleet.errors import InputError, listed, located
from pvfleet.readers.draft import ChannelGuess, Draft, draft_source
from pvfleet.readers.plant_file import is_plant_id
from pvfleet.readers.tables.files import read_bytes, read_tables
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.json_schema import plant_schema
from pvfleet.schemas.sources import FileFormat

SCHEMA_FILE = "plant.schema.json"
CONFIRM = "CONFIRM"


def add_plant(
    export: Path, folder: Path, plant_id: str | None, zone: str | None, label: str | None, dc_kw: float | None
) -> None:
    plant_id = plant_id or re.sub(r"\W+", "-", export.name.split(".")[0]).strip("-_").lower()[:80] or "plant"
    if not is_plant_id(plant_id) or plant_id.startswith("_"):
        raise InputError(
            f'"{plant_id}" cannot be the id of a plant. Use letters, digits, - and _, starting with a letter.'
        )
    path = folder / f"{plant_id}.yaml"
    if path.exists() or path.with_suffix(".yml").exists():
        raise InputError(
            f"{path}: it exists already, and was left as it is. Choose another id with --plant. For a second logger of "
            "this plant, draft it under another id and move its scada entry over."
        )
    with located(str(export)):
        draft = draft_source(next(read_tables(read_bytes(export), FileFormat())), export.name)
    folder.mkdir(parents=True, exist_ok=True)
    lines = [
        *_plant_lines(draft, plant_id, zone, dc_kw),
        *_source_lines(draft, _relative(export, folder), label, dc_kw),
        *_NEXT_STEPS,
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / SCHEMA_FILE).write_text(plant_schema(), encoding="utf-8")
    say(f"Wrote {path}, with {listed(draft.channels, 10) or 'no channel recognised'}.")
    unsettled = sum(f"# {CONFIRM}:" in line for line in lines)
    say(f"Settle the {unsettled} line(s) marked {CONFIRM}, then: pvfleet check --plants {folder}")


def _relative(export: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(export.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return export.resolve().as_posix()


def _quoted(value: object) -> str:
    """JSON is YAML too, and keeps any name a piece of text."""
    return json.dumps(value, ensure_ascii=False)


def _ask(line: str, question: str, settled: object = None) -> str:
    return line if settled else f"{line}  # {CONFIRM}: {question}"


def _plant_lines(draft: Draft, plant_id: str, zone: str | None, dc_kw: float | None) -> Iterator[str]:
    offset = draft.offset_hours
    guessed_zone = f"UTC{offset:+g}" if offset and offset.is_integer() else "UTC"
    yield f"# yaml-language-server: $schema={SCHEMA_FILE}"
    yield f"# Drafted from an export ({draft.form}). Each line marked {CONFIRM} is a guess that only you can settle."
    yield f"name: {_quoted(plant_id)}"
    yield "site:"
    yield _ask(f"  timezone: {_quoted(zone or guessed_zone)}", "the site's zone, such as America/Chicago", zone)
    yield "  # latitude: 30.3    # with these two, the logger's clock is checked against the sun"
    yield "  # longitude: -97.7"
    yield "system:"
    yield _ask(f"  dc_kw: {f'{dc_kw:.10g}' if dc_kw else ''}", "the DC nameplate. Without it there is no PR", dc_kw)
    yield "  # ac_kw: 6000"


def _source_lines(draft: Draft, file: str, label: str | None, dc_kw: float | None) -> Iterator[str]:
    yield "scada:"
    yield f"  - files: {_quoted(file)}  # a glob such as scada/*.csv takes in later exports too"
    yield "    time:"
    if not draft.time_columns[0].startswith("column "):
        yield f"      column: {_quoted(draft.time_columns)}"
    guessed_label = label or ("end" if draft.is_campbell else "start")
    yield _ask(f"      label: {guessed_label}", "does a stamp mark the start or the end of its interval?", label)
    if draft.offset_hours is None:
        in_utc = re.search("utc|gmt", " ".join(draft.time_columns), re.IGNORECASE)
        yield (
            _ask("      timezone: UTC", "the column's name says so")
            if in_utc
            else "      # timezone: UTC  # if the logger is not on site time"
        )
    if draft.ambiguous_dates:
        yield _ask("      date_order:", f"day_first or month_first? {_quoted(draft.ambiguous_dates)} could be either")
    if draft.pivot:
        yield f"    pivot: {_quoted(draft.pivot)}"
    yield "    channels:"
    for channel, guess in draft.channels.items():
        yield from _channel_lines(channel, guess, dc_kw)
    if not draft.channels:
        yield _ask("      # power: {columns: [NAME], unit: kW}", "no column was recognised. Name them here")
    if draft.unused:
        yield f"    # Not used: {listed(map(_quoted, draft.unused), 40)}"


def _channel_lines(channel: str, guess: ChannelGuess, dc_kw: float | None) -> Iterator[str]:
    kind = CHANNELS[channel]
    yield f"      {channel}:  # {kind.description}"
    yield _ask(
        f"        columns: {_quoted(guess.columns)}",
        "these are summed",
        len(guess.columns) == 1 or channel not in ("power", "energy"),
    )
    peak = "" if guess.peak is None else f"; high readings are about {guess.peak:,.7g}"
    too_large = guess.unit == "kW" and (guess.peak or 0) > (5 * dc_kw if dc_kw else 500_000)
    if guess.unit_basis == "file" and too_large:
        yield _ask("        unit: kW", f"as the file states{peak}, which looks like W. Check its other units too")
    elif guess.unit_basis == "file":
        yield f"        # unit: {guess.unit}  # as the file states{peak}"
    elif guess.unit and not too_large:
        yield _ask(f"        unit: {guess.unit}", f"taken from the column's name{peak}")
    elif kind.needs_unit:
        in_watts = (guess.peak or 0) > (5 * dc_kw if dc_kw else 1500) and not guess.is_counter
        unit = ("W" if in_watts else "kW") + ("h" if channel == "energy" else "")
        yield _ask(f"        unit: {unit}", f"a guess from the size{peak}")
    else:
        yield f"        # unit: {kind.unit}  # assumed{peak}"
    if channel == "energy":
        yield _ask(
            f"        kind: {'counter' if guess.is_counter else 'interval'}",
            "a running total (counter), or per record (interval)?",
        )


_NEXT_STEPS = (
    "# model: {file: pvsyst.csv}",
    "# capacity_tests:",
    "#   acceptance: {start: 2025-05-01, end: 2025-05-06, guarantee_pct: 97}",
)
