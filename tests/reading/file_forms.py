"""One clean export, and the means to write it in other forms."""

import io
import zipfile

import xlsxwriter
import xlwt

from support import as_csv, sunny_days

DATA = sunny_days()
CLEAN = as_csv(DATA)
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
NOON = 48
TABLE = [DATA.columns, *DATA.rows()]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def parquet(data):
    buffer = io.BytesIO()
    data.write_parquet(buffer)
    return buffer.getvalue()


def xlsx(sheets, top=0, left=0):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yyyy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(top + index, left, row)
    return buffer.getvalue()


def xls(data):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet, stamp = book.add_sheet("data"), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    for index, row in enumerate([data.columns, *data.rows()]):
        for column, cell in enumerate(row):
            sheet.write(index, column, cell, *([stamp] if index and not column else []))
    book.save(buffer)
    return buffer.getvalue()


def numbers_as(spell, separator):
    lines = (separator.join([f"{time}", spell(power), spell(poa)]) for time, power, poa in DATA.rows())
    return "\n".join([HEADER.replace(",", separator), *lines]) + "\n"


def with_row(index, text):
    return "\n".join([HEADER, *ROWS[:index], text, *ROWS[index + 1 :]]) + "\n"
