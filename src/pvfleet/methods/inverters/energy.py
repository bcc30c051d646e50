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

_PLAUSIBLE_IRRADIANCE_W_M2 = (-100, 2000)
"""A site's weights take only irradiance within this range, in W/m²."""
_MIN_DAYLIGHT_W_M2 = 20
"""A log for a site's weights is refused unless it has irradiance above this, in W/m²."""
_MAX_INTERVAL_S = 1.1
"""A site's irradiance gives dynamic weights only if its readings are at most this far apart, in seconds."""
_MAX_GAP_INTERVALS = 1.5
"""Two readings of a site's irradiance give no rate of change if more than this many recording intervals lie between
them."""
# Tables A.1 and A.2: each class goes by its upper edge, and the last is open.
_LEVELS_PCT, _SLOPES = (10, 20, 30, 50, 75, 100), (10, 20, 30, 50, 100)
_SLOPE_UNIT = "W/m²/s"
_W_M2_PER_PCT = 10  # the level of 100 % is 1000 W/m²


@dataclass(frozen=True)
class SiteWeights:
    """How a site's daylight divides into steady and changing irradiance."""

    static: Weights
    """F: the shares of the steady time, by level in percent."""
    dynamic: Weights
    """J: the shares of the other time, by rate of change in W/m²/s."""
    alpha: float | None
    """The steady share of daylight. None if the data is too coarse to tell the two states apart."""
    interval_s: float


def _shares(values: Floats, edges: Sequence[int]) -> Weights:
    counts = np.bincount(np.searchsorted(edges[:-1], values), minlength=len(edges))
    return dict(zip(edges, (counts / len(values)).tolist(), strict=True)) if len(values) else {}


def _level_shares(irradiance: Floats) -> Weights:
    return _shares(irradiance / _W_M2_PER_PCT, _LEVELS_PCT)


def site_weights(log: pl.DataFrame, settings: SiteIrradiance) -> SiteWeights:
    """The shares of a site's daylight by irradiance level and by slope, from a log of `time` and `poa` in W/m².

    A second is static if |ΔG/Δt| in W/m²/s is below `dynamic_from`, and α is the static share of all seconds. In a log
    that is too coarse for that, all daylight counts as static. The 5 % level and the slope of 14 W/m²/s get no weight,
    as in the standard's example.
    Source: IEC TS 63156, Annex A.
    """
    log = log.drop_nulls(["time", "poa"]).filter(pl.col("poa").is_between(*_PLAUSIBLE_IRRADIANCE_W_M2))
    log = log.unique("time").sort("time")
    if (log["poa"] > max(settings.night_below, _MIN_DAYLIGHT_W_M2)).sum() < 2:
        raise InputError("it holds no daylight. Check the column, and that it is in W/m².")
    seconds, poa = logs.times(log), logs.column(log, "poa")
    intervals, is_daylight = np.diff(seconds), poa[1:] > settings.night_below
    interval_s = float(np.median(intervals))
    if interval_s > _MAX_INTERVAL_S:
        return SiteWeights(_level_shares(poa[poa > settings.night_below]), {}, None, interval_s)
    kept = is_daylight & (intervals <= _MAX_GAP_INTERVALS * interval_s)
    # Rounded, so that a change of exactly 2 falls on the same side whatever the floats do.
    rate, irradiance = (np.abs(np.diff(poa)) / intervals).round(6)[kept], poa[1:][kept]
    if not len(rate):
        return SiteWeights(
            _level_shares(poa[poa > settings.night_below]), {}, None, float(intervals[is_daylight].min())
        )
    is_static = rate < settings.dynamic_from
    return SiteWeights(
        _level_shares(irradiance[is_static]), _shares(rate[~is_static], _SLOPES), float(is_static.mean()), interval_s
    )


def reported_weights(site: SiteWeights) -> Reduction:
    """A site's α, β and weights as rows of `inverter_results`."""
    result = Reduction()
    coarse = (
        f"The readings are {site.interval_s:g} s apart, and the dynamic part needs 1 s. All of them count as static."
    )
    for metric, value in (("alpha", site.alpha), ("beta", None if site.alpha is None else 1 - site.alpha)):
        result.report(metric, value, note=coarse if value is None else None)
    for level, share in site.static.items():
        result.report("static_weight", share, condition=f"{level} %")
    for slope, share in site.dynamic.items():
        result.report("dynamic_weight", share, condition=f"{slope} {_SLOPE_UNIT}")
    return result


def energy_efficiencies(log: pl.DataFrame, test: InverterTest) -> tuple[Reduction, dict[float, float]]:
    """The three efficiencies at each level or slope as fractions, and the total one by level or slope.

    η_MPPT = ∫P_dc / ∫P_mpp, η_conversion = ∫P_ac / ∫P_dc, and η_total is their product.
    Source: IEC TS 63156, formulas 1 to 3.
    """
    step, unit = (100 * pl.col("level"), "%") if "level" in log.columns else (pl.col("slope"), _SLOPE_UNIT)
    result, totals = Reduction(), {}
    for setting, rows in logs.groups(logs.with_expected(log, test).with_columns(step=step.round(1)), "step"):
        seconds, where = logs.column(rows, "time"), f"{setting:g} {unit}"
        mpp, dc, ac = (logs.integral(seconds, logs.column(rows, n)) for n in ("expected_power", "dc_power", "ac_power"))
        tracking = logs.ratio(dc, mpp, f"the MPPT efficiency at {where}")
        conversion = logs.ratio(ac, dc, f"the conversion efficiency at {where}", highest=1)
        totals[setting] = tracking * conversion
        for metric, value in (("mppt", tracking), ("conversion", conversion), ("total", totals[setting])):
            result.report(f"{metric}_efficiency", value, condition=where)
    return result, totals


def site_efficiency(
    site: SiteWeights | None, static: dict[float, float], dynamic: dict[float, float] | None
) -> Reduction:
    """The efficiency weighted for a site, as a fraction.

    `static` has the efficiencies by power level in %, and `dynamic` by slope in W/m²/s, or None without that test.
    η = α·Σ w_i·η_static,i + (1 − α)·Σ w_j·η_dynamic,j, with the weights and α of `site_weights`. Without a
    dynamic test or dynamic weights, it is the static sum alone.
    Source: IEC TS 63156, formulas 4 to 6.
    """
    result = Reduction()
    if site is None:
        result.efficiency("energy_weighted", None, note="It needs site_irradiance, for the weights.")
        return result
    eta_static, why_no_static = (
        weighted(static, site.static) if site.static else (None, "The site's irradiance is never static.")
    )
    result.efficiency("static_weighted", eta_static, note=why_no_static)
    if dynamic is None or site.alpha is None:
        why = (
            "there is no dynamic test"
            if dynamic is None
            else "the site's irradiance is too coarse for the dynamic part"
        )
        result.efficiency("energy_weighted", eta_static, note=why_no_static or f"Static only: {why}.")
        return result
    eta_dynamic, why_no_dynamic = (
        weighted(dynamic, site.dynamic, _SLOPE_UNIT)
        if site.dynamic
        else (None, "The site's irradiance is never dynamic.")
    )
    result.efficiency("dynamic_weighted", eta_dynamic, note=why_no_dynamic)
    parts = [(site.alpha, eta_static, why_no_static), (1 - site.alpha, eta_dynamic, why_no_dynamic)]
    reason = next((why for share, _, why in parts if share and why), None)
    total = None if reason else sum(share * (value or 0) for share, value, _ in parts)
    result.efficiency("energy_weighted", total, note=reason)
    return result
