"""The months that a run is asked to compute again, even if they are up to date."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from pvfleet.errors import InputError

FROM_TAG, TO_TAG = "pvfleet/from", "pvfleet/to"


@dataclass(frozen=True)
class Redo:
    """Either bound may be open. Both are "YYYY-MM"."""

    first: str | None = None
    last: str | None = None

    def __post_init__(self) -> None:
        if self.first and self.last and self.first > self.last:
            raise InputError(f"the first month to redo, {self.first}, is after the last, {self.last}. Swap them.")

    def __bool__(self) -> bool:
        return bool(self.first or self.last)

    def __contains__(self, month: str) -> bool:
        return bool(self) and (self.first or "0") <= month[: len("YYYY-MM")] <= (self.last or "9")


def month_in(text: str | None, place: str) -> str | None:
    """Of a month, a date or an instant."""
    if text is None:
        return None
    if re.match(r"\d{4}-\d\d", text):
        with suppress(ValueError):
            return f"{datetime.fromisoformat(text if len(text) > len('YYYY-MM') else f'{text}-01'):%Y-%m}"
    raise InputError(f'{place}: "{text}" is not a month. Write it like 2024-03.')
