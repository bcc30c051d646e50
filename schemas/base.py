"""Building blocks of the plant file."""

import re
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from pvfleet.schemas.zones import zone_named

T = TypeVar("T")
MINUTE, HOUR, DAY = 60, 3600, 86400
FIRST_YEAR, LAST_YEAR = 1981, 2079  # outside these a date is a logger's reset value


class Settings(BaseModel):
    """A block of settings. It cannot be changed, and an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, keys: object) -> object:
        if not isinstance(keys, dict):
            return keys
        choices = {name: _choices(field.annotation) for name, field in cls.model_fields.items() if name in keys}
        return {key: _matching_choice(value, choices.get(key, [])) for key, value in keys.items()}


def _matching_choice(value: object, choices: list[object]) -> object:
    """The choice that `value` spells in upper or lower case, or else `value` itself."""
    if not isinstance(value, str):
        return value
    return next((choice for choice in choices if str(choice).lower() == value.lower()), value)


def _choices(annotation: object) -> list[object]:
    """Every value of a `Literal` within a type annotation."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _seconds(value: object) -> int:
    if isinstance(value, timedelta):
        value = f"{value.total_seconds():.0f}s"
    match = re.fullmatch(r"(\d{1,6})\s*(s|sec|seconds?|m|min|minutes?|h|hours?)", str(value).strip().lower())
    if not match or int(match[1]) == 0:
        raise ValueError(f'"{value}" is not a duration. Write it like 30s, 15min or 1h')
    return int(match[1]) * {"s": 1, "m": MINUTE, "h": HOUR}[match[2][0]]


def _divides_an_hour(seconds: int) -> int:
    if HOUR % seconds:
        raise ValueError("an interval must fit a whole number of times into an hour, like 1min, 15min or 1h")
    return seconds


def _moment(value: object) -> date | datetime:
    """A date, or a date and time without an offset, from text that has the year first."""
    text = str(value).strip()
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T]+(\d\d?)(:.*))?", text):
        year, month, day, hour, after_hour = parts.groups()
        text = f"{year}-{month:0>2}-{day:0>2}" + (f" {hour:0>2}{after_hour}" if hour else "")
    try:
        moment = date.fromisoformat(text) if len(text) <= len("2025-05-01") else datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f'"{text}" is not a date. Write it like 2025-05-01 or 2025-05-01 13:30') from None
    if isinstance(moment, datetime) and moment.tzinfo:
        raise ValueError(f'"{text}" has an offset. Write it in site time, without one')
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f'"{text}" is outside the years {FIRST_YEAR} to {LAST_YEAR}')
    return moment


def _clock(value: object) -> time:
    text = str(value).strip()
    if text == "24:00":
        return time.max
    if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?", text):
        raise ValueError(f'"{text}" is not a time of day. Write it like 09:30')
    return time(*map(int, text.split(":")))  # type: ignore[arg-type]


_TEXT = WithJsonSchema({"type": "string"})
OneOrMore = Annotated[list[T], Field(min_length=1), BeforeValidator(_as_list)]
Names = Annotated[
    OneOrMore[Annotated[str, Field(min_length=1)]],
    WithJsonSchema({"type": ["string", "array"], "items": {"type": ["string", "number"]}, "minItems": 1}),
]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Seconds = Annotated[int, BeforeValidator(_seconds), _TEXT]
Interval = Annotated[Seconds, AfterValidator(_divides_an_hour)]
Zone = Annotated[str, AfterValidator(zone_named)]
Moment = Annotated[date | datetime, PlainValidator(_moment), _TEXT]
Clock = Annotated[time, PlainValidator(_clock), _TEXT]


def first_instant(moment: date | datetime) -> datetime:
    """The start of a date. A time stays as it is."""
    return moment if isinstance(moment, datetime) else datetime.combine(moment, time.min)


def last_instant(moment: date | datetime) -> datetime:
    """The last microsecond of a date, for a bound that is included. A time stays as it is."""
    return moment if isinstance(moment, datetime) else datetime.combine(moment, time.max)


def end_of(moment: date | datetime) -> datetime:
    """The midnight that ends a date, for a bound that is not included. A time stays as it is."""
    return moment if isinstance(moment, datetime) else first_instant(moment + timedelta(days=1))


class Period(Settings):
    """A stretch of site time. A date means that whole day, and both ends count."""

    start: Moment
    end: Moment

    @property
    def bounds(self) -> tuple[datetime, datetime]:
        """The first and the last instant in site time, both included."""
        return first_instant(self.start), last_instant(self.end)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.bounds[0] > self.bounds[1]:
            raise ValueError(f"start ({self.start}) is after end ({self.end}). Swap them")
        return self
