"""`pvfleet check`: how each file is read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import polars as pl

from pvfleet.assets.inputs.archived import Readings, exports_of
from pvfleet.assets.inputs.landing import span_of_files
from pvfleet.cli.console import chosen_plants, print_table, say
from pvfleet.cli.previewing import write_preview
from pvfleet.errors import InputError, listed
from pvfleet.methods.capacity.evidence import rows_during
from pvfleet.methods.commissioning.field_sheets import sheet_results
from pvfleet.methods.equipment.devices import Equipment, unclear_equipment
from pvfleet.methods.findings.declared import unusable_events
from pvfleet.methods.inverters.bench import bench_results
from pvfleet.methods.quality.ranges import valid_range
from pvfleet.methods.unused_settings import unused_in_guarantee, unused_in_plant, unused_in_test
from pvfleet.readers.clock.intervals import describe
from pvfleet.readers.listed_sheets import with_listed_sheets
from pvfleet.readers.model import MODEL_CHANNELS, read_plant_models
from pvfleet.readers.plant_file import PlantFile, load_plant
from pvfleet.readers.scada.exports import Export
from pvfleet.readers.scada.inventory import file_findings, file_table, sensor_table
from pvfleet.readers.scada.source import SourceReader
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.schemas.channels import CHANNELS, channel_of, sensors_in
from pvfleet.schemas.events import EventKind
from pvfleet.schemas.plant import Plant
from pvfleet.sources.base import Request
from pvfleet.sources.landing import land, name_of
from pvfleet.storage.archive import Archive
from pvfleet.storage.store import Store

_MOST_IMPOSSIBLE = 0.05  # of a column's readings; more is no glitch


def check_plants(folder: Path, only: Sequence[str], preview: Path | None = None, out: Path | None = None) -> int:
    status = 0
    for plant_id in chosen_plants(folder, only):
        say(f"\n{plant_id}", "bold")
        try:
            _check_plant(load_plant(folder, plant_id), preview, Store(out).plant(plant_id).archive if out else None)
        except InputError as error:
            say(str(error), "red", stderr=True)
            status = 1
    return status


def _check_plant(plant_file: PlantFile, preview: Path | None, archive: Path | None) -> None:
    plant = with_listed_sheets(plant_file, sheets := SheetReader(plant_file))
    if unsettled := plant_file.path.read_bytes().count(b"# CONFIRM:"):
        say(f"  {unsettled} line(s) of {plant_file.path} are still marked CONFIRM.", "yellow")
    readers = [SourceReader(plant_file, index, files) for index, files in enumerate(_exports(plant_file, archive))]
    for index, reader in enumerate(readers):
        _check_source(reader, index, plant.at_its_largest)
    if readers and not any(source.is_fetched for source in plant.scada):
        _check_test_days(file_table(readers), plant)
    if readers and preview:
        say(f"  Preview: {write_preview(plant_file, readers, preview)}")
    for model in read_plant_models(plant_file):
        say(f"  {model.role}: {model.file} ({model.form}), {model.hours.height} rows")
        rows = [
            (name, column, *_span(model.hours[name]))
            for name, column in model.columns.items()
            if name in MODEL_CHANNELS
        ]
        print_table(
            ["  Quantity", "Column", "Lowest", "Highest"],
            [(f"  {name}", *rest) for name, *rest in rows],
            ["Lowest", "Highest"],
        )
    sensors = sensor_table(readers)["sensor"].to_list() if readers else []
    _check_settings(plant, sensors)
    _check_events(plant, sensors)
    _check_sheets(plant_file, sheets)
    if not plant.file_patterns:
        say("  It names no data files.")


def _exports(file: PlantFile, archive: Path | None) -> list[dict[str, Export]]:
    """Of a fetched source, the newest data as it answers now. That is landed in a folder that does not stay."""
    sources, found = file.plant.scada, dict[int, dict[str, Export]]()
    with TemporaryDirectory() as folder:
        samples = Archive(Path(folder))
        for index, source in sorted(enumerate(sources), key=lambda pair: bool(pair[1].service)):
            if source.is_fetched:
                span = span_of_files(file, samples.folder, {}) if source.service else None
                outcome = land(Request(file, source, samples, span=span, is_sample=True), Readings(file, samples))
                if outcome.problem:
                    raise InputError(f"{file.path}: scada[{index}]: {outcome.problem}")
                say(f"  scada[{index}]: {name_of(source)} answers. Its newest data is shown.", "green")
            exports = exports_of(file, index, samples.folder if source.is_fetched else archive)
            found[index] = {name: _in_memory(one) if source.is_fetched else one for name, one in exports.items()}
    return [found[index] for index in range(len(sources))]


def _in_memory(export: Export) -> Export:
    if not export.is_copy:
        return export
    content = export.read()
    return Export(export.signature, export.size, lambda: content, lambda: BytesIO(content))


def _check_test_days(files: pl.DataFrame, plant: Plant) -> None:
    for name, test in plant.capacity_tests.items():
        if rows_during(files, test).is_empty():
            first, last = (bound.date() for bound in test.bounds)
            say(f"  capacity_tests.{name}: no file has data from {first} to {last}.", "yellow")


def _check_settings(plant: Plant, sensors: list[str]) -> None:
    unused = [
        *unused_in_plant(plant, sensors),
        *(
            f"capacity_tests.{name}: {text}"
            for name in plant.capacity_tests
            for text in unused_in_test(plant, name, sensors)
        ),
        *(
            f"guarantees.{name}: {text}"
            for name, guarantee in plant.guarantees.items()
            for text in unused_in_guarantee(plant, guarantee)
        ),
    ]
    for text in unused:
        say(f"  {text}", "yellow")


def _check_events(plant: Plant, sensors: list[str]) -> None:
    if events := plant.declared(*get_args(EventKind)):
        say(f"  events: {', '.join(f'{n} {kind}' for kind, n in Counter(e.kind for e in events).items())}")
    equipment = Equipment.of(plant, sensors)
    if plant.devices:
        kinds = Counter(device.kind for device in equipment.devices.values())
        counts = ", ".join(f"{count} {kind}(s)" for kind, count in kinds.items())
        say(f"  equipment: {counts}, of which {len(equipment.derived)} are derived from the columns")
    for finding in (*unusable_events(plant, sensors), *unclear_equipment(equipment)):
        say(f"    {finding.message}", "yellow")


def _check_sheets(plant_file: PlantFile, reader: SheetReader) -> None:
    bench_results(plant_file.plant.inverter_tests, reader)
    if plant_file.plant.commissioning:
        sheet_results(plant_file.plant, reader)
    for row in reader.outcomes.filter(pl.col("error").is_null()).iter_rows(named=True):
        say(
            f"  {row['role']}: {row['file']}"
            + (f"; not used: {row['unused_columns']}" if row["unused_columns"] else "")
        )
    if errors := reader.outcomes["error"].drop_nulls().to_list():
        raise InputError("\n".join(errors))


def _span(values: pl.Series) -> tuple[str, str]:
    return ("", "") if not values.count() else (f"{values.min():,.7g}", f"{values.max():,.7g}")  # type: ignore[str-bytes-safe]


@dataclass(frozen=True)
class _Seen:
    """Of some readings, by sensor."""

    extremes: pl.DataFrame
    counts: Counter[str]
    impossible: Counter[str]


def _seen_in(readings: pl.DataFrame, plant: Plant) -> _Seen:
    values = readings.select(sensors_in(readings.columns))
    impossible = {
        column.name: int((~column.is_between(*valid_range(channel_of(column.name), plant))).sum())
        for column in values
        if channel_of(column.name) != "energy"
    }
    counts = Counter(values.count().row(0, named=True))
    return _Seen(pl.concat([values.min(), values.max()]), counts, Counter(impossible))


def _check_source(reader: SourceReader, index: int, plant: Plant) -> None:
    seen: dict[str, list[_Seen]] = {}
    for batch in reader.read({}):
        earlier = seen[batch.file] if batch.continues else []
        seen[batch.file] = earlier + ([] if batch.readings is None else [_seen_in(batch.readings, plant)])
    parts = [part for of_source in seen.values() for part in of_source]
    extremes = [part.extremes for part in parts]
    counts, impossible = (
        sum((p.counts for p in parts), Counter[str]()),
        sum((p.impossible for p in parts), Counter[str]()),
    )
    summaries, files, time = [s for s in reader.summaries.values() if s.rows], file_table([reader]), reader.source.time
    orders = {order for summary in summaries for order in (*summary.dates.proven, summary.assumed.order) if order}
    intervals = sum((Counter(summary.intervals) for summary in summaries), Counter[int]())
    zone = (
        "their own UTC offset" if all(summary.states_offset for summary in summaries) else time.timezone or reader.zone
    )
    say(f"  scada[{index}]: {files.height} file(s): {listed(files['file'], 3)}")
    facts = {
        "format and encoding": "; ".join(dict.fromkeys(summary.form for summary in summaries)),
        "time": f"{' + '.join(summaries[0].time_columns)}, in {zone}, marking the {time.label} of each interval",
        "date order": ", ".join(sorted(orders)).replace("_", " ") or "plain from the stamps",
        "interval": ", ".join(f"{describe(seconds)} ({rows:,} rows)" for seconds, rows in intervals.most_common()),
        "span": f"{files['first_day'].min()!s} to {files['last_day'].max()!s}",
    }
    for name, fact in facts.items():
        say(f"    {name}: {fact}")
    ranges = pl.concat(extremes, how="diagonal")
    rows = []
    for sensor, name in sorted(reader.sensor_names.items(), key=lambda item: list(CHANNELS).index(channel_of(item[0]))):
        units = dict.fromkeys(
            f"{s.sensors[sensor].unit} (from {s.sensors[sensor].unit_from})" for s in summaries if sensor in s.sensors
        )
        span = _span(ranges[sensor]) if sensor in ranges.columns else ("", "")
        rows.append(
            (
                f"    {channel_of(sensor)}",
                name,
                ", ".join(units),
                f"{counts[sensor]:,}",
                *span,
                CHANNELS[channel_of(sensor)].unit,
            )
        )
    print_table(
        ["    Channel", "Column", "Read as", "Readings", "Lowest", "Highest", "In"],
        rows,
        ["Readings", "Lowest", "Highest"],
    )
    for sensor, count in impossible.items():
        if count > _MOST_IMPOSSIBLE * counts[sensor]:
            say(
                f'    "{reader.sensor_names[sensor]}": {100 * count / counts[sensor]:.0f} % of its readings are '
                "impossible for this plant. Check its unit.",
                "yellow",
            )
    for message in file_findings([reader])["message"].head(10):
        say(f"    {message}", "yellow")
