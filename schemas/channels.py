"""What a SCADA column can measure, and how sensor columns are named in stored tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

NEVER_GUESSED = ("power", "energy", "rainfall")  # several units of these are common, so no default is safe


@dataclass(frozen=True)
class ChannelKind:
    """What a channel measures, its unit inside pvfleet, and how its sensors are combined."""

    quantity: str
    unit: str
    combine: Literal["sum", "mean"]
    description: str
    is_auxiliary: bool = False
    """The channel is kept only as sensor columns, for the methods that use it."""

    @property
    def needs_unit(self) -> bool:
        return self.quantity in NEVER_GUESSED


CHANNELS = {
    "power": ChannelKind("power", "kW", "sum", "AC power at the meter"),
    "power_dc": ChannelKind("power", "kW", "sum", "DC power"),
    "energy": ChannelKind("energy", "kWh", "sum", "AC energy at the meter"),
    "inverter_power": ChannelKind("power", "kW", "sum", "AC power of the inverters"),
    "poa": ChannelKind("irradiance", "W/m2", "mean", "Irradiance in the plane of the array"),
    "poa_rear": ChannelKind("irradiance", "W/m2", "mean", "Irradiance on the rear of the array"),
    "ghi": ChannelKind("irradiance", "W/m2", "mean", "Global horizontal irradiance"),
    "t_ambient": ChannelKind("temperature", "degC", "mean", "Air temperature"),
    "t_module": ChannelKind("temperature", "degC", "mean", "Back-of-module temperature"),
    "wind": ChannelKind("speed", "m/s", "mean", "Wind speed"),
    "expected_power": ChannelKind("power", "kW", "sum", "Power that the agreed model expects", True),
    "power_limit": ChannelKind("power", "kW", "sum", "The controller's set point for AC power", True),
    "inverter_status": ChannelKind("ratio", "fraction", "mean", "Each inverter's status code", True),
    "inverter_dc_power": ChannelKind("power", "kW", "sum", "DC power of the inverters", True),
    "inverter_temperature": ChannelKind("temperature", "degC", "mean", "Temperature in the inverters", True),
    "power_factor": ChannelKind("ratio", "fraction", "mean", "Power factor at the meter", True),
    "humidity": ChannelKind("ratio", "%", "mean", "Relative humidity", True),
    "rain": ChannelKind("rainfall", "mm/h", "mean", "Rain, as the depth in each record or as a rate", True),
    "dc_current": ChannelKind("current", "A", "mean", "Current of each combiner, input or string", True),
    "dc_voltage": ChannelKind("voltage", "V", "mean", "Their voltage", True),
    "tracker_angle": ChannelKind("angle", "deg", "mean", "Each tracker's angle from the horizontal", True),
    "tracker_setpoint": ChannelKind("angle", "deg", "mean", "The angle that each tracker is told to take", True),
    "soiling_clean_isc": ChannelKind("current", "A", "mean", "Short-circuit current of the clean device", True),
    "soiling_soiled_isc": ChannelKind("current", "A", "mean", "Short-circuit current of the soiled device", True),
    "soiling_soiled_pmax": ChannelKind("power", "kW", "mean", "Maximum power of the soiled device", True),
    "soiling_clean_t": ChannelKind("temperature", "degC", "mean", "Temperature of the clean device", True),
    "soiling_soiled_t": ChannelKind("temperature", "degC", "mean", "Temperature of the soiled device", True),
}
# There may be thousands of these columns, so they go from the readings straight to days, and are in no records.
DEVICE_CHANNELS = ("dc_current", "dc_voltage", "tracker_angle", "tracker_setpoint")
# Energy readings become power records, so the records have no column `energy`.
RECORD_CHANNELS = tuple(name for name, kind in CHANNELS.items() if name != "energy" and not kind.is_auxiliary)


def sensor_column(channel: str, name: str) -> str:
    """The stored column of one sensor, such as `poa:met 1`."""
    return f"{channel}:{name}"


def flag_column(sensor: str) -> str:
    """The stored column of a sensor's flags, such as `flag:poa:met 1`."""
    return f"flag:{sensor}"


def channel_of(sensor: str) -> str:
    """The channel of a sensor column: `poa` for `poa:met 1`."""
    return sensor.partition(":")[0]


def name_of(sensor: str) -> str:
    """The name within a sensor column: `met 1` for `poa:met 1`."""
    return sensor.partition(":")[2]


def sensors_in(columns: Iterable[str], channel: str | None = None) -> list[str]:
    """The sensor columns among `columns`, of one channel or of all."""
    wanted = CHANNELS if channel is None else (channel,)
    return [column for column in columns if ":" in column and channel_of(column) in wanted]


def main_sensors(columns: Iterable[str]) -> list[str]:
    """The sensor columns among `columns`, without those of auxiliary channels."""
    return [sensor for sensor in sensors_in(columns) if not CHANNELS[channel_of(sensor)].is_auxiliary]


def named(sensors: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The sensors whose name is one of `patterns` or fits one as a glob."""
    wanted = [" ".join(pattern.casefold().split()).replace("[", "[[]") for pattern in patterns]
    return [sensor for sensor in sensors if any(fnmatchcase(name_of(sensor).casefold(), pattern) for pattern in wanted)]
