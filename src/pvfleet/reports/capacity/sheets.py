"""The kinds of sheet in a workbook: labelled lines, records with formulas, and tables of values."""

import io
from datetime import datetime
from typing import Any

import polars as pl
import xlsxwriter
from xlsxwriter.utility import xl_col_to_name

from pvfleet.reports.layout.stale import WORKBOOK_SLOT
from pvfleet.schemas.channels import CHANNELS, channel_of, name_of, sensors_in

MOST_ROWS = 2**20 - 1  # that a sheet holds below its titles
SHOWN = {
    "time": "Start of interval",
    "dropped_by": "Dropped by",
    "response": "Power fitted, kW",
    "irradiance": "Irradiance E, W/m²",
    "t_ambient": "Air, °C",
    "wind": "Wind, m/s",
    "t_module": "Module, °C",
    "power": "Power, kW",
    "poa": "Front, W/m²",
    "poa_rear": "Rear, W/m²",
    "ghi": "Horizontal, W/m²",
    "expected_power": "Expected, kW",
}
IN_ROW = {name: f"{xl_col_to_name(index)}#" for index, name in enumerate(SHOWN)}
"""The cell of each of those columns, in which # stands for the row."""
_KEPT = xl_col_to_name(len(SHOWN))
AMOUNT, RATIO, COUNT, COEFFICIENT = "#,##0.00", "0.0000", "#,##0", "0.000000E+00"
_TITLES = {"bold": True, "text_wrap": True, "valign": "top"}


def new_workbook(buffer: io.BytesIO) -> Any:
    """A workbook that keeps text as text. Its date is fixed, so equal results give equal files."""
    as_text = {"strings_to_formulas": False, "strings_to_urls": False}
    book = xlsxwriter.Workbook(buffer, {"in_memory": True, "default_date_format": "yyyy-mm-dd hh:mm", **as_text})
    book.set_properties({"created": datetime(2000, 1, 1)})
    return book


class Summary:
    """The first sheet: a label and a value on each line."""

    def __init__(self, book: Any) -> None:
        self.sheet, self.row, self._book = book.add_worksheet("Result"), 1, book
        self.bold = book.add_format({"bold": True})
        self.sheet.set_column(0, 0, 52)
        self.sheet.set_column(1, 2, 24)
        self.sheet.write_string(
            0, 0, WORKBOOK_SLOT, book.add_format({"bold": True, "font_color": "#b3261e", "font_size": 14})
        )

    def line(self, label: str, value: object = None, formula: str = "", shown: str = AMOUNT) -> str:
        """Adds a line, and returns the cell of its value. Without a value, the label is a heading.

        With a `formula`, the value that pvfleet computed stands beside it. `shown` is the number format.
        """
        style = self._book.add_format({"align": "left", "num_format": shown})
        self.sheet.write_string(self.row, 0, label, self.bold if value is None else None)
        if formula:
            self.sheet.write_formula(self.row, 1, formula, style, value)
        self.sheet.write(self.row, 2 if formula else 1, value, style)
        self.row += 1
        return f"Result!$B${self.row}"


def add_table(book: Any, name: str, rows: pl.DataFrame) -> Any:
    """Adds a table of values, continued on further sheets if one cannot hold it. Returns the first sheet."""
    titles, amount = book.add_format(_TITLES), book.add_format({"num_format": AMOUNT})
    sheets = []
    for number, start in enumerate(range(0, max(rows.height, 1), MOST_ROWS), 1):
        sheets.append(sheet := book.add_worksheet(name if number == 1 else f"{name} ({number})"))
        sheet.freeze_panes(1, 1)
        for index, column in enumerate(rows.slice(start, MOST_ROWS)):
            sheet.set_column(index, index, *((13, amount) if column.dtype.is_float() else (21,)))
            sheet.write_string(0, index, column.name, titles)
            sheet.write_column(1, index, column.to_list())
    return sheets[0]


def shown_columns(records: pl.DataFrame) -> pl.DataFrame:
    """The columns of `SHOWN` under their titles. One that the records lack is blank, so that each keeps its letter."""
    return records.select(
        (pl.col(name) if name in records.columns else pl.lit(None)).alias(title) for name, title in SHOWN.items()
    )


def sensor_columns(records: pl.DataFrame) -> pl.DataFrame:
    """Each sensor's mean in each record. A reading that the test left out as flagged is blank."""
    with_readings = (sensor for sensor in sensors_in(records.columns) if records[sensor].count())
    titles = {s: f"{channel_of(s)}: {name_of(s)}, {CHANNELS[channel_of(s)].unit}" for s in with_readings}
    titles = {name: SHOWN[name] for name in ("time", "dropped_by")} | titles
    return records.select(list(titles)).rename(titles)


class Records:
    """Records on one sheet, with columns of formulas beside them."""

    def __init__(self, book: Any, name: str, rows: pl.DataFrame) -> None:
        self.sheet, self.name, self.rows, self._book = add_table(book, name, shown_columns(rows)), name, rows, book
        self._next = len(SHOWN)
        is_kept = pl.col("dropped_by").is_null().cast(pl.Int8)
        self.kept = self.add("Kept", f'=IF({IN_ROW["dropped_by"]}="",1,0)', is_kept, COUNT)

    def add(self, title: str, formula: str, values: pl.Expr, shown: str) -> str:
        """Adds a column, in whose formula # is the row. Returns its letter."""
        self.sheet.set_column(self._next, self._next, 14, self._book.add_format({"num_format": shown}))
        self.sheet.write_string(0, self._next, title, self._book.add_format(_TITLES))
        for row, value in enumerate(self.rows.with_columns(value=values)["value"], 1):
            self.sheet.write_formula(row, self._next, formula.replace("#", str(row + 1)), None, value)
        self._next += 1
        return str(xl_col_to_name(self._next - 1))

    def add_if_kept(self, title: str, formula: str, values: pl.Expr, shown: str = AMOUNT) -> str:
        """Adds a column that is 0 for a dropped record. Returns its letter."""
        if_kept = pl.when(pl.col("dropped_by").is_null()).then(values).otherwise(0)
        return self.add(title, f"=IF({_KEPT}#=1,{formula},0)", if_kept, shown)

    def span(self, first: str, last: str = "") -> str:
        """The range of all records, in one column or from the `first` to the `last`."""
        return f"'{self.name}'!${first}$2:${last or first}${self.rows.height + 1}"
