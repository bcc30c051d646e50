"""From the two regressions to pass, fail, invalid or no target (Swami et al. 3.4 and 4.2 to 4.4)."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.capacity.uncertainty import combined
from pvfleet.methods.quality.ranges import POWER_LIMITS
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.capacity import CAPACITY_TESTS

# Outside these, a unit or a file is wrong: no plant is that good or that bad.
PLAUSIBLE_RATIO = (0.05, 1.5)
_LEAST_SHARE_OF_NAMEPLATE = 0.01
_ROUNDING = 1e-12  # a ratio exactly on the guarantee passes


@dataclass(frozen=True)
class Evidence:
    """The tables that a verdict rests on."""

    records: pl.DataFrame
    counts: pl.DataFrame
    conditions: pl.DataFrame
    regressions: pl.DataFrame
    budget: pl.DataFrame
    findings: pl.DataFrame

    def of(self, test: str) -> "Evidence":
        tables = (self.records, self.counts, self.conditions, self.regressions, self.budget)
        records, counts, conditions, regressions, budget = (table.filter(test=test) for table in tables)
        return Evidence(records, counts, conditions, regressions, budget, self.findings)

    def fit(self, side: str) -> dict[str, Any]:
        rows = self.regressions.filter(side=side)
        return rows.row(0, named=True) if rows.height else {}


def verdict_step(evidence: Evidence, plant: Plant, name: str) -> pl.DataFrame:
    test = plant.capacity_tests[name]
    measured, model = evidence.fit("measured"), evidence.fit("model")
    capacity, target = measured["capacity_kw"], test.target_kw or model.get("capacity_kw")
    row = {
        "test": name,
        "method": test.method,
        "first_day": test.bounds[0].date(),
        "last_day": test.bounds[1].date(),
        "interval_minutes": evidence.records["seconds"][0] / MINUTE if evidence.records.height else None,
        "points": measured["points"],
        "model_points": model.get("points"),
        **evidence.conditions.select("rc_poa", "rc_t_ambient", "rc_wind").row(0, named=True),
        "measured_kw": capacity,
        "target_kw": target,
        "ratio": capacity / target if capacity is not None and target else None,
        "guarantee_pct": (test.guarantee_pct or 100.0) if test.target_kw or model else None,
        "u95_kw": combined(evidence.budget),
        "u95_random_kw": combined(evidence.budget.filter(kind="random")),
        "regression_error": measured["regression_error"],
    }
    faults = _faults(evidence, plant, test, row)
    verdict, reason = ("invalid", " ".join(dict.fromkeys(faults))) if faults else _judged(row, test)
    warnings = " ".join(_warnings(evidence, plant, test)) or None
    return frame(CAPACITY_TESTS, [row | {"verdict": verdict, "reason": reason, "warnings": warnings}])


def _judged(row: dict[str, Any], test: CapacityTest) -> tuple[str, str | None]:
    if row["ratio"] is None:
        return "no_target", "There is neither a model nor a target_kw to compare with."
    credited = (row["measured_kw"] + (row["u95_kw"] if test.credit_uncertainty else 0)) / row["target_kw"]
    if credited >= row["guarantee_pct"] / 100 - _ROUNDING:
        return "pass", None
    with_credit = " with U95 credited" if test.credit_uncertainty else ""
    return (
        "fail",
        f"{100 * credited:.3f} % of the target{with_credit} is below the guarantee of {row['guarantee_pct']:g} %.",
    )


def _faults(evidence: Evidence, plant: Plant, test: CapacityTest, row: dict[str, Any]) -> list[str]:
    measured, model, rules = evidence.fit("measured"), evidence.fit("model"), test.validity
    if absent := sorted({"power", "poa", "t_ambient"} - plant.channels):
        return [f"The plant has no {' or '.join(absent)} channel. Add it under scada."]
    if evidence.records.is_empty():
        return [f"There is no data from {test.start} to {test.end}."]
    faults = []
    if measured["minutes"] < rules.min_minutes:
        faults.append(
            f"{measured['minutes']:g} minutes of measured data are left, and {rules.min_minutes:g} are needed"
            f"{_costliest(evidence.counts, 'measured')}."
        )
    if (
        model
        and plant.rear_weight(test)
        and not evidence.counts.filter(side="model", filter="missing")["remaining"].sum()
    ):
        faults.append("The model has no rear irradiance. Export GlobBak, or set irradiance: front.")
    elif model and model["points"] < rules.min_model_points:
        faults.append(
            f"{model['points']} model points are left, and {rules.min_model_points} are needed"
            f"{_costliest(evidence.counts, 'model')}."
        )
    faults += [measured["reason"]] if measured["reason"] else []
    if model.get("reason") and model["reason"] != measured["reason"]:
        faults.append(f"Model: {model['reason']}")
    kept = evidence.records.filter(pl.col("dropped_by").is_null())
    if (false := kept["has_false"].sum()) > kept.height / 2:
        faults.append(
            f"{false} of the {kept.height} records hold stuck, dead or impossible readings. See the findings."
        )
    if rules.regression_error == "binding":
        faults += _large_errors(evidence, test)
    return faults + _implausible(row, plant)


def _costliest(counts: pl.DataFrame, side: str) -> str:
    """The filter to blame. Night always makes the irradiance filter the largest, so it is named only if alone."""
    steps = counts.filter(pl.col("side") == side, pl.col("filter") != "window", pl.col("removed") > 0)
    others = steps.filter(pl.col("filter") != "irradiance")
    emptied = steps.filter(remaining=0)
    worst = emptied if emptied.height else (others if others.height else steps).sort("removed", descending=True)
    return (
        f"; the {worst['filter'][0]} filter removed {worst['removed'][0]} ({worst['detail'][0]})"
        if worst.height
        else ""
    )


def _large_errors(evidence: Evidence, test: CapacityTest) -> list[str]:
    limit = test.validity.max_regression_error_pct
    return [
        f"The {side} regression error is {100 * error:.2f} %, not under {limit:g} %."
        for side, error in evidence.regressions.select("side", "regression_error").iter_rows()
        if error is not None and 100 * error >= limit
    ]


def _implausible(row: dict[str, Any], plant: Plant) -> list[str]:
    capacity, ratio, rating = row["measured_kw"], row["ratio"], plant.system.rating_kw
    if capacity is not None and rating and not _LEAST_SHARE_OF_NAMEPLATE < capacity / rating < POWER_LIMITS[1]:
        return [f"A capacity of {capacity:.6g} kW is not plausible for a nameplate of {rating:g} kW. Check the units."]
    if ratio is not None and not PLAUSIBLE_RATIO[0] < ratio < PLAUSIBLE_RATIO[1]:
        return [f"A ratio of {ratio:.3g} is not plausible. Check the units, and that the target is this plant's."]
    return []


def _warnings(evidence: Evidence, plant: Plant, test: CapacityTest) -> list[str]:
    kept, measured = evidence.records.filter(pl.col("dropped_by").is_null()), evidence.fit("measured")
    if kept.is_empty():
        return []
    warnings = _large_errors(evidence, test) if test.validity.regression_error == "warn" else []
    warnings += evidence.regressions["warnings"].drop_nulls().to_list()
    for side, name, why in evidence.counts.filter(ran=False).select("side", "filter", "detail").iter_rows():
        warnings.append(f"The {side} side's {name} filter did not run: {why}.")
    if test.guarantee_pct is None and (test.target_kw or plant.model):
        warnings.append("No guarantee_pct is set, so 100 % is taken.")
    if test.target_kw and test.reporting_conditions.chosen_method != "fixed":
        warnings.append("target_kw holds only at the contract's reporting conditions, but these come from the data.")
    if kept["seconds"][0] != test.interval and "interval" in test.model_fields_set:
        warnings.append(
            f"The data does not fit the declared interval, so {kept['seconds'][0] / MINUTE:g} minutes are used."
        )
    if measured["capacity_kw"] is not None and test.wind_term == "auto" and not kept["wind"].count():
        warnings.append("There is no valid wind speed, so neither side has a wind term.")
    if test.irradiance == "auto" and bool(plant.system.bifaciality) != ("poa_rear" in plant.channels):
        warnings.append("Only front irradiance is used: rear irradiance needs both system.bifaciality and poa_rear.")
    if flagged := kept["has_flagged"].sum():
        warnings.append(
            f"{flagged} kept records hold readings that validation flags. Set sensors: validated to omit those."
        )
    first, last = (bound.date() for bound in test.bounds)
    during = evidence.findings.filter(pl.col("first_day") <= last, pl.col("last_day") >= first)
    if during.height:
        warnings.append(f"See the findings for these days: {listed(during['kind'].unique().sort(), 8)}.")
    return warnings
