"""What a plant's long-term results rest on."""

from dataclasses import dataclass
from datetime import date

import polars as pl


@dataclass(frozen=True)
class Basis:
    """The row of `tracking_basis`, which describes each field."""

    irradiance_source: str | None
    irradiance_note: str | None
    sensor_doubt_pct_per_year: float
    rear_weight: float
    module_temperature: str | None
    reference_temperature_c: float | None
    expected_from: str | None
    ceiling_kw: float | None
    first_day: date | None
    last_day: date | None
    reason: str | None
    clock_note: str | None
    temperature_note: str | None
    pyranometers: int

    @staticmethod
    def of(table: pl.DataFrame) -> "Basis":
        return Basis(**table.row(0, named=True))

    @property
    def span(self) -> tuple[date, date]:
        """The first and the last day, of a plant that has data."""
        assert self.first_day and self.last_day
        return self.first_day, self.last_day
