"""Which inverters are at their limit (IEC TS 61724-2, 6.2.2)."""

import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.filters import CLIPPING_PCT

_NEAR = CLIPPING_PCT / 100
_FLAT_LINING_NEAR = 0.95  # the meter sits behind AC losses
_LOW_POWER = (0.05, 0.5)  # of the highest


def constrained_share(records: pl.DataFrame, case: Case) -> pl.Expr:
    """The share of inverters that are constrained, by their status or by their power, whichever shows more."""
    by_power, codes = _by_power(records, case), case.test.constrained.status_codes
    if not codes_apply(records, case):
        return by_power
    by_status = pl.mean_horizontal(pl.col(s).is_in(codes) for s in sensors_in(records.columns, "inverter_status"))
    return pl.max_horizontal(by_status.fill_null(0.5), by_power)


def codes_apply(records: pl.DataFrame, case: Case) -> bool:
    """The codes occur. Many makes write the default for plain running, which shows at low power."""
    settings, statuses = case.test.constrained, sensors_in(records.columns, "inverter_status")
    is_coded = pl.any_horizontal(False, *(pl.col(status).is_in(settings.status_codes) for status in statuses))
    at_low_power = is_coded.filter((pl.col("power") / pl.col("power").max()).is_between(*_LOW_POWER)).mean()
    occurs, usually = (
        records.select(occurs=is_coded.any(), usually=at_low_power > 0.5).row(0) if statuses else (False, False)
    )
    return bool(occurs and not (usually and "status_codes" not in settings.model_fields_set))


def _by_power(records: pl.DataFrame, case: Case) -> pl.Expr:
    system = case.plant.system
    rating = pl.lit(system.ac_kw, pl.Float64)
    clipping_limit = rating * _FLAT_LINING_NEAR if system.ac_kw else pl.col("power").quantile(0.99) * _NEAR
    whole_plant = ((pl.col("power") >= _NEAR * rating) | (pl.col("plateau_kw") >= clipping_limit)).fill_null(False)
    each = [
        _at_limit(pl.col(inverter), system.inverter_ac_kw) for inverter in sensors_in(records.columns, "inverter_power")
    ]
    some = pl.mean_horizontal(each).fill_null(0) if each else pl.lit(0.0)
    # If the inverters disagree, the plant's total being near its limit does not make them all constrained.
    return pl.when(some > 0).then(some).otherwise(whole_plant.cast(pl.Float64))


def _at_limit(power: pl.Expr, rating: float | None) -> pl.Expr:
    if rating:
        return power >= _NEAR * rating
    # Without a rating, a limit shows as many readings at one top power under very different irradiance.
    top = power.quantile(0.995)
    at_top, just_below = (power / top).is_between(0.995, 1.005), (power / top).is_between(0.975, 0.985)
    irradiance = pl.col("poa").filter(at_top)
    piled_up = (at_top.sum() >= 6) & (at_top.sum() > 3 * just_below.sum()) & (power.max() < 1.02 * top)
    return piled_up & (irradiance.quantile(0.9) > 1.04 * irradiance.quantile(0.1)) & (power >= _NEAR * top)


def state_of(share: pl.Expr) -> pl.Expr:
    """Over an interval. A change of state within it makes it mixed."""
    return (
        pl.when(share.max() == 0)
        .then(pl.lit("unconstrained"))
        .when(share.min() == 1)
        .then(pl.lit("constrained"))
        .otherwise(pl.lit("mixed"))
    )
