"""What a column's name and unit say that it holds."""

import re
from dataclasses import dataclass

from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.units import Unit

# Not a reading of the plant's output or its weather.
_IGNORED = (
    r"\b(std|stdev|dev|dir|wdir|wd|direction|gust|factor|pf|var|varac|kvar|reactive|apparent|volts?|voltage|vdc|vac|"
    r"current|idc|iac|mv|freq\w*|record|status|valid|rpm|vent|cjc\w*|das|logger|cr|id|serial|ratio|efficiency|dew|"
    r"limit\w*|\w*begrenzung|set ?point|nominal|rated|installed|capacity|expected|theoretical|forecast|predicted|"
    r"clear ?sky|extraterrestrial|specific|loss|losses|batt\w*|\w*charg\w*|load|\w*consum\w*|\w*verbrauch|import\w*|"
    r"purchas\w*|\w*bezug|bezogen|nwp|fcst|\w*prognose|akku\w*|\w*speicher\w*|diffuse\w*|dif|dhi|direct\w*|dni|"
    r"uv\w*|pyrg|pyrh|pyrad|downwell)\b"
    r"|\bwind ?dir|^h sun$|\bsun (height|elevation)|from (the )?grid|\bwvc [2-9]|\bw vc [2-9]"
)
LOGGER_PANEL = r"\bpanel temp c\b"  # in a Campbell logger's file, this is the temperature of its wiring panel
_EXTREME = r"\b(max|min|med|peak)\b"
_TEMPERATURE = r"temp|\bt\b|\bt(amb|mod|bom|air|a|m)\b|\btmp"
_POWER = r"power|leistung|poten[czt]|puissance|vermogen|\b(p|pac|pdc|ppv|kw|mw|w|wac|meter|inverter \d+$)\b"
_DC = r"\b(dc|pdc|ppv|mppt?|string|str|input)\b|\bpv \d"
INVERTER = r"\b(inv\w*|wr|wechselrichter|pcs|e?sn(?= \d{6}))\b"
_DEVICE = (
    rf"{INVERTER}|\b(poa|ghi|irr\w*|ref ?cell|pyra\w*|cmp|cabinet|heat ?sink|internal|trans\w*|sensor temp|body)\b"
)
_AIR = r"\b(t?amb\w*|t?air|outside|outdoor|umgebung\w*|au[sß]+en\w*|luft\w*|exterieure?|dry ?bulb)\b|, temp [cf]$"
# The first rule that fits decides: a channel or None, whether it is a mere guess, and what the words must match.
_RULES: tuple[tuple[str | None, bool, str, str], ...] = (
    ("t_ambient", False, _TEMPERATURE, r"^(?!.*\binv)(?=.*\b(t?amb\w*|t?air)\b)"),
    (None, False, _TEMPERATURE, _DEVICE),
    ("t_module", True, LOGGER_PANEL, ""),
    # The short names of PVGIS, and of meteocontrol's loggers.
    ("poa", False, r"^g i$", ""),
    ("poa", True, r"^g m \d", ""),
    ("ghi", False, r"^g h( \d|$)", ""),
    ("t_module", False, r"^t m \d", ""),
    ("t_ambient", False, r"^t (u \d|2 m$)", ""),
    ("t_module", False, _TEMPERATURE, r"\b(t?mod\w*|tm|t?bom|cell|panel|back\w*|mdul)\b|, temp \d$"),
    ("t_ambient", False, _TEMPERATURE, _AIR),
    ("t_ambient", True, _TEMPERATURE, ""),
    ("t_ambient", False, r"\bdry ?bulb( [cf])?$", ""),
    ("t_module", False, r"^module( \d+)?$", ""),
    ("t_ambient", False, r"^(air|ambient)( \d+)?$", ""),
    ("wind", False, r"wind|viento|\bvento?\b|\bws(pd)?\b", ""),
    ("poa_rear", False, r"\b(rpoa|rear|bpoa|back ?poa|poa back)\b", ""),
    ("ghi", False, r"\bghi\b(?! ?,)|horiz|\bglobal wm", ""),
    ("ghi", True, r"\bpyra \d|, sun 2$|\bglobal\b(?!.*\b(irradiation|tilt\w*|inclined|poa)\b)", ""),
    ("poa", False, r"poa|\bgti\b|\btilt|inclined|in ?plane|plane of array|, sun$", ""),
    ("poa", True, r"irrad|\birr\b|strahlung|irraggiamento|radia[ct]|\bsun\b", ""),
    ("energy", False, r"energ|yield|ertrag|\beac|\b[km]?wh\b", ""),
    ("power_dc", False, _POWER, _DC),
    ("inverter_power", False, _POWER, INVERTER),
    ("power", False, _POWER, ""),
    ("energy", True, r"generation|produ[ck]tion", ""),
)
_BY_QUANTITY = {"power": "power", "energy": "energy", "irradiance": "poa", "irradiation": "poa", "speed": "wind"}


@dataclass(frozen=True)
class Named:
    channel: str
    is_guess: bool
    is_extreme: bool
    """It may be the interval's highest or lowest value, and not its mean."""


def words_of(name: str) -> str:
    """A column's name as lower-case words for the patterns, such as "inv 1 ac power" for "Inv1_ACPower"."""
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name
    )
    # A device's description in brackets, as in "Station (with POA GHI), Wind", says nothing of this column.
    return " ".join(re.sub(r"\([^()]* [^()]*\)|[^\w,]|_", " ", spaced).lower().split()).replace(" ,", ",")


def channel_named(words: str, unit: Unit | None) -> Named | None:
    """The channel that a column's words and unit suggest, or None if it is none that pvfleet uses.

    The first rule that fits decides. If none fits, the unit alone gives a guess.
    """
    if re.search(_IGNORED, words):
        return None
    is_extreme = bool(re.search(_EXTREME, words))
    for channel, is_guess, first, second in _RULES:
        unit_fits = unit is None or unit.measures(CHANNELS[channel or "t_module"].quantity)
        if unit_fits and re.search(first, words) and re.search(second, words):
            return Named(channel, is_guess or is_extreme, is_extreme) if channel else None
    channel = _BY_QUANTITY.get(unit.quantity) if unit else None
    if channel == "power" and re.search(f"{_DC}|{INVERTER}", words):
        channel = "power_dc" if re.search(_DC, words) else "inverter_power"
    return Named(channel, True, is_extreme) if channel else None
