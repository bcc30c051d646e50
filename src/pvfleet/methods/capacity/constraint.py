"""Which inverters are at their limit (IEC TS 61724-2, 6.2.2)."""

import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.filters import CLIPPING_PCT

_AT_LIMIT_SHARE = CLIPPING_PCT / 100
"""An inverter or a plant is constrained from this share of its AC rating, or of the limit that its readings show."""
_FLAT_LINING_SHARE = 0.95
"""A plant is also constrained if it flat-lines at this share of its AC rating or more. The share is lower than that
for single readings because the meter sits behind AC losses."""
_LOW_POWER_SHARES = (0.05, 0.5)
"""The default status code for constrained operation is checked while the plant's power lies between these shares of
its highest."""
_MAX_CODED_SHARE_AT_LOW_POWER = 0.5
"""The default status code for constrained operation is ignored if more than this share of the records at low power
have it. It then means normal running."""
_PLANT_TOP_QUANTILE = 0.99
"""A plant without an AC rating is constrained where it flat-lines near this quantile of its power."""
_UNKNOWN_STATUS_SHARE = 0.5  # any share between 0 and 1 makes the record mixed

# For an inverter without a rating, whose limit must show in its readings.
_TOP_QUANTILE = 0.995
"""The top power of an inverter without a stated rating is this quantile of its readings."""
_AT_TOP_SHARES = (0.995, 1.005)
"""An inverter's reading is at its top power if it lies between these shares of it."""
_JUST_BELOW_TOP_SHARES = (0.975, 0.985)
"""An inverter's reading is just below its top power if it lies between these shares of it."""
_MIN_READINGS_AT_TOP = 6
"""An inverter's top power is a clipping limit only if at least this many readings are at it."""
_MIN_PILE_UP_RATIO = 3
"""An inverter's top power is a clipping limit only if the readings at it outnumber those just below it by more than
this factor."""
_MAX_OVERSHOOT_RATIO = 1.02
"""An inverter's top power is a clipping limit only if no reading reaches this multiple of it."""
_MIN_IRRADIANCE_RATIO = 1.04
"""An inverter's top power is a clipping limit only if, among the readings at it, the 90th percentile of irradiance
exceeds the 10th by more than this factor."""


def constrained_share(records: pl.DataFrame, case: Case) -> pl.Expr:
    """The share of inverters that are constrained, by their status or by their power, whichever shows more.

    Where status codes are used, a record without any status can never count as unconstrained.
    """
    by_power, codes = _by_power(records, case), case.test.constrained.status_codes
    if not codes_apply(records, case):
        return by_power
    by_status = pl.mean_horizontal(pl.col(s).is_in(codes) for s in sensors_in(records.columns, "inverter_status"))
    return pl.max_horizontal(by_status.fill_null(_UNKNOWN_STATUS_SHARE), by_power)


def codes_apply(records: pl.DataFrame, case: Case) -> bool:
    """Whether `inverter_status` can be used to tell constrained operation.

    One of `constrained.status_codes` must occur. Many makes write the default code for normal running, so the default
    is not used if it is also the typical status at low power. Codes that the plant file states are not checked so.
    """
    settings, statuses = case.test.constrained, sensors_in(records.columns, "inverter_status")
    is_coded = pl.any_horizontal(False, *(pl.col(status).is_in(settings.status_codes) for status in statuses))
    at_low_power = is_coded.filter((pl.col("power") / pl.col("power").max()).is_between(*_LOW_POWER_SHARES)).mean()
    occurs, means_running = (
        records.select(occurs=is_coded.any(), means_running=at_low_power > _MAX_CODED_SHARE_AT_LOW_POWER).row(0)
        if statuses
        else (False, False)
    )
    return bool(occurs and not (means_running and "status_codes" not in settings.model_fields_set))


def _by_power(records: pl.DataFrame, case: Case) -> pl.Expr:
    """The share of inverters whose power is at their limit.

    If none is, the share is 1 where the whole plant is near its AC rating or flat-lines near it, and 0 elsewhere.
    """
    system = case.plant.system
    rating = pl.lit(system.ac_kw, pl.Float64)
    clipping_limit = (
        rating * _FLAT_LINING_SHARE if system.ac_kw else pl.col("power").quantile(_PLANT_TOP_QUANTILE) * _AT_LIMIT_SHARE
    )
    plant_at_limit = (
        (pl.col("power") >= _AT_LIMIT_SHARE * rating) | (pl.col("plateau_kw") >= clipping_limit)
    ).fill_null(False)
    inverters_at_limit = [
        _at_limit(pl.col(inverter), system.inverter_ac_kw) for inverter in sensors_in(records.columns, "inverter_power")
    ]
    share = pl.mean_horizontal(inverters_at_limit).fill_null(0) if inverters_at_limit else pl.lit(0.0)
    # If the inverters disagree, the plant's total being near its limit does not make them all constrained.
    return pl.when(share > 0).then(share).otherwise(plant_at_limit.cast(pl.Float64))


def _at_limit(power: pl.Expr, rating: float | None) -> pl.Expr:
    """Whether one inverter's power, in kW, is at its limit.

    Without a rating, a limit shows as many readings at one top power under clearly different irradiance.
    """
    if rating:
        return power >= _AT_LIMIT_SHARE * rating
    top = power.quantile(_TOP_QUANTILE)
    at_top = (power / top).is_between(*_AT_TOP_SHARES)
    just_below = (power / top).is_between(*_JUST_BELOW_TOP_SHARES)
    piled_up = (
        (at_top.sum() >= _MIN_READINGS_AT_TOP)
        & (at_top.sum() > _MIN_PILE_UP_RATIO * just_below.sum())
        & (power.max() < _MAX_OVERSHOOT_RATIO * top)
    )
    irradiance = pl.col("poa").filter(at_top)
    irradiance_varies = irradiance.quantile(0.9) > _MIN_IRRADIANCE_RATIO * irradiance.quantile(0.1)
    return piled_up & irradiance_varies & (power >= _AT_LIMIT_SHARE * top)


def state_of(share: pl.Expr) -> pl.Expr:
    """An interval's state, from the constrained `share` of the inverters at each of its readings.

    It is unconstrained if no inverter ever is constrained, constrained if all always are, and otherwise mixed.
    """
    return (
        pl.when(share.max() == 0)
        .then(pl.lit("unconstrained"))
        .when(share.min() == 1)
        .then(pl.lit("constrained"))
        .otherwise(pl.lit("mixed"))
    )
