"""Days on which snow, or anything else, covers the pyranometer."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.thermal import FROST_C

_MIN_SHARE_OF_HORIZONTAL = 0.6
"""A pyranometer is covered on a day on which it gets less than this share of the horizontal irradiation. If its plane
typically gets less than the horizontal, the share is of that typical level."""
_MAX_YIELD_FACTOR = 1.2
"""A pyranometer is covered on a day of frost on which the plant's yield by it exceeds its good yield
by this factor."""
_MIN_IRRADIATION_KWH_M2 = 0.5
"""A day shows a covered pyranometer only if the horizontal sensor, or the plant's energy, proves more than this
irradiation, in kWh/m²."""
_MIN_COLD_SHARE = 0.5
"""A covered pyranometer is put down to snow if at least this share of those days had frost."""
_BRIDGE_DAYS = 3
"""Days with a covered pyranometer that are up to this many days apart are one finding, with the days between."""
# The good yield is this quantile of the days' top yields. Half a year on either side has days without snow or outage.
_GOOD_YIELD_QUANTILE, _GOOD_YIELD_WINDOW_DAYS = 0.8, 365


def _covered_days(days: pl.DataFrame) -> pl.DataFrame:
    """The days on which the horizontal sensor, or in frost the plant, saw far more irradiance than the pyranometer.

    Takes the `daily_summary`. Gives `day` and `is_cold`.
    """
    against_horizontal = pl.col("poa_beside_ghi") / pl.col("ghi")
    typical = pl.min_horizontal(against_horizontal.filter(pl.col("ghi") > _MIN_IRRADIATION_KWH_M2).median(), 1)
    good_yield = pl.col("top_yield").rolling_quantile(
        _GOOD_YIELD_QUANTILE, window_size=_GOOD_YIELD_WINDOW_DAYS, min_samples=1, center=True
    )
    # A plant that stood still all that time gets half the yield of its best days.
    good_yield = good_yield.clip(pl.col("top_yield").quantile(0.9) / 2)
    by_horizontal = (pl.col("ghi") > _MIN_IRRADIATION_KWH_M2) & (
        against_horizontal < _MIN_SHARE_OF_HORIZONTAL * typical
    )
    by_power = (pl.col("energy") / good_yield > _MIN_IRRADIATION_KWH_M2) & (
        pl.col("energy") > _MAX_YIELD_FACTOR * good_yield * pl.col("nominal")
    )
    is_cold = pl.col("coldest") < FROST_C
    return days.filter(by_horizontal | (by_power & is_cold)).select("day", is_cold=is_cold)


def covered_sensor(summary: pl.DataFrame, channel: str) -> Iterator[Finding]:
    """A `sensor_covered` finding for each run of covered days, from the whole history's `daily_summary`.

    A dull day between two covered ones shows nothing, and counts as covered.
    """
    days = _covered_days(summary)
    for episode in episodes(days["day"], bridge=_BRIDGE_DAYS):
        is_cold = episode.of(days).select(pl.col("is_cold").fill_null(False).mean() >= _MIN_COLD_SHARE).item()
        cause = "Snow probably covers it" if is_cold else "It is covered, has slipped or has failed"
        message = (
            f"The {channel} sensor sees far less irradiance than the other instruments do {episode}. {cause}. Its "
            "readings of those days are left out."
        )
        yield Finding("sensor_covered", channel, None, episode.first, episode.last, message)
