"""A tariff's files of timed prices, which are read as an export with one column would be."""

from dataclasses import asdict

import polars as pl

from pvfleet.errors import InputError, located, suggestion
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.file import read_scada_file
from pvfleet.readers.scada.summary import Assumptions
from pvfleet.readers.tables.files import read_bytes
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.commercial import PriceFile
from pvfleet.schemas.sources import FileFormat, Source
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS


def read_prices(plant_file: PlantFile, settings: PriceFile) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`time`, `end` and `price` for a kWh, and findings on what was left out. Where files overlap, the later wins."""
    form = {name: getattr(settings, name) for name in FileFormat.model_fields if name in settings.model_fields_set}
    # This channel takes any number as it stands.
    channels = {"expected_power": {"columns": [settings.column], "unit": "kW"}}
    source = Source.model_validate({**form, "files": settings.files, "time": settings.time, "channels": channels})
    pieces, findings = [], []
    with located(f"{plant_file.path}: tariff.prices"):
        for path in plant_file.find(settings.files):
            with located(name := plant_file.label(path)):
                found = read_scada_file(name, read_bytes(path), source, plant_file.plant.site.zone, Assumptions())
                if found.undecided:
                    raise found.undecided
                if found.readings is None or len(columns := sensors_in(found.readings.columns)) != 1:
                    hint = suggestion(settings.column, found.summary.header)
                    raise InputError(f'it has no one column "{settings.column}" with prices. {hint}')
            findings += [
                asdict(note) | {"sensor": name, "message": f"{name}: {note.message}"} for note in found.summary.notes
            ]
            price = pl.col(columns[0]) / (1000 if settings.per == "MWh" else 1)
            pieces.append(
                found.readings.select("time", end=pl.col("time") + pl.duration(seconds="seconds"), price=price)
            )
    return pl.concat(pieces).unique("time", keep="last").sort("time"), frame(FINDINGS, findings)
