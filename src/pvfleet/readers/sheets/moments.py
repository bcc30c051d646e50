"""Columns in which a cell is a day or an instant, as in a log."""

from datetime import time, timedelta, timezone

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.clock.time_columns import says_utc
from pvfleet.readers.limits import QUOTED_CHARS
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.table import LINE, Table
from pvfleet.schemas.sheets import Sheet
from pvfleet.schemas.sources import StampFormat
from pvfleet.schemas.zones import rules


def read_moments(cells: pl.DataFrame, columns: dict[str, Column], table: Table, sheet: Sheet) -> dict[str, pl.Series]:
    """Each column's cells as a day or an instant in site time, written as in a plant file.

    The columns are read together, since they share a date order. A cell with a time other than midnight is an instant.
    A cell that shows 00:00 is one only if some other cell has a real time. Where a workbook hides midnights, a bare
    date is an instant if its row has a real time. Only instants are converted between zones.
    """
    if not columns:
        return {}
    keys = [column.key for column in columns.values()]
    typed = cells.unpivot(keys, index=LINE).drop_nulls("value")
    moments: dict[tuple[int, str, str | None], str] = {}
    declared, site = sheet.zones or (None, None)
    zones = {column.key: declared or ("UTC" if site and says_utc(column) else None) for column in columns.values()}
    if typed.height:
        try:
            stamps = read_stamps([typed["value"]], StampFormat(date_order=sheet.date_order), declared or site or "UTC")
        except InputError as error:
            raise InputError(str(error).replace("time.date_order", "date_order")) from None
        # A spreadsheet may write a midnight behind every date.
        timed_lines = {
            line for line, wall in zip(typed[LINE], stamps.wall, strict=True) if wall and wall.time() != time.min
        }
        for index, (line, key, text) in enumerate(typed.iter_rows()):
            quoted = text[:QUOTED_CHARS]
            if (wall := stamps.wall[index]) is None:
                raise InputError(f'line {line}: "{quoted}" is not a date. Write it like 2025-05-01 13:30.')
            offset = None if stamps.offset is None else stamps.offset[index]
            if offset is not None and site is None:
                raise InputError(f'line {line}: "{quoted}" has an offset. Write it in site time, without one.')
            is_instant = bool(timed_lines) if ":" in text else table.hides_midnights and line in timed_lines
            is_instant |= wall.time() != time.min
            if site and (offset is not None or (is_instant and zones[key])):
                zone = rules(zones[key] or site) if offset is None else timezone(timedelta(seconds=offset))
                wall, is_instant = wall.replace(tzinfo=zone).astimezone(rules(site)).replace(tzinfo=None), True
            moments[line, key, text] = str(wall if is_instant else wall.date())
    return {
        name: pl.Series(
            map(moments.get, cells.select(LINE, pl.lit(column.key), column.key).iter_rows()), dtype=pl.String
        )
        for name, column in columns.items()
    }
