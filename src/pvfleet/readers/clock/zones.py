"""Wall-clock times to UTC, through both daylight-saving changes."""

import re
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from itertools import compress, pairwise

import polars as pl

from pvfleet.errors import InputError
from pvfleet.schemas.base import HOUR, MINUTE
from pvfleet.schemas.zones import instants_of, rules, winter_and_summer

# Only names that mean one thing. CST, IST and BST are understood only where the source's zone uses them.
_NAMED_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "UT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AEST": 10, "AEDT": 11, "JST": 9,
}  # fmt: skip


def offset_seconds(text: str, zone: str) -> int:
    """Seconds east of UTC for "+02:00", "UTC-7", "Z" or a name such as "MDT".

    "DST" means the summer time of `zone`. A name that `zone` uses takes its offset from Python's zone database.
    """
    if match := re.search(r"([+-])(\d{1,2}?):?(\d\d)?\)?$", text):
        return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE)
    if text.upper() == "DST":
        winter, summer = winter_and_summer(zone)
        return int(summer.total_seconds()) + HOUR * (winter == summer)
    for month in (1, 7):  # the zone's names in winter and in summer
        moment = datetime(2020, month, 15, tzinfo=rules(zone))
        if moment.tzname() == text.upper():
            return int((moment.utcoffset() or timedelta()).total_seconds())
    if text.upper() not in _NAMED_HOURS:
        raise InputError(f'the stamps name the zone "{text}", which {zone} is not. Set time.timezone to theirs.')
    return _NAMED_HOURS[text.upper()] * HOUR


def to_utc(wall: pl.Series, zone: str, tags: pl.Series | None = None) -> pl.Series:
    """`wall` times, in the order they were logged, as UTC. Null where the clocks skip that time.

    In a long table each of the `tags` passes through the repeated hour separately.
    """
    first, second = instants_of(wall, zone)
    if not len(ambiguous_rows := (first != second).arg_true()):
        return first
    nights: defaultdict[object, list[int]] = defaultdict(list)
    for row in ambiguous_rows:
        nights[wall[row].date(), None if tags is None else tags[row]].append(row)
    later = [row for night in nights.values() for row in compress(night, _second_pass([wall[row] for row in night]))]
    is_later = pl.int_range(len(wall)).is_in(later)
    return pl.select(pl.when(first <= second).then(pl.when(is_later).then(second).otherwise(first))).to_series()


def _second_pass(times: list[datetime]) -> list[bool]:
    """Which stamps of a repeated hour come after the clocks went back.

    If the stamps step back once, it is those from there on. An hour that comes only once is taken as the first.
    """
    steps_back = [index for index, (a, b) in enumerate(pairwise(times), 1) if b < a]
    if len(steps_back) == 1:
        return [index >= steps_back[0] for index in range(len(times))]
    # Sorted by the wall clock, or hourly: the second of two like stamps is the later.
    seen: Counter[int] = Counter()
    grain = MINUTE if len(times) < 60 else 1  # with fewer rows than minutes, the seconds are jitter
    later = []
    for time in times:
        slot = round((time - times[0]).total_seconds() / grain)
        later.append(seen[slot] % 2 == 1)
        seen[slot] += 1
    return later
