"""The power to expect in the measured weather (IEC TS 61724-3), and the model year's module temperature."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.events import rating_of_the_day, size_of_the_day
from pvfleet.methods.performance.intervals import DAYLIGHT_W_M2
from pvfleet.methods.quality.combine import combined
from pvfleet.methods.thermal import (
    DEFAULT_GAMMA_PCT_PER_C,
    DEFAULT_WIND_M_S,
    STC_IRRADIANCE,
    modelled_back,
    module_temperature,
    temperature_factor,
)
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

_MIN_MODEL_HOURS = 200
"""Expected energy comes from the model only if that has at least this many unclipped daylight hours."""
_MODEL_CLIPPING_SHARE = 0.995
"""For expected energy, a model hour counts as clipped from this share of the model's highest power."""
_MIN_WIND_DEVIATION_M_S = 0.1
"""Expected energy has terms for wind only if the model's wind has a standard deviation above this many m/s."""
_MIN_SUNS = 1e-3  # keeps the logarithm finite at night
_IRRADIANCE = pl.col("irradiance")


def _terms(has_wind: bool) -> list[pl.Expr]:
    """The terms of the regression of ASTM E2848, with two more that carry it down to low irradiance."""
    suns = pl.col("irradiance") / STC_IRRADIANCE
    wind = pl.col("wind").fill_null(pl.col("wind").mean()).fill_null(DEFAULT_WIND_M_S)
    by_temperature, by_low_light = suns * pl.col("t_ambient"), suns * suns.clip(_MIN_SUNS).log()
    if not has_wind:
        return [suns, suns * suns, by_temperature, by_low_light]
    return [suns, suns * suns, by_temperature, suns * wind, by_low_light, suns * suns * wind]


def _fitted_to_model(model: pl.DataFrame, rear_weight: float) -> pl.Expr | None:
    """The model's power in kW as a function of `irradiance`, `t_ambient` and `wind`, or None with too few hours.

    P = G·(c₁ + c₂·G + c₃·T_a + c₄·v + c₅·ln G + c₆·G·v), by least squares on the model's unclipped daylight hours.
    """
    hours = model.with_columns(irradiance=pl.col("poa") + (rear_weight * pl.col("poa_rear") if rear_weight else 0))
    unclipped = hours.filter(
        pl.col("irradiance") >= DAYLIGHT_W_M2,
        ~pl.col("limited").fill_null(False),
        ~pl.col("unavailable"),
        pl.col("power") < _MODEL_CLIPPING_SHARE * pl.col("power").max(),
    ).drop_nulls("t_ambient")
    if unclipped.height < _MIN_MODEL_HOURS:
        return None
    terms = _terms(has_wind=as_float(unclipped["wind"].std()) > _MIN_WIND_DEVIATION_M_S)
    design = unclipped.select(term.alias(str(index)) for index, term in enumerate(terms)).to_numpy()
    weights = np.linalg.lstsq(design, unclipped["power"].to_numpy())[0]
    return pl.sum_horizontal(
        (term * float(weight) for term, weight in zip(terms, weights, strict=True)), ignore_nulls=False
    )


def nameplate_power(plant: Plant, t_module: pl.Expr, irradiance: pl.Expr = _IRRADIANCE) -> pl.Expr:
    """DC power before any loss, in kW, or per kW if there is no nameplate.

    P = P_dc·(G/1000)·(1 + γ (T − 25)/100), with G in W/m², T in °C and γ in %/°C.
    Source: the PVWatts model of DC power (Dobos, 2014).
    """
    gamma = plant.system.gamma_pct_per_c or DEFAULT_GAMMA_PCT_PER_C
    return (plant.system.dc_kw or 1.0) * irradiance / STC_IRRADIANCE * temperature_factor(t_module, gamma)


def expected_power(
    model: pl.DataFrame, plant: Plant, rear_weight: float, columns: Sequence[str] = ()
) -> tuple[pl.Expr, str | None]:
    """The expected power in kW for records with these `columns`, and the name of its source.

    The first of these that exists is taken:
    - `channel`: the plant's `expected_power` channel.
    - `model`: a regression on the model's hours, capped at the model's highest power.
    - `nameplate`: the temperature-corrected nameplate less `system.losses_pct`, capped at `system.ac_kw`.
    The last two follow declared changes of the plant's size, and allow for no ageing.
    """
    if "expected_power" in plant.channels:
        return combined(sensors_in(columns, "expected_power")).clip(0), "channel"
    fitted = _fitted_to_model(model, rear_weight) if "t_ambient" in plant.channels else None
    if fitted is not None:
        growth = (
            rating_of_the_day(plant, "ac_kw") / plant.system.ac_kw if plant.system.ac_kw else size_of_the_day(plant)
        )
        return (fitted * size_of_the_day(plant)).clip(0, as_float(model["power"].max()) * growth), "model"
    if plant.system.dc_kw is None:
        return pl.lit(None, pl.Float64), None
    uncapped = nameplate_power(plant, pl.col("t_module")) * size_of_the_day(plant) * (1 - plant.system.losses_pct / 100)
    return uncapped.clip(0, rating_of_the_day(plant, "ac_kw").fill_null(np.inf)), "nameplate"


def reference_temperature(model: pl.DataFrame, plant: Plant, measured: bool) -> float | None:
    """The model year's irradiance-weighted module temperature in °C: Σ G·T / Σ G.

    A declared `reference_temperature_c` wins. Without one, it is None unless the model covers all twelve months.
    Where the plant's temperature is modelled, the year's is modelled the same way, or the two would not compare.
    Source: IEC 61724-1, as in 7.8.5 of the Bahrain guidelines.
    """
    if plant.tracking.reference_temperature_c is not None:
        return plant.tracking.reference_temperature_c
    modelled = module_temperature(pl.col("poa"), plant.system.thermal)
    hours = model.select(
        "poa", t=modelled_back(plant, pl.col("poa")) if measured and model["t_module"].count() else modelled
    ).drop_nulls()
    daylight = hours.filter(pl.col("poa") >= DAYLIGHT_W_M2)
    whole_year = model["time"].dt.month().n_unique() == 12
    return float(np.average(daylight["t"], weights=daylight["poa"])) if whole_year and daylight.height else None
