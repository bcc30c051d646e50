"""Snow on the modules: output that collapses in frost, and comes back by degrees. An outage has one depth."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.findings.base import Finding, episodes
from pvfleet.methods.quality.inverters import SUNNY
from pvfleet.methods.thermal import COLDEST, FROST
from pvfleet.schemas.base import HOUR

_SHORT, _DEEP = 0.88, 0.7  # of the yield of the better days around
_PARTLY = (0.03, 0.8)  # of the plant's best yield, in one record
_LEAST_PARTLY_HOURS = 1.5
_UNEVEN = 0.12  # between the quartiles of those records
_LONGEST_THAW = 10  # days without frost


def daily_cover(rows: pl.DataFrame, best: pl.Expr) -> pl.DataFrame:
    """Each day's yield in all records without a limit, and its quartiles in those that are partly covered."""
    running = pl.when(pl.col("down_share") < 1).then(1 - pl.col("down_share")).otherwise(1)
    expected = best * pl.col("nominal_kw") * running
    counts = (pl.col("poa") > SUNNY) & pl.col("limit").is_null() & pl.col("power").is_not_null() & (expected > 0)
    terms = rows.select(
        "day",
        "seconds",
        "t_ambient",
        "t_module",
        power=pl.when(counts).then("power"),
        expected=pl.when(counts).then(expected),
    )
    share = pl.col("power") / pl.col("expected")
    partly = share.is_between(*_PARTLY)
    days = terms.group_by("day").agg(
        reached=pl.sum("power") / pl.sum("expected"),
        partly_hours=(pl.col("seconds") * partly).sum() / HOUR,
        low=share.filter(partly).quantile(0.25),
        high=share.filter(partly).quantile(0.75),
        coldest=COLDEST,
    )
    return days.filter(pl.col("reached").is_finite()).sort("day")


def snowy_days(cover: pl.DataFrame) -> pl.Series:
    usual = pl.col("reached").rolling_quantile(0.8, window_size=91, min_samples=1, center=True)
    is_cold = (pl.col("coldest") < FROST).fill_null(False)
    days = cover.with_columns(pl.col("reached") / usual.clip(0.5), is_cold=is_cold | is_cold.shift(1, fill_value=False))
    days = days.with_columns(run=(pl.col("reached") < _SHORT).rle_id()).filter(pl.col("reached") < _SHORT)
    is_snow = (
        pl.col("is_cold").first()
        & ((~pl.col("is_cold")).sum() <= _LONGEST_THAW)
        & (pl.col("reached").min() < _DEEP)
        & (pl.col("partly_hours").sum() >= _LEAST_PARTLY_HOURS)
        & (pl.col("high").max() - pl.col("low").min() > _UNEVEN)
    )
    return days.filter(is_snow.over("run"))["day"]


def snow_findings(days: pl.Series) -> Iterator[Finding]:
    for episode in episodes(days, bridge=7):
        message = (
            f"Snow seems to lie on the modules {episode}. Its loss is snow_kwh, and those days stay out of trends."
        )
        yield Finding("snow", "power", None, episode.first, episode.last, message)
