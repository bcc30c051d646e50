"""A report as plain data. Every string in it is text, in HTML and in PDF alike; only charts are markup."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import listed
from pvfleet.schemas.zones import zone_name

_MAX_LABEL_LENGTH = 28  # characters; a table with a longer label counts as wordy
Tables = Mapping[str, pl.DataFrame]
Tone = Literal["", "good", "bad", "warn", "quiet", "code"]
TONES: dict[str, Tone] = {
    "pass": "good",
    "ok": "good",
    "fail": "bad",
    "failed": "bad",
    "invalid": "warn",
    "missing": "warn",
    "warn": "warn",
}


@dataclass(frozen=True)
class Cell:
    """A table's cell, a bullet or a link."""

    text: str = ""
    tone: Tone = ""
    link: str = ""
    svg: str = ""
    order: float | None = None
    """What it sorts by, if not its text."""
    below: Sequence["Cell"] = ()
    """Further lines, in smaller type."""


@dataclass(frozen=True)
class Heading:
    text: str

    @property
    def anchor(self) -> str:
        return re.sub(r"\W+", "-", self.text.lower()).strip("-")


@dataclass(frozen=True)
class Text:
    text: str
    tone: Tone = ""


@dataclass(frozen=True)
class Banner:
    """A verdict or a warning in large type."""

    title: str
    text: str
    tone: Tone


@dataclass(frozen=True)
class Tiles:
    """Headline figures, side by side."""

    items: Sequence[tuple[str, str, str]]
    """Each a label, a figure and a note."""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Cell]


@dataclass(frozen=True)
class Grid:
    """A table."""

    columns: Sequence[str]
    """A name that ends in > is set flush right. With no names, the first column holds labels."""
    rows: Sequence[Sequence[Cell]]
    sortable: bool = False

    @property
    def is_wordy(self) -> bool:
        """Whether it has more than a short label and figures. A narrow screen then gives each cell a line."""
        has_text = any(not name.endswith(">") for name in self.columns[1:])
        return bool(self.columns) and (has_text or any(len(row[0].text) > _MAX_LABEL_LENGTH for row in self.rows))


@dataclass(frozen=True)
class Folded:
    """A table that opens on a click. A PDF leaves it out."""

    summary: str
    grid: Grid


@dataclass(frozen=True)
class Age:
    """A warning that shows whenever the page is read more than `days` after the `newest` data."""

    newest: str
    days: float
    is_old: bool
    """Whether the data was already that old when the page was written."""


@dataclass(frozen=True)
class Slot:
    """A place in the HTML that is filled in after the page is written, such as the links to monthly reports."""

    name: str


@dataclass(frozen=True)
class Figures:
    charts: Sequence[str]
    """The SVG of each chart. They stand side by side."""
    caption: str = ""


@dataclass(frozen=True)
class Signatures:
    roles: Sequence[str]
    """Each gets lines for a name, a date and a signature."""


@dataclass(frozen=True)
class Interactive:
    """A chart that `interactive.js` draws from this data. A PDF leaves it out."""

    chart: str
    data: Mapping[str, object]
    caption: str = ""


Block = Folded | Age | Slot | Interactive | Signatures | Heading | Text | Banner | Tiles | Bullets | Grid | Figures


@dataclass
class Document:
    """A page or a report: a title and a list of blocks."""

    title: str
    subtitle: str = ""
    links: Sequence[Cell] = ()
    blocks: list[Block] = field(default_factory=list)
    zone: str = "UTC"
    """The time zone in which its times are shown."""
    root: str = ""
    """The relative path from its folder to that of the fleet's page."""
    has_contents: bool = False
    """Whether it opens with links to each of its headings."""
    figures: Mapping[str, float | None] = field(default_factory=dict)
    """The headline figures of a monthly report, which a later run compares its results with."""

    def add(self, *blocks: Block | None) -> None:
        self.blocks += filter(None, blocks)

    def section(self, heading: str, *content: Block | str | pl.DataFrame | None) -> None:
        """Adds a heading and its content, or nothing if there is no content.

        A string is a paragraph, and a frame is a table.
        """
        if any(blocks := list(map(_block, content))):
            self.add(Heading(heading), *blocks)


def _block(content: Block | str | pl.DataFrame | None) -> Block | None:
    if isinstance(content, pl.DataFrame):
        names = [f"{name}>" if kind.is_numeric() else name for name, kind in content.schema.items()]
        return grid(
            names, [[in_digits(cell, 6) if isinstance(cell, float) else cell for cell in row] for row in content.rows()]
        )
    return Text(content) if isinstance(content, str) and content else content or None


def _cell(value: object) -> Cell:
    return value if isinstance(value, Cell) else Cell("" if value is None else str(value))


def grid(columns: Sequence[str], rows: Sequence[Sequence[object]], sortable: bool = False) -> Grid | None:
    """A table, or None if there are no rows."""
    return Grid(columns, [[_cell(value) for value in row] for row in rows], sortable) if rows else None


def facts(pairs: dict[str, object]) -> Grid | None:
    """A table of labels and values, without those whose value is None or empty."""
    return grid((), [pair for pair in pairs.items() if pair[1] not in (None, "")])


def bullets(items: Sequence[object]) -> Bullets | None:
    """A list, or None if there are no items."""
    return Bullets([_cell(item) for item in items]) if items else None


def note(text: str | None) -> Text | None:
    """A remark in grey, or None if there is no text."""
    return Text(text, "quiet") if text else None


def zones_of(zones: Iterable[str | None]) -> str:
    """How a page of several plants names its time zone."""
    names = sorted(set(map(zone_name, filter(None, zones)))) or ["UTC"]
    return names[0] if len(names) == 1 else f"each plant's own time zone ({listed(names, 6)})"


def verdict(word: str | None) -> Cell:
    """A verdict in its colour."""
    return Cell((word or "").replace("_", " "), TONES.get(word or "", "quiet"))


def fixed(value: float | None, digits: int = 1, unit: str = "", signed: bool = False) -> str:
    """A number with so many decimals and its unit, or a dash for None."""
    if value is None:
        return "–"
    # Adding 0.0 turns -0.0 into 0.0.
    rounded = round(value, digits) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{digits}f} {unit}".strip().replace("-", "−")


def percent(fraction: float | None, digits: int = 1, signed: bool = False) -> str:
    """A fraction in percent, or a dash for None."""
    return fixed(None if fraction is None else 100 * fraction, digits, "%", signed)


def money(amount: float | None, currency: str | None) -> str:
    """An amount with its currency. It has cents only below 100."""
    return fixed(amount, 0 if abs(amount or 0) >= 100 else 2) + (f" {currency}" if amount is not None else "")


def energy(kwh: float | None) -> str:
    """An energy in kWh, or in MWh from 1,000 kWh up."""
    if kwh is None:
        return "–"
    return fixed(kwh / 1000, 1, "MWh") if abs(kwh) >= 1000 else fixed(kwh, int(0 < abs(kwh) < 10), "kWh")


def total(values: pl.Series) -> float | None:
    """The sum of the values. It is None, and not 0, if no value is known."""
    return float(values.sum()) if values.count() else None
