"""Snow on the modules: output that is gone from dawn after a frost, and comes back by degrees."""

from statistics import median

import polars as pl

from pvfleet.methods.thermal import FROST_C

_COVERED_DAY_SHARE = 0.7
"""Snow may begin on a day of frost, or the day after, whose yield is under this share of that of the days before."""
_COVERED_DAWN_SHARE = 0.45
"""Snow may also begin on such a day if its yield at dawn is under this share of that of the days before."""
_DAYS_BEFORE = 7
"""The yield before snow is the median of this many days."""
_STOPPED_DAY_SHARE = 0.1
"""A day with at most this share of the yield of the days before does not count among them."""
_CLEARED_SHARE = 0.95
"""Snow has gone on a day with at least this share of the yield before it. There was none if the inverters that run keep
this share."""
_NEARLY_CLEARED_SHARE = 0.8
"""Snow has nearly gone on a day with more than this share of the yield before it."""
_MAX_NEARLY_CLEARED_DAYS = 3
"""Snow can have nearly gone for at most this many days in a row. What stays so little short for longer is something
else."""
_MAX_THAW_DAYS = 10
"""Snow ends after more than this many days without frost."""
_MIN_MISSED_KWH_M2 = 0.3
"""Snow must cost the energy of at least this many kWh/m². Hoar frost takes less."""
_MIN_PARTLY_COVERED_HOURS = 1
"""Snow must leave a part of the yield for at least this many hours, since it goes by degrees."""
_MIN_UNEVENNESS_SHARE = 0.12
"""The yields under a partial cover must range over more than this share of the yield before. An outage has one depth,
and snow has many."""
_MAX_MODULE_C = 15.0
"""A module above this many °C is not under snow, which keeps it near freezing."""
_MIN_WARM_DAYS = 3
"""A loss that stays the same through this many days with warm modules is a fault, and no snow."""

# The first days may lie under snow, so the typical yield starts as a quantile of the days to come, counted thrice.
_STARTING_DAYS, _STARTING_QUANTILE, _STARTING_WEIGHT = 90, 0.7, 3


def snowy_days(days: pl.DataFrame) -> pl.Series:
    """The days on which snow lay on the modules.

    `days` is the daily evidence of all years, with `coldest` in °C. A cover starts on a day of frost, or the day after,
    whose yield or yield at dawn is far below the median of the days before. It lasts until `_end_of_cover`, and counts
    if `_is_snow`.
    """
    days = days.filter(pl.col("reached").is_finite())
    is_cold = (pl.col("coldest") < FROST_C).fill_null(False)
    days = days.with_columns(is_cold=is_cold | is_cold.shift(1, fill_value=False))
    rows, snowy, index = days.to_dicts(), [], 0
    before = [days["reached"].head(_STARTING_DAYS).quantile(_STARTING_QUANTILE) or 0.0] * _STARTING_WEIGHT
    while index < len(rows):
        typical, day = median(before[-_DAYS_BEFORE:]), rows[index]
        is_covered = day["reached"] < _COVERED_DAY_SHARE * typical or (
            day["at_dawn"] < _COVERED_DAWN_SHARE * typical and day["reached"] < _CLEARED_SHARE * typical
        )
        if day["is_cold"] and is_covered:
            cover = days[index : _end_of_cover(rows, index, typical)]
            if _is_snow(cover, typical):
                snowy += cover["day"].to_list()
                index += cover.height
                continue
        if day["reached"] > _STOPPED_DAY_SHARE * typical:
            before.append(day["reached"])
        index += 1
    return pl.Series("day", snowy, pl.Date)


def _end_of_cover(rows: list[dict[str, float]], start: int, typical: float) -> int:
    """The position of the first day after a cover: the yield is back, has long been nearly so, or it has thawed."""
    thaw_days = nearly_days = 0
    for index in range(start + 1, len(rows)):
        thaw_days += not rows[index]["is_cold"]
        nearly_days = nearly_days + 1 if rows[index]["reached"] > _NEARLY_CLEARED_SHARE * typical else 0
        if (
            rows[index]["reached"] >= _CLEARED_SHARE * typical
            or thaw_days > _MAX_THAW_DAYS
            or nearly_days > _MAX_NEARLY_CLEARED_DAYS
        ):
            return index
    return len(rows)


def _is_snow(cover: pl.DataFrame, typical: float) -> bool:
    """Whether the days of a cover look like snow: they cost enough, are partly covered at times, and start cold.

    A plant that goes from nothing to all at once was down. Some light always passes snow as it goes.
    """
    partly_hours, low, high, t_covered = cover.select(
        pl.sum("partly_hours"), pl.min("low_yield"), pl.max("high_yield"), pl.col("t_covered").first()
    ).row(0)
    missed_kwh_m2 = cover.select((pl.col("irradiation") * (1 - pl.col("reached") / typical)).sum()).item()
    is_uneven = partly_hours >= _MIN_PARTLY_COVERED_HOURS and (high - low) > _MIN_UNEVENNESS_SHARE * typical
    is_warm = (t_covered or 0) > _MAX_MODULE_C
    return bool(missed_kwh_m2 >= _MIN_MISSED_KWH_M2 and is_uneven and not is_warm and not _is_a_fault(cover, typical))


def _is_a_fault(cover: pl.DataFrame, typical: float) -> bool:
    """Whether the inverters that run do well throughout, or warm days leave the loss as it was.

    Shade makes an outage uneven too, so unevenness alone does not show snow.
    """
    spares_the_rest = (pl.col("yield") >= _CLEARED_SHARE * typical).fill_null(False).all()
    warm = pl.col("reached").filter(pl.col("t_warmest") > _MAX_MODULE_C)
    has_one_depth = pl.max("reached") - pl.min("reached") < _MIN_UNEVENNESS_SHARE * typical
    outlasts_thaw = (warm.len() >= _MIN_WARM_DAYS) & has_one_depth
    return bool(cover.select(spares_the_rest | outlasts_thaw).item())
