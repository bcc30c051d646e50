"""A sheet's cells as values. Nothing is passed over: a sheet is short, and each cell counts."""

import re

import polars as pl

from pvfleet.errors import InputError, located
from pvfleet.readers.clock.dates import AmbiguousDatesError, most_continuous
from pvfleet.readers.clock.stamps import read_stamps
from pvfleet.readers.limits import QUOTED_CHARS
from pvfleet.readers.scada.sensors import choose_unit
from pvfleet.readers.sheets.headers import MatchedColumns
from pvfleet.readers.sheets.moments import read_moments
from pvfleet.readers.tables.columns import Column
from pvfleet.readers.tables.numbers import Numbers, read_numbers
from pvfleet.readers.tables.table import LINE, Table
from pvfleet.schemas.base import DAY, HOUR, MINUTE
from pvfleet.schemas.sheets import Kind, Sheet
from pvfleet.schemas.sources import StampFormat
from pvfleet.schemas.units import find_unit

_MAX_SHARE_AS_FRACTION = 2
"""A sheet's power levels or efficiencies without a % sign are taken to be in percent if any is above this. No fraction
is as high, and no column in percent stays below it."""
_MAX_READING = 1e12
"""A sheet is refused if the size of a number in it is above this."""

_EXCEL_DAY_NUMBERS = (30_000, 66_000)  # about 1982 to 2080
_DEFAULT_UNITS = {"power": "kW", "irradiance": "W/m2", "temperature": "degC", "voltage": "V", "current": "A"}
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "min": MINUTE, "minutes": MINUTE, "h": HOUR}
_OHMS = r"(?i)\s*(milli|kilo|mega?|giga?|[kmg]?)[\s-]*(?:ohms?|ω|Ω)$|\s*([kmg])$"
_PREFIXES = {"": 1.0, "milli": 1e-3, "k": 1e3, "kilo": 1e3, "meg": 1e6, "mega": 1e6, "g": 1e9, "gig": 1e9, "giga": 1e9}
_LOOKS_LIKE_A_NUMBER = (
    r"(?i)^[-+−–(]?(\d[\d\s'’]*([.,]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?[)-]?"
    r"\s*([VA](dc)?|W/m\S*|°? ?[CFK]|%)?$"
)
_DITTO = ['"', '-"-', "''", "〃", "”", "ditto"]
_CLOCK = r"^(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?$"


def read_values(table: Table, columns: dict[str, MatchedColumns], sheet: Sheet) -> pl.DataFrame:
    """A sheet's rows, with `line` and a column for each matched quantity, in kW, W/m², °C, V, A and seconds.

    `<name>_text` is each number as it was typed, and `stamp` is the date and time behind `time`. A damaged line or an
    unreadable number is an error. Where the sheet's rows stand alone, such a number is null instead, and such a line is
    a row with `is_damaged`.
    """
    wanted = list({column: None for matched in columns.values() for column in matched.columns})
    body = table.load(wanted, [])
    if body.damaged_lines and not sheet.ROWS_STAND_ALONE:
        raise InputError(
            f"line {body.damaged_lines[0]} is cut short or has too many cells. Mend it, and end the file with a line "
            "break."
        )
    cells = _data_rows(body.cells, wanted, table)
    if sheet.ROWS_STAND_ALONE:
        cells = cells.with_columns(_with_dittos_and_volts(pl.col(key)).alias(key) for key in cells.drop(LINE).columns)
    kinds = {name: described.kind for name in columns if (described := sheet.described(name))}
    numeric = {name: columns[name].columns[0] for name, kind in kinds.items() if kind not in ("text", "time", "moment")}
    resistances = [column.key for name, column in numeric.items() if kinds[name] in ("ohm", "megohm")]
    cells = cells.with_columns(pl.col(list({column.key for column in numeric.values()})).str.normalize("NFKC"))
    number_cells = cells.with_columns(pl.col(resistances).str.replace(_OHMS, "").str.replace(r"^[<>≤≥]=?\s*", ""))
    if sheet.ROWS_STAND_ALONE:
        keys = pl.col(list({column.key for column in numeric.values()}))
        number_cells = number_cells.with_columns(pl.when(keys.str.contains(_LOOKS_LIKE_A_NUMBER)).then(keys))
    numbers = read_numbers(number_cells, list(numeric.values()), table, sheet)
    values = {LINE: cells[LINE]}
    moments = read_moments(
        cells, {n: columns[n].columns[0] for n, kind in kinds.items() if kind == "moment"}, table, sheet
    )
    for name, kind in kinds.items():
        matched, text = columns[name], cells[columns[name].columns[0].key]
        with located(f"column {name}"):
            if kind == "time":
                values |= _times(cells, matched, table, sheet)
            elif kind == "moment":
                values[name] = moments[name]
            elif kind == "text":
                values[name] = text
            else:
                parsed = (
                    numbers[numeric[name]] if sheet.ROWS_STAND_ALONE else _checked(numbers[numeric[name]], cells, text)
                )
                unit = find_unit(parsed.unit or matched.unit)
                if kind == "percent_or_volts" and unit:
                    values[f"{name}_in_volts"] = pl.repeat(unit.measures("voltage"), cells.height, eager=True)
                values[name], values[f"{name}_text"] = _converted(kind, matched, parsed, text, sheet), text
            empty = cells[LINE].filter(values[name].is_null())
            if len(empty) and name in sheet.COLUMNS and sheet.COLUMNS[name].required and not sheet.ALLOWS_GAPS:
                raise InputError(f"line {empty[0]} has no value. Fill it in, or remove the line.")
    rows = pl.DataFrame(values)
    if body.damaged_lines:
        rows = pl.concat([rows, pl.DataFrame({LINE: body.damaged_lines, "is_damaged": True})], how="diagonal_relaxed")
    return rows.filter(pl.col("time").is_not_null()) if "time" in rows.columns else rows


def _data_rows(cells: pl.DataFrame, wanted: list[Column], table: Table) -> pl.DataFrame:
    """The cells as trimmed text, without empty rows, totals, lines of marks and repeated headers."""
    typed = pl.exclude(LINE).cast(pl.String).str.strip_chars().replace("", None)
    cells = cells.with_columns(typed).filter(pl.any_horizontal(_in_table(wanted, table).is_not_null()))
    first = pl.col(min(wanted, key=lambda column: column.index).key)
    is_alone = pl.sum_horizontal(_in_table(wanted, table).is_not_null()) == 1
    is_footer = first.str.contains(r"(?i)^(total|sum|average|mean)\W*$") | (is_alone & first.str.contains(r"^\W+$"))
    cells = cells.filter(~is_footer.fill_null(False))
    is_header = pl.all_horizontal(pl.col(c.key).eq_missing(c.cells[-1]) for c in wanted if c in table.columns)
    return cells.filter(~is_header)


def _with_dittos_and_volts(cell: pl.Expr) -> pl.Expr:
    """The cells with each ditto mark replaced by the cell above, and a voltage such as 1 kV written as 1000."""
    volts = 1000 * cell.str.extract(r"(?i)^(\d+[.,]?\d?)\s*kV(?:dc)?$").str.replace(",", ".").cast(pl.Float64)
    cell = pl.coalesce(volts.round().cast(pl.Int64, strict=False).cast(pl.String), cell)
    above = pl.when(~cell.is_in(_DITTO).fill_null(False)).then(cell.fill_null("")).forward_fill()
    return above.replace("", None)


def _in_table(wanted: list[Column], table: Table) -> pl.Expr:
    """The wanted columns that are in the table itself, without the values from above it."""
    return pl.col([column.key for column in wanted if column in table.columns])


def _checked(numbers: Numbers, cells: pl.DataFrame, text: pl.Series) -> Numbers:
    if numbers.unreadable_lines:
        line = numbers.unreadable_lines[0]
        quoted = text.filter(cells[LINE] == line)[0][:QUOTED_CHARS]
        raise InputError(f'line {line}: "{quoted}" is not a number. Correct it.')
    return numbers


def _converted(kind: Kind, matched: MatchedColumns, numbers: Numbers, text: pl.Series, sheet: Sheet) -> pl.Series:
    """A column's values in the unit of its `kind`: a share as a fraction, a resistance in Ω or MΩ, power in kW.

    A unit in the cells wins over one in the header. Power without either needs `power_unit`.
    """
    values = numbers.values
    if (values.abs() > _MAX_READING).any():
        raise InputError(f"it holds {values.abs().max():g}, which is no reading. Correct it.")  # type: ignore[str-bytes-safe]
    if kind == "share" and (values <= 0).any():
        raise InputError("it holds a value that is not above zero. Correct or remove it.")
    if kind == "percent_or_volts":
        volts = find_unit(numbers.unit or matched.unit)
        return (
            values * volts.factor
            if volts and volts.measures("voltage")
            else _converted("percent", matched, numbers, text, sheet)
        )
    if kind == "percent" and (other := find_unit(numbers.unit or matched.unit)) and other.name != "%":
        raise InputError(f"it is in {other.name}, and percent is expected. For currents, set rated_current_a.")
    if kind == "amperes" and (other := find_unit(numbers.unit or matched.unit)) and other.name != "A":
        raise InputError(f"it is in {other.name}, but rated_current_a says amperes. Remove that, or export amperes.")
    if kind in ("number", "percent", "amperes"):
        return values
    if kind == "share":
        has_sign = text.str.ends_with("%").fill_null(False)
        is_percent = has_sign | bool((values.filter(~has_sign) > _MAX_SHARE_AS_FRACTION).any())
        return values / (1 + 99 * is_percent.cast(pl.Int64))  # by 100 or by 1
    if kind in ("ohm", "megohm"):
        return values * pl.Series([_resistance_factor(cell, matched.unit, kind) for cell in text], dtype=pl.Float64)
    column = matched.columns[0]
    stated = Column(column.index, column.name, (), matched.unit)
    if kind == "power" and not (sheet.power_unit or numbers.unit or matched.unit):
        raise InputError(f'"{column.name}" has no unit, and that of power is never guessed. Set power_unit: W or kW.')
    declared = sheet.power_unit if kind == "power" and not (numbers.unit or matched.unit) else None
    unit = choose_unit(stated, kind, declared, numbers.unit, _DEFAULT_UNITS[kind])[0]
    return values * unit.factor + unit.offset


def _resistance_factor(cell: str | None, header_unit: str, kind: Kind) -> float:
    """The factor from a cell to Ω, or to MΩ for the kind `megohm`. A unit in the cell wins over the header's."""
    stated = re.search(_OHMS, cell or "") or re.fullmatch(_OHMS, header_unit)
    if stated is None and re.search(r"[^\W\d_]", header_unit):
        raise InputError(f'"{header_unit}" is no unit of resistance. Use Ω, kΩ, MΩ or GΩ.')
    if stated is None:
        return 1.0
    prefix = stated[1] or stated[2] or ""
    # Nobody measures insulation in milliohms, so there a small m is mega too.
    ohms = _PREFIXES.get(prefix.lower(), 1e6 if kind == "megohm" or prefix == "M" else 1e-3)
    return ohms / 1e6 if kind == "megohm" else ohms


def _times(cells: pl.DataFrame, matched: MatchedColumns, table: Table, sheet: Sheet) -> dict[str, pl.Series]:
    """`time` in seconds, from a clock like h:mm:ss, from elapsed time, or from stamps.

    Stamps count from 1970, and also give `stamp`, their time by the clock.
    """
    column = matched.columns[0]
    text = cells[column.key]
    if len(matched.columns) == 1 and text.drop_nulls().str.contains(_CLOCK).all():
        if matched.unit.lower() not in ("hh:mm", "h:mm") and not text.str.contains(r":.*:").any():
            raise InputError(f'"{text[0]}" could be hours or minutes. Write h:mm:ss, or name the column time (hh:mm).')
        parts = text.str.extract_groups(_CLOCK).struct.unnest().cast(pl.Float64)
        seconds = parts["1"] * HOUR + parts["2"] * MINUTE + parts["3"].fill_null(0)
        passes_midnight = seconds.diff().fill_null(0) < -DAY + HOUR
        return {"time": seconds + DAY * passes_midnight.cum_sum()}
    if len(matched.columns) == 1 and text.drop_nulls().str.contains(r"^-?\d{1,7}([.,]\d*)?([eE][-+]?\d+)?$").all():
        if matched.unit.lower() not in _SECONDS:
            raise InputError(f'"{matched.unit}" is no unit of time. Use s, min or h.')
        elapsed = _checked(read_numbers(cells, [column], table, sheet)[column], cells, text).values
        if table.is_sheet and elapsed.is_between(*_EXCEL_DAY_NUMBERS).all() and not matched.unit:
            raise InputError("it holds Excel's day numbers or seconds. Format it as a date, or name it time (s).")
        return {"time": elapsed * _SECONDS[matched.unit.lower()]}
    series, settings = [cells[c.key] for c in matched.columns], StampFormat(date_order=sheet.date_order)
    try:
        stamps = read_stamps(series, settings, "UTC")
    except AmbiguousDatesError as error:
        stamps = read_stamps(series, settings, "UTC", most_continuous(error.evidence.days))
    offset = 0 if stamps.offset is None else stamps.offset.fill_null(0)
    return {"time": stamps.wall.dt.epoch("us") / 1e6 - offset, "stamp": stamps.wall}
