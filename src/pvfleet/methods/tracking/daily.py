"""Each day's output relative to nameplate, irradiance and temperature."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.base import HOUR

_LEAST_WEIGHT = 0.4  # kWh/m²
_SMALLEST_DROP = 0.035
_LONGEST_OUTAGE = 150  # days; a drop that lasts longer is how the plant now is


def daily_yield(rows: pl.DataFrame) -> pl.DataFrame:
    light = pl.col("irradiance") * pl.col("seconds") / HOUR / 1000
    ratio = pl.col("power") / pl.col("nominal_kw") / (1 - pl.col("down_share"))
    # A record far from its day is snow, a shadow, or the edge of an outage.
    needed = rows.select("day", "seconds", "power", "irradiance", "t_module", "nominal_kw", "down_share")
    free = needed.filter(rows["usable"]).filter((ratio / ratio.median().over("day") - 1).abs() < 0.15)

    def mean(values: pl.Expr) -> pl.Expr:
        return (values * light).sum() / light.sum()

    days = free.group_by("day").agg(
        normalized=mean(ratio),
        weight=light.sum(),
        mean_irradiance=mean(pl.col("irradiance")),
        mean_log_irradiance=mean(pl.col("irradiance").log()),
        mean_t_module=mean(pl.col("t_module").fill_null(25)),
    )
    return days.filter(pl.col("weight") >= _LEAST_WEIGHT).sort("day")


def with_sudden_drops(days: pl.DataFrame) -> pl.DataFrame:
    dropped = _sudden_drops(days["day"].cast(pl.Int32).to_numpy(), np.log(days["normalized"].to_numpy()))
    return days.with_columns(dropped=pl.Series(dropped, dtype=pl.Float64, nan_to_null=True))


def _sudden_drops(day: Floats, level: Floats) -> Floats:
    """For days in an outage that no inverter reported, the part that is off.

    Dirt builds slowly; an outage comes at once.
    """
    dropped = np.full(len(level), np.nan)
    if len(level) < 10:
        return dropped
    limit = max(_SMALLEST_DROP, 7 * float(np.median(np.abs(np.diff(level)))))
    recent, index = list(level[:3]), 3
    while index < len(level):
        before = sorted(recent[-3:])[1]
        # Over a gap, dirt alone may explain a fall. The median stays on the far side of it for two days.
        if before - level[index] > limit + 0.003 * (day[index] - day[index - 2] - 2):
            end = _end_of_drop(day, level, index, before, limit)
            if end is not None:
                dropped[index:end] = -np.expm1(np.minimum(level[index:end] - before, 0))
                recent, index = [*recent, *level[end : end + 1], *level[end : end + 1]], end + 1
                continue
        recent.append(level[index])
        index += 1
    return dropped


def _end_of_drop(day: Floats, level: Floats, start: int, before: float, limit: float) -> int | None:
    """It ends when the level is back, or jumps up by about what it fell, less the dirt gathered meanwhile."""
    for index in range(start + 1, len(level)):
        days = day[index] - day[start]
        if days > _LONGEST_OUTAGE:
            return None
        short = before - level[index]
        if short < limit / 2 or (
            level[index] - level[index - 1] > 0.8 * limit
            and short < limit / 2 + min(0.003 * days, 0.5 * (before - level[index - 1]))
        ):
            return index
    return len(level)
