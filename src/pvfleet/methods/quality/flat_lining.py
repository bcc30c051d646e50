"""Power that stays flat while irradiance moves: clipping or curtailment, at whatever level."""

from math import ceil, inf

import polars as pl

from pvfleet.methods.timeline import END
from pvfleet.methods.years import rounded_for_reuse

_MAX_CHANGE_SHARE = 0.006
"""Power is flat if it changes by at most this share from one record to the next."""
_MAX_POWER_RANGE = 0.02
"""Over a whole run of flat-lining, the highest power may exceed the lowest by at most this share."""
_MIN_RECORDS = 3
"""Flat-lining must last for at least this many records."""
_MIN_IRRADIANCE_W_M2 = 100
"""Flat-lining is looked for only above this in-plane irradiance, in W/m²."""
_MIN_POWER_SHARE = 0.03
"""Flat-lining is looked for only above this share of the 99th percentile of power."""
_MIN_IRRADIANCE_RANGE = 0.025
"""During flat-lining, irradiance must vary by at least this share, even if power is exactly constant."""
_IRRADIANCE_PER_POWER_RANGE = 5
"""During flat-lining, irradiance must vary by a further share: this many times that by which power varies, a counter's
tick included. On a clear noon, power is nearly flat too."""
_LIMIT_QUANTILE = 0.95
"""The clipping limit is this quantile of the levels at which power flat-lines."""
_TOP_SHARE = 0.002
"""The plant's top power is the power that this share of its daylight records exceed."""
_MIN_LIMIT_OF_TOP = 0.97
"""A level of flat-lining is the clipping limit only if it reaches this share of the plant's top power."""
_MIN_LIMIT_OF_RATING = 0.93
"""A level of flat-lining is the clipping limit only if it reaches this share of `system.ac_kw`, where that is given.
The meter sits behind AC losses, so the limit that it shows is a little under the rating."""
_FLAT_CLIPPING_SHARE = 0.95
"""Flat-lining is clipping from this share of the clipping limit upwards. Below it, it is curtailment."""
_CLIPPING_SHARE = 0.99
"""Power that is not flat counts as clipping from this share of the clipping limit upwards."""
_TOPS_KEPT = 1000  # of a year's powers; they hold the `_TOP_SHARE` of the daylight of 28 years
_RUNNING_SHARE = 1 - pl.col("down_share")


def flat_lining_level(intervals: pl.DataFrame, counter_tick_kw: float = 0.0) -> pl.Series:
    """The level in kW at which each record's power is limited, or null where it is not.

    Takes records of 15 minutes or more, with `time`, `seconds`, `day`, `power` and `poa`. `counter_tick_kw` is the
    tick of an energy counter. On a clear noon power is flat too, so irradiance must vary by far more than power does.
    """
    power, poa = pl.col("power"), pl.col("poa")
    continues = ((power / power.shift(1) - 1).abs() <= _MAX_CHANGE_SHARE) & (END.shift(1) == pl.col("time"))
    is_producing = (poa > _MIN_IRRADIANCE_W_M2) & (power > _MIN_POWER_SHARE * power.quantile(0.99))
    rows = intervals.select("time", "seconds", "day", "power", "poa").with_row_index("row")
    runs = (
        rows.with_columns(run=(~(continues & is_producing).fill_null(False)).cum_sum())
        .filter(is_producing)
        .group_by("run")
        .agg(
            pl.col("day").first(),
            records=pl.len(),
            level=power.median(),
            power_range=power.max() / power.min() - 1,
            poa_range=poa.max() / poa.min() - 1,
            least_poa=poa.min(),
        )
        .filter(
            pl.col("records") >= _MIN_RECORDS,
            pl.col("power_range") <= _MAX_POWER_RANGE,
            pl.col("poa_range")
            >= _MIN_IRRADIANCE_RANGE
            + _IRRADIANCE_PER_POWER_RANGE * (pl.col("power_range") + counter_tick_kw / pl.col("level")),
        )
    )
    # Clouds chop flat-lining into pieces too short to be seen alone, so a day's level counts for all of that day.
    at_level = ((power / pl.col("level") - 1).abs() <= pl.col("power_range") + _MAX_CHANGE_SHARE / 2) & (
        poa >= pl.col("least_poa")
    )
    limited = rows.join(runs, on="day").filter(at_level).group_by("row").agg(pl.col("level").max())
    return rows.join(limited, on="row", how="left", maintain_order="left")["level"]


def clipping_signs(rows: pl.DataFrame) -> pl.DataFrame:
    """A year's evidence of a clipping limit, as one row, from records with `power`, `plateau_kw` and `down_share`.

    `flat_levels` are the levels of flat-lining while all inverters run. `scaled_levels` are all levels, scaled up for
    the inverters that are down. `tops` are the highest powers, out of `records`. All are in kW.
    """
    return rows.select(
        flat_levels=pl.col("plateau_kw").filter(_RUNNING_SHARE == 1).drop_nulls().implode(),
        scaled_levels=(pl.col("plateau_kw") / _RUNNING_SHARE).drop_nulls().implode(),
        tops=pl.col("power").drop_nulls().top_k(_TOPS_KEPT).implode(),
        records=pl.count("power"),
    )


def clipping_limit_from(signs: pl.DataFrame, ac_kw: float | None) -> float | None:
    """The plant's clipping limit in kW, from the `clipping_signs` of its years.

    It is a high level of flat-lining, if power hardly ever exceeds that and it is not far below the rating `ac_kw`.
    Otherwise it is the rating, or None without one.
    """
    tops = pl.concat(signs["tops"])
    top_count = ceil(_TOP_SHARE * (int(signs["records"].sum()) - 1)) + 1
    top_kw = float(tops.top_k(top_count).to_numpy().min()) if len(tops) else 0
    # An outage lowers the inverters' limit but not the grid's, so levels scaled up for one are the second choice.
    for levels in ("flat_levels", "scaled_levels"):
        level_kw = pl.concat(signs[levels]).quantile(_LIMIT_QUANTILE, "higher") or 0
        fits_rating = ac_kw is None or level_kw >= _MIN_LIMIT_OF_RATING * ac_kw
        if 0 < level_kw < inf and level_kw >= _MIN_LIMIT_OF_TOP * top_kw and fits_rating:
            return rounded_for_reuse(level_kw, signs.height, 4)
    return ac_kw


def limit_kind(clipping_limit: pl.Expr) -> pl.Expr:
    """What limits each record's power: "clipping", "curtailment" or null.

    Takes `power`, `plateau_kw` (the `flat_lining_level`) and `down_share`. Power is clipped near the clipping limit in
    kW, less the share of inverters that are down. Any other flat-lining is curtailment.
    """
    power, is_flat = pl.col("power"), pl.col("plateau_kw").is_not_null()
    near = pl.when(is_flat).then(_FLAT_CLIPPING_SHARE).otherwise(_CLIPPING_SHARE)
    at_clipping = (power >= near * clipping_limit.fill_null(inf) * _RUNNING_SHARE) & (power > 0)
    return pl.when(at_clipping).then(pl.lit("clipping")).when(is_flat).then(pl.lit("curtailment"))
