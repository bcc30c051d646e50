"""What a column's values say that it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pvfleet.readers.clock.intervals import Floats

_FEWEST_HOURS = 8  # of the day, that show a shape
_AT_NIGHT = 0.35  # of the highest hour's mean; in a log of daylight alone the dimmest hour is still below it
_SAME = 0.03


@dataclass(frozen=True, eq=False)
class Values:
    rows: pl.DataFrame
    """`wall` and `value`, in order of time. `wall` is null if the stamps could not be read."""

    @cached_property
    def _known(self) -> Floats:
        return self.rows["value"].drop_nulls().to_numpy()

    @property
    def is_empty(self) -> bool:
        return not len(self._known)

    @property
    def high(self) -> float:
        return float(np.quantile(self._known, 0.99))

    @property
    def low(self) -> float:
        return float(np.quantile(self._known, 0.01))

    @property
    def is_constant(self) -> bool:
        return len(self._known) > 3 and self.high == self.low

    @property
    def is_negative(self) -> bool:
        """As from a meter that counts export as negative."""
        values = self._known[~np.isin(self._known, (-999, -9999))]
        return bool(len(values) and -np.quantile(values, 0.05) > 5 * abs(np.quantile(values, 0.99)))

    @property
    def is_counter(self) -> bool:
        steps = np.diff(self._known)
        return bool((steps < 0).sum() < 0.15 * (steps > 0).sum())

    @property
    def is_reset_often(self) -> bool:
        return bool((self._known[1:] < self._known[:-1] / 2).any())

    @property
    def follows_the_sun(self) -> bool | None:
        """Whether its mean day has one hump that falls to little. None if the rows are too few to tell."""
        value = -pl.col("value") if self.is_negative else pl.col("value")
        hours = self.rows.drop_nulls().group_by(pl.col("wall").dt.hour()).agg(value.clip(0).mean())["value"].to_numpy()
        return None if len(hours) < _FEWEST_HOURS or not hours.max() else bool(hours.min() < _AT_NIGHT * hours.max())

    @property
    def amounts(self) -> "Values":
        """A counter's steps, or else the values themselves."""
        return Values(self.rows.with_columns(pl.col("value").diff().clip(0))) if self.is_counter else self

    def share_missed_by(self, power: "Values") -> float:
        """Of a counter's rise, the share in which `power` is blank or zero, or rows are missing."""
        if power.rows.height != self.rows.height:
            return 0.0
        step, rose = pl.col("wall").diff(), pl.col("value").diff().clip(0)
        is_idle = pl.col("power").fill_null(0) == 0
        rows = self.rows.with_columns(power=power.rows["value"]).filter(pl.col("value") != 0)
        missed = rose.filter((is_idle & is_idle.shift(1)) | (step > 4 * step.median()))
        return float(rows.select((missed.sum() / rose.sum()).fill_nan(0)).item())

    def ratio_to(self, parts: list["Values"]) -> float | None:
        """Its steady ratio to their sum in the brighter rows, if it has one."""
        if not parts or any(part.rows.height != self.rows.height for part in parts):
            return None
        own, total = self.rows["value"].to_numpy(), np.nansum([part.rows["value"].to_numpy() for part in parts], axis=0)
        bright = (own > 0.3 * self.high) & (total > 0)
        if bright.sum() < 3:
            return None
        low, middle, high = np.quantile(own[bright] / total[bright], (0.2, 0.5, 0.8))
        return float(middle) if high - low < 3 * _SAME * middle else None

    def is_sum_of(self, parts: list["Values"]) -> bool:
        return len(parts) > 1 and abs((self.amounts.ratio_to([part.amounts for part in parts]) or 0) - 1) < _SAME
