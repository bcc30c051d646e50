"""One period of a guarantee: its sums, what is excused, and what is due."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from math import inf

import polars as pl

from pvfleet.methods.guarantees.periods import Span
from pvfleet.methods.guarantees.terms import ENERGY
from pvfleet.methods.timeline import END
from pvfleet.schemas.events import MAINTENANCE
from pvfleet.schemas.guarantees import AMOUNTS, BY_TIME, Guarantee, Rates, Treatment

_MAX_DOWN_SHARE = 0.99
"""For damages by the kWh, an hour of availability is worth the mean measured energy of an hour in service. If the plant
was down for this share of the period or more, it is worth the mean lost energy instead."""
_MAX_IMMATERIAL_SHARE = 0.02
"""Damages or a bonus are called provisional if the caveats leave a range wider than this share of the higher amount."""
_MAX_PROVISIONAL_FACTOR = 2.0
"""The range of provisional damages or bonus takes the true figure to be at most this multiple of the computed one. An
availability is taken to be at most 100 % instead."""
_MIN_FORECAST_DAY_COVERAGE = 0.9
"""The forecast for a period under way learns from days with valid data for at least this share of their daylight."""
_MIN_FORECAST_MONTH_DAYS = 10
"""The forecast for a period under way goes by a calendar month if that has at least this many days of data."""
_RECENT_FORECAST_DAYS = 30
"""For a calendar month with too little data, the forecast for a period under way takes this many of the latest days."""
_IS_OUTAGE, _EXCUSED = pl.col("kind") == "outage", pl.col("excused_share")
_EVENT_KEY = ("id", "kind", "category", "is_marked", "is_assumed")


@dataclass(frozen=True)
class Settlement:
    """The sums of one period, from which its figure and its money follow.

    With the numerator N and the denominator D, the figure is N / D if nothing is excused. It is (N + Σ deemed) / D if
    excused time is deemed, and N / (D − Σ weight) if it is excluded. Both sums are over the excused part of the events.
    """

    numerator: float
    denominator: float
    events: pl.DataFrame
    """As in `guarantee_events`."""
    treatment: Treatment | None
    kwh_per_unit: float | None
    """The energy that one unit of the numerator stands for."""

    def excused(self, column: str) -> float:
        """The excused part of a column of `events`, summed."""
        return float(self.events.select((pl.col(column) * _EXCUSED).sum()).item())

    @property
    def net_denominator(self) -> float:
        """The denominator, less the excused time if that is excluded."""
        return self.denominator - self.excused("weight") * (self.treatment == "excluded")

    @property
    def credited_numerator(self) -> float:
        """The numerator, plus the excused time if that is deemed."""
        return self.numerator + self.excused("deemed") * (self.treatment == "deemed")

    @property
    def value(self) -> float | None:
        """The figure, or None if nothing is left of the denominator."""
        is_defined = self.net_denominator > 1e-9 * self.denominator > 0
        return self.credited_numerator / self.net_denominator if is_defined else None

    def if_excused(self, share: pl.Expr) -> float | None:
        """The figure if this share of each event were excused instead."""
        return replace(self, events=self.events.with_columns(excused_share=share)).value

    def shortfall_kwh(self, threshold: float) -> float | None:
        """The energy that would have brought the figure to the threshold. It is negative above the threshold."""
        if self.kwh_per_unit is None:
            return None
        return (threshold * self.net_denominator - self.credited_numerator) * self.kwh_per_unit


def with_weights(rows: pl.DataFrame, records: pl.DataFrame, guarantee: Guarantee) -> pl.DataFrame:
    """The rows of `downtime` that fall in the `weighted_records`, each with its share of their `hours` and `weight`.

    `deemed` is what a row adds to the numerator if it is excused and deemed. That is its weight for an availability,
    and otherwise its lost energy in kWh. For an availability, only outages are kept.
    """
    rows = rows.join(records.select("time", "seconds", "day", "hours", "weight").drop_nulls(), on="time")
    rows = rows.with_columns(pl.col("hours", "weight") * pl.col("share"))
    if guarantee.metric.startswith("availability"):
        return rows.filter(_IS_OUTAGE).with_columns(deemed="weight")
    return rows.with_columns(deemed="lost_kwh")


def settled(
    records: pl.DataFrame,
    rows: pl.DataFrame,
    guarantee: Guarantee,
    treatment: Treatment | None,
    amount: float | None,
    energy_kwh: float | None,
) -> Settlement:
    """The sums of one period, from its `weighted_records` and its rows of downtime `with_weights`.

    The denominator is the sum of the weights, and the numerator is the measured energy in kWh, except as follows.

    - An availability's numerator is the weight outside outages.
    - `index_in_service` takes every outage out of the denominator, so an excuse for one changes nothing.
    - For energy and yield, the numerator is the period's `amount` and the denominator is 1. An event's weight is then
      its share of the period's irradiation. `energy_kwh` gives the kWh in one hour of yield.
    """
    metric, complete = guarantee.metric, records.drop_nulls("weight")
    denominator, produced = complete.select(pl.sum("weight"), ENERGY.sum()).row(0)
    events = rows.group_by(_EVENT_KEY).agg(
        pl.sum("hours", "lost_kwh", "weight", "deemed"), started=pl.min("time"), ended=END.max()
    )
    events = events.sort("started", *_EVENT_KEY)
    down, kwh_per_unit = float(rows.filter(_IS_OUTAGE)["weight"].sum()), 1.0
    if metric in AMOUNTS:
        kwh_per_unit = energy_kwh / amount if metric == "final_yield_h" and amount and energy_kwh else 1.0
        events = events.with_columns(pl.col("weight") / (denominator or 1), pl.col("deemed") / kwh_per_unit)
        denominator, produced = 1.0, amount or 0.0
    elif metric in BY_TIME and denominator:
        if down < _MAX_DOWN_SHARE * denominator:
            kwh_per_unit = produced / (denominator - down)
        else:
            kwh_per_unit = float(events["lost_kwh"].sum()) / denominator
    elif metric == "index_in_service":
        denominator, events = denominator - down, events.with_columns(pl.col("weight", "deemed") * ~_IS_OUTAGE)
    numerator = max(denominator - down, 0) if metric.startswith("availability") else produced
    events = events.with_columns(excused_share=_excused_share(guarantee) if treatment else pl.lit(0.0))
    return Settlement(numerator, denominator, events, treatment, kwh_per_unit)


def _excused_share(guarantee: Guarantee) -> pl.Expr:
    """The share of each event that is excused: all of it if it is marked or its category is listed, and else none.

    With `maintenance_hours`, scheduled maintenance is excused up to that allowance, and each such event by the same
    share.
    """
    share = (pl.col("is_marked") | pl.col("category").is_in(guarantee.excused or [])).cast(pl.Float64)
    if guarantee.maintenance_hours is None:
        return share
    is_maintenance = pl.col("category") == MAINTENANCE
    allowed = (guarantee.maintenance_hours / pl.col("hours").filter(is_maintenance).sum()).fill_nan(0).clip(0, 1)
    return pl.when(is_maintenance).then(allowed).otherwise(share)


def payments(value: float, required: float, sums: Settlement | None, guarantee: Guarantee) -> dict[str, float | None]:
    """The `damages` and the `bonus` in the guarantee's currency. One that the contract does not have is None.

    Each is per_point × points + per_kwh × kWh, rounded to cents and limited to its cap. Damages count from the
    threshold down, and the bonus from the threshold plus its margin up. For energy and yield, a point is one percent of
    the threshold.
    """
    point = (required if guarantee.metric in AMOUNTS else 1) / 100

    def due(rates: Rates | None, threshold: float, sign: int) -> float | None:
        if rates is None:
            return None
        kwh = (sums.shortfall_kwh(threshold) if sums else None) or 0
        by_points = rates.per_point * (threshold - value) / point if point else 0  # a threshold may decline to 0
        amount = sign * (by_points + rates.per_kwh * kwh)
        return min(round(max(amount, 0.0), 2), rates.cap or inf)

    margin = guarantee.bonus.margin_points * point if guarantee.bonus else 0
    return {"damages": due(guarantee.damages, required, 1), "bonus": due(guarantee.bonus, required + margin, -1)}


def provisional(sums: Settlement, required: float, factors: tuple[float, float], guarantee: Guarantee) -> str | None:
    """A sentence with the range of the damages or the bonus, or None if the caveats hardly move them.

    The true figure lies between these `factors` times the computed one. An availability cannot rise above 1.
    """
    if not sums.value:
        return None
    max_factor = 1 / sums.value if guarantee.metric.startswith("availability") else _MAX_PROVISIONAL_FACTOR
    extremes = [
        replace(sums, numerator=sums.numerator + sums.credited_numerator * (min(factor, max_factor) - 1))
        for factor in factors
    ]
    due = [payments(extreme.value or 0, required, extreme, guarantee) for extreme in extremes]
    for name, verb in (("damages", "are"), ("bonus", "is")):
        low, high = sorted(amounts[name] or 0 for amounts in due)
        if high - low > _MAX_IMMATERIAL_SHARE * high:
            return (
                f"The {name} {verb} provisional, and may be {low:,.0f} to {high:,.0f} {guarantee.currency}".strip()
                + "."
            )
    return None


def undisturbed_days(records: pl.DataFrame, rows: pl.DataFrame, daily_sums: pl.DataFrame, metric: str) -> pl.DataFrame:
    """Each well-measured `day` as it would have been without its events, for the forecast of `spare_hours`.

    Gives its `hours`, its `weight`, and `possible`, which is what it would have added to the numerator.
    """
    days = records.drop_nulls("weight").group_by("day").agg(pl.sum("hours", "weight"), made=ENERGY.sum())
    days = days.join(rows.group_by("day").agg(pl.sum("lost_kwh")), on="day", how="left")
    covered = daily_sums.filter(pl.col("daylight_coverage") >= _MIN_FORECAST_DAY_COVERAGE)
    possible = pl.col("weight") if metric.startswith("availability") else pl.sum_horizontal("made", "lost_kwh")
    return days.join(covered, on="day", how="semi").select("day", "hours", "weight", possible=possible).sort("day")


def spare_hours(sums: Settlement, span: Span, days: pl.DataFrame, last_day: date, metric: str) -> float | None:
    """For how many more hours of sunshine the whole plant may stand still, and the period still pass.

    It is negative if the period would fail without further downtime, and None for `index_in_service`, which downtime
    does not lower. Each day after `last_day` is taken to be like the mean of the `undisturbed_days` of its calendar
    month. If those are too few, it is like the mean of the latest ones.
    """
    terms, month = pl.col("hours", "weight", "possible"), pl.col("day").dt.month().alias("month")
    if days.is_empty() or metric == "index_in_service":
        return None
    typical = days.filter(pl.len().over(month) >= _MIN_FORECAST_MONTH_DAYS).group_by(month).agg(terms.mean())
    to_come = replace(span, first=max(last_day + timedelta(days=1), span.first)).calendar.select(month)
    to_come = to_come.join(typical, on="month", how="left", maintain_order="left")
    recent = days.tail(_RECENT_FORECAST_DAYS).select(terms.mean()).row(0, named=True)
    hours, weight, possible = to_come.select(pl.col(name).fill_null(mean).sum() for name, mean in recent.items()).row(0)
    if metric in AMOUNTS:
        weight, possible = 0, possible / (sums.kwh_per_unit or 1)
    spare = sums.credited_numerator + possible - span.required * (sums.net_denominator + weight)
    return float(min(spare / possible, 1) * hours) if possible > 0 else None
