"""Power held flat while irradiance moves: clipping or curtailment, at whatever level."""

from math import ceil, inf

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.quality.inverters import power_per_irradiance
from pvfleet.methods.timeline import END
from pvfleet.methods.years import rounded_for_reuse

_FLAT = 0.006  # change from one record to the next
_WIDEST = 0.02  # over the whole flat stretch
_FEWEST_RECORDS = 3
_TOPS = 1000  # of a year, which hold the highest thousandth of 28 years
_RUNNING = 1 - pl.col("down_share")


def flat_lining_level(intervals: pl.DataFrame, power_step: float = 0.0, running: pl.Series | float = 1.0) -> pl.Series:
    """For records of 15 minutes or more, with `day` and spreads: the limit in kW that holds each one down, or null.

    On a clear noon power is flat too, so irradiance must vary by far more than power does. `running` is
    the share of the plant whose inverters are not seen to be down.
    """
    power, poa = pl.col("power"), pl.col("poa")
    continues = ((power / power.shift(1) - 1).abs() <= _FLAT) & (END.shift(1) == pl.col("time"))
    lit = (poa > 100) & (power > 0.03 * power.quantile(0.99))
    rows = intervals.select("time", "seconds", "day", "power", "poa").with_row_index("row")
    runs = (
        rows.with_columns(run=(~(continues & lit).fill_null(False)).cum_sum())
        .filter(lit)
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
            pl.col("records") >= _FEWEST_RECORDS,
            pl.col("power_range") <= _WIDEST,
            pl.col("poa_range") >= 0.025 + 5 * (pl.col("power_range") + power_step / pl.col("level")),
        )
    )
    # Clouds chop a flat stretch into pieces too short to be seen alone, so a day's level counts for all of that day.
    at_level = ((power / pl.col("level") - 1).abs() <= pl.col("power_range") + _FLAT / 2) & (poa >= pl.col("least_poa"))
    held = rows.join(runs, on="day").filter(at_level).group_by("row").agg(pl.col("level").max())
    level = rows.join(held, on="row", how="left", maintain_order="left")["level"]
    if power_step > 0.002 * as_float(rows["power"].max()):
        return level
    return level.fill_null(_brief_limits(intervals.with_columns(running=running, level=level)))


def _brief_limits(intervals: pl.DataFrame) -> pl.Series:
    """A limit that moves every few minutes leaves no long flat-lining.

    Power then falls well short of the irradiance, and again and again fails to follow it, which an outage never does.
    """
    power, poa = pl.col("power"), pl.col("poa")
    usual = power_per_irradiance(intervals["power"].to_numpy(), intervals["poa"].to_numpy())
    # The inverters that are left clip as ever, and that is no limit.
    short = ((poa > 200) & (power / poa / pl.col("running")).is_between(0.03 * usual, 0.85 * usual)).fill_null(False)
    power_change, poa_change = (power / power.shift(1) - 1).abs(), (poa / poa.shift(1) - 1).abs()
    flat_between = short.shift(1) & (power_change < 0.002) & (poa_change > 0.02)
    flat_within = (pl.col("power_sd") / power < 0.1 * pl.col("poa_sd") / poa) & (pl.col("poa_sd") > 0.01 * poa)
    # A level that stands is no sign of one that moves. It may be the clipping of what an unseen outage has left.
    flat = (flat_between | flat_within).fill_null(False) & short & pl.col("level").is_null()
    rows = intervals.with_columns(short=short, flat=flat, stretch=short.rle_id())
    often = (pl.col("flat").sum().over("day") >= 4) & (pl.col("flat").mean().over("stretch") >= 0.15)
    return rows.select(pl.when(pl.col("short") & often).then(power)).to_series()


def clipping_signs(rows: pl.DataFrame) -> pl.DataFrame:
    """A year's flat stretches and its highest powers, as one row, from records with `plateau_kw` and `down_share`."""
    return rows.select(
        flat_levels=pl.col("plateau_kw").filter(_RUNNING == 1).drop_nulls().implode(),
        scaled_levels=(pl.col("plateau_kw") / _RUNNING).drop_nulls().implode(),
        tops=pl.col("power").drop_nulls().top_k(_TOPS).implode(),
        records=pl.count("power"),
    )


def clipping_limit_from(signs: pl.DataFrame, ac_kw: float | None) -> float | None:
    """The plant's clipping limit in kW, if one is declared or shows in the `clipping_signs` of its years."""
    tops = pl.concat(signs["tops"])
    top = float(tops.top_k(ceil(0.001 * (int(signs["records"].sum()) - 1)) + 1).to_numpy().min()) if len(tops) else 0
    # An outage lowers the inverters' limit but not the grid's, so levels scaled up for one are the second choice.
    for levels in ("flat_levels", "scaled_levels"):
        highest = pl.concat(signs[levels]).quantile(0.95, "higher") or 0
        # The meter sits behind AC losses, so the clipping limit that it shows is a little under the rating.
        if 0 < highest < inf and highest >= 0.97 * top and (ac_kw is None or highest >= 0.93 * ac_kw):
            return rounded_for_reuse(highest, signs.height, 4)
    return ac_kw


def limit_below(clipping_limit: pl.Expr) -> pl.Expr:
    """Clipping, curtailment or null.

    Flat-lining is clipping at the clipping limit, less the share of inverters that are down.
    """
    power, is_flat = pl.col("power"), pl.col("plateau_kw").is_not_null()
    at_clipping = (power >= pl.when(is_flat).then(0.95).otherwise(0.99) * clipping_limit.fill_null(inf) * _RUNNING) & (
        power > 0
    )
    return pl.when(at_clipping).then(pl.lit("clipping")).when(is_flat).then(pl.lit("curtailment"))


def lost_power(rows: pl.DataFrame) -> pl.Series:
    """For records with a `limit`, the kW that the irradiance would have given on top."""
    power, poa = pl.col("power"), pl.col("poa")
    # The brightest free records of the month are the nearest to what the held ones would have done.
    free = pl.col("limit").is_null() & (_RUNNING == 1) & (poa > 200) & (power > 0)
    bright = free & (poa >= poa.filter(free).quantile(0.7))
    per_irradiance = (power / poa).filter(bright).median().over(pl.col("day").dt.truncate("1mo"))
    return rows.select((per_irradiance * poa * _RUNNING - power).clip(0)).to_series()
