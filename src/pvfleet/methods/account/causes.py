"""Why an inverter is weak, as far as the shape of its loss says."""

import polars as pl

from pvfleet.schemas.tables.equipment import DAY_PARTS

_MIN_DERATING_STATUS_SHARE = 0.1
"""A weak inverter is derating if its status says so in more than this share of its bright records."""
_MIN_STALL_UNEVENNESS = 0.1
"""At a plant with trackers, an uneven lag is a stall if it differs between morning, midday and afternoon by more than
this share of the healthy power."""
_CAPPED_LAG_SHARE = 0.35
"""An inverter's power is capped if its lag in weak light is under this share of its lag in strong light."""
_MIN_DERATING_WARMTH_C = 2.0
"""Capped power is derating if the air on its worst days is more than this many °C warmer than on the median day."""
_MIN_SHADING_GROWTH = 1.5
"""A lag is growing shade if it is more than this many times as deep in the last third of its days as in the first."""
_MIN_SHADING_DAYS = 15
"""Growing shade is recognised only in a weak period of at least this many days."""
_EVEN_LAG_SHARE = 0.5
"""A lag is even, as when strings are off, if it differs between the parts of the day by less than this share of its
depth."""

# Of a period's daily lags in strong light: where its worst days begin, and what stands for its depth.
_WORST_DAYS_QUANTILE, _BRIGHT_LAG_QUANTILE = 0.75, 0.85


def with_causes(days: pl.DataFrame, has_trackers: bool) -> pl.DataFrame:
    """Adds `cause` to the days from `against_peers`. Each weak period gets the first of these that fits.

    - `derating`, if the inverter's status says so.
    - `tracker_stall`, if the lag differs much between the parts of the day, and is no cap.
    - `derating`, if power is capped in strong light on warm days. A cap on other days has no cause.
    - `shading`, if the lag grows.
    - `dc_fault`, if the lag is about the same in all parts of the day.
    """

    def lag(name: str) -> pl.Expr:
        """The share that is missing against the same inverter's healthy days, since daily shapes differ."""
        share = pl.col(name) / pl.col("sound")
        return 1 - share / share.filter(pl.col("weak_since").is_null()).median().fill_null(1).over("inverter")

    daily_lags, third = pl.col("running").drop_nulls(), pl.count("running") // 3
    parts = [pl.median(part) for part in DAY_PARTS]
    lags = days.with_columns(
        *(lag(name).alias(name) for name in (*DAY_PARTS, "dim", "bright", "running")), pl.col("air") - pl.median("air")
    )
    periods = (
        lags.drop_nulls("weak_since")
        .group_by("inverter", "weak_since")
        .agg(
            pl.median("dim"),
            air=pl.col("air").filter(pl.col("bright") >= pl.col("bright").quantile(_WORST_DAYS_QUANTILE)).median(),
            bright=pl.col("bright").quantile(_BRIGHT_LAG_QUANTILE),
            says_derating=pl.mean("says_derating"),
            depth=daily_lags.median(),
            uneven=pl.max_horizontal(parts) - pl.min_horizontal(parts),
            midday_spared=pl.median("midday") < pl.min_horizontal(pl.median("morning"), pl.median("afternoon")),
            early=daily_lags.head(third).median(),
            late=daily_lags.tail(third).median(),
            days=daily_lags.len(),
        )
    )
    is_capped = (pl.col("dim") < _CAPPED_LAG_SHARE * pl.col("bright")) & ~pl.col("midday_spared").fill_null(False)
    grows = (pl.col("days") >= _MIN_SHADING_DAYS) & (pl.col("late") > _MIN_SHADING_GROWTH * pl.col("early"))
    is_even = pl.col("uneven") < _EVEN_LAG_SHARE * pl.col("depth")
    cause = (
        pl.when(pl.col("says_derating") > _MIN_DERATING_STATUS_SHARE)
        .then(pl.lit("derating"))
        .when(has_trackers & (pl.col("uneven") > _MIN_STALL_UNEVENNESS) & ~is_even & ~is_capped.fill_null(False))
        .then(pl.lit("tracker_stall"))
        .when(is_capped)
        .then(pl.when(pl.col("air") > _MIN_DERATING_WARMTH_C).then(pl.lit("derating")))
        .when(grows)
        .then(pl.lit("shading"))
        .when(is_even)
        .then(pl.lit("dc_fault"))
    )
    return days.join(
        periods.select("inverter", "weak_since", cause=cause),
        on=["inverter", "weak_since"],
        how="left",
        maintain_order="left",
    )
