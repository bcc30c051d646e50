"""The shifts of a plant's clocks over its whole history, told apart from stalls of its trackers."""

import polars as pl

from pvfleet.methods.clocks.lag import daily_misfits, lag_shifts
from pvfleet.methods.clocks.realign import Shift
from pvfleet.methods.clocks.solar import daylight_middles, solar_shifts
from pvfleet.methods.conditioning.corrections import corrections, days_of
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.sensors.trackers import daily_angles, stalls
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.plant import Plant


def _clocks_of_year(intervals: pl.DataFrame, plant: Plant) -> Tables:
    """A year's evidence of shifted clocks and stalled trackers.

    With a pyranometer in the plane, power need only agree with that. The middles of daylight are needed where
    irradiance is estimated from the sun's position, and to check trackers.
    """
    needs_sun = "poa" not in plant.channels or plant.system.tracker
    return {
        "lags": daily_misfits(intervals),
        "middles": daylight_middles(intervals if needs_sun else intervals.clear(), plant.site),
        "angles": daily_angles(intervals, plant),
    }


def shifts_and_stalls(years: Years, plant: Plant) -> tuple[list[Shift], list[Finding]]:
    """The clocks' shifts, and the findings on stalled trackers, over the whole history.

    Both move the day's curve, so either could pass for the other. No tracker moves the horizontal sensor, so days on
    which that is shifted are not searched for stalls. Stalled days are then not searched for shifts. Clocks are
    compared with the in-plane pyranometer if there is one, and otherwise with the sun.
    """
    evidence = years.each(_clocks_of_year, plant)
    ghi_shifted = corrections(list(solar_shifts(evidence["middles"], "ghi", "weather", plant.site)))
    stalled = list(stalls(evidence["angles"].join(ghi_shifted, on="day", how="anti", maintain_order="left")))
    days = evidence["lags" if "poa" in plant.channels else "middles"]
    days = days.filter(~pl.col("day").cast(pl.Date).is_in(days_of(stalled)))
    if "poa" in plant.channels:
        return list(lag_shifts(days)), stalled
    channels = {"power": "power", "weather": "ghi" if "ghi" in plant.channels else "power"}
    channels |= {"inverter_power": "power"} if "inverter_power" in plant.channels else {}
    return [s for clock, channel in channels.items() for s in solar_shifts(days, channel, clock, plant.site)], stalled
