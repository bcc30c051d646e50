"""From the two capacities to pass, fail, invalid or no target (Swami et al. 3.4 and 4.2 to 4.4)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import inf, isfinite
from typing import TypeVar

import polars as pl

from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.cautions import cautions
from pvfleet.methods.capacity.comparison_caveats import comparison_caveats, section_caveats
from pvfleet.methods.capacity.evidence import Evidence
from pvfleet.methods.capacity.record_caveats import record_caveats
from pvfleet.methods.capacity.regression import NoResultError
from pvfleet.methods.capacity.steps import conditions_in
from pvfleet.methods.capacity.uncertainty import combined_u95
from pvfleet.methods.capacity.validity import reasons_invalid
from pvfleet.methods.caveats import Caveat, bounds, verdict_with_caveats
from pvfleet.methods.unused_settings import unused_in_plant, unused_in_test
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import CapacityRow

Number = TypeVar("Number", int, float)
_ROUNDING = 1e-9  # bounds that lie closer together than this are one value


def _target(evidence: Evidence, case: Case) -> tuple[float | None, str | None]:
    """The target in kW before allowances, and where it comes from. Both are None if the test has no target.

    The first of these that applies gives it: `target_kw`, the `expected_power` channel of a power performance index,
    the energy model's regression, and for an IEC test the nameplate with stated losses.
    """
    test = case.test
    if test.target_kw:
        return test.target_kw, "contract"
    if test.target_is_logged and "factor" in evidence.kept.columns:
        # In every record, the correction factor times the predicted power is the power at the reference conditions.
        return evidence.kept.select((pl.col("factor") * pl.col("predicted")).first()).item(), "expected_power"
    if model := evidence.modelled:
        return model.capacity_kw, "model"
    if test.is_iec and case.plant.system.dc_kw and iec.loss_factor(case):
        with suppress(NoResultError):
            return iec.nameplate_power_at(conditions_in(evidence.conditions), case), "nameplate"
    return None, None


def judged_row(evidence: Evidence, case: Case) -> CapacityRow:
    """One case's row of `capacity_tests`, with its verdict. Its only warnings are those of its caveats.

    The target is lowered by the test's `allowances`. Caveats are collected only if the case is otherwise valid.
    """
    test, measured = case.test, evidence.measured
    target, target_from = _target(evidence, case)
    rc_poa, rc_t_ambient, rc_wind = evidence.conditions.select("rc_poa", "rc_t_ambient", "rc_wind").row(0)
    row = CapacityRow(
        test=case.name,
        last_day=test.bounds[1].date(),
        part_of=case.part_of,
        interval_minutes=evidence.records["seconds"][0] / MINUTE if evidence.records.height else None,
        points=measured.points,
        model_points=evidence.modelled.points if evidence.modelled else None,
        rc_poa=rc_poa,
        rc_t_ambient=rc_t_ambient,
        rc_wind=rc_wind,
        measured_kw=measured.capacity_kw,
        target_kw=target and target * test.allowances.factor,
        target_from=target_from,
        measuring_point="inverters" if evidence.conditions["at_inverter"].item() else "meter",
        u95_kw=combined_u95(evidence.budget),
        u95_random_kw=measured.u95_random_kw,
        regression_error=measured.regression_error,
    )
    row = _with_ratio(row, test)
    if (reasons := reasons_invalid(evidence, case, row)) or row.measured_kw is None:
        return _with_verdict(row, test, reasons, [])
    of_comparison = comparison_caveats(evidence, case, row) if row.ratio else ()
    return _with_verdict(row, test, [], [*of_comparison, *record_caveats(evidence, case, row)])


def case_result(evidence: Evidence, case: Case) -> CapacityRow:
    """One case's row of `capacity_tests`, with its verdict and all its warnings."""
    row = judged_row(evidence, case)
    return with_warnings(row, cautions(evidence, case, row))


def with_warnings(row: CapacityRow, more: Sequence[str]) -> CapacityRow:
    """The row with these texts added to its `warnings`."""
    texts = dict.fromkeys(text.strip() for text in (row.warnings, *more) if text)
    return replace(row, warnings=" ".join(texts) or None)


def whole_result(name: str, plant: Plant, sensors: list[str], parts: list[CapacityRow]) -> CapacityRow:
    """The result of a whole test, from those of its cases.

    A test by section adds up the capacities and the targets of its sections. They share days and calibrations, so
    their uncertainties are added too, and not in quadrature. The test is invalid if any section is.
    """
    test = plant.capacity_tests[name]
    if not test.by_section:
        return parts[0]

    row = CapacityRow(
        test=name,
        last_day=test.bounds[1].date(),
        target_from="sections",
        points=sum(part.points for part in parts),
        model_points=_total([part.model_points for part in parts]),
        measured_kw=_total([part.measured_kw for part in parts]),
        target_kw=_total([part.target_kw for part in parts]),
        u95_kw=_total([part.u95_kw for part in parts]),
        u95_random_kw=_total([part.u95_random_kw for part in parts]),
    )
    row = _with_ratio(row, test)
    invalid = [f"{part.test}: {part.reason}" for part in parts if part.verdict == "invalid"]
    caveats = [*section_caveats(plant.on(test.bounds[0].date()), sensors)]
    caveats += _caveats_of_parts(parts, row) if row.ratio and not invalid else []
    named = ", ".join(part.test for part in parts if part.warnings)
    return with_warnings(_with_verdict(row, test, invalid, caveats), [f"See the warnings of {named}."] if named else [])


def _total(values: list[Number | None]) -> Number | None:
    return None if None in values else sum(value for value in values if value)


def _caveats_of_parts(parts: list[CapacityRow], whole: CapacityRow) -> list[Caveat]:
    """One caveat for the whole test, whose bounds are the sums of the sections' lowest and highest capacities."""
    assert whole.measured_kw
    low = sum((part.target_kw or 0) * (part.lowest_ratio or 0) for part in parts) / whole.measured_kw
    high = sum((part.target_kw or 0) * (part.highest_ratio or inf) for part in parts) / whole.measured_kw
    what = f"The sections' caveats allow {100 * (low - 1):+.1f} to {100 * (high - 1):+.1f} %."
    return [Caveat(what, "Settle those in their warnings.", low, high)] if high - low > _ROUNDING else []


def rows_of_test(name: str, plant: Plant, sensors: list[str], parts: list[CapacityRow]) -> list[CapacityRow]:
    """The whole test's row, which also warns of settings without effect, and then the rows of its sections."""
    unused = [*unused_in_test(plant, name, sensors), *unused_in_plant(plant, sensors)]
    whole = with_warnings(whole_result(name, plant, sensors, parts), unused)
    return [whole, *(part for part in parts if part.test != name)]


def _with_ratio(row: CapacityRow, test: CapacityTest) -> CapacityRow:
    """Adds measured over target capacity, U95 in percent, and the guarantee, which is 100 % if none is stated."""
    measured, target, u95 = row.measured_kw, row.target_kw, row.u95_kw
    return replace(
        row,
        method=test.method,
        first_day=test.bounds[0].date(),
        ratio=measured / target if measured is not None and target else None,
        u95_pct=100 * u95 / abs(measured) if measured and u95 is not None else None,
        guarantee_pct=(test.guarantee or 100.0) if row.target_from else None,
    )


def credited_ratio(row: CapacityRow, test: CapacityTest) -> float:
    """(Measured capacity + any credit for its uncertainty) / target capacity, all in kW.

    Source: Swami, Sheth and Patel (2024), 4.2 to 4.4.
    """
    assert row.measured_kw is not None and row.target_kw
    return (row.measured_kw + test.credit_kw(row.measured_kw, row.u95_kw)) / row.target_kw


def _with_verdict(row: CapacityRow, test: CapacityTest, invalid: list[str], caveats: list[Caveat]) -> CapacityRow:
    """The row with its `verdict`, its `reason`, and the range of ratios that its caveats allow.

    Any reason in `invalid` makes the test invalid. Otherwise it passes if the ratio lies between the guarantee and any
    upper tolerance. A credit for uncertainty widens that range at both ends. A pass or a fail that the caveats could
    reverse becomes invalid. Where there is no ratio to judge, caveats only warn.
    """
    only_warn = [] if row.ratio and not invalid else [caveat.what for caveat in caveats]
    row = with_warnings(replace(row, warnings=None), only_warn)
    if invalid:
        return replace(row, verdict="invalid", reason=" ".join(dict.fromkeys(invalid)))
    if row.ratio is None or row.guarantee_pct is None:
        others = "a model, a target_kw nor power_model.losses_pct" if test.is_iec else "a model nor a target_kw"
        return replace(row, verdict="no_target", reason=f"There is neither {others} to compare with.")
    ratio, credited, guarantee = row.ratio, credited_ratio(row, test), row.guarantee_pct
    upper = inf if test.contract.upper_tolerance_pct is None else 100 + test.contract.upper_tolerance_pct
    credit = credited - ratio
    result = verdict_with_caveats(ratio, (guarantee / 100 - credit, upper / 100 + credit), caveats)
    low, high = bounds(caveats)
    reason = " ".join(result.reasons) or None
    if result.verdict == "fail":
        with_credit = " with U95 credited" if test.credit_uncertainty else ""
        reason = (
            f"{100 * credited:.3f} % of the target{with_credit} is below the guarantee of {guarantee:g} %."
            if 100 * credited < guarantee
            else f"{100 * ratio:.3f} % of the target is above the upper tolerance of {upper:g} %."
        )
    return replace(
        with_warnings(row, result.warnings),
        lowest_ratio=ratio * low or None,
        highest_ratio=ratio * high if isfinite(high) else None,
        verdict=result.verdict,
        reason=reason,
    )
