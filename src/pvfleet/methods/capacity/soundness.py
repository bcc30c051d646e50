"""Doubts that a test's records are good enough: its uncertainty, its scatter, its sensors and the findings."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence, Row, rows_during
from pvfleet.methods.capacity.filters.data import sensor_faults
from pvfleet.methods.doubts import Doubt
from pvfleet.methods.sensors.sisters_apart import APART, light_bounds

_GROSS = 2  # times the limit on scatter
_FAR_OUT = 6.0  # median deviations, which are four standard deviations
_MOVED_BY_OUTLIERS = 0.005
_UNKNOWN_LIGHT = 0.025  # as from two pyranometers that are 5 % apart throughout


def weak_evidence(evidence: Evidence, case: Case, row: Row) -> Iterator[Doubt]:
    """A test with its own filters is an agreed recipe, so what its records show only warns."""
    limit = case.test.validity.max_u95_pct
    if (u95 := row["u95_pct"] or 0) > limit:
        largest = evidence.budget.sort("u95_pct")["source"][-1]
        yield Doubt(
            f"U95 is {u95:.3g} %, most of it {largest}, and above {limit:g} % no pass is earned.",
            "Test on steadier days or with better instruments, or agree on validity.max_u95_pct.",
            high=1 + u95 / 100,
        )
    seen = (*_scatter(evidence, case, row), *_sisters(evidence.kept, case), *_spoiled(evidence, case))
    yield from (replace(doubt, is_binding=not case.test.is_recipe) for doubt in seen)


def _scatter(evidence: Evidence, case: Case, row: Row) -> Iterator[Doubt]:
    rules, scatter = case.test.validity, 100 * row["regression_error"]
    if scatter >= _GROSS * rules.max_regression_error_pct and "regression_error" not in rules.model_fields_set:
        yield Doubt(
            f"The records scatter by {scatter:.3g} %, so they show no one capacity.",
            "Find the cause and exclude those periods, or agree on validity.regression_error: warn.",
        )
    if case.test.is_iec:
        corrected = pl.col("corrected")
        off = (corrected / corrected.median() - 1).abs()
        usual = corrected.filter(off <= (_FAR_OUT * off.median()).clip(iec.OUTLIER))
        count, moved = evidence.kept.select(pl.len() - usual.len(), moved=corrected.mean() / usual.mean() - 1).row(0)
        if abs(moved) > _MOVED_BY_OUTLIERS:
            yield Doubt(
                f"{count} outliers move the capacity by {100 * moved:+.1f} %.",
                "Find their cause in iec_outliers, and leave them out with an exclude or time_of_day filter.",
            )


def _sisters(kept: pl.DataFrame, case: Case) -> Iterator[Doubt]:
    """Capacity is inversely proportional to the irradiance that is read."""
    days = kept.select("day").join(light_bounds(kept, case.plant), on="day")
    least, most = (as_float(days[name].mean()) for name in ("least_light", "most_light"))
    if (off := max(most - 1, 1 - least)) > 0:
        doubt = Doubt(
            f"The pyranometers are over {100 * APART:g} % apart, so their mean may be off by {100 * off:.1f} %.",
            "Find the wrong one, and declare it as bad_data under events.",
        )
        yield doubt if off > _UNKNOWN_LIGHT else replace(doubt, low=1 / most, high=1 / least)


def _spoiled(evidence: Evidence, case: Case) -> Iterator[Doubt]:
    """The default filters drop the first of these, so they are left only in a recipe."""
    kept = evidence.kept
    states = {"is_down": "equipment is down", "is_held": "a limit holds power down"} | sensor_faults(case)
    kept = kept.with_columns(is_held=pl.col("plateau_kw").is_not_null() | (pl.col("state") != "unconstrained"))
    for name, what in states.items():
        if count := kept[name].sum():
            yield Doubt(f"In {count} of the {kept.height} kept records {what}.", "Leave them out.")
    if rows_during(evidence.findings, case.test).filter(kind="storage").height and not kept["at_inverter"].any():
        yield Doubt(
            "The meter shows power in the dark, so a battery may take or add power in the test.",
            "Name the array's own meter as power, or its inverters alone.",
        )
