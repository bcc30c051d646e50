"""The periods of a guarantee, each with its threshold."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count, takewhile

import polars as pl

from pvfleet.schemas.guarantees import AMOUNTS, Guarantee

_ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Span:
    """One period of a guarantee, from its first to its last day."""

    first: date
    last: date
    required: float
    """The threshold: a fraction for a ratio, and otherwise in kWh or hours."""
    part: float = 1.0
    """Its share of a whole period, which is below 1 if the contract's start or end cuts it."""

    @property
    def covers(self) -> pl.Expr:
        return pl.col("day").is_between(self.first, self.last)

    @property
    def calendar(self) -> pl.DataFrame:
        return pl.DataFrame({"day": pl.date_range(self.first, self.last, eager=True)})


def _months_on(day: date, months: int) -> date:
    """The same day so many months later, or the last day of that month if it is shorter."""
    later: date = pl.select(pl.lit(day).dt.offset_by(f"{months}mo")).item()
    return later


def spans_of(guarantee: Guarantee, data: tuple[date, date] | None) -> Iterator[Span]:
    """The periods of a guarantee that overlap the `data`, which is the first and the last day with data.

    A period that the contract's start or end cuts has its threshold on energy or yield cut by its days. A rolling year
    that is cut is left out. A guarantee of one single span gives that span with or without data.
    """
    start, end = guarantee.first_day, guarantee.last_day
    if start and end and guarantee.is_one_span:
        yield Span(start, end, _required(guarantee, start, end))
        return
    if not data:
        return
    for whole_first, whole_last in _periods(guarantee, *data):
        first, last = max(whole_first, start or date.min), min(whole_last, end or date.max)
        part = ((last - first).days + 1) / ((whole_last - whole_first).days + 1)
        if max(first, data[0]) <= last and (part == 1 or guarantee.period != "rolling_year"):
            yield Span(
                first, last, _required(guarantee, first, last) * (part if guarantee.metric in AMOUNTS else 1), part
            )


def _periods(guarantee: Guarantee, first_day: date, last_day: date) -> Iterator[tuple[date, date]]:
    """The first and last day of each whole period, up to the first that reaches `last_day`.

    Rolling years are twelve calendar months long. One begins with each month, from the first whole one.
    """
    start, period = guarantee.first_day, guarantee.period
    begins = max(first_day, start or first_day)
    origin = {
        "year": first_day.replace(month=1, day=1),
        "month": begins.replace(day=1),
        "rolling_year": _months_on((begins - _ONE_DAY).replace(day=1), 1),
    }.get(period, start or first_day)
    months_apart = 12 if period in ("year", "contract_year") else 1
    months_long = 1 if period == "month" else 12
    for months in takewhile(lambda months: _months_on(origin, months) <= last_day, count(0, months_apart)):
        yield _months_on(origin, months), (last := _months_on(origin, months + months_long) - _ONE_DAY)
        if last >= last_day:
            return


def _required(guarantee: Guarantee, first: date, last: date) -> float:
    """A period's threshold. If it lies in several contract years, their thresholds are weighted by its days in each."""
    if not (start := guarantee.first_day):
        return guarantee.required_in(0)
    days = dict[float, int]()
    for year in range(max(first.year - start.year - 1, 0), last.year - start.year + 1):
        since, until = _months_on(start, 12 * year), _months_on(start, 12 * year + 12)
        if (shared := (min(last + _ONE_DAY, until) - max(first, since)).days) > 0:
            days[guarantee.required_in(year)] = days.get(guarantee.required_in(year), 0) + shared
    return sum(required * (shared / sum(days.values())) for required, shared in days.items())
