"""A clock that is off against the sun, that shifts, or that differs between power and irradiance."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.clocks import solar
from pvfleet.methods.clocks.realign import Shift
from pvfleet.methods.findings.base import DetectionContext, Finding
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.site import Site

_MIN_OFFSET_MINUTES = 40.0
"""A `clock_offset` is reported if the middle of daylight is at least this many minutes from solar noon. A horizon, or
an array that faces east or west, moves it too. Beside a `poa` sensor, a `clock_shift` of power must be as large."""
_MIN_OFFSET_WITHOUT_LONGITUDE_MINUTES = 200.0
"""Without a longitude, the middle of daylight must be this many minutes from 12:00 standard time. No site is further
from its time zone's meridian."""
_CHECKED_SPAN = timedelta(days=21)
"""A clock's shift is checked against the other channels of its logger over this time before and after it."""
_MIN_CHECKED_DAYS = 3
"""Another channel of the same logger can refute an error of the clock if it has at least this many whole days, on each
side of a shift."""
_MIN_CONFIRMED_SHARE = 0.5
"""Another channel of the same logger refutes an error of the clock if it shows less than this share of it."""
_MIN_DAYS_BESIDE_GAP = 5
"""A shift across a long gap needs this many whole days on each side, since the seasons have moved the middle of
daylight too. With fewer, only a shift of about an hour is reported."""
_HOUR_TOLERANCE_MINUTES = 10
"""A shift across a long gap counts as about an hour if it is within this many minutes of one."""
_SAME_ERROR_DAYS = 7
"""Errors of the clock in two channels are reported once if they start within this many days and are alike in size."""
_SAME_ERROR_MINUTES = 30
"""Two errors of the clock are alike in size if they differ by less than this many minutes."""
_DAYLIGHT_SAVING_MINUTES = (45, 75)  # a shift of this size gets a hint
_LOGGED_AS = {"poa": {"poa"}, "ghi": {"ghi"}, "power": {"power", "energy", "inverter_power"}}


def daylight_middles(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """The evidence for `clock_errors`: the middle of each day's daylight, in each channel."""
    return solar.daylight_middles(intervals, context.plant.site)


def clock_errors(middles: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    """The `clock_shift` and `clock_offset` findings, from all years' `daylight_middles`.

    An error that another channel of the same logger refutes is dropped. One that several channels show is given once.
    """
    site = context.plant.site
    reported: list[tuple[Finding, float]] = []
    for channel in solar.CHANNELS:
        for finding, minutes in _findings(solar.stretches_of(middles, channel, site), channel, site):
            if channel == "power" and "poa" in context.plant.channels and abs(minutes) < _MIN_OFFSET_MINUTES:
                continue  # a limit moves the middle of its day that much, and its lag to irradiance is a better guide
            if _is_contradicted(finding, minutes, middles, context.plant):
                continue
            if not any(_is_same_error(finding, minutes, *earlier) for earlier in reported):
                reported.append((finding, minutes))
                yield finding


def _is_contradicted(finding: Finding, minutes: float, middles: pl.DataFrame, plant: Plant) -> bool:
    """Whether another channel with the same stamps lacks the error, or too few days around a long gap show it.

    Channels of one logger cannot move apart in time. Shade and trackers do move the middle of one channel's day.
    """
    first, last = finding.first_day, finding.last_day
    assert first and last
    loggers = [set(source.declared) for source in plant.scada]
    loggers_of = {channel: [logger for logger in loggers if logger & names] for channel, names in _LOGGED_AS.items()}
    # An offset shows in the days that it covers. A shift is the days after it less the days before it.
    spans = [(first, last)]
    if finding.kind == "clock_shift":
        spans = [(last, last + _CHECKED_SPAN), (first - _CHECKED_SPAN, first - timedelta(days=1))]
    is_across_long_gap = finding.kind == "clock_shift" and last - first > _CHECKED_SPAN
    is_far_from_an_hour = abs(abs(minutes) - 60) > _HOUR_TOLERANCE_MINUTES
    for channel in (name for name in solar.CHANNELS if loggers_of[name] == loggers_of[str(finding.channel)]):
        days = solar.lateness(middles.filter(channel=channel), plant.site)
        sides = [days.filter(pl.col("day").is_between(*span))["late"] for span in spans]
        fewest_days = min(map(len, sides))
        if channel == finding.channel:
            if is_across_long_gap and fewest_days < _MIN_DAYS_BESIDE_GAP and is_far_from_an_hour:
                return True
        elif fewest_days >= _MIN_CHECKED_DAYS:
            shown = as_float(sides[0].median()) - sum(as_float(side.median()) for side in sides[1:])
            if shown / minutes < _MIN_CONFIRMED_SHARE:
                return True
    return False


def _is_same_error(finding: Finding, minutes: float, earlier: Finding, earlier_minutes: float) -> bool:
    """Whether two channels show one error. One logger usually stamps them all."""
    days = abs(((finding.first_day or date.min) - (earlier.first_day or date.min)).days)
    return (
        finding.kind == earlier.kind
        and finding.channel != earlier.channel
        and days <= _SAME_ERROR_DAYS
        and abs(minutes - earlier_minutes) < _SAME_ERROR_MINUTES
    )


def _findings(stretches: list[solar.Stretch], channel: str, site: Site) -> Iterator[tuple[Finding, float]]:
    """A shift between each two stretches, and an offset for each that is far from the sun, with their minutes."""
    limit = _MIN_OFFSET_WITHOUT_LONGITUDE_MINUTES if site.longitude is None else _MIN_OFFSET_MINUTES
    for before, stretch in zip([None, *stretches], stretches, strict=False):
        if before:
            hint = (
                " If it follows daylight saving, set time.timezone to a zone that does."
                if _DAYLIGHT_SAVING_MINUTES[0] < abs(stretch.jump) < _DAYLIGHT_SAVING_MINUTES[1]
                else ""
            )
            first = before.last + timedelta(days=1)
            when = f"on {first}" if first == stretch.first else f"between {first} and {stretch.first}"
            message = (
                f"The clock of {channel} jumps {'forward' if stretch.jump > 0 else 'back'} by about "
                f"{_minutes(stretch.jump)} {when}.{hint}"
            )
            yield Finding("clock_shift", channel, None, first, stretch.first, message), stretch.jump
        if abs(stretch.minutes_late) >= limit:
            message = (
                f"The clock of {channel} is about {_minutes(stretch.minutes_late)} "
                f"{'ahead of' if stretch.minutes_late > 0 else 'behind'} the sun from {stretch.first} to "
                f"{stretch.last}. "
                "Check time.timezone, time.label and the sign of site.longitude."
            )
            yield Finding("clock_offset", channel, None, stretch.first, stretch.last, message), stretch.minutes_late


def _minutes(minutes: float) -> str:
    return f"{round(abs(minutes) / 5) * 5} minutes" if abs(minutes) < 100 else f"{abs(minutes) / 60:.1f} hours"


def clock_mismatch(shifts: Sequence[Shift]) -> Iterator[Finding]:
    """A `clock_mismatch` finding for each of the `lag_shifts`. The inverters get one only if the meter's differs."""
    settled = [shift for shift in shifts if shift.minutes]
    of_meter = [shift for shift in settled if shift.clock == "power"]
    for shift in settled:
        same_as_meter = (
            meter.minutes == shift.minutes and meter.first_day <= shift.last_day and shift.first_day <= meter.last_day
            for meter in of_meter
        )
        if shift.minutes and (shift.clock == "power" or not any(same_as_meter)):
            message = (
                f"{'Power' if shift.clock == 'power' else 'Inverter power'} runs {_minutes(shift.minutes)} "
                f"{'behind' if shift.minutes > 0 else 'ahead of'} irradiance from {shift.first_day} to "
                f"{shift.last_day}. Check time.label and time.timezone of each source, and read_at of an energy "
                "counter. Tracking has realigned it, and capacity tests go by time.shifts alone."
            )
            yield Finding("clock_mismatch", shift.clock, None, shift.first_day, shift.last_day, message)
