"""Marks a finished PDF or workbook as out of date. Its size changes, so the next good run writes it afresh."""

import io
import zipfile
from functools import cache

WORKBOOK_SLOT = "\u00a0"
"""The text of the cell that takes the mark."""
MARK = "OUT OF DATE: the plant's files or settings have changed, or its last run failed."
CHANGED = "THE FIGURES HAVE CHANGED since this report was written. Its HTML page says how."
_STAMPED = "/OutOfDate"
_STRINGS = "xl/sharedStrings.xml"
_STAMP = """#set page(paper: "a4", margin: (top: 7mm), fill: none)
#align(center, text(font: "Libertinus Serif", size: 12pt, weight: "bold", fill: rgb("#b3261e"), sys.inputs.mark))"""


def marked(name: str, content: bytes, mark: str = MARK) -> bytes:
    """The PDF or workbook with the mark on it. A file that is marked already, or is damaged, stays as it is."""
    from pypdf.errors import PyPdfError

    try:
        return _marked_pdf(content, mark) if name.endswith(".pdf") else _marked_workbook(content)
    except (PyPdfError, zipfile.BadZipFile, KeyError):
        return content


@cache
def _stamp(mark: str) -> bytes:
    import typst

    page: bytes = typst.compile(_STAMP.encode(), sys_inputs={"mark": mark}, format="pdf")
    return page


def _marked_pdf(content: bytes, mark: str) -> bytes:
    """The PDF with the mark at the head of every page."""
    from pypdf import PdfReader, PdfWriter

    reader = PdfReader(io.BytesIO(content))
    if _STAMPED in (reader.metadata or {}):
        return content
    writer, stamp, result = PdfWriter(clone_from=reader), PdfReader(io.BytesIO(_stamp(mark))).pages[0], io.BytesIO()
    for page in writer.pages:
        page.merge_page(stamp)
        page.compress_content_streams()
    writer.add_metadata({_STAMPED: "true"})
    writer.write(result)
    return result.getvalue()


def _marked_workbook(content: bytes) -> bytes:
    """The workbook with `MARK` in its first cell. Only that string changes, so the formulas keep their values."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        strings = book.read(_STRINGS).decode()
        if f">{WORKBOOK_SLOT}<" not in strings:
            return content
        with_mark = strings.replace(f">{WORKBOOK_SLOT}<", f">{MARK}<", 1)
        with zipfile.ZipFile(result, "w") as copy:
            for entry in book.infolist():
                copy.writestr(entry, with_mark if entry.filename == _STRINGS else book.read(entry))
    return result.getvalue()
