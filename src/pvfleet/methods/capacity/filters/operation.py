"""Filters on how the plant was running."""

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.schemas.filters import Clipping, InverterOutage, Plateau, PowerFactor


def clipping(settings: Clipping, scope: Scope) -> Outcome:
    """Drops a record whose power is above `above_kw`, or else above `above_pct` of the AC rating.

    With `judge: peak`, the interval's highest reading is judged, and any inverter at its limit drops the record too.
    Source: Swami, Sheth and Patel (2024), 3.3, for the default limit.
    """
    rating = scope.plant.system.ac_kw
    limit = settings.above_kw or (rating and rating * settings.above_pct / 100)
    if not limit:
        return CannotRun("neither system.ac_kw nor above_kw is set")
    if settings.judge == "mean":
        return Drop(pl.col("power") > limit, f"mean power is above {in_digits(limit, 6)} kW")
    clips = (pl.col("power_peak") > limit) | (pl.col("state") != "unconstrained")
    return Drop(clips, f"power peaks above {in_digits(limit, 6)} kW, or an inverter is at its limit")


def plateau(settings: Plateau, scope: Scope) -> Outcome:
    """Drops a record in which a detected or declared limit acts, or may act because power is near it.

    An IEC test keeps its constrained records here, since IEC TS 61724-2 gives them a separate result.
    """
    spared = (pl.col("state") == "constrained") & scope.test.is_iec
    is_limited = pl.col("plateau_kw").is_not_null() | pl.col("near_limit")
    return Drop(is_limited & ~spared, "a cap, a set point or derating holds power down while irradiance moves")


def inverter_outage(settings: InverterOutage, scope: Scope) -> Outcome:
    """Drops a record if an inverter or the plant is down for any part of it, or the event log says so."""
    if "inverter_power" in scope.plant.channels:
        return Drop(pl.col("is_down"), "an inverter is down for any part of the interval")
    return Drop(pl.col("is_down"), "the whole plant is down; there is no inverter_power to show one inverter")


def power_factor(settings: PowerFactor, scope: Scope) -> Outcome:
    """Drops a record whose power factor, leading or lagging, is below `min` or missing."""
    if "power_factor" not in scope.plant.channels:
        return CannotRun("the plant has no power_factor channel")
    return Drop(pl.col("power_factor").abs().fill_null(0) < settings.min, f"the power factor is below {settings.min:g}")
