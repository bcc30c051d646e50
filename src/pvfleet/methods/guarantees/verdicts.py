"""Verdicts on guaranteed performance."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, partial
from math import inf

import polars as pl

from pvfleet.methods.caveats import Caveat, Judgement, bounds, verdict_with_caveats
from pvfleet.methods.guarantees import caveats, excuses
from pvfleet.methods.guarantees.caveats import AC_AMOUNTS, Period, coverage_of
from pvfleet.methods.guarantees.downtime import downtime, on_terms, rating_factors
from pvfleet.methods.guarantees.periods import Span, spans_of
from pvfleet.methods.guarantees.settlement import (
    Settlement,
    payments,
    provisional,
    settled,
    spare_hours,
    undisturbed_days,
    with_weights,
)
from pvfleet.methods.guarantees.terms import IRRADIATION, weighted_records
from pvfleet.methods.guarantees.warnings import kinds_of_finding, outage_gap_warnings, review_warnings, source_warnings
from pvfleet.methods.performance.expected import reference_temperature
from pvfleet.methods.performance.ratio import figures
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.unused_settings import unused_in_guarantee, unused_in_plant
from pvfleet.schemas.events import UNKNOWN
from pvfleet.schemas.guarantees import AMOUNTS, CORRECTED, OF_DEVICES, Guarantee
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import Table, conformed, frame, rows_as
from pvfleet.schemas.tables.guarantees import GUARANTEE_CATEGORIES, GUARANTEE_EVENTS
from pvfleet.schemas.tables.performance import GUARANTEES
from pvfleet.schemas.zones import local

Row = dict[str, object]
_COMPLETE_COVERAGE = 0.9995
"""A statement lists hours as `information_unavailable` if less than this share of the daylight has valid data."""


@dataclass(frozen=True)
class History:
    """All that a plant's guarantees are judged on."""

    days: pl.DataFrame
    """The table `daily_sums`."""
    records: pl.DataFrame
    """The table `operating`."""
    episodes: pl.DataFrame
    losses: pl.DataFrame
    """The table `episode_losses`."""
    findings: pl.DataFrame
    equipment: pl.DataFrame
    model: pl.DataFrame
    """The hours of the whole plant's model."""
    plant: Plant
    basis: Basis
    sensors: list[str]

    @cached_property
    def span(self) -> tuple[date, date] | None:
        """The first and the last day with data."""
        return (self.days["day"][0], self.days["day"][-1]) if self.days.height else None

    @cached_property
    def downtime(self) -> pl.DataFrame:
        return downtime(self.records, self.losses, self.episodes)

    @cached_property
    def dated_episodes(self) -> pl.DataFrame:
        """The events with their `first_day` and `last_day` at the site. One that is open lasts to the data's end."""
        ends = pl.col("started"), pl.col("ended") - timedelta(seconds=1)
        first, last = (local(self.plant.site.zone, end).dt.date() for end in ends)
        return self.episodes.with_columns(first_day=first, last_day=last.fill_null(self.days["day"].max()))


class Judge:
    """Gives the verdicts of one guarantee.

    `records` are the quarter hours that it counts, and `rows` is each event's part of them.
    """

    def __init__(self, guarantee: Guarantee, history: History) -> None:
        self.guarantee, self.history, self.metric, plant = guarantee, history, guarantee.metric, history.plant
        self.treatment = guarantee.treatment(plant.availability.excused)
        by_rating = guarantee.inverter_weights != "auto" and self.metric.startswith("availability")
        self._factors = rating_factors(history.equipment, guarantee.inverter_weights, plant) if by_rating else {}
        is_measured = guarantee.module_temperature != "modelled" and history.basis.module_temperature == "measured"
        self.records = weighted_records(
            history.records, guarantee, plant, reference_temperature(history.model, plant, is_measured)
        )
        self.rows = with_weights(on_terms(history.downtime, guarantee, self._factors or {}), self.records, guarantee)

    def settled(self, span: Span, period: Period | None = None, rows: pl.DataFrame | None = None) -> Settlement:
        """The sums of one span, with its own rows of downtime or with these.

        A guarantee on energy or yield needs the `period`, for its amount.
        """
        amount, energy_kwh = (period.value, period.energy_kwh) if period else (None, None)
        records, rows = self.records.filter(span.covers), self.rows.filter(span.covers) if rows is None else rows
        return settled(records, rows, self.guarantee, self.treatment, amount, energy_kwh)

    def periods(self) -> Iterator[tuple[Row, Settlement | None]]:
        """Each period's row of the table `guarantees`, with its sums if it has any."""
        history, spans = self.history, list(spans_of(self.guarantee, self.history.span))
        days = [
            span.calendar.join(history.days, on="day", how="left", maintain_order="left").with_columns(
                period_start=span.first, period_end=span.last + timedelta(days=1)
            )
            for span in spans
        ]
        if spans:
            periods = figures(pl.concat(days), history.plant, history.basis).with_columns(value=self.metric)
            yield from map(self._judged, spans, rows_as(Period, periods), days)

    def _judged(self, span: Span, period: Period, days: pl.DataFrame) -> tuple[Row, Settlement | None]:
        """One period's figure, verdict and money, with the sums behind them.

        The period passes if its figure reaches the threshold. It is invalid for one of the reasons of `_why_invalid`,
        or if its caveats could overturn the verdict. An invalid period has no damages and no bonus.
        """
        guarantee, history, metric = self.guarantee, self.history, self.metric
        has_sums = metric not in OF_DEVICES and period.value is not None and not self._missing_input
        sums = self.settled(span, period) if has_sums else None
        value = None if self._missing_input else sums.value if sums else period.value
        coverage = self._coverage(span, period)
        is_over = bool(history.span and history.span[1] >= span.last)
        period_caveats = list[Caveat]()
        if reason := self._why_invalid(period, value, sums, coverage, is_over):
            result = Judgement("invalid", [reason], [])
        else:
            assert value is not None
            # A figure of trackers or DC inputs has no sums. It rests on their readings alone, so no caveat applies.
            period_caveats += self._caveats(span, period, days, sums) if sums else ()
            result = verdict_with_caveats(value, (span.required, inf), period_caveats)
        row: Row = {
            "metric": metric,
            "first_day": span.first,
            "last_day": span.last,
            "value": value,
            "required": span.required,
            "daylight_coverage": coverage,
            "verdict": result.verdict,
            "reason": " ".join(result.reasons) or None,
            "warnings": " ".join([*result.warnings, *self._warnings(span, period, days, sums)]).strip() or None,
            "under_way": not is_over,
        }
        if sums:
            row |= {name: getattr(sums, name) for name in ("numerator", "denominator", "kwh_per_unit")}
            row |= {"excused_h": sums.excused("hours"), "excused_kwh": sums.excused("lost_kwh")}
            row["shortfall_kwh"] = sums.shortfall_kwh(span.required) if is_over else None
        if sums and history.span and not is_over and metric != "dc_energy_kwh":
            typical = undisturbed_days(self.records, self.rows, history.days, metric)
            row["spare_downtime_h"] = spare_hours(sums, span, typical, history.span[1], metric)
        if value is not None and result.verdict != "invalid":
            row |= payments(value, span.required, sums, guarantee)
            row["provisional"] = sums and provisional(sums, span.required, bounds(period_caveats), guarantee)
        return row | {"currency": guarantee.currency or None}, sums

    @cached_property
    def _missing_input(self) -> str | None:
        """What the guarantee's terms need and the plant does not have, as the reason for an invalid verdict."""
        guarantee, basis = self.guarantee, self.history.basis
        source = guarantee.module_temperature if self.metric in CORRECTED else None
        if self._factors is None:
            return f"inverter_weights needs each inverter's power, and its {guarantee.inverter_weights} in equipment."
        if source == "measured" and basis.module_temperature != "measured":
            return "Module temperature is not measured. Add t_module, or set tracking.module_temperature: measured."
        if source == "modelled" and "t_ambient" not in self.history.plant.channels:
            return "Module temperature cannot be modelled without a t_ambient channel."
        return None

    def _coverage(self, span: Span, period: Period) -> float:
        """The share of the period's daylight in which all inputs of this metric are valid."""
        known = (IRRADIATION.filter(pl.col("weight").is_not_null()).sum() / IRRADIATION.sum()).fill_nan(1)
        share = 1 if self.metric in (*AMOUNTS, *OF_DEVICES) else self.records.filter(span.covers).select(known).item()
        return coverage_of(period, self.metric) * min(float(share), 1)

    def _why_invalid(
        self, period: Period, value: float | None, sums: Settlement | None, coverage: float, is_over: bool
    ) -> str | None:
        """Why the period can have no verdict, whatever its figure is. None if it can have one."""
        min_coverage_pct = self.guarantee.min_coverage_pct
        if self._missing_input or not is_over:
            return self._missing_input or "The data ends before the period does."
        if value is None:
            if (sums and sums.excused("weight")) or (self.treatment and period.excused_h and not sums):
                return "All of the period is excused."
            return period.reason or f"The plant lacks the inputs for {self.metric}."
        if period.irradiance_source == "clear_sky" and self.metric not in AC_AMOUNTS:
            return "Irradiance is not measured."
        if 100 * coverage < min_coverage_pct - 1e-9:
            return (
                f"{100 * coverage:.1f} % of daylight has valid data, and {min_coverage_pct:g} % is needed. Add "
                "the missing data, or agree on a lower min_coverage_pct."
            )
        return None

    def _caveats(self, span: Span, period: Period, days: pl.DataFrame, sums: Settlement) -> Iterator[Caveat]:
        """Every caveat about the evidence of one period."""
        history, metric, episodes = self.history, self.metric, self.history.dated_episodes
        inferred = episodes.filter("inferred", ~pl.col("status").is_in(["confirmed", "rejected"]))
        records, rows = self.records.filter(span.covers), self.rows.filter(span.covers)
        yield from caveats.finding_caveats(period, metric, history.findings, history.basis)
        yield from caveats.daily_caveats(days, period, self.guarantee, history.findings, episodes, history.plant)
        yield from caveats.inferred_caveats(records, rows, sums, period, metric, inferred)
        yield from caveats.missing_input_caveats(records, metric)
        if self.treatment:
            labelled = excuses.Labelled(rows, sums, partial(self.settled, span, period))
            inverters = history.equipment.filter(kind="inverter")["id"].to_list()
            yield from excuses.unclear_entry_caveats(
                labelled, self.guarantee, history.findings, inverters, history.plant
            )
            yield from excuses.excuse_caveats(labelled, self.guarantee)
        if self._as_modelled:
            yield from caveats.temperature_caveats(sums.value, self._as_modelled.settled(span).value)

    @cached_property
    def _as_modelled(self) -> "Judge | None":
        """The same guarantee with modelled module temperature, if a sensor is used and the contract names neither."""
        is_unstated = self.metric in CORRECTED and not self.guarantee.module_temperature
        if not (is_unstated and self.history.basis.module_temperature == "measured"):
            return None
        return Judge(self.guarantee.model_copy(update={"module_temperature": "modelled"}), self.history)

    def _warnings(self, span: Span, period: Period, days: pl.DataFrame, sums: Settlement | None) -> Iterator[str]:
        """What a reviewer should know of one period, though it does not bear on the verdict."""
        history, plant = self.history, self.history.plant
        yield from outage_gap_warnings(days.filter(pl.col("day") <= history.days["day"].max()), plant)
        yield from source_warnings(period, self.metric)
        yield from (*unused_in_guarantee(plant, self.guarantee), *unused_in_plant(plant, history.sensors))
        yield from review_warnings(period, self.metric, bool(self.treatment), history.dated_episodes, plant)
        yield from excuses.category_warnings(sums, self.guarantee, history.episodes) if sums and self.treatment else ()
        if span.part < 1 and self.metric in AMOUNTS:
            yield f"The contract covers {100 * span.part:.1f} % of this period, so the threshold is cut alike."
        yield from kinds_of_finding(period, history.findings)


def guarantee_verdicts(history: History) -> dict[Table, pl.DataFrame]:
    """The tables `guarantees`, `guarantee_events` and `guarantee_categories`, for every period of every guarantee."""
    rows, events, categories = list[Row](), [frame(GUARANTEE_EVENTS)], [frame(GUARANTEE_CATEGORIES)]
    devices = history.episodes.select("id", "equipment")
    for name, guarantee in history.plant.guarantees.items():
        judge = Judge(guarantee, history)
        for row, sums in judge.periods():
            rows.append(row | {"guarantee": name})
            if sums:
                key = {"guarantee": pl.lit(name), "first_day": pl.lit(row["first_day"])}
                with_devices = sums.events.join(devices, on="id", how="left", maintain_order="left")
                events.append(conformed(GUARANTEE_EVENTS, with_devices.with_columns(**key)))
                by_category = _by_category(sums.events, _unknown_hours(judge, row))
                categories.append(conformed(GUARANTEE_CATEGORIES, by_category.with_columns(**key)))
    return {
        GUARANTEES: frame(GUARANTEES, rows),
        GUARANTEE_EVENTS: pl.concat(events),
        GUARANTEE_CATEGORIES: pl.concat(categories),
    }


def _unknown_hours(judge: Judge, row: Row) -> float:
    """An estimate of the period's hours above the irradiance threshold that have no data.

    The daylight without data is taken to have been as bright as the rest.
    """
    covers, days = pl.col("day").is_between(pl.lit(row["first_day"]), pl.lit(row["last_day"])), judge.history.days
    coverage = days.filter(covers).select(pl.col("daylight_coverage").fill_null(0).mean()).item()
    return (
        float(judge.records.filter(covers)["hours"].sum()) * (1 / coverage - 1)
        if coverage and coverage < _COMPLETE_COVERAGE
        else 0.0
    )


def _by_category(events: pl.DataFrame, unknown_hours: float) -> pl.DataFrame:
    """The hours and the lost energy of each category, and the excused part of both."""
    gaps = pl.DataFrame({"category": UNKNOWN, "hours": unknown_hours}).filter(pl.col("hours") > 0)
    share, lost = pl.col("excused_share"), pl.col("lost_kwh")
    return (
        pl.concat([events, gaps], how="diagonal")
        .group_by("category")
        .agg(
            pl.sum("hours"),
            pl.when(lost.count() > 0).then(lost.sum()),
            excused_h=(share * pl.col("hours")).sum(),
            excused_kwh=(share * lost).sum(),
        )
        .sort("category")
    )
