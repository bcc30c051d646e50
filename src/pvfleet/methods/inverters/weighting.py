"""Weighted efficiencies."""

from collections.abc import Mapping

Weights = Mapping[float, float]
TOLERANCES_PCT = {5: (3, 7), 10: (8, 10), 20: (18, 22), 30: (27.5, 32.5), 50: (45, 55), 75: (70, 80), 100: (95, 105)}
"""Each power level of an efficiency test is marked unless it lies within this range, in percent of the rating (Table
5-4 of the Sandia protocol)."""
# By power level in percent: Table 5-5 of the Sandia protocol.
STANDARD_WEIGHTS: dict[str, Weights] = {
    "cec": {10: 0.04, 20: 0.05, 30: 0.12, 50: 0.21, 75: 0.53, 100: 0.05},
    "european": {5: 0.03, 10: 0.06, 20: 0.13, 30: 0.10, 50: 0.48, 100: 0.20},
}


def weighted(values: Mapping[float, float], weights: Weights, unit: str = "%") -> tuple[float | None, str | None]:
    """η = Σ w_i·η_i over the power levels, as a fraction, or else why there is none. Nothing is interpolated.

    Source: the Sandia inverter test protocol, 5.5.2.
    """
    if lacking := [f"{level:g}" for level, weight in weights.items() if weight and level not in values]:
        return None, f"It needs {', '.join(lacking)} {unit}, for which there is no measurement."
    return sum(weight * values[level] for level, weight in weights.items() if weight), None
