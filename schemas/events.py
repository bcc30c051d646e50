"""The plant file's `events`: what the operator knows to have happened."""

import re
from datetime import date, datetime, timedelta
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from pvfleet.schemas.base import Moment, Positive, Settings, Zone, end_of, first_instant
from pvfleet.schemas.sheets import Sheet, SheetColumn, label, needed

EventKind = Literal["outage", "curtailment", "cleaning", "sensor_change", "capacity_change", "bad_data", "no_fault"]
CHANGES: tuple[EventKind, ...] = ("sensor_change", "capacity_change")
FORCED, MAINTENANCE, UNKNOWN = "forced_outage", "scheduled_maintenance", "information_unavailable"
CATEGORIES = (
    FORCED,
    "planned_corrective_action",
    MAINTENANCE,
    "requested_shutdown",
    "out_of_electrical_specification",
    "out_of_environmental_specification",
    "force_majeure",
    UNKNOWN,
)
"""The categories of downtime of IEC TS 63019. A contract may have others."""
# The category of an event that states none, by its kind.
DEFAULT_CATEGORY = {"outage": FORCED, "curtailment": "requested_shutdown", "snow": "out_of_environmental_specification"}


def as_a_word(text: str) -> str:
    """The spelling of a kind or a category: "Force majeure" becomes `force_majeure`."""
    return re.sub(r"[\s-]+", "_", text.strip().lower())


Category = Annotated[str, Field(min_length=1), AfterValidator(as_a_word)]


class Event(Settings):
    """One entry of the event log."""

    kind: EventKind
    start: Moment
    """A date means that whole day, and a time is an instant in site time."""
    end: Moment | None = None
    """Without an end, a change lasts, and so does an outage that starts at a time of day.

    Any other event then ends with its day.
    """
    equipment: Annotated[str, Field(min_length=1)] | None = None
    """The device, by its id, its name, its column or a glob. Without it, the whole plant."""
    excused: bool = False
    """The operator is not responsible for the event."""
    category: Category | None = None
    """The category of an outage or a curtailment, such as scheduled_maintenance or force_majeure."""
    note: str | None = None
    dc_kw: Positive | None = None
    """For a capacity_change: the plant's whole nameplate from then on."""
    ac_kw: Positive | None = None
    """For a capacity_change: its whole AC rating from then on."""

    @property
    def bounds(self) -> tuple[datetime, datetime | None]:
        """The start and the end in site time. The end is not included, and is None for a change that lasts."""
        start = first_instant(self.start)
        if self.end:
            return start, end_of(self.end)
        return start, None if self.kind in CHANGES else end_of(start.date())

    @property
    def is_open_ticket(self) -> bool:
        """Whether it is an outage with a time for its start and no end. That lasts as long as the data shows it."""
        return self.kind == "outage" and self.end is None and isinstance(self.start, datetime)

    @property
    def days(self) -> tuple[date, date]:
        """The first and the last day that it touches."""
        start, end = self.bounds
        return start.date(), (end - timedelta(microseconds=1)).date() if end else date.max

    @field_validator("kind", mode="before")
    @classmethod
    def _as_typed_in_a_log(cls, kind: object) -> object:
        return as_a_word(kind) if isinstance(kind, str) else kind

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        start, end = self.bounds
        if end and end <= start:
            raise ValueError(f"end ({self.end}) is not after start ({self.start}). Correct one, or leave end out")
        if (self.dc_kw or self.ac_kw) and self.kind != "capacity_change":
            raise ValueError("dc_kw and ac_kw give a new size, so they go only with kind: capacity_change")
        return self


class EventLog(Sheet):
    """The events as a table, with a column for each key of an event."""

    COLUMNS: ClassVar[dict[str, SheetColumn]] = {
        "kind": needed("text", "type event eventtype"),
        "start": needed("moment", "from begin started starttime startdate date startutc starttimeutc"),
        "end": SheetColumn("moment", "to until ended endtime enddate endutc endtimeutc"),
        "equipment": SheetColumn("text", "device inverter sensor component"),
        "excused": SheetColumn("text"),
        "category": label(),
        "note": SheetColumn("text", "notes comment comments description remark remarks"),
        "dc_kw": SheetColumn("number", "dckwp"),
        "ac_kw": SheetColumn("number"),
    }
    STANDS_IN: ClassVar[dict[str, str]] = {"kind": "category"}
    MAY_BE_EMPTY: ClassVar[bool] = True

    timezone: Zone | None = None
    """The zone of its times, unless they or their header state one. The site's by default."""
    _site_zone: str = "UTC"

    def at_site(self, zone: str) -> Self:
        """A copy that knows the site's time zone."""
        copy = self.model_copy()
        copy._site_zone = zone
        return copy

    @property
    def zones(self) -> tuple[str | None, str]:
        return self.timezone, self._site_zone

    @property
    def date_means_whole_day(self) -> bool:
        return True
