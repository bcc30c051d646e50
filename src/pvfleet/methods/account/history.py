"""What only the whole history can tell of each day: snow, drops, weak inverters, and the healthy plant's level."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from pvfleet.methods.account.causes import with_causes
from pvfleet.methods.account.drops import MIN_DAY_IRRADIATION_KWH_M2, sudden_drops
from pvfleet.methods.account.snow import snowy_days
from pvfleet.methods.account.weak_inverters import against_peers
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.methods.events import from_day_on
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.schemas.plant import Plant

_LEVEL_DAYS = 9
"""The plant's healthy level is the median yield of this many days around, without snow or a drop. They are few enough
to follow soiling."""
_MIN_LEVEL_SHARE = 0.2
"""A day counts towards the healthy level only if its yield is above this share of that of the plant's good days."""

_MIN_SHARE_LEFT = 0.1  # by weak inverters, since the yield is divided by it


def judged_days(
    days: pl.DataFrame,
    peer_days: pl.DataFrame,
    ceilings: Sequence[tuple[date, float | None]],
    best_yield: float,
    inverters: Sequence[Inverter],
    equipment: Equipment,
    plant: Plant,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of `judged_days` and of `peer_days`, from the daily evidence of all years.

    `days` and `peer_days` come from `learned`, and the column `year` numbers the years of data. `ceilings` has the
    first day and the clipping limit in kW of each size of the plant.

    Snow is found first, and its days are kept out of the inverters' comparison. The plant's yield is then corrected for
    weak inverters, and searched for drops. The healthy `level` is a rolling median over the days that remain.

    A clear-sky model knows only the days on which the plant looks well, so it can show neither snow nor a drop.
    """
    has_irradiance = irradiance_source(plant) != "clear_sky"
    snowy = snowy_days(days.filter(~pl.col("is_unreliable") & has_irradiance & plant.tracking.infer.snow)).implode()
    is_snow = pl.col("day").is_in(snowy)
    without_snow = pl.when(~is_snow).then(pl.col("running", "overcast"))
    relative = against_peers(peer_days.with_columns(without_snow), equipment.devices)
    relative = with_causes(relative, plant.system.tracker is not None or "tracker_angle" in plant.channels)
    size = pl.col("inverter").replace_strict(
        {inverter.id: inverter.size for inverter in inverters}, default=0, return_dtype=pl.Float64
    )
    weak = relative.drop_nulls("weak_since").group_by("day").agg(weak=(size * (1 - pl.col("relative_running"))).sum())
    days = days.join(weak, on="day", how="left", maintain_order="left").with_columns(
        pl.col("yield") / (1 - pl.col("weak").fill_null(0)).clip(_MIN_SHARE_LEFT), snow=is_snow
    )
    drops = sudden_drops(days.filter(~pl.col("snow"), ~pl.col("is_unreliable") & has_irradiance), plant)
    days = days.join(drops, on="day", how="left", maintain_order="left")
    shows_level = ~pl.col("snow") & pl.col("dropped").is_null() & (pl.col("yield") > _MIN_LEVEL_SHARE * best_yield)
    healthy_days = days.filter(
        shows_level & (pl.col("weight") >= pl.min_horizontal(MIN_DAY_IRRADIATION_KWH_M2, pl.max("weight")))
    )
    # Each year's yields rest on that year's shape, which in the last year moves with every new day.
    smooth = pl.col("yield").rolling_median(_LEVEL_DAYS, min_samples=1, center=True).over("year")
    levels, filled = healthy_days.select("day", level=smooth), pl.col("level").interpolate_by("day")
    filled = filled.forward_fill().backward_fill()
    level = pl.coalesce(filled.over("year"), filled, best_yield)
    days = days.join(levels, on="day", how="left", maintain_order="left").select(
        "day",
        "snow",
        "dropped",
        level=level.round_sig_figs(4),
        ceiling_kw=from_day_on(ceilings),
        inferred_outage=pl.when("is_outage").then("dropped"),
        shortfall=pl.when("is_significant", ~pl.col("is_outage")).then("dropped"),
    )
    return days, relative
