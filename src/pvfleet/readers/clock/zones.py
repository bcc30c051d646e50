"""Wall-clock times to UTC, through both daylight-saving changes."""

import re
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import polars as pl

from pvfleet.errors import InputError
from pvfleet.schemas.base import HOUR, MINUTE

UTC_TIME = pl.Datetime("us", "UTC")
# Only names that mean one thing. CST, IST and BST must be the source's own.
_NAMED_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "UT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AEST": 10, "AEDT": 11, "JST": 9,
}  # fmt: skip


def offset_seconds(text: str, zone: str) -> int:
    """Seconds east of UTC for "+02:00", "UTC-7", "Z" or a name such as "MDT"."""
    if match := re.search(r"([+-])(\d{1,2}?):?(\d\d)?\)?$", text):
        return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE)
    for month in (1, 7):
        moment = datetime(2020, month, 15, tzinfo=ZoneInfo(zone))
        if moment.tzname() == text.upper():
            return int((moment.utcoffset() or timedelta()).total_seconds())
    if text.upper() not in _NAMED_HOURS:
        raise InputError(f'the stamps name the zone "{text}", which {zone} is not. Set time.timezone to theirs.')
    return _NAMED_HOURS[text.upper()] * HOUR


def to_utc(wall: pl.Series, zone: str, tags: pl.Series | None = None) -> pl.Series:
    """`wall` times, in the order they were logged, as UTC. Null where the clocks skip that time.

    In a long table each tag passes through the repeated hour on its own.
    """
    if zone == "UTC":
        return wall.dt.replace_time_zone("UTC")
    if (offset := _steady_offset(wall, zone)) is not None:
        return (wall - offset).dt.replace_time_zone("UTC")
    certain = wall.dt.replace_time_zone(zone, ambiguous="null", non_existent="null").dt.convert_time_zone("UTC")
    open_rows = (certain.is_null() & wall.is_not_null()).arg_true()
    if open_rows.is_empty():
        return certain
    nights: defaultdict[object, list[int]] = defaultdict(list)
    for row in open_rows:
        nights[wall[row].date(), None if tags is None else tags[row]].append(row)
    rows: list[int] = []
    instants: list[datetime | None] = []
    for night in nights.values():
        times = [wall[row] for row in night]
        rows += night
        instants += [_instant(t, ZoneInfo(zone), fold) for t, fold in zip(times, _second_pass(times), strict=True)]
    by_row = sorted(zip(rows, instants, strict=True), key=lambda pair: pair[0])
    return certain.scatter([row for row, _ in by_row], pl.Series([t for _, t in by_row], dtype=UTC_TIME))


def _steady_offset(wall: pl.Series, zone: str) -> timedelta | None:
    """The zone's offset, if the clocks do not change on or next to these days."""
    first, last, rules = wall.min(), wall.max(), ZoneInfo(zone)
    if not (isinstance(first, datetime) and isinstance(last, datetime)) or (last - first).days > len(wall) / 20:
        return None
    days = range(-1, (last - first).days + 3)
    offsets = {(first + timedelta(days=day)).replace(tzinfo=rules).utcoffset() for day in days}
    return offsets.pop() if len(offsets) == 1 else None


def _second_pass(times: list[datetime]) -> list[bool]:
    """Which stamps of a repeated hour come after the clocks went back."""
    steps_back = [index for index, (a, b) in enumerate(pairwise(times), 1) if b < a]
    if len(steps_back) == 1:
        return [index >= steps_back[0] for index in range(len(times))]
    # Sorted by the wall clock, or hourly: the second of two like stamps is the later.
    seen: Counter[int] = Counter()
    grain = MINUTE if len(times) < 60 else 1
    later = []
    for time in times:
        slot = round((time - times[0]).total_seconds() / grain)
        later.append(seen[slot] % 2 == 1)
        seen[slot] += 1
    return later


def _instant(wall: datetime, zone: ZoneInfo, second_pass: bool) -> datetime | None:
    utc = wall.replace(tzinfo=zone, fold=int(second_pass)).astimezone(ZoneInfo("UTC"))
    return utc if utc.astimezone(zone).replace(tzinfo=None) == wall else None


def standard_zone(zone: str) -> str:
    """The zone's winter offset, spelt as a plant file takes it."""
    winter = min(datetime(2020, month, 15, tzinfo=ZoneInfo(zone)).utcoffset() or timedelta() for month in (1, 7))
    return f"UTC{winter.total_seconds() / HOUR:+g}"
