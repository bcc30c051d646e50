"""From the two capacities to pass, fail, invalid or no target (Swami et al. 3.4 and 4.2 to 4.4)."""

from contextlib import suppress
from typing import Any

from pvfleet.methods.capacity import iec, validity
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.regression import NoResultError
from pvfleet.methods.capacity.steps import conditions_in
from pvfleet.methods.capacity.uncertainty import combined
from pvfleet.methods.capacity.validity import Evidence
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import CapacityTest

Row = dict[str, Any]
_ROUNDING = 1e-12  # a ratio exactly on the guarantee passes


def _target(evidence: Evidence, case: Case) -> tuple[float | None, str | None]:
    test = case.test
    if test.target_kw:
        return test.target_kw, "contract"
    if model := evidence.fit("model"):
        return model["capacity_kw"], "model"
    if test.is_iec and case.plant.system.dc_kw and iec.loss_factor(case):
        with suppress(NoResultError):
            return iec.nameplate_power_at(conditions_in(evidence.conditions), case), "nameplate"
    return None, None


def figures(evidence: Evidence, case: Case) -> Row:
    """The row of `capacity_tests`, without its warnings."""
    test, measured = case.test, evidence.fit("measured")
    target, target_from = _target(evidence, case)
    row = {
        "test": case.name,
        "part_of": case.part_of,
        "interval_minutes": evidence.records["seconds"][0] / MINUTE if evidence.records.height else None,
        "points": measured["points"],
        "model_points": evidence.fit("model").get("points"),
        **evidence.conditions.select("rc_poa", "rc_t_ambient", "rc_wind").row(0, named=True),
        "measured_kw": measured["capacity_kw"],
        "target_kw": target and target * test.allowances.factor,
        "target_from": target_from,
        "u95_kw": combined(evidence.budget),
        "u95_random_kw": measured["u95_random_kw"],
        "regression_error": measured["regression_error"],
    }
    row = _with_ratio(row, test)
    return _judged(row, test, validity.faults(evidence, case, row))


def case_result(evidence: Evidence, case: Case) -> Row:
    row = figures(evidence, case)
    return row | {"warnings": " ".join(validity.warnings(evidence, case, row)) or None}


def whole_result(name: str, test: CapacityTest, parts: list[Row]) -> Row:
    """A test by section adds up its sections. They share days and calibrations, so their uncertainties add up too."""
    if not test.by_section:
        return parts[0]

    def total(column: str) -> Any:
        return None if any(part[column] is None for part in parts) else sum(part[column] for part in parts)

    sums = ("points", "model_points", "measured_kw", "target_kw", "u95_kw", "u95_random_kw")
    row = _with_ratio({"test": name, "target_from": "sections", **{column: total(column) for column in sums}}, test)
    faults = [f"{part['test']}: {part['reason']}" for part in parts if part["verdict"] == "invalid"]
    warned = [part["test"] for part in parts if part.get("warnings")]
    return _judged(row, test, faults) | {"warnings": f"See the warnings of {', '.join(warned)}." if warned else None}


def _with_ratio(row: Row, test: CapacityTest) -> Row:
    measured, target, u95 = row["measured_kw"], row["target_kw"], row["u95_kw"]
    return row | {
        "method": test.method,
        "first_day": test.bounds[0].date(),
        "last_day": test.bounds[1].date(),
        "ratio": measured / target if measured is not None and target else None,
        "u95_pct": 100 * u95 / abs(measured) if measured and u95 is not None else None,
        "guarantee_pct": (test.guarantee or 100.0) if row["target_from"] else None,
    }


def credited_ratio(row: Row, test: CapacityTest) -> float:
    return float((row["measured_kw"] + ((row["u95_kw"] or 0) if test.credit_uncertainty else 0)) / row["target_kw"])


def _judged(row: Row, test: CapacityTest, faults: list[str]) -> Row:
    if faults:
        return row | {"verdict": "invalid", "reason": " ".join(dict.fromkeys(faults))}
    if row["ratio"] is None:
        others = "a model, a target_kw nor power_model.losses_pct" if test.is_iec else "a model nor a target_kw"
        return row | {"verdict": "no_target", "reason": f"There is neither {others} to compare with."}
    credited, guarantee = credited_ratio(row, test), row["guarantee_pct"]
    if credited >= guarantee / 100 - _ROUNDING:
        return row | {"verdict": "pass", "reason": None}
    with_credit = " with U95 credited" if test.credit_uncertainty else ""
    return row | {
        "verdict": "fail",
        "reason": f"{100 * credited:.3f} % of the target{with_credit} is below the guarantee of {guarantee:g} %.",
    }
