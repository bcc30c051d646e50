"""The workbook of an HT I-V tracer: a block for each test on one sheet, and its points along rows on another."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby, pairwise

from pvfleet.errors import InputError
from pvfleet.readers.tables.table import Table
from pvfleet.readers.tables.workbook import cell_text, sheet_rows, table_of
from pvfleet.schemas.sheets import Sheet

Rows = list[list[str]]
_NUMBER_OF = r"^(n[uú]m|nombre|anzahl|n[o.°])"
# The labels are in the user's language, but their units and their order are not.
_LABELS = {
    "string": _NUMBER_OF + r".*(test|prueba|prova|misura|me[ds]|essai)|^(test|mess)\w* ?(n|#)",
    "modules": _NUMBER_OF + r".*m[oó]dul",
    "parallel": _NUMBER_OF + r".*string",
    "poa": r"\[w/m",
    "t_module": r"\[°c\]",
    "date": r"^(fecha|dat[aeu])",
}

_MAX_VOC_MISMATCH_SHARE = 0.05
"""An HT tracer's workbook is refused if a curve's highest voltage differs from its test's stated Voc by more than this
share. The points are then those of another test."""


def ht_table(data: bytes, sheet: Sheet) -> Table | None:
    """The curves of an HT tracer's workbook, with a row for each point. None if the file is no such workbook."""
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # xlsx or xls
        return None
    rows: Rows = []
    with suppress(InputError):  # an archive is no workbook, and the general reader explains any other fault
        rows = [
            [cell_text(cell).strip() for cell in row] for _, cells in sheet_rows(data, sheet) for row in (*cells, [])
        ]
    curves = [(v[1:], i[1:]) for v, i in pairwise(rows) if v and i and (v[0].lower(), i[0].lower()) == ("vopc", "iopc")]
    if not curves:
        return None
    blocks = list(_blocks(rows))
    if blocks and len(blocks) != len(curves):
        raise InputError(f"it describes {len(blocks)} tests, and has points of {len(curves)}. Export it again.")
    points = [[*_LABELS, "voltage", "current"]]
    for number, (volts, amps) in enumerate(curves):
        block = blocks[number] if blocks else []
        about = {name: _beside(block, pattern) for name, pattern in _LABELS.items()}
        about["string"] = f"Test {about['string'] or number + 1}"
        voc, highest = _number(_beside(block, r"^voc@opc")), max(map(_number, volts), default=0)
        if voc and abs(highest / voc - 1) > _MAX_VOC_MISMATCH_SHARE:
            raise InputError(f"the points of curve {number + 1} are not those of {about['string']}. Export it again.")
        points += [[*about.values(), v, i] for v, i in zip(volts, amps, strict=True) if v and i]
    return table_of("", points, sheet, may_be_bare=False)


def _blocks(rows: Rows) -> Iterator[Rows]:
    """The blocks of rows that each describe one test."""
    for _, group in groupby(rows, any):
        if _beside(block := list(group), r"^voc@opc"):
            yield block


def _beside(block: Rows, pattern: str) -> str:
    """The cell to the right of the first label that fits the pattern."""
    return next((value for row in block for label, value in pairwise(row) if re.search(pattern, label.lower())), "")


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d*)?", cell) else 0.0
