"""The caveats about the evidence for a guaranteed figure.

A caveat has two factors. The true figure lies between them times the computed one, and without them it may be anything.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from math import inf

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.caveats import Caveat, bounds_up_to
from pvfleet.methods.events import on_days
from pvfleet.methods.guarantees.settlement import Settlement
from pvfleet.methods.guarantees.terms import ENERGY, IRRADIATION
from pvfleet.methods.sensors.irradiance_bounds import MAX_DISAGREEMENT_SHARE
from pvfleet.methods.sensors.meter_check import meter_caveats
from pvfleet.methods.trends.basis import Basis
from pvfleet.schemas.guarantees import AMOUNTS, OF_DEVICES, Guarantee
from pvfleet.schemas.plant import Plant

_UNCHECKED_IRRADIANCE_ERROR = 0.05
"""Irradiance that no second sensor can check may be off by this share in a guarantee's caveats. That holds for a lone
pyranometer that drifts or is shaded, and for another source that stands in for one."""
NEGLIGIBLE_SHARE = 0.001
"""Gaps, stand-in data and differences between sensors give a guarantee no caveat or warning up to this share."""
AC_AMOUNTS = ("energy_kwh", "final_yield_h")
_BAD_DATA = "declare those readings as bad_data under events"
IS_OVERRULED = (pl.col("status") == "rejected") | (pl.col("kind") != pl.col("detected_as"))
# For each kind of inferred event: its column in `operating`, what is said of it, and the remedy.
_INFERRED = {
    "outage": (
        "inferred_share",
        "counts as downtime, though no reading shows it",
        "Confirm or reject it with pvfleet review.",
    ),
    "snow": (
        "snowed_share",
        "stood the plant still, and does not count as downtime",
        "Confirm it with pvfleet review, or enter the standstill in the log as an outage.",
    ),
    "underperformance": (
        "dropped_share",
        "does not count as downtime, though no inverter shows that all of them ran",
        "Add the inverters' power. Or confirm it with pvfleet review, or give it --kind outage.",
    ),
}


@dataclass(frozen=True)
class Period:
    """What a verdict needs of a period's row of `performance.ratio.figures`. `period_end` is the day after its last."""

    period_start: date
    period_end: date
    value: float | None
    """The guaranteed metric on the plant's settings, before the guarantee's terms are applied."""
    reason: str | None
    irradiance_source: str | None
    daylight_coverage: float
    energy_coverage: float
    filled: float
    excused_h: float | None
    energy_kwh: float | None
    counter_energy_kwh: float | None
    partial_energy_kwh: float | None
    irradiation: float
    least_irradiation: float
    most_irradiation: float
    ghi_irradiation: float | None
    satellite_irradiation: float | None
    note: str | None
    availability_tracker_coverage: float | None
    dc_in_service_coverage: float | None
    dc_power_coverage: float


def overlapping(findings: pl.DataFrame, period: Period) -> pl.DataFrame:
    """The findings or events that overlap the period, each with the `share` of the period's days that it spans."""
    start, end = period.period_start, period.period_end
    days = pl.col("last_day").clip(None, end - timedelta(days=1)) - pl.col("first_day").clip(start)
    return findings.with_columns(share=(days.dt.total_days() + 1) / (end - start).days).filter(pl.col("share") > 0)


def coverage_of(period: Period, metric: str) -> float:
    """The share of the period's daylight that has the data for this metric. Energy and yield need no irradiance."""
    if metric in OF_DEVICES:
        return period.daylight_coverage * (getattr(period, f"{metric}_coverage") or 0)
    if metric == "dc_energy_kwh":
        return period.dc_power_coverage
    return period.energy_coverage if metric in AC_AMOUNTS else period.daylight_coverage


def rests_on_irradiance(metric: str) -> bool:
    """Whether the metric is a PR or an index."""
    return metric.startswith(("pr", "index"))


def _channels_behind(metric: str, irradiance_channel: str) -> list[str]:
    """The channels that a metric rests on."""
    channels = ["power", "energy"]
    if metric == "dc_energy_kwh":
        channels.append("power_dc")
    if metric not in AMOUNTS:
        channels.append(irradiance_channel)
    if rests_on_irradiance(metric) and metric not in ("pr", "pr_bifacial"):
        channels.append("t_module")
    return channels


def finding_caveats(period: Period, metric: str, findings: pl.DataFrame, basis: Basis) -> Iterator[Caveat]:
    """The caveats from the period's findings, and from the sources of its irradiance.

    An implausible unit, a counter that disagrees with the power, or a battery may move the figure by any amount. The
    days of a covered pyranometer are left out, and may have been days without output. Only a PR or an index gets the
    caveats on the accuracy of irradiance and on the plant's size.
    """
    during, irradiance_channel = overlapping(findings, period), str(basis.irradiance_source)
    channels = _channels_behind(metric, irradiance_channel)
    is_relevant = pl.col("channel").is_in(channels) | (pl.col("channel").is_null() & rests_on_irradiance(metric))
    for message in during.filter(is_relevant, kind="implausible_unit")["message"]:
        yield Caveat(message, f"Correct the unit, or {_BAD_DATA}.")
    if not metric.startswith(("avail", "dc_")):
        for message in during.filter(kind="energy_mismatch")["message"]:
            yield Caveat(message, "Correct the one that is wrong, or leave it out.")
    if metric in AMOUNTS:
        return
    if during.filter(kind="storage").height:
        yield Caveat("The meter shows power in the dark, as from a battery.", "Name the array's own meter as power.")
    stand_in_share = ((period.ghi_irradiation or 0) + (period.satellite_irradiation or 0)) / period.irradiation
    if stand_in_share > NEGLIGIBLE_SHARE and rests_on_irradiance(metric):
        yield Caveat(
            f"Another source stands in for {100 * stand_in_share:.1f} % of the irradiation, which may move the figure "
            f"by {100 * _UNCHECKED_IRRADIANCE_ERROR * stand_in_share:.1f} %.",
            f"Agree on that source, or {_BAD_DATA}.",
            1 - _UNCHECKED_IRRADIANCE_ERROR * stand_in_share,
            1 + _UNCHECKED_IRRADIANCE_ERROR * stand_in_share,
        )
    if not stand_in_share and (covered := min(float(during.filter(kind="sensor_covered")["share"].sum()), 1)):
        yield Caveat(
            f"The pyranometer is covered on {100 * covered:.0f} % of the days, on which the array may have been too.",
            f"Use another sensor's irradiance for those days, or {_BAD_DATA}.",
            1 - covered,
            1,
        )
    if rests_on_irradiance(metric):
        yield from _pyranometer_caveats(period, during.filter(channel=irradiance_channel), basis)
        yield from _added_inverter_caveats(period, findings)


def daily_caveats(
    days: pl.DataFrame,
    period: Period,
    guarantee: Guarantee,
    findings: pl.DataFrame,
    episodes: pl.DataFrame,
    plant: Plant,
) -> Iterator[Caveat]:
    """The caveats from the period's `daily_sums`: the meter against the inverters, and gaps.

    Energy is not made up for gaps, so it may be higher by their share. A ratio takes the gaps to be like the rest of
    the period. That only warns, since `min_coverage_pct` allows gaps, unless something shows that they were outages.
    """
    metric, allows_excuses = guarantee.metric, bool(guarantee.treatment(plant.availability.excused))
    if not metric.startswith(("availability", "dc_")):
        yield from meter_caveats(days.select(pl.median("meter_ratio")).item())
    coverage = coverage_of(period, metric)
    if coverage >= 1 - NEGLIGIBLE_SHARE:
        return
    gaps, remedy = f"{100 * (1 - coverage):.1f} % of daylight lacks valid data", "Add the missing data."
    with_zeros = f"{remedy} Power that was not made is 0, and it needs irradiance beside it."
    if metric in AMOUNTS:
        yield Caveat(f"{gaps}, and no energy is made up for it.", with_zeros, 1, 1 / coverage if coverage else inf)
        return
    down_in_gaps = _downtime_in_gaps(guarantee, allows_excuses, findings, episodes, plant)
    share = days.select(down_in_gaps.sum()).item() / (period.period_end - period.period_start).days
    if share > NEGLIGIBLE_SHARE:
        what = (
            f"{100 * share:.1f} % of daylight lacks data during a declared outage, for a silent inverter, or while "
            "the meter or the inverters show an outage."
        )
        yield Caveat(what, with_zeros, 1 - share, 1)
    yield Caveat(f"{gaps}, and the figure takes that time to be like the rest.", remedy, coverage, 1, is_binding=False)


def _downtime_in_gaps(
    guarantee: Guarantee, allows_excuses: bool, findings: pl.DataFrame, episodes: pl.DataFrame, plant: Plant
) -> pl.Expr:
    """The share of each day's daylight that has no valid data, and may have been downtime that is not excused.

    All of a day's gaps count during a logged outage that is not excused, or a gap in an inverter's data. On other days,
    the gaps count in which the meter or the inverters show an outage, unless that is excused or a review overruled it.
    """
    logged = [(e.days, allows_excuses and guarantee.excuses(e.category, e.excused)) for e in plant.declared("outage")]
    suspect_days = [span for span, is_excused in logged if not is_excused]
    suspect_days += findings.filter(kind="gap", channel="inverter_power").select("first_day", "last_day").rows()
    cleared_days = [span for span, is_excused in logged if is_excused]
    has_excuse = pl.col("excused") | pl.col("category").is_in(guarantee.excused or []).fill_null(False)
    is_cleared = IS_OVERRULED | (has_excuse & pl.col("review").is_not_null() & allows_excuses)
    cleared = episodes.filter(is_cleared, pl.col("equipment").is_null(), detected_as="outage")
    cleared_days += cleared.select("first_day", "last_day").rows()
    seen_down = (pl.col("stood_still") + pl.col("partly_down")) * ~on_days(cleared_days)
    return pl.when(on_days(suspect_days)).then(1 - pl.col("daylight_coverage").fill_null(0)).otherwise(seen_down)


def inferred_caveats(
    records: pl.DataFrame, rows: pl.DataFrame, sums: Settlement, period: Period, metric: str, episodes: pl.DataFrame
) -> Iterator[Caveat]:
    """The caveats from inferred events, for an availability or `index_in_service`.

    An inferred outage may be none, and what is taken for snow or for underperformance may be an outage. Each caveat
    reaches to the figure with that time counted the other way. Takes the period's `weighted_records`, its rows of
    downtime and its sums. `episodes` are the inferred events that nobody has confirmed or rejected.
    """
    if not (metric.startswith("availability") or metric == "index_in_service"):
        return
    # The time in service is an availability's numerator, and this index's denominator.
    in_service = sums.net_denominator if metric == "index_in_service" else sums.credited_numerator
    # Outages weigh what the contract says, such as the inverters' ratings.
    down = rows.filter(kind="outage").group_by("time").agg(down_weight=pl.sum("weight"))
    records = records.join(down, on="time", how="left")
    for kind, (share, what, remedy) in _INFERRED.items():
        weight = (pl.col("down_weight") / pl.col("down_share")).fill_nan(0) if kind == "outage" else pl.col("weight")
        if (amount := float(records.select((weight * pl.col(share)).sum()).item())) > 0:
            events = overlapping(episodes.filter(kind=kind), period).select("id", "first_day", "last_day").rows()
            names = listed(f"{name} ({first} to {last})" for name, first, last in events)
            factor = (in_service + amount * (1 if kind == "outage" else -1)) / in_service if in_service > 0 else inf
            factor = 1 / max(factor, 1e-9) if metric == "index_in_service" else factor
            yield Caveat(f"The inferred {kind} {names} {what}.", remedy, *bounds_up_to(max(factor, 0)))


def missing_input_caveats(records: pl.DataFrame, metric: str) -> Iterator[Caveat]:
    """The caveat for `weighted_records` that lack only a further input of this metric, such as rear irradiance.

    Power and irradiance still show how the plant did in them. So the caveat is as large as the uncorrected PR, or the
    share of irradiation in service, differs with and without those records.
    """
    is_complete = pl.col("weight").is_not_null()
    delivered = IRRADIATION * (1 - pl.col("down_share")) if metric.startswith("availability") else ENERGY
    share = records.select(IRRADIATION.filter(is_complete).sum() / IRRADIATION.sum()).item()
    if metric not in AMOUNTS and 0 < share < 1 - NEGLIGIBLE_SHARE:
        factor = records.select((delivered.sum() / delivered.filter(is_complete).sum() * share).fill_nan(1)).item()
        yield Caveat(
            f"{100 * (1 - share):.1f} % of the irradiation lacks an input of {metric}. With that time, the figure "
            f"would move by about {100 * (factor - 1):+.1f} %.",
            "Add the missing readings.",
            *bounds_up_to(factor),
        )


def temperature_caveats(measured: float | None, modelled: float | None) -> Iterator[Caveat]:
    """The caveat for a corrected PR whose contract does not say which module temperature it means.

    Takes the figure with each temperature. A correction by the sensor forgives modules that run hot, so the caveat
    reaches to the figure with the modelled one. If that cannot be had, it only warns.
    Source: 7.8.4 and 7.8.5 of the Bahrain guidelines.
    """
    remedy = "Say in the guarantee's module_temperature which the contract means."
    if not (measured and modelled):
        what = "It is corrected by the modules' own temperature, which forgives modules that run hot."
        yield Caveat(what, remedy, is_binding=False)
    elif abs(modelled / measured - 1) > NEGLIGIBLE_SHARE:
        what = f"With modelled module temperature in place of the sensor's, the figure is {100 * modelled:.2f} %."
        yield Caveat(what, remedy, *bounds_up_to(modelled / measured))


def _pyranometer_caveats(period: Period, findings: pl.DataFrame, basis: Basis) -> Iterator[Caveat]:
    """The caveats for pyranometers that disagree, drift or are shaded.

    Where they disagree, the true irradiation may be the least or the most that they allow. Drift and shade get a fixed
    allowance, times their share of the period. Shade can only have raised the figure.
    """
    low, high = period.irradiation / period.most_irradiation, period.irradiation / period.least_irradiation
    if (off := max(1 - low, high - 1)) > NEGLIGIBLE_SHARE:
        yield Caveat(
            f"The pyranometers are over {100 * MAX_DISAGREEMENT_SHARE:g} % apart, so their mean may be off by "
            f"{100 * off:.1f} %.",
            f"Find the wrong one, and {_BAD_DATA}.",
            low,
            high,
        )
    faults = findings.filter(pl.col("kind").is_in(["sensor_drift", "sensor_shading"]))
    # A drift that peers show is in the bounds above, and names its sensor.
    faults = faults if basis.pyranometers < 2 else faults.filter(pl.col("sensor").is_null())
    for kind, share in faults.select("kind", "share").iter_rows():
        is_drift = kind == "sensor_drift"
        yield Caveat(
            f"The pyranometer {'drifts' if is_drift else 'is shaded'}, which may move the figure by "
            f"{100 * _UNCHECKED_IRRADIANCE_ERROR * share:.1f} %.",
            "Correct its readings by a calibration, or use another sensor.",
            1 - _UNCHECKED_IRRADIANCE_ERROR * share,
            1 + _UNCHECKED_IRRADIANCE_ERROR * share * is_drift,
        )


def _added_inverter_caveats(period: Period, findings: pl.DataFrame) -> Iterator[Caveat]:
    """The caveat for each inverter that was added without a change of the nameplate.

    The nameplate may be that of either size. So the figure may be too high on days after the addition, and too low on
    days before it.
    """
    for day in findings.filter(kind="inverter_added")["first_day"].unique().sort():
        yield Caveat(
            f"An inverter was added on {day}, and the nameplate does not follow.",
            "Declare a capacity_change under events.",
            0 if day < period.period_end else 1,
            inf if day > period.period_start else 1,
        )
