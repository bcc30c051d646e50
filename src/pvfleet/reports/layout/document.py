"""A report as plain data. Every string in it is text, in HTML and in PDF alike; only charts are markup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

Tables = Mapping[str, pl.DataFrame]
Tone = Literal["", "good", "bad", "warn", "quiet"]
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
    text: str = ""
    tone: Tone = ""
    link: str = ""
    svg: str = ""
    order: float | None = None
    """What it sorts by, if not its text."""


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str
    tone: Tone = ""


@dataclass(frozen=True)
class Banner:
    title: str
    text: str
    tone: Tone


@dataclass(frozen=True)
class Tiles:
    items: Sequence[tuple[str, str, str]]
    """Each a label, a figure and a note."""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Cell]


@dataclass(frozen=True)
class Grid:
    columns: Sequence[str]
    """A name that ends in > is set flush right. With no names, the first column holds labels."""
    rows: Sequence[Sequence[Cell]]
    sortable: bool = False


@dataclass(frozen=True)
class Figures:
    charts: Sequence[str]
    """Side by side, as SVG."""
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


Block = Interactive | Signatures | Heading | Text | Banner | Tiles | Bullets | Grid | Figures


@dataclass
class Document:
    title: str
    subtitle: str = ""
    links: Sequence[Cell] = ()
    blocks: list[Block] = field(default_factory=list)
    zone: str = "UTC"
    """In which its times are shown."""
    root: str = ""
    """The way from its folder to that of the fleet's page."""

    def add(self, *blocks: Block | None) -> None:
        self.blocks += filter(None, blocks)

    def section(self, heading: str, *content: Block | str | pl.DataFrame | None) -> None:
        """A string is a paragraph and a frame is a table. It is left out whole if it has nothing to show."""
        if any(blocks := list(map(_block, content))):
            self.add(Heading(heading), *blocks)


def _block(content: Block | str | pl.DataFrame | None) -> Block | None:
    if isinstance(content, pl.DataFrame):
        names = [f"{name}>" if kind.is_numeric() else name for name, kind in content.schema.items()]
        return grid(
            names, [[f"{own:,.6g}" if isinstance(own, float) else own for own in row] for row in content.rows()]
        )
    return Text(content) if isinstance(content, str) and content else content or None


def _cell(value: object) -> Cell:
    return value if isinstance(value, Cell) else Cell("" if value is None else str(value))


def grid(columns: Sequence[str], rows: Sequence[Sequence[object]], sortable: bool = False) -> Grid | None:
    return Grid(columns, [[_cell(value) for value in row] for row in rows], sortable) if rows else None


def facts(pairs: dict[str, object]) -> Grid | None:
    return grid((), [pair for pair in pairs.items() if pair[1] not in (None, "")])


def bullets(items: Sequence[object]) -> Bullets | None:
    return Bullets([_cell(item) for item in items]) if items else None


def note(text: str | None) -> Text | None:
    return Text(text, "quiet") if text else None


def verdict(word: str | None) -> Cell:
    return Cell((word or "").replace("_", " "), TONES.get(word or "", "quiet"))


def fixed(value: float | None, digits: int = 1, unit: str = "", signed: bool = False) -> str:
    if value is None:
        return "–"
    # Adding 0.0 turns -0.0 into 0.0.
    rounded = round(value, digits) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{digits}f} {unit}".strip().replace("-", "−")


def percent(fraction: float | None, digits: int = 1, signed: bool = False) -> str:
    return fixed(None if fraction is None else 100 * fraction, digits, "%", signed)


def money(amount: float | None, currency: str | None) -> str:
    return fixed(amount, 0 if abs(amount or 0) >= 100 else 2) + (f" {currency}" if amount is not None else "")


def energy(kwh: float) -> str:
    return fixed(kwh / 1000, 1, "MWh") if abs(kwh) >= 1000 else fixed(kwh, 0, "kWh")
