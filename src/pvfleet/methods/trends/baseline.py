"""What holds for a plant's whole history. If each year had a baseline, the changes would look like a trend."""

from dataclasses import dataclass
from datetime import date

import polars as pl
from pydantic import TypeAdapter

from pvfleet.methods.conditioning.records import Weather
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operating import BASELINE


@dataclass(frozen=True)
class Baseline:
    """The sensors, inverters and limits by which every year of data is judged. It is stored as one JSON cell."""

    weather: Weather
    inverters: list[Inverter]
    clipping_limits: list[tuple[date, float | None]]
    """The clipping limit in kW, from the first day of each size."""
    daylight: list[int]
    irradiance_note: str | None
    temperature_note: str | None
    pyranometers: int
    """How many the irradiance rests on."""
    sensor_doubt_pct_per_year: float
    """The standard error of the irradiance reference's drift."""
    first_day: date | None
    last_day: date | None

    @property
    def table(self) -> pl.DataFrame:
        return frame(BASELINE, [{"json": _STORED.dump_json(self).decode()}])

    @staticmethod
    def of(table: pl.DataFrame) -> "Baseline":
        return _STORED.validate_json(table["json"].item())


_STORED = TypeAdapter(Baseline)
