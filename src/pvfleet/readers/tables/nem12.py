"""An Australian meter's file in AEMO's NEM12 format, as a table with a column for each register."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.encoding import to_utf8
from pvfleet.readers.tables.delimited import read_delimited
from pvfleet.readers.tables.table import EmptyTableError, Table
from pvfleet.schemas.sources import FileFormat

_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*"?(?:100"?,"?NEM12\b|200"?,"?\w{10,11}"?,"?(?:[A-Z]\w)+"?,)')
_MEANINGS = {"B": " export", "E": " import", "K": " reactive export", "Q": " reactive import"}
_STAMP = "%Y-%m-%dT%H:%M+10:00"  # the market's time has no daylight saving
_MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class _Register:
    nmi: str
    suffix: str
    unit: str
    minutes: int


@dataclass
class _Day:
    values: list[str]
    qualities: list[str]
    """A for actual, N for no data, and E, F or S for a value that was not measured."""


def is_nem12(data: bytes) -> bool:
    """Whether a file starts with NEM12's header record (100) or a register's record (200)."""
    return bool(_START.match(data))


def read_nem12(name: str, data: bytes) -> Iterator[Table]:
    """One table for each length of interval. Columns are named like "B1 export [kWh]", after the NMI if several."""
    if not (days := _days(to_utf8(data)[0].decode().splitlines())):
        raise EmptyTableError("it has no readings.")
    has_several = len({register.nmi for register, _ in days}) > 1
    rows, estimated = dict[int, list[tuple[datetime, str, str | None]]](), 0
    for (register, midnight), day in days.items():
        column = f"{register.suffix}{_MEANINGS.get(register.suffix[:1], '')} [{register.unit}]"
        column, step = f"{register.nmi} {column}" if has_several else column, timedelta(minutes=register.minutes)
        rows.setdefault(register.minutes, []).extend(
            (midnight + number * step, column, None if quality == "N" else value)
            for number, (value, quality) in enumerate(zip(day.values, day.qualities, strict=True))
        )
        estimated += sum(quality in "EFS" for quality in day.qualities)
    form = "NEM12" + f", with {estimated:,} estimated or substituted value(s)" * bool(estimated)
    for minutes, cells in rows.items():
        long = pl.DataFrame(cells, {"time": pl.Datetime, "column": pl.String, "value": pl.String}, orient="row")
        wide = long.pivot("column", index="time", aggregate_function="last").sort("time")
        ends = {"Interval start": pl.col("time"), "Interval end": pl.col("time") + timedelta(minutes=minutes)}
        text = wide.select(*(end.dt.strftime(_STAMP).alias(name) for name, end in ends.items()), pl.exclude("time"))
        yield replace(read_delimited(name, text.write_csv().encode(), FileFormat(), ()), form=form)


def _days(lines: list[str]) -> dict[tuple[_Register, datetime], _Day]:
    """The values of each register and day. A day that comes again takes the place of the earlier one.

    A 200 record begins a register, and a 300 record holds one of its days. A 400 record gives the quality of a range of
    that day's intervals.
    """
    days, register, day = dict[tuple[_Register, datetime], _Day](), None, None
    for line, row in enumerate(csv.reader(lines), 1):
        kind = row[0].strip() if row else ""
        try:
            if kind == "200":
                register = _Register(
                    nmi=row[1].strip(), suffix=row[4].strip(), unit=row[7].strip(), minutes=int(row[8])
                )
                day = None
            elif kind == "300" and register:
                count = _MINUTES_A_DAY // register.minutes
                if (quality := row[2 + count].strip()[:1]) not in set("AEFNSV"):
                    raise ValueError
                day = days[register, datetime.strptime(row[1], "%Y%m%d")] = _Day(row[2 : 2 + count], [quality] * count)
            elif kind == "400" and day:
                for number in range(int(row[1]) - 1, int(row[2])):
                    day.qualities[number] = row[3].strip()[0]
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f"line {line} is no whole NEM12 record of type {kind}. It may be cut short, so fetch the file again."
            ) from None
    return days
