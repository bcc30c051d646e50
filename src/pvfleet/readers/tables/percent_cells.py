"""Which cells of an xlsx workbook are shown as percent. The quick reader of values does not see formats."""

import io
import re
import warnings
import zipfile

from pvfleet.errors import InputError

_HAS_PERCENT = rb'numFmtId="(9|10)"|formatCode="[^"]*%'
_LITERAL = r'"[^"]*"|\\.'  # a sign in quotes is only printed, and scales nothing


def percent_cells(data: bytes) -> dict[str, list[tuple[int, int]]]:
    """By sheet, the row and the column of each, counted from 0."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/styles.xml" not in archive.namelist() or not re.search(_HAS_PERCENT, archive.read("xl/styles.xml")):
            return {}
    import openpyxl

    found = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs write a wrong extent
                found[sheet.title] = [
                    (cell.row - 1, cell.column - 1)
                    for row in sheet.iter_rows()
                    for cell in row
                    if isinstance(cell.value, float | int) and "%" in re.sub(_LITERAL, "", cell.number_format)
                ]
    except (ValueError, TypeError, LookupError, SyntaxError) as error:
        raise InputError(f"the formats of its cells cannot be read ({error}). Save it again, or as CSV.") from None
    return found
