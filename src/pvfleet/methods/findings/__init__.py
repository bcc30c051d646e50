"""What is wrong with a plant's data, in plain words. Each search is one function and one line here."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

import polars as pl

from pvfleet.methods.findings import clock, files, gaps, limits, outages, pyranometers, readings, units
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.quality.inverters import inverter_states
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS


def _lost_production(intervals: pl.DataFrame, plant: Plant) -> Iterator[Finding]:
    states = inverter_states(intervals, plant.system.rating_kw)
    yield from outages.outages(intervals, states)
    yield from limits.power_limits(intervals, plant, states)


SEARCHES: tuple[Callable[[pl.DataFrame, Plant], Iterator[Finding]], ...] = (
    units.implausible_units,
    units.implausible_yield,
    clock.clock_errors,
    clock.clock_mismatch,
    pyranometers.drifting_sensors,
    pyranometers.shaded_sensors,
    readings.flagged_readings,
    files.meters_apart,
    gaps.gaps,
    _lost_production,
)
# Every kind of finding, under the asset check that it trips.
KINDS = {
    "files_are_sound": ("unreadable_data", "stray_dates", "overlap_conflict"),
    "units_are_plausible": ("implausible_unit",),
    "clock_is_right": ("clock_shift", "clock_offset", "clock_mismatch"),
    "sensors_are_healthy": (
        "sensor_drift",
        "sensor_shading",
        "sensor_disagreement",
        "stuck_sensor",
        "out_of_range",
        "abrupt_change",
    ),
    "data_is_complete": ("gap", "inverter_silent"),
    "plant_runs_freely": ("plant_down", "inverter_down", "clipping", "curtailment"),
}
# One fault shows in several ways. Only the kind that names its cause is told.
_EXPLAINED_BY = {
    "implausible_unit": {"implausible_unit"},
    "out_of_range": {"implausible_unit"},
    "abrupt_change": {"implausible_unit"},
    "stuck_sensor": {"implausible_unit"},
    "sensor_disagreement": {"implausible_unit", "sensor_drift", "sensor_shading", "stuck_sensor"},
    "sensor_drift": {"implausible_unit"},
    "plant_down": {"implausible_unit"},
}


def find_problems(intervals: pl.DataFrame, conflicts: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    found = [finding for search in SEARCHES for finding in search(intervals, plant)] if intervals.height else []
    found += files.overlap_conflicts(conflicts, plant)
    causes = [finding for finding in found if any(finding.kind in kinds for kinds in _EXPLAINED_BY.values())]
    return frame(FINDINGS, [asdict(f) for f in found if not any(_explains(cause, f) for cause in causes)])


def _explains(cause: Finding, effect: Finding) -> bool:
    if (
        cause.kind not in _EXPLAINED_BY.get(effect.kind, ())
        or effect.channel not in (None, cause.channel)
        or cause.sensor is None
        or cause is effect
    ):
        return False
    if not (cause.first_day and cause.last_day and effect.first_day and effect.last_day):
        return False
    overlaps = cause.first_day <= effect.last_day and effect.first_day <= cause.last_day
    return overlaps and effect.sensor in (None, cause.sensor)
