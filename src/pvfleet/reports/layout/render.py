"""A document as self-contained HTML, or as PDF."""

import json
import re
import textwrap
import zlib
from dataclasses import asdict
from functools import cache
from html import escape
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from pvfleet.reports.layout.document import Block, Document, Text

_NOTICE = re.compile(rb"(?<=<!--notice-->).*?(?=<!--/notice-->)", re.DOTALL)
_LAST_LATIN = "\u024f"
_NO_FONT = (
    "Some characters show as boxes, since the machine that wrote this PDF has no font for them. The HTML page has the "
    "same content. To mend it, install a font for that script, such as Debian's fonts-noto, then delete this PDF, "
    "start pvfleet anew and run it."
)
_NOTICE_BYTES = 2400  # room for any text that is shown, with every character escaped


def _source(name: str) -> str:
    return files("pvfleet.reports.layout").joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_source("document.html"), {"interactive": _source("interactive.js")})


def chart_library() -> bytes:
    """All pages share one copy, which lies beside the fleet's page."""
    return files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()


def to_html(document: Document) -> bytes:
    return with_notice(_template().render(document=document).encode(errors="replace"), None)


def with_notice(page: bytes, text: str | None) -> bytes:
    """A finished page with or without a warning that it is out of date. Its size stays the same."""
    shown = textwrap.shorten(text or "", _NOTICE_BYTES // 8, placeholder=" …")
    notice = f'<div class="banner bad"><strong>OUT OF DATE</strong><p>{escape(shown)}</p></div>' if text else ""
    return _NOTICE.sub(lambda _: notice.encode(errors="replace").ljust(_NOTICE_BYTES), page, count=1)


def to_pdf(document: Document) -> bytes:
    """The content reaches Typst as JSON, so none of it can be taken for markup."""
    import typst

    shown = list[Block]([Text(_NO_FONT, "bad")]) * _lacks_a_font(repr(document)) + document.blocks
    blocks = [{"kind": type(block).__name__, **asdict(block)} for block in shown]
    content = json.dumps({"title": document.title, "subtitle": document.subtitle, "blocks": blocks})
    pdf: bytes = typst.compile(_source("document.typ").encode(), sys_inputs={"document": content}, format="pdf")
    return pdf


def _lacks_a_font(text: str) -> bool:
    return not _can_be_set("".join(sorted({c for c in text if c > _LAST_LATIN and c.isprintable()})))


@cache
def _can_be_set(characters: str) -> bool:
    """Typst draws a box for a missing character and says nothing, except where it is to meet PDF/A."""
    import typst

    probe = b'#set document(date: datetime.today())\n#set text(font: "Libertinus Serif")\n#sys.inputs.text'
    try:
        typst.compile(probe, sys_inputs={"text": " ".join(characters)}, format="pdf", pdf_standards=["a-2b"])
    except typst.TypstError as error:
        return "could not be displayed" not in str(error)
    return True


def both_forms(stem: str, title: str, document: Document) -> dict[str, tuple[str, bytes]]:
    return {f"{stem}.html": (title, to_html(document)), f"{stem}.pdf": (f"{title} (PDF)", to_pdf(document))}


def file_stem(name: str) -> str:
    """A user's name as part of a file name. A short hash keeps apart names that differ only in what is lost."""
    plain = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    return plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}"
