"""The plant file's `scada` and `model` blocks: where the files are and how to read them."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidationInfo,
    create_model,
    field_serializer,
    field_validator,
    model_validator,
)

from pvfleet.schemas.base import Interval, Moment, Names, Seconds, Settings, Zone, first_instant, last_instant
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.fetched import Database, Fetch, Service, channels_of, is_server_url, kept_pattern
from pvfleet.schemas.units import require_unit
from pvfleet.variables import masked

DateOrder = Literal["day_first", "month_first", "year_first"]


def service_column(channel: str) -> str:
    """The column of a weather service's channel. It is unlike any name that a sensor on the site has."""
    return f"service {channel}"


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise ValueError(f'"{name}" is not a text encoding. Try utf-8, utf-16, cp1252 or shift_jis') from None
    return codecs.lookup(name).name


class FileFormat(Settings):
    """Settings for what a file cannot settle by itself. All are found if left out."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The text encoding, such as cp1251."""
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    """The character between cells."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    sheet: str | None = None
    """The sheet of a workbook."""
    missing_values: Names | None = None
    """Further cell values that mean "no reading"."""

    def is_column_name(self, cell: str) -> bool:
        """Whether a cell is known to name a column. An export's names are not known."""
        return False

    @property
    def reads_percent_formats(self) -> bool:
        """Whether a workbook's cell that shows 9% is read as 9 %, and not as the stored 0.09."""
        return True

    @property
    def date_means_whole_day(self) -> bool:
        """Whether a date alone differs from 00:00 on that date, as in an event log, where it means the whole day."""
        return False


class StampFormat(Settings):
    """Where the time stamps are, and how they are written."""

    column: Names | None = None
    """The time column, or a date and a time column. Found if left out."""
    format: str | None = None
    """A strptime format such as "%d/%m/%Y %H:%M", for stamps that cannot be worked out."""
    date_order: DateOrder | None = None
    """How to read 01/02/2025 when the data does not show it."""


class ClockShift(Settings):
    """A stretch in which the logger's clock was wrong. Its bounds go by the wrong stamps, as the file shows them."""

    start: Moment
    end: Moment | None = None
    """Without it, the clock is still wrong."""
    minutes: Annotated[float, Field(ge=-1440, le=1440)]
    """How far the stamps are ahead of the true time: 60 for daylight saving that the zone does not have."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end and first_instant(self.start) > last_instant(self.end):
            raise ValueError(f"start ({self.start}) is after end ({self.end}). Swap them")
        return self


class TimeSettings(StampFormat):
    """What a source's time stamps mean."""

    label: Literal["start", "end"]
    """Whether a stamp marks the start or the end of its interval."""
    timezone: Zone | None = None
    """The zone of stamps without an offset. The site's by default."""
    interval: Interval | None = None
    """The recording interval. Found if left out. Finer or uneven rows are averaged to it."""
    max_step: Seconds | None = None
    """The longest time that an unevenly spaced row stands for.

    By default it is 30 minutes, or twice the median spacing if that is longer.
    """
    skipped_hour: Literal["refuse", "drop"] = "refuse"
    """What to do with rows stamped in the hour that daylight saving skips."""
    shifts: list[ClockShift] = Field(default_factory=list)
    """Stretches in which this logger's clock was wrong. They are put right for every analysis."""


class Channel(Settings):
    """The columns that measure one quantity."""

    columns: Names
    """Exact names or globs, matched against one header row or all rows joined by " | "."""
    unit: str | None = None
    """Wins over the unit in the file."""
    scale: float = 1.0
    """Multiplies each reading before the unit is applied. Use -1 for a meter that counts export as negative."""
    alternatives: bool = False
    """The columns are names for one instrument, which was renamed between files."""

    def may_read(self, code: float) -> bool:
        """Whether a number that loggers write for "no reading" is a reading here."""
        return False

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("a scale of 0 would erase every reading")
        return scale


class EnergyChannel(Channel):
    """The columns that measure energy."""

    kind: Literal["counter", "interval"]
    """A running total, or the energy of each interval."""
    read_at: Literal["stamp", "interval_end"] = "stamp"
    """When a counter was read: at its stamp, or at the end of the interval. It matters only with `label: start`."""


class _Channels(Settings):
    def declared(self) -> dict[str, Channel]:
        return {name: channel for name, channel in self if channel is not None}

    @field_validator("*")
    @classmethod
    def _unit_fits(cls, channel: Channel | None, info: ValidationInfo) -> Channel | None:
        if channel and channel.unit:
            require_unit(channel.unit, CHANNELS[str(info.field_name)].quantity)
        return channel

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.declared():
            raise ValueError(f"name at least one channel: {', '.join(CHANNELS)}")
        return self


_fields: dict[str, Any] = {
    name: ((EnergyChannel if name == "energy" else Channel) | None, Field(None, description=kind.description))
    for name, kind in CHANNELS.items()
}


class Channels(create_model("ChannelFields", __base__=_Channels, **_fields)):  # type: ignore[misc]
    """The columns that hold each quantity."""


class Source(FileFormat):
    """One logger or export."""

    files: Names = Field(default_factory=list)
    """Paths or globs, relative to the plant file, or URLs. {plant} stands for the plant's id."""
    database: Database | None = None
    """A database, in place of files."""
    service: Service | None = None
    """A weather service, in place of files."""
    fetch: Fetch = Fetch()
    """How a database, a server or a service is asked."""
    time: TimeSettings
    channels: Channels
    archive: bool = False
    """Keeps a compressed copy of each export in the output folder, and reads that when the original is gone."""
    satellite: bool = False
    """The irradiance comes from a satellite service, not from sensors on the site. Results are labelled so."""
    pivot: str | None = None
    """For a long table: the column that names each row's tag or device."""
    overlap: Literal["last", "first"] = "last"
    """Which of two files wins where they disagree, in the order of their names."""
    start: Moment | None = None
    """When this logger came into service. Before it, its rows are ignored and its meters are not missed."""
    end: Moment | None = None
    """When this logger went out of service."""

    @model_validator(mode="before")
    @classmethod
    def _as_a_service_lands(cls, keys: Any) -> Any:
        """Fills in the time and the columns of a weather service, whose table pvfleet writes itself."""
        if not (isinstance(keys, dict) and keys.get("service")):
            return keys
        wanted = keys.get("channels") or ["ghi"]
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        if not all(name in channels_of(keys["service"]) for name in wanted):
            raise ValueError(f"this service has the channels {', '.join(channels_of(keys['service']))}")
        channels = {name: {"columns": service_column(name)} for name in wanted}
        return keys | {"time": {"label": "start"}, "channels": channels, "satellite": True}

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum(map(bool, (self.files, self.database, self.service))) != 1:
            raise ValueError("give one of files, database and service")
        return self

    @field_serializer("files")
    def _without_passwords(self, files: list[str]) -> list[str]:
        return list(map(masked, files))

    @property
    def local_files(self) -> list[str]:
        """The patterns on a disk or in S3. Those files are read in place, and are not fetched."""
        return [pattern for pattern in self.files if not is_server_url(pattern)]

    @property
    def urls(self) -> list[str]:
        return list(filter(is_server_url, self.files))

    @property
    def is_fetched(self) -> bool:
        return bool(self.database or self.service or self.urls)

    @property
    def landed_files(self) -> list[str]:
        """The patterns under which the archive has what was fetched."""
        if self.database:
            return [f"database://{self.fetch.kept_as or self.database.kept_name}/*.parquet"]
        if self.service:
            return [f"service://{self.fetch.kept_as or self.service.name}/*.parquet"]
        return [kept_pattern(url, self.fetch.kept_as) for url in self.urls]

    @property
    def archived_files(self) -> list[str]:
        """The patterns of all files that the archive keeps for this source."""
        return [*(self.local_files if self.archive else []), *self.landed_files]

    @property
    def declared(self) -> dict[str, Channel]:
        channels: dict[str, Channel] = self.channels.declared()
        return channels

    @property
    def has_counter(self) -> bool:
        energy = self.declared.get("energy")
        return isinstance(energy, EnergyChannel) and energy.kind == "counter"

    @property
    def reads_percent_formats(self) -> bool:
        """False if a channel is scaled or is declared as a fraction. Its settings then apply to the stored 0.09."""
        return not any(channel.unit == "fraction" or abs(channel.scale) != 1 for channel in self.declared.values())


class ModelColumn(Settings):
    column: str
    unit: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"column": value} if isinstance(value, str) else value

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [{"type": "string"}, handler(schema)]}


class ModelColumns(Settings):
    """Names in the model's file. The names that PVsyst and SAM give need no entry."""

    power: ModelColumn | None = None
    inverter_power: ModelColumn | None = None
    poa: ModelColumn | None = None
    poa_rear: ModelColumn | None = None
    ghi: ModelColumn | None = None
    t_ambient: ModelColumn | None = None
    t_module: ModelColumn | None = None
    wind: ModelColumn | None = None
    shade_loss: ModelColumn | None = None
    """A column that is above zero in shaded hours."""
    limit_loss: ModelColumn | None = None
    """A column that is above zero in hours limited by the inverter or the grid."""


class ModelTime(StampFormat):
    label: Literal["start", "end"] = "start"


class Model(FileFormat):
    """An hourly simulation of the plant, from PVsyst, SAM or any table."""

    file: str
    rear: Literal["unshaded", "shaded"] = "unshaded"
    """PVsyst's rear irradiance: `unshaded` is GlobBak + BackShd, `shaded` is GlobBak alone."""
    temperature: Literal["cell", "back"] = "cell"
    """Whether the model's module temperature is of the cells or of the back. PVsyst and SAM give the cells'."""
    columns: ModelColumns = ModelColumns()
    time: ModelTime = ModelTime()

    @property
    def reads_percent_formats(self) -> bool:
        return False  # a model's factors are fractions
