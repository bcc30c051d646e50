"""From columns with their names and values to channels, each with the questions that are left."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pvfleet.errors import listed
from pvfleet.readers.draft.names import INVERTER, LOGGER_PANEL, Named, channel_named, words_of
from pvfleet.readers.draft.values import Values
from pvfleet.readers.scada.sensors import unit_hinted_by
from pvfleet.readers.tables.columns import Column
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.units import Unit, find_unit

_IRRADIANCE_CHANNELS = ("poa", "poa_rear", "ghi")
_OUTPUT = ("power", "inverter_power", "power_dc", "energy")
# What the high readings lie within, in any common unit.
_PLAUSIBLE_HIGHS = {"irradiance": (0, 2000), "temperature": (-60, 360), "speed": (0, 120)}
# Where the high readings pass these, another unit is likelier.
_MAX_WIND_M_S = 40
_MAX_AIR_C, _MAX_MODULE_C, _MIN_KELVIN = 50, 85, 200
_IRRADIANCE_KW_M2 = (0.05, 2)
_MAX_TIMES_DC_RATING = 5  # for power in kW, and for energy per record in kWh
_MAX_KW_WITHOUT_RATING, _MAX_STATED_KW_WITHOUT_RATING = 1500, 500_000  # without a unit, and where the unit says kW
_SHARE_OF_RATING_AS_MW = (0.05, 1.5)  # power without a unit is in MW if it then makes such a share of the DC rating
_TOTAL = r"\b(meter|total|grid|mtr|sum|gesamt|plant|site)\b"
_METER = r"\b(meter|grid|mtr)\b"
_EXPORT = r"\b(export\w*|feed\w*|eingespeist|\w*einspeis\w*|to (the )?grid|sold)\b"
_SITE_LOAD = r"\b(load|\w*consum\w*|\w*verbrauch\w*)\b"
_PRODUCTION = (r"produ[ck]|generat|erzeug|yield|ertrag", r"\b(pv|solar)\b", "")
_MAX_MISSED_SHARE = 0.005  # of a counter's rise; with more, the power column alone would lose energy
_OTHER_PLANE_SHARE = 0.1  # irradiance sensors that differ by this may be in different planes
_METER_MISMATCH_SHARE = 0.1  # inverters that differ from the meter by this may not be the whole plant
_LISTED_COLUMNS = 6
_PHASE = r"\b(l [123]|phase \w|ph [123abc])\b"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column that may hold one of the channels."""

    column: Column
    label: str
    """The part of its name that says what it is: a device's id does not."""
    values: Values
    device: str | None = None
    is_named: bool = True
    """False where the label is only the file's name."""

    @property
    def unit(self) -> Unit | None:
        return find_unit(self.column.stated_unit)


class _Match(NamedTuple):
    candidate: Candidate
    named: Named


@dataclass
class Setting:
    """One key's value in a draft."""

    value: object
    question: str | None = None
    """Why a person must confirm it."""
    remark: str | None = None
    """If it is set, the line is only a comment."""


@dataclass
class ChannelDraft:
    members: list[Candidate]
    questions: list[str] = field(default_factory=list)
    settings: dict[str, Setting] = field(default_factory=dict)
    pattern: str | None = None
    """A glob for the members that takes in later devices too."""
    offer: str | None = None
    """If it is set, the channel is only a comment, and this says what it would be good for."""


def draft_channels(candidates: list[Candidate], dc_kw: float | None) -> dict[str, ChannelDraft]:
    """The proposed columns, unit and open questions of each channel that an export seems to have.

    A column is a channel's if both its name and its values fit. `dc_kw` is the plant's DC rating, if it is known, and
    helps to guess the unit of power.
    """
    by_channel: defaultdict[str, list[_Match]] = defaultdict(list)
    labels = {candidate: words_of(candidate.label) for candidate in candidates}
    is_from_a_logger = any(re.search(r"\b(batt\w*|record)\b", words) for words in labels.values())
    for candidate in (c for c in candidates if not (is_from_a_logger and re.search(LOGGER_PANEL, labels[c]))):
        if (named := channel_named(labels[candidate], candidate.unit)) and _fits(candidate, named):
            is_inverter = named.channel == "power" and candidate.device is not None
            by_channel["inverter_power" if is_inverter else named.channel].append(_Match(candidate, named))
    # A temperature with no other name is the air's in a weather file, and the inverter's in an inverter's export.
    if not by_channel.keys() & {*_IRRADIANCE_CHANNELS, "wind"} or any(
        c.device for channel in _OUTPUT for c, _ in by_channel.get(channel, ())
    ):
        by_channel["t_ambient"] = [match for match in by_channel["t_ambient"] if not match.named.is_guess]
    if "inverter_power" not in by_channel and _are_inverters(
        [candidate for candidate, _ in by_channel.get("power", ())]
    ):
        by_channel["inverter_power"] = [
            _Match(c, replace(named, is_guess=True)) for c, named in by_channel.pop("power")
        ]
    has_load = any(re.search(_SITE_LOAD, words) for words in labels.values())
    if has_load:
        _without_export(by_channel)
    # Power says more than energy, unless it is the inverters' and the energy is a meter's.
    if "power" in by_channel:
        by_channel["energy"] = [match for match in by_channel["energy"] if match.candidate.values.is_counter]
    elif "inverter_power" in by_channel:
        by_channel["energy"] = [
            match for match in by_channel["energy"] if re.search(_METER, words_of(match.candidate.label))
        ]
    drafts = {channel: _chosen(channel, by_channel[channel]) for channel in CHANNELS if by_channel.get(channel)}
    for channel in drafts.keys() & {"power", "energy"} if has_load else ():
        drafts[channel].questions.append("the site has a load, so this must be what the plant made, and not the export")
    if "power" in drafts and "energy" in drafts:
        _counter_beside_power(drafts["energy"], drafts["power"])
    if "power" in drafts and "inverter_power" in drafts:
        _beside_a_meter(drafts)
    for channel, draft in drafts.items():
        _with_unit(channel, draft, dc_kw)
    stated = [draft.settings["unit"] for draft in drafts.values() if draft.members[0].unit and not draft.offer]
    for unit in stated if any(unit.question for unit in stated) else ():
        unit.question, unit.remark = unit.question or f"{unit.remark}, but another of its units looks wrong", None
    return drafts


def _are_inverters(powers: list[Candidate]) -> bool:
    """Whether power columns are inverters': three or more that differ only by a number.

    None of them may be a meter, a phase or the others' total.
    """
    return (
        len(powers) > 2
        and len(set(map(_kind_of, powers))) == 1
        and not any(re.search(f"{_TOTAL}|{_PHASE}", words_of(c.label)) for c in powers)
        and not any(c.values.is_sum_of([other.values for other in powers if other is not c]) for c in powers)
    )


def _without_export(by_channel: dict[str, list[_Match]]) -> None:
    """Removes the columns of energy fed to the grid, since behind a load that is less than the plant made.

    They stay if there is no other output. Of the rest, those whose names say production are preferred.
    """
    not_export = {
        channel: [match for match in by_channel[channel] if not re.search(_EXPORT, words_of(match.candidate.label))]
        for channel in by_channel.keys() & {"power", "energy", "inverter_power"}
    }
    for channel, matches in not_export.items() if any(not_export.values()) else ():
        named = (
            [match for match in matches if re.search(words, words_of(match.candidate.label))] for words in _PRODUCTION
        )
        by_channel[channel] = next(filter(None, named), [])
        if not matches:
            del by_channel[channel]


def _counter_beside_power(energy: ChannelDraft, power: ChannelDraft) -> None:
    """Keeps a counter if it shows energy that the power column lacks. Otherwise it is only offered in a comment."""
    if energy.members[0].values.share_missed_by(power.members[0].values) > _MAX_MISSED_SHARE:
        energy.questions.append("it rises where there is no power, and fills those gaps. Is it of the same meter?")
    else:
        energy.offer = "a counter of the same meter fills gaps in power, and checks it"


def _fits(candidate: Candidate, named: Named) -> bool:
    """Whether the values suit the named channel.

    They must lie in its range, and not be stuck at a value other than 0. Power and irradiance must follow the sun.
    """
    values, quantity = candidate.values, CHANNELS[named.channel].quantity
    if values.is_empty or (values.is_constant and values.high != 0):
        return False
    if quantity in ("power", "irradiance") and values.follows_the_sun is False:
        return False
    low, high = _PLAUSIBLE_HIGHS.get(quantity, (-float("inf"), float("inf")))
    return low <= values.high <= high


def _chosen(channel: str, matches: list[_Match]) -> ChannelDraft:
    """The draft of one channel, from the best of the columns that match it. They all have one unit."""
    candidates = [candidate for candidate, _ in matches]
    # Reference cells and pyranometers read differently, and must not be averaged together.
    for is_better in (
        lambda match: not match.named.is_extreme,
        lambda match: not match.named.is_guess,
        lambda match: not re.search(r"ref ?cell", words_of(match.candidate.label)),
        lambda match: match.candidate.device or match.candidate.values.high != 0,
    ):
        matches = list(filter(is_better, matches)) or matches
    members = [
        candidate for candidate, _ in matches if _unit_of(candidate, channel) == _unit_of(matches[0].candidate, channel)
    ]
    draft = ChannelDraft(
        members,
        ["a guess from the name and the values"] * any(named.is_guess or not c.is_named for c, named in matches),
    )
    if channel in _OUTPUT:
        _without_double_counts(channel, draft)
    elif channel == "poa":
        _of_one_plane(draft)
    if (
        channel in (*_OUTPUT, "poa")
        and draft.questions
        and (others := [c.column.name for c in candidates if c not in draft.members])
    ):
        draft.questions.append(f"left out: {listed(others, _LISTED_COLUMNS)}")
    return draft


def _kind_of(candidate: Candidate) -> str:
    """A column's name without its number or phase. Columns that still differ are different quantities."""
    return re.sub(r"\d+|\b[abc]\b", "", words_of(candidate.label))


def _of_one_plane(draft: ChannelDraft) -> None:
    """Keeps the irradiance sensors that are named or read like the first. Others may be in another plane."""
    first, is_guess = draft.members[0], bool(draft.questions)
    alike = [
        c
        for c in draft.members
        if c is first
        or (_kind_of(c) == _kind_of(first) and not is_guess)
        or abs((c.values.ratio_to([first.values]) or 0) - 1) < _OTHER_PLANE_SHARE
    ]
    if len(alike) < len(draft.members):
        draft.members = alike
        draft.questions.append("the columns differ. Which is in the plane of the array?")


def _without_double_counts(channel: str, draft: ChannelDraft) -> None:
    """Keeps only the columns that may be summed: the inverters, strings or phases of one plant.

    A column that is the sum of the others replaces them, except in `inverter_power`. Of several meters, one is kept.
    """
    members, summed = draft.members, "these are summed, so they must be the parts of one plant"
    if members[0].device:
        likeliest = _likeliest([c for c in members if c.device == members[0].device], channel)
        draft.members = [c for c in members if c.label == likeliest.label]
        draft.questions += ["each device has several such columns"] * (len(draft.members) < len(members))
        devices = [words_of(c.device or "") for c in draft.members]
        if len(devices) > 1 and not all(re.search(rf"\d|{INVERTER}", device) for device in devices):
            draft.questions.append(summed)
        return
    if len(members) < 2:
        return
    kinds = {c: _kind_of(c) for c in members}
    has_twin = {c: [*kinds.values()].count(kind) > 1 for c, kind in kinds.items()}
    inverters = [c for c in members if channel == "inverter_power" or re.search(INVERTER, words_of(c.label))]
    # One inverter may be as large as the others together.
    totals = [
        c
        for c in members
        if not (has_twin[c] and c in inverters) and c.values.is_sum_of([o.values for o in members if o is not c])
    ]
    is_phase = [bool(re.search(_PHASE, words_of(c.label))) for c in members]
    if totals and channel == "inverter_power":
        draft.members = [c for c in members if c is not totals[0]]
    elif totals:
        draft.members = totals[:1]
        draft.questions += ["it looks like the sum of the others"] * has_twin[totals[0]]
    elif channel == "power_dc" or all(is_phase) or inverters == members:
        example = _likeliest(members, channel) if channel == "energy" else members[0]
        draft.members = [c for c in members if kinds[c] == kinds[example]]
        draft.questions += [summed] * (len(draft.members) < len(members) or channel != "inverter_power")
    else:
        draft.members = [_likeliest([c for c, phase in zip(members, is_phase, strict=True) if not phase], channel)]
        draft.questions.append("one of several. Add the others only if they are further meters of this plant")


def _likeliest(members: list[Candidate], channel: str) -> Candidate:
    """The column most likely to be the plant's. A lifetime counter beats a daily one, and then a total a part."""
    return min(
        members,
        key=lambda c: (
            channel == "energy" and c.values.is_counter and c.values.is_reset_often,
            not re.search(_TOTAL, words_of(c.label)),
        ),
    )


def _beside_a_meter(drafts: dict[str, ChannelDraft]) -> None:
    """Adds a question if the inverters do not add up to the meter, whether they are in W, kW or MW."""
    inverters = drafts["inverter_power"]
    ratio = drafts["power"].members[0].values.ratio_to([c.values for c in inverters.members])
    if not any(abs((ratio or 0) * scale - 1) < _METER_MISMATCH_SHARE for scale in (1e-3, 1, 1e3)):
        for channel in drafts.keys() & {"inverter_power", "power_dc"}:
            drafts[channel].questions.append("this may not be the whole plant, since it does not add up to the meter")


def _unit_of(candidate: Candidate, channel: str) -> Unit | None:
    return candidate.unit or unit_hinted_by(candidate.label, CHANNELS[channel].quantity)


def _with_unit(channel: str, draft: ChannelDraft, dc_kw: float | None) -> None:
    """Sets the channel's `unit`, and `scale` or `kind` where needed. Any guess comes with a question."""
    kind, first = CHANNELS[channel], draft.members[0]
    values, unit = first.values, _unit_of(first, channel)
    is_negative = kind.quantity == "power" and values.is_negative
    high = -values.low if is_negative else max(c.values.high for c in draft.members)
    seen = f"high readings are about {high:,.7g}"
    likely = _likely_unit(channel, unit, high, dc_kw, values.is_counter)
    if kind.quantity == "power" and not unit and dc_kw:
        lowest, highest = _SHARE_OF_RATING_AS_MW
        likely = "MW" if lowest < 1000 * high * len(draft.members) / dc_kw < highest else likely
    if first.unit and likely == first.unit.name:
        setting = Setting(likely, remark=f"as the file states; {seen}")
    elif first.unit:
        setting = Setting(first.unit.name, f"as the file states; {seen}, which looks like {likely}")
    elif unit and likely == unit.name:
        setting = Setting(likely, f"taken from the column's name; {seen}")
    elif kind.needs_unit or likely != kind.unit or unit:
        setting = Setting(likely, f"a guess from the size; {seen}")
    else:
        setting = Setting(likely, remark=f"assumed; {seen}")
    draft.settings["unit"] = setting
    if is_negative:
        draft.settings["scale"] = Setting(-1, "the readings are negative by day")
    if channel == "energy":
        question = "a running total (counter), or per record (interval)?"
        draft.settings["kind"] = Setting("counter" if values.is_counter else "interval", question)


def _likely_unit(channel: str, unit: Unit | None, high: float, dc_kw: float | None, is_counter: bool) -> str:
    """The unit that the size of the `high` readings suggests, given the one that the column states or hints at."""
    kind, name = CHANNELS[channel], unit.name if unit else None
    if kind.quantity == "power" and name in (None, "kW"):
        without_rating = _MAX_STATED_KW_WITHOUT_RATING if name else _MAX_KW_WITHOUT_RATING
        most_kw = _MAX_TIMES_DC_RATING * dc_kw if dc_kw else without_rating
        return "W" if high > most_kw else "kW"
    if kind.quantity == "energy" and not name:
        most_kwh = _MAX_TIMES_DC_RATING * dc_kw if dc_kw else _MAX_KW_WITHOUT_RATING
        return "Wh" if not is_counter and high > most_kwh else "kWh"
    lowest, highest = _IRRADIANCE_KW_M2
    if channel in ("poa", "ghi") and name in (None, "W/m2") and lowest < high < highest:
        return "kW/m2"
    if kind.quantity == "temperature" and name in (None, "degC"):
        hottest_c = _MAX_MODULE_C if channel == "t_module" else _MAX_AIR_C
        return "K" if high > _MIN_KELVIN else "degF" if high > hottest_c else "degC"
    return name or ("km/h" if channel == "wind" and high > _MAX_WIND_M_S else kind.unit)
