"""A sudden drop in the plant's daily yield that ends again. Soiling never comes at once, and shade is in the model."""

from collections.abc import Iterator
from statistics import median

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.events import CHANGES
from pvfleet.schemas.plant import Plant

MIN_DAY_IRRADIATION_KWH_M2 = 0.4
"""A day's yield shows a drop or the healthy level only if its unconstrained records have at least this many kWh/m²."""
_MIN_DROP_SHARE = 0.035
"""The daily yield must fall by more than about this share to begin a drop. A dull day needs more, since it is
noisier."""
_MIN_DROP_NOISES = 7.0
"""A drop's fall must also be more than this many times the median change from day to day in the months around."""
_DAYS_BEFORE = 5
"""A drop is measured against the median of up to this many days before it. None begins within this many days with data
from a declared `sensor_change` or `capacity_change`."""
_MAX_ABOVE_GOOD_DAYS_SHARE = 0.05
"""A fall from more than this share above the year's good days is measured from those days. A cleaning lifts a plant by
less."""
_MAX_SOILING_PER_DAY = 0.003
"""Soiling may explain a loss of this share a day, over a gap in the data or during a drop."""
_MIN_DROP_DAYS = 3
"""A drop is listed if it lasts at least this many days with data, or is deep."""
_MIN_BRIEF_DROP_SHARE = 0.2
"""A briefer drop is listed only if it takes more than this share of the yield. One odd day is mostly weather."""
_RECOVERED_SHARE = 0.5
"""A drop ends when the shortfall is under this share of the least fall that begins one."""
_RECOVERY_JUMP_SHARE = 0.8
"""A drop also ends when the yield jumps by more than this share of the least fall that begins one, and soiling explains
the rest."""
_MAX_DROP_DAYS = 150
"""A drop that lasts more than this many days is left to the trend's fit, as a step change."""
_SHALLOW_SHARE = 0.1
"""A drop that starts less deep than this share is shallow. It is left to the trend's fit as a step change if it is
long, or if the best days after it stay low."""
_LONG_DROP_DAYS = 15
"""A shallow drop is long from this many days with data."""
_ONE_DEPTH_SHARE = 0.15
"""A drop has one depth if its days and hours differ by less than this share of that depth, as when a fixed part of the
plant is off."""
_DEPTH_TOLERANCE_SHARE = 0.02
"""However shallow a drop is, its days may differ by this share of the yield and still have one depth."""
_SUDDEN_END_SHARE = 0.6
"""A drop ends at once if the yield recovers more than this share of its depth within two days with data."""

_SEASON_DAYS = 150  # in which even a soiled plant is seen clean
_NOISE_DAYS = 91
_MEDIAN_DAYS = 3  # the fewest whose median ignores one odd day
_GOOD_DAYS_QUANTILE, _BEST_DAYS_QUANTILE = 0.8, 0.9
_MAX_DULLNESS = 10  # the median day's irradiation over a day's
_DROPS = pl.Schema(
    {"day": pl.Date(), "dropped": pl.Float64(), "is_significant": pl.Boolean(), "is_outage": pl.Boolean()}
)


def sudden_drops(days: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """A row for each day of each drop, with the share of the yield that is missing as `dropped`.

    `days` are without snow, and have `yield`, `weight`, `spread` and `unwatched` from the daily evidence. The search is
    on ln yield. A day's least fall grows with the fourth root of the median irradiation over that day's.

    A drop `is_significant` if it lasts or is deep, and is then underperformance of the plant. It `is_outage` instead if
    it also lasts over a day, has one depth, ends at once, and no inverter reports on most of its days.
    """
    valid = days.filter(pl.col("yield") > 0, pl.col("weight") >= MIN_DAY_IRRADIATION_KWH_M2)
    if valid.height < 2 * _DAYS_BEFORE:
        return pl.DataFrame(schema=_DROPS)
    day, level = valid["day"].to_physical().to_numpy().astype(float), np.log(valid["yield"].to_numpy())
    weight = valid["weight"].to_numpy()
    # A day with little irradiance is noisier.
    min_falls = np.clip(np.median(weight) / weight, 1, _MAX_DULLNESS) ** 0.25 * _least_drop(level)
    declared = [valid["day"].search_sorted(event.days[0]) for event in plant.declared(*CHANGES)]
    typical_spread, drops = valid["spread"].median(), [pl.DataFrame(schema=_DROPS)]
    for start, end, before in _drops(day, level, min_falls, declared):
        drop, shares = valid[start:end], -np.expm1(np.minimum(level[start:end] - before, 0))
        depth = float(np.median(shares))
        # A long, shallow drop may be a step that a cleaning hides, so it is left to the trend's fit.
        if drop.height >= _LONG_DROP_DAYS and np.median(shares[:_DAYS_BEFORE]) < _SHALLOW_SHARE:
            continue
        has_even_days = np.median(np.abs(shares - depth)) < max(_ONE_DEPTH_SHARE * depth, _DEPTH_TOLERANCE_SHARE)
        has_even_hours = drop.select(pl.median("spread") < 2 * pl.lit(typical_spread) + _ONE_DEPTH_SHARE * depth).item()
        is_significant = drop.height >= _MIN_DROP_DAYS or depth > _MIN_BRIEF_DROP_SHARE
        ends_at_once = (
            end == len(level) or level[end] - level[max(end - 2, start) : end].min() > _SUDDEN_END_SHARE * depth
        )
        is_unwatched = drop.select(pl.mean("unwatched") > 0.5).item()
        has_outage_shape = drop.height > 1 and has_even_days and has_even_hours and ends_at_once
        is_outage = is_significant and has_outage_shape and is_unwatched
        # A day that is too dull to judge lies within the drop if the days on both sides do.
        within = days.filter(pl.col("day").is_between(drop["day"][0], drop["day"][-1]))["day"]
        dropped = np.interp(within.to_physical().to_numpy(), day[start:end], shares).round(3)
        columns = {"day": within, "dropped": dropped, "is_significant": is_significant, "is_outage": bool(is_outage)}
        drops.append(pl.DataFrame(columns))
    return pl.concat(drops)


def _least_drop(level: Floats) -> Floats:
    """For each day, the least fall of ln yield that begins a drop.

    It is a multiple of the median daily change in the months around, since yields scatter more in some seasons.
    """
    changes = pl.Series(np.abs(np.diff(level, prepend=level[1])))
    return (
        (_MIN_DROP_NOISES * changes.rolling_median(_NOISE_DAYS, min_samples=1, center=True))
        .clip(_MIN_DROP_SHARE)
        .to_numpy()
    )


def _drops(day: Floats, level: Floats, min_falls: Floats, declared: list[int]) -> Iterator[tuple[int, int, float]]:
    """Each drop's first position, the position after its last, and the ln yield before it.

    `day` numbers the days, `level` is their ln yield, and `min_falls` comes from `_least_drop`. `declared` has the
    positions of the changes in the log.
    """
    recent, index = list(level[:_MEDIAN_DAYS]), _MEDIAN_DAYS
    good = (
        pl.Series(level)
        .rolling_quantile(_GOOD_DAYS_QUANTILE, window_size=365, min_samples=_SEASON_DAYS, center=True)
        .fill_null(np.inf)
    )
    while index < len(level):
        before = min(median(recent[-_MEDIAN_DAYS:]), median(recent[-_DAYS_BEFORE:]))
        # A fall from far above the year's good days is a return to normal.
        before = good[index] if before > good[index] + _MAX_ABOVE_GOOD_DAYS_SHARE else before
        # Over a gap, soiling alone may explain a fall. The median stays on the far side of it for two days.
        allowed = min_falls[index] + _MAX_SOILING_PER_DAY * (day[index] - day[index - 2] - 2)
        if before - level[index] > allowed and not any(0 <= index - change < _DAYS_BEFORE for change in declared):
            end = _end_of_drop(day, level, index, before, min_falls[index])
            if end is not None and _is_undone(day, level, index, end, before):
                yield index, end, before
                recent, index = recent + list(level[end : end + 1]) * _MEDIAN_DAYS, end + 1
                continue
        recent.append(level[index])
        index += 1


def _end_of_drop(day: Floats, level: Floats, start: int, before: float, min_fall: float) -> int | None:
    """The position of the first day after a drop, or None if it lasts too long to be one.

    It ends when the level is back, or jumps up by about what it fell, less the soiling gathered meanwhile.
    """
    for index in range(start + 1, len(level)):
        days = day[index] - day[start]
        if days > _MAX_DROP_DAYS:
            return None
        shortfall, tolerance = before - level[index], _RECOVERED_SHARE * min_fall
        jumps = level[index] - level[index - 1] > _RECOVERY_JUMP_SHARE * min_fall
        soiling = min(_MAX_SOILING_PER_DAY * days, 0.5 * (before - level[index - 1]))
        if shortfall < tolerance or (jumps and shortfall < tolerance + soiling):
            return index
    return len(level)


def _is_undone(day: Floats, level: Floats, start: int, end: int, before: float) -> bool:
    """Whether a drop is really over, rather than a shallow step change that a cleaning hides for a while.

    After such a step change, the best days stay below the best days before it by half its depth or more.
    """
    depth = before - float(np.median(level[start : min(end, start + _DAYS_BEFORE)]))
    if depth > _SHALLOW_SHARE or end - start < _MIN_DROP_DAYS or end == len(level):
        return True
    earlier = level[:start][day[:start] > day[start] - _SEASON_DAYS]
    later = level[end:][day[end:] < day[end] + _SEASON_DAYS]
    if not len(earlier):
        return True
    return bool(np.quantile(later, _BEST_DAYS_QUANTILE) > np.quantile(earlier, _BEST_DAYS_QUANTILE) - depth / 2)
