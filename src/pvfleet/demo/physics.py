"""A plant's power from the weather."""

from dataclasses import dataclass

import numpy as np
from pvlib import irradiance, temperature, tracking

from pvfleet.demo.weather import Floats, Weather

_DC_LOSSES = 0.94  # the share that is left after wiring, mismatch and light-induced loss
AC_LOSSES = 0.99  # the share of the inverters' output that reaches the meter
ALBEDO = 0.2
TRACKER_MAX_ANGLE_DEG, TRACKER_GCR = 55, 0.33
_SANDIA_A, _SANDIA_B = -3.56, -0.075  # glass and polymer on an open rack


@dataclass(frozen=True)
class Design:
    """A simulated plant's ratings and mounting."""

    dc_kw: float = 5000.0
    ac_kw: float = 4600.0
    inverters: int = 4
    tilt: float | None = 25.0
    """None is a single-axis tracker."""
    azimuth: float = 180.0
    gamma_pct_per_c: float = -0.37
    bifaciality: float = 0.0


def front_irradiance(design: Design, weather: Weather) -> Floats:
    """The irradiance in the plane of the array in W/m², under an isotropic sky."""
    tilt, azimuth = design.tilt, design.azimuth
    if tilt is None:
        angles = tracking.singleaxis(weather.zenith, weather.azimuth, max_angle=TRACKER_MAX_ANGLE_DEG, gcr=TRACKER_GCR)
        tilt, azimuth = np.nan_to_num(angles["surface_tilt"]), np.nan_to_num(angles["surface_azimuth"])
    total = irradiance.get_total_irradiance(
        tilt, azimuth, weather.zenith, weather.azimuth, weather.dni, weather.ghi, weather.dhi, albedo=ALBEDO
    )
    return np.asarray(total["poa_global"])


def rear_irradiance(weather: Weather) -> Floats:
    """The irradiance on the rear in W/m²: 9 % of the global and 5 % of the diffuse horizontal irradiance."""
    return 0.09 * weather.ghi + 0.05 * weather.dhi


def module_temperature(poa: Floats, t_ambient: Floats, wind: Floats) -> Floats:
    """The temperature of the module's back in °C, by the Sandia model (King et al., 2004)."""
    return np.asarray(temperature.sapm_module(poa, t_ambient, wind, _SANDIA_A, _SANDIA_B))


def dc_power(design: Design, effective: Floats, t_module: Floats) -> Floats:
    """The array's DC power in kW, from the effective irradiance in W/m² and the module temperature in °C.

    P = P₀ · losses · s · (1 + 0.025 ln s) · (1 + γ (T + 3 s − 25)), where s is the irradiance over 1000 W/m².
    """
    suns = np.maximum(effective, 1e-6) / 1000
    low_light = np.clip(1 + 0.025 * np.log(suns), 0, None)
    temperature_factor = 1 + design.gamma_pct_per_c / 100 * (t_module + 3 * suns - 25)
    power: Floats = design.dc_kw * _DC_LOSSES * suns * low_light * temperature_factor
    return power


def inverter_output(dc_kw: Floats, rating_kw: float) -> Floats:
    """The AC power in kW before clipping. The losses have a constant, a linear and a square term in the load."""
    load = dc_kw / rating_kw
    output: Floats = rating_kw * np.maximum(load - 0.003 - 0.008 * load - 0.012 * load**2, 0)
    return output


def healthy_power(design: Design, effective: Floats, t_ambient: Floats, wind: Floats, health: float = 1.0) -> Floats:
    """The power at the meter in kW. At a test's reporting conditions, this is the plant's true capacity."""
    dc_kw = health * dc_power(design, effective, module_temperature(effective, t_ambient, wind))
    return AC_LOSSES * np.minimum(inverter_output(dc_kw, design.ac_kw), design.ac_kw)
