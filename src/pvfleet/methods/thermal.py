"""Module temperature, and what it does to power."""

import polars as pl

from pvfleet.schemas.plant import Plant
from pvfleet.schemas.system import Thermal

STC_TEMPERATURE = 25.0
STC_IRRADIANCE = 1000.0
SUNNY_W_M2 = 100.0
"""In-plane irradiance above this, in W/m², counts as sunshine. Below it, an inverter may rightly be off."""
DEFAULT_GAMMA_PCT_PER_C = -0.4
"""Methods assume this temperature coefficient of power, in %/°C, where `system.gamma_pct_per_c` is not given."""
DEFAULT_WIND_M_S = 2.0
"""This wind speed, in m/s, is assumed where none is measured."""
FROST_C = 2.0
"""A day on which the temperature falls below this, in °C, can have snow."""
# For checks that compare a sensor with power, and need no more than a rough correction.
ROUGH_GAMMA_PER_C = -0.004
_ROUGH_HEATING_C_PER_W_M2 = 0.025
COLDEST = pl.coalesce("t_ambient", "t_module").min()
_AIR = pl.col("t_ambient")


def temperature_factor(t_module: pl.Expr, gamma_pct_per_c: float, reference_c: float = STC_TEMPERATURE) -> pl.Expr:
    """Power at the module's temperature, relative to power at the reference.

    C = 1 + γ (T − T_ref) / 100, with T in °C and γ in %/°C, negative for silicon.
    Source: IEC 61724-1, as in 7.8.4 of the Bahrain guidelines.
    """
    return 1 + gamma_pct_per_c / 100 * (t_module - reference_c)


def module_temperature(irradiance: pl.Expr, thermal: Thermal, air: pl.Expr = _AIR) -> pl.Expr:
    """The temperature of the module's back in °C, from `t_ambient` and `wind`.

    T_m = G·exp(a + b·v) + T_a, with G in W/m², v in m/s and T_a in °C.
    Source: the Sandia temperature model (King et al., 2004).
    """
    return irradiance * (thermal.a + thermal.b * pl.col("wind").fill_null(DEFAULT_WIND_M_S)).exp() + air


def rough_module_temperature(channel: str) -> pl.Expr:
    """`t_module` in °C, or else `t_ambient` plus a rise in proportion to this channel's irradiance, or else 25 °C."""
    return pl.coalesce("t_module", pl.col("t_ambient") + _ROUGH_HEATING_C_PER_W_M2 * pl.col(channel), 25)


def cell_temperature(t_module: pl.Expr, irradiance: pl.Expr, thermal: Thermal) -> pl.Expr:
    """The cell's temperature in °C.

    T_c = T_m + ΔT·G/1000, with T_m and ΔT in °C and G in W/m².
    Source: the Sandia temperature model (King et al., 2004).
    """
    return t_module + thermal.delta_t * irradiance / STC_IRRADIANCE


def modelled_back(plant: Plant, irradiance: pl.Expr) -> pl.Expr:
    """A model's `t_module` as a sensor on the module's back would read it: T_cell − ΔT·G/1000."""
    is_cell = plant.model is not None and plant.model.temperature == "cell"
    return pl.col("t_module") - is_cell * plant.system.thermal.delta_t * irradiance / STC_IRRADIANCE
