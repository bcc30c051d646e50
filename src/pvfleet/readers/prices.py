"""A tariff's files of timed prices, which are read as an export with one column would be."""

import re
from dataclasses import asdict

import polars as pl

from pvfleet.errors import InputError, located, suggestion
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.file import read_scada_file
from pvfleet.readers.scada.summary import Assumptions
from pvfleet.readers.tables.files import read_bytes
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.commercial import PriceFile
from pvfleet.schemas.sources import Channel, FileFormat, Source
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS

_CENTS = r"c|cts?|cents?|c€|€ ?ct|eur ?ct|(?:euro|us) ?cents?|¢|p|pence|[øöo]re|rp|rappen|gr|paise"
_IN_CENTS = re.compile(rf"(?i)(?<![^\W_])({_CENTS})\.?[\s_]*(?:/|per|pro|je)[\s_]*[km]wh")
_PER = re.compile(r"(?i)(?:/|per|pro|je|_)[\s_]*([km]wh)")
_REAL_PRICES_PER_MWH = (-1000, -999)  # these look like a logger's codes, but Australia's market has its floor at -1,000


class _PricesForMwh(Channel):
    def may_read(self, code: float) -> bool:
        lowest, highest = _REAL_PRICES_PER_MWH
        return lowest <= code <= highest


def read_prices(plant_file: PlantFile, settings: PriceFile) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tariff's prices, and the findings on its files.

    The prices have `time`, `end` and `price`, which is in the tariff's currency for a kWh. A cell is multiplied by the
    scale, raised to the floor, and divided by 1,000 if it is for a MWh. Where files overlap, the later name wins.
    """
    source, tariff = _as_source(settings), plant_file.plant.tariff
    pieces, findings, remarks = [], [], dict[str, str]()
    with located(f"{plant_file.path}: tariff.prices"):
        for path in plant_file.find(settings.files):
            with located(name := plant_file.label(path)):
                reading = read_scada_file(name, read_bytes(path), source, plant_file.plant.site.zone, Assumptions())
                if reading.undecided:
                    raise reading.undecided
                if reading.readings is None or len(columns := sensors_in(reading.readings.columns)) != 1:
                    hint = suggestion(settings.column, reading.summary.header)
                    raise InputError(f'it has no one column "{settings.column}" with prices. {hint}')
            findings += [
                asdict(note) | {"sensor": name, "message": f"{name}: {note.message}"} for note in reading.summary.notes
            ]
            info = reading.summary.sensors[columns[0]]
            scale, file_remarks = _scale(f"{info.name} {info.stated}", settings, tariff.currency if tariff else "")
            remarks |= {remark: remarks.get(remark, name) for remark in file_remarks}
            price = (pl.col(columns[0]) * scale).clip(settings.floor) / (1000 if settings.per == "MWh" else 1)
            pieces.append(
                reading.readings.select("time", end=pl.col("time") + pl.duration(seconds="seconds"), price=price)
            )
    findings += [
        {"kind": "unit_overridden", "sensor": name, "message": f"{name}: {remark}"} for remark, name in remarks.items()
    ]
    return pl.concat(pieces).unique("time", keep="last").sort("time"), frame(FINDINGS, findings)


def _as_source(settings: PriceFile) -> Source:
    form = {name: getattr(settings, name) for name in FileFormat.model_fields if name in settings.model_fields_set}
    # This channel takes any number as it stands.
    column = (_PricesForMwh if settings.per == "MWh" else Channel)(columns=[settings.column], unit="kW")
    keys = {"files": settings.files, "time": settings.time, "pivot": settings.pivot}
    return Source.model_validate({**form, **keys, "channels": {"expected_power": column}})


def _scale(header: str, settings: PriceFile, currency: str) -> tuple[float, list[str]]:
    """The factor from a cell to the currency, and a remark wherever the header and the plant file differ.

    A declared `scale` wins and silences the remarks. Otherwise prices whose header says cents are divided by 100,
    unless the currency is itself cents.
    """
    cents, per, remarks = _IN_CENTS.search(header), _PER.search(header), []
    scale = 0.01 if cents and not re.fullmatch(_CENTS, currency, re.IGNORECASE) else 1.0
    if settings.scale is not None:
        return settings.scale, []
    if cents and scale != 1:
        remarks.append(
            f"Its prices are in {cents[0]}, so they were divided by 100 to give {currency}. Set tariff.prices.scale: "
            "0.01 to confirm that."
        )
    if per and per[1].lower() != settings.per.lower():
        remarks.append(
            f"Its header gives prices for a {'kWh' if settings.per == 'MWh' else 'MWh'}, and tariff.prices.per says "
            f"{settings.per}, which was used. Correct that, or set scale: 1 to confirm it."
        )
    return scale, remarks
