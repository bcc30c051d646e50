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

from pvfleet.reports.layout.document import Document

_NOTICE = re.compile(rb"(?<=<!--notice-->).*?(?=<!--/notice-->)", re.DOTALL)
_NOTICE_BYTES = 2400  # room for any text that is shown, with every character escaped


def _source(name: str) -> str:
    return files("pvfleet.reports.layout").joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.from_string(_source("document.html"))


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

    blocks = [{"kind": type(block).__name__, **asdict(block)} for block in document.blocks]
    content = json.dumps({"title": document.title, "subtitle": document.subtitle, "blocks": blocks})
    pdf: bytes = typst.compile(_source("document.typ").encode(), sys_inputs={"document": content}, format="pdf")
    return pdf


def both_forms(stem: str, title: str, document: Document) -> dict[str, tuple[str, bytes]]:
    return {f"{stem}.html": (title, to_html(document)), f"{stem}.pdf": (f"{title} (PDF)", to_pdf(document))}


def file_stem(name: str) -> str:
    """A user's name as part of a file name. A short hash keeps apart names that differ only in what is lost."""
    plain = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    return plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}"
