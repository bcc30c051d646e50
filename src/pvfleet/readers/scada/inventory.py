"""Tables of what a plant's sources turned out to hold."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta

import polars as pl

from pvfleet.readers.scada.exports import name_and_version
from pvfleet.readers.scada.source import SourceReader
from pvfleet.readers.scada.summary import FileSummary
from pvfleet.schemas.channels import channel_of, sensor_column
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS, SENSORS, SOURCE_FILES
from pvfleet.schemas.units import find_unit
from pvfleet.schemas.zones import rules


def sensor_table(readers: Sequence[SourceReader]) -> pl.DataFrame:
    """A row for each sensor, with its source, id, name and the units that its files have.

    Two loggers' columns of one name are two sensors. Each then has its source added to its name.
    """
    rows = []
    for index, reader in enumerate(readers):
        for sensor, name in reader.sensor_names.items():
            units = {summary.sensors[sensor].unit for summary in reader.summaries.values() if sensor in summary.sensors}
            rows.append(
                {
                    "source": index,
                    "id": sensor,
                    "sensor": sensor_column(channel_of(sensor), name),
                    "unit": ", ".join(sorted(units)),
                }
            )
    repeats = Counter(row["sensor"] for row in rows)
    return frame(
        SENSORS,
        [
            row | {"sensor": f"{row['sensor']} (scada[{row['source']}])"} if repeats[row["sensor"]] > 1 else row
            for row in rows
        ],
    )


def _day(instant: datetime | None, zone: str, seconds_before: int = 0) -> date | None:
    return (instant - timedelta(seconds=seconds_before)).astimezone(rules(zone)).date() if instant else None


def file_table(readers: Sequence[SourceReader]) -> pl.DataFrame:
    """The rows of `source_files`: each file's checksum, form, count of records, and first and last day on site."""
    rows = [
        {
            "role": f"scada[{index}]",
            "file": name,
            "sha256": summary.sha256,
            "form": summary.form or None,
            "rows": summary.rows,
            "first_day": _day(summary.first, reader.zone),
            "last_day": _day(summary.last, reader.zone, seconds_before=1),
        }
        for index, reader in enumerate(readers)
        for name, summary in reader.summaries.items()
    ]
    return frame(SOURCE_FILES, rows)


def _wholly_overwritten(reader: SourceReader) -> set[str]:
    """The earlier versions of files that a later version covers from end to end."""
    overwritten = set()
    later: defaultdict[str, list[tuple[datetime, datetime]]] = defaultdict(list)
    for label in sorted(reader.summaries, key=name_and_version, reverse=True):
        name, summary = name_and_version(label)[0], reader.summaries[label]
        if summary.first and summary.last:
            if any(first <= summary.first and summary.last <= last for first, last in later[name]):
                overwritten.add(label)
            later[name].append((summary.first, summary.last))
    return overwritten


def file_findings(readers: Sequence[SourceReader]) -> pl.DataFrame:
    """The findings on how the files were read, and on units that the plant file overrides.

    A note without dates takes those of its file. An earlier version of a file gives no notes if a later one covers it.
    """
    rows = [
        {
            "kind": note.kind,
            "sensor": name,
            "first_day": note.first_day or _day(summary.first, reader.zone),
            "last_day": note.last_day or _day(summary.last, reader.zone, seconds_before=1),
            "message": f"{name}: {note.message}",
        }
        for reader, overwritten in zip(readers, map(_wholly_overwritten, readers), strict=True)
        for name, summary in reader.summaries.items()
        for note in summary.notes
        if name not in overwritten
    ]
    return frame(FINDINGS, [*rows, *(row for reader in readers for row in _overridden_units(reader))]).unique(
        maintain_order=True
    )


def _overridden_units(reader: SourceReader) -> Iterator[dict[str, object]]:
    """The `unit_overridden` findings, where a file states another unit than the plant file.

    There is one for each channel and unit, however many columns and files state it.
    """
    overrides = defaultdict[tuple[str, str, str], list[tuple[str, str, FileSummary]]](list)
    for file, summary in reader.summaries.items():
        for sensor, info in summary.sensors.items():
            if (stated := find_unit(info.stated)) and stated.name != info.unit:
                overrides[channel_of(sensor), info.stated, info.unit].append((info.name, file, summary))
    for (channel, spelling, unit), places in overrides.items():
        column, file, _ = places[0]
        summaries = [summary for _, _, summary in places]
        first = min((summary.first for summary in summaries if summary.first), default=None)
        last = max((summary.last for summary in summaries if summary.last), default=None)
        yield {
            "kind": "unit_overridden",
            "channel": channel,
            "first_day": _day(first, reader.zone),
            "last_day": _day(last, reader.zone, seconds_before=1),
            "message": f'{file} gives "{column}" in {spelling}, and the plant file gives {unit}. {unit} was used.',
        }
