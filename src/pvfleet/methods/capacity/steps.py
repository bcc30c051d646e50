"""The steps of a capacity test, each from and to the tables that the pipeline stores."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity import iec, sky_mix
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.conditions import band, reporting_conditions
from pvfleet.methods.capacity.estimates import CapacityEstimate, estimate_of
from pvfleet.methods.capacity.filters import run_filters
from pvfleet.methods.capacity.filters.base import Ledger
from pvfleet.methods.capacity.model_side import at_measuring_point, filter_model
from pvfleet.methods.capacity.records import PlantStates, averaged_records
from pvfleet.methods.capacity.regression import Conditions, NoResultError, PowerFit, fit_power, term_columns
from pvfleet.methods.capacity.uncertainty import measured_budget, planned_budget
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.capacity import (
    CONDITIONS,
    FILTER_COUNTS,
    MODEL_RECORDS,
    OTHER_CONDITIONS,
    PLANNED_BUDGET,
    REGRESSIONS,
    TERMS,
    UNCERTAINTY_BUDGET,
)

# A user's term may divide by a night's zero, so values that are not finite are stored as null.
_FITTED_COLUMNS = pl.selectors.matches("^(term:.*|predicted)$")
_FINITE_ONLY = pl.when(_FITTED_COLUMNS.is_finite()).then(_FITTED_COLUMNS)


@dataclass(frozen=True)
class Side:
    """The measured or the model side of a test, with the band applied."""

    regression: pl.DataFrame
    terms: pl.DataFrame
    counts: pl.DataFrame
    records: pl.DataFrame
    fit: PowerFit | None = None

    @property
    def tables(self) -> list[pl.DataFrame]:
        return [self.regression, self.terms, self.counts, self.records]


def _counts(ledger: Ledger, case: Case, side: str) -> pl.DataFrame:
    return frame(FILTER_COUNTS, ledger.steps, test=case.name, side=side)


def filter_step(validated: pl.DataFrame, states_of_plant: PlantStates, case: Case) -> list[pl.DataFrame]:
    """The test's averaged records, each with the filter that dropped it, and the filter counts."""
    return refilter(averaged_records(case.without_other_sections(validated), states_of_plant, case), case)


def refilter(averaged: pl.DataFrame, case: Case) -> list[pl.DataFrame]:
    """The same as `filter_step`, from records that are already averaged. Earlier marks of filters are discarded."""
    ledger = run_filters(averaged.drop("dropped_by", strict=False), case)
    return [ledger.records.with_columns(test=pl.lit(case.name)), _counts(ledger, case, "measured")]


def conditions_step(records: pl.DataFrame, model: pl.DataFrame, case: Case) -> pl.DataFrame:
    """The row of `reporting_conditions`, from the filtered records or the model's hours.

    If no conditions can be chosen, the row has the `reason` instead.
    """
    settings = case.test.reporting_conditions
    method, at_inverter = f"{settings.chosen_method}, {settings.source}", bool(records["at_inverter"].any())
    table = partial(frame, CONDITIONS, test=case.name, rc_method=method, at_inverter=at_inverter)
    kept = (filter_model(model, case) if settings.source == "model" else Ledger(records)).kept
    try:
        at = reporting_conditions(kept, case.test)
    except NoResultError as error:
        return table([{"reason": str(error)}])
    # If wind was not measured, a regression's target must not be corrected for it either.
    wind = at.wind if records["wind"].count() or records.is_empty() or case.test.is_iec else None
    others = {column: at.others[name] for name, column in OTHER_CONDITIONS.items()}
    return table([{"rc_poa": at.irradiance, "rc_t_ambient": at.t_ambient, "rc_wind": wind, **others}])


def conditions_in(table: pl.DataFrame) -> Conditions:
    """The conditions in a case's row of `reporting_conditions`. Raises `NoResultError` if it has a `reason`."""
    row = table.row(0, named=True)
    if row["reason"]:
        raise NoResultError(row["reason"])
    return Conditions(
        row["rc_poa"],
        row["rc_t_ambient"],
        row["rc_wind"],
        {name: row[column] for name, column in OTHER_CONDITIONS.items()},
    )


def target_step(model: pl.DataFrame, conditions: pl.DataFrame, case: Case) -> Side:
    """The regression on the model's filtered hours, which gives the target. Empty if the model is not needed."""
    if not case.fits_model:
        return Side(frame(REGRESSIONS), frame(TERMS), frame(FILTER_COUNTS), frame(MODEL_RECORDS))
    hours = at_measuring_point(model, case, conditions["at_inverter"].item())
    return _side(filter_model(hours, case), conditions, case, "model", None)


def _power_model(model: pl.DataFrame, conditions: pl.DataFrame, case: Case) -> PowerFit | None:
    """The model side's regression, by which an IEC test may correct its records."""
    return target_step(model, conditions, case).fit if case.test.is_iec else None


def measured_step(
    records: pl.DataFrame, counts: pl.DataFrame, conditions: pl.DataFrame, model: pl.DataFrame, case: Case
) -> Side:
    """The measured capacity, from the filtered records. The band is applied here, and added to the filter counts."""
    side = _side(
        Ledger(records, first_step=counts.height + 1),
        conditions,
        case,
        "measured",
        _power_model(model, conditions, case),
    )
    return Side(side.regression, side.terms, pl.concat([counts, side.counts]), side.records, side.fit)


def uncertainty_step(
    records: pl.DataFrame,
    terms: pl.DataFrame,
    conditions: pl.DataFrame,
    model: pl.DataFrame,
    sensors: list[str],
    case: Case,
) -> list[pl.DataFrame]:
    """The uncertainty budget of the measured capacity, and the planned one that needs no readings.

    `records` and `terms` are the measured side's. The first budget is empty if there is no measured capacity.
    """
    hours = target_step(model, conditions, case).records
    mostly_clips = not case.test.target_kw and sky_mix.mostly_clips(hours)
    try:
        at = conditions_in(conditions)
        estimate = partial(
            _estimate, at=at, case=case, model_fit=_power_model(model, conditions, case), terms=tuple(terms["term"])
        )
        if terms.height or case.test.is_iec:
            sky_mix_pct = sky_mix.u95_pct(records, hours) if mostly_clips else None
            lines = measured_budget(Ledger(records).kept, at, case, sensors, estimate, sky_mix_pct)
        else:
            lines = []
    except NoResultError:
        lines = []
    return [
        frame(table, rows, test=case.name)
        for table, rows in ((UNCERTAINTY_BUDGET, lines), (PLANNED_BUDGET, planned_budget(case, sensors, mostly_clips)))
    ]


def _estimate(
    kept: pl.DataFrame, at: Conditions, case: Case, model_fit: PowerFit | None, terms: tuple[str, ...]
) -> CapacityEstimate:
    """The measured capacity by the test's method: the mean of corrected records, or a regression with these terms."""
    return (
        iec.mean_corrected(iec.correct_records(kept, at, case, model_fit), case)
        if case.test.is_iec
        else _regressed(kept, at, case, terms)
    )


def _regressed(kept: pl.DataFrame, at: Conditions, case: Case, terms: tuple[str, ...]) -> CapacityEstimate:
    """A regression's power at the conditions. The standard wind term is dropped if the conditions have no wind."""
    if at.wind is None and case.test.wind_term == "keep" and not terms:
        raise NoResultError("wind_term is keep, but there is no wind speed.")
    return estimate_of(fit_power(kept, "drop" if at.wind is None else case.test.wind_term, terms), at)


def _side(ledger: Ledger, conditions: pl.DataFrame, case: Case, side: str, model_fit: PowerFit | None) -> Side:
    """Applies the band to one side's filtered records, and gives their capacity at the reporting conditions.

    The measured side of an IEC test is the mean of its corrected records. Every other side is a regression. With a
    `model_fit`, `by_model_kw` is the capacity if that fit corrected the records. If there is no capacity, the row of
    `regressions` has the `reason` instead. The model's hours outside its window are not stored.
    """
    key, fit, corrections, terms = {"test": case.name, "side": side}, None, None, []
    try:
        at = conditions_in(conditions)
        if case.test.band:
            ledger.apply("band", band(at.irradiance, case.test.band))
        kept = ledger.kept
        if case.test.is_iec and side == "measured":
            rows = iec.correct_records(kept, at, case, model_fit)
            estimate = iec.mean_corrected(rows, case)
            corrections = rows.select("time", "predicted", "factor", "corrected")
        else:
            estimate = _regressed(kept, at, case, case.test.regression.custom_terms)
        result: dict[str, float | str | None] = {
            "capacity_kw": estimate.capacity,
            "u95_random_kw": estimate.random_u95,
            "u95_plain_kw": estimate.ordinary_u95,
            "regression_error": estimate.scatter,
        }
        if model_fit and (by_model := kept.select(pl.col("response") / model_fit.power).to_series().mean()):
            result["by_model_kw"] = as_float(by_model) * model_fit.power_at(at)
        if fit := estimate.fit:
            result |= {f"a{n}": float(value) for n, value in enumerate(fit.coefficients, 1) if fit.is_standard}
            result |= {"wind_p_value": fit.wind_p_value, "warnings": _extrapolations(fit, kept, at, side)}
            terms = [key | row for row in _term_rows(fit, at)]
    except NoResultError as error:
        result = {"reason": str(error)}
    records = ledger.records.filter(pl.col("dropped_by").ne_missing("window")).with_columns(test=pl.lit(case.name))
    if fit:
        records = records.with_columns(*term_columns(fit.terms), predicted=fit.power).with_columns(_FINITE_ONLY)
    if corrections is not None:
        records = records.join(corrections, on="time", how="left", maintain_order="left")
    size = {"points": ledger.kept.height, "minutes": ledger.kept["seconds"].sum() / MINUTE}
    return Side(
        frame(REGRESSIONS, [{**key, **size, **result}]), frame(TERMS, terms), _counts(ledger, case, side), records, fit
    )


def _term_rows(fit: PowerFit, at: Conditions) -> list[dict[str, Any]]:
    """Each term with its coefficient, that coefficient's standard error, and the term's value at the conditions."""
    names = list(TERMS.columns)[2:]  # after `test` and `side`
    rows = zip(fit.terms, fit.coefficients, np.sqrt(np.diag(fit.covariance)), fit.terms_at(at), strict=True)
    return [dict(zip(names, values, strict=True)) for values in rows]


def extrapolation_in(variable: str) -> str:
    """The first words of the warning that this reporting condition lies outside the records."""
    return f"The reporting {variable} of"


def _extrapolations(fit: PowerFit, kept: pl.DataFrame, at: Conditions, side: str) -> str | None:
    """A warning for each variable of the regression whose reporting condition lies outside the kept records."""
    warnings = []
    for name in fit.variables:
        low, high, value = as_float(kept[name].min()), as_float(kept[name].max()), as_float(at.values[name])
        if not low <= value <= high:
            warnings.append(
                f"{extrapolation_in(name)} {in_digits(value, 4)} is outside the {side} records ({in_digits(low, 4)} to "
                f"{in_digits(high, 4)})."
            )
    return " ".join(warnings) or None
