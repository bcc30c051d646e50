"""Bytes in any common encoding to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Sequence

from pvfleet.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1254", "cp1256")
_OLD_CODE_PAGES = ("cp1255", "cp1257", "cp874", "mac_roman", "cp850", "iso8859_2", "koi8_r", "euc_jp")
_HEAD_BYTES = 65536
_WESTERN_BYTES = "pvfleet-western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """A UTF-8 file that an older program has added to holds a few bytes of a code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN_BYTES, _as_western)


def to_utf8(data: bytes, declared: str | None = None, expected: Sequence[str] = ()) -> tuple[bytes, str]:
    """The text as UTF-8, and the encoding that it had.

    Code pages cannot be told apart by their bytes. The one that spells the `expected` column names is taken.
    """
    encoding = _marked(data) or declared or _unmarked(data, expected)
    if encoding != "ascii" or (declared and not data.isascii()):
        try:
            # Not `final`, since a logger may have stopped in the middle of a character.
            errors = _WESTERN_BYTES if encoding in ("cp1252", "utf-8", "utf-8-sig") else "strict"
            data = codecs.getincrementaldecoder(encoding)(errors).decode(data).lstrip("\ufeff").encode()
        except UnicodeError:
            raise InputError(f"it is not valid {encoding} text. Save it as UTF-8, or set encoding.") from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x00\x1a"), encoding.removesuffix("-sig")


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked(data: bytes, expected: Sequence[str]) -> str:
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "ascii"
    as_utf8 = data[:_HEAD_BYTES].decode(errors="replace")
    if as_utf8.count("\ufffd") <= 0.25 * sum(not c.isascii() for c in as_utf8) or _decodes(data, "utf-8"):
        return "utf-8"
    words = [word for name in expected for word in re.split(r"[*?|]", name) if not word.isascii()]
    for encoding in _CODE_PAGES + _OLD_CODE_PAGES if words else ():
        text = data[:_HEAD_BYTES].decode(encoding, "replace").casefold()
        if all(word.strip().casefold() in text for word in words) and _decodes(data, encoding):
            return encoding
    return _guess_code_page(data)


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeError:
        return False
    return True


def _guess_code_page(data: bytes) -> str:
    lines = b"\n".join(line for line in data[:_HEAD_BYTES].splitlines() if not line.isascii())
    # Western text has lone accents and signs, on which statistical detection does worse than this default.
    if not re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}", lines):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best and _decodes(data, best.encoding) else "cp1252"
