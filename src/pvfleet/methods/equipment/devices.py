"""Which device each column belongs to, as declared or else by the column's name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice

from pvfleet.errors import suggestion
from pvfleet.methods.equipment.lineage import kind_named, nearest_above, place_of, places_of
from pvfleet.methods.findings.base import Finding
from pvfleet.schemas.channels import channel_of, name_of, named, sensor_column
from pvfleet.schemas.equipment import BELOW_INVERTER, Device, DeviceKind
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant

_MAX_FINDINGS = 20
"""At most this many mistakes in the list of equipment are reported, since one may repeat on thousands of rows."""

_KINDS: dict[str, DeviceKind] = {"inverter_power": "inverter", "power": "meter", "energy": "meter"}
# Channels whose columns are placed by the numbers in their names, in this order. The first two can define a device.
_DEFINING_CHANNELS = ("dc_current", "tracker_angle")
_PLACED_CHANNELS = (*_DEFINING_CHANNELS, "dc_voltage", "tracker_setpoint", "inverter_status")


@dataclass(frozen=True)
class Equipment:
    devices: dict[str, Device]
    sensors: dict[str, list[str]]
    """Each device's columns, as <channel>:<name>."""
    derived: frozenset[str]
    """The ids of the devices that the plant file does not declare."""

    @staticmethod
    def of(plant: Plant, sensors: Sequence[str]) -> "Equipment":
        """The declared devices with their columns, and a derived device for each column that none of them takes.

        A derived device has the column's name as its id.
        """
        devices = {device.id: device for device in plant.devices}
        by_device: dict[str, list[str]] = {}
        taken: set[str] = set()
        by_name: dict[str, list[str]] = {}
        for sensor in sensors:
            by_name.setdefault(name_of(sensor).casefold(), []).append(sensor)
        # A block's glob may fit its inverters' columns too, so devices choose before blocks.
        for device in sorted(plant.devices, key=lambda device: device.kind == "block"):
            patterns = device.columns or [device.id]
            # With thousands of strings, trying each name on each column would take minutes.
            globs = [pattern for pattern in patterns if "*" in pattern or "?" in pattern]
            exact = [s for pattern in patterns for s in by_name.get(" ".join(pattern.casefold().split()), ())]
            by_device[device.id] = [
                s for s in dict.fromkeys([*exact, *(globs and named(sensors, globs))]) if s not in taken
            ]
            taken.update(by_device[device.id])
        unclaimed = [sensor for sensor in sensors if sensor not in taken]
        for sensor in sorted(unclaimed, key=lambda s: channel_of(s) != "inverter_power"):
            if channel_of(sensor) not in _PLACED_CHANNELS:
                name = name_of(sensor) or sensor
                devices.setdefault(name, Device(id=name, kind=_KINDS.get(channel_of(sensor), "sensor")))
                by_device.setdefault(name, []).append(sensor)
        _place([sensor for sensor in unclaimed if channel_of(sensor) in _PLACED_CHANNELS], devices, by_device)
        return Equipment(devices, by_device, frozenset(devices.keys() - {device.id for device in plant.devices}))

    def columns_of(self, name: str, channel: str) -> list[str]:
        return [sensor for sensor in self.sensors[name] if channel_of(sensor) == channel]

    def inverter_above(self, name: str) -> str | None:
        """The nearest device above this one that logs AC power, if there is one."""
        return next((above for above in self.ancestors(name) if self.columns_of(above, "inverter_power")), None)

    @property
    def inverters(self) -> dict[str, list[str]]:
        """The columns of AC power of each device that has any in the channel `inverter_power`."""
        powers = {name: [s for s in self.sensors[name] if channel_of(s) == "inverter_power"] for name in self.devices}
        return {name: columns for name, columns in powers.items() if columns}

    def ancestors(self, name: str) -> list[str]:
        """The devices that this one lies within, from its parent upwards."""
        parent = self.devices[name].parent if name in self.devices else None
        return [parent, *self.ancestors(parent)] if parent else []

    def named_by(self, event: Event) -> list[str]:
        """The devices that the event's `equipment` names, with all that lie within them."""
        return self._within(self._names_in(event))

    def singled_out(self, event: Event, block: str | None = None) -> list[str]:
        """The inverters that the event names within a block that it does not name. None stands for the plant.

        An event that names all inverters names the plant.
        """
        named_devices = set(self.named_by(event))
        if not named_devices or block in named_devices:
            return []
        within = [name for name in self.inverters if block is None or block in self.ancestors(name)]
        is_plant = block is None and named_devices.issuperset(within)
        return [] if is_plant else [name for name in within if name in named_devices]

    def sensors_of(self, event: Event) -> list[str]:
        """The sensors that the event's `equipment` names: by device, column or channel.

        The text is tried whole, and then as a list. A list names nothing unless all of its names are known.
        """
        if event.equipment is None:
            return []
        every = [sensor for sensors in self.sensors.values() for sensor in sensors]

        def matching(text: str) -> list[str]:
            of_devices = (sensor for name in self._within(self._called(text)) for sensor in self.sensors[name])
            return named(every, [text]) or list(of_devices)

        parts = [matching(name) for name in re.split("[,;]", event.equipment)]
        whole = matching(event.equipment) or [s for s in every if channel_of(s) == event.equipment.lower()]
        return whole or list(dict.fromkeys(sensor for part in parts for sensor in part if all(parts)))

    def _names_in(self, event: Event) -> list[str]:
        sensors = set(self.sensors_of(event))
        by_column = [name for name, columns in self.sensors.items() if sensors.intersection(columns)]
        texts = [event.equipment, *re.split("[,;]", event.equipment)] if event.equipment else []
        return [*by_column, *(name for text in texts for name in self._called(text))]

    def _called(self, text: str) -> list[str]:
        """The devices whose id or name fits this text or glob, in upper or lower case."""
        pattern = " ".join(text.casefold().split()).replace("[", "[[]")
        return [
            name
            for name, device in self.devices.items()
            if any(fnmatchcase(label.casefold(), pattern) for label in (name, device.name or name))
        ]

    def _within(self, names: Sequence[str]) -> list[str]:
        """These devices, and all that lie within them."""
        wanted = set(names)
        return [name for name in self.devices if wanted and wanted.intersection([name, *self.ancestors(name)])]


def _place(sensors: Sequence[str], devices: dict[str, Device], by_device: dict[str, list[str]]) -> None:
    """Adds the columns that no declared device takes to `devices` and `by_device`, going by their names.

    A column belongs under the device whose numbers its name starts with. An angle becomes a tracker there, and a
    current becomes a DC device, unless it has just its parent's numbers. Any other column is a reading of that parent,
    or a sensor if there is none.
    """
    for channel in _PLACED_CHANNELS:
        if not (names := sorted((name_of(s) for s in sensors if channel_of(s) == channel), key=place_of)):
            continue
        kinds = {"tracker_setpoint": ("tracker",), "inverter_status": ("inverter",), "tracker_angle": ("inverter",)}
        parent_kinds = kinds.get(channel, ("inverter", "mppt", "combiner", "string"))
        places = places_of(name for name, device in devices.items() if device.kind in parent_kinds)
        for name in names:
            parent = nearest_above(name, places, or_at=True)
            is_device = channel in _DEFINING_CHANNELS
            is_its_reading = not is_device or (
                channel == "dc_current" and parent is not None and place_of(parent) == place_of(name)
            )
            if not (parent and is_its_reading):
                kind = "tracker" if channel == "tracker_angle" else kind_named(name) or "mppt"
                device = Device.model_construct(id=name, kind=kind if is_device else "sensor", parent=parent)
                devices.setdefault(name, device)
                if channel == "dc_current" and parent:
                    places[place_of(name)] = name
                parent = name
            by_device.setdefault(parent, []).append(sensor_column(channel, name))


def unclear_equipment(equipment: Equipment) -> Iterator[Finding]:
    """An `equipment_unclear` finding for each of the first few devices whose row cannot have its effect.

    Such a device has no column, lies under no inverter, logs no power, or replaces an unknown device.
    """
    return islice(_unclear(equipment), _MAX_FINDINGS)


def _unclear(equipment: Equipment) -> Iterator[Finding]:
    columns = [name_of(sensor) for sensors in equipment.sensors.values() for sensor in sensors]
    inverters, parents = equipment.inverters, {device.parent for device in equipment.devices.values()}
    for name, device in equipment.devices.items():
        is_only_a_parent = device.kind == "block" or (device.kind in BELOW_INVERTER and name in parents)
        if not is_only_a_parent and not equipment.sensors[name]:
            wanted = (device.columns or [name])[0]
            problem = f'has no column of its own that fits "{wanted}". {suggestion(wanted, columns)}'.strip()
        elif device.kind in BELOW_INVERTER and not equipment.inverter_above(name):
            problem = "lies under no inverter with a column of power, so its faults are not listed. Name its parent."
        elif device.kind == "inverter" and name not in inverters:
            problem = "has no column in the channel inverter_power, so its stops are not seen."
        elif device.replaces and device.replaces not in equipment.devices:
            hint = suggestion(device.replaces, equipment.devices.keys() - {name})
            problem = f'replaces "{device.replaces}", which is no device of the plant. {hint}'.strip()
        else:
            continue
        yield Finding("equipment_unclear", None, name, None, None, f'The {device.kind} "{name}" {problem}')
