"""What a test must have before it can be judged at all."""

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence, rows_during
from pvfleet.methods.capacity.progress import costliest_filter_clause, count_points, progress
from pvfleet.methods.capacity.steps import extrapolation_in
from pvfleet.methods.capacity.variables import required_variables
from pvfleet.methods.quality.ranges import POWER_LIMITS
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.tables.verdicts import CapacityRow

_PLAUSIBLE_RATIO = (0.05, 1.5)
"""A test is invalid if measured over target capacity is outside this range. No plant is that good or that bad, so a
unit or a file is mistaken."""
_PLAUSIBLE_NAMEPLATE_SHARE = (0.01, POWER_LIMITS[1])
"""A test is invalid if its measured capacity, as a share of the nameplate, is outside this range."""
_MAX_FALSE_RECORD_SHARE = 0.5
"""A test with `sensors: plain` is invalid if more than this share of its kept records use readings that are dead,
impossible or declared as bad."""


def reasons_invalid(evidence: Evidence, case: Case, row: CapacityRow) -> list[str]:
    """Why a case cannot be judged, as sentences. The list is empty if it can.

    A valid case has the channels that it needs, enough points and a capacity on each side, and mostly valid readings.
    Its figures are plausible, and rest on no suspect unit. With `validity.regression_error: binding`, its regression
    errors are also under the limit.
    """
    plant, test, rules = case.plant, case.test, case.test.validity
    measured, model, kept = evidence.measured, evidence.modelled, evidence.kept
    channels = {"poa", *required_variables(case, has_wind=False)} - {"irradiance", "response", "wind"}
    if absent := sorted(channels - plant.channels):
        return [f"The plant has no {' or '.join(absent)} channel. Add it under scada."]
    if evidence.records.is_empty():
        return [f"There is no data from {test.start} to {test.end}."]
    reasons = _too_few_records(evidence, case) + _too_few_model_hours(evidence, case)
    reasons += [measured.reason] if measured.reason else []
    if model and model.reason and model.reason != measured.reason:
        reasons.append(f"Model: {model.reason}")
    if (false := kept["has_false"].sum()) > _MAX_FALSE_RECORD_SHARE * kept.height:
        reasons.append(
            f"{false} of the {kept.height} records hold stuck, dead or impossible readings. See the findings."
        )
    reasons += large_errors(evidence, test) if rules.regression_error == "binding" else []
    return reasons + _implausible(row, case) + _suspect_units(evidence, case)


def _too_few_records(evidence: Evidence, case: Case) -> list[str]:
    """A reason if too few measured records are left, unless an IEC test has `validity.seasonal_points: warn`."""
    have, need, shortfall = count_points(evidence, case)
    if not shortfall or (case.test.is_iec and case.test.validity.seasonal_points == "warn"):
        return []
    outlook = (
        f" At this rate, about {progress(evidence, case).more_days} more day(s) would do." if 0 < have < need else ""
    )
    return [shortfall + costliest_filter_clause(evidence.counts, "measured") + outlook]


def _too_few_model_hours(evidence: Evidence, case: Case) -> list[str]:
    """A reason if the model lacks a column that the test needs, or keeps fewer than `validity.min_model_points`."""
    model, least = evidence.modelled, case.test.validity.min_model_points
    if not model:
        return []
    complete_hours = evidence.counts.filter(side="model", filter="missing")["remaining"].sum()
    if not complete_hours and (lack := _model_lacks(case)):
        return [lack]
    if model.points < least:
        clause = costliest_filter_clause(evidence.counts, "model")
        return [f"{model.points} model points are left, and {least} are needed{clause}"]
    return []


def _suspect_units(evidence: Evidence, case: Case) -> list[str]:
    """A reason for each temperature or wind channel that has a suspect unit and in which the result is extrapolated.

    The finding `implausible_unit` rests on rough limits, so it is not enough by itself. The reporting condition must
    also lie outside the records. For an ASTM test, those are the records of either side.
    """
    kept, conditions = evidence.kept, evidence.conditions.row(0, named=True)
    findings = rows_during(evidence.findings, case.test).filter(kind="implausible_unit")
    warnings, reasons = " ".join(evidence.regressions["warnings"].drop_nulls()), []
    for name in required_variables(case, has_wind=kept["wind"].count() > 0):
        if name not in ("t_ambient", "t_module", "wind") or name not in findings["channel"] or not kept[name].count():
            continue
        at = conditions.get(f"rc_{name}")
        outside_records = at is None or not as_float(kept[name].min()) <= at <= as_float(kept[name].max())
        if outside_records if case.test.is_iec else extrapolation_in(name) in warnings:
            reasons.append(
                f"The result rests on {name}, whose unit is in doubt. {findings.filter(channel=name)['message'][0]}"
            )
    return reasons


def _model_lacks(case: Case) -> str | None:
    """The likely cause, if none of the model's hours has all of the regression's variables."""
    if case.test.spectral_correction:
        return "The model lacks what the test needs. For spectral_correction, export PrecWat or RelHum."
    return (
        "The model has no rear irradiance. Export GlobBak, or set irradiance: front."
        if case.plant.rear_weight(case.test)
        else None
    )


def large_errors(evidence: Evidence, test: CapacityTest) -> list[str]:
    """A sentence for each side whose regression error reaches `validity.max_regression_error_pct`."""
    limit = test.validity.max_regression_error_pct
    return [
        f"The {side} regression error is {100 * error:.2f} %, not under {limit:g} %."
        for side, error in evidence.regressions.select("side", "regression_error").iter_rows()
        if error is not None and 100 * error >= limit
    ]


def _implausible(row: CapacityRow, case: Case) -> list[str]:
    """A reason if the capacity is implausible for the nameplate, or the ratio for any plant."""
    capacity, ratio, rating = row.measured_kw, row.ratio, case.plant.system.rating_kw
    if (
        capacity is not None
        and rating
        and not _PLAUSIBLE_NAMEPLATE_SHARE[0] < capacity / rating < _PLAUSIBLE_NAMEPLATE_SHARE[1]
    ):
        return [
            f"A capacity of {in_digits(capacity, 6)} kW is not plausible for a nameplate of {in_digits(rating, 6)} kW. "
            "Check the units."
        ]
    if ratio is not None and not _PLAUSIBLE_RATIO[0] < ratio < _PLAUSIBLE_RATIO[1]:
        return [
            f"A ratio of {in_digits(ratio, 3)} is not plausible. Check the units, and that the target is this plant's."
        ]
    return []
