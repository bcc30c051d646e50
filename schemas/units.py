"""Units that files and plant files may use, and their conversion to kW, kWh, W/m², °C and m/s."""

import math
import re
import unicodedata
from dataclasses import dataclass

RATE_OF = {"irradiation": "irradiance", "depth": "rainfall"}


@dataclass(frozen=True)
class Unit:
    """A unit, and its conversion to pvfleet's: value × factor + offset."""

    name: str
    quantity: str
    factor: float = 1.0
    offset: float = 0.0

    def measures(self, quantity: str) -> bool:
        """Whether the unit fits a quantity. An amount per record fits its rate too, such as Wh/m² for irradiance."""
        return quantity in (self.quantity, RATE_OF.get(self.quantity))


_SPELLINGS = {
    Unit("W", "power", 1e-3): "w watt watts wac wdc",
    Unit("kW", "power"): "kw kilowatt kilowatts kwac kwdc",
    Unit("MW", "power", 1e3): "mw megawatt megawatts mwac mwdc",
    Unit("Wh", "energy", 1e-3): "wh",
    Unit("kWh", "energy"): "kwh",
    Unit("MWh", "energy", 1e3): "mwh",
    Unit("GWh", "energy", 1e6): "gwh",
    Unit("W/m2", "irradiance"): "w/m2 w/m wm2 wm-2 w/sqm w/qm watts/meter2 watts/m2 watt/m2",
    Unit("kW/m2", "irradiance", 1e3): "kw/m2 kw/m kwm2 kwm-2",
    Unit("degC", "temperature"): "c degc celsius degreesc degreec oc degreescelsius",
    Unit("degF", "temperature", 5 / 9, -160 / 9): "f degf fahrenheit degreesf degreef of degreesfahrenheit",
    Unit("K", "temperature", 1.0, -273.15): "k kelvin degk",
    Unit("m/s", "speed"): "m/s mps ms-1 m/sec meters/second meterspersecond metrespersecond",
    Unit("km/h", "speed", 1 / 3.6): "km/h kph kmh km/hr kmph kilometersperhour",
    Unit("mph", "speed", 0.44704): "mph mi/h miles/hour milesperhour",
    Unit("ft/s", "speed", 0.3048): "ft/s fps",
    Unit("knots", "speed", 1852 / 3600): "knots knot kn kt kts",
    Unit("V", "voltage"): "v volt volts vdc vac",
    Unit("kV", "voltage", 1000): "kv",
    Unit("A", "current"): "a amp amps adc aac",
    Unit("mA", "current", 0.001): "ma",
    Unit("mm", "depth"): "mm",
    Unit("in", "depth", 25.4): "in inch inches",
    Unit("mm/h", "rainfall"): "mm/h mm/hr mmh-1",
    Unit("in/h", "rainfall", 25.4): "in/h in/hr",
    Unit("deg", "angle"): "deg degree degrees",
    Unit("rad", "angle", 180 / math.pi): "rad radian radians",
    Unit("fraction", "ratio"): "fraction ratio",
    Unit("%", "ratio", 0.01): "% pct percent",
    Unit("Wh/m2", "irradiation"): "wh/m2 wh/m",
    Unit("kWh/m2", "irradiation", 1e3): "kwh/m2 kwh/m",
    Unit("MJ/m2", "irradiation", 1e3 / 3.6): "mj/m2 mj/m",
    # No channel takes these. They are known so that such a column is refused, not read as something else.
    Unit("kVA", "apparent power"): "va kva mva",
    Unit("kvar", "reactive power"): "var kvar mvar",
    Unit("mV", "signal"): "mv",
    Unit("Hz", "frequency"): "hz",
}
_BY_SPELLING = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def find_unit(text: str) -> Unit | None:
    """The unit that `text` spells. Signs beyond ASCII are ignored, since exports so often mangle ° and ²."""
    spelling = ("deg" if text.strip() in ("°", "º") else text).replace("⁻", "-").replace("¹", "1").replace("-²", "-2")
    # Signs such as ℃, ㎡ and ㎾ stand for several letters.
    spelling = re.sub(
        "[℃℉\u3380-\u33df]", lambda sign: unicodedata.normalize("NFKC", sign[0]).replace("\u2215", "/"), spelling
    )
    return _BY_SPELLING.get(re.sub(r"[^a-z0-9/%-]", "", spelling.lower()))


def unit_names(quantity: str) -> list[str]:
    """The units that fit a quantity, for a message."""
    return [unit.name for unit in _SPELLINGS if unit.measures(quantity)]


def require_unit(text: str, quantity: str) -> Unit:
    """The unit that `text` spells. Raises ValueError unless it fits the quantity."""
    unit = find_unit(text)
    if unit is None or not unit.measures(quantity):
        raise ValueError(f'"{text}" is not a unit of {quantity}. Use one of {", ".join(unit_names(quantity))}')
    return unit
