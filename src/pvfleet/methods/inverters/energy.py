"""Energy conversion efficiency, weighted for a site: IEC TS 63156."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.errors import InputError
from pvfleet.methods.arrays import Floats
from pvfleet.methods.inverters import logs
from pvfleet.methods.inverters.logs import Reduction
from pvfleet.methods.inverters.weighting import Weights, weighted
from pvfleet.schemas.inverters import InverterTest, SiteIrradiance

# Tables A.1 and A.2: each class goes by its upper edge, and the last is open.
LEVELS, SLOPES = (10, 20, 30, 50, 75, 100), (10, 20, 30, 50, 100)
SLOPE_UNIT = "W/m²/s"
_LONGEST_STEP = 1.1  # seconds


@dataclass(frozen=True)
class SiteWeights:
    static: Weights
    dynamic: Weights
    alpha: float | None
    """None if the data is too coarse to tell the two states apart."""
    step: float


def _shares(values: Floats, edges: Sequence[int]) -> Weights:
    counts = np.bincount(np.searchsorted(edges[:-1], values), minlength=len(edges))
    return dict(zip(edges, (counts / len(values)).tolist(), strict=True)) if len(values) else {}


def site_weights(log: pl.DataFrame, settings: SiteIrradiance) -> SiteWeights:
    """The shares of a site's daylight by irradiance level and by slope, from a log of irradiance in W/m².

    A second is static if |ΔG/Δt| in W/m²/s is below `dynamic_from`, and α is the static share of all seconds.
    Source: IEC TS 63156.
    """
    log = log.drop_nulls(["time", "poa"]).filter(pl.col("poa").is_between(-100, 2000))
    log = log.unique("time").sort("time")
    if (log["poa"] > max(settings.night_below, 20)).sum() < 2:
        raise InputError("it holds no daylight. Check the column, and that it is in W/m².")
    seconds, poa = logs.times(log), logs.column(log, "poa")
    steps, by_day = np.diff(seconds), poa[1:] > settings.night_below
    step = float(np.median(steps))
    if step > _LONGEST_STEP:
        return SiteWeights(_shares(poa[poa > settings.night_below] / 10, LEVELS), {}, None, step)
    kept = by_day & (steps <= 1.5 * step)
    # Rounded, so that a change of exactly 2 falls on the same side whatever the floats do.
    rate, irradiance = (np.abs(np.diff(poa)) / steps).round(6)[kept], poa[1:][kept]
    if not len(rate):
        return SiteWeights(_shares(poa[poa > settings.night_below] / 10, LEVELS), {}, None, float(steps[by_day].min()))
    static = rate < settings.dynamic_from
    return SiteWeights(
        _shares(irradiance[static] / 10, LEVELS), _shares(rate[~static], SLOPES), float(static.mean()), step
    )


def reported_weights(site: SiteWeights) -> Reduction:
    result = Reduction()
    coarse = f"The readings are {site.step:g} s apart, and the dynamic part needs 1 s. All of them count as static."
    for metric, value in (("alpha", site.alpha), ("beta", None if site.alpha is None else 1 - site.alpha)):
        result.report(metric, value, note=coarse if value is None else None)
    for level, share in site.static.items():
        result.report("static_weight", share, condition=f"{level} %")
    for slope, share in site.dynamic.items():
        result.report("dynamic_weight", share, condition=f"{slope} {SLOPE_UNIT}")
    return result


def energy_efficiencies(log: pl.DataFrame, test: InverterTest) -> tuple[Reduction, dict[float, float]]:
    """The three efficiencies at each level or slope as fractions, and the total one by level or slope.

    η_MPPT = ∫P_dc / ∫P_mpp, η_conversion = ∫P_ac / ∫P_dc, and η_total is their product.
    Source: IEC TS 63156, formulas 1 to 3.
    """
    step, unit = (100 * pl.col("level"), "%") if "level" in log.columns else (pl.col("slope"), SLOPE_UNIT)
    result, totals = Reduction(), {}
    for at, rows in logs.groups(logs.with_expected(log, test).with_columns(step=step.round(1)), "step"):
        seconds, where = logs.column(rows, "time"), f"{at:g} {unit}"
        mpp, dc, ac = (logs.integral(seconds, logs.column(rows, n)) for n in ("expected_power", "dc_power", "ac_power"))
        tracking = logs.ratio(dc, mpp, f"the MPPT efficiency at {where}")
        conversion = logs.ratio(ac, dc, f"the conversion efficiency at {where}", highest=1)
        totals[at] = tracking * conversion
        for metric, value in (("mppt", tracking), ("conversion", conversion), ("total", totals[at])):
            result.report(f"{metric}_efficiency", value, condition=where)
    return result, totals


def site_efficiency(
    site: SiteWeights | None, static: dict[float, float], dynamic: dict[float, float] | None
) -> Reduction:
    """The efficiency weighted for a site, as a fraction. `dynamic` is None where that test was not made.

    η = α·Σ w_i·η_static,i + (1 − α)·Σ w_j·η_dynamic,j, with the weights and α of `site_weights`.
    Source: IEC TS 63156, formulas 4 to 6.
    """
    result = Reduction()
    if site is None:
        result.efficiency("energy_weighted", None, note="It needs site_irradiance, for the weights.")
        return result
    at_rest, lack = weighted(static, site.static) if site.static else (None, "The site's irradiance is never static.")
    result.efficiency("static_weighted", at_rest, note=lack)
    if dynamic is None or site.alpha is None:
        why = (
            "there is no dynamic test"
            if dynamic is None
            else "the site's irradiance is too coarse for the dynamic part"
        )
        result.efficiency("energy_weighted", at_rest, note=lack or f"Static only: {why}.")
        return result
    moving, dynamic_lack = (
        weighted(dynamic, site.dynamic, SLOPE_UNIT)
        if site.dynamic
        else (None, "The site's irradiance is never dynamic.")
    )
    result.efficiency("dynamic_weighted", moving, note=dynamic_lack)
    parts = [(site.alpha, at_rest, lack), (1 - site.alpha, moving, dynamic_lack)]
    reason = next((why for share, _, why in parts if share and why), None)
    total = None if reason else sum(share * (value or 0) for share, value, _ in parts)
    result.efficiency("energy_weighted", total, note=reason)
    return result
