"""A document as self-contained HTML, or as PDF."""

import json
import re
import textwrap
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from datetime import date
from functools import cache
from html import escape
from importlib.resources import files
from itertools import groupby

from jinja2 import Environment, StrictUndefined, Template

from pvfleet.reports.layout.document import Block, Document, Text

_LAST_LATIN = "\u024f"
_NO_FONT = (
    "Some characters show as boxes, since the machine that wrote this PDF has no font for them. The HTML page has the "
    "same content. To mend it, install a font for that script, such as Debian's fonts-noto, then delete this PDF, "
    "start pvfleet anew and run it."
)
_NOTICE_BYTES = 2400  # room for any text that is shown, with every character escaped
_MOST_MONTHS, _MONTHS_BYTES = 300, 20_000  # the links to monthly reports, and the room for them


def _source(name: str) -> str:
    return files("pvfleet.reports.layout").joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_source("document.html"), {"interactive": _source("interactive.js")})


def chart_library() -> bytes:
    """The content of plotly.min.js. All pages share one copy, which lies beside the fleet's page."""
    return files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()


def to_html(document: Document) -> bytes:
    """The document as a page, with empty room for a notice and for links to monthly reports."""
    return with_months(with_notice(_template().render(document=document).encode(errors="replace"), None), [])


def _with_slot(page: bytes, name: str, html: str, size: int) -> bytes:
    """The page with `html` in the slot of that name, padded to `size` bytes.

    The page's size must stay the same, since a run takes a change of size for damage.
    """
    slot = f"(?<=<!--{name}-->).*?(?=<!--/{name}-->)".encode()
    return re.sub(slot, lambda _: html.encode(errors="replace").ljust(size), page, count=1, flags=re.DOTALL)


def with_notice(page: bytes, text: str | None, title: str = "OUT OF DATE") -> bytes:
    """A finished page with or without a warning above it."""
    shown = textwrap.shorten(text or "", _NOTICE_BYTES // 8, placeholder=" …")
    notice = f'<div class="banner bad"><strong>{title}</strong><p>{escape(shown)}</p></div>' if text else ""
    return _with_slot(page, "notice", notice, _NOTICE_BYTES)


def with_months(page: bytes, reports: Sequence[tuple[date, str, bool]]) -> bytes:
    """A finished page with links to monthly reports: each a month, its file, and whether its figures have changed."""
    lines = []
    for year, of_year in groupby(sorted(reports, reverse=True)[:_MOST_MONTHS], lambda report: report[0].year):
        links = (f'<a href="{file}">{month:%b}{" (changed)" * changed}</a>' for month, file, changed in of_year)
        lines.append(f'<p class="months">{year}: {" ".join(links)}</p>')
    return _with_slot(page, "months", "".join(lines) or '<p class="quiet">No month is closed yet.</p>', _MONTHS_BYTES)


def figures_in(page: bytes) -> dict[str, float | None]:
    """The `figures` of the document that a page was written from. It is empty if the page has none."""
    match = re.search(rb'<script type="application/json" id="figures">(.*?)</script>', page)
    return dict(json.loads(match[1])) if match else {}


def to_pdf(document: Document) -> bytes:
    """The document as PDF. The content reaches Typst as JSON, so none of it can be taken for markup."""
    import typst

    warning: list[Block] = [Text(_NO_FONT, "bad")] if _lacks_a_font(repr(document)) else []
    blocks = [{"kind": type(block).__name__, **asdict(block)} for block in warning + document.blocks]
    content = json.dumps({"title": document.title, "subtitle": document.subtitle, "blocks": blocks})
    pdf: bytes = typst.compile(_source("document.typ").encode(), sys_inputs={"document": content}, format="pdf")
    return pdf


def _lacks_a_font(text: str) -> bool:
    return not _can_be_set("".join(sorted({c for c in text if c > _LAST_LATIN and c.isprintable()})))


@cache
def _can_be_set(characters: str) -> bool:
    """Whether the fonts have all these characters.

    Typst silently draws a box for a missing one, except in PDF/A. So they are tried in a PDF/A file.
    """
    import typst

    probe = b'#set document(date: datetime.today())\n#set text(font: "Libertinus Serif")\n#sys.inputs.text'
    try:
        typst.compile(probe, sys_inputs={"text": " ".join(characters)}, format="pdf", pdf_standards=["a-2b"])
    except typst.TypstError as error:
        return "could not be displayed" not in str(error)
    return True


def both_forms(stem: str, title: str, document: Document) -> dict[str, tuple[str, bytes]]:
    """The HTML and the PDF file of a document, as {file name: (title, content)}."""
    return {f"{stem}.html": (title, to_html(document)), f"{stem}.pdf": (f"{title} (PDF)", to_pdf(document))}


def file_stem(name: str) -> str:
    """A user's name as part of a file name. A short hash keeps apart names that differ only in what is lost."""
    stem = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    return stem if stem == name else f"{stem}-{zlib.crc32(name.encode()):08x}"
