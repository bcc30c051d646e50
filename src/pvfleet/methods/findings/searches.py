"""Every search for findings. Each is two functions and one line here."""

import polars as pl

from pvfleet.methods.clocks.realign import realigned
from pvfleet.methods.conditioning.corrections import is_marked
from pvfleet.methods.findings import clock, counter_check, files, gaps, pyranometers, readings, units
from pvfleet.methods.findings.base import DetectionContext, Finding, Search
from pvfleet.methods.quality.flags import Flag
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import FINDINGS

SEARCHES = (
    Search(units.suspect_months, units.implausible_units),
    Search(units.daily_energy, units.implausible_yield),
    Search(clock.daylight_middles, clock.clock_errors, as_logged=True),
    Search(pyranometers.redundant_ratios, pyranometers.drifting_sensors),
    Search(pyranometers.shaded_records, pyranometers.shaded_sensors),
    Search(readings.flagged_days, readings.flagged_readings, as_logged=True),
    Search(files.meters_together, files.meters_apart),
    Search(counter_check.both_energies, counter_check.energy_mismatch, as_logged=True),
    Search(gaps.absences, gaps.gaps, as_logged=True),
)
# The kinds of finding that trip a check of `data_findings`, by its name.
KINDS = {
    "files_are_sound": (
        "unreadable_data",
        "stray_dates",
        "overlap_conflict",
        "event_unclear",
        "equipment_unclear",
        "files_lost",
        "source_failed",
    ),
    "units_are_plausible": ("implausible_unit", "unit_overridden", "energy_mismatch"),
    "clock_is_right": ("clock_shift", "clock_offset", "clock_mismatch"),
    "sensors_are_healthy": (
        "sensor_drift",
        "sensor_shading",
        "sensor_disagreement",
        "sensor_detached",
        "sensor_covered",
        "sensor_failed",
        "stuck_sensor",
        "out_of_range",
        "abrupt_change",
    ),
    "data_is_complete": ("gap", "inverter_silent"),
    "plant_runs_freely": (
        "plant_down",
        "inverter_down",
        "inverter_added",
        "inverter_replaced",
        "tracker_stall",
        "snow",
        "output_drop",
        "clipping",
        "curtailment",
        "storage",
    ),
}
# One fault shows in several ways. Only the kind that names its cause is reported.
_EXPLAINED_BY = {
    "implausible_unit": {"implausible_unit"},
    "out_of_range": {"implausible_unit"},
    "abrupt_change": {"implausible_unit"},
    "stuck_sensor": {"implausible_unit", "sensor_failed"},
    "sensor_failed": {"implausible_unit", "stuck_sensor"},
    "sensor_disagreement": {
        "implausible_unit",
        "sensor_drift",
        "sensor_shading",
        "stuck_sensor",
        "sensor_detached",
        "sensor_failed",
    },
    "sensor_drift": {"implausible_unit", "sensor_failed"},
    "sensor_detached": {"implausible_unit"},
    "plant_down": {"implausible_unit"},
}
_LIKE_STORAGE = ("sensor_shading", "clock_offset", "clock_shift")  # what a battery's power can be mistaken for
_MAX_DUSK_HOURS = 2
"""On a day on which the meter's clock is shifted, `dead` flags of up to this many hours make no finding. Power then
goes on after dark, as if the pyranometer were dead."""


def _evidence(logged: pl.DataFrame, context: DetectionContext, corrections: pl.DataFrame) -> Tables:
    """A year's evidence for each of the `SEARCHES`, under the name of its `gather`, less what `corrections` explain."""
    if logged.is_empty():
        return {}
    rows = realigned(logged, corrections, context.plant)
    evidence = {
        search.gather.__name__: search.gather(logged if search.as_logged else rows, context) for search in SEARCHES
    }
    # A covered sensor or a stalled tracker has a finding already, and would pass for an error of unit or clock.
    is_explained = is_marked(corrections, "covered", "stalled")
    for gather in (clock.daylight_middles, units.daily_energy, pyranometers.shaded_records):
        table = evidence[gather.__name__]
        evidence[gather.__name__] = table.filter(
            ~table.select(pl.col("day").cast(pl.Date)).select(is_explained).to_series()
        )
    # Power that is stamped an hour late goes on after dark, as if the pyranometer were dead.
    is_shifted = pl.col("day").is_in(corrections.filter(pl.col("power") != 0)["day"].implode())
    at_dusk = is_shifted & (pl.col("seconds") <= _MAX_DUSK_HOURS * HOUR)
    name = readings.flagged_days.__name__
    return evidence | {name: evidence[name].filter(~(at_dusk & (pl.col("flag") == Flag.DEAD.name)))}


def find_problems(
    years: Years, corrections: pl.DataFrame, known: pl.DataFrame, conflicts: pl.DataFrame, context: DetectionContext
) -> pl.DataFrame:
    """The `findings` table: those of all `SEARCHES`, those that are `known` already, and the files' `conflicts`.

    The years' records have their `states` beside them. A finding that another one explains is left out.
    """
    evidence = years.each(_evidence, context, per_year=[years.split(corrections)])
    searches = SEARCHES if any(evidence.pieces) else ()
    findings = [finding for search in searches for finding in search.report(evidence[search.gather.__name__], context)]
    findings += [Finding(**row) for row in known.iter_rows(named=True)]
    findings += files.overlap_conflicts(conflicts, context.plant)
    mismatches = [finding for finding in findings if finding.kind == "clock_mismatch"]
    findings = [finding for finding in findings if not _is_timed_better(finding, mismatches)]
    batteries = [finding for finding in findings if finding.kind == "storage"]
    findings = [
        f for f in findings if not (f.kind in _LIKE_STORAGE and any(_overlap(f, battery) for battery in batteries))
    ]
    causes = [finding for finding in findings if any(finding.kind in kinds for kinds in _EXPLAINED_BY.values())]
    return frame(FINDINGS, [f for f in findings if not any(_explains(cause, f) for cause in causes)])


def _overlap(a: Finding, b: Finding) -> bool:
    if not (a.first_day and a.last_day and b.first_day and b.last_day):
        return False
    return max(a.first_day, b.first_day) <= min(a.last_day, b.last_day)


def _is_timed_better(finding: Finding, mismatches: list[Finding]) -> bool:
    """Whether it is an error of the meter's clock against the sun, on days on which the weather's logger shows it."""
    is_of_meter = finding.kind in ("clock_shift", "clock_offset") and finding.channel == "power"
    return is_of_meter and any(_overlap(finding, mismatch) for mismatch in mismatches)


def _rank(finding: Finding) -> tuple[int, bool]:
    """Of two findings that name one fault equally well, the longer is reported."""
    assert finding.first_day and finding.last_day
    return (finding.last_day - finding.first_day).days, finding.kind == "sensor_failed"


def _explains(cause: Finding, effect: Finding) -> bool:
    """Whether a finding on one sensor accounts for another on the same days, which is on that sensor or on none."""
    if (
        cause.kind not in _EXPLAINED_BY.get(effect.kind, ())
        or effect.channel not in (None, cause.channel)
        or cause.sensor is None
        or cause is effect
    ):
        return False
    if {cause.kind, effect.kind} == {"sensor_failed", "stuck_sensor"} and _rank(cause) < _rank(effect):
        return False
    return _overlap(cause, effect) and effect.sensor in (None, cause.sensor)
