"""How a method gets at a sheet without knowing about files."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import polars as pl

from pvfleet.schemas.sheets import Sheet

T = TypeVar("T")


class ReadSheet(Protocol):
    def __call__(self, role: str, sheet: Sheet, reduce: Callable[[pl.DataFrame], T]) -> T | None:
        """What `reduce` makes of the rows. On bad input the error is recorded, and the answer is None."""
