"""The joint fit's steps, each with its day, its size and what changed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.trends.decomposition.fit import Decomposition
from pvfleet.methods.trends.decomposition.model.priors import DATE_UNCERTAINTY_DAYS, SEASONS_REPEAT_DAYS, SMALLEST_STEP
from pvfleet.methods.trends.decomposition.solver.explanations import Step
from pvfleet.methods.trends.rate import Z95
from pvfleet.schemas.events import CHANGES, Event
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, rows_as
from pvfleet.schemas.tables.trends import DEGRADATION_STEPS, OutputStep

LIKELY_STEP_PROBABILITY = 0.5
"""A detected step change is listed in `degradation_steps`, and can be an event, from this probability."""
SURE_STEP_PROBABILITY = 0.9
"""A step change is a finding from this probability. It needs as much to be listed in a history under 18 months, where a
season that is seen only once can look like a step."""
_MIN_SERVICED_SHARE = 0.015
"""A `serviced` step change is listed from this share of the output. Seasons and weather can make a smaller sawtooth."""
_MIN_REPAIRED_SHARE = 0.025
"""A `repaired` step change is listed from this share of the output. A shallower dip is within what soiling does."""
_MIN_REPAIRED_DAYS = 14
"""A `repaired` step change is listed only if it lasts this many days. A briefer one is weather, or a sudden drop that
has a separate event."""
_MIN_SHORT_HISTORY_SHARE = 0.08
"""In a history under 18 months, a `repaired` step change is listed from this share. A smaller one may be the season."""
_MIN_ESTIMATED_SHARE = 0.15
"""Without an in-plane sensor, a brief `repaired` step change is listed from this share. Under a low sun, estimated
irradiance can be that far off."""
_ESTIMATE_ERROR_DAYS = 30
"""Without an in-plane sensor, a `repaired` step change is brief if it is undone in under this many days."""
_MAX_DECLARED_ERROR_SHARE = 0.03
"""A declared `capacity_change` is a finding if output steps by more than this share beyond the declared size."""
_COMPARED_TIME = timedelta(days=45)
"""To find a step change's cause, the inverters' and the meter's yields are compared over this long on either side."""
_METER_SHARE_OF_STEP = (0.6, 1.4)
"""A step change is the meter's if the meter moved against the inverters by between these shares of it."""
_MIN_SENSOR_SHARE_OF_STEP = 0.5
"""A step change is the pyranometer's if that moved against the horizontal one by more than this share of it."""
SAME_STEP_DAYS = 30
"""Step changes in the yield and in the irradiance sensors are the same one if they are within this many days."""
_NEW_INVERTER_SLACK = timedelta(days=3)  # an inverter that first reports this shortly before a step came with it
_CAUSES = {
    "plant": "The plant changed, since the irradiance sensors did not.",
    "sensor": "The irradiance sensor changed, since it moved as far against the horizontal one.",
    "meter": "The meter changed, since no inverter did.",
    None: "Nothing on the site can tell whether the plant or the irradiance sensor changed.",
}


@dataclass(frozen=True)
class CrossChecks:
    """The other measurements, which can show whether a step is the plant's, the pyranometer's or the meter's."""

    horizontal: Decomposition | None
    """The fit of in-plane over horizontal irradiance."""
    inverters: pl.DataFrame
    """The table `inverter_yield`."""
    meter: pl.DataFrame
    """The table `daily_yield`."""
    pyranometers: int
    is_in_plane: bool
    """In-plane irradiance is measured, and not estimated."""


def step_table(
    parts: Decomposition, days: pl.Series, first_day: date, checks: CrossChecks, plant: Plant
) -> pl.DataFrame:
    """The table `degradation_steps`: each declared change, and each detected step that is likely and large enough.

    `days` are the fitted days, and the steps' times count from `first_day`. A size is 100·(exp(s) − 1) %, for a step s
    of the logarithm. A step may have come on any day since the fitted day before it.
    """
    rows, changes = [], plant.declared(*CHANGES)
    repeats = (days[-1] - days[0]).days > SEASONS_REPEAT_DAYS
    likely = LIKELY_STEP_PROBABILITY if repeats else SURE_STEP_PROBABILITY
    for step in _in_pairs(parts.step_changes):
        position = days.search_sorted(day := first_day + timedelta(days=int(step.time)))
        earliest = days[max(position - 1, 0)] + timedelta(days=1)
        event, edge = _declared_between(earliest, day, changes)
        if not event and (step.chance < likely or abs(step.size) < _smallest(step, checks.is_in_plane, repeats)):
            continue
        cause, equipment = _cause(step, day, checks)
        if event:
            cause, equipment = "sensor" if event.kind == "sensor_change" else "plant", event.equipment
        size, low, high = 100 * np.expm1(step.size + np.array([0, -Z95, Z95]) * step.deviation)
        rows.append(
            OutputStep(
                day=edge or day,
                earliest_day=edge or min(earliest, day),
                kind=step.kind,
                size_pct=size,
                low95=low,
                high95=high,
                chance=step.chance,
                cause=cause,
                equipment=equipment,
                origin="declared" if event else "detected",
            )
        )
    return frame(DEGRADATION_STEPS, rows)


def _declared_between(first: date, last: date, changes: Sequence[Event]) -> tuple[Event | None, date | None]:
    """The first declared change that begins or is undone within these days, and the day on which it does."""
    for event in changes:
        first_day, last_day = event.days
        for edge in (first_day, last_day + timedelta(days=1)) if event.end else (first_day,):
            if first <= edge <= last:
                return event, edge
    return None, None


def _in_pairs(steps: list[Step]) -> list[Step]:
    """A repaired step and its repair get one size and one chance, so that neither is listed without the other."""
    kept: list[Step] = []
    for step in sorted(steps, key=lambda step: -step.chance):
        times = [step.time] if step.partner is None else [step.time, step.partner]
        is_taken = any(
            other.partner is not None and abs(other.time - time) < DATE_UNCERTAINTY_DAYS and other.size * size > 0
            for other in kept
            for time, size in zip(times, (step.size, -step.size), strict=False)
        )
        if not is_taken:
            kept.append(step)
            if step.partner is not None:
                kept.append(replace(step, time=step.partner, size=-step.size, partner=step.time))
    return sorted(kept, key=lambda step: step.time)


def _smallest(step: Step, is_in_plane: bool, repeats: bool) -> float:
    """The least size, as a logarithm, at which this detected step is listed."""
    if step.partner is None:
        return _MIN_SERVICED_SHARE if step.kind == "serviced" else SMALLEST_STEP
    days = abs(step.partner - step.time)
    if days < _MIN_REPAIRED_DAYS:
        return np.inf
    if days < _ESTIMATE_ERROR_DAYS and not is_in_plane:
        return _MIN_ESTIMATED_SHARE
    return _MIN_REPAIRED_SHARE if repeats else _MIN_SHORT_HISTORY_SHARE


def _cause(step: Step, day: date, checks: CrossChecks) -> tuple[str | None, str | None]:
    """What changed at a step (plant, meter, sensor or None), and the inverters concerned.

    The first rule that fits wins:
    1. It is the plant if inverters are new, or moved against the median one by more than the step.
    2. It is the meter if that moved against the median inverter by about the step.
    3. With a horizontal sensor, it is the in-plane sensor if that moved against it, and otherwise the plant.
    4. It is the plant if the irradiance rests on several pyranometers.
    """
    changes = _changes(checks.inverters, day)
    if len(changes) > 1:
        common = float(np.median(list(changes.values())))
        new = set(checks.inverters.filter(pl.col("day").is_between(day, day + _COMPARED_TIME))["inverter"])
        new -= set(checks.inverters.filter(pl.col("day") < day - _NEW_INVERTER_SLACK)["inverter"])
        if odd := sorted(new | {name for name, change in changes.items() if (change - common) / step.size > 1}):
            return "plant", listed(odd)
        meter = _changes(checks.meter.with_columns(inverter=pl.lit("")), day).get("")
        least, most = _METER_SHARE_OF_STEP
        if meter is not None and least < (meter - common) / step.size < most:
            return "meter", None
    if checks.horizontal:
        near = [other for other in checks.horizontal.step_changes if abs(other.time - step.time) <= SAME_STEP_DAYS]
        moved = sum(other.size * other.chance for other in near)
        return "sensor" if -moved / step.size > _MIN_SENSOR_SHARE_OF_STEP else "plant", None
    return "plant" if checks.pyranometers > 1 else None, None


def _changes(yields: pl.DataFrame, day: date) -> dict[str, float]:
    """The change of each inverter's median uncorrected yield across this day, as a logarithm."""
    near = yields.filter((pl.col("day") - day).abs() <= _COMPARED_TIME, pl.col("plain") > 0)
    level = pl.col("plain").log()
    change = level.filter(pl.col("day") >= day).median() - level.filter(pl.col("day") < day).median()
    return dict(near.group_by("inverter").agg(change).drop_nulls().iter_rows())


def step_findings(steps: pl.DataFrame) -> Iterator[Finding]:
    """A `step` finding for each sure row of `degradation_steps`.

    A declared change gets one only if the plant's output does not fit the declared size.
    """
    for step in rows_as(OutputStep, steps.filter(pl.col("chance") >= SURE_STEP_PROBABILITY)):
        if step.origin == "detected" or (
            step.cause == "plant" and abs(step.size_pct) > 100 * _MAX_DECLARED_ERROR_SHARE
        ):
            channel = "poa" if step.cause == "sensor" else "power"
            yield Finding("step", channel, step.equipment, step.earliest_day, step.day, _message(step))


def _message(step: OutputStep) -> str:
    when = f"on {step.day}" if step.earliest_day == step.day else f"between {step.earliest_day} and {step.day}"
    what = f"Output for the same irradiance steps by {step.size_pct:+.1f} % {when}"
    if step.origin == "declared":
        return f"{what}, beyond the size that the capacity_change declares. Check its dc_kw."
    cause = f"The change is in {step.equipment}." if step.equipment else _CAUSES[step.cause]
    how = {
        "lasting": ", and stays there.",
        "repaired": ", one of two steps that undo each other.",
        "serviced": ", which ends a slow change, as a recalibration or a wash does.",
    }
    return f"{what}{how[step.kind]} {cause} The headline rate is without this step."
