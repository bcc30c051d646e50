"""`pvfleet forget`, the only command that deletes what cannot be computed again."""

import sys
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import click

from pvfleet.cli.console import say
from pvfleet.errors import InputError, listed, suggestion
from pvfleet.locations import is_remote, stored_files
from pvfleet.readers.plant_file import plant_ids
from pvfleet.readers.scada.exports import version_label
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import VANISHED
from pvfleet.storage.archive import Archive, Copy, only_copies
from pvfleet.storage.atomic import remove_empty_folders
from pvfleet.storage.lake import StoredTables
from pvfleet.storage.plant_folder import PlantFolder
from pvfleet.storage.store import Store


def forget(out: Path, plant_id: str, files: Sequence[str], lost: bool, is_agreed: bool) -> None:
    store = Store(out)
    if store.plants_folder is None:
        raise InputError(f"{out}: nothing has been run here. Check --out.")
    store.prepare(store.plants_folder, store.analyses)
    known = {
        *store.stored_plants(),
        *(unquote(path.name) for top in ("history", "archive") for path in out.glob(f"{top}/*")),
    }
    if plant_id not in known:
        raise InputError(f'{out}: nothing is stored of a plant "{plant_id}". {suggestion(plant_id, sorted(known))}')
    folder = store.plant(plant_id)
    present = plant_ids(store.plants_folder) if store.plants_folder.is_dir() else []
    if not (files or lost) and (live := store.same_plant_among(plant_id, present)):
        raise InputError(
            f'{out}: this disk takes "{plant_id}" and "{live}" for one name, so all that is stored belongs to {live}. '
            "Nothing was deleted, and there is nothing to forget."
        )
    if (
        _forget_files(store, folder, files, lost, is_agreed)
        if files or lost
        else _forget_plant(store, folder, is_agreed)
    ):
        store.published.unlink(missing_ok=True)
        say("Done. The results follow at the next run.")
    else:
        say("Nothing was deleted. Add --yes to go ahead.")


def _agrees(is_agreed: bool) -> bool:
    return is_agreed or (sys.stdin.isatty() and click.confirm("Delete these for good?"))


def _size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count > 1e5 else f"{count / 1e3:.1f} kB"


def _forget_plant(store: Store, folder: PlantFolder, is_agreed: bool) -> bool:
    say(f"This would go of {unquote(folder.name)}:", "bold")
    for what, places in folder.everything().items():
        if sizes := [signature[0] for place in places for signature in stored_files(place).values()]:
            say(f"  {what}: {len(sizes)} file(s), {_size(sum(sizes))}")
    if store.plants_folder and (names := only_copies(folder.archive, store.plants_folder)):
        say(f"These are the last copies of {listed(names, 3)}. If the plant was renamed, run it first.", "yellow")
    if not _agrees(is_agreed):
        return False
    with folder.lock():
        for place in (place for places in folder.everything().values() for place in places):
            for path in stored_files(place):
                path.unlink(missing_ok=True)
                remove_empty_folders(
                    path.parent,
                    up_to=folder.out if is_remote(folder.lake) or folder.out in path.parents else folder.lake,
                )
    return True


def _copies_named(archive: Archive, wanted: str) -> dict[str, Copy]:
    """A plain name means the latest version."""
    latest = archive.latest()
    labels = {
        copy.name if copy is latest[copy.name] else version_label(copy.name, copy.version): copy
        for copy in archive.index.copies
    }
    found = {label: copy for label, copy in labels.items() if wanted in (label, version_label(copy.name, copy.version))}
    found = found or {
        label: copy
        for label, copy in labels.items()
        if label.endswith(f"/{Path(wanted).name}") or label == Path(wanted).name
    }
    if len(found) != 1:
        hint = f"It could be {listed(found)}." if found else suggestion(wanted, labels)
        raise InputError(f'the archive has no one copy of "{wanted}". {hint}')
    return found


def _forget_files(store: Store, folder: PlantFolder, files: Sequence[str], lost: bool, is_agreed: bool) -> bool:
    archive = Archive(folder.archive)
    copies = {label: copy for name in files for label, copy in _copies_named(archive, name).items()}
    say(f"This would go of {unquote(folder.name)}:", "bold")
    for label, copy in copies.items():
        is_there = label == copy.name and store.plants_folder and (store.plants_folder / copy.name).exists()
        remark = ". The original is still there, and is read until you remove or replace it" if is_there else ""
        say(f"  the copy of {label}, {_size(copy.size)}{remark}")
    with folder.lock():
        vanished = StoredTables(folder.asset("raw_scada"))[VANISHED] if lost else frame(VANISHED)
    if lost:
        say(f"  the finding that these files are lost: {listed(dict.fromkeys(vanished['file'])) or 'none are'}")
    if not _agrees(is_agreed):
        return False
    with folder.lock():
        archive = Archive(folder.archive)  # a run may have added to it meanwhile
        chosen = {(copy.name, copy.sha256) for copy in copies.values()}
        archive.drop(copy for copy in archive.index.copies if (copy.name, copy.sha256) in chosen)
        archive.index.dropped += vanished["sha256"].unique(maintain_order=True).to_list()
        folder.asset("raw_scada").expire()
        archive.save()
    return True
