"""Power in the dark: a battery or a generator behind the meter."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.findings.base import Finding, days_with, duration, episodes
from pvfleet.methods.sun import clear_sky, sun_over
from pvfleet.schemas.plant import Plant

_DARK_W_M2 = 5.0
"""Power is in the dark if the irradiance is under this, in W/m². With coordinates, so must be that of a clear sky."""
_DAYLIGHT_W_M2 = 50.0
"""A day shows storage only if its first and last record above this irradiance, in W/m², have power. Otherwise a shifted
clock may have put the power in the dark."""
_MIN_POWER_SHARE = 0.05
"""Power in the dark counts as storage above this share of the highest power."""
_MIN_HOURS_A_DAY = 1.5
"""A day shows storage if it has power in the dark for at least this many hours."""
_MIN_DAYS = 3
"""A `storage` finding needs at least this many such days."""
_BRIDGE_DAYS = 14
"""Days with storage that are up to this many days apart are one finding."""


def dark_power(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each `day` with power in the dark, its `seconds` and median `power` in kW. One more row has the `highest`.

    With coordinates, the sun must be down too, since a pyranometer that dies is also dark. A shifted clock also puts
    power in the dark, but then the first or the last light of the day has none.
    """
    power, irradiance, site = pl.col("power"), pl.col("irradiance"), plant.site
    rows = intervals.select("time", "seconds", "day", "power", irradiance=pl.coalesce("poa", "ghi"))
    if site.position and rows.height:
        by_sun = clear_sky(sun_over(rows, *site.position), site.altitude_m).ghi
        rows = rows.with_columns(irradiance=pl.max_horizontal(irradiance, pl.Series(by_sun)))
    by_day = power.filter(irradiance > _DAYLIGHT_W_M2)
    has_both_ends = ((by_day.first() > 0) & (by_day.last() > 0)).over("day")
    dark = days_with(
        rows.filter(has_both_ends, irradiance < _DARK_W_M2, power > _MIN_POWER_SHARE * power.max()), _MIN_HOURS_A_DAY
    )
    days = dark.group_by("day").agg(pl.sum("seconds"), pl.median("power")).sort("day")
    return pl.concat([days, rows.select(highest=power.max())], how="diagonal")


def battery_findings(days: pl.DataFrame) -> Iterator[Finding]:
    """A `storage` finding for each run of days in all years' `dark_power`."""
    # In a year without production, the meter's noise is its highest power.
    days = days.filter(pl.col("power") > _MIN_POWER_SHARE * pl.max("highest"))
    for episode in episodes(days["day"], bridge=_BRIDGE_DAYS):
        if episode.days >= _MIN_DAYS:
            message = (
                f"The meter shows power in the dark for {duration(episode.of(days))} {episode}, as from a battery. Its "
                "energy counts, but PR, availability and capacity are not the array's. Name the array's own meter as "
                "power, or its inverters alone."
            )
            yield Finding("storage", "power", None, episode.first, episode.last, message)
