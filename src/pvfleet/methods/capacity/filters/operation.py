"""Filters on how the plant was running."""

import polars as pl

from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.schemas.filters import Clipping, InverterOutage, Plateau


def clipping(settings: Clipping, scope: Scope) -> Outcome:
    rating = scope.plant.system.ac_kw
    limit = settings.above_kw or (rating and rating * settings.above_pct / 100)
    if not limit:
        return CannotRun("neither system.ac_kw nor above_kw is set")
    power = pl.col("power_peak" if settings.judge == "peak" else "power")
    return Drop(power > limit, f"{settings.judge} power is above {limit:g} kW")


def plateau(settings: Plateau, scope: Scope) -> Outcome:
    return Drop(pl.col("plateau_kw").is_not_null(), "power is held flat while irradiance moves")


def inverter_outage(settings: InverterOutage, scope: Scope) -> Outcome:
    if "inverter_power" in scope.plant.channels:
        return Drop(pl.col("down_share") > 0, "an inverter is down for any part of the interval")
    return Drop(pl.col("down_share") > 0, "the whole plant is down; there is no inverter_power to show one inverter")
