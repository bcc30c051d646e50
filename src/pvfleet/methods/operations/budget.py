"""Each month from the budget to the meter."""

from calendar import monthrange
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.events import on_days
from pvfleet.methods.operations.budget_parts import with_parts_of_other
from pvfleet.methods.trends.basis import Basis
from pvfleet.schemas.base import HOUR, first_instant
from pvfleet.schemas.commercial import Budget
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.operations import BUDGET

_LOSSES = ("outage_kwh", "curtailment_kwh", "soiling_kwh")
_WHOLE_SHARE = 0.995
"""A month of the model is a budget only if it has this share of its hours. The first and the last day of data count as
whole days with this share of their daylight."""
_MIN_MEASURED_DAYS = 3
"""A month's gaps are filled from its measured means if it has this many days of data, and otherwise from the budget."""
_MIN_RUNNING_SHARE = 0.7
"""Missing irradiation is worked out from the energy only while more than this share of the plant runs. The energy of
less says little of it."""
_MAX_COUNTER_DIFFERENCE_SHARE = 0.1
"""A month's measured energy is the counter's unless that differs from summed power by more than this share. It then has
another unit, or is of another meter."""
_MIN_OUTAGE_DAY_COVERAGE = 0.5
"""A day shows how much of the plant ran in a declared outage if more than this share of its daylight has data."""
_MIN_NOTED_SHARE = 0.001
"""A month's `note` names an estimate that exceeds this share of its irradiation, its energy or its budget."""
_HALF_DAYLIGHT_S = 6 * HOUR  # for a declared outage, daylight is taken as this long on either side of noon


@dataclass(frozen=True)
class _MonthBudget:
    kwh: float
    irradiation: float | None
    """In kWh/m², in the plane of the array."""
    source: str


@dataclass(frozen=True)
class _Totals:
    """A month's totals of the daily sums.

    `weight` and the coverages are in days. `energy` and `irradiation` are those of the records that have both.
    """

    weight: float
    energy_kwh: float
    irradiation_kwh_m2: float
    energy: float
    irradiation: float
    energy_coverage: float
    irradiance_coverage: float
    daylight_coverage: float
    counter_excess_kwh: float


def budget_table(
    sums: pl.DataFrame, losses: pl.DataFrame, model: pl.DataFrame, plant: Plant, basis: Basis
) -> pl.DataFrame:
    """The table `budget`: each month's bridge from the budget to the meter, in kWh.

    budget + weather − outage − curtailment − soiling − other = measured
    weather = budget × (measured / budgeted irradiation − 1), and `other` closes the sum.

    Takes `daily_sums`, the table `losses` and the model's hours. The budget falls by `degradation_pct_per_year` of the
    first year's after each full year, counted in calendar months from that of its `start`.
    """
    if basis.first_day is None or "power" not in plant.channels:
        return frame(BUDGET)
    settings, (first, last) = plant.budget or Budget(), basis.span
    year, start = _typical_year(settings, model), first_instant(settings.start).date() if settings.start else first
    lost = {row["month"]: row for row in losses.iter_rows(named=True)}
    days = _with_gaps(sums.filter(pl.col("day").is_between(first, last)), plant)
    resized = [event.days for event in plant.declared("capacity_change")]
    rows = []
    for (month,), days_of_month in (
        days.with_columns(month=pl.col("day").dt.month_start()).partition_by("month", as_dict=True).items()
    ):
        if typical := year.get(month.month):
            age = max((12 * (month.year - start.year) + month.month - start.month) // 12, 0)
            factor = 1 - abs(settings.degradation_pct_per_year) / 100 * age
            aged = _MonthBudget(typical.kwh * factor, typical.irradiation, typical.source)
            month_losses = {name: lost.get(month, {}).get(name, 0.0) for name in _LOSSES}
            is_resized = days_of_month.select(on_days(resized).any()).item()
            row = _month(month, days_of_month, aged, month_losses, basis, is_resized)
            rows.append(row.with_columns(aged=pl.lit(factor, pl.Float64), is_resized=is_resized))
    return with_parts_of_other(pl.concat(rows), losses, model, plant, basis) if rows else frame(BUDGET)


def _typical_year(settings: Budget, model: pl.DataFrame) -> dict[int, _MonthBudget]:
    """The first year's budget by the month's number, from the plant file or else from the model.

    A model of several years gives their mean, and a month that it lacks has no budget.
    """
    if settings.monthly_kwh:
        irradiation = settings.monthly_irradiation_kwh_m2 or [0.0] * 12
        return {
            n + 1: _MonthBudget(kwh, irradiation[n] or None, "plant_file") for n, kwh in enumerate(settings.monthly_kwh)
        }
    hours = pl.col("seconds") / HOUR
    months = (
        model.filter(pl.col("section").is_null())
        .group_by(month=pl.col("time").dt.truncate("1mo"))
        .agg(
            kwh=(pl.col("power") * hours).sum(),
            irradiation=(pl.col("poa").clip(0) * hours / 1000).sum(),
            hours=hours.sum(),
        )
    )
    # A model often lacks 29 February, even in a leap year.
    day_count = pl.col("month").dt.month_end().dt.day().clip(None, 28 + 3 * (pl.col("month").dt.month() != 2))
    whole = months.filter(pl.col("hours") >= _WHOLE_SHARE * 24 * day_count)
    means = whole.group_by(pl.col("month").dt.month()).agg(pl.mean("kwh", "irradiation"))
    return {
        month: _MonthBudget(max(kwh, 0), irradiation or None, "model") for month, kwh, irradiation in means.iter_rows()
    }


def _with_gaps(days: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """Adds the shares of each day's daylight that have `only_energy`, `only_irradiance` or `neither`.

    `running` is the share of the plant that ran in those gaps. `weight` is how far the day counts. It is 1, except that
    the first and the last day count only as far as they have data.
    """
    energy, irradiance, both = (
        pl.col(f"{name}_coverage").fill_null(0) for name in ("energy", "irradiance", "daylight")
    )
    either = (energy + irradiance - both).clip(pl.max_horizontal(energy, irradiance), 1)
    is_edge = (pl.col("day") == pl.col("day").min()) | (pl.col("day") == pl.col("day").max())
    weight = pl.when(is_edge & (either < _WHOLE_SHARE)).then(either).otherwise(1.0)
    return days.with_columns(
        weight=weight,
        only_energy=either - irradiance,
        only_irradiance=either - energy,
        neither=weight - either,
        running=pl.min_horizontal(
            1 - pl.col("stood_still") - pl.col("partly_down"), *_in_declared_outages(days, plant)
        ),
    )


def _in_declared_outages(days: pl.DataFrame, plant: Plant) -> Iterator[pl.Expr]:
    """For each declared outage, the share of the plant that ran on each day.

    The level during the outage is the yield of its days with data, over that of the days outside all outages. Without
    such a day, the level is 0 for an outage of the whole plant, and 1 for one that names its equipment.
    """
    day, outages = pl.col("day"), plant.declared("outage")
    yields = (pl.sum("energy") / pl.sum("irradiation")).fill_nan(None)
    typical = days.filter(~on_days(event.days for event in outages)).select(yields).item()
    for event in outages:
        start, end = event.bounds
        assert end
        noon = day.cast(pl.Datetime) + pl.duration(hours=12)
        until, since = (
            (pl.lit(edge) - noon).dt.total_seconds().clip(-_HALF_DAYLIGHT_S, _HALF_DAYLIGHT_S) for edge in (end, start)
        )
        covers = (until - since) / (2 * _HALF_DAYLIGHT_S)
        seen = days.filter(covers == 1, pl.col("daylight_coverage") > _MIN_OUTAGE_DAY_COVERAGE).select(yields).item()
        level = min(max(seen / typical, 0), 1) if typical and seen is not None else float(bool(event.equipment))
        # Without a meter, the inverter that says nothing is the one that is down.
        yield 1 - covers * pl.when(pl.col("partial_energy_kwh") > 0).then(1).otherwise(1 - level)


def _month(
    month: date, days: pl.DataFrame, budget: _MonthBudget, lost: dict[str, float], basis: Basis, is_resized: bool
) -> pl.DataFrame:
    """One month's row of the bridge, with its gaps filled and a note on each estimate.

    A month that the data covers only in part gets that share of its budget.
    """
    (total,) = rows_as(_Totals, days.select(pl.selectors.float().sum()))
    length = monthrange(month.year, month.month)[1]
    share, notes = total.weight / length, []
    if round(total.weight, 1) < length:
        notes.append(f"The budget is prorated for {in_digits(total.weight, 3)} of {length} days.")
    if is_resized:
        notes.append("The budget is not scaled for the declared capacity_change. Any difference is unexplained.")
    energy = total.energy_kwh
    if abs(total.counter_excess_kwh) <= _MAX_COUNTER_DIFFERENCE_SHARE * abs(energy):
        energy += total.counter_excess_kwh
    else:
        notes.append("The counter disagrees with power, so power is taken.")
    is_measured = basis.irradiance_source not in (None, "clear_sky")
    more_irradiation, more_energy, unmeasured = _filled(days, total, budget, sum(lost.values()), length, is_measured)
    irradiation = total.irradiation_kwh_m2 + more_irradiation if is_measured else None
    if is_measured and more_irradiation > _MIN_NOTED_SHARE * (irradiation or 0):
        notes.append(f"{in_digits(more_irradiation, 3)} kWh/m² of the irradiation are filled in.")
    if not total.energy_coverage and not energy:
        notes.append("The month has no readings of power, so all of its energy is an estimate.")
    elif more_energy > _MIN_NOTED_SHARE * abs(energy):
        notes.append(f"{more_energy:,.0f} kWh of the energy are filled in.")
    if unmeasured > _MIN_NOTED_SHARE * budget.kwh:
        notes.append(
            f"About {unmeasured:,.0f} kWh of the unexplained were lost in outages that lack power or irradiance."
        )
    weather = 0.0
    if irradiation is not None and budget.irradiation and share:
        weather = share * budget.kwh * (irradiation / (share * budget.irradiation) - 1)
    else:
        notes.append(
            f"The weather's part is unexplained: {'the budget has no' if is_measured else 'nothing measures'} "
            "irradiation."
        )
    if basis.irradiance_source in ("ghi", "satellite"):
        notes.append(f"In-plane irradiation is estimated, from {basis.irradiance_source}.")
    measured = energy + more_energy
    row = {
        "month": month,
        "budget_kwh": share * budget.kwh,
        "weather_kwh": weather,
        **lost,
        "other_kwh": share * budget.kwh + weather - sum(lost.values()) - measured,
        "measured_kwh": measured,
        "filled_kwh": more_energy,
        "budget_irradiation_kwh_m2": budget.irradiation and share * budget.irradiation,
        "irradiation_kwh_m2": irradiation,
        "filled_irradiation_kwh_m2": more_irradiation if is_measured else None,
        "share_of_month": min(share, 1),
        "budget_from": budget.source,
        "note": " ".join(notes) or None,
    }
    return frame(BUDGET, [row])


def _filled(
    days: pl.DataFrame, total: _Totals, budget: _MonthBudget, lost: float, length: int, is_measured: bool
) -> tuple[float, float, float]:
    """The irradiation in kWh/m² and the energy in kWh that the gaps lack, and the kWh that outages cost in them.

    Where one of the two is known, the other follows by the month's kWh for each kWh/m². Where neither is, the day is
    taken as the month's mean day. A month with too few days of data takes both figures from the budget. In an
    outage, both go by the share of the plant that is `running`.
    """
    col, runs = pl.col, pl.col("running") == 1
    down = pl.min_horizontal(1 - col("running"), 1 - col("daylight_coverage").fill_null(0))
    if not is_measured:
        known = total.energy_coverage
        daily = total.energy_kwh / known if known >= _MIN_MEASURED_DAYS else budget.kwh / length
        lacking = (col("weight") - col("energy_coverage").fill_null(0)) * col("running")
        return 0.0, daily * days.select(lacking.sum()).item(), daily * days.select(down.sum()).item()
    # In kWh for each kWh/m²: what the plant `made`, and what was `possible` without the losses of the bridge.
    if total.daylight_coverage >= _MIN_MEASURED_DAYS and total.irradiation > 0 and total.energy > 0:
        made, possible = total.energy / total.irradiation, (total.energy + lost) / total.irradiation
    else:
        made = possible = budget.kwh / budget.irradiation if budget.irradiation else 0.0
    seen = total.irradiance_coverage
    mean_day = total.irradiation_kwh_m2 / seen if seen >= _MIN_MEASURED_DAYS else (budget.irradiation or 0) / length
    unpaired_energy, unpaired_irradiation = (
        (col(whole).fill_null(0) - col(paired).fill_null(0)).clip(0)
        for whole, paired in (("energy_kwh", "energy"), ("irradiation_kwh_m2", "irradiation"))
    )
    both = col("daylight_coverage").fill_null(0)
    from_energy = (unpaired_energy * col("only_energy") / (col("energy_coverage") - both)).fill_nan(0) / (possible or 1)
    is_inferable = (col("running") > _MIN_RUNNING_SHARE) & (possible > 0)
    inferred = pl.when(is_inferable).then(from_energy / col("running")).otherwise(col("only_energy") * mean_day)
    measured = (
        (unpaired_irradiation * col("only_irradiance") / (col("irradiance_coverage") - both)).fill_nan(0).fill_null(0)
    )
    # The irradiation in kWh/m² of the time that has only energy, and of the time that has only irradiance.
    inferred, measured = (pl.when(value.is_finite()).then(value).otherwise(0) for value in (inferred, measured))
    rate = pl.when(runs).then(made).otherwise(possible * col("running"))
    sums = days.select(
        (inferred + col("neither") * mean_day).sum().alias("irradiation"),
        (rate * (measured + col("neither") * mean_day)).sum().alias("energy"),
        (down * possible * mean_day).sum().alias("lost"),
    )
    return max(sums["irradiation"][0], 0.0), max(sums["energy"][0], 0.0), sums["lost"][0]
