"""Reporting conditions and a target for each month of the model's year, to be agreed on before the test."""

from calendar import monthrange
from dataclasses import replace

import polars as pl

from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.conditions import band, reporting_conditions
from pvfleet.methods.capacity.model_side import at_measuring_point, filter_model
from pvfleet.methods.capacity.regression import NoResultError, fit_power
from pvfleet.schemas.capacity import LEAP_YEAR, ConditionSettings, ModelWindow
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.capacity import MONTHLY_CONDITIONS


def monthly_conditions(model: pl.DataFrame, case: Case) -> pl.DataFrame:
    """For each month of the energy model, the reporting conditions and the target in kW that its hours give.

    The conditions follow the test's method, or the default percentile if the test's conditions are fixed. A month that
    gives no target has a `reason`.
    """
    hours = at_measuring_point(model, case, at_inverter=not case.plant.has_meter)
    months = case.model_hours(hours)["time"].dt.month().unique().sort()
    return pl.concat([frame(MONTHLY_CONDITIONS), *(_of_month(hours, case, month) for month in months)])


def _of_month(hours: pl.DataFrame, case: Case, month: int) -> pl.DataFrame:
    stated = case.test.reporting_conditions
    rule = (
        {} if stated.poa else stated.model_dump(include={"method", "percentile", "interpolation"}, exclude_unset=True)
    )
    window = ModelWindow(start=f"{month}-1", end=f"{month}-{monthrange(LEAP_YEAR, month)[1]}")
    settings = ConditionSettings(source="model", **rule)
    test = case.test.model_copy(update={"model_window": window, "reporting_conditions": settings})
    kept, row = filter_model(hours, replace(case, test=test)).kept, dict[str, float | str | None]()
    try:
        at = reporting_conditions(kept, test)
        kept = kept.filter(~band(at.irradiance, test.band).where) if test.band else kept
        row = {"rc_poa": at.irradiance, "rc_t_ambient": at.t_ambient, "rc_wind": at.wind, "model_points": kept.height}
        wind_term = "drop" if at.wind is None else test.wind_term
        row["target_kw"] = fit_power(kept, wind_term, test.regression.custom_terms).power_at(at)
    except NoResultError as error:
        row["reason"] = str(error)
    return frame(MONTHLY_CONDITIONS, [row], test=case.name, month=month)
