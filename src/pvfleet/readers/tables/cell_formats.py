"""What the cells of an xlsx workbook show, where that changes their meaning. The quick reader sees no formats."""

import io
import re
import warnings
import zipfile
from contextlib import suppress

from pvfleet.errors import InputError

Cells = dict[str, list[tuple[int, int]]]
"""By sheet, the row and the column of each, counted from 0."""

_HAS_PERCENT = rb'numFmtId="(9|10)"|formatCode="[^"]*%'
_LITERAL = r'"[^"]*"|\\.|\[[^\]]*\]'  # text in quotes is only printed, and a locale or colour is in brackets


def percent_cells(data: bytes) -> Cells:
    """The cells of an xlsx workbook that are formatted as percent. There are none for any other format."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/styles.xml" not in archive.namelist() or not re.search(_HAS_PERCENT, archive.read("xl/styles.xml")):
            return {}
    return _cells_showing("%", data)


def clock_cells(data: bytes) -> Cells | None:
    """The cells that show a time of day. None if that is not known, as for xls and ods files."""
    with suppress(InputError):
        return _cells_showing("[hH]", data)
    return None


def _cells_showing(pattern: str, data: bytes) -> Cells:
    import openpyxl

    by_sheet = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs misstate the extent
                by_sheet[sheet.title] = [
                    (cell.row - 1, cell.column - 1)
                    for row in sheet.iter_rows()
                    for cell in row
                    if cell.value is not None and re.search(pattern, re.sub(_LITERAL, "", cell.number_format))
                ]
    except (ValueError, TypeError, LookupError, SyntaxError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"the formats of its cells cannot be read ({error}). Save it again, or as CSV.") from None
    return by_sheet
