"""From a file's bytes to its tables. The content shows the format, since a file's name may not."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from pvfleet.errors import InputError, located
from pvfleet.readers import limits
from pvfleet.readers.plant_file import natural_order
from pvfleet.readers.tables.columns import names_by_position
from pvfleet.readers.tables.delimited import read_delimited
from pvfleet.readers.tables.nem12 import is_nem12, read_nem12
from pvfleet.readers.tables.parquet import read_parquet
from pvfleet.readers.tables.table import NoTableError, Table
from pvfleet.readers.tables.workbook import read_workbook
from pvfleet.schemas.sources import FileFormat

_DATA_SUFFIXES = (".csv", ".tsv", ".dat", ".parquet", ".xlsx", ".xls", ".gz", ".zip")
_MAX_NESTING = 2
_BROKEN_ARCHIVE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, NotImplementedError)


def read_bytes(path: Path) -> bytes:
    """A file's content. A file that is too large or cannot be read is an `InputError`."""
    try:
        limits.check_size(path.stat().st_size, limits.MAX_FILE_BYTES, "it")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None


def read_tables(data: bytes, settings: FileFormat, expected: Sequence[str] = ()) -> Iterator[Table]:
    """Every table in a file: one, or one for each sheet or archive member. `expected` names some of its columns."""
    try:
        yield from _Unpacker(settings, expected, limits.unpacked_limit(len(data))).tables("", data, 0)
    except _BROKEN_ARCHIVE:
        raise InputError("the archive is damaged, cut short or has a password. Pack or copy it again.") from None


class _Unpacker:
    def __init__(self, settings: FileFormat, expected: Sequence[str], limit: int) -> None:
        self.settings, self.expected, self.limit = settings, expected, limit
        self.unpacked = 0

    def tables(self, name: str, data: bytes, depth: int) -> Iterator[Table]:
        if depth > _MAX_NESTING:
            raise InputError("it is an archive within archives. Unpack it first.")
        if data.startswith(b"\x1f\x8b"):  # gzip
            content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(self.limit + 1)
            self._count(len(content))
            yield from self.tables(name, content, depth + 1)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):  # zip, xlsx or ods
            yield from self._zipped(name, data, depth)
        elif data.startswith(b"\xd0\xcf\x11\xe0"):  # xls
            yield from read_workbook(name, data, self.settings, names_by_position(self.expected))
        elif data.startswith(b"PAR1"):
            yield read_parquet(name, data)
        elif is_nem12(data):
            yield from read_nem12(name, data)
        else:
            yield read_delimited(name, data, self.settings, self.expected)

    def _count(self, size: int) -> None:
        self.unpacked += size
        limits.check_size(self.unpacked, self.limit, "its unpacked size")

    def _zipped(self, name: str, data: bytes, depth: int) -> Iterator[Table]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > limits.MAX_ARCHIVE_MEMBERS:
            raise InputError(f"it holds more than the limit of {limits.MAX_ARCHIVE_MEMBERS:,} files. Split it.")
        self._count(sum(member.file_size for member in members))
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            yield from read_workbook(name, data, self.settings, names_by_position(self.expected))
            return
        has_table = False
        for member in sorted(members, key=lambda member: natural_order(member.filename)):
            path = PurePosixPath(member.filename)
            if path.name.startswith(".") or "__MACOSX" in path.parts:
                continue
            try:
                with located(member.filename):
                    for table in self.tables(member.filename, archive.read(member), depth + 1):
                        has_table = True
                        yield table
            except NoTableError as error:
                # A readme is passed over; a data file that cannot be read is not.
                if type(error) is NoTableError and path.suffix.lower() in _DATA_SUFFIXES:
                    raise
        if not has_table:
            raise NoTableError("the archive holds no table. Pack CSV, Parquet or Excel files.")
