"""The headline rate: trend, steps, season, weather and soiling, fitted together to a plant's daily yield."""

from dataclasses import asdict, dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from math import ceil

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.sensors.pyranometer_drift import (
    Drift,
    against_clear_sky,
    against_heating,
    against_horizontal,
    drift_from,
)
from pvfleet.methods.trends.against_peers import PeerTrends, against_peers
from pvfleet.methods.trends.basis import Basis
from pvfleet.methods.trends.by_year import ModuleTrend, speeding_up, year_by_year
from pvfleet.methods.trends.daily import IS_VALID_DAY, MIN_FITTED_DAYS, rain_before, series_of
from pvfleet.methods.trends.decomposition.fit import Decomposition, decompose
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.priors import SEASONS_REPEAT_DAYS, SMALLEST_STEP, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series
from pvfleet.methods.trends.rate import Rate, too_short
from pvfleet.methods.trends.steps import (
    LIKELY_STEP_PROBABILITY,
    SAME_STEP_DAYS,
    SURE_STEP_PROBABILITY,
    CrossChecks,
    step_table,
)
from pvfleet.methods.trends.year_on_year import year_on_year
from pvfleet.methods.years import Kept, rounded_for_reuse
from pvfleet.schemas.events import CHANGES
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.records import FINDINGS
from pvfleet.schemas.tables.trends import (
    DEGRADATION_BY_YEAR,
    DEGRADATION_SETTLING,
    DEGRADATION_STEPS,
    INVERTER_RATES,
    TREND_FIT,
)

_MIN_DAYS_FOR_A_RATE = 90
"""The headline rate needs at least this many usable days."""
_SURE_DRIFT_PROBABILITY = 0.9
"""A pyranometer's drift is established from this probability. Below it there is no `sensor_drift` finding, and the
headline's interval still holds the uncorrected rate."""
_MAX_DRIFT_PER_YEAR = 0.02
"""A drift of this share a year or more is never established. A sensor that seems so fast has failed in another way."""
_REPORTED_DRIFT_PER_YEAR = 0.003
"""The joint fit gives a `sensor_drift` finding for a drift of at least this share a year."""
_SUSPECT_DRIFT_PER_YEAR = _REPORTED_DRIFT_PER_YEAR / 3
"""If in-plane over horizontal irradiance moves by more than this share a year, the clear sky and the modules' heating
are fitted too, to show which sensor drifts."""
_NOTED_DRIFT_PER_YEAR = _REPORTED_DRIFT_PER_YEAR / 6
"""The headline's note names a correction for the pyranometer's drift from this share a year."""
_NOTED_FAULTS_PCT_PER_YEAR = 0.05
"""The headline's note names a correction for faults of single inverters from this many %/year."""
_NOTED_UNUSED_DAYS = YEAR_DAYS / 2
"""The headline's note says so if more than this many days at either end of the data have no usable records."""
_MIN_FIRST_DAY_LEVEL = 0.5  # relative to the middle of the history; it keeps a steep rise from dividing by zero
_MOST_REFITS = 3  # for `degradation_settling`
_REFIT_MARGIN_YEARS = 0.25  # a refit ends at least this long before the data does
_NO_RAIN = "The rain gauge is not used, since it shows no rain, or rain on nearly every day."
_NO_DRIFT = Drift(Mixture.normal(0, 0), 0, 0, 0)


@dataclass(frozen=True)
class JointFit:
    """The headline rate and the tables that come with it. A table is empty where the history is too short for it."""

    rate: Rate
    days: pl.DataFrame = field(default_factory=lambda: frame(TREND_FIT))
    steps: pl.DataFrame = field(default_factory=lambda: frame(DEGRADATION_STEPS))
    years: pl.DataFrame = field(default_factory=lambda: frame(DEGRADATION_BY_YEAR))
    findings: pl.DataFrame = field(default_factory=lambda: frame(FINDINGS))
    inverters: pl.DataFrame = field(default_factory=lambda: frame(INVERTER_RATES))
    settling: pl.DataFrame = field(default_factory=lambda: frame(DEGRADATION_SETTLING))


def joint_fit(daily: pl.DataFrame, inverters: pl.DataFrame, basis: Basis, plant: Plant, kept: Kept) -> JointFit:
    """The headline rate in % of the first day's level a year, with the steps, soiling and years that go with it.

    Takes `daily_yield` and `inverter_yield`. The faults of single inverters are taken out of the valid days' yield. The
    rest is split by the trend model, and its slope is corrected for the pyranometer's drift. A history that is too
    short for a rate still gets its soiling and steps. `kept` may have the refits of earlier years from the last run.
    """
    days, reason = daily.filter(IS_VALID_DAY), too_short(basis)
    too_few = f"The plant ran freely in good irradiance on {days.height} days, which are too few or too close together."
    if days.height < MIN_FITTED_DAYS:
        return JointFit(Rate(days.height, reason=reason or too_few))
    first_day, last_day = basis.span
    series, end = series_of(days, first_day), (last_day - first_day).days + 1.0
    if not reason and (days.height < _MIN_DAYS_FOR_A_RATE or series.span < SEASONS_REPEAT_DAYS):
        reason = too_few
    peers = against_peers(inverters, days, series)
    series = replace(series, values=series.values - peers.faults)
    # What a sensor did before or after the days of the fit has no bearing on it.
    sky = daily.filter(pl.col("day").is_between(days["day"][0], days["day"][-1]) & (not reason))
    rain = rain_before(daily, days["day"])
    parts, horizontal, drift = _fitted(series, sky, rain, end, basis, plant)
    checks = CrossChecks(horizontal, inverters, daily, basis.pyranometers, basis.irradiance_source == "poa")
    steps = step_table(parts, days["day"], first_day, checks, plant)
    table = _daily_table(days, series, parts, drift.slope.mean)
    if reason:
        return JointFit(Rate(days.height, reason=reason), table, steps)
    rate, sensors, to_first_day = _rate(parts, drift, end, basis)
    # What a year-on-year rate keeps, and this one does not.
    taken_out = peers.faults + parts.steps * bool(steps.height) - parts.soiling
    explained = _yearly_change(series, taken_out) - drift.slope.mean * _is_established(drift)
    explained_pct = to_first_day * explained + _effect_of_corrections(daily, days)
    remarks = _remarks(steps, drift, days["day"], basis, to_first_day * _yearly_change(series, peers.faults))
    remarks += [_NO_RAIN] * ("rain" in plant.channels and rain is None)
    rate = replace(rate, note=" ".join(remarks) or None, explained_pct_per_year=explained_pct)
    trend = ModuleTrend(parts, sensors, horizontal if drift.chance >= _SURE_DRIFT_PROBABILITY else None)
    return JointFit(
        rate,
        table,
        steps,
        year_by_year(trend, series.time, first_day),
        frame(FINDINGS, [*_drift_findings(drift, basis), *speeding_up(trend, first_day)]),
        frame(
            INVERTER_RATES, [_of_inverter(name, peers, parts.slope + sensors, to_first_day) for name in peers.slopes]
        ),
        _settling(days, peers.faults, sky, rain, rate, basis, plant, kept),
    )


def _effect_of_corrections(daily: pl.DataFrame, valid_days: pl.DataFrame) -> float:
    """The year-on-year rate of the uncorrected yield less that of the normalised yield, in %/year."""
    corrected = year_on_year(valid_days.with_columns(plain="normalized")).rate_pct_per_year
    uncorrected = year_on_year(daily).rate_pct_per_year
    return 0 if corrected is None or uncorrected is None else uncorrected - corrected


def _rate(parts: Decomposition, drift: Drift, end: float, basis: Basis) -> tuple[Rate, Mixture, float]:
    """The rate in %/year, the correction of its slope for the sensors, and the factor from a slope to a rate.

    A slope b of the logarithm over T years is relative to the level in the middle, so the rate is 100·b / (1 − b·T/2).
    If the drift is not established, the interval is stretched to hold the uncorrected rate.
    """
    sensors = drift.slope + Mixture.normal(0, basis.sensor_doubt_pct_per_year / 100)
    slope = parts.slope + sensors
    to_first_day = 100 / max(1 - slope.mean * end / YEAR_DAYS / 2, _MIN_FIRST_DAY_LEVEL)
    ends = [*slope.interval()] if _is_established(drift) else [*slope.interval(), parts.slope.mean]
    rate = Rate(len(parts.line), to_first_day * slope.mean, to_first_day * min(ends), to_first_day * max(ends))
    return rate, sensors, to_first_day


def _yearly_change(series: Series, values: Floats) -> float:
    """The mean change of the values from a year before."""
    later = series.time >= series.time[0] + YEAR_DAYS
    return float(np.mean(values[later] - np.interp(series.time[later] - YEAR_DAYS, series.time, values)))


def _is_established(drift: Drift) -> bool:
    return drift.chance >= _SURE_DRIFT_PROBABILITY and abs(drift.slope.mean) < _MAX_DRIFT_PER_YEAR


def _settling(
    days: pl.DataFrame,
    faults: Floats,
    sky: pl.DataFrame,
    rain: Floats | None,
    rate: Rate,
    basis: Basis,
    plant: Plant,
    kept: Kept,
) -> pl.DataFrame:
    """The table `degradation_settling`: the rate from the first two years of data, from more of them, and from all.

    The refits are not blind, since the healthy shape and the inverters' `faults` come from the whole history.
    """
    (first_day, last_day), rows = basis.span, []
    years = np.arange(2, (last_day - first_day).days / YEAR_DAYS - _REFIT_MARGIN_YEARS)
    stride = ceil(len(years) / _MOST_REFITS) or 1
    sensor_uncertainty = rounded_for_reuse(basis.sensor_doubt_pct_per_year, len(years) + 1, digits=2)
    for end in np.ceil(YEAR_DAYS * years[::stride]):
        until = first_day + timedelta(days=end - 1)
        if (count := (days["day"] <= until).sum()) < _MIN_DAYS_FOR_A_RATE:
            continue
        if (early := series_of(days.head(int(count)), first_day)).repeats:
            inputs = (
                replace(early, values=early.values - faults[: len(early.time)]),
                sky.filter(pl.col("day") <= until),
                None if rain is None else rain[: len(early.time)],
                end,
                replace(basis, last_day=until, sensor_doubt_pct_per_year=sensor_uncertainty),
                plant,
            )
            rows.append(kept(f"until-{until}", inputs, partial(_refit, *inputs)))
    return pl.concat([*rows, _settling_row(rate, last_day)])


def _refit(
    series: Series, sky: pl.DataFrame, rain: Floats | None, end: float, basis: Basis, plant: Plant
) -> pl.DataFrame:
    parts, _, drift = _fitted(series, sky, rain, end, basis, plant)
    return _settling_row(_rate(parts, drift, end, basis)[0], basis.span[1])


def _settling_row(rate: Rate, last_day: date) -> pl.DataFrame:
    return conformed(DEGRADATION_SETTLING, pl.DataFrame([asdict(rate) | {"last_day": last_day}]))


def _of_inverter(name: str, peers: PeerTrends, slope: Mixture, to_first_day: float) -> dict[str, object]:
    """A row of `inverter_rates`. Its rate is the plant's `slope` plus its slope against its peers, in %/year."""
    against = peers.slopes[name] * to_first_day
    rate = slope * to_first_day + Mixture.normal(against.mean, against.deviation)
    return dict(zip(("low95", "high95"), rate.interval(), strict=True)) | {
        "inverter": name,
        "days": peers.days[name],
        "rate_pct_per_year": rate.mean,
        "against_peers_pct_per_year": against.mean,
        "against_peers_u95": np.ptp(against.interval()) / 2,
    }


def _fitted(
    series: Series, sky: pl.DataFrame, rain: Floats | None, end: float, basis: Basis, plant: Plant
) -> tuple[Decomposition, Decomposition | None, Drift]:
    """The fit of the yield, the fit of in-plane over horizontal irradiance if there is one, and the sensor's drift.

    `sky` holds the days of `daily_yield` on which the sensors are compared. A step that one series shows is allowed for
    in the others, where it would otherwise be mistaken for a slope.
    """
    first_day = basis.span[0]
    changes = plant.declared(*CHANGES)
    declared = [float((event.days[0] - first_day).days) for event in changes]
    declared += [(event.days[1] - first_day).days + 1.0 for event in changes if event.end]
    washes = [float((event.days[0] - first_day).days) for event in plant.declared("cleaning")]
    is_sensed = basis.irradiance_source in ("poa", "ghi")
    sky = sky if is_sensed else sky.clear()
    is_lone = is_sensed and basis.pyranometers < 2
    context = Context(
        declared, washes, is_sky_measured=basis.irradiance_source != "clear_sky", has_lone_sensor=is_lone, rain=rain
    )
    parts = decompose(series, end, context)
    shared = _joined(declared, _steps_of(parts, LIKELY_STEP_PROBABILITY))
    horizontal = against_horizontal(sky, first_day, end, shared)
    if more := _joined(shared, _steps_of(horizontal, SURE_STEP_PROBABILITY))[len(shared) :]:
        parts = decompose(series, end, replace(context, certain_jumps=[*declared, *more]))
    # Sensors that agree with each other need no third opinion.
    is_uncertain = abs(horizontal.slope.mean) > _SUSPECT_DRIFT_PER_YEAR if horizontal else is_lone
    if not (horizontal or is_uncertain):
        return parts, None, _NO_DRIFT
    # A horizontal sensor, if there is one, is what sees the clear sky. It does not share the steps of the yield.
    sky_jumps = [*declared, *more] if horizontal else shared
    clear = against_clear_sky(sky, first_day, end, sky_jumps) if is_uncertain else None
    heating = against_heating(sky, first_day, end, [*shared, *more]) if is_uncertain and horizontal else None
    drift = drift_from(horizontal, clear, heating, end / YEAR_DAYS, basis.pyranometers)
    # A sawtooth already holds the drift.
    left = 1 - is_lone * parts.serviced
    return parts, horizontal, replace(drift, slope=drift.slope * left, chance=drift.chance * left)


def _steps_of(parts: Decomposition | None, chance: float) -> list[float]:
    """The times of the lasting and serviced steps that have at least this probability."""
    steps = [step for step in parts.step_changes if step.kind in ("lasting", "serviced")] if parts else []
    return [step.time for step in steps if step.chance >= chance and abs(step.size) >= SMALLEST_STEP]


def _joined(times: list[float], more: list[float]) -> list[float]:
    """`times`, followed by those of `more` that are other steps. Two series may date one step a few weeks apart."""
    return [*times, *(time for time in more if all(abs(time - other) > SAME_STEP_DAYS for other in times))]


def _daily_table(days: pl.DataFrame, series: Series, parts: Decomposition, drift: float) -> pl.DataFrame:
    """The table `trend_fit`, on a scale on which the straight line starts at 1 and the sensor does not drift."""
    shift = drift * series.time / YEAR_DAYS - parts.line[0] + parts.slope.mean * series.time[0] / YEAR_DAYS
    columns = {
        "corrected": series.values + parts.soiling - parts.season_and_weather + shift,
        "trend": parts.line + shift,
        "level": parts.trend + parts.steps + shift,
        "steps": parts.steps,
        "soiling_ratio": -parts.soiling * (parts.unseen_soiling is None),
    }
    table = days.select("day").with_columns(
        cleaning=parts.cleaning,
        unseen_loss=parts.unseen_soiling,
        **{name: np.exp(logarithm) for name, logarithm in columns.items()},
    )
    return conformed(TREND_FIT, table)


def _drift_findings(drift: Drift, basis: Basis) -> list[Finding]:
    """A `sensor_drift` finding if either pyranometer surely drifts, and by enough. It names the likelier one."""
    main, span = str(basis.irradiance_source), basis.span
    is_small = max(abs(drift.slope.mean), abs(drift.horizontal)) < _REPORTED_DRIFT_PER_YEAR
    if is_small or drift.chance + drift.chance_of_horizontal < _SURE_DRIFT_PROBABILITY:
        return []
    if drift.chance_of_horizontal > drift.chance:
        channel, size, chance = "ghi", drift.horizontal, drift.chance_of_horizontal
        effect = "The rate does not rest on it"
    else:
        channel, size, chance = main, drift.slope.mean, drift.chance
        effect = "The headline rate is corrected for it, and PR is not"
    is_sure = chance >= _SURE_DRIFT_PROBABILITY
    remark = "" if is_sure else " It could also be the other pyranometer that moves the other way."
    message = (
        f"The {channel} irradiance drifts by about {100 * size:+.1f} % a year on average against the site's other "
        f"irradiance and the clear sky. {effect}.{remark} Clean and recalibrate the sensor."
    )
    return [Finding("sensor_drift", channel, None, *span, message)]


def _remarks(steps: pl.DataFrame, drift: Drift, used: pl.Series, basis: Basis, faults_pct: float) -> list[str]:
    """The sentences of the headline's note: which days the rate rests on, and what was taken out of it."""
    first_day, last_day = basis.span
    remarks = []
    if max((used[0] - first_day).days, (last_day - used[-1]).days) > _NOTED_UNUSED_DAYS:
        remarks.append(f"Usable records reach only from {used[0]} to {used[-1]}, and the rate rests on that.")
    if steps.height:
        remarks.append(f"{steps.height} step(s) are taken out; see degradation_steps.")
    if abs(faults_pct) >= _NOTED_FAULTS_PCT_PER_YEAR:
        remarks.append(f"Faults of single inverters, {faults_pct:+.2f} % a year, are taken out.")
    if abs(drift.slope.mean) >= _NOTED_DRIFT_PER_YEAR:
        remarks.append(
            f"A likely drift of the irradiance sensor, {100 * drift.slope.mean:+.2f} % a year, is taken out."
        )
    return remarks
