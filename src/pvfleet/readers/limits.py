"""Limits on input, far above real use. Past them a file is refused before it costs time or memory."""

from pvfleet.errors import InputError

MIB = 1024**2
MAX_FILE_BYTES = 2048 * MIB
MAX_UNPACKED_BYTES = 2048 * MIB
MAX_PACKING_RATIO = 500  # real exports shrink 5 to 50 times
_PACKING_RATIO_APPLIES_FROM_BYTES = 64 * MIB
MAX_ARCHIVE_MEMBERS = 10_000
MAX_COLUMNS = 20_000
MAX_LINE_BYTES = 4 * MIB
MAX_SHEET_CELLS = 50_000_000
MAX_YAML_BYTES = 1 * MIB
MAX_YAML_DEPTH = 20
MAX_YAML_VALUES = 100_000
QUOTED_CHARS = 40  # how much of a bad cell a message quotes


def unpacked_limit(packed_bytes: int) -> int:
    """The most bytes that an archive of this size may unpack to."""
    return min(MAX_UNPACKED_BYTES, max(_PACKING_RATIO_APPLIES_FROM_BYTES, packed_bytes * MAX_PACKING_RATIO))


def check_size(size: int, limit: int, what: str) -> None:
    """Refuses a size in bytes that is over the limit. `what` names the thing in the message."""
    if size > limit:
        raise InputError(f"{what} is over the limit of {limit // MIB:,} MiB. Export it in smaller pieces.")


def check_columns(count: int) -> None:
    """Refuses a table with too many columns."""
    if count > MAX_COLUMNS:
        raise InputError(f"it has {count:,} columns, over the limit of {MAX_COLUMNS:,}. Export fewer columns.")
