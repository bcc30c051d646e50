"""The steps of a capacity test, each from and to the tables that the pipeline stores. All work on one test."""

from typing import Any

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity.conditions import band, reporting_conditions
from pvfleet.methods.capacity.filters import run_filters
from pvfleet.methods.capacity.filters.base import Ledger
from pvfleet.methods.capacity.model_side import filter_model
from pvfleet.methods.capacity.records import averaged_records
from pvfleet.methods.capacity.regression import Conditions, Fit, NoResultError, fit_power
from pvfleet.methods.capacity.uncertainty import budget_lines
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.capacity import CONDITIONS, FILTER_COUNTS, REGRESSIONS, UNCERTAINTY_BUDGET

Tables = tuple[pl.DataFrame, pl.DataFrame]


def _counts(ledger: Ledger, name: str, side: str) -> pl.DataFrame:
    return frame(FILTER_COUNTS, [{"test": name, "side": side, **step} for step in ledger.steps])


def filter_step(validated: pl.DataFrame, plant: Plant, name: str) -> Tables:
    """The test's records, and the filter counts."""
    test = plant.capacity_tests[name]
    ledger = run_filters(averaged_records(validated, plant, test), plant, test)
    return ledger.records.with_columns(test=pl.lit(name)), _counts(ledger, name, "measured")


def conditions_step(records: pl.DataFrame, model: pl.DataFrame, plant: Plant, name: str) -> pl.DataFrame:
    test = plant.capacity_tests[name]
    settings = test.reporting_conditions
    row: dict[str, Any] = {"test": name, "rc_method": f"{settings.chosen_method}, {settings.source}"}
    kept = (filter_model(model, plant, test) if settings.source == "model" else Ledger(records)).kept
    try:
        found = reporting_conditions(kept, test)
    except NoResultError as error:
        return frame(CONDITIONS, [row | {"reason": str(error)}])
    # If wind was not measured, the target must not be corrected for it either.
    wind = found.wind if records["wind"].count() or records.is_empty() else None
    return frame(CONDITIONS, [row | {"rc_poa": found.irradiance, "rc_t_ambient": found.t_ambient, "rc_wind": wind}])


def conditions_in(table: pl.DataFrame) -> Conditions:
    row = table.row(0, named=True)
    if row["reason"]:
        raise NoResultError(row["reason"])
    return Conditions(row["rc_poa"], row["rc_t_ambient"], row["rc_wind"])


def measured_step(
    records: pl.DataFrame, counts: pl.DataFrame, conditions: pl.DataFrame, plant: Plant, name: str
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The regression, the filter counts and the records, the last two with the band applied."""
    ledger = Ledger(records, first_step=counts.height + 1)
    regression = _regression(ledger, conditions, plant, name, "measured")
    return regression, pl.concat([counts, _counts(ledger, name, "measured")]), ledger.records


def target_step(model: pl.DataFrame, conditions: pl.DataFrame, plant: Plant, name: str) -> Tables:
    """The model's regression and filter counts. Both are empty if there is no model, or a contract's target."""
    test = plant.capacity_tests[name]
    if plant.model is None or test.target_kw:
        return frame(REGRESSIONS), frame(FILTER_COUNTS)
    ledger = filter_model(model, plant, test)
    return _regression(ledger, conditions, plant, name, "model"), _counts(ledger, name, "model")


def uncertainty_step(regression: pl.DataFrame, conditions: pl.DataFrame, plant: Plant, name: str) -> pl.DataFrame:
    fit = regression.row(0, named=True)
    if fit["capacity_kw"] is None:
        return frame(UNCERTAINTY_BUDGET)
    lines = budget_lines(fit, conditions_in(conditions), plant.capacity_tests[name].uncertainty)
    return frame(UNCERTAINTY_BUDGET, [{"test": name, **line} for line in lines])


def _regression(ledger: Ledger, conditions: pl.DataFrame, plant: Plant, name: str, side: str) -> pl.DataFrame:
    test = plant.capacity_tests[name]
    try:
        at = conditions_in(conditions)
        if test.band_pct:
            ledger.apply("band", band(at.irradiance, test.band_pct))
        if at.wind is None and test.wind_term == "keep":
            raise NoResultError("wind_term is keep, but there is no wind speed.")
        fit = fit_power(ledger.kept, "drop" if at.wind is None else test.wind_term)
        result = _fit_columns(fit, at) | {"warnings": " ".join(_fit_warnings(ledger.kept, fit, at, side)) or None}
    except NoResultError as error:
        result = {"reason": str(error)}
    size = {"points": ledger.kept.height, "minutes": ledger.kept["seconds"].sum() / MINUTE}
    return frame(REGRESSIONS, [{"test": name, "side": side, **size, **result}])


def _fit_columns(fit: Fit, at: Conditions) -> dict[str, Any]:
    return {
        **{f"a{number}": float(value) for number, value in enumerate(fit.coefficients, 1)},
        "wind_p_value": fit.wind_p_value,
        "regression_error": fit.regression_error,
        "capacity_kw": fit.power_at(at),
        "standard_error_kw": fit.standard_error_at(at),
        "degrees_of_freedom": fit.degrees_of_freedom,
    }


def _fit_warnings(kept: pl.DataFrame, fit: Fit, at: Conditions, side: str) -> list[str]:
    values = {"irradiance": at.irradiance, "t_ambient": at.t_ambient, "wind": at.wind if fit.has_wind else None}
    notes = []
    if side == "model" and kept["at_inverter"].any():
        notes.append("The target is at the inverters, before AC losses, since the model has no power at the grid.")
    spans = {name: (as_float(kept[name].min()), as_float(kept[name].max())) for name in values}
    return notes + [
        f"The reporting {name} of {value:.4g} is outside the {side} records ({spans[name][0]:.4g} to "
        f"{spans[name][1]:.4g})."
        for name, value in values.items()
        if value is not None and not spans[name][0] <= value <= spans[name][1]
    ]
