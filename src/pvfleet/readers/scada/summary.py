"""What is remembered of a file once it has been read."""

from dataclasses import dataclass, field
from datetime import date, datetime

from pvfleet.readers.clock.dates import DateEvidence
from pvfleet.schemas.sources import DateOrder


@dataclass(frozen=True)
class Note:
    """Something about a file that the user should hear of. It becomes a finding."""

    kind: str
    message: str
    first_day: date | None = None
    last_day: date | None = None


@dataclass(frozen=True)
class Assumptions:
    """What a file borrows from the other files of its source, because its rows do not show it."""

    order: DateOrder | None = None
    interval: int | None = None


@dataclass(frozen=True)
class SensorInfo:
    name: str
    unit: str
    unit_from: str
    stated: str = ""
    """The unit as the file spells it."""


@dataclass
class FileSummary:
    sha256: str
    form: str = ""
    time_columns: list[str] = field(default_factory=list)
    states_offset: bool = False
    rows: int = 0
    first: datetime | None = None
    last: datetime | None = None
    intervals: dict[int, int] = field(default_factory=dict)
    """Rows by interval length in seconds."""
    sensors: dict[str, SensorInfo] = field(default_factory=dict)
    matched: list[str] = field(default_factory=list)
    """The patterns that found a column, as "channel:pattern"."""
    header: list[str] = field(default_factory=list)
    """Kept only when some pattern found nothing, for the message."""
    dates: DateEvidence = field(default_factory=DateEvidence)
    lacks_interval: bool = False
    is_dated_by_name: bool = False
    """Its rows have only a time of day, so the same bytes under another name are another day."""
    assumed: Assumptions = field(default_factory=Assumptions)
    notes: list[Note] = field(default_factory=list)
