"""What a column's values say that it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pvfleet.readers.clock.intervals import Floats

_MIN_HOURS = 8  # of the day, that show a shape
_NIGHT_SHARE = 0.35  # of the highest hour's mean; in a log of daylight alone the dimmest hour is still below it
_HIGH_QUANTILE, _LOW_QUANTILE = 0.99, 0.01
_FEW_READINGS = 3  # no more than these may be equal by chance
_COMMON_CODES = (-999, -9999)  # for a missing reading
_NEGATIVE_QUANTILE, _MIN_NEGATIVE_RATIO = 0.05, 5  # that quantile must be so many times the size of the high readings
_MAX_FALLS_PER_RISE = 0.15  # of a counter
_GAP_STEPS = 4  # a step longer than this many median steps is a gap
_BRIGHT_SHARE, _MIN_BRIGHT_ROWS = 0.3, 3  # the share is of the high readings
_RATIO_QUANTILES = (0.2, 0.5, 0.8)
_SUM_TOLERANCE_SHARE = 0.03
_MAX_RATIO_SPREAD_SHARE = 3 * _SUM_TOLERANCE_SHARE  # between the outer quantiles, of the median


@dataclass(frozen=True, eq=False)
class Values:
    rows: pl.DataFrame
    """`wall` and `value`, in order of time. `wall` is null if the stamps could not be read."""

    @cached_property
    def _readings(self) -> Floats:
        return self.rows["value"].drop_nulls().to_numpy()

    @property
    def is_empty(self) -> bool:
        return not len(self._readings)

    @property
    def high(self) -> float:
        return float(np.quantile(self._readings, _HIGH_QUANTILE))

    @property
    def low(self) -> float:
        return float(np.quantile(self._readings, _LOW_QUANTILE))

    @property
    def is_constant(self) -> bool:
        return len(self._readings) > _FEW_READINGS and self.high == self.low

    @property
    def is_negative(self) -> bool:
        """Whether the large values are negative, as from a meter that counts export as negative."""
        values = self._readings[~np.isin(self._readings, _COMMON_CODES)]
        if not len(values):
            return False
        low, high = np.quantile(values, _NEGATIVE_QUANTILE), np.quantile(values, _HIGH_QUANTILE)
        return bool(-low > _MIN_NEGATIVE_RATIO * abs(high))

    @property
    def is_counter(self) -> bool:
        """Whether the values rise far more often than they fall."""
        steps = np.diff(self._readings)
        return bool((steps < 0).sum() < _MAX_FALLS_PER_RISE * (steps > 0).sum())

    @property
    def is_reset_often(self) -> bool:
        """Whether the values ever fall by more than half, as a daily counter's do."""
        return bool((self._readings[1:] < self._readings[:-1] / 2).any())

    @property
    def follows_the_sun(self) -> bool | None:
        """Whether its mean day has one hump that falls to little. None if the rows are too few to tell."""
        value = -pl.col("value") if self.is_negative else pl.col("value")
        hours = self.rows.drop_nulls().group_by(pl.col("wall").dt.hour()).agg(value.clip(0).mean())["value"].to_numpy()
        return None if len(hours) < _MIN_HOURS or not hours.max() else bool(hours.min() < _NIGHT_SHARE * hours.max())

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
        missed = rose.filter((is_idle & is_idle.shift(1)) | (step > _GAP_STEPS * step.median()))
        return float(rows.select((missed.sum() / rose.sum()).fill_nan(0)).item())

    def ratio_to(self, parts: list["Values"]) -> float | None:
        """Its steady ratio to their sum in the brighter rows, if it has one."""
        if not parts or any(part.rows.height != self.rows.height for part in parts):
            return None
        values, total = (
            self.rows["value"].to_numpy(),
            np.nansum([part.rows["value"].to_numpy() for part in parts], axis=0),
        )
        bright = (values > _BRIGHT_SHARE * self.high) & (total > 0)
        if bright.sum() < _MIN_BRIGHT_ROWS:
            return None
        low, middle, high = np.quantile(values[bright] / total[bright], _RATIO_QUANTILES)
        return float(middle) if high - low < _MAX_RATIO_SPREAD_SHARE * middle else None

    def is_sum_of(self, parts: list["Values"]) -> bool:
        """Whether it is the sum of two or more other columns. Counters are compared by what they rise by."""
        if len(parts) < 2:
            return False
        ratio = self.amounts.ratio_to([part.amounts for part in parts])
        return abs((ratio or 0) - 1) < _SUM_TOLERANCE_SHARE
