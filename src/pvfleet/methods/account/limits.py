"""Power that a limit holds down: as the set point or the log says, or because it stops following the light."""

import polars as pl

from pvfleet.methods.events import during
from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

_AT_SET_POINT_SHARE = 0.97
"""A record is limited by the set point if its peak power reaches this share of it."""
_SET_POINT_SLACK_SHARE = 0.003
"""Power may also lie this share of the plant's highest power below the set point. A meter under a set point of zero
reads about this much."""
_ZERO_TEST_IRRADIANCE_W_M2 = 300.0
"""Whether a set point of zero means "no limit" is judged in the records above this many W/m²."""
_ZERO_IGNORED_SHARE = 0.1
"""A set point of zero means "no limit" if the plant mostly makes more than this share of its highest power under it."""
_FAR_BELOW_SET_POINT_SHARE = 0.7
"""No moving limit is inferred while power is under this share of a logged set point. Something else then holds it
down."""
_BELOW_SET_POINT_SHARE = _AT_SET_POINT_SHARE**2
"""Flat power under this share of a logged set point is a limit only if it is deep. A tracker's power is flat for hours
in winter."""
FLAT_AT_CLIPPING_SHARE = 0.95
"""Flat power at this share of the clipping limit or more is clipping, and no curtailment."""
_MIN_FLAT_DEFICIT = 0.01
"""Flat power is a limit only if ln(healthy / measured) is above this and above the scatter, as a mean over the day's
flat records. The crest of a clear day is flat too, and costs nothing."""
_MIN_STAND_IN_HOURS = 2.0
"""While another source stands in for the pyranometer, flat power must last this many hours of a day. An overcast hour
looks flat and short too."""
_MIN_SUN_SHARE = 0.55
"""An inferred limit must last into a time at which the clear sky gives more than this share of its peak. In a shadow at
dawn, power also stands still while irradiance climbs."""
_MIN_POWER_SHARE = 0.02
"""A deficit is measured only while the plant makes more than this share of its healthy power."""
_MIN_IRRADIANCE_W_M2 = 150.0
"""A moving limit is looked for only above this many W/m²."""
_MIN_DEFICIT = 0.05
"""A record is short of power if ln(healthy / measured) is above this, and above a multiple of the scatter."""
_MIN_DEFICIT_SCATTERS = 3.0
"""A record's deficit must be more than this many times the scatter to show a moving limit."""
_LIMITED_DAY_SCATTERS = 2
"""On a day that has shown a moving limit, a record's deficit need only be more than this many times the scatter."""
_MIN_RUN_HOURS = 0.75
"""A moving limit must show in an unbroken run of at least three short records and this many hours."""
_DEEP_DEFICIT = 0.12
"""A limit is deep if ln(healthy / measured) is above this. A moving limit must be so in two records. A shallower one
shows only as flat power, or by its set point."""
_STILL_CHANGE = 0.004
"""Power stands still if its logarithm changes by less than this from one record to the next. A run is a limit if power
stands still in at least half of it."""
_STILL_SHARE_OF_CHANGE = 0.3
"""Power also stands still if its logarithm changes by less than this share of the change in the healthy power's."""
_STILL_SHARE_OF_VARIATION = 0.2
"""Power also stands still if its relative standard deviation within the record is under this share of the
irradiance's."""
_MIN_IRRADIANCE_VARIATION = 0.01
"""The variation within a record counts only if the irradiance's relative standard deviation is above this."""
_FOLLOWING_SLOPE = 0.5
"""Power follows the irradiance if the slope of Δ ln power on Δ ln healthy power is above this. The slope is 1 in an
outage or under snow, and 0 under a limit."""
_MIN_MOVEMENT = 0.08
"""The changes of ln healthy power in a run must add up to more than this, as a root sum of squares, to show that power
does not follow."""
_LARGE_MOVEMENT = 4 * _MIN_MOVEMENT
"""A run is no limit if power follows changes of ln healthy power that add up to more than this, however still it stands
otherwise."""
_NOT_FOLLOWING_DEFICIT = 1.5 * _DEEP_DEFICIT
"""A run in which power moves without following is a limit only if ln(healthy / measured) is above this. Clouds that
reach the pyranometer at another time look alike."""
_NOT_FOLLOWING_HOURS = 1
"""A run in which power moves without following must last at least this many hours."""
_MIN_DIM_IRRADIANCE_W_M2 = 100
"""The day's records above this many W/m² that could not reach a limit must have their healthy power. If three or more
typically lack over half of the run's deficit, it is no limit."""
_NEAR_LIMIT_SHARE = 0.85
"""A record at this share of a limit or more is near it, and stays out of trends. Its mean may hold minutes that reached
the limit."""
_MAX_LIMIT_RATIO = 1.4
"""A short record counts as limited only up to this many times the highest power under a moving limit in the weeks
around."""
_NEARBY_DAYS = 21
"""A day is compared with the moving limits in a window of this many days around it."""
_RECURRING_DAYS_SHARE = 0.15
"""If at least this share of the days around have a moving limit, a day's short records count as limited even if they
form no run."""
_FREQUENT_DAYS_SHARE = 0.4
"""If more than this share of the days around have a moving limit, records near that limit stay out of trends even on a
day without one."""

# A run's limit as a quantile of its power, and a day's as a quantile of the limits around.
_RUN_LIMIT_QUANTILE, _NEARBY_LIMIT_QUANTILE = 0.1, 0.2


def with_orders(rows: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Adds `set_point` in kW, and `is_ordered` where the plant was ordered to hold its power down.

    The set point is the sum of the columns of `power_limit`. A record is ordered if its peak power reaches the set
    point in daylight, if most inverters have the status `limited`, or if the log declares curtailment.
    """
    power, set_point, sensors = pl.col("power"), pl.col("set_point"), sensors_in(rows.columns, "power_limit")
    rows = rows.with_columns(
        set_point=pl.sum_horizontal(map(_filled_set_point, sensors), ignore_nulls=False) if sensors else None
    )
    rows = rows.cast({"set_point": pl.Float64})
    # Some controllers write 0 while no limit is in force. A plant obeys a true 0.
    at_zero = power.filter((set_point <= 0) & (pl.col("poa") > _ZERO_TEST_IRRADIANCE_W_M2))
    means_none = ((at_zero > _ZERO_IGNORED_SHARE * power.max()).mean() > 0.5).fill_null(False)
    rows = rows.with_columns(set_point=pl.when((set_point > 0) | ~means_none).then(set_point))
    reaches = pl.col("power_peak") >= _AT_SET_POINT_SHARE * set_point - _SET_POINT_SLACK_SHARE * power.max()
    is_declared = during(rows, plant, "curtailment") & power.is_not_null()
    statuses = sensors_in(rows.columns, "inverter_status")
    most_say_limited = (
        pl.mean_horizontal(pl.col(statuses).is_in(plant.status_codes.limited)) > 0.5 if statuses else False
    )
    reaches |= most_say_limited
    return rows.with_columns(is_ordered=(reaches & (pl.col("poa") >= DAYLIGHT_W_M2)).fill_null(False) | is_declared)


def _filled_set_point(sensor: str) -> pl.Expr:
    """A column of set points, filled forward if it is logged only when it changes, and so is mostly blank."""
    is_sparse = pl.col(sensor).count() < pl.count("power") / 2
    return pl.when(is_sparse).then(pl.col(sensor).forward_fill()).otherwise(sensor)


def limits(rows: pl.DataFrame, can_wander: bool) -> pl.DataFrame:
    """For each record, `is_at_limit` if a limit below the clipping limit holds it down, and `is_near_limit`.

    The rows come from `Daylight.with_model`. `unconstrained_kw` is what the running inverters would make without
    clipping, and `most_kw` is their clipping limit. A record's deficit is ln(the lower of the two / power).

    A limit shows as flat power with a deficit, or as a moving limit: short records at about the level that
    `_limited_days` gives. That is looked for only if it `can_wander`, since without a pyranometer on the site a cloud
    looks like one. A record near a moving limit or the set point may have reached it for some minutes.
    """
    power, unconstrained, set_point = pl.col("power"), pl.col("unconstrained_kw"), pl.col("set_point")
    deficit, scatter, limit = pl.col("deficit"), pl.col("scatter"), pl.col("limit_kw")
    produces = pl.when(power > _MIN_POWER_SHARE * unconstrained, unconstrained > 0)
    rows = rows.with_columns(deficit=produces.then(pl.min_horizontal(unconstrained, "most_kw") / power).log())
    may_be_limited = (pl.col("irradiance") > _MIN_IRRADIANCE_W_M2) & (
        power >= _FAR_BELOW_SET_POINT_SHARE * set_point
    ).fill_null(True)
    rows = rows.with_columns(
        is_flat=_is_at_flat_limit(),
        is_short=(
            may_be_limited & (deficit > pl.max_horizontal(_MIN_DEFICIT_SCATTERS * scatter, _MIN_DEFICIT))
        ).fill_null(False),
        may_be_limited=(may_be_limited & pl.col("stand_in").is_null()).fill_null(False) & can_wander,
    )
    rows = rows.join(_limited_days(rows), on="day", how="left", maintain_order="left")

    is_a_little_short = deficit > pl.max_horizontal(_LIMITED_DAY_SCATTERS * scatter, _MIN_DEFICIT)
    is_short = pl.when("is_limited_day").then(is_a_little_short).otherwise("is_short")
    is_in_range = power.is_between(_NEAR_LIMIT_SHARE * limit, _MAX_LIMIT_RATIO * pl.col("top_kw"))
    wanders = (pl.col("may_be_limited") & is_short & is_in_range).fill_null(False)
    is_near = (wanders.any().over("day") | pl.col("is_often_limited")) & (unconstrained >= _NEAR_LIMIT_SHARE * limit)
    set_point_binds = (set_point < _AT_SET_POINT_SHARE * pl.col("most_kw")).fill_null(True)
    near_set_point = (power >= _NEAR_LIMIT_SHARE * set_point) & set_point_binds
    return rows.select(
        is_at_limit=pl.col("is_flat") | wanders,
        is_near_limit=is_near.fill_null(False) | near_set_point.fill_null(False),
    )


def _is_at_flat_limit() -> pl.Expr:
    """Whether a record flat-lines below the clipping limit, on a day whose flat records lack energy in high sun."""
    flat_kw = pl.col("flat_kw")
    is_flat = flat_kw.is_not_null() & (flat_kw < FLAT_AT_CLIPPING_SHARE * pl.col("most_kw")).fill_null(True)
    deficit = pl.col("deficit").filter(is_flat).mean()
    costs = deficit > pl.max_horizontal(_MIN_FLAT_DEFICIT, pl.col("scatter").filter(is_flat).mean())
    is_below_set_point = (pl.col("power") < _BELOW_SET_POINT_SHARE * pl.col("set_point")).filter(is_flat).any()
    costs &= ~is_below_set_point | (deficit > _DEEP_DEFICIT)
    is_measured = pl.col("stand_in").filter(is_flat).is_null().any()
    costs &= is_measured | (pl.col("seconds").filter(is_flat).sum() >= _MIN_STAND_IN_HOURS * HOUR)
    is_high = (pl.col("height").filter(is_flat).max() > _MIN_SUN_SHARE).over("day")
    return (is_flat & is_high & costs.over("day")).fill_null(False)


def _limited_days(rows: pl.DataFrame) -> pl.DataFrame:
    """For each day at or among those with a moving limit, its lowest level `limit_kw` and its highest, `top_kw`.

    `is_limited_day` marks a day with a limited run, and `is_often_limited` one among many such days. A run does not
    count if the day's dimmer records lack power too, since a limit leaves those alone.
    """
    runs = _limited_runs(rows)
    in_sun = rows.filter(pl.col("poa") > _MIN_DIM_IRRADIANCE_W_M2).select("day", "unconstrained_kw", "deficit")
    dimmer = runs.join(in_sun, on="day").filter(pl.col("unconstrained_kw") < pl.col("limit_kw"))
    lack_power = (pl.median("deficit") > pl.first("depth") / 2) & (pl.len() > 2)
    refuted = dimmer.group_by("run").agg(lack_power=lack_power).filter("lack_power")
    limited = runs.join(refuted, on="run", how="anti").group_by("day").agg(pl.min("limit_kw"), pl.max("top_kw"))
    days = rows.select(pl.col("day").unique(maintain_order=True)).join(
        limited, on="day", how="left", maintain_order="left"
    )
    is_limited = pl.col("limit_kw").is_not_null()
    share = is_limited.cast(pl.Float64).rolling_mean(_NEARBY_DAYS, min_samples=1, center=True)
    nearby = pl.col("limit_kw").rolling_quantile(
        _NEARBY_LIMIT_QUANTILE, window_size=_NEARBY_DAYS, min_samples=1, center=True
    )
    return days.select(
        "day",
        is_limited_day=is_limited,
        top_kw=pl.col("top_kw").rolling_max(_NEARBY_DAYS, min_samples=1, center=True),
        is_often_limited=share > _FREQUENT_DAYS_SHARE,
        limit_kw=pl.coalesce("limit_kw", pl.when(share >= _RECURRING_DAYS_SHARE).then(nearby)),
    )


def _limited_runs(rows: pl.DataFrame) -> pl.DataFrame:
    """The runs of short records in which power stands still, or does not follow the healthy power.

    Each has its `day`, `limit_kw`, `top_kw` and `depth`, which is its second largest deficit. `follows` is the
    least-squares slope of Δ ln power on Δ ln healthy power, and `moved` the root sum of squares of the latter.
    """
    power, poa, poa_sd = pl.col("power"), pl.col("poa"), pl.col("poa_sd")
    short = pl.col("is_short") & pl.col("may_be_limited")
    goes_on = (short & short.shift(1) & (END.shift(1) == pl.col("time"))).fill_null(False)
    d_power, d_model = (pl.when(goes_on).then(value.log().diff()) for value in (power, pl.col("unconstrained_kw")))
    irradiance_varies = poa_sd > _MIN_IRRADIANCE_VARIATION * poa
    still_within = (pl.col("power_sd") / power < _STILL_SHARE_OF_VARIATION * poa_sd / poa) & irradiance_varies
    still_between = d_power.abs() < pl.max_horizontal(_STILL_CHANGE, _STILL_SHARE_OF_CHANGE * d_model.abs())
    terms = rows.with_columns(
        run=(~goes_on).cum_sum(),
        d_power=d_power,
        d_model=d_model,
        is_still=pl.when(still_within).then(True).otherwise(still_between),
    )
    runs = (
        terms.filter(short)
        .group_by("run")
        .agg(
            pl.first("day"),
            limit_kw=power.quantile(_RUN_LIMIT_QUANTILE),
            hours=pl.sum("seconds") / HOUR,
            depth=pl.col("deficit").top_k(2).min(),
            still=pl.mean("is_still"),
            moved=(pl.col("d_model") ** 2).sum().sqrt(),
            follows=(pl.col("d_power") * pl.col("d_model")).sum() / (pl.col("d_model") ** 2).sum(),
            pairs=pl.count("d_model"),
            height=pl.max("height"),
            top_kw=power.max(),
        )
        .filter(
            pl.col("hours") >= _MIN_RUN_HOURS,
            pl.col("depth") > _DEEP_DEFICIT,
            pl.col("pairs") >= 2,
            pl.col("height") > _MIN_SUN_SHARE,
        )
    )
    moved, follows = pl.col("moved"), pl.col("follows")
    is_still = (pl.col("still") >= 0.5) & ~((moved > _LARGE_MOVEMENT) & (follows > _FOLLOWING_SLOPE))
    resists = (moved > _MIN_MOVEMENT) & (follows < _FOLLOWING_SLOPE) & (pl.col("depth") > _NOT_FOLLOWING_DEFICIT)
    return runs.filter(is_still | (resists & (pl.col("hours") >= _NOT_FOLLOWING_HOURS)))
