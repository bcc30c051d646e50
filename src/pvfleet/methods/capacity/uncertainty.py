"""The expanded uncertainty of a measured capacity (IEC TS 61724-2, 6.5). The target has none."""

from typing import Any

import polars as pl

from pvfleet.methods.capacity.regression import Conditions
from pvfleet.schemas.capacity import Instruments


def budget_lines(fit: dict[str, Any], at: Conditions, instruments: Instruments) -> list[dict[str, Any]]:
    """Each source with its sensitivity: the slope of the fitted power at the reporting conditions."""
    from scipy.special import stdtrit

    capacity, irradiance = fit["capacity_kw"], at.irradiance
    coverage_factor = float(stdtrit(fit["degrees_of_freedom"], 0.975))
    lines = [
        ("regression", "random", coverage_factor * fit["standard_error_kw"], "kW", 1.0),
        ("irradiance", "systematic", instruments.irradiance_pct, "%", (capacity + fit["a2"] * irradiance**2) / 100),
        ("power", "systematic", instruments.power_pct, "%", capacity / 100),
        ("t_ambient", "systematic", instruments.t_ambient_c, "°C", fit["a3"] * irradiance),
        ("wind", "systematic", instruments.wind_m_s, "m/s", (fit["a4"] or 0.0) * irradiance),
    ]
    return [
        {"source": source, "kind": kind, "u95": u95, "unit": unit, "sensitivity": slope, "u95_kw": abs(u95 * slope)}
        for source, kind, u95, unit, slope in lines
    ]


def combined(budget: pl.DataFrame) -> float | None:
    """The root of the sum of squares."""
    return float((budget["u95_kw"] ** 2).sum()) ** 0.5 if budget.height else None
