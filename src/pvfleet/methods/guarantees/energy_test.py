"""The energy test: measured energy against the agreed model's in the measured weather (after IEC TS 61724-3)."""

from collections.abc import Iterator
from dataclasses import replace
from math import hypot

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity.comparison_caveats import soiling_twice
from pvfleet.methods.capacity.uncertainty import SATELLITE_PCT
from pvfleet.methods.guarantees.periods import Span
from pvfleet.methods.guarantees.terms import ENERGY, IRRADIATION
from pvfleet.methods.guarantees.verdicts import History, Judge
from pvfleet.methods.performance.expected import expected_power
from pvfleet.methods.quality.combine import sensors_behind
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C
from pvfleet.schemas.capacity import Uncertainty
from pvfleet.schemas.guarantees import EnergyTest, Guarantee
from pvfleet.schemas.monitoring import CLASS_UNCERTAINTY
from pvfleet.schemas.tables.base import Table, conformed, frame
from pvfleet.schemas.tables.guarantees import ENERGY_TEST_BUDGET, ENERGY_TEST_CAUSES, ENERGY_TEST_MONTHS, ENERGY_TESTS

_CLIPPING_SHARE = 0.995
"""In the uncertainty of an energy test, expected power from this share of its highest value up counts as clipped. An
error in the measured weather does not move it."""
_MIN_DENOMINATOR_SHARE = 1e-6  # of the expected energy; with less left, an index is null
_COVERAGE_FACTOR = 2  # from a standard deviation to U95
_IS_EXTERNAL, _EXPECTED = pl.col("is_external"), pl.col("expected_kwh")
_NO_MODEL = (
    "There is no agreed model. Add an expected_power channel, or a model and t_ambient, or state system.losses_pct."
)


def energy_test(name: str, test: EnergyTest, history: History) -> dict[Table, pl.DataFrame]:
    """One energy test's verdict and indices, with its months, its causes of downtime and its uncertainty budget.

    E is the measured energy, and X the expected energy less the allowances, in kWh. I and O are the parts of X in
    downtime of internal and of external cause. The all-in index is E / X, that without external causes is E / (X − O),
    and the in-service index is E / (X − I − O). The index that `judged_on` names is compared with `guarantee_pct`.
    Source: the abstract of IEC TS 61724-3, and makers' notes on it.
    """
    history = replace(history, records=history.records.with_columns(pl.col("expected_kw") * test.allowances.factor))
    # A guarantee's `Judge` gives each record and each event's loss its expected kWh, as `weight`.
    span, judge = Span(test.bounds[0].date(), test.bounds[1].date(), 0), Judge(_guarantee(test, test.external), history)
    quarter_hours = judge.records.filter(span.covers).drop_nulls("weight")
    losses = judge.rows.filter(span.covers).with_columns(
        is_external=pl.col("is_marked") | pl.col("category").is_in(test.external)
    )
    # Snow and weak devices are the plant's performance, unless the parties say otherwise.
    losses = losses.filter(_IS_EXTERNAL | pl.col("kind").is_in(["outage", "curtailment"]))
    excused = {
        "all_in": [],
        "without_external": test.external,
        "in_service": [*test.external, *losses["category"].unique()],
    }
    # The judged index is the all-in index of a guarantee that excuses these categories, and gets that one's caveats.
    ((row, _),) = Judge(_guarantee(test, excused[test.judged_on]), history).periods()
    result = {key: row[key] for key in row.keys() & ENERGY_TESTS.columns.keys()} | {"judged_on": test.judged_on}
    budget = frame(
        ENERGY_TEST_BUDGET,
        list(_uncertainty_budget(quarter_hours, history, span, as_float(row["daylight_coverage"]))),
        test=name,
    )
    if row["value"] is not None:
        result |= _energies(quarter_hours, losses, pl.lit(span.first)).drop("month").row(0, named=True)
        result["u95_pct"] = hypot(*budget["u95_pct"])
    result |= _model_checks(test, history, result)
    causes = losses.group_by("category", "is_external").agg(pl.sum("hours"), expected_kwh=pl.sum("weight"))
    months = _energies(quarter_hours, losses, pl.col("day").dt.month_start())
    return {
        ENERGY_TESTS: frame(ENERGY_TESTS, [result], test=name),
        ENERGY_TEST_MONTHS: conformed(ENERGY_TEST_MONTHS, months.with_columns(test=pl.lit(name))),
        ENERGY_TEST_CAUSES: conformed(
            ENERGY_TEST_CAUSES, causes.sort("is_external", "category").with_columns(test=pl.lit(name))
        ),
        ENERGY_TEST_BUDGET: budget,
    }


def _guarantee(test: EnergyTest, excused: list[str]) -> Guarantee:
    """The test as a guarantee on `index_all_in` that excuses these categories."""
    days = {"start": test.bounds[0].date(), "end": test.bounds[1].date(), "min_coverage_pct": test.min_coverage_pct}
    terms = {"excused": excused} if excused else {}
    return Guarantee.model_validate({"metric": "index_all_in", "min_pct": test.guarantee_pct, **days, **terms})


def _energies(records: pl.DataFrame, rows: pl.DataFrame, month: pl.Expr) -> pl.DataFrame:
    """The energies in kWh, the three indices and the availability, for each value of `month`."""
    energies = (
        records.with_columns(month=month)
        .group_by("month")
        .agg(measured_kwh=ENERGY.sum(), expected_kwh=pl.sum("weight"))
    )
    down = (
        rows.with_columns(month=month)
        .group_by("month")
        .agg(
            internal_kwh=pl.col("weight").filter(~_IS_EXTERNAL).sum(),
            external_kwh=pl.col("weight").filter(_IS_EXTERNAL).sum(),
        )
    )
    running = _EXPECTED - pl.col("internal_kwh") - pl.col("external_kwh")
    denominators = {"all_in": _EXPECTED, "without_external": _EXPECTED - pl.col("external_kwh"), "in_service": running}
    return (
        energies.join(down, on="month", how="left")
        .with_columns(pl.col("internal_kwh", "external_kwh").fill_null(0))
        .with_columns(
            availability=(running / _EXPECTED).fill_nan(None),
            **{
                f"index_{name}": pl.when(kwh > _MIN_DENOMINATOR_SHARE * _EXPECTED).then(pl.col("measured_kwh") / kwh)
                for name, kwh in denominators.items()
            },
        )
        .sort("month")
    )


def _model_checks(test: EnergyTest, history: History, result: dict[str, object]) -> dict[str, object]:
    """The changes to a test's `result` that its model calls for.

    The test is invalid without an agreed model, and the nameplate is one only if `system.losses_pct` is stated. Soiling
    that is in both the model and the allowances warns, or makes a pass invalid if the pass depends on it.
    """
    source, hours = history.basis.expected_from, history.model.filter(pl.col("poa") > 0)
    changes: dict[str, object] = {"expected_from": source}
    if source is None or (source == "nameplate" and "losses_pct" not in history.plant.system.model_fields_set):
        return changes | {"verdict": "invalid", "reason": _NO_MODEL}
    for caveat in soiling_twice(hours, test.allowances) if source == "model" else ():
        may_overturn = caveat.is_binding and result["verdict"] == "pass"
        if may_overturn and caveat.low * as_float(result["value"]) < test.guarantee_pct / 100:
            return changes | {"verdict": "invalid", "reason": f"{caveat.what} {caveat.remedy}"}
        changes["warnings"] = f"{result['warnings'] or ''} {caveat.what}".strip()
    return changes


def _uncertainty_budget(
    records: pl.DataFrame, history: History, span: Span, coverage: float
) -> Iterator[dict[str, object]]:
    """The rows of `energy_test_budget`: each source's U95 in percent of the index, and where that comes from.

    An instrument's line is its uncertainty times the index's sensitivity to it. Several instruments of one channel give
    their mean uncertainty. Errors in the weather count only for the share of expected energy that is not clipped.
    Missing data counts as twice the relative standard deviation of the daily index, times the share that is missing.
    """
    if records.is_empty():
        return
    plant, allowed = history.plant, Uncertainty()
    is_unclipped = pl.col("expected_kw") < _CLIPPING_SHARE * pl.col("expected_kw").max()
    unclipped = records.select((pl.col("weight").filter(is_unclipped).sum() / pl.sum("weight")).fill_nan(1)).item()
    gamma_pct_per_c = plant.system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C
    sensitivities = {"poa": unclipped, "power": 1.0, "t_ambient": -unclipped * gamma_pct_per_c}
    lines = []
    for source, channel in (("irradiance", "poa"), ("power", "power"), ("air temperature", "t_ambient")):
        sensors = sensors_behind(history.sensors, channel)
        stated = [plant.monitoring.instrument(sensor).uncertainty for sensor in sensors] or [None]
        kind = "inverter_power" if channel == "power" and not plant.has_meter else channel
        default, basis = CLASS_UNCERTAINTY[plant.monitoring.accuracy_class][kind], plant.monitoring.class_label
        if channel == "poa" and history.basis.irradiance_source != "poa":
            default, basis = max(default, SATELLITE_PCT), "allowance for irradiance that is not measured in the plane"
        mean = sum(default if value is None else value for value in stated) / len(stated)
        lines.append((source, mean * sensitivities[channel], basis if None in stated else "each instrument's own"))
    pyranometer_allowances = {
        "data acquisition": allowed.acquisition_pct,
        "soiling": allowed.soiling_pct,
        "alignment": allowed.alignment_pct,
    }
    lines += [(source, pct * unclipped, "allowance") for source, pct in pyranometer_allowances.items()]
    if history.basis.expected_from == "model":
        lines.append(("fit to the model", _fit_error_pct(history, span), "on the model's own hours of these months"))
    days = (
        records.group_by("day")
        .agg(ratio=ENERGY.sum() / pl.sum("weight"), irradiation=IRRADIATION.sum())
        .filter(pl.col("ratio").is_finite())
    )
    scatter = days.select((pl.col("ratio").std() / pl.mean("ratio")).fill_nan(None)).item() or 0
    missing_pct = 100 * _COVERAGE_FACTOR * abs(scatter) * (1 - coverage)
    lines.append(("missing data", missing_pct, "the days' scatter, times the share that lacks"))
    yield from ({"source": source, "u95_pct": pct, "basis": basis} for source, pct, basis in lines)


def _fit_error_pct(history: History, span: Span) -> float:
    """By how many percent the fit to the model misses the model's energy, in the calendar months of the test."""
    rear, months = history.basis.rear_weight, span.calendar["day"].dt.month().unique()
    hours = history.model.filter(pl.col("time").dt.month().is_in(months.implode()), ~pl.col("unavailable"))
    hours = hours if hours.height else history.model
    hours = hours.with_columns(day=span.first, irradiance=pl.col("poa") + (rear * pl.col("poa_rear") if rear else 0))
    fitted = expected_power(history.model, history.plant, rear)[0]
    return 100 * abs(as_float(hours.select(fitted.sum() / pl.col("power").clip(0).sum()).item()) - 1)
