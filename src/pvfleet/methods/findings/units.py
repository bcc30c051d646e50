"""Readings whose size does not fit their unit. They are reported, never rescaled.

Each sensor is judged a month at a time, by the median and by a low and a high quantile of its quarter-hour means.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import accumulate, groupby, pairwise
from math import cos, pi

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_float
from pvfleet.methods.events import rating_of_the_day
from pvfleet.methods.findings.base import DetectionContext, Finding, episodes
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.sensors.failed import MAX_PLAUSIBLE_PR
from pvfleet.methods.timeline import split_months
from pvfleet.schemas.channels import CHANNELS, channel_of, main_sensors, name_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.site import Site

_LOW_QUANTILE = 0.03
"""In the check of units, a sensor's low is this quantile of a month's readings."""
_HIGH_QUANTILE = 0.97
"""In the check of units, a sensor's high is this quantile of a month's readings."""

_MIN_PLAUSIBLE_PR = 0.3
"""An `implausible_unit` is reported if PR stays under this on every day of a month. Snow and outages make single days
as low."""
_MIN_IRRADIATION_KWH_M2 = 0.5
"""A day's PR is checked for plausibility if the day has more than this irradiation, in kWh/m²."""
_PR_BRIDGE_DAYS = 31
"""Days with an implausible PR that are up to this many days apart are one finding."""

_SIGN_FACTOR = 5
"""A meter's sign is reversed if its low lies over this many times as far below zero as its high lies from zero."""
_MIN_REVERSED_SHARE = 0.1
"""A meter's sign is reversed only if its low is further below zero than this share of the nameplate."""
_MIN_REVERSED_W_M2 = 300
"""Without a nameplate, a reversed sign is reported only in a month whose irradiance exceeds this, in W/m²."""
_MAX_NAMEPLATE_FACTOR = 1.5
"""The unit of power is implausible if its high is above this many times the nameplate."""
_MAX_METER_KW = 3e6
"""The unit of power is implausible if its high is above this, in kW, whatever the nameplate."""
_MAX_INVERTER_KW = 2e4
"""Without a nameplate, an inverter's unit is implausible if its high is above this, in kW."""
_MIN_HIGH_SHARE = {"only meter": 0.02, "one of several": 0.002, "inverter": 1e-5}
"""The unit of power is implausible if its high in a sunny month is above zero but under this share of the nameplate."""
_SUNNY_MONTH_W_M2 = 500
"""A month is sunny if its in-plane irradiance exceeds this, in W/m², at some time."""
_MIN_SUNNY_SPAN_DAYS = 2
"""Without a `poa` sensor, a month counts as sunny if its last reading is at least this many days after its first."""

_MAX_IRRADIANCE_W_M2 = 1800
"""The unit of irradiance is implausible if its high is above this, in W/m²."""
_KILOWATT_RANGE = (0.02, 2)
"""Irradiance may be in kW/m² if its high lies in this range, in a month with daylight."""
_MIN_HIGH_OVER_LOW = 5
"""Irradiance may be in kW/m² only if its high is over this many times the size of its low. Otherwise it may be just the
sensor's offset."""
_MIN_DAYLIGHT_POWER_SHARE = 0.1
"""A month has daylight if the high of power is above this share of the nameplate."""
_MIN_HOURS_OF_DAY = 12
"""Without a nameplate, a month has daylight if its readings cover this many hours of the day, unless it is polar."""
_POLAR_LATITUDE = 66
"""From this latitude on, in degrees north or south, a month may have no daylight."""

_KELVIN_MEDIAN = 200
"""A temperature may be in kelvin if its median, read as °C, is above this."""
_MAX_MEDIAN_C = {"air": 48, "module": 75}
"""A temperature may be in °F, or its sensor has failed, if its median, read as °C, is above this."""
_MAX_HIGH_C = {"air": 58, "module": 95}
"""A temperature may be in °F, or its sensor has failed, if its high, read as °C, is above this."""
_MIN_MEDIAN_C = -55
"""A temperature is implausible if its median is under this, in °C."""
_CLIMATE_MARGIN_C = 20.0
"""In a warm climate, a temperature is implausible if its median is more than this, in °C, below what is typical of the
site's latitude, altitude and season."""
_EXTRA_WARM_MARGIN_C = 5
"""In any climate, an air temperature is implausible if its median is above the typical one by `_CLIMATE_MARGIN_C` plus
this many °C."""
_WARM_CLIMATE_C = 15
"""A month's climate is warm above this, in °C. Cold snaps are deep where it is cold anyway."""

_MAX_WIND_M_S = 11
"""Wind may be in km/h or mph if its median is above this, in m/s."""
_MAX_BRIEF_WIND_M_S = 18
"""In a month with only a few days of wind, it may be in km/h or mph if its median is above this, in m/s."""
_MIN_WIND_SPAN_DAYS = 4
"""A month has only a few days of wind if its last reading is less than this many days after its first."""


@dataclass(frozen=True)
class _Month:
    """One sensor's readings in one month, from the `first` day with any to the `last`."""

    first: date
    last: date
    low: float
    median: float
    high: float
    hours_of_day: int
    """How many of the 24 have a reading on some day."""
    high_poa: float
    """The plant's highest in-plane irradiance in that month."""
    high_power: float
    """The high of the plant's power in that month."""


def suspect_months(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """For each `sensor` and month, its `first` and `last` day with readings, and a `remark` if they are implausible."""
    meters, months = sensors_behind(intervals.columns, "power"), _Months(intervals, context.plant.site.zone)
    rows = []
    for sensor in main_sensors(intervals.columns):
        judge = _JUDGES[CHANNELS[channel_of(sensor)].quantity]
        rows += [
            (sensor, month.first, month.last, judge(month, sensor, context.plant.at_its_largest, meters == [sensor]))
            for month in months.of(sensor)
        ]
    schema = {"sensor": pl.String, "first": pl.Date, "last": pl.Date, "remark": pl.String}
    return pl.DataFrame(rows, schema, orient="row")


def implausible_units(months: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """An `implausible_unit` finding for each sensor's run of months with a remark, from all years' `suspect_months`."""
    suspect = months.filter(pl.col("remark").is_not_null().any().over("sensor"))
    for rows in suspect.partition_by("sensor"):
        for is_suspect, group in groupby(rows.iter_rows(named=True), key=lambda month: month["remark"] is not None):
            if is_suspect:
                run = list(group)
                sensor, remark, first, last = run[0]["sensor"], run[0]["remark"], run[0]["first"], run[-1]["last"]
                message = f'From {first} to {last}, "{name_of(sensor)}" {remark} The readings were not rescaled.'
                yield Finding("implausible_unit", channel_of(sensor), name_of(sensor), first, last, message)


def daily_energy(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """The evidence for `implausible_yield`: each day's sums behind PR."""
    return intervals.group_by("day").agg(pl.col("pr_energy_kwh", "pr_irradiation_kwh_m2").sum()).sort("day")


def implausible_yield(days: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """An `implausible_unit` finding for each run of days whose PR is too high, or too low for a whole month.

    Power, irradiance and the nameplate may each look fine and still not fit together.
    """
    if not context.plant.system.dc_kw:
        return
    days = days.filter(pl.col("pr_irradiation_kwh_m2") > _MIN_IRRADIATION_KWH_M2, pl.col("pr_energy_kwh") > 0)
    days = days.with_columns(
        pr=pl.col("pr_energy_kwh") / rating_of_the_day(context.plant, "dc_kw") / pl.col("pr_irradiation_kwh_m2")
    )
    best_of_month = pl.col("pr").max().over(pl.col("day").dt.truncate("1mo"))
    for odd in (days.filter(pl.col("pr") > MAX_PLAUSIBLE_PR), days.filter(best_of_month < _MIN_PLAUSIBLE_PR)):
        for episode in episodes(odd["day"], bridge=_PR_BRIDGE_DAYS):
            message = (
                f"PR is about {in_digits(as_float(episode.of(odd)['pr'].median()), 2)} {episode}, which is not "
                "plausible. Check system.dc_kw and the units of power and irradiance, and that no meter is counted "
                "twice."
            )
            yield Finding("implausible_unit", None, None, episode.first, episode.last, message)


class _Months:
    """The records cut into months once, for all sensors."""

    def __init__(self, intervals: pl.DataFrame, zone: str) -> None:
        self._intervals, months = intervals, split_months(intervals, zone).values()
        self._days, self._hours = intervals["day"].to_numpy(), intervals["time"].dt.hour().to_numpy()
        self._rows = [slice(*ends) for ends in pairwise(accumulate((month.height for month in months), initial=0))]
        # Power is taken like a sensor's `high`: in the last days of a polar night, both are next to nothing.
        highs = (month.select(pl.max("poa"), pl.quantile("power", _HIGH_QUANTILE)).row(0) for month in months)
        self._highs = [[value or 0.0 for value in pair] for pair in highs]

    def of(self, sensor: str) -> Iterator[_Month]:
        values = self._intervals[sensor].to_numpy()
        for rows, highs in zip(self._rows, self._highs, strict=True):
            if not len(present := np.flatnonzero(~np.isnan(values[rows])) + rows.start):
                continue
            days, ordered = self._days[present[[0, -1]]], np.sort(values[present])
            low, high = (
                float(ordered[int(share * (len(ordered) - 1) + 0.5)]) for share in (_LOW_QUANTILE, _HIGH_QUANTILE)
            )
            median = float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
            hours = int(np.count_nonzero(np.bincount(self._hours[present])))
            yield _Month(days[0].item(), days[-1].item(), low, median, high, hours, *highs)


def _power(month: _Month, sensor: str, plant: Plant, only_meter: bool) -> str | None:
    """What is implausible about a month of power or energy, if anything: its sign, or a size far from the nameplate."""
    rating, is_inverter = plant.system.rating_kw, channel_of(sensor) == "inverter_power"
    advice = "Check its unit, and its kind." if channel_of(sensor) == "energy" else "Check its unit."
    is_negative = month.low < -_SIGN_FACTOR * abs(month.high) and month.low < -_MIN_REVERSED_SHARE * (rating or 0)
    if is_negative and (rating or month.high_poa > _MIN_REVERSED_W_M2):
        return (
            f"falls to {in_digits(month.low, 6)} kW and hardly rises above zero. If it counts export as negative, "
            "set scale: -1."
        )
    if rating and month.high > _MAX_NAMEPLATE_FACTOR * rating:
        return f"reaches {in_digits(month.high, 7)} kW, far above the nameplate of {in_digits(rating, 7)} kW. {advice}"
    if month.high > (_MAX_INVERTER_KW if is_inverter and not rating else _MAX_METER_KW):
        return f"reaches {in_digits(month.high, 7)} kW, more than any such equipment makes. {advice}"
    least = _MIN_HIGH_SHARE["only meter" if only_meter else "inverter" if is_inverter else "one of several"]
    sunny = month.high_poa > _SUNNY_MONTH_W_M2 or (
        "poa" not in plant.channels and (month.last - month.first).days >= _MIN_SUNNY_SPAN_DAYS
    )
    if rating and sunny and 0 < month.high < least * rating:
        return f"reaches only {in_digits(month.high, 3)} kW, against a nameplate of {in_digits(rating, 7)} kW. {advice}"
    return None


def _irradiance(month: _Month, sensor: str, plant: Plant, only_meter: bool) -> str | None:
    """What is implausible about a month of irradiance, if anything: more than the sun gives, or the size of kW/m²."""
    if month.high > _MAX_IRRADIANCE_W_M2:
        return f"reaches {in_digits(month.high, 6)} W/m², more than the sun gives. Check its unit."
    rating = plant.system.rating_kw
    if rating:
        has_daylight = month.high_power > _MIN_DAYLIGHT_POWER_SHARE * rating
    else:
        has_daylight = month.hours_of_day >= _MIN_HOURS_OF_DAY and abs(plant.site.latitude or 0) < _POLAR_LATITUDE
    is_like_kilowatts = _KILOWATT_RANGE[0] < month.high < _KILOWATT_RANGE[1]
    if is_like_kilowatts and month.high > _MIN_HIGH_OVER_LOW * abs(month.low) and has_daylight:
        return f"reaches only {in_digits(month.high, 3)} W/m² in daylight. It may be in kW/m²."
    return None


def _typical_air_temperature(site: Site, day: date) -> float | None:
    """A rough zonal climate in °C. It is good enough to tell Fahrenheit from Celsius, and for nothing else.

    T = 27 − 0.55·max(φ − 15, 0) + 0.27·φ·s − 0.004·h, with φ the degrees from the equator and h the altitude in m.
    s = cos(2π (day of the year − 200) / 365), with the opposite sign south of the equator.
    """
    if site.latitude is None:
        return None
    summer = cos(2 * pi * (day.timetuple().tm_yday - 200) / 365) * (1 if site.latitude >= 0 else -1)
    away = abs(site.latitude)
    return 27 - 0.55 * max(away - 15, 0) + 0.27 * away * summer - 0.004 * site.altitude_m


def _temperature(month: _Month, sensor: str, plant: Plant, only_meter: bool) -> str | None:
    """What is implausible about a month of temperatures, if anything: kelvin, Fahrenheit, or far from the climate."""
    place = "air" if channel_of(sensor) == "t_ambient" else "module"
    if month.median > _KELVIN_MEDIAN:
        return f"is typically {month.median:.0f} °C. It may be in kelvin."
    if month.median > _MAX_MEDIAN_C[place] or month.high > _MAX_HIGH_C[place]:
        return f"reaches {month.high:.0f} °C. It may be in °F, or have failed."
    typical = _typical_air_temperature(plant.site, month.first + (month.last - month.first) / 2)
    too_cold = typical is not None and typical > _WARM_CLIMATE_C and month.median < typical - _CLIMATE_MARGIN_C
    too_warm = (
        typical is not None and month.median > typical + _CLIMATE_MARGIN_C + _EXTRA_WARM_MARGIN_C and place == "air"
    )
    if month.median < _MIN_MEDIAN_C or too_cold or too_warm:
        return (
            f"is typically {month.median:.0f} °C, which does not fit the site's climate. Check its unit, or "
            "whether it has failed."
        )
    return None


def _wind(month: _Month, sensor: str, plant: Plant, only_meter: bool) -> str | None:
    """What is implausible about a month of wind, if anything: a gale that lasts."""
    if month.median > (
        _MAX_WIND_M_S if (month.last - month.first).days >= _MIN_WIND_SPAN_DAYS else _MAX_BRIEF_WIND_M_S
    ):
        return f"is typically {month.median:.0f} m/s, a lasting gale. It may be in km/h or mph."
    return None


_JUDGES: dict[str, Callable[[_Month, str, Plant, bool], str | None]] = {
    "power": _power,
    "energy": _power,
    "irradiance": _irradiance,
    "temperature": _temperature,
    "speed": _wind,
}
