"""Time cells to wall-clock times, with their UTC offset where they state one."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.clock.dates import read_dates
from pvfleet.readers.clock.numbered import numbered_stamps, period_seconds
from pvfleet.readers.clock.zones import offset_seconds
from pvfleet.schemas.base import DAY
from pvfleet.schemas.sources import DateOrder, StampFormat

_SPREADSHEET_EPOCH_DAYS = 25569  # 1970-01-01, counted from 1899-12-30
_MAX_SERIAL_DAYS = 1e5  # a larger number counts from 1970
_MIN_EPOCH_S, _MAX_EPOCH_S = -3e9, 1e10
_EPOCH_TICKS_PER_S = (1, 1e3, 1e6, 1e9)
_COMPACT_DATE_RANGES = ((1.9e7, 2.1e7), (1.9e11, 2.1e11), (1.9e13, 2.1e13))  # 20250614, 202506140015, 20250614001500
_FEW_CELLS = 10  # no more than these may look like yymmddhhmm by chance
_NUMERIC_SAMPLE_CELLS, _RANGE_SAMPLE_CELLS = 100, 200
_MIN_RANGE_ENDS = 5  # distinct ones; fewer could be offsets from UTC
_WIDTHS = {"%j": 3, "%H%M": 4, "%H%M%S": 6}
_ISO_FORMATS = {19: "%Y-%m-%d{}%H:%M:%S", 16: "%Y-%m-%d{}%H:%M"}
_STAMP = (
    r"(?i)^(?P<before>|.*?[\sT_,@日-])(?P<hour>\d{1,2}):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?(?:\s*(?:uhr|h)\b)?"
    r"\s*(?P<zone>\(?(?:utc|gmt)?\s*[+-]\d{1,2}(?::?\d\d)?\)?|z\b|[a-z]{1,4}[tcz]\b)?(?P<after>.*)$"
)
# Clocks written without a colon: 20250614T001500, 202506140015, 14.06.2025 00.15, 18h55, 1 PM.
_RESPELLINGS = (
    (r"^((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d)", "$1 $2:$3:$4"),
    (r"^((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)", "$1 $2:$3"),
    (r"^(\S{6,11})[ T_](\d\d?)[._-](\d\d)[._-](\d\d)(\.\d+)?( [AP]M)?$", "$1 $2:$3:$4$5$6"),
    (r"^(\S{6,10})[ T_](\d\d?)[._h-](\d\d)( ?[APap][Mm])?$", "$1 $2:$3$4"),
    (r"^(\S{6,10})[ T_](\d\d)(\d\d)$", "$1 $2:$3"),
    (r"(?i)^([^:]+) (\d\d?) ?([ap]m)$", "$1 $2:00 $3"),
)
_YYMMDDHHMM = r"^\d\d(0\d|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])([0-5]\d){1,2}$"
_PVGIS = (r"^((?:19|20)\d{6}):(\d\d)(\d\d)$", "$1 $2:$3 UTC")


@dataclass(frozen=True)
class Stamps:
    wall: pl.Series
    """Null where a cell is no stamp."""
    offset: pl.Series | None = None
    """Seconds east of UTC, null where a cell states none."""
    order: DateOrder | None = None
    """The date order, if these stamps prove it."""


def read_stamps(
    cells: Sequence[pl.Series],
    settings: StampFormat,
    zone: str,
    assumed_order: DateOrder | None = None,
    year: int | None = None,
) -> Stamps:
    """The stamp of each row, from the cells of the time columns.

    The first form that fits is taken: a column of typed times, the declared format, ISO 8601, a serial or a count since
    1970, a date with numbered periods, or any other spelling. `zone` gives meaning to names such as CST, and `year` to
    dates without one. `assumed_order` is the date order that the source's other files show.
    """
    if len(cells) == 1 and isinstance(cells[0].dtype, pl.Datetime):
        typed = cells[0].dt.cast_time_unit("us")
        return _in_utc(typed) if cells[0].dtype.time_zone else Stamps(typed)
    if len(cells) == 1 and cells[0].dtype == pl.String and not settings.format and (stamps := _iso_stamps(cells[0])):
        return stamps
    text = [_as_text(series) for series in cells]
    if settings.format and settings.format != "%s":
        return _with_format(_padded(text, settings.format), settings.format)
    if len(text) == 1 and (stamps := _iso_stamps(text[0]) or _numeric_stamps(text[0])):
        return stamps
    if numbered := _numbered_days(text, settings):
        days, numbers, step = numbered
        midnights = _text_stamps(days, settings.date_order, assumed_order, zone, year)
        label = getattr(settings, "label", "start")
        return Stamps(*numbered_stamps(midnights.wall, numbers, step, zone, label), midnights.order)
    return _text_stamps(_range_starts(_joined(text), settings), settings.date_order, assumed_order, zone, year)


def _numbered_days(text: list[pl.Series], settings: StampFormat) -> tuple[pl.Series, pl.Series, int] | None:
    """The dates, the periods' numbers and their length in seconds, if the last column has such numbers."""
    is_split = len(text) == 4 and (text[0].str.len_chars() == 4).any()
    if not (len(text) == 2 or is_split) or text[-1].str.contains(r"^\d\d?\.\d\d$").all():
        return None
    days, numbers = _joined(text[:3]) if is_split else _date_text(text[0]), _floats(text[-1])
    step = period_seconds(numbers, days.n_unique(), (settings.column or [""])[-1])
    return (days, numbers, step) if step and numbers.count() > text[-1].count() / 2 else None


def _in_utc(instants: pl.Series) -> Stamps:
    wall = instants.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return Stamps(wall, pl.zeros(len(wall), pl.Int64, eager=True))


def _as_text(series: pl.Series) -> pl.Series:
    if series.dtype.is_nested() or series.dtype in (pl.Duration, pl.Binary):
        raise InputError(f"the time column holds {series.dtype}, not dates. Name another in time.column.")
    return series.cast(pl.String).str.strip_chars(" '\"=\t\xa0")


def _padded(text: list[pl.Series], time_format: str) -> pl.Series:
    """The cells side by side. A number loses its leading zeros, so 5 under %H%M is 00:05."""
    fields = time_format.split()
    if len(fields) == len(text):
        text = [
            cells.str.replace(r"\.0+$", "").str.zfill(_WIDTHS[field]) if field in _WIDTHS else cells
            for cells, field in zip(text, fields, strict=True)
        ]
    return pl.select(pl.concat_str(text, separator=" ")).to_series()


def _with_format(text: pl.Series, time_format: str) -> Stamps:
    """Stamps in a declared strptime format. 24:00 is the next day's midnight."""
    midnight = r"(^|[ T])24(00(?:00)?$)" if "%H%M" in time_format else r"(^|[ T])24(:00)"
    is_hour_24 = text.str.contains(midnight) & ("%H" in time_format)
    try:
        parsed = text.str.replace(midnight, "${1}00${2}").str.to_datetime(time_format, time_unit="us", strict=False)
    except pl.exceptions.PolarsError:
        raise InputError(f'time.format: "{time_format}" is not a format. Write it like "%d/%m/%Y %H:%M".') from None
    parsed = parsed + (is_hour_24.cast(pl.Int64) * DAY * 10**6).cast(pl.Duration("us"))
    if isinstance(parsed.dtype, pl.Datetime) and parsed.dtype.time_zone:
        return _in_utc(parsed)
    return _in_utc(parsed.dt.replace_time_zone("UTC")) if time_format.endswith("Z") else Stamps(parsed)


def _iso_stamps(text: pl.Series) -> Stamps | None:
    """The stamps if every cell is like 2025-06-14 10:15, with or without seconds. This is the quick path."""
    first = (text[0] if len(text) else None) or ""
    if len(first) not in _ISO_FORMATS or first[4] != "-" or first[10] not in " T":
        return None
    wall = text.str.to_datetime(_ISO_FORMATS[len(first)].format(first[10]), time_unit="us", strict=False, cache=False)
    return None if wall.null_count() or (text.str.len_bytes() != len(first)).any() else Stamps(wall)


def _floats(text: pl.Series) -> pl.Series:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_nan(None)


def _numeric_stamps(text: pl.Series) -> Stamps | None:
    """The stamps if the cells are spreadsheet serials, which are wall time, or counts since 1970, which are UTC.

    The median tells the two apart, and shows whether a count is of seconds, milli-, micro- or nanoseconds.
    """
    sample = text.head(_NUMERIC_SAMPLE_CELLS)
    if _floats(sample).count() <= sample.count() / 2:
        return None
    numbers = _floats(text)
    typical = float(numbers.median())  # type: ignore[arg-type]
    if any(low < typical < high for low, high in _COMPACT_DATE_RANGES):
        return None
    if len(text) > _FEW_CELLS and text.str.contains(_YYMMDDHHMM).all():
        raise InputError(f'"{text[0]}" looks like a date with a two-digit year. Give time.format, like "%y%m%d%H%M".')
    is_serial = typical < _MAX_SERIAL_DAYS
    if is_serial:
        seconds = ((numbers - _SPREADSHEET_EPOCH_DAYS) * DAY).round()
    else:
        fitting = (ticks for ticks in _EPOCH_TICKS_PER_S if typical / ticks < _MAX_EPOCH_S)
        seconds = numbers / next(fitting, _EPOCH_TICKS_PER_S[-1])
    milliseconds = (seconds.clip(_MIN_EPOCH_S, _MAX_EPOCH_S) * 1e3).round().cast(pl.Int64)
    wall = milliseconds.cast(pl.Datetime("ms")).dt.cast_time_unit("us")
    return Stamps(wall) if is_serial else _in_utc(wall.dt.replace_time_zone("UTC"))


def _joined(text: list[pl.Series]) -> pl.Series:
    """One text for each row, from one column, from a date and a time, or from year, month, day, hour and so on."""
    if len(text) == 1:
        return text[0]
    if len(text) == 2:
        return _date_text(text[0]) + " " + _clock_text(text[1])
    parts = [series.str.replace(r"\.0+$", "").str.zfill(2) for series in text]
    date_parts = 3 if (parts[0].str.len_chars() == 4).any() else 2 if (_floats(parts[0]).count()) else 1
    day = pl.select(pl.concat_str(parts[:date_parts], separator="-")).to_series()
    if date_parts == 2:
        day = "2000-" + day  # a model's month and day
    clock = pl.select(pl.concat_str(parts[date_parts:] or [pl.lit("0")], separator=":")).to_series()
    return day + " " + _clock_text(clock)


def _date_text(dates: pl.Series) -> pl.Series:
    """A date column as text. A date may be a serial, carry a midnight, or stand only on each day's first row."""
    if serials := _numeric_stamps(dates):
        dates = serials.wall.dt.date().cast(pl.String)
    return dates.replace("", None).str.replace(r"(?i)[ T]+(?:0?0:00[:.0]*|12:00[:0]* am)$", "").forward_fill()


def _clock_text(clocks: pl.Series) -> pl.Series:
    """A time column as text like 13:15.

    A time may be a fraction of a day, a number of hours, a number like 1315, or carry a spreadsheet's day zero. The
    largest number in the column shows which.
    """
    numbers = _floats(clocks)
    if numbers.count() <= clocks.count() / 2:
        # A spreadsheet keeps 24:00 as its day one, and may write a midnight as the bare date.
        next_day = clocks.str.replace(r"^1900-01-01(?:[ T]00:00[:0]*)?$", "24:00")
        next_day = next_day.str.replace(r"^1899-12-3[01]$", "00:00")
        return next_day.str.replace(r"^(?:1899-12-3[01]|1900-01-01|1970-01-01)[ T]", "")
    largest = float(numbers.max())  # type: ignore[arg-type]
    if largest <= 1:
        seconds = numbers * DAY
    elif clocks.str.contains(r"^\d\d?\.\d\d$").all():
        return clocks.str.replace(".", ":", literal=True)
    elif largest <= 24:
        seconds = numbers * 3600
    elif largest <= 2400:  # hhmm
        seconds = numbers // 100 * 3600 + numbers % 100 * 60
    else:  # hhmmss
        seconds = numbers // 10000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    whole = seconds.round().cast(pl.Int64, strict=False)
    fields = [part.cast(pl.String).str.zfill(2) for part in (whole // 3600, whole // 60 % 60, whole % 60)]
    return fields[0] + ":" + fields[1] + ":" + fields[2]


def _range_starts(text: pl.Series, settings: StampFormat) -> pl.Series:
    """Stamps like "10:00-10:15" without their second part, which is the interval's end and no offset from UTC."""
    ending = r"(\d:\d\d(?::\d\d)?)\s*[-–]\s*((?:\S+ )?\d\d?:\d\d(?::\d\d)?)$"
    if text.head(_RANGE_SAMPLE_CELLS).str.extract(ending, 2).drop_nulls().n_unique() < _MIN_RANGE_ENDS:
        return text
    if getattr(settings, "label", "start") == "end":
        raise InputError("its stamps are ranges, of which the start is read. Set time.label: start.")
    return text.str.replace(ending, "$1")


def _text_stamps(
    text: pl.Series, declared: DateOrder | None, assumed: DateOrder | None, zone: str, year: int | None
) -> Stamps:
    """Stamps in any other spelling. Each distinct date and zone is worked out once, in Python."""
    text = text.str.replace(*_PVGIS)
    if not text.str.contains(":", literal=True).all():
        for pattern, replacement in _RESPELLINGS:
            text = text.str.replace(pattern, replacement)
    parts = text.str.extract_groups(_STAMP).struct.unnest()
    # Without a clock the whole cell is the date: spreadsheets leave out midnight.
    day_text = (parts["before"] + " " + parts["after"]).fill_null(text).str.strip_chars(" T_,@-")
    dates, order = read_dates(day_text.drop_nulls().unique(maintain_order=True).to_list(), declared, assumed, year)
    hour, minute = (pl.col(name).cast(pl.Int64, strict=False).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + (half == "p") * 12)
    seconds = hour * 3600 + minute * 60 + second
    elapsed = pl.when(minute < 60, second < 61, seconds <= DAY).then((seconds * 1e6).round().cast(pl.Int64))
    midnight = day_text.replace_strict(dates, default=None, return_dtype=pl.Date).cast(pl.Datetime("us"))
    wall = midnight + parts.select(elapsed.cast(pl.Duration("us"))).to_series()
    named = parts["zone"].filter(wall.is_not_null()).drop_nulls().unique()
    offsets = {name: offset_seconds(name, zone) for name in named}
    return Stamps(
        wall, parts["zone"].replace_strict(offsets, default=None, return_dtype=pl.Int64) if offsets else None, order
    )
