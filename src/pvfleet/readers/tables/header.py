"""Where the titles end and the data begins, and what the rows between call each column."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pvfleet.readers.limits import check_columns
from pvfleet.readers.tables.cells import is_number, is_stamp
from pvfleet.readers.tables.columns import JOINER, Column, normalized
from pvfleet.readers.tables.table import EmptyTableError, NoTableError
from pvfleet.schemas.units import find_unit

HEAD_ROWS = 300
_MAX_HEADER_ROWS = 12
_TITLE_ROWS = 150  # among which a sheet's header is sought
_ROWS_AFTER_TITLE = 30  # within which the header follows a title that has a date
_NEARLY_ALL_SHARE = 0.9
_COLUMNS_SEARCHED = 40  # at each edge of a wide table

Row = list[str]


@dataclass(frozen=True)
class Layout:
    first_data_row: int
    columns: list[Column]
    sample: list[Row]


def find_layout(
    head: Sequence[Row], is_name: Callable[[str], bool] = lambda _: False, may_be_bare: bool = False
) -> Layout:
    """Where a table's data begins, its columns and a sample of its data, from its first rows.

    `is_name` recognises the expected names of a sheet's columns. A table that `may_be_bare` needs no header.
    """
    check_columns(max(map(len, head), default=0))
    rows = [list(map(str.strip, row)) for row in head]
    if sum(map(any, rows)) < 2:
        raise EmptyTableError("it has no rows of data.")
    if layout := _below_known_names(rows, is_name):
        return layout
    is_data = _data_test(rows)
    first = next((index for index in range(len(rows)) if _begins_data(rows, index, is_data)), None)
    if first is None and not may_be_bare:
        raise NoTableError(
            'no row of column names was found above the data. Check the separator, or name its columns like "column 2".'
        )
    data = [row for row in rows[first:] if is_data(row)]
    if first is None:
        first = rows.index(data[0])
        columns = [Column(index, f"column {index + 1}", ("",)) for index in range(max(map(len, data)))]
    else:
        columns = columns_of(_without_metadata(_header_rows(rows[:first]), data))
    width = len(columns)
    return Layout(first, columns, [_fitted(row, width) for row in data])


def _fitted(row: Row, width: int) -> Row:
    """The row, padded or cut to this many cells."""
    return (row + [""] * width)[:width]


def _below_known_names(rows: list[Row], is_name: Callable[[str], bool]) -> Layout | None:
    """The layout of a sheet whose header is the row with the most expected names, or None if no row has any.

    A typed sheet may hold no numbers, so its data cannot be found by its looks.
    """
    name_counts = [sum(map(is_name, filter(None, row[:_COLUMNS_SEARCHED]))) for row in rows[:_TITLE_ROWS]]
    if not any(name_counts):
        return None

    def likeness(index: int) -> tuple[bool, int, bool]:
        """Ranks a row as the header. A title may have such names too, but beside numbers or with none below."""
        has_numbers = [any(map(is_number, row)) for row in rows[index : index + 3]]
        return name_counts[index] > 1 and not has_numbers[0], name_counts[index], any(has_numbers[1:])

    header_at = rows.index(rows[max((index for index, count in enumerate(name_counts) if count), key=likeness)])
    width = max(index + 1 for index, cell in enumerate(rows[header_at]) if cell)
    names, below = rows[header_at][:width], _fitted(next(iter(rows[header_at + 1 :]), []), width)
    has_units = _is_units_row(below) and not any(map(is_number, below)) and not any(map(is_stamp, below))
    has_units &= not below[0] or find_unit(below[0]) is not None or below[0].strip("[]()") in ("s", "min", "h", "-")
    labels = _unique_names(names, [(name,) for name in names])
    columns = [Column(i, labels[i], (names[i],), below[i].strip("[]()") if has_units else "") for i in range(width)]
    first = header_at + 1 + has_units
    return Layout(first, columns, [_fitted(row, width) for row in rows[first:] if any(row)])


def _data_test(rows: list[Row]) -> Callable[[Row], bool]:
    """A test for rows of data. It looks at the column that holds a stamp, or else a number, in most rows."""
    stamps = {row[0] for row in rows if row and is_stamp(row[0])}
    if sum(row[0] in stamps for row in rows if row) >= _NEARLY_ALL_SHARE * len(rows):
        return lambda row: bool(row) and row[0] in stamps  # the common case, without a look at every cell
    width = max(map(len, rows))
    searched = [index for index in range(width) if min(index, width - 1 - index) < _COLUMNS_SEARCHED]
    with_numbers = sum(any(map(is_number, row[:_COLUMNS_SEARCHED])) for row in rows)
    for looks_right in (is_stamp, is_number):
        counts = Counter(i for row in rows for i in searched if i < len(row) and looks_right(row[i]))
        most = max(counts.values(), default=0)
        if most and most >= with_numbers / 2:
            column = min(index for index, count in counts.items() if count >= _NEARLY_ALL_SHARE * most)
            return lambda row: column < len(row) and looks_right(row[column])
    if sum(map(any, rows)) <= _MAX_HEADER_ROWS and _text_cells(max(rows, key=_text_cells)) > 1:
        raise EmptyTableError("it has no rows of data.")
    raise NoTableError("no rows with dates or numbers were found. Is it a data export?")


def _text_cells(row: Row) -> int:
    return sum(bool(cell) and not is_number(cell) and not is_stamp(cell) for cell in row)


def _begins_data(rows: list[Row], index: int, is_data: Callable[[Row], bool]) -> bool:
    """Whether this row looks like data, has a header above it, and has no wider header just below it."""
    if not is_data(rows[index]):
        return False
    widest_above = max((_text_cells(row) for row in rows[:index] if len(row) > 1), default=0)
    # A date in a title is followed by the real header, which is wider than anything before.
    below = (row for row in rows[index + 1 : index + _ROWS_AFTER_TITLE] if not is_data(row))
    return widest_above > 0 and not any(_text_cells(row) > widest_above + _slack(rows[index]) for row in below)


def _slack(row: Row) -> int:
    """How much wider a row of text below this one may be. A row of stamps and numbers alone is surely data."""
    return len(row) if sum(map(is_number, row)) and sum(map(bool, row)) > 1 and not _text_cells(row) else 0


def _header_rows(above: list[Row]) -> list[Row]:
    """The block of rows just above the data. A blank row ends it, unless only units have been seen."""
    block: list[Row] = []
    for row in reversed(above):
        if len(row) == 1 and row[0].startswith("[") and not block:
            continue  # a section's mark, such as [Start]
        if any(row):
            block.insert(0, row)
        elif not all(map(_is_units_row, block)):
            break
    return block[-_MAX_HEADER_ROWS:]


def _filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _without_metadata(header: list[Row], data: list[Row]) -> list[Row]:
    """The header without the two rows that a weather file has above it: keys such as Latitude, and their values."""
    if len(header) < 3 or header[0][0] == "TOA5" or _is_units_row(header[2]):
        return header
    is_wider = _filled_width(header[0]) > max(map(_filled_width, [*data, *header[2:]]))
    has_keys = {"latitude", "longitude"} <= set(map(normalized, header[0])) and any(map(is_number, header[1]))
    return header[2:] if has_keys or (is_wider and any(map(is_number, header[1]))) else header


def _is_units_row(row: Row) -> bool:
    """Whether at least half of the cells with letters are units. The first cell does not count."""
    filled = [cell for cell in row[1:] if any(map(str.isalpha, cell))]
    return bool(filled) and sum(find_unit(cell) is not None for cell in filled) >= len(filled) / 2


def _distinct_names(row: Row) -> int:
    return len({cell for cell in row if cell and find_unit(cell) is None and not is_stamp(cell)})


def columns_of(header: list[Row]) -> list[Column]:
    """Columns from the header rows: one row of names, with rows of groups above and units below."""
    campbell = header[0][0] == "TOA5" and len(header) >= 3
    if campbell:
        header = header[1:3]  # without the station line and the processing row
    names_at = 0 if campbell else _names_row(header)
    width = max(index + 1 for row in header[names_at:] for index, cell in enumerate(row) if cell)
    groups = [row for row in header[:names_at] if not _is_title(row, width)]
    names, *below = [_fitted(row, width) for row in header[names_at:]]
    units = next((row for row in below if campbell or _has_units(row)), [""] * width)
    rows = [*(_spread(row, width) for row in groups), names, *(row for row in below if row is not units)]
    cells = list(zip(*rows, strict=True))
    labels = _unique_names(names, cells)
    return [Column(index, labels[index], cells[index], units[index]) for index in range(width)]


def _names_row(header: list[Row]) -> int:
    """The index of the header row that has the most distinct names, titles and units aside."""
    candidates = [index for index, row in enumerate(header) if index == 0 or not _is_units_row(row)]
    widest = max(map(_filled_width, header))
    named = [index for index in candidates if not _is_title(header[index], widest)] or candidates
    return max(named, key=lambda index: (_distinct_names(header[index]), index))


def _has_units(row: Row) -> bool:
    return _is_units_row(row) or any(len(cell) > 1 and find_unit(cell) for cell in row)


def _is_title(row: Row, width: int) -> bool:
    """Whether a row is one cell, or a key and its value, above a wider table."""
    return bool(row[0]) and not any(row[2 if width > 2 else 1 :])


def _spread(row: Row, width: int) -> Row:
    """A row of groups with each name repeated to the right, since a merged cell gives it only once."""
    spread = _fitted(row, width)
    for index in range(2, width):
        spread[index] = spread[index] or spread[index - 1]
    return spread


def _unique_names(names: Row, cells: list[tuple[str, ...]]) -> list[str]:
    """A unique name for each column. A repeated name is joined with its other header cells, or else gets #2, #3."""
    repeats = Counter(map(normalized, names))
    seen: Counter[str] = Counter()
    labels = []
    for index, name in enumerate(names):
        label = name if name and repeats[normalized(name)] == 1 else JOINER.join(filter(None, cells[index]))
        label = " ".join(label.split()) or f"column {index + 1}"
        seen[normalized(label)] += 1
        labels.append(label if seen[normalized(label)] == 1 else f"{label} #{seen[normalized(label)]}")
    return labels
