"""`pvfleet add`: a commented plant file from exports, or further sources for a plant that has one."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import polars as pl
import yaml

from pvfleet.cli.console import say
from pvfleet.cli.drafted_database import DatabaseSample, sampled
from pvfleet.cli.drafted_equipment import equipment_sheet
from pvfleet.cli.drafted_lines import CONFIRM, NEXT_STEPS, SCHEMA_FILE, files_lines, plant_lines, quoted, source_lines
from pvfleet.errors import InputError, listed
from pvfleet.readers.draft.channels import Setting
from pvfleet.readers.draft.source import SourceDraft, draft_source
from pvfleet.readers.plant_file import PlantFile, is_plant_id, load_plant, natural_order
from pvfleet.readers.tables.files import read_bytes, read_tables
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.fetched import Database
from pvfleet.schemas.json_schema import plant_schema
from pvfleet.schemas.sources import FileFormat
from pvfleet.schemas.zones import spelt_offset
from pvfleet.storage.atomic import write_bytes

Drafts = list[tuple[Path | DatabaseSample, SourceDraft]]
_MOSTLY_THE_SAME_TIME = 0.5


def add_plant(
    exports: Sequence[Path],
    folder: Path,
    plant_id: str | None,
    zone: str | None,
    label: str | None,
    dc_kw: float | None,
    database: Database | None = None,
) -> None:
    """Only a plant that is named can be added to, since an export's own name may be another plant's by chance."""
    is_named = plant_id is not None
    name = str(database.table).rpartition(".")[2] if database else exports[0].name.split(".")[0]
    plant_id = plant_id or re.sub(r"\W+", "-", name).strip("-_").lower()[:80] or "plant"
    if not is_plant_id(plant_id) or plant_id.startswith("_"):
        raise InputError(
            f'"{plant_id}" cannot be the id of a plant. Use letters, digits, - and _, starting with a letter.'
        )
    short = folder / f"{plant_id}.yml"
    path = short if short.exists() else folder / f"{plant_id}.yaml"
    if path.exists() and not is_named:
        raise InputError(
            f"{path}: it exists already, and was left as it is. Choose another id with --plant, or add this export "
            f"to it with --plant {plant_id}."
        )
    ordered = sorted(dict.fromkeys(exports), key=lambda export: natural_order(export.name))
    origins: list[Path | DatabaseSample] = [*ordered, *([sampled(database, path)] if database else [])]
    drafts = [(export, _drafted(export, label, dc_kw, plant_id)) for export in origins]
    if is_extended := path.exists():
        lines = _extended(path, drafts, zone or dc_kw)
    else:
        offset = next((draft.offset for _, draft in drafts if draft.offset), None)
        question = None if zone else "the site's zone, such as America/Chicago"
        site = Setting(zone or (spelt_offset(offset) if offset else "UTC"), question)
        sources = (f"  {line}" for line in _sources(drafts, folder, set()))
        lines = [*plant_lines(plant_id, site, dc_kw), "scada:", *sources, *NEXT_STEPS]
    lines += _with_equipment(path, drafts, lines)
    write_bytes(path, ("\n".join(lines) + "\n").encode())
    write_bytes(folder / SCHEMA_FILE, plant_schema().encode())
    channels = dict.fromkeys(name for _, draft in drafts for name in draft.channels if name in draft.used)
    say(f"Wrote {path}, with {listed(channels, 10) or 'no channel recognised'}.")
    if channels and not (is_extended or channels.keys() & {"power", "energy", "inverter_power"}):
        say("No column was taken for the plant's output. Name one under channels, or add its export.", "yellow")
    unsettled = sum(CONFIRM in line for line in lines)
    say(f"Settle the {unsettled} line(s) marked CONFIRM, then: pvfleet check --plants {folder} --preview preview")


def _with_equipment(path: Path, drafts: Drafts, lines: list[str]) -> list[str]:
    """Writes the sheet, and gives the plant file's line for it. A sheet or a key that is there already stays."""
    sheet, place = equipment_sheet([draft for _, draft in drafts]), path.with_name(f"{path.stem}-equipment.csv")
    if sheet is None or place.exists() or any(line.startswith("equipment:") for line in lines):
        return []
    write_bytes(place, sheet.write_csv(include_bom=True).encode())
    say(f"Wrote {place}, with {sheet.height} devices. Its column confirm has the guesses.")
    if "tracker" in sheet["kind"]:
        say("For the losses of trackers, give site.latitude, site.longitude and system.tracker.")
    line = f"equipment: {{file: {quoted(glob.escape(place.name))}}}"
    if sheet.filter(pl.col("kind") != "inverter")["parent"].has_nulls():
        return [f"# {line}  {CONFIRM} give each device its parent in that sheet, and then use this line"]
    return [f"{line}  {CONFIRM} the parents and kinds in that sheet"]


def _drafted(export: Path | DatabaseSample, label: str | None, dc_kw: float | None, plant_id: str) -> SourceDraft:
    """Of a workbook or an archive, the first table in which something is recognised."""
    drafts = []
    try:
        name, content = (export.as_posix(), read_bytes(export)) if isinstance(export, Path) else export[:2]
        for table in read_tables(content, FileFormat(), ["column 1"]):
            drafts.append(draft_source(table, name, label, dc_kw, plant_id))
            if drafts[-1].channels:
                return drafts[-1]
    except InputError as error:
        say(f"{export if isinstance(export, Path) else export.name}: {error}", "yellow")
        drafts.append(
            SourceDraft("", time={"label": Setting(label or "start", f"the file could not be read: {error}")})
        )
    return drafts[0]


def _sources(drafts: Drafts, folder: Path, has: set[str]) -> Iterator[str]:
    """Exports with the same columns are one logger's, unless they cover the same time."""
    alike, inverters = list[Drafts](), set[str]()
    for export, draft in drafts:
        if same := next((group for group in alike if draft.reads_like(group[0][1])), None):
            same.append((export, draft))
        else:
            alike.append([(export, draft)])
    for group in alike:
        are_rivals = _cover_the_same_time([draft for _, draft in group])
        for source_files in [[one] for one in group] if are_rivals else [group]:
            draft = max((draft for _, draft in source_files), key=lambda draft: len(draft.channels))
            question = (
                "another export has these columns for the same time. Is it of this plant?" if are_rivals else None
            )
            metered = has | ({"power", "energy"} if has & {"power", "energy"} else set())
            taken = {name for name in draft.used & metered if CHANNELS[name].combine == "sum"}
            names = set(draft.columns_of("inverter_power"))
            if names.isdisjoint(inverters) and {*map(_unnumbered, names)} & {*map(_unnumbered, inverters)}:
                taken.discard("inverter_power")
                draft.channels["inverter_power"].questions.append("taken for further inverters of this plant")
            yield from source_lines(draft, _origin([export for export, _ in source_files], folder, question), taken)
            has, inverters = has | draft.used, inverters | names


def _unnumbered(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _origin(exports: list[Path | DatabaseSample], folder: Path, question: str | None) -> list[str]:
    if isinstance(exports[0], DatabaseSample):
        return exports[0].lines
    return files_lines([_relative(export, folder) for export in exports if isinstance(export, Path)], question)


def _cover_the_same_time(drafts: list[SourceDraft]) -> bool:
    return any(
        min(a[1], b[1]) - b[0] > _MOSTLY_THE_SAME_TIME * (max(a[1], b[1]) - a[0])
        for a, b in pairwise(sorted(draft.span for draft in drafts if draft.span))
    )


def _extended(path: Path, drafts: Drafts, has_plant_options: object) -> list[str]:
    """The file's own lines, with later exports in their source's `files` and new sources at the end of the list."""
    plant_file = load_plant(path.parent, path.stem)
    for source in plant_file.plant.scada:
        read: set[Path] = set()
        with suppress(InputError):
            read = {file.resolve() for file in plant_file.find(source.files)}
        if known := [export for export, _ in drafts if isinstance(export, Path) and export.resolve() in read]:
            raise InputError(f"{path}: it exists already, and reads {known[0]}. It was left as it is.")
    if has_plant_options:
        say("--timezone and --dc-kw are for a new plant, and were not written.", "yellow")
    text = path.read_text(encoding="utf-8-sig")
    has = {name for source in plant_file.plant.scada for name in source.declared}
    text, drafts = _with_later_exports(text, plant_file, drafts)
    lines, new, root = text.splitlines(), list(_sources(drafts, path.parent, has)), yaml.compose(text)
    entries = _value_of(root, "scada")
    if not new:
        return lines
    if entries is None and not plant_file.plant.scada and not getattr(root, "flow_style", False):
        return [*lines, "scada:", *(f"  {line}" for line in new)]
    if not isinstance(entries, yaml.SequenceNode) or entries.flow_style:
        block = "\n".join(new)
        raise InputError(
            f"{path}: its scada is not a list of its own, one entry below the other. Add this to it:\n{block}"
        )
    end = entries.end_mark.line if entries.end_mark.index < len(text) else len(lines)
    while not lines[end - 1].strip() or lines[end - 1].startswith("#"):
        end -= 1
    return [*lines[:end], *(" " * entries.start_mark.column + line for line in new), *lines[end:]]


def _value_of(mapping: yaml.Node | None, key: str) -> yaml.Node | None:
    pairs = mapping.value if isinstance(mapping, yaml.MappingNode) else ()
    return next((value for name, value in pairs if name.value == key), None)


def _with_later_exports(text: str, plant_file: PlantFile, drafts: Drafts) -> tuple[str, Drafts]:
    """An export with a source's columns, for another time, joins that source's `files`. Returns the others too."""
    for index, source in enumerate(plant_file.plant.scada):
        entries = _value_of(yaml.compose(text), "scada")
        files = _value_of(entries.value[index], "files") if isinstance(entries, yaml.SequenceNode) else None
        try:
            found = plant_file.find(source.files)
        except InputError:
            continue
        if not found:
            continue
        known = [_drafted(file, None, None, plant_file.id) for file in dict.fromkeys([found[0], found[-1]])]
        later = [
            export
            for export, draft in drafts
            if isinstance(export, Path)
            and draft.span
            and draft.reads_like(known[-1])
            and not any(_cover_the_same_time([draft, other]) for other in known)
        ]
        # An anchor's value is another source's too.
        if later and files and text[files.start_mark.index] != "&" and not (source.start or source.end):
            patterns = [*source.files, *(glob.escape(_relative(export, plant_file.path.parent)) for export in later)]
            old = text[files.start_mark.index : files.end_mark.index]
            rest = old[len(old.rstrip()) :] + text[files.end_mark.index :]
            text = f"{text[: files.start_mark.index]}{' ' * old.startswith('-')}{quoted(patterns)}{rest}"
            say(f"Added {listed(export.name for export in later)} to scada[{index}], which has the same columns.")
            drafts = [pair for pair in drafts if pair[0] not in later]
    return text, drafts


def _relative(export: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(export.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return export.resolve().as_posix()
