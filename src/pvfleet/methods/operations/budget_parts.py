"""What is known of the part of a month's shortfall that is not weather, outage, curtailment or soiling."""

import polars as pl

from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.methods.thermal import DEFAULT_GAMMA_PCT_PER_C, modelled_back, module_temperature, temperature_factor
from pvfleet.methods.trends.basis import Basis
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed
from pvfleet.schemas.tables.operations import BUDGET, PARTS_OF_OTHER

_MOSTLY_MEASURED_SHARE = 0.5
"""A month's `other_kwh` has parts for temperature, the model and shade only if at least this share of its energy and of
its irradiation is measured, and not filled in."""
_WELL_MEASURED_SHARE = 0.97
"""A month helps to set `below_model_kwh` only if at least this share of its energy and irradiation is measured."""
_FIRST_MONTHS = 12
"""`below_model_kwh` rests on this many first well-measured months, so that it stops changing once a year is in."""


def with_parts_of_other(
    months: pl.DataFrame, losses: pl.DataFrame, model: pl.DataFrame, plant: Plant, basis: Basis
) -> pl.DataFrame:
    """The table `budget`, with each month's `other_kwh` split into its parts, in kWh.

    `months` are the bridge's rows, with `aged`, the factor of the ageing that the budget allows for, and `is_resized`.
    With B the budget for the measured weather:
    - ageing is the `losses` table's, less B × (1 / aged − 1), which the budget has allowed for;
    - temperature is B × (1 − C / C_model), with C the month's irradiance-weighted temperature factor;
    - underperformance is the `losses` table's;
    - below the model is B times one share for the plant: the median, over its first twelve well-covered months, of
      what is then left of `other_kwh` beside the unexplained loss of `losses`;
    - shade is what is still left, up to the shade that the healthy model shows.
    A part that cannot be worked out is null, and stays in `unexplained_kwh`.
    """
    col, due = pl.col, pl.col("budget_kwh") + pl.col("weather_kwh")
    measured = losses.select(
        "month",
        "degradation_kwh",
        "shading_kwh",
        "underperformance_kwh",
        "stow_kwh",
        residual=col("unexplained_kwh"),
        factor=1 - col("temperature_kwh") / (col("nameplate_kwh") - col("conversion_kwh")),
    )
    rows = months.drop(*PARTS_OF_OTHER, "stow_kwh").join(measured, on="month", how="left", maintain_order="left")
    has_weather = (col("budget_irradiation_kwh_m2") > 0) & (col("irradiation_kwh_m2") > 0) & (due > 0)
    estimated = pl.max_horizontal(col("filled_kwh") / due, col("filled_irradiation_kwh_m2") / col("irradiation_kwh_m2"))
    is_compared = has_weather & col("residual").is_not_null() & (1 - estimated >= _MOSTLY_MEASURED_SHARE)
    of_model = (
        col("month")
        .dt.month()
        .replace_strict(_model_factors(model, plant, basis), default=None, return_dtype=pl.Float64)
    )
    rows = rows.with_columns(
        ageing_kwh=col("degradation_kwh") - due * (1 / col("aged") - 1),
        temperature_kwh=pl.when(is_compared).then(due * (1 - col("factor") / of_model)).fill_nan(None),
    )
    left = col("other_kwh") - pl.sum_horizontal("ageing_kwh", "temperature_kwh", "residual")
    shows_level = is_compared & (1 - estimated >= _WELL_MEASURED_SHARE) & ~col("is_resized")
    level = (left / due).filter(shows_level).head(_FIRST_MONTHS).median()
    rows = rows.with_columns(below_model_kwh=pl.when(is_compared & ~col("is_resized")).then(due * level))
    rows = rows.with_columns(shade_kwh=(left - col("below_model_kwh")).clip(0, col("shading_kwh").clip(0)))
    explained = pl.sum_horizontal([name for name in PARTS_OF_OTHER if name != "unexplained_kwh"])
    return conformed(BUDGET, rows.with_columns(unexplained_kwh=col("other_kwh") - explained))


def _model_factors(model: pl.DataFrame, plant: Plant, basis: Basis) -> dict[int, float]:
    """The model's irradiance-weighted temperature factor, by the month's number.

    Where the plant's module temperature is modelled, the model's is modelled in the same way.
    """
    hours, poa = model.filter(pl.col("section").is_null(), pl.col("poa") >= DAYLIGHT_W_M2), pl.col("poa")
    if basis.module_temperature is None or hours.is_empty():
        return {}
    is_measured = basis.module_temperature == "measured" and hours["t_module"].count()
    back = modelled_back(plant, poa) if is_measured else module_temperature(poa, plant.system.thermal)
    hours = hours.with_columns(factor=temperature_factor(back, plant.system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C))
    months = hours.drop_nulls("factor").group_by(pl.col("time").dt.month())
    return dict(months.agg((pl.col("factor") * poa).sum() / poa.sum()).iter_rows())
