"""The expanded uncertainty of a measured capacity (IEC TS 61724-2, 6.5). The target has none."""

from typing import Any

import numpy as np
import polars as pl

from pvfleet.methods.capacity.regression import Conditions, Fit
from pvfleet.schemas.capacity import Instruments
from pvfleet.schemas.plant import Plant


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


def plain_u95(fit: Fit, at: Conditions) -> float:
    """From the regression's standard error, which takes every record as independent. They are not."""
    return _coverage_factor(fit.degrees_of_freedom) * fit.standard_error_at(at)


def random_u95(fit: Fit, at: Conditions) -> float:
    """From how the capacity moves as each day is left out, widened if neighbouring days move it alike."""
    if fit.without_each is None:
        return plain_u95(fit, at)
    capacities = fit.without_each @ fit.terms_at(at)
    moves, days = capacities - capacities.mean(), len(capacities)
    squares = float(moves @ moves)
    # Few days understate their own correlation, by about (1 + 3ρ) / n, and show it poorly.
    seen = float(moves[1:] @ moves[:-1]) / squares if squares > 0 else 0.0
    memory = float(np.clip((seen + (1 + 3 * max(seen, 0)) / days) * days / (days + 2), 0, 0.7))
    variance = (days - 1) / days * squares * (1 + memory) / (1 - memory)
    return max(_coverage_factor(days - 1) * variance**0.5, plain_u95(fit, at))


def instrument_share(plant: Plant) -> float:
    """The instruments' part of U95, as a share of the capacity."""
    return float(np.hypot(Instruments().irradiance_pct, Instruments().power_pct)) / 100


def _coverage_factor(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))
