"""The file of reviews beside a plant file: reading it, and adding a row."""

import csv
import io
import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
from pydantic import TypeAdapter, ValidationError

from pvfleet.errors import InputError, suggestion
from pvfleet.readers.encoding import to_utf8
from pvfleet.readers.listed_sheets import as_answer
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.readers.tables.table import LINE
from pvfleet.schemas.base import Moment, end_of, first_instant
from pvfleet.schemas.events import as_a_word
from pvfleet.schemas.reviews import LOSS_KINDS, REVIEWS_SUFFIX, ReviewSheet
from pvfleet.schemas.sheets import bare
from pvfleet.schemas.tables.reviews import Review
from pvfleet.schemas.zones import rules

_MOMENT, _TRUTH = TypeAdapter(Moment), TypeAdapter(bool)
_DECISIONS = {"confirm": "confirm", "confirmed": "confirm", "reject": "reject", "rejected": "reject"}
_FORMULA = r"[=+\-@]"
_NEVER = datetime.max.replace(tzinfo=UTC)


def read_reviews(file: PlantFile) -> list[Review]:
    """A plant's reviews, in the order of `decided_at`. A row without that was added by hand, and comes last."""
    path = file.beside(REVIEWS_SUFFIX)
    if not (path.is_file() and to_utf8(path.read_bytes())[0].strip()):
        return []
    reader, sheet = SheetReader(file), ReviewSheet(file=path.name, date_order=file.plant.reviews.date_order)
    rows = reader("reviews", sheet, lambda cells: _reviews(cells, file.plant.site.zone))
    if rows is None:
        raise InputError(reader.outcomes["error"][-1].replace("date_order", "reviews.date_order"))
    return sorted(rows, key=lambda review: review.decided_at or _NEVER)


def _reviews(cells: pl.DataFrame, zone: str) -> list[Review]:
    """The review in each row. A row that has an id and no start is about the event of another row with that id."""
    reviews = [_review(row, zone) for row in cells.iter_rows(named=True)]
    with_event = {review.id: review for review in reviews if review.id and review.started}
    for index, review in enumerate(reviews):
        if not review.started and (other := with_event.get(review.id or "")):
            event = ("detected_as", "equipment", "started", "ended", "data_until")
            reviews[index] = replace(review, **{name: getattr(other, name) for name in event})
    return reviews


def _review(row: dict[str, str], zone: str) -> Review:
    """One row as a review, with its times converted from the site's `zone` to UTC.

    A row without a decision confirms the event if it gives a kind, a cause or a category, or excuses the event. Only a
    loss can be given another kind, and that must be a loss too.
    """

    def text(name: str) -> str | None:
        return re.sub(f"^'(?={_FORMULA})", "", row.get(name) or "") or None

    def word(name: str) -> str | None:
        return as_a_word(row.get(name) or "") or None

    def instant(name: str, is_end: bool = False) -> datetime | None:
        if not row.get(name):
            return None
        wall = (end_of if is_end else first_instant)(_MOMENT.validate_python(row[name]))
        return wall.replace(tzinfo=rules(zone)).astimezone(UTC)

    def answer(name: str) -> bool:
        return _TRUTH.validate_python(as_answer(row.get(name) or "no"))

    decision, kind = word("decision"), word("kind")
    is_closed = decision in ("close", "closed")
    if decision and not is_closed and decision not in _DECISIONS:
        raise InputError(f'line {row[LINE]}: decision is "{decision}". Write confirm or reject, or leave it empty.')
    if kind not in (None, word("detected_as")) and not {kind, word("detected_as") or kind} <= set(LOSS_KINDS):
        raise InputError(f'line {row[LINE]}: it cannot count as "{kind}". {suggestion(kind or "", LOSS_KINDS)}')
    try:
        return Review(
            line=int(row[LINE]),
            id=text("id"),
            detected_as=word("detected_as"),
            equipment=text("equipment"),
            started=instant("started"),
            ended=instant("ended", is_end=True),
            data_until=instant("data_until", is_end=True),
            decision=_DECISIONS.get(
                decision or "", "confirm" if kind or text("cause") or text("category") or answer("excused") else None
            ),
            kind=kind,
            cause=text("cause"),
            excused=answer("excused"),
            closed=is_closed or answer("closed"),
            ticket=text("ticket"),
            note=text("note"),
            decided_at=instant("decided_at"),
            category=word("category"),
        )
    except ValidationError as error:
        problem = error.errors()[0]
        hint = problem["msg"].removeprefix("Value error, ") if problem["type"] == "value_error" else "Write yes or no"
        raise InputError(f'line {row[LINE]}: "{problem["input"]}" cannot be read. {hint}.') from None


def with_review(path: Path, earlier: list[Review], review: Review, zone: str) -> bytes:
    """The file's content with one more row. It keeps its separator, and any columns that the user added.

    The earlier rows' times are written anew, since a spreadsheet leaves them in its local format.
    """
    lines = (to_utf8(path.read_bytes())[0].decode() if path.is_file() else "").splitlines(keepends=True)
    header_line = next((index for index, line in enumerate(lines) if "started" in line.lower()), len(lines))
    separator = max(",;\t", key="".join(lines[header_line : header_line + 1]).count)
    reader = csv.reader(lines[header_line:], delimiter=separator)
    header, by_line = next(reader, []), {past.line: past for past in earlier}
    header += [name for name in ReviewSheet.COLUMNS if bare(name) not in map(bare, header)]
    positions = {name: list(map(bare, header)).index(bare(name)) for name in ReviewSheet.COLUMNS}
    rows, line = [header], header_line + reader.line_num + 1
    for row in reader:
        row += [""] * (len(header) - len(row))
        for name, column in ReviewSheet.COLUMNS.items():
            if column.kind == "moment" and row[positions[name]].strip() and line in by_line:
                row[positions[name]] = _cell(getattr(by_line[line], name), zone)
        rows.append(row)
        line = header_line + reader.line_num + 1
    cells = {place: _cell(getattr(review, name), zone) for name, place in positions.items()}
    rows.append([cells.get(place, "") for place in range(len(header))])
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return ("".join(lines[:header_line]) + text.getvalue()).encode("utf-8-sig")


def _cell(value: object, zone: str) -> str:
    """A value as a cell that Excel will not change.

    Excel leaves a time with a T in it alone. A leading quote keeps it from running a text that starts like a formula.
    """
    if isinstance(value, datetime):
        return f"{value.astimezone(rules(zone)):%Y-%m-%dT%H:%M:%S}"
    text = "yes" if value is True else " ".join(str(value or "").split())
    return re.sub(f"^(?={_FORMULA})", "'", text)
