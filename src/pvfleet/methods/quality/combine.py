"""From sensors to channels: meters are summed, sensors averaged."""

from collections.abc import Sequence, Set

import polars as pl

from pvfleet.errors import InputError, suggestion
from pvfleet.methods.arrays import as_float
from pvfleet.methods.quality.flags import Flag, flagged, unless_flagged
from pvfleet.schemas.channels import CHANNELS, RECORD_CHANNELS, channel_of, flag_column, name_of, named, sensors_in
from pvfleet.schemas.plant import Plant

_STAND_INS = {"power": ("power", "energy", "inverter_power")}
_COARSE_TICK_SHARE = 0.01
"""Power from an energy counter counts as coarse if one tick is worth more than this share of the highest power."""
_TICK_QUANTILE = 0.1  # of the differences between the distinct powers
_ROUNDING_KW = 1e-3  # a smaller difference is no tick


def sensors_behind(columns: Sequence[str], channel: str) -> list[str]:
    """The sensors that make a channel. Without a power meter, energy or else the inverters stand in."""
    return next(filter(None, (sensors_in(columns, name) for name in _STAND_INS.get(channel, (channel,)))), [])


def chosen(columns: Sequence[str], channels: Sequence[str], patterns: Sequence[str], place: str) -> list[str]:
    """The sensors of these channels that fit the `patterns`. One that fits none is an error at `place` in the file."""
    sensors = [sensor for channel in channels for sensor in sensors_in(columns, channel)]
    for pattern in patterns:
        if sensors and not named(sensors, [pattern]):
            raise InputError(f'{place}: no column matches "{pattern}". {suggestion(pattern, map(name_of, sensors))}')
    return named(sensors, patterns)


def satellite_sensors(columns: Sequence[str], channel: str, plant: Plant) -> list[str]:
    """The channel's columns from a satellite, if it also has sensors on the site. Otherwise there are none.

    A satellite is no peer of those sensors, and only stands in for them.
    """
    sources = [source for source in plant.scada if channel in source.declared] if channel in ("poa", "ghi") else []
    remote, local = (
        named(
            sensors_in(columns, channel),
            [name for s in sources if s.satellite == is_remote for name in s.declared[channel].columns],
        )
        for is_remote in (True, False)
    )
    # A glob may fit the columns of both, and then the name that is written out decides.
    exact = {name.casefold() for s in sources if s.satellite for name in s.declared[channel].columns}
    satellites = [sensor for sensor in remote if sensor not in local or name_of(sensor).casefold() in exact]
    return satellites if set(local) - set(satellites) else []


def site_sensors(columns: Sequence[str], channel: str, plant: Plant) -> list[str]:
    """The channel's sensors, without those of a satellite that only stands in for them."""
    remote = satellite_sensors(columns, channel, plant)
    return [sensor for sensor in sensors_in(columns, channel) if sensor not in remote]


def planes(columns: Sequence[str], plant: Plant) -> list[tuple[list[str], float]]:
    """The pyranometers of each orientation, with its share of the DC rating. Only those of one plane are peers."""
    by_section = [
        chosen(columns, ["poa"], section.poa, f"sections.{name}.poa") for name, section in plant.sections.items()
    ]
    return list(zip(by_section or [site_sensors(columns, "poa", plant)], plane_shares(plant), strict=True))


def plane_shares(plant: Plant) -> list[float]:
    """Each section's share of the DC rating. A plant without sections is one plane."""
    total = sum(section.dc_kw for section in plant.sections.values())
    return [section.dc_kw / total for section in plant.sections.values()] or [1.0]


def redundant_groups(columns: Sequence[str], channel: str, plant: Plant) -> list[list[str]]:
    """The groups of two or more sensors that measure the same thing. For `poa`, each plane is a group."""
    groups = (
        [peers for peers, _ in planes(columns, plant)] if channel == "poa" else [site_sensors(columns, channel, plant)]
    )
    return [group for group in groups if len(group) > 1]


def _plane_view(records: pl.DataFrame, pyranometers: Sequence[str]) -> pl.DataFrame:
    """The records as if these were the only pyranometers."""
    others = [sensor for sensor in sensors_in(records.columns, "poa") if sensor not in pyranometers]
    return records.drop(others).with_columns(poa=combined(pyranometers))


def plane_views(records: pl.DataFrame, plant: Plant) -> list[pl.DataFrame]:
    """The records once for each plane, each time with that plane's pyranometers alone."""
    if not plant.sections:
        return [records.drop(satellite_sensors(records.columns, "poa", plant))]
    return [_plane_view(records, pyranometers) for pyranometers, _ in planes(records.columns, plant)]


def with_channels(records: pl.DataFrame, plant: Plant, validated: bool = True) -> pl.DataFrame:
    """The records with every channel column set, from the unflagged readings or, if not `validated`, from all.

    With sections, `poa` is the mean of the planes weighted by their DC ratings, and null if any plane has no reading.
    """
    flawless = {s for s in sensors_in(records.columns) if not (records[s].has_nulls() or records[flag_column(s)].max())}
    remote = {sensor for channel in ("poa", "ghi") for sensor in satellite_sensors(records.columns, channel, plant)}
    columns = [name for name in records.columns if name not in remote]
    channels = {name: _channel(columns, name, validated, flawless) for name in RECORD_CHANNELS}
    if plant.sections:
        weighted = (combined(peers, validated, flawless) * weight for peers, weight in planes(records.columns, plant))
        channels["poa"] = pl.sum_horizontal(weighted, ignore_nulls=False)
    return records.with_columns(**channels)


def _channel(columns: Sequence[str], channel: str, validated: bool, flawless: Set[str]) -> pl.Expr:
    """A channel's value. Power comes from the first of meters, energy and inverters whose logger is in service."""
    value = pl.lit(None, pl.Float64)
    for name in reversed(_STAND_INS.get(channel, (channel,))):
        if sensors := sensors_in(columns, name):
            preferred = combined(sensors, validated, flawless)
            if channel in _STAND_INS and flawless.isdisjoint(sensors):
                # A logger that is out of service has no reading and no flag. Its stand-in then takes over.
                in_service = pl.any_horizontal(pl.col(s).is_not_null() | flagged(s, ~Flag(0)) for s in sensors)
                preferred = pl.when(in_service).then(preferred).otherwise(value)
            value = preferred
    return value


def combined(sensors: Sequence[str], validated: bool = True, flawless: Set[str] = frozenset()) -> pl.Expr:
    """One channel from its sensors: the sum of meters, or the mean of the other sensors.

    Flagged readings are left out before the mean is taken (IEC TS 61724-2, 6.2.5). A sum is null if any meter in
    service is missing or flagged, since it would be too low. Naming the `flawless` sensors, which have no gap and no
    flag, only saves work.
    """
    values = [unless_flagged(sensor) if validated and sensor not in flawless else pl.col(sensor) for sensor in sensors]
    if not sensors:
        return pl.lit(None, pl.Float64)
    if CHANNELS[channel_of(sensors[0])].combine == "mean":
        return pl.mean_horizontal(values) if len(values) > 1 else values[0]
    flawed = {sensor: value for sensor, value in zip(sensors, values, strict=True) if sensor not in flawless}
    if not flawed:
        return pl.sum_horizontal(values)
    known = ~pl.any_horizontal(value.is_null() & flagged(sensor, ~Flag(0)) for sensor, value in flawed.items())
    if len(flawed) == len(sensors):
        known &= pl.any_horizontal(value.is_not_null() for value in values)
    return pl.when(known).then(pl.sum_horizontal(values))


def counter_tick_kw(records: pl.DataFrame) -> float:
    """The coarseness in kW of power that comes from an energy counter, which ticks in whole units. Otherwise 0."""
    if not any(channel_of(sensor) == "energy" for sensor in sensors_behind(records.columns, "power")):
        return 0.0
    steps = records["power"].drop_nulls().round(4).unique().sort().diff()
    return float(steps.filter(steps > _ROUNDING_KW).quantile(_TICK_QUANTILE) or 0)


def is_coarse(records: pl.DataFrame) -> bool:
    """Whether power comes from a counter with ticks so large that it jumps, whatever the irradiance does."""
    return counter_tick_kw(records) > _COARSE_TICK_SHARE * as_float(records["power"].max())
