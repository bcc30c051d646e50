"""From a source's declared channels to columns, each with its unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import polars as pl

from pvfleet.errors import InputError, located
from pvfleet.readers.scada.summary import SensorInfo
from pvfleet.readers.tables.columns import Column, matching, normalized
from pvfleet.readers.tables.numbers import Numbers
from pvfleet.schemas.channels import CHANNELS, DEVICE_CHANNELS, NEVER_GUESSED, sensor_column
from pvfleet.schemas.sources import Channel, Source
from pvfleet.schemas.units import Unit, find_unit, require_unit, unit_names

_CODES = (
    -999.0, -999.9, -999.99, -999.999, -6999.0, -7999.0, -9999.0, -9999.9, -9999.99, -9999.999, -32767.0, -32768.0,
    -99999.0, -99999.9, -999999.0, -9999999.0, -2147483648.0, 2147483647.0, 4294967295.0,
)  # fmt: skip
"""These values in a file are loggers' codes for a missing reading, in every channel."""
_WEATHER_CODES = (
    -99.0, -99.9, -99.99, -3276.8, 3276.7, 6553.5, 6999.0, 7999.0, 9999.0, 9999.9, 32767.0, 65535.0, 99999.0,
)  # fmt: skip
"""These values also mean a missing reading, except where they can be real: in power, energy, status codes and
currents in mA."""
_OVERFLOW = 1e15
"""A value in a file whose size is above this is a logger's overflow, and counts as missing."""

_MAY_SHARE = ({"power", "inverter_power"}, {"poa", "ghi"})  # channels that may name the same column


@dataclass(frozen=True, eq=False)
class Sensor:
    channel: str
    settings: Channel
    column: Column

    @property
    def name(self) -> str:
        return self.settings.columns[0] if self.settings.alternatives else self.column.name

    @cached_property
    def id(self) -> str:
        """An id that is the same in every file, however the name is cased, spaced or followed by a unit."""
        unit = re.escape(normalized(self.column.stated_unit))
        return sensor_column(self.channel, re.sub(rf"[\s|]*[\[({{]{unit}[\])}}]$", "", normalized(self.name)))


def match_sensors(columns: Sequence[Column], source: Source) -> tuple[list[Sensor], list[str]]:
    """The sensors among `columns`, and the patterns that found one."""
    sensors: dict[tuple[str, Column], Sensor] = {}
    matched = []
    for channel, settings in source.declared.items():
        for pattern in settings.columns:
            matches = matching(columns, pattern)
            with located(f"channels.{channel}"):
                matches = _one_per_tag(matches, pattern) if source.pivot else matches
            matched += [sensor_column(channel, pattern)] if matches else []
            sensors |= {(channel, column): Sensor(channel, settings, column) for column in matches}
    _refuse_shared_columns(list(sensors.values()))
    return list(sensors.values()), matched


def _one_per_tag(matches: list[Column], pattern: str) -> list[Column]:
    """The matching columns of a long table. A bare tag means its value, and not its quality code as well."""
    tags = [Column(0, tag, (tag,)) for tag in dict.fromkeys(column.cells[0] for column in matches)]
    if len(tags) == len(matches) or "|" in pattern or not matching(tags, pattern):
        return matches
    values = [
        column for column in matches if re.fullmatch(r"value|val|wert|valor|valeur|avg", normalized(column.cells[-1]))
    ]
    if len(values) != len(tags):
        raise InputError(f'"{pattern}" has several columns of values. Name one, like "{matches[0].name}".')
    return values


def _refuse_shared_columns(sensors: list[Sensor]) -> None:
    """Refuses matches that could count a reading twice.

    These are a column in two channels, two summed columns of one name, and one reading in two units.
    """
    owners: dict[Column, Sensor] = {}
    ids: dict[str, Sensor] = {}
    for sensor in sensors:
        other = owners.setdefault(sensor.column, sensor)
        if other is not sensor and {other.channel, sensor.channel} not in _MAY_SHARE:
            raise InputError(
                f'column "{sensor.column.name}" is matched by both {other.channel} and {sensor.channel}. '
                "Narrow one of the patterns."
            )
        if (
            CHANNELS[sensor.channel].combine == "sum"
            and sensor.column.name.endswith(" #2")
            and sensor.column.name not in sensor.settings.columns
        ):
            raise InputError(
                f'channels.{sensor.channel}: two columns are called "{sensor.column.name[:-3]}". To sum them, list '
                f'"{sensor.column.name}" as well; to use the second alone, name only that.'
            )
        twin = ids.setdefault(sensor.id, sensor)
        if twin is not sensor and not sensor.settings.alternatives:
            raise InputError(
                f'channels.{sensor.channel}: "{twin.column.name}" and "{sensor.column.name}" look like one reading '
                "in two units. Name one of them in full."
            )


def converted(sensor: Sensor, numbers: Numbers) -> tuple[pl.Series, SensorInfo]:
    """A sensor's readings in its channel's unit, such as kW, kWh, W/m², °C or m/s, and how that was found.

    Loggers' codes become missing first. Then reading = cell × `scale` × the unit's factor + the unit's offset.
    """
    kind = CHANNELS[sensor.channel]
    with located(f"channels.{sensor.channel}"):
        unit, unit_from = choose_unit(sensor.column, kind.quantity, sensor.settings.unit, numbers.unit, kind.unit)
    values, factor = numbers.values.alias(sensor.id), sensor.settings.scale * unit.factor
    low, high = cast(float, values.min() or 0), cast(float, values.max() or 0)
    may_be_large = kind.needs_unit or sensor.channel == "inverter_status" or unit.name == "mA"
    # Most columns span no code, and need no pass over their values.
    codes = [code for code in (_CODES if may_be_large else _CODES + _WEATHER_CODES) if low <= code <= high]
    codes = [code for code in codes if not sensor.settings.may_read(code)]
    if codes or max(-low, high) > _OVERFLOW:
        reading = pl.first()
        is_code = pl.any_horizontal(reading.abs() > _OVERFLOW, *(reading == code for code in codes))
        values = values.to_frame().select(pl.when(~is_code).then(reading)).to_series()
    if (factor, unit.offset) != (1, 0):
        values = values * factor + unit.offset
    # Seven digits are plenty for thousands of currents and angles, and take half the memory.
    values = values.cast(pl.Float32) if sensor.channel in DEVICE_CHANNELS else values
    return values, SensorInfo(sensor.name, unit.name, unit_from, numbers.unit or sensor.column.stated_unit)


def choose_unit(column: Column, quantity: str, declared: str | None, in_cells: str, default: str) -> tuple[Unit, str]:
    """A column's unit, and where it comes from, in words.

    The `declared` unit wins, then one `in_cells`, then one in the header. Without any, the `default` is taken. That is
    an error for a quantity that is never guessed, such as power, and where the column's name suggests another unit.
    """
    if declared:
        return require_unit(declared, quantity), "the plant file"
    way_out = f"Set unit to one of {', '.join(unit_names(quantity))}"
    if stated := in_cells or column.stated_unit:
        unit = find_unit(stated)
        if unit and (unit.quantity, quantity) == ("energy", "power"):
            raise InputError(f'column "{column.name}" is in "{stated}". Declare it under the energy channel.')
        if unit is None or not unit.measures(quantity):
            raise InputError(
                f'column "{column.name}" is in "{stated}", no unit of {quantity}. {way_out}, or name another column.'
            )
        return unit, "the file"
    if quantity in NEVER_GUESSED:
        raise InputError(f'column "{column.name}" has no unit, and that of {quantity} is never guessed. {way_out}.')
    hinted = None if quantity in ("ratio", "voltage", "current") else unit_hinted_by(column.name, quantity)
    if hinted and hinted.name != default:
        raise InputError(f'column "{column.name}" has no unit, but its name suggests {hinted.name}. {way_out}.')
    return require_unit(default, quantity), "the default"


def unit_hinted_by(name: str, quantity: str) -> Unit | None:
    """A unit that a word of the name spells, as in "TempF" or "ac_power_kw_1137". It is a hint, never a fact."""
    words = re.split(r"[\s_,.|:()\[\]-]+", re.sub(r"(?<=[a-z]{3})(?=[FCK]\b)|(?<=\d)(?=[kM]?W)", " ", name))
    units = (find_unit(re.sub(r"(?i)_?avg$", "", word)) for word in reversed(words) if word.lower() != "of")
    return next((unit for unit in units if unit and unit.quantity == quantity), None)
