"""A source's exports: the originals, and with `archive: true` the copies of those that are gone or overwritten."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pvfleet.errors import InputError, located
from pvfleet.locations import stored_signature
from pvfleet.readers.plant_file import PlantFile, natural_order, plant_ids
from pvfleet.readers.scada.exports import Export, originals, version_label
from pvfleet.readers.scada.file import read_scada_file
from pvfleet.readers.scada.summary import Assumptions
from pvfleet.storage.archive import Archive
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.store import Store


def exports_of(file: PlantFile, index: int, folder: Path | None, store: Store | None = None) -> dict[str, Export]:
    """`folder` is the plant's archive. A run gives its `store`, and so has the archive brought up to date.

    That comes before any file is parsed, so that copies are kept even while the plant fails.
    """
    source = file.plant.scada[index]
    with located(f"{file.path}: scada[{index}].files"):
        if not (source.archive and folder):
            return originals(file, index)
        archive = Archive(folder)

        def is_ours(name: str) -> bool:
            return any(file.names(pattern, name) for pattern in source.files)

        if store:
            archive.index.site = fingerprint(file.path.parent.resolve(), file.plant.site)
            for other in _of_renamed_plants(file, store, archive, is_ours):
                archive.adopt(other, is_ours)
        present = originals(file, index, lambda pattern: any(file.names(pattern, name) for name in archive.latest()))
        own = set(filter(is_ours, archive.latest()))
        if store:
            signatures = {name: export.signature for name, export in present.items()}
            archive.take_in(
                signatures, partial(_read, present), partial(_holds_all_of, file, index), own - set(present)
            )
            archive.save()
    exports, latest = dict[str, Export](), archive.latest()
    for copy in sorted(archive.index.copies, key=lambda copy: natural_order(copy.name)):
        kept = Export([int(copy.sha256[:12], 16)], partial(archive.read, copy), is_copy=True)
        is_current = copy.name not in present or present[copy.name].signature == copy.signature
        if copy is latest[copy.name] and is_current:
            exports |= {copy.name: present.get(copy.name, kept)} if copy.name in own or copy.name in present else {}
        elif copy.name in own:
            exports[version_label(copy.name, copy.version)] = kept
    return exports | present


def _read(present: dict[str, Export], name: str) -> bytes:
    with located(name):
        return present[name].read()


def _of_renamed_plants(
    file: PlantFile, store: Store, own: Archive, is_ours: Callable[[str], bool]
) -> Iterator[Archive]:
    """The archives of plants whose file is gone, and which had the same site or read one of the very same files."""
    taken = {store.plant(plant_id).name for plant_id in plant_ids(file.path.parent)}
    for other in (Archive(folder) for folder in sorted(own.folder.parent.glob("*")) if folder.name not in taken):
        if other.index.site == own.index.site or any(
            is_ours(name) and stored_signature(file.path.parent / name) == copy.signature[:2]
            for name, copy in other.latest().items()
        ):
            yield other


def _holds_all_of(file: PlantFile, index: int, name: str, earlier: bytes, later: bytes) -> bool:
    """For a workbook or a Parquet file, whose bytes all change when a row is added."""
    try:
        old, new = (
            read_scada_file(name, content, file.plant.scada[index], file.plant.site.zone, Assumptions()).readings
            for content in (earlier, later)
        )
    except InputError:
        return False
    if old is None or new is None or not set(old.columns) <= set(new.columns):
        return False
    return old.join(new, on=old.columns, how="anti", nulls_equal=True).is_empty()
