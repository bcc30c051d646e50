"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from pvfleet.errors import InputError, located, suggestion
from pvfleet.readers.limits import MAX_SHEET_CELLS
from pvfleet.readers.tables.cell_formats import Cells, clock_cells, percent_cells
from pvfleet.readers.tables.columns import Column, normalized
from pvfleet.readers.tables.header import HEAD_ROWS, find_layout
from pvfleet.readers.tables.rows import collect_rows
from pvfleet.readers.tables.table import Body, NoTableError, Table
from pvfleet.schemas.sources import FileFormat


def read_workbook(name: str, data: bytes, settings: FileFormat, may_be_bare: bool) -> Iterator[Table]:
    """A table for each sheet that has one."""
    refused: list[NoTableError] = []
    count, clocks = 0, clock_cells(data) if settings.date_means_whole_day else {}
    for sheet, rows in sheet_rows(data, settings, clocks):
        count += 1
        try:
            with located(f'sheet "{sheet}"'):
                table = table_of(f'{name} sheet "{sheet}"'.strip(), rows, settings, may_be_bare)
        except NoTableError as error:
            refused.append(error)
        else:
            yield replace(table, hides_midnights=clocks is None)
    if len(refused) == count:
        raise refused[0]


def sheet_rows(data: bytes, settings: FileFormat, clocks: Cells | None = None) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each sheet's name and cells. A cell that shows 9% is that text, and not the 0.09 that it holds.

    A midnight is read as a date, except in the cells of `clocks`.
    """
    _check_extent(data)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in book.sheet_names if not settings.sheet or normalized(s) == normalized(settings.sheet)]
        if not sheets:
            raise InputError(
                f'there is no sheet "{settings.sheet}". {suggestion(str(settings.sheet), book.sheet_names)}'
            )
        percents = percent_cells(data) if settings.reads_percent_formats else {}
        for sheet in sheets:
            rows: list[list[Any]] = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            for row, column in percents.get(sheet, ()):
                if isinstance(value := rows[row][column], float | int):
                    rows[row][column] = f"{cell_text(round(100.0 * value, 10))}%"
            for row, column in (clocks or {}).get(sheet, ()):
                if type(day := rows[row][column]) is date:
                    rows[row][column] = datetime.combine(day, time.min)
            yield sheet, rows
    except CalamineError as error:
        raise InputError(f"the workbook cannot be opened ({error}). Save it again, without a password.") from None


def _check_extent(data: bytes) -> None:
    """Refuses an xlsx sheet that spans too many cells. One stray cell far out makes the whole rectangle load."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                xml = archive.read(member)
                letters = {match[1] for match in re.finditer(rb' r="([A-Z]{1,3})\d', xml)}
                rows = max((int(match[1]) for match in re.finditer(rb'row r="(\d{1,9})', xml)), default=0)
                width = max(map(_column_number, letters), default=0)
                if width * rows > MAX_SHEET_CELLS:
                    raise InputError(
                        f"a sheet spans {rows:,} rows and {width:,} columns, over the limit of "
                        f"{MAX_SHEET_CELLS:,} cells. Clear the stray cells, or save it as CSV."
                    )


def _column_number(letters: bytes) -> int:
    """1 for A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def table_of(name: str, rows: Sequence[Sequence[object]], settings: FileFormat, may_be_bare: bool) -> Table:
    """A sheet's rows as a table, without the empty columns at its left."""
    head = [[cell_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in head if any(row)), default=0)
    layout = find_layout([row[margin:] for row in head], settings.is_column_name, may_be_bare)

    def load(text: Sequence[Column], numeric: Sequence[Column]) -> Body:
        numbered = enumerate(rows[layout.first_data_row :], layout.first_data_row + 1)
        return collect_rows(((n, [cell_text(c) for c in row[margin:]]) for n, row in numbered), [*text, *numeric], None)

    return Table(
        name, "workbook", layout.columns, layout.sample, load, is_sheet=True, above=head[: layout.first_data_row]
    )


def cell_text(cell: object) -> str:
    """A workbook's cell as the text that a CSV file would have."""
    match cell:
        case bool():
            return str(int(cell))
        case float() if cell.is_integer():
            return str(int(cell))
        case float():
            # A fourth decimal keeps 1.234 from looking like a thousands separator.
            return repr(cell) + ("0" if re.search(r"\.\d{3}$", repr(cell)) else "")
        case datetime() | time():
            return cell.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
