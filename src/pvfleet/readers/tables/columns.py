"""Header cells, and the matching of a plant file's names and globs against them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache

from pvfleet.errors import InputError, suggestion
from pvfleet.schemas.units import find_unit

JOINER = " | "
_BRACKETED_END = re.compile(r"^(.*?)[\s|]*[\[({]([^\[\](){}]+)[\])}]$")


@lru_cache(maxsize=65536)
def normalized(name: str) -> str:
    """A name without the differences that people do not mean: letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.replace("|", JOINER).casefold().split())


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    """Unique within its table."""
    cells: tuple[str, ...]
    """Its cell in each header row but the units row."""
    unit_cell: str = ""

    @property
    def key(self) -> str:
        return str(self.index)

    @cached_property
    def spellings(self) -> frozenset[str]:
        """Every name that the column answers to: each header cell, the cells joined, and each without its unit."""
        filled = [cell for cell in self.cells if cell]
        joined = [JOINER.join(filled), JOINER.join(self.cells), JOINER.join(filter(None, [*filled, self.unit_cell]))]
        without_unit = [match[1] for cell in filled if (match := _unit_in_brackets(cell))]
        return frozenset(filter(None, [self.name, *filled, *joined, *without_unit]))

    @property
    def stated_unit(self) -> str:
        """The units row's cell, or else a unit in brackets at the end of a name."""
        if re.search(r"[A-Za-z%℃℉]", self.unit_cell):
            return self.unit_cell
        return next((match[2] for cell in reversed(self.cells) if (match := _unit_in_brackets(cell))), "")


def _unit_in_brackets(cell: str) -> re.Match[str] | None:
    match = _BRACKETED_END.match(cell.replace("（", "(").replace("）", ")"))
    # An unknown one with a slash, such as mW/cm², is a unit all the same, and must not pass for none.
    return match if match and (find_unit(match[2]) or re.fullmatch(r"\w{1,4}/\S{1,5}", match[2])) else None


def names_by_position(names: Sequence[str]) -> bool:
    """Whether any is one of the names that columns without a header get."""
    return any(re.fullmatch(r"column \d+", normalized(name)) for name in names)


def matching(columns: Sequence[Column], pattern: str) -> list[Column]:
    """The columns that `pattern` names. An exact name wins over a loose one, and that over a glob."""
    wanted = normalized(pattern)
    # Brackets are far more often a unit, as in "Power [kW]", than a character class.
    literal_brackets = wanted.replace("[", "[[]")
    for fits in (
        lambda spelling: spelling == pattern,
        lambda spelling: normalized(spelling) == wanted,
        lambda spelling: fnmatchcase(normalized(spelling), literal_brackets),
        lambda spelling: fnmatchcase(normalized(spelling), wanted),
    ):
        if matches := [column for column in columns if any(map(fits, column.spellings))]:
            return matches
    return []


def one_matching(columns: Sequence[Column], pattern: str) -> Column:
    """The one column that `pattern` names. None or several are an error."""
    matches = matching(columns, pattern)
    if not matches:
        raise InputError(f'no column matches "{pattern}". {suggestion(pattern, (c.name for c in columns))}')
    if len(matches) > 1:
        raise InputError(f'"{pattern}" matches both "{matches[0].name}" and "{matches[1].name}". Name one of them.')
    return matches[0]
