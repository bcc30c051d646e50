"""Gives each row of a table its instant in UTC, and removes the rows that are not data."""

from datetime import datetime, timedelta

import polars as pl

from pvfleet.errors import InputError
from pvfleet.readers.clock.stamps import Stamps
from pvfleet.readers.clock.time_columns import date_in_name, lacks_date, says_utc
from pvfleet.readers.clock.zones import to_utc
from pvfleet.readers.limits import QUOTED_CHARS
from pvfleet.readers.scada.long_table import TAG
from pvfleet.readers.scada.summary import Note
from pvfleet.readers.tables.columns import Column, normalized
from pvfleet.readers.tables.numbers import MAX_UNREADABLE_SHARE
from pvfleet.readers.tables.table import LINE, Table
from pvfleet.schemas.base import FIRST_YEAR, LAST_YEAR, MINUTE, end_of, first_instant
from pvfleet.schemas.sources import TimeSettings
from pvfleet.schemas.units import find_unit
from pvfleet.schemas.zones import instants_of, spelt_offset, winter_and_summer

STAMP = "stamp"

_STRAY_DISTANCE = timedelta(days=366)
"""A small group of rows has stray dates, and is left out, if it is further than this from the other rows of its
file."""
_MAX_STRAY_SHARE = 0.05
"""A distant group of rows has stray dates only if it holds less than this share of its file's rows."""
_MAX_STRAY_DAYS = 7
"""A distant group of rows has stray dates only if it has at most this many distinct days."""

_MAX_CHECKED_HEADERS = 1000  # distinct rows without a stamp
_SECOND = timedelta(seconds=1)


def time_cells(table: Table, cells: pl.DataFrame, columns: list[Column], file_name: str) -> list[pl.Series]:
    """The time columns' cells, after the date from the file's name if they hold only a time of day."""
    of_columns = [cells[column.key] for column in columns]
    if not lacks_date(table, columns):
        return of_columns
    clock, row = pl.first().cast(pl.String).str.strip_chars(), pl.int_range(pl.len())
    # A day's file may close with the next midnight.
    is_midnight = clock.str.contains(r"^0?0:00(:00)?$") & (row > pl.len() / 2) & clock.shift(1).str.starts_with("23")
    clocks = of_columns[0].to_frame().select(pl.when(is_midnight).then(pl.lit("24:00")).otherwise(clock)).to_series()
    return [pl.repeat(date_in_name(f"{file_name}/{table.name}"), cells.height, eager=True).alias("date"), clocks]


def timed_rows(
    cells: pl.DataFrame, stamps: Stamps, time_columns: list[Column], value_columns: list[Column], notes: list[Note]
) -> pl.DataFrame:
    """The rows that have a likely stamp, with `wall` (the clock's time) and `offset` (seconds east of UTC, or null).

    They keep the order in which they were logged, so a file that runs from new to old is reversed. Rows that are left
    out are reported in `notes`.
    """
    offset = pl.lit(None, pl.Int64) if stamps.offset is None else stamps.offset
    rows = cells.with_columns(wall=stamps.wall, offset=offset)
    if rows["wall"].null_count():
        _check_unstamped(rows, time_columns, value_columns, notes)
        rows = rows.drop_nulls("wall")
    rows = _without_strays(rows, notes)
    if rows["wall"].is_sorted():
        return rows
    steps = rows["wall"].diff().dt.total_microseconds()
    return rows.reverse() if (steps < 0).sum() > (steps > 0).sum() else rows


def _check_unstamped(rows: pl.DataFrame, time_columns: list[Column], values: list[Column], notes: list[Note]) -> None:
    """Judges the rows without a stamp. Footers and repeated headers are harmless, and the rest are damaged.

    A few damaged rows become an `unreadable_data` note. More are an error, as is a table without any stamp.
    """
    text = pl.concat_str([pl.col(c.key).cast(pl.String) for c in time_columns], separator=" ", ignore_nulls=True)
    unstamped = rows.filter(pl.col("wall").is_null()).with_columns(text=text.str.strip_chars())
    _check_repeated_headers(unstamped, [*time_columns, *values], values)
    # Footers and headers start with a word. These start like a stamp, or have readings and no stamp at all.
    has_reading = pl.any_horizontal(
        pl.lit(False), *(pl.col(c.key).cast(pl.String).str.contains(r"^\W*\d") for c in values)
    )
    last_stamped = rows.filter(pl.col("wall").is_not_null())[LINE].max() or 0
    in_the_data = has_reading & (pl.col(LINE) < last_stamped) & ~pl.col("text").str.contains(r"\p{L}{3}")
    broken = unstamped.filter(pl.col("text").str.contains(r"^\d") | in_the_data)
    if unstamped.height == rows.height or broken.height > max(1, MAX_UNREADABLE_SHARE * rows.height):
        refused = broken if broken.height else unstamped
        example, more = refused.row(0, named=True), f", like {refused.height - 1} more lines" * (refused.height > 1)
        raise InputError(
            f'line {example[LINE]}: "{example["text"][:QUOTED_CHARS]}" is not a date and time{more}. '
            'Check time.column, or give time.format, like "%d/%m/%Y %H:%M".'
        )
    if broken.height:
        line, cell = broken.select(LINE, "text").row(0)
        quoted = cell[:QUOTED_CHARS]
        message = f'{broken.height} row(s) without a readable time were left out, first line {line}: "{quoted}".'
        notes.append(Note("unreadable_data", message))


def _check_repeated_headers(unstamped: pl.DataFrame, columns: list[Column], values: list[Column]) -> None:
    """Refuses a header that comes again with other names or units, as in exports that were pasted together."""
    names = {normalized(cell) for column in columns for cell in column.cells if cell}
    distinct = unstamped.unique([column.key for column in columns], maintain_order=True)
    for row in distinct.head(_MAX_CHECKED_HEADERS).iter_rows(named=True):
        cells = {column: normalized(str(row[column.key] or "")) for column in columns}
        is_header = any(cell in names for cell in cells.values())
        for column in values:
            renamed = (
                is_header and cells[column] and cells[column] not in map(normalized, (*column.cells, column.unit_cell))
            )
            unit = find_unit(cells[column])
            has_new_unit = unit and column.unit_cell and unit != find_unit(column.unit_cell)
            if renamed or has_new_unit:
                raise InputError(
                    f'line {row[LINE]}: the header starts again, with "{row[column.key]}" in place of '
                    f'"{column.unit_cell if has_new_unit else column.name}". Split the file there.'
                )


def _without_strays(rows: pl.DataFrame, notes: list[Note]) -> pl.DataFrame:
    """The rows without those that have stray dates, which become a `stray_dates` note.

    A logger that lost its clock stamps a few rows 1970, 2000 or 2099. A date is stray if its year is not plausible, or
    if it is in a small group far from the other rows. It is an error if most rows are stray.
    """
    wall = pl.col("wall")
    are_close = wall.max() - wall.min() < _STRAY_DISTANCE
    are_likely = (wall.min().dt.year() >= FIRST_YEAR) & (wall.max().dt.year() <= LAST_YEAR)
    if rows.is_empty() or rows.select(are_close & are_likely).item():
        return rows
    days = rows.group_by(day=wall.dt.date()).len().sort("day")
    group = (pl.col("day").diff() > _STRAY_DISTANCE).fill_null(False).cum_sum()
    has_few_rows = pl.col("len").sum().over(group) < _MAX_STRAY_SHARE * rows.height
    is_isolated = has_few_rows & (pl.len().over(group) <= _MAX_STRAY_DAYS)
    stray_days = days.filter(is_isolated | ~pl.col("day").dt.year().is_between(FIRST_YEAR, LAST_YEAR))["day"]
    stray = wall.dt.date().is_in(stray_days.implode())
    left_out = rows.filter(stray)
    if left_out.height:
        example = f"line {left_out[LINE][0]}: {left_out['wall'].dt.date().cast(pl.String)[0]}"
        if left_out.height > rows.height / 2:
            raise InputError(
                f"{example} is far from any likely date, like most others. Check time.column and time.format."
            )
        notes.append(
            Note("stray_dates", f"{left_out.height} row(s) dated far from the rest were left out, first {example}.")
        )
    return rows.filter(~stray)


def check_stated_zone(time_columns: list[Column], stamps: Stamps, time: TimeSettings, zone: str) -> None:
    """Requires `time.timezone` for a column such as "Time (UTC)", so that it does not pass for site time."""
    for column in time_columns:
        if says_utc(column) and stamps.offset is None and time.timezone is None and zone not in ("UTC", "Etc/UTC"):
            raise InputError(
                f'column "{column.name}" names a zone of its own. Confirm the stamps\' zone in time.timezone.'
            )


def in_utc(rows: pl.DataFrame, time: TimeSettings, zone: str, has_values: pl.Expr) -> pl.DataFrame:
    """The rows with `stamp`, their instant in UTC, from the offset that each states or else from `zone`.

    Rows in the hour that daylight saving skips are dropped. One that `has_values` is an error, unless
    `time.skipped_hour` is `drop`.
    """
    stated = (pl.col("wall") - pl.duration(seconds="offset")).dt.replace_time_zone("UTC")
    if not rows["offset"].null_count():
        return rows.with_columns(stated.alias(STAMP))
    tags = rows[TAG] if TAG in rows.columns else None
    rows = rows.with_columns(to_utc(rows["wall"], zone, tags).alias(STAMP))
    if rows["offset"].count():
        rows = rows.with_columns(stated.fill_null(pl.col(STAMP)).alias(STAMP))
    if time.label == "end" and zone != "UTC":
        rows = _mend_ends_at_a_change(rows, zone)
    if not rows[STAMP].has_nulls():
        return rows
    skipped = rows.filter(pl.col(STAMP).is_null() & has_values)
    if skipped.height and time.skipped_hour == "refuse":
        moment: datetime = skipped["wall"][0]
        raise InputError(
            f"line {skipped[LINE][0]}: {moment:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks went "
            "forward. If the logger stays on standard time, set time.timezone: "
            f"{spelt_offset(winter_and_summer(zone)[0])}. If the export only pads that hour, set time.skipped_hour: "
            "drop."
        )
    return rows.drop_nulls(STAMP)


def with_shifts(rows: pl.DataFrame, time: TimeSettings) -> pl.DataFrame:
    """Takes the declared errors of the clock out of `stamp`. Shifts that overlap add up."""
    for shift in time.shifts:
        is_shifted = pl.col("wall").is_between(
            first_instant(shift.start),
            end_of(shift.end) if shift.end else datetime.max,
            "left" if time.label == "start" else "right",
        )
        rows = rows.with_columns(pl.col(STAMP) - pl.duration(seconds=is_shifted * round(shift.minutes * MINUTE)))
    return rows


def _mend_ends_at_a_change(rows: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Corrects `stamp` for the interval that ends just as the clocks change, with `label: end`.

    A logger may stamp that interval by the old clock, such as 02:00, although the new one already applies. Its instant
    is then one second after that of 01:59:59.
    """
    wall, stamp = pl.col("wall"), pl.col(STAMP)
    hourly_repeat = (
        (wall.shift(-1) == wall) & (wall.shift(1) == wall - timedelta(hours=1)) & (wall.shift(2) != wall.shift(1))
    )
    goes_back = (wall.shift(-1) < wall) | hourly_repeat
    goes_back = goes_back.over(TAG) if TAG in rows.columns else goes_back
    suspects = rows.with_row_index("row").filter(
        pl.col("offset").is_null(), wall.dt.minute() == 0, stamp.is_null() | goes_back
    )
    early, late = instants_of(suspects["wall"] - _SECOND, zone)
    first, second = instants_of(suspects["wall"], zone)
    suspects = suspects.with_columns(by_old_clock=pl.when(early <= late).then(early + _SECOND))
    mended = suspects.filter(stamp.is_null() | (pl.lit(first == second) & (pl.col("by_old_clock") != first)))
    if mended.is_empty():
        return rows
    return rows.with_columns(rows[STAMP].clone().scatter(mended["row"], mended["by_old_clock"]))
