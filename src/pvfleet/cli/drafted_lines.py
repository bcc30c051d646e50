"""The lines of a drafted plant file."""

import glob
import json
from collections.abc import Iterator

from pvfleet.errors import listed
from pvfleet.readers.draft.channels import ChannelDraft, Setting
from pvfleet.readers.draft.source import SourceDraft
from pvfleet.schemas.channels import CHANNELS

SCHEMA_FILE = "plant.schema.json"
CONFIRM = "# CONFIRM:"
NEXT_STEPS = (
    "# model: {file: pvsyst.csv}",
    "# capacity_tests:",
    "#   acceptance: {start: 2025-05-01, end: 2025-05-06, guarantee_pct: 97}",
)
_PLAIN_KEYS = ("label", "unit", "kind", "timezone", "interval")  # their values are our own words


def quoted(value: object) -> str:
    """JSON is YAML too, and keeps any name a piece of text."""
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in json.dumps(value, ensure_ascii=False))


def _comment(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _line(key: str, setting: Setting, depth: int) -> str:
    value = "" if setting.value is None else f" {setting.value if key in _PLAIN_KEYS else quoted(setting.value)}"
    if setting.remark:
        return f"{' ' * depth}# {key}:{value}  # {_comment(setting.remark)}"
    return f"{' ' * depth}{key}:{value}" + (f"  {CONFIRM} {_comment(setting.question)}" if setting.question else "")


def plant_lines(plant_id: str, zone: Setting, dc_kw: float | None) -> Iterator[str]:
    yield f"# yaml-language-server: $schema={SCHEMA_FILE}"
    yield "# Drafted from exports. Each line marked CONFIRM is a guess that only you can settle."
    yield f"name: {quoted(plant_id)}"
    yield "site:"
    yield _line("timezone", Setting(quoted(zone.value), zone.question), 2)
    yield "  # latitude: 30.3    # with these two, the logger's clock is checked against the sun"
    yield "  # longitude: -97.7"
    yield "system:"
    size = int(dc_kw) if dc_kw and dc_kw.is_integer() else dc_kw
    yield _line("dc_kw", Setting(size, None if dc_kw else "the DC nameplate. Without it there is no PR"), 2)
    yield "  # ac_kw: 6000"
    yield "  # gamma_pct_per_c: -0.37    # from the module's data sheet; with it, PR and trends allow for temperature"
    yield "  # tilt: 25    # with azimuth, for a fixed array; for a tracker, tracker: {max_angle: 55, gcr: 0.33}"
    yield "  # azimuth: 180"
    yield "# tariff: {price_per_kwh: 0.08, currency: USD}    # with it, each event has a cost"


def files_lines(files: list[str], question: str | None) -> list[str]:
    patterns = [glob.escape(file) for file in files]
    ending = (
        f"{CONFIRM} {_comment(question)}" if question else "# a glob such as scada/*.csv takes in later exports too"
    )
    return [
        f"- files: {quoted(patterns[0] if len(files) == 1 else patterns)}  {ending}",
        "  archive: true  # keeps a copy of each export, so that rotating them away loses nothing",
    ]


def source_lines(draft: SourceDraft, origin: list[str], taken: set[str]) -> Iterator[str]:
    """One entry of `scada`, not indented. Channels that are `taken` by another source are only offered."""
    lines = [*origin, *[f"  # Read as {draft.form}."] * bool(draft.form and origin[0].startswith("- files"))]
    lines += ["  time:", *(_line(key, setting, 4) for key, setting in draft.time.items())]
    lines += [*(_line(key, setting, 2) for key, setting in draft.settings.items()), "  channels:"]
    has_channel = bool(draft.used - taken)
    for name, channel in draft.channels.items():
        of_channel = list(_channel_lines(name, channel))
        if channel.offer:
            lines.append(f"    # Optional: {channel.offer}.")
        elif name in taken:
            lines.append(
                f"    {CONFIRM} another source has {name} too. Use this one if the two add up to one plant. "
                "If it replaces the other, give that an end and this a start"
            )
        if channel.offer or (name in taken and has_channel):
            of_channel = [f"    # {line[4:].replace(CONFIRM, '#')}" for line in of_channel]
        lines += of_channel
    if not draft.channels:
        lines.append(f"    # power: {{columns: [NAME], unit: kW}}  {CONFIRM} no column was recognised. Name them here")
    lines += [f"  # Not used: {listed(map(quoted, draft.unused), 40)}"] if draft.unused else []
    # A source needs a channel, so one with nothing of its own is offered whole.
    yield from lines if has_channel or not taken else (f"# {line}" for line in lines)


def _channel_lines(name: str, channel: ChannelDraft) -> Iterator[str]:
    yield f"    {name}:  # {CHANNELS[name].description}"
    names = [channel.pattern] if channel.pattern else [member.column.name for member in channel.members]
    yield _line("columns", Setting(names, "; ".join(channel.questions)), 6)
    yield from (_line(key, setting, 6) for key, setting in channel.settings.items())
