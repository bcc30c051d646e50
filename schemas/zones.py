"""Time zones. Python's database decides, by way of pandas. Polars has another, which differs where rules are new."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import polars as pl

from pvfleet.errors import suggestion

if TYPE_CHECKING:
    import pandas as pd

UTC_TIME = pl.Datetime("us", "UTC")
_MAX_OFFSET_HOURS = 14
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?([0-5]\d))?")


@cache
def _names() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime", "Factory"})


def zone_named(name: str) -> str:
    """The stored spelling of a zone. Raises ValueError if there is no such zone.

    An offset of whole hours becomes an Etc zone, whose sign is the opposite: UTC-6 is Etc/GMT+6.
    """
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) <= _MAX_OFFSET_HOURS:
        if int(offset[3] or 0):
            return f"UTC{offset[1]}{int(offset[2])}:{offset[3]}"
        name = f"Etc/GMT{'-' if offset[1] == '+' else '+'}{int(offset[2])}"
    if name not in _names():
        raise ValueError(f'"{name}" is not a time zone. {suggestion(name, ["UTC", *sorted(_names())])}')
    return name


def spelt_offset(offset: timedelta) -> str:
    """An offset as a plant file takes it, such as UTC-6 or UTC+9:30."""
    hours, minutes = divmod(abs(round(offset.total_seconds() / 60)), 60)
    return f"UTC{'-' if offset < timedelta() else '+'}{hours}" + (f":{minutes:02}" if minutes else "")


def rules(zone: str) -> tzinfo:
    """The `tzinfo` of a zone, which may be a name or a fixed offset."""
    if offset := _OFFSET.fullmatch(zone):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return ZoneInfo(zone)


def winter_and_summer(zone: str) -> list[timedelta]:
    """The offsets from UTC without and with daylight saving."""
    return sorted(datetime(2020, month, 15, tzinfo=rules(zone)).utcoffset() or timedelta() for month in (1, 7))


def _in_pandas(times: pl.Series) -> "pd.DatetimeIndex":
    import pandas as pd  # takes a while, which a run with nothing to do must not pay

    return pd.DatetimeIndex(times.dt.cast_time_unit("us").to_numpy())


def wall_clock(instants: pl.Series, zone: str) -> pl.Series:
    """What the zone's clocks show at these instants, as times without a zone."""
    wall = _in_pandas(instants).tz_localize(UTC).tz_convert(rules(zone)).tz_localize(None)
    return pl.Series(instants.name, wall.to_numpy())


def instants_of(wall: pl.Series, zone: str) -> tuple[pl.Series, pl.Series]:
    """The UTC instants of wall-clock times: by the offset before a change of the clocks, and by the offset after it.

    The two are equal except around a change. In a repeated hour the first is the earlier instant. In a skipped hour
    it is the later one.
    """
    times = _in_pandas(wall)

    def by_offset(is_before: bool) -> pl.Series:
        # A skipped time has no offset, and takes that of the day before or the day after.
        away = timedelta(days=-1 if is_before else 1)
        at_time, a_day_away = (
            (times + shift).tz_localize(rules(zone), np.full(len(times), is_before), "NaT").tz_convert(None) - shift
            for shift in (timedelta(), away)
        )
        return pl.Series(wall.name, at_time.where(at_time.notna(), a_day_away).to_numpy()).cast(UTC_TIME)

    return by_offset(True), by_offset(False)


def local(zone: str, instants: pl.Expr | None = None) -> pl.Expr:
    """The site's wall clock at `instants`, by default the `time` column."""
    times = pl.col("time") if instants is None else instants
    return times.map_batches(lambda batch: wall_clock(batch, zone), pl.Datetime("us"), is_elementwise=True)


def zone_name(zone: str) -> str:
    """A zone as a report shows it. Etc/GMT+5 becomes UTC−5, since a reader would mistake its sign."""
    return zone.replace("Etc/GMT+", "UTC−").replace("Etc/GMT-", "UTC+")
