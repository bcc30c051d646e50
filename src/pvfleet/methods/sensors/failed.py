"""A pyranometer that dies: it shows far less light than the plant's output proves, and by no steady factor."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.events import rating_of_the_day
from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.quality.combine import site_sensors
from pvfleet.methods.quality.flags import unless_invalid
from pvfleet.methods.thermal import STC_IRRADIANCE
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import channel_of, name_of
from pvfleet.schemas.plant import Plant

MAX_PLAUSIBLE_PR = 1.35
"""A day's PR above this means a failed pyranometer, or an error in a unit or the nameplate. Cold and a bright rear side
together cannot give it."""
_MAX_YIELD_FACTOR = 1.6
"""Without a nameplate, a pyranometer has failed on a day whose yield by it is over this many times the median day's."""
_MIN_ENERGY_SHARE = 0.1
"""A day shows a failed pyranometer only if it has more than this share of a good day's energy. On a darker day the
sensor's offset decides."""
_MAX_STEADY_SPREAD = 1.25
"""Too high a yield is steady if its upper quartile is at most this many times its lower one. A steady factor is an
error of unit or a new size of plant, and no failed pyranometer."""
_MIN_STEADY_DAYS = 5
"""Too high a yield can count as steady once it is seen on this many days, or on half the days of a shorter history."""
_BRIDGE_DAYS = 14
"""Days with a failed pyranometer that are up to this many days apart are one finding, with the days between."""
_DAYS = pl.Schema({"sensor": pl.String(), "day": pl.Date(), "energy": pl.Float64(), "irradiation": pl.Float64()})


def daily_yields(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each in-plane `sensor` and `day`, the plant's `energy` in kWh and the sensor's `irradiation` in kWh/m².

    Only records that have both are summed. A plant with sections gives no rows, since no one pyranometer
    stands for its power.
    """
    hours, tables = pl.col("seconds") / HOUR, [pl.DataFrame(schema=_DAYS)]
    for sensor in () if plant.sections else site_sensors(intervals.columns, "poa", plant):
        both = intervals.select("day", "seconds", "power", irradiance=unless_invalid(sensor)).drop_nulls()
        days = both.group_by("day").agg(
            energy=(pl.col("power").clip(0) * hours).sum(),
            irradiation=(pl.col("irradiance").clip(1) * hours).sum() / STC_IRRADIANCE,
        )
        tables.append(days.sort("day").select(pl.lit(sensor).alias("sensor"), pl.all()))
    return pl.concat(tables)


def failed_pyranometers(yields: pl.DataFrame, plant: Plant) -> Iterator[tuple[str, Finding]]:
    """Each `sensor_failed` finding with its sensor's column, from all years' `daily_yields`.

    A pyranometer has failed on the days on which energy over irradiation is more than the plant can yield, unless that
    is so by a steady factor.
    """
    for (sensor,), days in yields.partition_by("sensor", as_dict=True).items():
        days = days.filter(pl.col("energy") > _MIN_ENERGY_SHARE * pl.col("energy").quantile(0.9))
        days = days.with_columns(kw=pl.col("energy") / pl.col("irradiation"))
        most_kw = pl.coalesce(MAX_PLAUSIBLE_PR * rating_of_the_day(plant, "dc_kw"), _MAX_YIELD_FACTOR * pl.median("kw"))
        too_high = days.filter(pl.col("kw") > most_kw)
        for episode in episodes(too_high["day"], bridge=_BRIDGE_DAYS):
            spread = episode.of(too_high).select(pl.col("kw").quantile(0.75) / pl.col("kw").quantile(0.25)).item()
            if episode.days < min(_MIN_STEADY_DAYS, days.height / 2) or spread > _MAX_STEADY_SPREAD:
                message = (
                    f'"{name_of(str(sensor))}" shows far less irradiance than the plant\'s output needs {episode}. It '
                    "has failed, or is covered. Its readings of those days are left out."
                )
                channel, name = channel_of(str(sensor)), name_of(str(sensor))
                yield str(sensor), Finding("sensor_failed", channel, name, episode.first, episode.last, message)
