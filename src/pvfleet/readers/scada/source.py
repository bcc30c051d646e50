"""All the files of one source. A file that cannot show its date order or interval borrows them from the rest."""

import hashlib
import shlex
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace

import polars as pl

from pvfleet.errors import InputError, located, suggestion
from pvfleet.readers.clock.dates import pooled, settle_order
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.exports import Export, name_and_version, originals
from pvfleet.readers.scada.file import FileReading, read_scada_file
from pvfleet.readers.scada.large_file import LargeFile
from pvfleet.readers.scada.summary import Assumptions, FileSummary, Note
from pvfleet.schemas.channels import sensor_column


@dataclass(frozen=True)
class Batch:
    file: str
    readings: pl.DataFrame | None
    continues: bool = False
    """It adds to the file's earlier batches. Otherwise it takes their place."""


class SourceReader:
    """Reads the files of one `scada` entry, and keeps a summary of each."""

    def __init__(self, plant_file: PlantFile, index: int, files: Mapping[str, Export] | None = None) -> None:
        self.source = plant_file.plant.scada[index]
        self.zone = plant_file.plant.site.zone
        self.place = f"{plant_file.path}: scada[{index}]"
        with located(f"{self.place}.files"):
            self.files = originals(plant_file, self.source.local_files) if files is None else files
        self._plant_id = plant_file.id
        self.summaries: dict[str, FileSummary] = {}

    def read(self, unchanged: Mapping[str, FileSummary]) -> Iterator[Batch]:
        """The readings of each file that is new, changed, or now to be read another way."""
        self.summaries = dict(unchanged)
        waiting = set()
        for name in self.files:
            if name not in unchanged and not (yield from self._read_in_parts(name)):
                reading = self._read(name, Assumptions())
                if reading.undecided:
                    waiting.add(name)
                else:
                    yield Batch(name, reading.readings)
        yield from self._read_with_assumptions(waiting)
        self.summaries = {name: self.summaries[name] for name in self.files}
        self._check_columns()

    def _read_in_parts(self, name: str) -> Generator[Batch, None, bool]:
        """Yields a large file's readings part by part, and returns whether that has read the whole file."""
        large = LargeFile(name_and_version(name)[0], self.source, self.zone)
        for number, readings in enumerate(large.readings(self.files[name])):
            yield Batch(name, readings, continues=number > 0)
        if large.summary:
            self.summaries[name] = large.summary
        return bool(large.summary)

    def _read(self, name: str, assumed: Assumptions) -> FileReading:
        """Reads one file whole. Bad content is an error, but only a note in a version that has been overwritten."""
        export, content = self.files[name], b""
        try:
            reading = read_scada_file(
                name_and_version(name)[0], content := export.read(), self.source, self.zone, assumed
            )
        except InputError as error:
            way_out = f" To drop this copy: pvfleet forget {shlex.quote(self._plant_id)} --file {shlex.quote(name)}"
            if not content or name_and_version(name)[0] == name:
                raise InputError(f"{self.place}: {name}: {error}{way_out * export.is_copy}") from None
            # It has been overwritten since, which is how a bad export is mended.
            note = Note("unreadable_data", f"It was not used: {error}{way_out}")
            reading = FileReading(FileSummary(hashlib.sha256(content).hexdigest(), assumed=assumed, notes=[note]), None)
        self.summaries[name] = reading.summary
        return reading

    def _read_with_assumptions(self, waiting: set[str]) -> Iterator[Batch]:
        """Reads files again with the date order, and then the interval, that the source's other files show.

        These are the `waiting` files, which could not be read alone, and any whose assumptions have changed.
        """
        evidence = pooled([summary.dates for summary in self.summaries.values()])
        for name in self.files:
            before = self.summaries[name]
            order = settle_order(before.dates, evidence) if before.dates.days else None
            if order != before.assumed.order or (name in waiting and before.dates.days):
                reading = self._read(name, Assumptions(order))
                if reading.summary.dates.days:
                    self._refuse(name, reading)
                reading.summary.dates = before.dates
                waiting.add(name)
                if not reading.undecided:
                    waiting.remove(name)
                    yield Batch(name, reading.readings)
        for name in self.files:
            before = self.summaries[name]
            interval = self._neighbouring_interval(name) if before.lacks_interval else None
            if name in waiting or interval != before.assumed.interval:
                reading = self._read(name, replace(before.assumed, interval=interval))
                self._refuse(name, reading)
                reading.summary.dates, reading.summary.lacks_interval = before.dates, True
                yield Batch(name, reading.readings)

    def _refuse(self, name: str, reading: FileReading) -> None:
        if reading.undecided:
            raise InputError(f"{self.place}: {name}: {reading.undecided}")

    def _neighbouring_interval(self, name: str) -> int:
        """The commonest interval in seconds of the nearest file that shows one, or 0 if none does.

        Files whose names sort before this one are tried first.
        """
        names = list(self.files)
        position = names.index(name)
        for other in (*reversed(names[:position]), *names[position:]):
            if self.summaries[other].intervals and not self.summaries[other].lacks_interval:
                return Counter(self.summaries[other].intervals).most_common(1)[0][0]
        return 0

    def _check_columns(self) -> None:
        """Refuses a source that has no readings, or a declared column that none of its files has."""
        matched = {pattern for summary in self.summaries.values() for pattern in summary.matched}
        example = next((name for name, summary in self.summaries.items() if summary.header), None)
        for channel, settings in self.source.declared.items():
            missing = [pattern for pattern in settings.columns if sensor_column(channel, pattern) not in matched]
            if example and missing and not (settings.alternatives and len(missing) < len(settings.columns)):
                others = f" or the {len(self.files) - 1} other file(s)" if len(self.files) > 1 else ""
                raise InputError(
                    f'{self.place}.channels.{channel}: no column matches "{missing[0]}" in {example}{others}. '
                    f"{suggestion(missing[0], self.summaries[example].header)}"
                )
        if not any(summary.rows for summary in self.summaries.values()) and not self.source.service:
            if not self.files:
                raise InputError(f"{self.place}: nothing has been fetched from it yet.")
            raise InputError(
                f"{self.place}: {next(iter(self.files))}: it has no readings. Export it again, or check files and "
                "channels."
            )

    @property
    def sensor_names(self) -> dict[str, str]:
        """Each sensor's id, and its name as the first file that has it spells it."""
        # A service that has not answered yet must not hold up the plant.
        asked = self.source.declared.items() if self.source.service else ()
        names = {sensor_column(channel, settings.columns[0]): settings.columns[0] for channel, settings in asked}
        for summary in self.summaries.values():
            for sensor, info in summary.sensors.items():
                names.setdefault(sensor, info.name)
        return dict(sorted(names.items()))
