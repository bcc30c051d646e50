"""Blank field sheets, to be filled in and read back."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

_WIDTHS = {"question": 70, "remark": 35, "finding": 50, "item": 21}  # characters
_EMPTY_ROWS = 20  # of a sheet that has no rows
_SPARE_ROWS = 50  # below the last row, which offer the choices too


@dataclass(frozen=True)
class Blank:
    """The columns of a field sheet, and the rows that are filled in beforehand."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    """Each may stop short of the last column."""


def as_csv(blank: Blank) -> bytes:
    """The sheet as CSV, with a byte order mark so that a spreadsheet reads it as UTF-8."""
    text = io.StringIO()
    padded = ([*row, *[None] * (len(blank.columns) - len(row))] for row in blank.rows)
    csv.writer(text).writerows([blank.columns, *padded])
    return text.getvalue().encode("utf-8-sig")


def as_workbook(name: str, blank: Blank) -> bytes:
    """The sheet as an .xlsx file that is ready to print, with a list of choices for results."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True, "strings_to_formulas": False}) as book:
        sheet = book.add_worksheet(name)
        boxed = book.add_format({"border": 1, "text_wrap": True, "valign": "top"})
        sheet.write_row(0, 0, blank.columns, book.add_format({"bold": True, "border": 1, "bg_color": "#e4e8ec"}))
        for number, row in enumerate(blank.rows or [[]] * _EMPTY_ROWS, 1):
            sheet.write_row(number, 0, [*row, *[None] * (len(blank.columns) - len(row))], boxed)
            # Not every program fits a row to its wrapped text, and a printed one needs room for a pen.
            sheet.set_row(number, 32 if any(len(str(cell)) > _WIDTHS["question"] - 10 for cell in row) else 20)
        for index, column in enumerate(blank.columns):
            texts = [column, *(str(row[index]) for row in blank.rows if index < len(row))]
            sheet.set_column(index, index, _WIDTHS.get(column, max(9, *map(len, texts)) + 3))
            if column in ("result", "polarity"):
                choices = {"validate": "list", "source": ["OK", "fail", "n/a"], "show_error": False}
                sheet.data_validation(1, index, len(blank.rows) + _SPARE_ROWS, index, choices)
        sheet.freeze_panes(1, 1)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.repeat_rows(0)
    return content.getvalue()
