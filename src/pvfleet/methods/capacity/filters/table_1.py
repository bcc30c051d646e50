"""The filters of IEC TS 61724-2 Table 1, stability aside."""

import polars as pl

from pvfleet.methods.capacity.filters.base import Drop, Outcome, Scope
from pvfleet.methods.timeline import END
from pvfleet.schemas.filters import AbruptChange, DeadValue, InverterStatus, Range

_FOLLOWS_WITHOUT_GAP = END.shift(1) == pl.col("time")


def _change(name: str) -> pl.Expr:
    """The size of the change since the record before, or null after a gap."""
    return pl.when(_FOLLOWS_WITHOUT_GAP).then(pl.col(name).diff().abs())


def value_range(settings: Range, scope: Scope) -> Outcome:
    """Drops a record with air temperature (°C), wind (m/s) or power (% of the AC rating) outside its range.

    Source: IEC TS 61724-2, Table 1.
    """
    limits = {"t_ambient": settings.t_ambient, "wind": settings.wind}
    if rating := scope.plant.system.ac_kw:
        limits["power"] = (rating * settings.power_pct[0] / 100, rating * settings.power_pct[1] / 100)
    detail = "keeps " + ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in limits.items())
    return Drop(pl.any_horizontal(~pl.col(name).is_between(*limit) for name, limit in limits.items()), detail)


def dead_value(settings: DeadValue, scope: Scope) -> Outcome:
    """Drops a record whose reading has moved by less than the limit since the record before.

    Limits are in W/m², °C and m/s. Power is judged in percent over three records, and only while it is unconstrained.
    Source: IEC TS 61724-2, Table 1.
    """
    limits = {"irradiance": settings.irradiance, "t_ambient": settings.t_ambient, "wind": settings.wind}
    rules = {name: _change(name) < limit for name, limit in limits.items() if limit}
    if settings.power_pct:
        spread = pl.col("power").rolling_max(3) - pl.col("power").rolling_min(3)
        is_still = spread < settings.power_pct / 100 * pl.col("power").abs()
        rules["power"] = (
            is_still & _FOLLOWS_WITHOUT_GAP & _FOLLOWS_WITHOUT_GAP.shift(1) & (pl.col("state") == "unconstrained")
        )
    return Drop(pl.any_horizontal(False, *rules.values()), f"{', '.join(rules)} has not moved")


def abrupt_change(settings: AbruptChange, scope: Scope) -> Outcome:
    """Drops a record if air temperature (°C) or wind (m/s) has jumped by more than the limit since the last.

    Source: IEC TS 61724-2, Table 1.
    """
    jumps = (_change("t_ambient") > settings.t_ambient) | (_change("wind") > settings.wind)
    return Drop(jumps, f"air moves by over {settings.t_ambient:g} °C, or wind by over {settings.wind:g} m/s")


def inverter_status(settings: InverterStatus, scope: Scope) -> Outcome:
    """Drops a record in which the inverters are neither all constrained nor all unconstrained.

    Source: IEC TS 61724-2, 6.2.2 and Table 1.
    """
    return Drop(pl.col("state") == "mixed", "only some inverters are constrained, or only for a part of the interval")
