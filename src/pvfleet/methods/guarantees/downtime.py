"""Each event's part of each quarter hour, with its category."""

import polars as pl

from pvfleet.schemas.base import HOUR
from pvfleet.schemas.events import DEFAULT_CATEGORY
from pvfleet.schemas.guarantees import Guarantee
from pvfleet.schemas.plant import Plant

_ROUNDING = 1e-5  # a smaller share of a quarter hour is none
_SHARE, _IS_OUTAGE = pl.col("share"), pl.col("kind") == "outage"


def downtime(records: pl.DataFrame, losses: pl.DataFrame, episodes: pl.DataFrame) -> pl.DataFrame:
    """A row for each event in each quarter hour, with the `share` of the plant that it takes and its `lost_kwh`.

    Takes the tables `operating`, `episode_losses` and `episodes`. Outages, curtailment and snow always have rows, and
    other kinds of event only if they have a category. The outages' shares add up to each record's `down_share`.
    Downtime that belongs to no event, such as a stop of minutes, gets rows without an `id`.

    `is_marked` says that the log or a review excuses the row, and `is_assumed` that its event is inferred and nobody
    has confirmed it.
    """
    is_unconfirmed = pl.col("inferred") & pl.col("status").is_in(["open", "ended", "closed"])
    rows = losses.join(episodes.select("id", "kind", is_assumed=is_unconfirmed.fill_null(False)), on="id")
    rows = rows.filter(pl.col("kind").is_in(list(DEFAULT_CATEGORY)) | pl.col("category").is_not_null())
    in_events = rows.filter(_IS_OUTAGE).group_by("time").agg(in_events=_SHARE.sum())
    down = records.select("time", "seconds", "down_share", "healthy_kw").join(in_events, on="time", how="left")
    rest = down.with_columns(share=pl.col("down_share") - pl.col("in_events").fill_null(0)).filter(_SHARE > _ROUNDING)
    lost_kwh = (_SHARE * pl.col("healthy_kw") * pl.col("seconds") / HOUR).fill_null(0)
    rest = rest.select("time", "share", lost_kwh=lost_kwh, kind=pl.lit("outage"), is_marked=False, is_assumed=False)
    rows = pl.concat([rows.drop("seconds", "day"), rest], how="diagonal_relaxed")
    rows = rows.join(records.select("time", "down_share", "excused_share"), on="time").sort("time", "id", "equipment")
    rescaled = _SHARE * (pl.col("down_share") / _SHARE.filter(_IS_OUTAGE).sum().over("time")).fill_nan(0)
    return rows.with_columns(share=pl.when(_IS_OUTAGE).then(rescaled).otherwise(_SHARE))


def on_terms(rows: pl.DataFrame, guarantee: Guarantee, factors: dict[str, float]) -> pl.DataFrame:
    """The rows of `downtime` on the terms of one guarantee, each with a category.

    If the guarantee lists `excused` categories, a mark as excused counts only for a row without a category. Such a row
    gets the default category of its kind, and `is_unlabelled` if it has no mark either. `factors` are the
    `rating_factors`, or empty to keep the shares as they are.
    """
    has_category = pl.col("category").is_not_null()
    rows = rows.with_columns(pl.col("is_marked") & ~has_category) if guarantee.excused else _split_by_excuse(rows)
    is_unlabelled = ~has_category & ~pl.col("is_marked")
    return _by_ratings(rows, factors).with_columns(
        pl.col("is_assumed") & is_unlabelled,
        pl.coalesce("category", pl.col("kind").replace(DEFAULT_CATEGORY)),
        is_unlabelled=is_unlabelled,
    )


def _split_by_excuse(rows: pl.DataFrame) -> pl.DataFrame:
    """Each outage's row split into a marked and an unmarked part, so that the marked add up to `excused_share`.

    An excuse for the whole plant also covers an inverter that was down before, though its event has no such entry.
    """
    marked = _SHARE.filter(_IS_OUTAGE, "is_marked").sum().over("time")
    excused = pl.col("excused_share").fill_null(0)
    part = pl.when("is_marked").then(excused / marked).otherwise((excused - marked) / (pl.col("down_share") - marked))
    part = (
        pl.when(_IS_OUTAGE).then(part.fill_nan(0).clip(0, 1).round(4)).otherwise(pl.col("is_marked").cast(pl.Float64))
    )
    rows = rows.with_columns(part=part)
    return pl.concat(
        rows.filter(fraction > 0).with_columns(pl.col("share", "lost_kwh") * fraction, is_marked=is_marked)
        for is_marked, fraction in ((True, pl.col("part")), (False, 1 - pl.col("part")))
    )


def _by_ratings(rows: pl.DataFrame, factors: dict[str, float]) -> pl.DataFrame:
    """The rows with the share of each device's outage multiplied by its rating factor.

    A stop of the whole plant then takes the share that the devices which were already down leave.
    """
    if not factors:
        return rows
    is_device = _IS_OUTAGE & pl.col("equipment").is_in(list(factors)).fill_null(False)
    rated = _SHARE * pl.col("equipment").replace_strict(factors, default=1.0, return_dtype=pl.Float64)
    before, after = (share.filter(is_device).sum().over("time") for share in (_SHARE, rated))
    left = _SHARE * (1 - after).clip(0) / (1 - before).clip(_ROUNDING)
    return rows.with_columns(share=pl.when(is_device).then(rated).when(_IS_OUTAGE).then(left).otherwise(_SHARE))


def rating_factors(equipment: pl.DataFrame, rating: str, plant: Plant) -> dict[str, float] | None:
    """For each inverter and block, its share of the plant by `rating` over its `share` in the table `equipment`.

    `rating` is `dc_kw` or `ac_kw`. The result is None if an inverter lacks that rating.
    """
    default_kw = plant.system.inverter_ac_kw if rating == "ac_kw" else None
    kw = pl.col(rating).fill_null(pl.lit(default_kw, pl.Float64))
    inverters = equipment.drop_nulls("share").select("id", "share", kw)
    if inverters.is_empty() or inverters[rating].has_nulls():
        return None
    parents, sums = dict(equipment.select("id", "parent").iter_rows()), dict[str, tuple[float, float]]()
    shares = inverters.select("id", pl.col("share", rating) / pl.col("share", rating).sum())
    for name, size_share, rating_share in shares.iter_rows():
        while name:  # the inverter, and then each block above it
            sizes, ratings = sums.get(name, (0.0, 0.0))
            sums[name], name = (sizes + size_share, ratings + rating_share), parents.get(name)
    return {name: ratings / sizes for name, (sizes, ratings) in sums.items() if sizes}
