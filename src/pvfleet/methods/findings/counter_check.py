"""An energy channel that disagrees with the integral of power."""

from collections.abc import Iterator

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.findings.base import DetectionContext, Finding, episodes
from pvfleet.methods.performance.counter_gaps import MAX_COUNTER_DIFFERENCE_SHARE
from pvfleet.methods.quality.combine import combined
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in

_MAX_DAILY_DIFFERENCE = 0.15
"""An `energy_mismatch` is reported if the energy channel and the integral of power differ by more than this share on a
single day. Samples of power under broken cloud miss by less."""
_WINDOW_DAYS = 7
"""A smaller difference between energy and power is reported if it lasts, as their sums over this many days show."""
_ROUNDING_KWH = 2.0
"""Energy and power may differ by this many kWh more, since a counter in whole kWh may be off by one at each end."""
_BRIDGE_DAYS = 7
"""Days with an energy mismatch that are up to this many days apart are one finding."""


def both_energies(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """Each day's energy in kWh `by_power` and `by_energy`, the energy channel, over the records that have both."""
    power, energy = (combined(sensors_in(intervals.columns, channel)) for channel in ("power", "energy"))
    hours = pl.col("seconds") / HOUR
    rows = intervals.select("day", by_power=power * hours, by_energy=energy * hours).drop_nulls()
    days = rows.group_by("day").agg(pl.sum("by_power", "by_energy"), exported=pl.col("by_power").clip(0).sum())
    # A counter may or may not subtract what the plant draws at night.
    return days.with_columns(by_power=pl.col("by_energy").clip("by_power", "exported")).sort("day")


def energy_mismatch(days: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """An `energy_mismatch` finding for each run of days on which `both_energies` differ.

    A day counts if it differs by a lot, or if both it and its week differ by more than `MAX_COUNTER_DIFFERENCE_SHARE`.
    """
    apart, size = pl.col("by_energy") - pl.col("by_power"), pl.max_horizontal("by_energy", "by_power")
    week_apart, week_size = (daily.rolling_sum(_WINDOW_DAYS, min_samples=1, center=True) for daily in (apart, size))
    lasts = (week_apart.abs() > MAX_COUNTER_DIFFERENCE_SHARE * week_size + _ROUNDING_KWH) & (
        apart.abs() > MAX_COUNTER_DIFFERENCE_SHARE * size
    )
    off = days.filter(lasts | (apart.abs() > _MAX_DAILY_DIFFERENCE * size + _ROUNDING_KWH))
    for episode in episodes(off["day"], bridge=_BRIDGE_DAYS):
        by_power, by_energy = episode.of(off).select(pl.sum("by_power", "by_energy")).row(0)
        message = (
            f"The energy channel shows {in_digits(by_energy, 6)} kWh {episode}, and power adds up to "
            f"{in_digits(by_power, 6)} kWh. "
            "Power is used. Check both units, and that they are of the same meter."
        )
        yield Finding("energy_mismatch", "energy", None, episode.first, episode.last, message)
