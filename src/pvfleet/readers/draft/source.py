"""One export's table to the settings of a source."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from pvfleet.errors import InputError, listed
from pvfleet.readers.clock.dates import AmbiguousDatesError, most_continuous
from pvfleet.readers.clock.intervals import find_intervals
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.clock.time_columns import (
    SAYS_UTC,
    NoTimeColumnError,
    SeveralTimeColumnsError,
    edge_named,
    find_time_columns,
    says_utc,
)
from pvfleet.readers.draft.channels import Candidate, ChannelDraft, Setting, draft_channels
from pvfleet.readers.draft.devices import device_channels
from pvfleet.readers.draft.names import INVERTER, channel_named, words_of
from pvfleet.readers.draft.values import Values
from pvfleet.readers.scada.long_table import TAG, tagged_columns, with_tags
from pvfleet.readers.scada.timing import time_cells
from pvfleet.readers.scada.uneven import grid_for
from pvfleet.readers.tables.cells import is_date, is_number
from pvfleet.readers.tables.columns import JOINER, Column, normalized
from pvfleet.readers.tables.numbers import read_numbers
from pvfleet.readers.tables.table import Table
from pvfleet.schemas.base import FIRST_YEAR, LAST_YEAR
from pvfleet.schemas.sources import FileFormat, StampFormat
from pvfleet.schemas.units import find_unit

_DAY_OF_YEAR = "%Y %j %H%M"
_DATE_SAMPLE_CELLS = 3
_FEW_STAMPS = 3  # no more than these show no interval
_YEAR_WITHIN_COLUMNS = 4  # a column of years is sought among the first so many
# A long table has few distinct stamps, and its tag column has few tags, which make nearly every row distinct.
_MAX_STAMPS_PER_ROW = 0.6
_MAX_TAGS_PER_ROWS_OF_A_STAMP = 3
_MIN_DISTINCT_ROW_SHARE = 0.9
_IRRADIANCE_HIGHS = ((0.3, 1.5), (300, 1500))  # in kW/m² and in W/m²
_SAYS_NOTHING = r"(col|column|sensor|value|val|wert|valor|valeur|avg|reading) ?\d*"
PLANT_COLUMN = r"(plant|site|station|system|anlage|impianto)[ _]?(id|name|code|no)?"
_SATELLITE = r"clear ?sky|cloud (type|opacity)|gti (fixed|tracking)|^observation time|\bghi uncert|^h sun$|^gb n$"


@dataclass
class SourceDraft:
    form: str
    columns: list[str] = field(default_factory=list)
    time: dict[str, Setting] = field(default_factory=dict)
    settings: dict[str, Setting] = field(default_factory=dict)
    channels: dict[str, ChannelDraft] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    offset: timedelta | None = None
    span: tuple[datetime, datetime] | None = None

    @property
    def used(self) -> set[str]:
        return {name for name, channel in self.channels.items() if not channel.offer}

    def columns_of(self, channel: str) -> list[str]:
        return [member.column.name for member in self.channels[channel].members] if channel in self.used else []

    def reads_like(self, other: "SourceDraft") -> bool:
        """Whether two exports can be one source. Unused columns may differ, as a portal's consumers do by the week."""
        columns, others = ({name: draft.columns_of(name) for name in draft.used} for draft in (self, other))
        is_alike = bool(columns) and columns == others and self.time.get("column") == other.time.get("column")
        return is_alike or (bool(self.columns) and self.columns == other.columns)


def draft_source(table: Table, file_name: str, label: str | None, dc_kw: float | None, plant_id: str) -> SourceDraft:
    """The proposed `scada` entry for one export: its time settings, its channels and its unused columns.

    `label` is `time.label` and `dc_kw` the DC rating, if the user gave them. If the export holds several plants, the
    one named `plant_id` is taken, or else the first.
    """
    draft = SourceDraft(table.form, [column.name for column in table.columns])
    time_columns = _time_columns(table, draft, label)
    others = [column for column in table.columns if column not in time_columns]
    cells = table.load([*time_columns, *others], []).cells
    cells = cells.with_columns(wall=_stamps(table, cells, time_columns, file_name, draft))
    cells = cells.drop_nulls("wall").sort("wall", maintain_order=True) if cells["wall"].count() else cells
    # Further time columns, such as an interval's other end, hold no readings.
    others = [column for column in others if not any(map(is_date, table.sample_of(column, _DATE_SAMPLE_CELLS)))]
    questions: list[str] = []
    if pivot := _pivot(table, cells, others):
        draft.settings["pivot"] = Setting(pivot.name)
        cells, questions = _of_one_plant(cells, others, pivot, plant_id)
        candidates = _in_long_table(table, cells, pivot, others)
        if plants := _devices_with_separate_weather(candidates):
            chosen = _named(plants, plant_id)
            candidates = [replace(c, device=None) for c in candidates if c.device == chosen]
            questions.append(f"{listed(plants)} have weather of their own, so they look like plants. This is {chosen}")
    else:
        candidates = [_in_wide_table(c, _values(table, cells, c), file_name) for c in others]
    of_devices = device_channels(candidates)
    taken = {member for channel in of_devices.values() for member in channel.members}
    is_simulated = "H_sun" in draft.columns  # PVGIS's P is no reading
    rest = [c for c in candidates if c not in taken and not (is_simulated and c.label == "P")]
    draft.channels = (draft_channels(rest, dc_kw) | of_devices) or _by_shape(candidates, dc_kw)
    for channel in draft.channels.values():
        channel.questions += questions
        first = channel.members[0]
        if first.device and not questions and len(channel.members) == len({c.device for c in candidates}):
            channel.pattern = f"*{JOINER}{first.label}"
    used = {member for channel in draft.channels.values() for member in channel.members}
    draft.unused = list(dict.fromkeys(c.label if c.device else c.column.name for c in candidates if c not in used))
    if any(re.search(_SATELLITE, words_of(name)) for name in draft.columns) and draft.channels.keys() & {"poa", "ghi"}:
        draft.settings["satellite"] = Setting(True, "it looks like a satellite service's file")
    _interval(cells["wall"], draft)
    return draft


def _time_columns(table: Table, draft: SourceDraft, label: str | None) -> list[Column]:
    """The likeliest time columns. It sets the draft's `time.column` and `time.label`, and any format."""
    question = None
    try:
        columns = _year_day_and_clock(table) or find_time_columns(table, None)
    except SeveralTimeColumnsError as error:
        # A zone that is named is surer than one that is not, and an interval's end is the commoner stamp.
        ranked = sorted(
            error.columns, key=lambda c: (not re.search(SAYS_UTC, c.name), edge_named(c) != (label or "end"))
        )
        columns, question = ranked[:1], f"or {listed(c.name for c in ranked[1:])}?"
    except NoTimeColumnError:
        columns, question = (
            table.columns[:1],
            "no column of dates was found. Name it, and add a format if it is unusual",
        )
    if table.form.startswith("NEM12"):
        label = "start"
        columns, question = table.columns[:1], None
    if question or len(columns) > 1 or not columns[0].name.startswith("column "):
        draft.time["column"] = Setting([column.name for column in columns], question)
    if columns == _year_day_and_clock(table):
        draft.time["format"] = Setting(
            _DAY_OF_YEAR, "year, day of the year and hhmm?" if columns[0].cells == ("",) else None
        )
    is_campbell = columns[0].unit_cell == "TS" or (columns[0].cells == ("",) and len(columns) > 1)
    guess = edge_named(columns[0]) or ("end" if is_campbell else "start")
    draft.time["label"] = Setting(
        label or guess, None if label else "does a stamp mark the start or the end of its interval?"
    )
    return columns


def _year_day_and_clock(table: Table) -> list[Column]:
    """Three columns of whole numbers, as Campbell's older loggers and NREL's stations write them."""

    def numbers(column: Column) -> list[int]:
        cells = table.sample_of(column)
        return [int(cell) for cell in cells] if all(re.fullmatch(r"[0-9]{1,4}", cell) for cell in cells) else []

    for columns in zip(table.columns[:_YEAR_WITHIN_COLUMNS], table.columns[1:], table.columns[2:], strict=False):
        years, days, clocks = map(numbers, columns)
        if (
            years
            and days
            and clocks
            and FIRST_YEAR <= min(years) <= max(years) <= LAST_YEAR
            and 1 <= min(days) <= max(days) <= 366
            and 31 < max(clocks) <= 2400  # up to 31 they could be days of the month
            and all(clock % 100 < 60 for clock in clocks)
        ):
            return list(columns)
    return []


def _stamps(table: Table, cells: pl.DataFrame, columns: list[Column], file_name: str, draft: SourceDraft) -> pl.Series:
    """Each row's time by the clock, or null. It notes the zone, the span and any question in the draft."""
    time_format = str(draft.time["format"].value) if "format" in draft.time else None
    try:
        time_series = time_cells(table, cells, columns, file_name)
        try:
            stamps = read_stamps(time_series, StampFormat(format=time_format), "UTC")
        except AmbiguousDatesError as error:
            order = most_continuous(error.evidence.days)
            if not order:
                question = f'{" or ".join(error.evidence.days)}? "{error.evidence.example}" could be either'
                draft.time["date_order"] = Setting(None, question)
            stamps = read_stamps(time_series, StampFormat(), "UTC", order or next(iter(error.evidence.days)))
        if not stamps.wall.count():
            raise InputError("its stamps could not be read.")
    except InputError as error:
        draft.time["format"] = Setting(None, str(error).rstrip("."))
        return pl.repeat(None, cells.height, dtype=pl.Datetime("us"), eager=True)
    if stamps.offset is not None and not stamps.offset.filter(stamps.wall.is_not_null()).null_count():
        draft.offset = timedelta(seconds=int(stamps.offset.drop_nulls().to_numpy().min()))
    elif any(map(says_utc, columns)):
        draft.time["timezone"] = Setting("UTC", "the column's name says so")
    else:
        draft.time["timezone"] = Setting("UTC", remark="if the logger is not on site time")
    draft.span = stamps.wall.to_frame("wall").select(pl.min("wall"), last=pl.max("wall")).row(0)
    return stamps.wall


def _interval(wall: pl.Series, draft: SourceDraft) -> None:
    """Proposes `time.interval` if the rows are unevenly spaced."""
    stamps = np.unique(wall.drop_nulls().dt.epoch("ms").to_numpy()) / 1000
    try:
        if len(stamps) > _FEW_STAMPS and find_intervals(stamps, "start", None) is None:
            grid = grid_for(float(np.median(np.diff(stamps))))
            draft.time["interval"] = Setting(f"{grid // 60}min" if grid >= 60 else f"{grid}s")
    except InputError as error:
        draft.time["interval"] = Setting(None, str(error).rstrip("."))


def _pivot(table: Table, cells: pl.DataFrame, others: list[Column]) -> Column | None:
    """The column that tells apart the rows of one stamp, if this is a long table.

    A column of text is preferred. One of numbers may serve too, since a serial number is all digits.
    """
    stamps = cells["wall"].n_unique()
    if not cells["wall"].count() or stamps > _MAX_STAMPS_PER_ROW * cells.height:
        return None
    fitting = [
        column
        for column in others
        if cells[column.key].n_unique() <= _MAX_TAGS_PER_ROWS_OF_A_STAMP * cells.height / stamps + 1
        and cells.n_unique(["wall", column.key]) > _MIN_DISTINCT_ROW_SHARE * cells.height
    ]
    return min(fitting, key=lambda column: all(map(is_number, table.sample_of(column))), default=None)


def _named(plants: list[str], plant_id: str) -> str:
    return next((plant for plant in plants if normalized(str(plant)) == normalized(plant_id)), plants[0])


def _devices_with_separate_weather(candidates: list[Candidate]) -> list[str]:
    """The devices, if each has another irradiance and another air temperature, so that they look like plants.

    Inverters share those readings, or lack them.
    """
    devices = list(dict.fromkeys(filter(None, (candidate.device for candidate in candidates))))
    highs = defaultdict[str, dict[str | None, float]](dict)
    for candidate in candidates:
        if (named := channel_named(words_of(candidate.label), candidate.unit)) and not candidate.values.is_empty:
            highs[named.channel].setdefault(candidate.device, candidate.values.high)
    differ = (
        len(set(by_device.values())) == len(devices) for by_device in (highs["poa"] or highs["ghi"], highs["t_ambient"])
    )
    are_inverters = any(re.search(INVERTER, words_of(device)) for device in devices)
    return devices if len(devices) > 1 and all(differ) and not are_inverters else []


def _of_one_plant(
    cells: pl.DataFrame, others: list[Column], pivot: Column, plant_id: str
) -> tuple[pl.DataFrame, list[str]]:
    """The rows of the plant with this id, or else of the first, and a question if there are more."""
    for column in (pivot, *others):
        if (
            re.fullmatch(PLANT_COLUMN, normalized(column.name))
            and len(plants := cells[column.key].drop_nulls().unique(maintain_order=True)) > 1
        ):
            chosen = _named(plants.to_list(), plant_id)
            question = f"{column.name} names {len(plants)} plants, and these columns are those of {chosen}"
            return cells.filter(pl.col(column.key) == chosen), [question]
    return cells, []


def _in_long_table(table: Table, cells: pl.DataFrame, pivot: Column, others: list[Column]) -> list[Candidate]:
    """The candidates of a long table.

    If a column's name says what it measures, the tag is a device's id, whose letters mean nothing. Otherwise the tag
    names the reading.
    """
    tagged = with_tags(cells, pivot)
    rows = {tag: tag_rows for (tag,), tag_rows in tagged.partition_by(TAG, as_dict=True).items()}
    tag_columns = tagged_columns(tagged, [column for column in others if column is not pivot])
    has_devices = any(
        channel_named(words_of(origin.column.name), find_unit(origin.column.stated_unit))
        for origin in tag_columns.values()
    )
    return [
        Candidate(
            column,
            origin.column.name if has_devices else origin.tag,
            _values(table, rows[origin.tag], origin.column),
            origin.tag if has_devices else None,
        )
        for column, origin in tag_columns.items()
        if has_devices or re.fullmatch(_SAYS_NOTHING, words_of(origin.column.name)) or len(tag_columns) == len(rows)
    ]


def _in_wide_table(column: Column, values: Values, file_name: str) -> Candidate:
    """A column as a candidate. One with a name like "value" is labelled with the file's name instead."""
    if re.fullmatch(_SAYS_NOTHING, words_of(column.name)):
        return Candidate(column, file_name.rpartition("/")[2].partition(".")[0], values, is_named=False)
    return Candidate(column, column.name, values)


def _values(table: Table, rows: pl.DataFrame, column: Column) -> Values:
    try:
        values = read_numbers(rows, [column], table, FileFormat())[column].values
    except InputError:
        values = pl.repeat(None, rows.height, dtype=pl.Float64, eager=True)
    return Values(pl.DataFrame({"wall": rows["wall"], "value": values}))


def _by_shape(candidates: list[Candidate], dc_kw: float | None) -> dict[str, ChannelDraft]:
    """Where no name helps: the first column that follows the sun, as irradiance if its size fits, or else as power."""
    for candidate in candidates:
        if not candidate.values.is_empty and not candidate.unit and candidate.values.follows_the_sun:
            high = candidate.values.high
            is_irradiance = any(lowest < high < highest for lowest, highest in _IRRADIANCE_HIGHS)
            label = "irradiance" if is_irradiance else "power"
            drafts = draft_channels([Candidate(candidate.column, label, candidate.values)], dc_kw)
            for draft in drafts.values():
                draft.questions = ["a guess from its daily shape and its size alone"]
            return drafts
    return {}
