"""Reads a plant's sheets one by one, so that a bad one does not affect the others."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import polars as pl

from pvfleet.errors import InputError, listed, located
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.sheets.headers import LISTED_COLUMNS, MissingColumnError, find_columns
from pvfleet.readers.sheets.ht_report import ht_table
from pvfleet.readers.sheets.preamble import with_preamble
from pvfleet.readers.sheets.values import read_values
from pvfleet.readers.tables.files import read_bytes, read_tables
from pvfleet.schemas.commissioning import CurveSheet
from pvfleet.schemas.sheets import Sheet
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.sheets import SHEETS

T = TypeVar("T")
_HEADER_ONLY_BYTES = 1000  # searched to see whether a file is a header alone


class SheetReader:
    def __init__(self, plant_file: PlantFile) -> None:
        self._file = plant_file
        self._rows: list[dict[str, str | None]] = []

    @property
    def outcomes(self) -> pl.DataFrame:
        """The rows of the table `sheets`: each file that was read, with its unused columns or its error."""
        return frame(SHEETS, self._rows)

    def __call__(self, role: str, sheet: Sheet, reduce: Callable[[pl.DataFrame], T]) -> T | None:
        """What `reduce` makes of the sheet's rows, or None if either step meets bad input."""
        rows: list[dict[str, str | None]] = []
        at_fault = sheet.file
        try:
            with located(f"{self._file.path.name}: {role}"):
                pieces, paths = [], self._file.find([sheet.file])
                for path, name in zip(paths, _short_names(paths), strict=True):
                    with located(at_fault := self._file.label(path)):
                        data = read_bytes(path)
                        values, unused = _read(data, sheet, name)
                    pieces.append(values)
                    digest = hashlib.sha256(data).hexdigest()
                    rows.append({"role": role, "file": at_fault, "sha256": digest, "unused_columns": unused or None})
                with located(at_fault := listed(str(row["file"]) for row in rows)):
                    result = reduce(pl.concat(pieces, how="diagonal_relaxed"))
        except InputError as error:
            self._rows.append({"role": role, "file": at_fault, "error": str(error)})
            return None
        self._rows += rows
        return result


def _short_names(paths: list[Path]) -> list[str]:
    """Each file's stem, after as many folders as tell them all apart."""
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        names = ["/".join(path.with_suffix("").parts[-depth:]) for path in paths]
        if len(set(names)) == len(paths):
            return names
    return [path.name for path in paths]


def _read(data: bytes, sheet: Sheet, name: str) -> tuple[pl.DataFrame, str]:
    """A file's rows, each with `file`, and the names of the columns and tables that were not used.

    Every table that has the sheet's columns is read, since a workbook may have one for each combiner box.
    """
    if sheet.MAY_BE_EMPTY and re.fullmatch(
        rb"[^\d\n]*[A-Za-z][^\d\n]*\s*", data[:_HEADER_ONLY_BYTES]
    ):  # a header alone
        return pl.DataFrame(schema={"file": pl.String}), ""
    pieces: dict[str, pl.DataFrame] = {}
    refusals = []
    unused: dict[str, None] = {}
    report = ht_table(data, sheet) if isinstance(sheet, CurveSheet) else None
    for table in [report] if report else read_tables(data, sheet, list(sheet.columns.values())):
        try:
            columns = find_columns(table, sheet)
        except MissingColumnError as error:
            if error.has_most_columns:
                raise InputError(f"{table.name}: {error}".removeprefix(": ")) from None
            refusals.append(error)
            unused[table.name] = None
            continue
        pieces[table.name] = read_values(*with_preamble(table, columns, sheet), sheet)
        used = {column for matched in columns.values() for column in matched.columns}
        unused |= {column.name: None for column in table.columns if column not in used and table.sample_of(column)}
    if not pieces:
        raise refusals[0]
    named = (
        piece.with_columns(file=pl.repeat(name if len(pieces) == 1 else f"{name} {part}", piece.height))
        for part, piece in pieces.items()
    )
    rows = pl.concat(named, how="diagonal_relaxed")
    if rows.is_empty() and not sheet.MAY_BE_EMPTY:
        raise InputError("it has no rows of data.")
    return rows, listed(unused, LISTED_COLUMNS)
