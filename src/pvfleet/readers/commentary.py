"""The manager's commentary for a monthly report."""

import re
from datetime import date
from pathlib import Path

from pvfleet.errors import located
from pvfleet.readers.encoding import to_utf8

_HEADING = re.compile(r"^[ \t]*(?:#+[ \t]*(\d{4})-(\d\d?)\b.*|(\d{4})-(\d\d):?[ \t]*)$", re.MULTILINE)
_PARAGRAPHS = re.compile(r"\n\s*\n|\n(?=\s*[-*•] )")


def read_commentary(path: Path, month: date, is_named: bool = False) -> list[str]:
    """The paragraphs under the month's heading, such as `## 2025-06`.

    A file that the user has named (`is_named`) must exist. If it has no headings, all of it is taken.
    """
    if not (is_named or path.is_file()):
        return []
    with located(str(path)):
        text = to_utf8(path.read_bytes())[0].decode().replace("\r", "")
    headings = list(_HEADING.finditer(text))
    ends = [*(heading.start() for heading in headings[1:]), len(text)]
    parts = [
        text[heading.end() : end]
        for heading, end in zip(headings, ends, strict=False)
        if [int(number) for number in heading.groups() if number] == [month.year, month.month]
    ]
    paragraphs = _PARAGRAPHS.split(text if is_named and not headings else "\n\n".join(parts))
    return [" ".join(paragraph.split()) for paragraph in paragraphs if paragraph.strip()]
