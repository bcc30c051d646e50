"""Cells to numbers: decimal commas, thousands separators, error cells and logger codes."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.limits import QUOTED_CHARS
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.dialects import mark_of_language
from pvfleet.readers.tables.table import LINE, Table
from pvfleet.schemas.sources import FileFormat
from pvfleet.schemas.units import find_unit

MAX_UNREADABLE_SHARE = 0.01
"""Up to this share of a file's rows or a column's cells may be unreadable, and one always may. They are left out, with
a finding. More is a problem of format, and an error."""
_MAX_OTHER_MARK_SHARE = 0.1
"""A column shows its decimal mark if the cells that need the other mark number at most this share of those that need
this one."""

_SAMPLE_COLUMNS = 100  # searched for the decimal mark
_MAX_SUFFIXES = 50  # distinct endings of a column's cells that are tried as units
_NO_READING = r"(?i)^(?:[^\d]*|#.*|err:.*|.*#(?:qnan|ind|inf).*)$"
_UNIT_SUFFIX = r"\d\s*([A-Za-z°%℃℉][A-Za-z°/²^\s]*2?)$"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"^[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


_DIGITS_ALIKE = str.maketrans("23456789", "11111111")  # leaves few distinct cells to look at
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Numbers:
    values: pl.Series
    unit: str = ""
    """A unit written in the cells, as in "12.5 kW"."""
    unreadable_lines: tuple[int, ...] = ()


def mark_shown_by(rows: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark that these cells prove, if they prove just one. "1.234" proves nothing."""
    proven = set()
    text = "\0".join(chain.from_iterable(row[:_SAMPLE_COLUMNS] for row in rows))
    for cell in set(text.translate(_DIGITS_ALIKE).split("\0")):
        fits = [mark for mark, pattern in _PATTERNS.items() if re.match(pattern, cell)]
        if len(fits) == 1:
            proven.add(fits[0])
    return proven.pop() if len(proven) == 1 else None


def read_numbers(
    cells: pl.DataFrame, columns: Sequence[Column], table: Table, settings: FileFormat
) -> dict[Column, Numbers]:
    """Each column as floats, with any unit in its cells and the lines that could not be read.

    Cells without a digit, spreadsheet errors and the declared `missing_values` are missing. The decimal mark is the
    declared one, or else the one that the column shows, that the rest of the file shows, or that goes with the file's
    language.
    """
    cells = _with_simple_numbers(cells, [c.key for c in columns if cells[c.key].dtype == pl.String], table.decimal)
    text = {c: _under_both_marks(cells, c, settings) for c in columns if cells[c.key].dtype == pl.String}
    marks = {column: _proven_mark(readings) for column, readings in text.items()}
    proven = set(marks.values()) - {None}
    file_mark = proven.pop() if len(proven) == 1 else mark_shown_by(table.sample) if text else None
    file_mark = file_mark or mark_of_language(table.above)
    numbers = {}
    for column in columns:
        if column in text:
            result = _choose(text[column], column, marks[column] or file_mark, table.separator)
        else:
            result = Numbers(_as_floats(cells[column.key], column))
        if settings.missing_values or not math.isfinite(result.values.sum()):
            dropped = ~result.values.is_finite() | result.values.is_in(_declared_codes(settings))
            result = replace(result, values=result.values.set(dropped.fill_null(False), None))
        numbers[column] = result
    return numbers


def _with_simple_numbers(cells: pl.DataFrame, keys: list[str], mark: str | None) -> pl.DataFrame:
    """The quick path: these columns as floats if each cell is a bare number or no reading, and else unchanged."""
    if not (keys and mark):
        return cells
    text = pl.col(list(dict.fromkeys(keys)))
    # With a decimal comma, a point separates thousands, so the cast must fail on it.
    with_point = text if mark == "." else text.str.replace_many({".": "?", ",": "."})
    numbers = cells.select(with_point.cast(pl.Float64, strict=False))
    for column in numbers:
        if column.null_count() > cells[column.name].null_count():
            unread = cells[column.name].filter(column.is_null())
            if not unread.str.contains(_NO_READING).all():
                return cells
    return cells.with_columns(numbers)


def _as_floats(series: pl.Series, column: Column) -> pl.Series:
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        return series.cast(pl.Float64)
    raise InputError(f'column "{column.name}" holds {series.dtype}, not numbers. Name another column.')


def _declared_codes(settings: FileFormat) -> list[float]:
    codes = (code.replace(",", ".") for code in settings.missing_values or ())
    return [float(code) for code in codes if re.fullmatch(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", code)]


def _under_both_marks(cells: pl.DataFrame, column: Column, settings: FileFormat) -> pl.DataFrame:
    """Each cell read with a decimal point (column ".") and with a decimal comma (",")."""
    cell = pl.col(column.key).str.strip_chars()
    blank = cell.str.contains(_NO_READING) | cell.is_in(settings.missing_values or [""])
    frame = cells.select(LINE, cell=pl.when(~blank).then(cell))
    suffixes = frame["cell"].str.extract(_UNIT_SUFFIX).drop_nulls().unique().sort().head(_MAX_SUFFIXES)
    units = [suffix for suffix in suffixes if find_unit(suffix)]
    if len(units) > 1:
        raise InputError(f'column "{column.name}" mixes {units[0]} and {units[1]}. Export it in one unit.')
    bare = (
        pl.col("cell")
        .str.strip_suffix(units[0] if units else "")
        .str.replace_all(r"(\d)[\s'’](\d{3})", "$1$2")
        .str.replace_all(r"(\d)[\s'’](\d{3})", "$1$2")
        .str.replace(r"^\((.*)\)$|^[−–](.*)$|^(.*\d)-$", "-$1$2$3")
        .str.strip_chars(" '\xa0\u202f")
    )
    frame = frame.with_columns(bare=bare, unit=pl.lit(units[0] if units else ""))
    return frame.with_columns(
        pl.when(pl.col("bare").str.contains(pattern) & pl.lit(settings.decimal in (None, mark)))
        .then(pl.col("bare").str.replace_all("," if mark == "." else ".", "", literal=True).str.replace(",", "."))
        .cast(pl.Float64, strict=False)
        .alias(mark)
        for mark, pattern in _PATTERNS.items()
    )


def _proven_mark(readings: pl.DataFrame) -> str | None:
    """The decimal mark that a column's cells show, or None if they show neither or a mix of both."""
    points = int((readings["."].is_not_null() & readings[","].is_null()).sum())
    commas = int((readings[","].is_not_null() & readings["."].is_null()).sum())
    if points == commas or min(points, commas) > _MAX_OTHER_MARK_SHARE * max(points, commas):
        return None
    return "." if points > commas else ","


def _choose(readings: pl.DataFrame, column: Column, mark: str | None, separator: str | None) -> Numbers:
    """A column's numbers under its decimal `mark`. A cell that fits only the other mark is read with that.

    Without a mark, a cell like 1.234 is an error, except in a comma-separated file, a workbook or Parquet. There the
    point is taken as the mark. Too many unreadable cells are an error too.
    """
    ambiguous = readings.filter(pl.col(".") != pl.col(","))
    point_is_default = separator in (",", None) and not ambiguous["bare"].str.contains(",").any()
    if mark is None and ambiguous.height and not point_is_default:
        raise InputError(
            f'line {ambiguous[LINE][0]}, column "{column.name}": "{ambiguous["cell"][0]}" could have a decimal '
            'mark or a thousands separator. Set decimal: "." or decimal: ",".'
        )
    first, second = (",", ".") if mark == "," else (".", ",")
    values = readings[first].fill_null(readings[second])
    unreadable = readings.filter(values.is_null() & pl.col("cell").is_not_null())
    if unreadable.height > max(1, MAX_UNREADABLE_SHARE * readings.height):
        quoted = unreadable["cell"][0][:QUOTED_CHARS]
        raise InputError(
            f'line {unreadable[LINE][0]}, column "{column.name}": "{quoted}" is not a number, '
            f"like {unreadable.height - 1} more cells. Check decimal, or list such codes under missing_values."
        )
    return Numbers(values, readings["unit"][0] if readings.height else "", tuple(unreadable[LINE]))
