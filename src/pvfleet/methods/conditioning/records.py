"""Quarter-hour records with the corrections applied, and the irradiance and temperature that analyses go by."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from pvfleet.methods.clocks.realign import realigned
from pvfleet.methods.conditioning.reporting import with_reporting_part
from pvfleet.methods.conditioning.stand_ins import StandIn, with_stand_ins
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.methods.events import size_of_the_day
from pvfleet.methods.performance.expected import nameplate_power
from pvfleet.methods.performance.intervals import with_pairs_of_means
from pvfleet.methods.performance.irradiance import PoaEstimate, with_estimated_poa
from pvfleet.methods.quality.combine import combined, with_channels
from pvfleet.methods.quality.flags import Flag
from pvfleet.methods.sensors.module_temperature import NIGHT_AIR
from pvfleet.methods.thermal import STC_TEMPERATURE, module_temperature
from pvfleet.methods.trends.reference import Gains, steady_irradiance
from pvfleet.schemas.channels import flag_column, sensors_in
from pvfleet.schemas.plant import Plant

_REPLACED = ("poa", "ghi", "t_module")


@dataclass(frozen=True)
class Weather:
    """How irradiance and temperature are taken from the sensors."""

    estimate: PoaEstimate | None
    """How in-plane irradiance is estimated, for a plant that does not measure it."""
    gains: Gains
    rear_weight: float
    """The share of the rear irradiance that is added to the front's."""
    temperature: str | None
    """Whether the module's temperature is "measured" or "modelled". It is None without any thermometer."""
    wind: float | None
    """The mean wind speed in m/s, which stands in for missing readings."""
    detached: list[str]
    """Module sensors that came off at some time."""
    heating: float
    """The modules' measured rise above the air, over that of the thermal model."""
    stand_ins: list[StandIn] = field(default_factory=list)

    def attached_sensors(self, columns: Sequence[str]) -> list[str]:
        """The module sensors that never came off."""
        return [sensor for sensor in sensors_in(columns, "t_module") if sensor not in self.detached]


def with_working_sensors(
    intervals: pl.DataFrame, corrections: pl.DataFrame, plant: Plant, estimate: PoaEstimate | None
) -> pl.DataFrame:
    """The records with clocks realigned, failed sensors left out, and `poa` estimated if it is not measured.

    A sensor is flagged `dead` on the days on which the `corrections` leave it out, and its channel is made anew.
    """
    rows = realigned(intervals, corrections, plant)
    failed = corrections.select("day", sensor="left_out").explode("sensor", empty_as_null=False).drop_nulls()
    if failed.height:
        for (sensor,), days in failed.partition_by("sensor", as_dict=True).items():
            flags = pl.col(flag_column(str(sensor)))
            rows = rows.with_columns(pl.when(_on(days)).then(flags | int(Flag.DEAD)).otherwise(flags).name.keep())
        recombined = with_channels(rows, plant)
        changed = {name: _on(failed.filter(pl.col("sensor").str.starts_with(f"{name}:"))) for name in _REPLACED}
        rows = rows.with_columns(
            pl.when(days).then(recombined[name]).otherwise(name).alias(name) for name, days in changed.items()
        )
        rows = with_pairs_of_means(rows, changed["poa"])
    return with_estimated_poa(rows, plant, estimate)


def _on(days: pl.DataFrame) -> pl.Expr:
    return pl.col("day").is_in(days["day"].implode())


def conditioned(
    intervals: pl.DataFrame, corrections: pl.DataFrame, plant: Plant, weather: Weather, inverters: Sequence[Inverter]
) -> pl.DataFrame:
    """The records with all corrections applied, gaps in irradiance filled from stand-ins, and these columns set.

    - `front`: in-plane irradiance in W/m² from the pyranometers that do not drift. Where they have none, `is_steady` is
      false and it is `poa`. `irradiance` adds the weighted rear.
    - `t_module`: the temperature in °C from the sensors that work, or else from the thermal model. `is_t_modelled`
      marks where the model stands in for sensors.
    - `t_trend`: the same without any sensor that ever came off, where possible. A sensor comes off slowly, and the
      days before that is seen would look like a trend.
    - `nominal_per_irradiance`: the nameplate's power for 1 W/m² at `t_module`, for PR.
    - `nominal_kw`: the power of that day's nameplate at `irradiance` and `t_trend`, for trends.
    """
    rows = with_working_sensors(intervals, corrections, plant, weather.estimate)
    rows = with_reporting_part(with_stand_ins(rows, weather.stand_ins, plant), inverters, plant)
    rows = rows.with_columns(front=steady_irradiance(rows.columns, plant, weather.gains))
    rows, front = rows.with_columns(is_steady=pl.col("front").is_not_null()), pl.coalesce("front", "poa")
    rear = weather.rear_weight * pl.col("poa_rear")
    air = pl.col("t_ambient") if "t_ambient" in plant.channels or not weather.detached else _night_air(rows)
    rise = module_temperature(pl.col("poa"), plant.system.thermal, pl.lit(0.0))
    t_module = t_trend = air + rise
    is_modelled = pl.lit(False)
    if weather.temperature != "modelled":
        modelled, is_modelled = air + weather.heating * rise, pl.col("t_module").is_null()
        t_module = t_trend = pl.coalesce("t_module", modelled)
        if weather.detached:
            t_trend = pl.coalesce(combined(weather.attached_sensors(rows.columns)), modelled, "t_module")
    rows = rows.with_columns(
        front=front,
        irradiance=front + rear if weather.rear_weight else front,
        t_trend=t_trend,
        t_module=t_module,
        is_t_modelled=is_modelled & t_module.is_not_null(),
    )
    t_for_pr, t_for_trends = (
        pl.col(c) if weather.temperature else pl.lit(STC_TEMPERATURE) for c in ("t_module", "t_trend")
    )
    return rows.with_columns(
        nominal_per_irradiance=nameplate_power(plant, t_for_pr, pl.lit(1.0)),
        nominal_kw=nameplate_power(plant, t_for_trends) * size_of_the_day(plant),
    )


def _night_air(rows: pl.DataFrame) -> pl.Expr:
    """The air's temperature at night, from all module sensors. One that has come off still shows it."""
    as_read = pl.mean_horizontal(sensors_in(rows.columns, "t_module"))
    return pl.lit(rows.with_columns(t_module=as_read).select(NIGHT_AIR).to_series())
