"""Small SVG charts. A plotting library would take longer to draw them than the pipeline takes to compute them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from html import escape
from typing import Any

from pvfleet.reports.layout.document import Figures

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, GREY, INK = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#d8c800", "#a9b1ba", "#1d2733",
)  # fmt: skip
PALETTE = (BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, INK)
WIDE, HALF = 960, 470
_LEFT, _RIGHT, _BOTTOM = 58, 16, 40  # margins in pixels
_CHARACTER = 6.6  # the mean width of one, in pixels
_MAX_SPAN_FOR_DAY_TICKS = 70  # days

Scale = Callable[[float], float]
Values = Iterable[Any]


def _text(x: float, y: float, content: str, anchor: str = "start", extra: str = "") -> str:
    safe = escape(re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", content))
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{extra}>{safe}</text>'


def _svg(width: float, height: float, label: str, parts: Iterable[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
        f'role="img" aria-label="{escape(label)}" font-family="system-ui, DejaVu Sans, Arial, Libertinus Serif" '
        f'font-size="12" fill="{INK}">{"".join(parts)}</svg>'
    )


def _path(d: str, colour: str, width: float, extra: str = "") -> str:
    return f'<path d="{d}" fill="none" stroke="{colour}" stroke-width="{width}"{extra}/>'


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """The position and the label of about `most` ticks or fewer, at steps of 1, 2 or 5 times a power of ten."""
    rough = (high - low) / most
    step = next(s for m in (1, 2, 5, 10) if (s := m * 10 ** math.floor(math.log10(rough))) >= rough)
    digits = max(0, -math.floor(math.log10(step)))
    values = (index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(value, f"{value:,.{digits}f}".replace("-", "−")) for value in values]


def _date_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """The same for ordinals of days. The ticks are at days, months or years, as the span allows."""
    if high - low < _MAX_SPAN_FOR_DAY_TICKS:
        step = math.ceil((high - low) / most)
        return [(day, f"{date.fromordinal(day):%d %b}") for day in range(math.ceil(low), int(high) + 1, step)]
    months = next((m for m in (1, 2, 3, 6, 12, 24, 60, 120) if (high - low) / 30.4 / m <= most), 240)
    first, last = date.fromordinal(int(low)), date.fromordinal(int(high))
    starts = (
        date(index // 12, index % 12 + 1, 1)
        for index in range(first.year * 12, last.year * 12 + 12)
        if index % months == 0
    )
    return [
        (day.toordinal(), f"{day:%Y}" if months >= 12 else f"{day:%b %Y}")
        for day in starts
        if low <= day.toordinal() <= high
    ]


@dataclass(frozen=True)
class _Layer:
    label: str
    colour: str
    draw: Callable[[Scale, Scale], str]


class Chart:
    """Layers over shared axes. The x values are numbers or dates, and a None leaves a gap."""

    def __init__(
        self, title: str, x_label: str = "", width: int = WIDE, height: int = 270, is_dated: bool = False
    ) -> None:
        """With `is_dated`, numbers are ordinals of days, and may have a fraction."""
        self.title, self.x_label, self.width, self.height = title, x_label, width, height
        self._layers: list[_Layer] = []
        self._xs: list[float] = []
        self._ys: list[float] = []
        self._dated, self._has_fractions = is_dated, is_dated

    def _take(self, x: Values, *ys: Values) -> list[tuple[float, ...] | None]:
        """Widens the axes to these values, and gives them as rows. A row that lacks a finite value is None."""
        rows: list[tuple[float, ...] | None] = []
        for at, *values in zip(x, *ys, strict=True):
            self._dated |= isinstance(at, date)
            row = (at.toordinal() if isinstance(at, date) else at, *values)
            rows.append(row if all(value is not None and math.isfinite(value) for value in row) else None)
        self._xs += [row[0] for row in rows if row]
        self._ys += [value for row in rows if row for value in row[1:]]
        return rows

    def including(self, *values: float) -> "Chart":
        """Widens the y axis to these values."""
        self._ys += values
        return self

    def points(self, x: Values, y: Values, label: str = "", colour: str = BLUE, size: float = 3.5) -> "Chart":
        rows = self._take(x, y)

        def draw(sx: Scale, sy: Scale) -> str:
            dots = dict.fromkeys(f"M{sx(row[0]):.0f} {sy(row[1]):.0f}h0.1" for row in rows if row)
            return _path("".join(dots), colour, size, ' stroke-linecap="round" stroke-opacity="0.75"')

        return self._add(label, colour, draw, rows)

    def line(self, x: Values, y: Values, label: str = "", colour: str = BLUE, dashed: bool = False) -> "Chart":
        rows = self._take(x, y)

        def draw(sx: Scale, sy: Scale) -> str:
            steps = (
                f"{'L' if before else 'M'}{sx(row[0]):.1f} {sy(row[1]):.1f}h0.01"
                for before, row in zip([None, *rows], rows, strict=False)
                if row
            )
            return _path(
                "".join(steps),
                colour,
                1.8,
                ' stroke-linecap="round" stroke-linejoin="round"' + ' stroke-dasharray="5 5"' * dashed,
            )

        return self._add(label, colour, draw, rows)

    def spans(
        self, x: Values, low: Values, high: Values, label: str = "", colour: str = BLUE, thickness: float = 0
    ) -> "Chart":
        """Error bars from `low` to `high`. With a `thickness` in units of x, they are columns."""
        rows = self._take(x, low, high)
        self._xs += [row[0] + side * thickness / 2 for row in rows if row for side in (-1, 1)]

        def draw(sx: Scale, sy: Scale) -> str:
            bars = "".join(f"M{sx(row[0]):.1f} {sy(row[1]):.1f}V{sy(row[2]):.1f}" for row in rows if row)
            return _path(bars, colour, round(max(sx(thickness) - sx(0), 1.2), 1))

        return self._add(label, colour, draw, rows)

    def level(self, y: float, label: str = "", colour: str = RED) -> "Chart":
        """A dashed horizontal line."""
        self._ys.append(y)
        dashes = ' stroke-dasharray="5 4"'
        return self._add(
            label,
            colour,
            lambda _, sy: _path(f"M{_LEFT} {sy(y):.1f}H{self.width - _RIGHT}", colour, 1.2, dashes),
            [y or 1],
        )

    def _add(self, label: str, colour: str, draw: Callable[[Scale, Scale], str], rows: Sequence[object]) -> "Chart":
        self._layers += [_Layer(label, colour, draw)] if any(rows) else []
        return self

    def _legend(self) -> tuple[list[str], float]:
        """The legend's elements, and the y at which the plot begins below it."""
        parts, x, y = [], 0.0, 34.0
        for label, colour in {layer.label[:40]: layer.colour for layer in self._layers if layer.label}.items():
            length = 28 + _CHARACTER * len(label)
            x, y = (0.0, y + 17) if x and x + length > self.width else (x, y)
            parts += [
                f'<rect x="{x:.0f}" y="{y - 9:.0f}" width="10" height="10" rx="2" fill="{colour}"/>',
                _text(x + 15, y, label),
            ]
            x += length
        return parts, y + 14 if parts else 30

    def svg(self) -> str:
        """The chart as SVG, or an empty text if there is nothing to draw."""
        if not self._xs:
            return ""
        legend, top = self._legend()
        bottom, right = self.height - (_BOTTOM if self.x_label else 24), self.width - _RIGHT
        (x0, x1), (y0, y1) = (
            _padded(self._xs, 0.015, 1.0 if self._dated and not self._has_fractions else 0),
            _padded(self._ys, 0.05),
        )

        def sx(x: float) -> float:
            return _LEFT + (x - x0) / (x1 - x0) * (right - _LEFT)

        def sy(y: float) -> float:
            return bottom - (y - y0) / (y1 - y0) * (bottom - top)

        parts = [_text(0, 14, self.title, extra=' font-size="13" font-weight="600"'), *legend]
        for value, label in _ticks(y0, y1, 6):
            parts += [
                _path(f"M{_LEFT} {sy(value):.0f}H{right}", "#e4e8ec", 1),
                _text(_LEFT - 7, sy(value) + 4, label, "end"),
            ]
        for value, label in (_date_ticks if self._dated else _ticks)(x0, x1, self.width // (90 if self._dated else 60)):
            parts += [
                _path(f"M{sx(value):.0f} {bottom}v4", GREY, 1),
                _text(min(sx(value), self.width - 3.4 * len(label)), bottom + 17, label, "middle"),
            ]
        parts += [
            _path(f"M{_LEFT} {bottom}H{right}", GREY, 1),
            _text((_LEFT + right) / 2, self.height - 4, self.x_label, "middle"),
        ]
        return _svg(self.width, self.height, self.title, [*parts, *(layer.draw(sx, sy) for layer in self._layers)])


def _padded(values: list[float], share: float, least: float = 0) -> tuple[float, float]:
    """The ends of an axis: the range of the values, widened on each side by a `share` of it, and by `least` or more."""
    low, high = min(values), max(values)
    has_spread = high - low > 1e-9 * abs(high)
    margin = max(share * (high - low), least) if has_spread else least or 0.05 * abs(high) or 1
    return low - margin, high + margin


def bars(title: str, rows: Sequence[tuple[str, float, float, str, str]], width: int = WIDE) -> str:
    """Horizontal bars as SVG. Each row is a label, a start, an end, a colour and a caption."""
    left = 12 + _CHARACTER * max((len(label[:36]) for label, *_ in rows), default=0)
    room = width - left - 24 - _CHARACTER * max((len(caption) for *_, caption in rows), default=0)
    pixels_each = room / (max((end for _, _, end, _, _ in rows), default=0) or 1)
    parts = [_text(0, 14, title, extra=' font-size="13" font-weight="600"')]
    for index, (label, start, end, colour, caption) in enumerate(rows):
        y = 38 + 22 * index
        parts += [
            _text(left - 8, y + 4, label[:36], "end"),
            _path(f"M{left + start * pixels_each:.1f} {y}h{max((end - start) * pixels_each, 0.8):.1f}", colour, 15),
            _text(left + end * pixels_each + 6, y + 4, caption),
        ]
    return _svg(width, 32 + 22 * len(rows), title, parts)


def intervals(title: str, rows: Sequence[tuple[str, float, float, float]], mark: float, mark_label: str) -> str:
    """Estimates with their intervals as SVG, beside a dashed line at `mark`.

    Each row is a label, a low end, a value and a high end. A very wide interval is cut off.
    """
    if not rows:
        return ""
    values = [0, mark, *(value for _, _, value, _ in rows)]
    reach = max(values) - min(values)
    lowest, highest = min(values) - reach, max(values) + reach
    x0, x1 = _padded([*values, *(min(max(end, lowest), highest) for _, *ends in rows for end in ends)], 0.03)
    left, bottom = 12 + _CHARACTER * max(len(label[:44]) for label, *_ in rows), 46 + 22 * len(rows)

    def sx(x: float) -> float:
        return left + (min(max(x, x0), x1) - x0) / (x1 - x0) * (WIDE - _RIGHT - left)

    parts = [_text(0, 14, title, extra=' font-size="13" font-weight="600"'), _text(sx(mark), 32, mark_label, "middle")]
    for value, label in _ticks(x0, x1, 10):
        parts += [_path(f"M{sx(value):.0f} 38V{bottom}", "#e4e8ec", 1), _text(sx(value), bottom + 16, label, "middle")]
    parts.append(_path(f"M{sx(mark):.1f} 38V{bottom}", RED, 1.2, ' stroke-dasharray="5 4"'))
    for index, (label, low, value, high) in enumerate(rows):
        y = 52 + 22 * index
        parts += [
            _text(left - 8, y + 4, label[:44], "end"),
            _path(f"M{sx(low):.1f} {y}H{sx(high):.1f}", BLUE, 2),
            _path(f"M{sx(value):.1f} {y}h0.1", BLUE, 9, ' stroke-linecap="round"'),
        ]
    return _svg(WIDE, bottom + 22, title, parts)


def sparkline(values: Sequence[float | None], low: float, high: float, label: str) -> str:
    """A small line for a table's cell. Values are clipped to the range from `low` to `high`."""
    heights = [None if value is None else 27 - 24 * min(max((value - low) / (high - low), 0), 1) for value in values]
    steps = (
        f"{'M' if before is None else 'L'}{2 + 116 * index / max(len(values) - 1, 1):.0f} {y:.1f}h0.01"
        for index, (before, y) in enumerate(zip([None, *heights], heights, strict=False))
        if y is not None
    )
    return _svg(120, 30, label, [_path("".join(steps), BLUE, 1.6, ' stroke-linecap="round" stroke-linejoin="round"')])


def interval_mark(low: float, middle: float, high: float, span: tuple[float, float], colour: str, label: str) -> str:
    """An estimate with its interval for a table's cell, on an axis over `span` with a line at zero."""
    x_low, x_middle, x_high, x_zero = (
        4 + 102 * min(max((value - span[0]) / (span[1] - span[0]), 0), 1) for value in (low, middle, high, 0)
    )
    parts = [
        _path("M4 10H106", "#e4e8ec", 1),
        _path(f"M{x_zero:.0f} 1v18", GREY, 1),
        _path(f"M{x_low:.1f} 10H{x_high:.1f}", colour, 2.5),
    ]
    return _svg(110, 20, label, [*parts, _path(f"M{x_middle:.1f} 5v10", colour, 2)])


def figures(*charts: Chart | str, caption: str = "") -> Figures | None:
    """A block of charts side by side, without the empty ones. None if all are empty."""
    drawn = [svg for chart in charts if (svg := chart if isinstance(chart, str) else chart.svg())]
    return Figures(drawn, caption) if drawn else None
