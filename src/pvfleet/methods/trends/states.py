"""What held the plant back in each quarter hour: meter, inverters, set point and the event log, reconciled once."""

from dataclasses import replace

import numpy as np
import polars as pl

from pvfleet.methods.events import during, touched
from pvfleet.methods.performance.intervals import DAYLIGHT
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.quality.combine import combined, is_coarse
from pvfleet.methods.quality.flags import trusted
from pvfleet.methods.quality.inverters import SUNNY, InverterStates
from pvfleet.methods.quality.moving_limits import NEAR_LIMIT, moving_limits
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

_AT_SET_POINT = 0.97
_SET_POINT_SLACK = 0.003  # of the plant's highest power; a meter under a set point of zero reads about this
_SMALLEST_OUTAGE = 0.02
_FAR_BELOW_SET_POINT = 0.7  # what holds power under this share of it is something else


def with_known_limits(rows: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Adds `set_point`, and `is_ordered` where it or the event log says that power was held down."""
    set_point, power = combined(sensors_in(rows.columns, "power_limit")), pl.col("power")
    reaches = pl.col("power_peak") >= _AT_SET_POINT * set_point - _SET_POINT_SLACK * power.max()
    ordered = (reaches & (pl.col("poa") >= DAYLIGHT)).fill_null(False) | (
        during(rows, plant, "curtailment") & power.is_not_null()
    )
    return rows.with_columns(set_point=set_point, is_ordered=ordered)


def without_curtailment(states: InverterStates, rows: pl.DataFrame, plant: Plant) -> InverterStates:
    """A plant that is told to stop is not down, and nor are inverters that the log names as curtailed."""
    named = [event for event in plant.declared("curtailment") if event.equipment]
    told = (rows["is_ordered"].to_numpy() & states.plant_down) | touched(rows, named, plant.site.zone).to_numpy()
    if not told.any():
        return states
    return replace(
        states, down=states.down & ~told, plant_down=states.plant_down & ~told, down_share=states.down_share * ~told
    )


def record_states(rows: pl.DataFrame, plant: Plant, clipping_limit: pl.Expr) -> pl.DataFrame:
    """Completes `down_share` and `plateau_kw`, and adds `is_unclear`. What is declared wins over what is detected."""
    power, set_point = pl.col("power"), pl.col("set_point")
    rows = rows.with_columns(is_declared_down=during(rows, plant, "outage"))
    # Without a pyranometer on the site, a cloud looks like a limit.
    can_tell = not is_coarse(rows) and irradiance_source(plant) in ("poa", "ghi")
    rows = rows.with_columns(
        moving_limits(rows if can_tell else rows.with_columns(power=pl.lit(None, pl.Float64)), clipping_limit)
    )
    is_held = pl.col("is_ordered") | (pl.col("is_held") & (power >= _FAR_BELOW_SET_POINT * set_point).fill_null(True))
    held_at = pl.when(pl.col("is_ordered") | ~(pl.col("is_declared_down") | _lags_while_others_clip(rows))).then(
        pl.coalesce("plateau_kw", pl.when(is_held).then(power))
    )
    near_set_point = (power >= NEAR_LIMIT * set_point) & (set_point < _AT_SET_POINT * clipping_limit).fill_null(True)
    unseen = pl.col("is_declared_down") & (pl.col("down_share").filter("is_declared_down").max().over("day") == 0)
    rows = rows.with_columns(plateau_kw=held_at, unseen=unseen.fill_null(False))
    return rows.with_columns(
        down_share=pl.max_horizontal("down_share", _declared_shortfall(rows, clipping_limit)),
        is_unclear=(pl.col("near_limit") | near_set_point.fill_null(False) | pl.col("unseen")),
    )


def _lags_while_others_clip(rows: pl.DataFrame) -> pl.Expr:
    """The meter is then flat below its usual limit, though nothing holds the plant down."""
    shares = [trusted(own) / trusted(own).quantile(0.999) for own in sensors_in(rows.columns, "inverter_power")]
    if len(shares) < 2:
        return pl.lit(False)
    most_clip = pl.sum_horizontal(own > 0.99 for own in shares) > len(shares) / 2
    return (most_clip & (pl.min_horizontal(shares) < 0.9) & (pl.col("down_share") == 0)).fill_null(False)


def _declared_shortfall(rows: pl.DataFrame, clipping_limit: pl.Expr) -> pl.Series:
    """Where no inverter shows a declared outage, its size is the day's shortfall against the days around."""
    if not rows["unseen"].any():
        return pl.zeros(rows.height, eager=True)
    power, nominal = pl.col("power"), pl.col("nominal_kw")
    lit = (pl.col("poa") > SUNNY) & power.is_not_null() & (nominal > 0)
    free = rows.filter(lit, ~pl.col("is_declared_down"), pl.col("plateau_kw").is_null(), pl.col("down_share") == 0)
    days = free.group_by("day").agg(usual=power.sum() / nominal.sum()).sort("day")
    if days.is_empty():
        return pl.zeros(rows.height, eager=True)
    smooth = days["usual"].rolling_median(9, min_samples=1, center=True)
    usual = pl.Series(np.interp(rows["day"].cast(pl.Int32).to_numpy(), days["day"].cast(pl.Int32), smooth))
    counted = lit & pl.col("unseen") & pl.col("plateau_kw").is_null()
    share = (
        1
        - power.filter(counted).sum()
        / pl.min_horizontal(nominal * pl.col("usual"), clipping_limit).filter(counted).sum()
    ).over("day")
    return (
        rows.with_columns(usual=usual)
        .select(pl.when(counted & (share >= _SMALLEST_OUTAGE)).then(share.clip(0, 1)).otherwise(0.0))
        .to_series()
    )
