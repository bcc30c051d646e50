"""Makers' and services' text files that need a change before they can be read as tables."""

import re
from collections.abc import Sequence

from pvfleet.errors import InputError

_PVGIS_PARTS = re.compile(rb"(?m)^time,(P,)?Gb\(i\),Gd\(i\),Gr\(i\),[^\r\n]*")
_PVGIS_HEADER_BYTES = 4096
_PVGIS_ROW = rb"(?m)^\d{8}:\d{4},%s(-?[\d.]+),(-?[\d.]+),(-?[\d.]+),[^\r\n]*"
_MARK_OF_LANGUAGE = {r"en-(US|GB|AU|CA|NZ|IN|IE)": ".", r"de-(DE|AT)|fr-FR|it-IT|es-ES|nl-\w+|pt-\w+": ","}


def as_standard_table(data: bytes) -> bytes:
    """A SmartLogger's or PVGIS's text as a table. It is changed line for line, so messages name the right line."""
    if data.startswith(b"#SmartLogger"):
        return _with_device_column(data)
    if header := _PVGIS_PARTS.search(data, 0, _PVGIS_HEADER_BYTES):
        return _with_in_plane_total(data, header)
    return data


def mark_of_language(above: Sequence[Sequence[str]]) -> str | None:
    """The decimal mark of the language that Sunny Portal names above its table. Only that says what "3,168" is."""
    named = [row[1] for row in above if len(row) > 1 and row[0] == "Language"]
    return next(
        (mark for pattern, mark in _MARK_OF_LANGUAGE.items() if named and re.fullmatch(pattern, named[0])), None
    )


def _with_in_plane_total(data: bytes, header: re.Match[bytes]) -> bytes:
    """PVGIS gives either G(i), or its direct, diffuse and reflected parts. Their sum is added under that name."""
    row = _PVGIS_ROW % (rb"[\d.]+," if header[1] else b"")
    rows = re.sub(row, lambda cells: b"%s,%.2f" % (cells[0], sum(map(float, cells.groups()))), data[header.end() :])
    return data[: header.end()] + b",G(i)" + rows


def _with_device_column(data: bytes) -> bytes:
    """Huawei's SmartLogger stacks a block of rows for each device. That becomes a long table."""
    lines, device, header = [], b"", None
    for line in data.splitlines():
        if line.startswith(b"#Time;"):
            names = b"Time;Device;" + line.removeprefix(b"#Time;")
            if header not in (None, names):
                raise InputError(f"line {len(lines) + 1}: the header starts again, with other columns. Split it there.")
            lines.append(b"" if header else names)
            header = names
        elif line.startswith(b"#"):
            device = line[1:].partition(b" ESN")[0]
            lines.append(b"")
        else:
            lines.append(line.removesuffix(b";").replace(b";", b";" + device + b";", 1))
    return b"\n".join([*lines, b""])
