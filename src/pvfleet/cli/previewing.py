"""`pvfleet check --preview`: a few days of each source, as they were read."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from pvfleet.methods.sun import clear_sky, sun_over
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.file import read_scada_file
from pvfleet.readers.scada.source import SourceReader
from pvfleet.reports.layout.render import to_html
from pvfleet.reports.pages.preview import preview_page
from pvfleet.schemas.site import Site
from pvfleet.schemas.zones import local
from pvfleet.storage.atomic import write_bytes

_SHOWN = timedelta(days=3)


def write_preview(plant_file: PlantFile, readers: list[SourceReader], folder: Path) -> Path:
    """The readers have read their files. All show the same days if they have any in common."""
    spans = [_span(reader) for reader in readers]
    shared = max(first for first, _ in spans), min(last for _, last in spans)
    sources = []
    for reader, span in zip(readers, spans, strict=True):
        first, last = shared if shared[0] < shared[1] else span
        sources.append(_with_sun(_readings(reader, first, last), plant_file.plant.site))
    path = folder / f"{plant_file.id}.html"
    write_bytes(path, to_html(preview_page(plant_file.plant.name or plant_file.id, plant_file.plant, sources)))
    return path


def _span(reader: SourceReader) -> tuple[datetime, datetime]:
    ends = [end for summary in reader.summaries.values() for end in (summary.first, summary.last) if end]
    return min(ends), max(ends)


def _readings(reader: SourceReader, first: datetime, last: datetime) -> pl.DataFrame:
    """From the middle of that span, since a log often begins before its sensors are wired."""
    start, pieces = max(first, first + (last - first - _SHOWN) / 2), list[pl.DataFrame]()
    files = sorted(
        (summary.first, name)
        for name, summary in reader.summaries.items()
        if summary.first and summary.last and summary.last > start
    )
    for begins, name in files:
        if pieces and begins >= start + _SHOWN:
            break
        rows = read_scada_file(
            name, reader.files[name].read(), reader.source, reader.zone, reader.summaries[name].assumed
        ).readings
        assert rows is not None
        if not pieces:
            start = next(iter(rows["time"].filter(rows["time"] >= start)), rows["time"][-1])
        pieces.append(rows.filter(pl.col("time").is_between(start, start + _SHOWN, "left")))
    names = {sensor: f"{sensor.partition(':')[0]}:{name}" for sensor, name in reader.sensor_names.items()}
    return pl.concat(pieces, how="diagonal").sort("time").rename(names, strict=False)


def _with_sun(rows: pl.DataFrame, site: Site) -> pl.DataFrame:
    """Adds `wall`, the middle of each record, and `sun` from 0 to 1. Without coordinates it shines from 6 to 18."""
    rows = rows.with_columns(wall=local(site.zone, pl.col("time") + pl.duration(milliseconds=500 * pl.col("seconds"))))
    if site.position:
        daylight_shape = clear_sky(sun_over(rows, *site.position), site.altitude_m).ghi
    else:
        hours = (rows["wall"].dt.hour() + rows["wall"].dt.minute() / 60).to_numpy()
        daylight_shape = np.maximum(np.sin(np.pi * (hours - 6) / 12), 0)
    return rows.with_columns(sun=daylight_shape / max(daylight_shape.max(), 1e-9))
