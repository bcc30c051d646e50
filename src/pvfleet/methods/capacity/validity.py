"""What makes a test invalid, what a reviewer should be warned of, and how far a test has come."""

from dataclasses import dataclass
from datetime import timedelta
from math import ceil
from typing import Any

import polars as pl

from pvfleet.errors import listed
from pvfleet.methods.arrays import as_float
from pvfleet.methods.averaging import QUARTER_HOUR
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.steps import extrapolation_in
from pvfleet.methods.capacity.variables import needed
from pvfleet.methods.performance.intervals import DAYLIGHT
from pvfleet.methods.quality.ranges import POWER_LIMITS
from pvfleet.methods.timeline import utc_of
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import CapacityTest

# Outside these, a unit or a file is wrong: no plant is that good or that bad.
PLAUSIBLE_RATIO = (0.05, 1.5)
_LEAST_SHARE_OF_NAMEPLATE = 0.01
AGREED_BANDS = (15, 40)  # Swami et al. 4, item 8


@dataclass(frozen=True)
class Evidence:
    """One case's rows of the tables that its verdict rests on."""

    records: pl.DataFrame
    counts: pl.DataFrame
    conditions: pl.DataFrame
    regressions: pl.DataFrame
    budget: pl.DataFrame
    findings: pl.DataFrame

    @property
    def kept(self) -> pl.DataFrame:
        return self.records.filter(pl.col("dropped_by").is_null())

    def fit(self, side: str) -> dict[str, Any]:
        return next((row for row in self.regressions.iter_rows(named=True) if row["side"] == side), {})


def rows_during(rows: pl.DataFrame, test: CapacityTest) -> pl.DataFrame:
    """The findings or files whose days touch the test's."""
    first, last = (bound.date() for bound in test.bounds)
    return rows.filter(pl.col("first_day") <= last, pl.col("last_day") >= first)


def _enough(evidence: Evidence, case: Case) -> tuple[int, int, str | None]:
    """The points that count, those needed, and what to say if they fall short."""
    kept = evidence.kept
    seconds = evidence.records["seconds"][0] if evidence.records.height else case.test.interval
    if not case.test.is_iec:
        least = case.test.validity.min_minutes
        have, need = kept.height, ceil(least * MINUTE / seconds)
        return (
            have,
            need,
            f"{have * seconds / MINUTE:g} minutes of measured data are left, and {least:g} are needed"
            if have < need
            else None,
        )
    season, least, quarters = iec.season_of(case)
    have, need = kept.filter(pl.col("irradiance") >= least).height, ceil(quarters * QUARTER_HOUR / seconds)
    return (
        have,
        need,
        f"{have} unconstrained points reach {least} W/m², and {need} are needed in {season}" if have < need else None,
    )


def _costliest(counts: pl.DataFrame, side: str) -> dict[str, Any]:
    """Night always makes the irradiance filter the largest, so it is named only if it left nothing, or is alone."""
    steps = [
        row
        for row in counts.iter_rows(named=True)
        if row["side"] == side and row["filter"] != "window" and row["removed"]
    ]
    return max(steps, key=lambda row: (not row["remaining"], row["filter"] != "irradiance", row["removed"]), default={})


def _blame(counts: pl.DataFrame, side: str) -> str:
    worst = _costliest(counts, side)
    return f"; the {worst['filter']} filter removed {worst['removed']} ({worst['detail']})." if worst else "."


def _is_under_way(records: pl.DataFrame, case: Case) -> bool:
    """A logger may sleep through the last evening."""
    return records.is_empty() or bool(
        records["time"][-1] < utc_of(case.test.bounds[1], case.plant.site.zone) - timedelta(hours=10)
    )


def progress(evidence: Evidence, case: Case) -> dict[str, Any]:
    have, need, _ = _enough(evidence, case)
    days, worst = (
        evidence.records.filter(pl.col("poa") > DAYLIGHT)["day"].n_unique(),
        _costliest(evidence.counts, "measured"),
    )
    return {
        "test": case.name,
        "under_way": _is_under_way(evidence.records, case),
        "days_with_data": days,
        "valid_points": have,
        "points_needed": need,
        "costliest_filter": worst.get("filter"),
        "costliest_removed": worst.get("removed"),
        "more_days": 0 if have >= need else ceil((need - have) * days / have) if have else None,
    }


def faults(evidence: Evidence, case: Case, row: dict[str, Any]) -> list[str]:
    plant, test, rules = case.plant, case.test, case.test.validity
    measured, model, kept = evidence.fit("measured"), evidence.fit("model"), evidence.kept
    if absent := sorted({"poa", *needed(case, has_wind=False)} - {"irradiance", "response", "wind"} - plant.channels):
        return [f"The plant has no {' or '.join(absent)} channel. Add it under scada."]
    if evidence.records.is_empty():
        return [f"There is no data from {test.start} to {test.end}."]
    found = []
    have, need, short = _enough(evidence, case)
    if short and not (test.is_iec and rules.seasonal_points == "warn"):
        more = (
            f" At this rate, about {progress(evidence, case)['more_days']} more day(s) would do."
            if 0 < have < need
            else ""
        )
        found.append(short + _blame(evidence.counts, "measured") + more)
    if (
        model
        and not evidence.counts.filter(side="model", filter="missing")["remaining"].sum()
        and (lack := _model_lacks(case))
    ):
        found.append(lack)
    elif model and model["points"] < rules.min_model_points:
        found.append(
            f"{model['points']} model points are left, and {rules.min_model_points} are "
            f"needed{_blame(evidence.counts, 'model')}"
        )
    found += [measured["reason"]] if measured["reason"] else []
    if model.get("reason") and model["reason"] != measured["reason"]:
        found.append(f"Model: {model['reason']}")
    if (false := kept["has_false"].sum()) > kept.height / 2:
        found.append(f"{false} of the {kept.height} records hold stuck, dead or impossible readings. See the findings.")
    found += _large_errors(evidence, test) if rules.regression_error == "binding" else []
    return found + _implausible(row, case) + _doubted_units(evidence, case)


def _doubted_units(evidence: Evidence, case: Case) -> list[str]:
    """A doubt about a unit rests on rough limits. It counts once the result is also extrapolated in that quantity."""
    kept, conditions = evidence.kept, evidence.conditions.row(0, named=True)
    doubts = rows_during(evidence.findings, case.test).filter(kind="implausible_unit")
    warned, found = " ".join(evidence.regressions["warnings"].drop_nulls()), []
    for name in needed(case, has_wind=kept["wind"].count() > 0):
        if name not in ("t_ambient", "t_module", "wind") or name not in doubts["channel"] or not kept[name].count():
            continue
        at = conditions.get(f"rc_{name}")
        uncovered = at is None or not as_float(kept[name].min()) <= at <= as_float(kept[name].max())
        if uncovered if case.test.is_iec else extrapolation_in(name) in warned:
            found.append(
                f"The result rests on {name}, whose unit is in doubt. {doubts.filter(channel=name)['message'][0]}"
            )
    return found


def _model_lacks(case: Case) -> str | None:
    if case.test.spectral_correction:
        return "The model lacks what the test needs. For spectral_correction, export PrecWat or RelHum."
    return (
        "The model has no rear irradiance. Export GlobBak, or set irradiance: front."
        if case.plant.rear_weight(case.test)
        else None
    )


def _large_errors(evidence: Evidence, test: CapacityTest) -> list[str]:
    limit = test.validity.max_regression_error_pct
    return [
        f"The {side} regression error is {100 * error:.2f} %, not under {limit:g} %."
        for side, error in evidence.regressions.select("side", "regression_error").iter_rows()
        if error is not None and 100 * error >= limit
    ]


def _implausible(row: dict[str, Any], case: Case) -> list[str]:
    capacity, ratio, rating = row["measured_kw"], row["ratio"], case.plant.system.rating_kw
    if capacity is not None and rating and not _LEAST_SHARE_OF_NAMEPLATE < capacity / rating < POWER_LIMITS[1]:
        return [f"A capacity of {capacity:.6g} kW is not plausible for a nameplate of {rating:g} kW. Check the units."]
    if ratio is not None and not PLAUSIBLE_RATIO[0] < ratio < PLAUSIBLE_RATIO[1]:
        return [f"A ratio of {ratio:.3g} is not plausible. Check the units, and that the target is this plant's."]
    return []


def warnings(evidence: Evidence, case: Case, row: dict[str, Any]) -> list[str]:
    plant, test, kept = case.plant, case.test, evidence.kept
    if kept.is_empty():
        return []
    is_fixed, short = test.reporting_conditions.chosen_method == "fixed", _enough(evidence, case)[2]
    uses_gamma = test.is_iec and test.power_model.kind == "nameplate"
    flagged, outliers, during = (
        kept["has_flagged"].sum(),
        iec.outliers(kept).height,
        rows_during(evidence.findings, test),
    )
    rules = [
        (
            _is_under_way(evidence.records, case),
            f"The data ends on {evidence.records['day'][-1]}, before the test does.",
        ),
        (short and test.is_iec and test.validity.seasonal_points == "warn", f"{short}."),
        (test.guarantee is None and row["target_kw"], "No guarantee_pct is set, so 100 % is taken."),
        (
            test.target_kw and not is_fixed,
            "target_kw holds only at the contract's reporting conditions, but these come from the data.",
        ),
        (
            test.is_iec and not is_fixed,
            "The target reference conditions come from the data. They should be agreed beforehand.",
        ),
        (uses_gamma and not plant.system.gamma_pct_per_c, "system.gamma_pct_per_c is not set, so -0.4 is taken."),
        (
            not test.is_iec and not AGREED_BANDS[0] <= (test.band_pct or 0) <= AGREED_BANDS[1],
            "The band is outside the usual ±15 to ±40 %.",
        ),
        (
            kept["seconds"][0] != test.interval and "interval" in test.model_fields_set,
            f"The data does not fit the declared interval, so {kept['seconds'][0] / MINUTE:g} minutes are used.",
        ),
        (
            test.wind_term == "auto" and not kept["wind"].count() and not test.regression.own_terms,
            "There is no valid wind speed, so the result is not corrected for wind.",
        ),
        (
            test.irradiance == "auto" and bool(plant.system.bifaciality) != ("poa_rear" in plant.channels),
            "Only front irradiance is used: rear irradiance needs both system.bifaciality and poa_rear.",
        ),
        (
            kept["day"].n_unique() < 3,
            "With fewer than three days, the random uncertainty cannot include changes from day to day.",
        ),
        (outliers, f"{outliers} corrected point(s) are more than 5 % from the mean. See iec_outliers."),
        (flagged, f"{flagged} kept records hold readings that validation flags. Set sensors: validated to omit those."),
        (during.height, f"See the findings for these days: {listed(during['kind'].unique().sort(), 8)}."),
    ]
    skipped = evidence.counts.filter(ran=False).select("side", "filter", "detail")
    return [
        *(_large_errors(evidence, test) if test.validity.regression_error == "warn" else []),
        *evidence.regressions["warnings"].drop_nulls(),
        *(f"The {side} side's {name} filter did not run: {why}." for side, name, why in skipped.iter_rows()),
        *(text for applies, text in rules if applies),
    ]
