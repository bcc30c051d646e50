"""Whether a wash pays, and whether the decline is beyond the module warranty."""

from datetime import date, timedelta
from functools import partial
from math import ceil, sqrt

import polars as pl

from pvfleet.methods.operations.events import SAME_WASH
from pvfleet.methods.operations.prices import revenue
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.methods.trends.rate import Rate
from pvfleet.schemas.base import first_instant
from pvfleet.schemas.commercial import Warranty
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.operations import WARRANTY, WASH_ADVICE

_RECENT_DAYS = 30
"""The advice on washing takes a clean day's revenue from the last this many days."""
_MIN_SOILING_PCT_PER_DAY = 0.005
"""There is no advice on washing if the plant soils by less than this many % a day."""
_MAX_WAIT_DAYS = 730
"""`wash_on` is null if a wash will not pay within this many days."""


def wash_advice(records: pl.DataFrame, soiling_intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """The table `wash_advice`: whether a wash pays now, or from which day it will.

    Takes `loss_records` with a `price`, and `soiling_spells`. Money is in the tariff's currency.
    With C the cost of a wash, R a clean day's revenue and r the daily rate of soiling, the best interval without rain
    is T = √(2C / (R·r)) days, as for an economic order quantity. A wash pays once the loss L has reached r·T, and
    also C / (R·D), so that it earns its cost within the D days that the plant typically waits for its next cleaning.
    """
    assert plant.cleaning
    table = partial(frame, WASH_ADVICE, cost=plant.cleaning.cost, currency=plant.tariff and plant.tariff.currency)
    if plant.tariff is None or records.is_empty():
        return table([{"reason": "It needs a tariff, and power with irradiance."}])
    last: date = records["day"][-1]
    recent = records.filter(pl.col("day") > last - timedelta(days=_RECENT_DAYS))
    ratio, rate = recent["soiling_ratio"][-1], _typical_rate(soiling_intervals, last)
    # Under clipping, a cleaner plant makes no more.
    clean = (pl.col("possible_kwh") + pl.col("soiling_kwh")) * pl.col("limit").is_null()
    per_day = recent.select(revenue(clean) / pl.col("day").n_unique()).item()
    table = partial(table, day=last, soiling_ratio=ratio, rate_pct_per_day=rate)
    if per_day is None or per_day <= 0:
        return table([{"reason": "The last 30 days have no positive price."}])
    if rate is None or rate > -_MIN_SOILING_PCT_PER_DAY:
        return table([{"reason": "The data shows no rate of soiling."}])
    loss, daily, cost = 1 - ratio, -rate / 100, plant.cleaning.cost
    interval, wait = sqrt(2 * cost / (per_day * daily)), _days_between_cleanings(soiling_intervals, plant)
    paying_loss = max(daily * interval, cost / (per_day * wait) if wait else 0)
    days_to_go = (paying_loss - loss) / daily
    advice = {
        "pays_now": days_to_go <= 0,
        "wash_on": last + timedelta(days=max(ceil(days_to_go), 0)) if days_to_go < _MAX_WAIT_DAYS else None,
        "loss_per_day": per_day * loss,
        "payback_days": cost / (per_day * loss) if loss > 0 else None,
        "best_interval_days": interval,
        "days_between_cleanings": wait,
    }
    return table([advice])


def _typical_rate(intervals: pl.DataFrame, last: date) -> float | None:
    """The mean soiling rate in % a day of the soiling intervals that end in the last year, weighted by their length."""
    recent = intervals.filter(pl.col("last_day") > last - timedelta(days=YEAR_DAYS)).drop_nulls("rate_pct_per_day")
    days = (pl.col("last_day") - pl.col("first_day")).dt.total_days() + 1
    mean = (pl.col("rate_pct_per_day") * days).sum() / days.sum()
    return float(recent.select(mean).item()) if recent.height else None


def _days_between_cleanings(intervals: pl.DataFrame, plant: Plant) -> float | None:
    """The mean days between cleaning rains: the history's length over the cleanings that are no declared wash."""
    washes = [event.days for event in plant.declared("cleaning")]
    rains = sum(
        not any(first - SAME_WASH <= day <= last + SAME_WASH for first, last in washes)
        for day in intervals.drop_nulls("recovered")["first_day"]
    )
    return float(((intervals["last_day"][-1] - intervals["first_day"][0]).days + 1) / rains) if rains else None


def against_warranty(headline: Rate, warranty: Warranty, basis: Basis) -> pl.DataFrame:
    """The table `warranty`: whether the headline rate is `beyond` or `within` the warranty's, or `undecided`.

    The allowed rate is the fall of the warranty's line between the first and the last day of data, in % a year.
    The decline is beyond it, or within it, only if the rate's whole 95 % interval is.
    """
    if headline.low95 is None or headline.high95 is None:
        return frame(WARRANTY, [{"verdict": "no_rate", "reason": headline.reason}])
    start = first_instant(warranty.start).date() if warranty.start else basis.span[0]
    first_year = warranty.yearly_pct if warranty.first_year_pct is None else warranty.first_year_pct
    young, old = (max((day - start).days / YEAR_DAYS, 0) for day in basis.span)
    before, after = (first_year * min(age, 1) + warranty.yearly_pct * max(age - 1, 0) for age in (young, old))
    # The headline is relative to the level on the first day of data, and the warranty to the nameplate.
    allowed = -(after - before) / ((basis.span[1] - basis.span[0]).days / YEAR_DAYS) / (1 - before / 100)
    verdict = "beyond" if headline.high95 < allowed else "within" if headline.low95 >= allowed else "undecided"
    rate = {"rate_pct_per_year": headline.rate_pct_per_year, "low95": headline.low95, "high95": headline.high95}
    return frame(WARRANTY, [{"verdict": verdict, "allowed_pct_per_year": allowed, **rate}])
