"""Guesses a source's channels from an export's column names. Every guess is for a person to confirm."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from pvfleet.errors import InputError
from pvfleet.readers.clock.dates import AmbiguousDatesError, most_continuous
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.clock.time_columns import find_time_columns
from pvfleet.readers.scada.long_table import tagged_columns, with_tags
from pvfleet.readers.scada.sensors import unit_hinted_by
from pvfleet.readers.tables.cells import is_number
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.numbers import read_numbers
from pvfleet.readers.tables.table import Table
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.sources import FileFormat, StampFormat
from pvfleet.schemas.units import find_unit

# Not a mean reading, or not of a quantity that pvfleet uses.
_IGNORED = (
    r"\b(max|min|std|stdev|med|dir|wdir|wd|direction|gust|factor|pf|var|varac|kvar|reactive|apparent|volts?|voltage|"
    r"vdc|vac|"
    r"current|idc|iac|mv|freq\w*|record|status|valid|limit|setpoint|expected|rpm|vent|battery|cjc\w*|das|logger|cr|"
    r"panel temp c|"
    r"diffuse|dif|dhi|direct|dni|uv\w*|pyrg|pyrh|pyrad|downwell)\b"
)
_TEMPERATURE = r"temp|\bt\b|\btamb|\btmod|\btbom"
_POWER = r"power|leistung|potencia|puissance|\b(p|pac|pdc|kw|mw|w|wac|meter|inverter \d+$)\b"
# The first rule that fits decides. A channel of None sets the column aside.
_RULES: tuple[tuple[str | None, str, str], ...] = (
    (None, _TEMPERATURE, r"\b(inv\w*|poa|ghi|irr\w*|ref ?cell|pyra\w*|cmp|cabinet|heatsink|internal|trans\w*)\b"),
    ("t_module", _TEMPERATURE, r"\b(t?mod\w*|t?bom|cell|panel|back\w*)\b|, temp \d$"),
    ("t_ambient", _TEMPERATURE, ""),
    ("t_module", r"^module( \d+)?$", ""),
    ("t_ambient", r"^(air|ambient)( \d+)?$", ""),
    ("wind", r"wind|viento|\bws\b", ""),
    ("poa_rear", r"\b(rpoa|rear|bpoa|back ?poa|poa back)\b", ""),
    ("ghi", r"\bghi\b(?! ?,)|\bglobal\b|horizontal|\bpyra \d|, sun 2$", ""),
    ("poa", r"poa|irrad|einstrahlung|\bgti\b|\bsun\b|ref ?cell \d* ?irr", ""),
    ("energy", r"energ|yield|ertrag|\b[km]?wh\b", ""),
    ("power_dc", _POWER, r"\b(dc|pdc)\b"),
    ("inverter_power", _POWER, r"\binv\w*\b"),
    ("power", _POWER, ""),
)
_BY_QUANTITY = {"power": "power", "energy": "energy", "irradiance": "poa", "speed": "wind"}


@dataclass
class ChannelGuess:
    columns: list[str]
    unit: str | None
    """None if there is nothing to go by."""
    unit_basis: str
    """file, name or nothing."""
    peak: float | None
    is_counter: bool


@dataclass
class Draft:
    form: str
    time_columns: list[str]
    offset_hours: float | None = None
    ambiguous_dates: str | None = None
    is_campbell: bool = False
    pivot: str | None = None
    channels: dict[str, ChannelGuess] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)


def draft_source(table: Table, file_name: str) -> Draft:
    time_columns = find_time_columns(table, None)
    others = [column for column in table.columns if column not in time_columns]
    draft = Draft(table.form, [column.name for column in time_columns], is_campbell=time_columns[0].unit_cell == "TS")
    cells = table.load([*time_columns, *others], []).cells
    try:
        offsets = read_stamps([cells[column.key] for column in time_columns], StampFormat(), "UTC").offset
        draft.offset_hours = None if offsets is None else float(offsets.drop_nulls().to_numpy().min()) / 3600
    except AmbiguousDatesError as error:
        draft.ambiguous_dates = None if most_continuous(error.evidence.days) else error.evidence.example
    except InputError:
        pass  # `pvfleet check` will name it, once the zone is known
    repeats = cells.select(column.key for column in time_columns).n_unique() < 0.6 * cells.height
    labels = [c for c in others if table.sample_of(c) and not any(map(is_number, table.sample_of(c)))]
    sources = {column: (cells, column) for column in others if column not in labels}
    if repeats and labels:
        draft.pivot = labels[0].name
        tagged = with_tags(cells, labels[0])
        found = tagged_columns(tagged, [column for column in others if column is not labels[0]])
        sources = {column: (tagged.filter(tag=where.tag), where.column) for column, where in found.items()}
    by_channel = _sorted_into_channels(list(sources), file_name)
    for channel, columns in by_channel.items():
        rows, column = sources[columns[0]]
        try:
            values = read_numbers(rows, [column], table, FileFormat())[column].values.drop_nulls()
        except InputError:
            values = rows[column.key].clear().cast(float)
        steps = values.diff().drop_nulls()
        fewer, more = sorted((int((steps < 0).sum()), int((steps > 0).sum())))
        rising, peak = fewer < 0.15 * more, values.quantile(0.99)
        draft.channels[channel] = ChannelGuess([c.name for c in columns], *_unit(columns, channel), peak, rising)
    draft.unused = [c.name for c in sources if not any(c in columns for columns in by_channel.values())]
    return draft


def _words(column: Column) -> str:
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})",
        " ",
        column.name,
    )
    # A device's description in brackets, as in "Station (with POA GHI), Wind", says nothing of this column.
    return " ".join(re.sub(r"\([^()]* [^()]*\)|[^\w,]|_", " ", spaced).lower().split()).replace(" ,", ",")


def _channel_of(column: Column, file_name: str) -> str | None:
    words, unit = _words(column), find_unit(column.stated_unit)
    if re.search(_IGNORED, words):
        return None
    if re.fullmatch(r"(col|column|sensor|value) ?\d*", words):
        words = _words(Column(0, file_name, ()))
    for channel, first, second in _RULES:
        unit_fits = channel is None or unit is None or unit.quantity == CHANNELS[channel].quantity
        if unit_fits and re.search(first, words) and re.search(second, words):
            return channel
    return _BY_QUANTITY.get(unit.quantity) if unit else None


def _sorted_into_channels(columns: list[Column], file_name: str) -> dict[str, list[Column]]:
    found: defaultdict[str, list[Column]] = defaultdict(list)
    for column in columns:
        if channel := _channel_of(column, file_name):
            found[channel].append(column)
    for channel, own in found.items():
        # Reference cells and pyranometers read differently, and must not be averaged together.
        own[:] = [column for column in own if not re.search(r"ref ?cell", _words(column))] or own
        # A channel has one unit.
        own[:] = [column for column in own if _unit([column], channel) == _unit(own[:1], channel)]
        if channel in ("power", "energy"):
            # Summing a total with its parts would count them twice.
            own[:] = [column for column in own if re.search(r"meter|total|grid|mtr", _words(column))][:1] or own
    if "power" in found:
        found.pop("energy", None)
    return {channel: found[channel] for channel in CHANNELS if channel in found}


def _unit(columns: list[Column], channel: str) -> tuple[str | None, str]:
    if stated := find_unit(columns[0].stated_unit):
        return stated.name, "file"
    hinted = unit_hinted_by(columns[0].name, CHANNELS[channel].quantity)
    return (hinted.name, "name") if hinted else (None, "nothing")
