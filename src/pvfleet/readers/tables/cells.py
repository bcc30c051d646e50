"""What a single cell looks like."""

import re

_WORD = r"[^\W\d_]{3,10}\.?"
_YEARLESS = rf"{_WORD} \d{{1,2}},? +\d{{1,2}}:\d\d"
_DATE = re.compile(
    r"(?:\d{1,2}:\d\d[\d:.]*(?: ?[ap]m)?,? )?"  # the time may come first
    rf"(?:{_WORD},? )?"  # weekday
    r"(?:\d{4} ?[-/._年년] ?\d{1,2} ?[-/._月월] ?\d{1,2}"
    r"|\d{1,2}([-/._]) ?\d{1,2}\1 ?\d{2}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?{_WORD}[-/ ,]*(?:de )?\d{{2}}"
    rf"|{_WORD}[-/ ]+\d{{1,2}}(?:st|nd|rd|th)?[-/ ,]+\d{{2}}|{_YEARLESS}"
    r"|(?:19|20)\d{6}[T _:-]\d\d)",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d{1,2}(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?|\s*[ap]m)\s*(?:Z|[+-][\d:]+)?", re.I)
_NUMBER = re.compile(r"[-+−(]?(?:\d[\d.,' \xa0\u202f’]*|[.,]\d+)(?:[eE][-+]?\d+)?\)?")
_MAX_DATE_CHARS = 64  # a cell of this length is a sentence


def is_date(cell: str) -> bool:
    """Whether a cell starts like a date, with or without a time of day."""
    return len(cell) < _MAX_DATE_CHARS and bool(_DATE.match(cell.lstrip("'=\"")))


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(_CLOCK.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day."""
    return is_date(cell) or is_clock(cell)


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark. 14.06.2025 is a date, and no number."""
    return bool(_NUMBER.fullmatch(cell)) and not is_date(cell)
