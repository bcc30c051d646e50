"""A weather service's irradiance, air and wind for the days that the plant has data, landed a month at a time."""

import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from http import HTTPStatus
from importlib import import_module
from typing import Any

import polars as pl

from pvfleet.errors import InputError
from pvfleet.schemas.base import DAY, end_of, first_instant
from pvfleet.schemas.sources import service_column
from pvfleet.sources.base import Piece, Request, SourceError, next_month
from pvfleet.sources.failures import answered, failure_of
from pvfleet.storage.archive import Cursor
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.variables import expanded, expanded_url

_PVLIB_NAMES = {"ghi": "ghi", "t_ambient": "temp_air", "wind": "wind_speed"}
_ONE_DAY = timedelta(days=1)
_QUOTED_REPLY_CHARS = 5000

FILL_VALUE_LIMIT = -90
"""A weather service's value counts as missing unless it is above this, in W/m², °C or m/s. Services fill gaps with
codes such as −999."""


@dataclass(frozen=True)
class Question:
    """One request to a service, for whole days in UTC."""

    latitude: float
    longitude: float
    first: date
    last: date
    api_key: str
    email: str
    url: str | None
    timeout: int


@dataclass(frozen=True)
class WeatherService:
    get: Callable[[Question], Any]
    """Through `pvlib.iotools`: a pandas frame with pvlib's names, whose index is each interval's start."""
    step: timedelta
    first_day: date
    last_day: Callable[[date], date]
    """From today's date, the last day that it has."""
    look_back_days: int
    """For this many days, it may still fill in or revise its data."""
    by_year: bool = False
    """Whether it gives only whole years."""


def fetch(request: Request) -> Iterator[Piece]:
    """Yields a Parquet file for each month with new weather, merged with what has landed for that month.

    Only the time that the plant's other sources span is kept. A period without irradiance does not hold up the others,
    and is reported as `empty` at the end.
    """
    source, position = request.source, request.file.plant.site.position
    assert source.service and position
    service: WeatherService = import_module(f"pvfleet.sources.services.{source.service.name}").SERVICE
    start, end = _span(request)
    first, last = max(start.date(), service.first_day), min(end.date(), service.last_day(date.today()))
    if first > last:
        raise SourceError("empty", f"it has only the days from {service.first_day} to {service.last_day(date.today())}")
    asked = fingerprint(position)
    cursor = request.cursor(asked)
    periods = list(_periods(request, service, cursor, first, last))[-1 if request.is_sample else 0 :]
    api_key, email = (expanded(text or "") for text in (source.service.api_key, source.service.email))
    url, problem = source.service.url and expanded_url(source.service.url), None
    for number, (since, until) in enumerate(periods, 1):
        question = Question(*position, since, until, api_key, email, url, source.fetch.timeout)
        rows = _answer(request, service, question)
        # It must never make the plant's history longer than the readings from the site do.
        rows = rows.filter(pl.col("time") >= start, pl.col("time") < end)
        if rows.is_empty():
            problem = SourceError("empty", f"it has no irradiance from {since} to {until}")
            continue
        reached = rows["time"][-1].date()
        cursor = (
            Cursor(asked, min(since, cursor.first), max(reached, cursor.last))
            if cursor
            else Cursor(asked, since, reached)
        )
        months = rows.group_by(pl.col("time").dt.strftime("%Y-%m").alias("month"), maintain_order=True)
        *earlier_months, (name, content) = (
            request.merged(str(month), part.drop("month", strict=False), ["time"]) for (month,), part in months
        )
        yield from (Piece(*piece, len(periods) - number) for piece in earlier_months)
        yield Piece(name, content, len(periods) - number, cursor=cursor)
    if problem:
        raise problem


def _span(request: Request) -> tuple[datetime, datetime]:
    """The time to fetch: that of the plant's other data, within a day of the source's `start` and `end`."""
    source = request.source
    start, end = request.span or (datetime.min.replace(tzinfo=UTC), datetime.now(UTC))
    if not (request.span or source.start):
        raise SourceError("empty", "it was not asked, since the plant's own sources have no data yet")
    start = max(start, first_instant(source.start).replace(tzinfo=UTC) - _ONE_DAY) if source.start else start
    end = min(end, end_of(source.end).replace(tzinfo=UTC) + _ONE_DAY) if source.end else end
    return start, end


def _periods(
    request: Request, service: WeatherService, cursor: Cursor | None, first: date, last: date
) -> Iterator[tuple[date, date]]:
    """The first and last day of each request, which covers at most a month, or a year if the service gives years.

    Periods after what has landed come first. Those before it go backwards, so that what has landed has no hole.
    """
    look_back = request.look_back(service.look_back_days * DAY)
    # What lies before the service's look-back is final, however recently the plant's data ended there.
    settled = service.last_day(date.today()) - look_back
    fetch_from = min(cursor.last, max(cursor.last - look_back, settled)) if cursor else first
    is_complete = cursor and cursor.last >= last and last < settled
    earlier, day = [], first
    while day <= last:
        following = date(day.year + 1, 1, 1) if service.by_year else next_month(day)
        until = min(following - _ONE_DAY, last)
        months = {f"{day + timedelta(days=offset):%Y-%m}" for offset in range((until - day).days + 1)}
        if cursor and day < cursor.first:
            earlier.append((day, until))
        elif any(map(request.is_redone, months)):
            yield day, until
        elif until >= fetch_from and not is_complete:
            yield max(day, fetch_from), until
        day = following
    yield from reversed(earlier)


def _answer(request: Request, service: WeatherService, question: Question) -> pl.DataFrame:
    """The service's rows: `time` in UTC and a column for each channel, without the rows that have no irradiance.

    A reply that ends before the last day is over is `cut_short`.
    """
    try:
        table = request.in_time(lambda: service.get(question))
    except (SourceError, InputError):
        raise
    except Exception as error:
        raise _failure(error) from None
    if table.empty or "ghi" not in table:
        raise SourceError("empty", f"it sent no rows for {question.first} to {question.last}")
    columns = [
        pl.Series(service_column(channel), table[name].to_numpy(float), nan_to_null=True)
        for channel, name in _PVLIB_NAMES.items()
        if name in table
    ]
    times = pl.Series("time", table.index.tz_convert("UTC").tz_localize(None).to_numpy("datetime64[us]"))
    rows = pl.DataFrame([times.dt.replace_time_zone("UTC"), *columns]).sort("time")
    if (rows["time"][-1] + service.step).date() <= question.last:
        raise SourceError(
            "cut_short",
            f"its rows for {question.first} to {question.last} end at {rows['time'][-1]:%Y-%m-%d %H:%M} UTC",
        )
    values = pl.selectors.float()
    return rows.with_columns(pl.when(values > FILL_VALUE_LIMIT).then(values)).drop_nulls(service_column("ghi"))


def _failure(error: Exception) -> SourceError:
    """The source's status and reason, from an error in pvlib's reader.

    pvlib drops the HTTP status of most replies that it raises an error for, but its stack frame still holds the reply.
    """
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__) if "iotools" in frame.f_code.co_filename)
    replies = [value for frame in frames for value in frame.f_locals.values() if hasattr(value, "status_code")]
    if not replies:
        return failure_of(error)
    reply = replies[0]
    if reply.status_code != HTTPStatus.OK:
        words = " ".join(re.sub(r"<[^>]*>|[{}\[\]\"]", " ", reply.text[:_QUOTED_REPLY_CHARS]).split())
        return answered(reply.status_code, words)
    if not reply.text.strip() or isinstance(error, AttributeError | KeyError):
        return SourceError("empty", "it sent no rows")
    return SourceError("cut_short", "its reply cannot be read to the end")
