"""Converts text in any common encoding to UTF-8, with a line feed at the end of each line."""

import codecs
import re
from collections.abc import Sequence

import chardetng_py
import webencodings

from pvfleet.errors import InputError

# Tried in this order on the declared names of columns, which are too short for any detector.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1254", "cp1256", "cp1255"),
    *("cp1257", "cp874", "mac_roman", "cp850", "iso8859_2", "koi8_r", "euc_jp"),
)
_WESTERN_DOMAIN = b"de"  # without this hint, chardetng takes a lone £, ø or µ for a letter of Eastern Europe
_SAMPLE_BYTES = 65536
_UTF16_SAMPLE_BYTES = 4096
# Latin text in UTF-16 has many NULs at the even or the odd positions, and few at the others. Both are of all bytes.
_MANY_NULS_ONE_IN, _FEW_NULS_ONE_IN = 4, 40
_MAX_INVALID_UTF8_SHARE = 0.25  # of the characters beyond ASCII
_STRAYS_ARE_WESTERN = "pvfleet-western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Decodes stray bytes as cp1252, since an older program may have added lines to a UTF-8 file."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding not in ("utf-8", "charmap"):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAYS_ARE_WESTERN, _as_western)


def to_utf8(data: bytes, declared: str | None = None, expected: Sequence[str] = ()) -> tuple[bytes, str]:
    """The text as UTF-8, and the encoding that it had. `expected` names some of its columns."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # webencodings knows the other marks
        return to_utf8(data.decode("utf-32", "replace").encode())[0], "utf-32"
    encoding = declared or _guessed_encoding(data, expected)
    if encoding != "ascii" or not data.isascii():
        fallback = webencodings.Encoding(encoding, codecs.lookup(encoding))
        decoder = webencodings.IncrementalDecoder(fallback, _STRAYS_ARE_WESTERN)
        try:
            # Not `final`, since a logger may have stopped in the middle of a character.
            data = decoder.decode(data).lstrip("\ufeff").encode()
        except UnicodeError:
            raise InputError(f"it is not valid {encoding} text. Save it as UTF-8, or set encoding.") from None
        encoding = re.sub(r"(?<=16)[lb]e$|-sig$", "", (decoder.encoding or fallback).name)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x00\x1a"), encoding


def _guessed_encoding(data: bytes, expected: Sequence[str]) -> str:
    """The encoding of text that may have no byte-order mark.

    The first that fits is taken: UTF-16, ASCII, UTF-8, a code page that spells the `expected` column names, or
    chardetng's guess. chardetng comes last because it knows neither UTF-16 without a mark, nor UTF-8 with stray bytes,
    nor the Mac's and DOS's code pages.
    """
    start = data[:_UTF16_SAMPLE_BYTES].rstrip(b"\0")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / _MANY_NULS_ONE_IN and min(even, odd) < len(start) / _FEW_NULS_ONE_IN:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "ascii"
    sample = data[:_SAMPLE_BYTES]
    as_utf8 = sample.decode(errors="replace")
    if as_utf8.count("\ufffd") <= _MAX_INVALID_UTF8_SHARE * sum(not character.isascii() for character in as_utf8):
        return "utf-8"
    words = [word.strip().casefold() for name in expected for word in re.split(r"[*?|]", name) if not word.isascii()]
    for page in _CODE_PAGES if words else ():
        if all(word in sample.decode(page, "replace").casefold() for word in words):
            return page
    detector = chardetng_py.EncodingDetector()
    detector.feed(sample, last=False)
    guess = detector.guess(tld=_WESTERN_DOMAIN, allow_utf8=False)
    web_encoding = webencodings.lookup(guess)  # it gives Windows's larger sets for Shift_JIS and its kin
    return web_encoding.codec_info.name if web_encoding else guess
