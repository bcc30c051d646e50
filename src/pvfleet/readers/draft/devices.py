"""The columns of combiners, inputs, strings and trackers in an export, and the equipment sheet that they suggest."""

import re
from collections.abc import Mapping, Sequence

from pvfleet.readers.draft.channels import Candidate, ChannelDraft, Setting
from pvfleet.readers.draft.names import words_of
from pvfleet.schemas.channels import CHANNELS
from pvfleet.schemas.units import find_unit

_OF_A_DEVICE = r"\b(cb|cmb|comb|combiner|scb|smb|smu|gak|str|string|mppt?|input|pv) \d+\b"
_TRACKER = r"\b(trk|trck|tracker|tcu|row) \d+\b"
_TARGET = r"\b(set ?point|target|command|cmd|sp|soll\w*)\b"
# A channel, what names the device, and what names the quantity. The first that fits decides.
_RULES = (
    ("tracker_setpoint", _TRACKER, _TARGET),
    ("tracker_angle", _TRACKER, r"\b(angle|pos|position|tilt|rotation|winkel|angulo)\b"),
    ("dc_current", _OF_A_DEVICE, r"\b(current|i|idc|ipv|amps?|strom|corriente)\b"),
    ("dc_voltage", _OF_A_DEVICE, r"\b(voltage|v|u|vdc|udc|vpv|volts?|spannung|tension)\b"),
)
_MIN_DEVICES = 2  # one alone has no peers
_MAX_LISTED = 8  # more columns get a glob
_MAX_TRACKER_ANGLE_DEG = 90
_UNUSED_INPUT_SHARE = 0.02  # of the strongest input's high readings


def device_channels(candidates: Sequence[Candidate]) -> dict[str, ChannelDraft]:
    """The drafts of the channels for DC currents, DC voltages and tracker angles. Voltages need currents too."""
    by_channel: dict[str, list[Candidate]] = {}
    for candidate in candidates:
        if channel := _channel_of(candidate):
            by_channel.setdefault(channel, []).append(candidate)
    names = [candidate.column.name for candidate in candidates]
    drafts = {}
    for channel, members in by_channel.items():
        if len(members) >= _MIN_DEVICES and (channel != "dc_voltage" or "dc_current" in by_channel):
            unit = members[0].unit or find_unit(CHANNELS[channel].unit)
            assert unit
            remark = "as the file states" if members[0].unit else "assumed"
            drafts[channel] = ChannelDraft(
                members, ["a guess from the names"], {"unit": Setting(unit.name, remark=remark)}
            )
            drafts[channel].pattern = _pattern([member.column.name for member in members], names)
    return drafts


def _channel_of(candidate: Candidate) -> str | None:
    words, values = words_of(candidate.column.name), candidate.values
    if values.is_empty or re.search(r"\b(ac|max|min|std|status)\b", words):
        return None
    for channel, device, quantity in _RULES:
        measures = candidate.unit and candidate.unit.measures(CHANNELS[channel].quantity)
        is_named = re.search(quantity, words) or (measures and channel != "tracker_setpoint")
        if re.search(device, words) and is_named and (measures or not candidate.unit):
            is_angle = CHANNELS[channel].quantity == "angle"
            return channel if not is_angle or max(-values.low, values.high) <= _MAX_TRACKER_ANGLE_DEG else None
    return None


def _pattern(members: list[str], names: list[str]) -> str | None:
    """One glob for many columns, if it takes no others."""
    shapes = {re.sub(r"\d+", "*", name) for name in members}
    if len(members) <= _MAX_LISTED or len(shapes) > 1:
        return None
    (shape,) = shapes
    fits = re.compile(".*".join(map(re.escape, shape.split("*"))), re.IGNORECASE)
    return shape if sum(bool(fits.fullmatch(name)) for name in names) == len(members) else None


def unused_inputs(channels: Mapping[str, ChannelDraft]) -> set[str]:
    """The names of the DC current columns that read next to nothing, as inputs without a string do."""
    currents = channels["dc_current"].members if "dc_current" in channels else []
    strongest = max((member.values.high for member in currents), default=0)
    return {member.column.name for member in currents if member.values.high < _UNUSED_INPUT_SHARE * strongest}
