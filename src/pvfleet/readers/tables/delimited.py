"""CSV and its kin. A regular file goes through Polars, any other through the csv module."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.encoding import to_utf8
from pvfleet.readers.limits import MAX_LINE_BYTES, check_size
from pvfleet.readers.tables.columns import Column, names_by_position
from pvfleet.readers.tables.dialects import as_standard_table, mark_of_language
from pvfleet.readers.tables.header import HEAD_ROWS, find_layout
from pvfleet.readers.tables.numbers import mark_shown_by
from pvfleet.readers.tables.rows import collect_rows
from pvfleet.readers.tables.table import LINE, Body, NoTableError, Table
from pvfleet.schemas.sources import FileFormat

# The comma is last because it also turns up as a decimal mark.
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_STAMP_BYTES = 10  # of a line's start, compared with the line before
_MARKUP_SEARCH_BYTES = 200
_MAX_LINES_PER_ROW = 8  # an unclosed quote swallows the lines after it, whereas a real cell has only a few
_TAIL_BYTES, _TAIL_LINES = 20_000, 21  # the end of a file, in which the last line is compared with the others
_MIN_LINES_BEFORE_CUT = 3
_FEW_LINES = 10  # no more than these may have the same count of decimals by chance


def read_delimited(name: str, raw: bytes, settings: FileFormat, expected: Sequence[str]) -> Table:
    """A text file as a table. `expected` names some of its columns.

    The encoding, the separator and the decimal mark are found from the text, unless `settings` gives them.
    """
    data, encoding = to_utf8(raw, settings.encoding, expected)
    data, overwritten = _without_nul_blocks(data)
    _check_line_lengths(data)
    data = as_standard_table(data)
    head = _head_lines(data)
    separator = settings.separator or _find_separator(head)
    numbered = list(islice(_rows(data, separator, 0), HEAD_ROWS))
    layout = find_layout([row for _, row in numbered], settings.is_column_name, names_by_position(expected))
    skipped = numbered[layout.first_data_row - 1][0] if layout.first_data_row else 0
    may_have_commas = separator != "," or any(b'"' in line for line in head)
    shown = mark_shown_by(layout.sample) if may_have_commas else None
    above = [row for _, row in numbered[: layout.first_data_row]]
    mark = settings.decimal or shown or ("." if separator == "," else mark_of_language(above))
    start = sum(len(line) + 1 for line in head[:skipped])
    text = _Text(data, start, separator, skipped, len(layout.columns), overwritten, mark)
    form = f"text, {encoding}, {_SEPARATORS[separator]}-separated" + (", decimal comma" if mark == "," else "")
    return Table(name, form, layout.columns, layout.sample, text.load, separator, above=above, decimal=mark)


def _without_nul_blocks(data: bytes) -> tuple[bytes, list[int]]:
    """The text without its blocks of NUL bytes, and the numbers of the lines that they cut.

    A logger that loses power leaves NUL bytes, and goes on after them. What follows them is kept only if it starts as
    the line before does, since they may also cover a line's beginning.
    """
    first = data.find(b"\0")
    if data.startswith(b"%PDF") or (first >= 0 and data.count(b"\n", 0, first) < 2 and data.strip(b"\0")):
        raise NoTableError("it is not text, Parquet or a workbook. Export it as CSV, or set encoding.")
    if first < 0:
        return data, []
    lines, cut = data.split(b"\n"), []
    for index, line in enumerate(lines):
        if b"\0" in line:
            rest, before = (re.sub(rb"\d", b"0", text) for text in (line.rpartition(b"\0")[2], lines[index - 1]))
            is_whole = rest[:_STAMP_BYTES] == before[:_STAMP_BYTES]
            lines[index] = line.rpartition(b"\0")[2] if is_whole else b""
            cut.append(index + 1)
    return b"\n".join(lines), cut


def _check_line_lengths(data: bytes) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        check_size(len(data) - start if end < 0 else 0, MAX_LINE_BYTES, "a line of it")
        start = end + 1


def _head_lines(data: bytes) -> list[bytes]:
    stream = io.BytesIO(data)
    lines = [stream.readline() for _ in range(2 * HEAD_ROWS)]
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)", data[:_MARKUP_SEARCH_BYTES]):
        raise NoTableError("it is a web page or XML, not a table. Save it as CSV or xlsx.")
    return [line.rstrip(b"\n") for line in lines if line]


def _find_separator(head: list[bytes]) -> str:
    """The first separator that most of the lines have outside quotes, or else the comma."""
    lines = [re.sub(rb'"[^"]*"', b"x", line) if b'"' in line else line for line in head if line.strip()]
    for separator in _SEPARATORS:
        code = ord(separator)
        if sum(code in line for line in lines) > len(lines) / 2:
            return separator
    return ","


def _rows(data: bytes, separator: str, lines_before: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", errors="replace", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    previous = 0
    try:
        for row in reader:
            if reader.line_num - previous > _MAX_LINES_PER_ROW:
                break
            previous = reader.line_num
            yield lines_before + previous, row
        else:
            return
    except csv.Error:
        if reader.line_num == previous + 1:
            raise InputError(
                f"line {lines_before + previous + 1} has a cell too long for a table. Remove it."
            ) from None
    raise InputError(f"line {lines_before + previous + 1} has a quote that is never closed. Close or remove it.")


@dataclass(frozen=True)
class _Text:
    data: bytes
    start: int
    """Where the body begins. Slicing it off would copy the file."""
    separator: str
    lines_before: int
    width: int
    overwritten: list[int]
    decimal: str | None

    def load(self, text: Sequence[Column], numeric: Sequence[Column]) -> Body:
        data, cut = self._without_cut_line()
        cut = self.overwritten + cut
        wanted = list({column.index: column for column in (*text, *numeric)}.values())
        cells = self._read_regular(data, wanted, {column.index for column in numeric if column not in text})
        if cells is not None:
            return Body(cells, cut)
        careful = collect_rows(_rows(data[self.start :], self.separator, self.lines_before), wanted, self.width)
        return Body(careful.cells, careful.damaged_lines + cut)

    def _without_cut_line(self) -> tuple[bytes, list[int]]:
        """The text without a last line that is cut short, and that line's number.

        A logger that stops in mid-line leaves "12" of "1234.5". A line with its line end is never taken as cut.
        """
        data = self.data
        if data.endswith(b"\n"):
            return data, []
        tail = data[max(self.start, len(data) - _TAIL_BYTES) :].decode(errors="replace")
        *before, last = tail.split("\n")[-_TAIL_LINES:]
        if len(before) < _MIN_LINES_BEFORE_CUT or not _is_cut(last, before[1:], self.separator):
            return data + b"\n", []
        return data[: data.rfind(b"\n") + 1], [self.lines_before + data.count(b"\n", self.start) + 1]

    def _read_regular(self, data: bytes, wanted: list[Column], numeric: set[int]) -> pl.DataFrame | None:
        """The wanted cells by way of Polars, or None unless every line has the same number of cells.

        Polars would fill a short line with nulls, where pvfleet must name it. The columns at the positions `numeric`
        come as floats if each of their cells is blank or a bare number, and otherwise as text.
        """
        if self.separator == " " or b' "' in data[self.start : data.find(b"\n", self.start)]:
            return None
        if not (lines := _count_even_lines(data, self.start, self.separator, self.width)):
            return None
        cells = self._parsed(data, wanted, numeric) if numeric and self.decimal == "." else None
        # "NaN" and "inf" would pass for readings.
        if cells is None or not all(math.isfinite(cells[str(index)].sum()) for index in numeric):
            cells = self._parsed(data, wanted, set())
        return None if cells is None or cells.height != lines else cells.with_row_index(LINE, self.lines_before + 1)

    def _parsed(self, data: bytes, wanted: list[Column], numeric: set[int]) -> pl.DataFrame | None:
        try:
            return pl.read_csv(
                data,
                skip_lines=self.lines_before,
                has_header=False,
                separator=self.separator,
                schema={str(index): pl.Float64() if index in numeric else pl.String() for index in range(self.width)},
                columns=sorted(column.index for column in wanted),
            )
        except pl.exceptions.PolarsError:
            return None


def _count_even_lines(data: bytes, start: int, separator: str, width: int) -> int:
    """How many lines there are, or 0 unless each has `width` cells."""
    line = separator.encode() * (width - 1) + b"\n"
    others = bytes(set(range(256)) - {*separator.encode(), *b"\n"})
    skeleton = data.translate(None, others)[len(data[:start].translate(None, others)) :]
    lines = len(skeleton) // len(line)
    return lines if skeleton == line * lines else 0


def _is_cut(last: str, before: list[str], separator: str) -> bool:
    """Whether the last line was cut short, judged by the lines `before` it.

    It was if it has fewer cells than they have, or an open quote. It also was if they all end in decimals and it has
    none, or two fewer than their fixed count. A cut whole number cannot be seen.
    """
    if not re.match(r'"?\d', last) and not re.match(re.escape(last[:3]), before[-1]):
        return False  # a footer
    if last.count(separator) < min(line.count(separator) for line in before) or last.count('"') % 2:
        return True
    last_cell = last.rpartition(separator)[2]
    earlier_decimals = [_decimals(line.rpartition(separator)[2]) for line in before]
    if not re.fullmatch(r"-|-?\d+[.,]?\d*", last_cell) or min(earlier_decimals) == 0:
        return False
    has_fixed_decimals = len(set(earlier_decimals)) == 1 and len(earlier_decimals) > _FEW_LINES
    return _decimals(last_cell) == 0 or (has_fixed_decimals and _decimals(last_cell) < earlier_decimals[0] - 1)


def _decimals(cell: str) -> int:
    match = re.search(r"[.,](\d+)$", cell)
    return len(match[1]) if match else 0
