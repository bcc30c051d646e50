"""What holds for a plant's whole history. Were each year judged by its own, the steps would look like a trend."""

from dataclasses import dataclass
from datetime import date

import polars as pl
from pydantic import TypeAdapter

from pvfleet.methods.performance.expected import nameplate_power
from pvfleet.methods.performance.irradiance import Estimate
from pvfleet.methods.thermal import module_temperature
from pvfleet.methods.tracking.reference import Gains, steady_irradiance
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.tracking import NORMS

GOOD_LIGHT = (200.0, 1200.0)  # W/m²
MOSTLY = 0.8
_LARGEST_CORRECTED_OUTAGE = 0.08  # a plant of many inverters nearly always has one down


@dataclass(frozen=True)
class Weather:
    """How light and heat are taken from the sensors."""

    estimate: Estimate | None
    gains: Gains
    rear_weight: float
    temperature: str | None
    wind: float | None
    """The mean, which stands in for missing readings."""


@dataclass(frozen=True)
class Levels:
    ceiling_kw: float | None
    best: float | None
    """The 90th percentile of free power over nominal power."""
    plain: dict[str, tuple[float, float]]
    """Of the meter and each inverter, the high power and the usual yield that the year-on-year method filters by."""


@dataclass(frozen=True)
class Norms:
    weather: Weather
    levels: Levels
    daylight: list[int]
    irradiance_note: str | None
    sensor_doubt_pct_per_year: float
    first_day: date | None
    last_day: date | None

    @property
    def table(self) -> pl.DataFrame:
        return frame(NORMS, [{"norms": _STORED.dump_json(self).decode()}])

    @staticmethod
    def of(table: pl.DataFrame) -> "Norms":
        return _STORED.validate_json(table["norms"].item())


_STORED = TypeAdapter(Norms)


def with_weather(rows: pl.DataFrame, plant: Plant, weather: Weather) -> pl.DataFrame:
    """Adds `irradiance`, `nominal_kw` and `nominal_per_irradiance`, and sets `t_module`."""
    front = steady_irradiance(rows.columns, plant, weather.gains)
    modelled = module_temperature(pl.col("poa"), plant.system.thermal)
    heat = pl.col("t_module") if weather.temperature else pl.lit(25.0)
    return rows.with_columns(
        irradiance=front + weather.rear_weight * pl.col("poa_rear") if weather.rear_weight else front,
        t_module=modelled if weather.temperature == "modelled" else pl.col("t_module"),
    ).with_columns(
        nominal_kw=nameplate_power(plant, heat), nominal_per_irradiance=nameplate_power(plant, heat, pl.lit(1.0))
    )


RUNS_FREELY = (
    pl.col("irradiance").is_between(*GOOD_LIGHT)
    & (pl.col("power") > 0)
    & (pl.col("nominal_kw") > 0)
    & pl.col("limit").is_null()
    & (pl.col("down_share") <= _LARGEST_CORRECTED_OUTAGE)
    & (pl.col("paired_seconds") >= MOSTLY * pl.col("seconds"))
    & (pl.col("filled_seconds") == 0)
)
