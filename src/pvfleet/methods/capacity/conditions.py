"""Reporting conditions (Swami et al. 4)."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.capacity.filters.base import Drop
from pvfleet.methods.capacity.regression import Conditions, NoResultError
from pvfleet.schemas.capacity import CapacityTest
from pvfleet.schemas.filters import IRRADIANCE_FLOOR

_BALANCED_SHARES = (0.4, 0.6)
"""A reporting irradiance is balanced if the share of its band's records that lie above it is in this range (Swami et
al., section 4)."""


def band(irradiance: float, factors: tuple[float, float]) -> Drop:
    """Drops the records outside the band, which runs between two `factors` times the reporting irradiance in W/m²."""
    low, high = (irradiance * factor for factor in factors)
    detail = f"keeps {low:.1f} to {high:.1f} W/m² ({factors[0]:g} to {factors[1]:g} times the reporting irradiance)"
    return Drop(~pl.col("irradiance").is_between(low, high), detail)


def balanced_irradiance(irradiance: Floats, band_pct: float, floor: float) -> float:
    """The highest reading, in W/m², that splits the records of its band no worse than 40/60.

    Candidates run from Irr_min = floor / (1 − b) to Irr_max = highest reading / (1 + b), for a band of ± b.
    Source: Swami, Sheth and Patel (2024), equations 1 and 2.
    """
    half, ordered = band_pct / 100, np.sort(irradiance)
    least, most = floor / (1 - half), ordered[-1] / (1 + half)
    candidates = ordered[(ordered >= least) & (ordered <= most)]
    below = np.searchsorted(ordered, candidates, "left") - np.searchsorted(ordered, candidates * (1 - half), "left")
    above = np.searchsorted(ordered, candidates * (1 + half), "right") - np.searchsorted(ordered, candidates, "right")
    share_above = above / np.maximum(above + below, 1)
    balanced = candidates[(share_above >= _BALANCED_SHARES[0]) & (share_above <= _BALANCED_SHARES[1])]
    if not len(balanced):
        raise NoResultError(
            f"No irradiance from {least:.0f} to {most:.0f} W/m² has a 40/60 balance of records in its band. "
            "Extend the test, or agree on another band or method."
        )
    return float(balanced[-1])


def reporting_conditions(kept: pl.DataFrame, test: CapacityTest) -> Conditions:
    """Irradiance in W/m², air temperature in °C and wind in m/s, from the records that the filters left.

    Irradiance is a percentile, the mean, the balanced one or a fixed value. Temperature and wind are means, unless they
    are given. Those means are taken within the band for a balanced or fixed irradiance, and else over all records.
    Source: ASTM E2848, as described by Swami, Sheth and Patel (2024), section 4.
    """
    settings = test.reporting_conditions
    if settings.poa is None and kept.is_empty():
        raise NoResultError(f"No {settings.source} records are left to choose reporting conditions from.")
    readings = kept["irradiance"].to_numpy()
    match settings.chosen_method:
        case "percentile":
            irradiance = float(np.percentile(readings, settings.percentile, method=settings.interpolation))
        case "mean":
            irradiance = float(readings.mean())
        case "balanced":
            floors = [entry.irradiance.min for entry in test.filter_list if entry.irradiance]
            irradiance = balanced_irradiance(readings, test.band_pct or 0, max(floors, default=IRRADIANCE_FLOOR))
        case _:
            irradiance = settings.poa or 0
    if irradiance <= 0:
        raise NoResultError("The reporting irradiance is not above zero. Add an irradiance filter.")
    if settings.chosen_method in ("balanced", "fixed") and test.band:
        kept = kept.filter(~band(irradiance, test.band).where)
    # Front, rear and horizontal irradiance keep their mean ratio to the regression's irradiance.
    scaled_irradiances = (
        (pl.col(name).mean() / pl.col("irradiance").mean() * irradiance).fill_nan(None)
        for name in ("poa", "poa_rear", "ghi")
    )
    values = kept.select(pl.col("t_ambient", "wind", "t_module").mean(), *scaled_irradiances).row(0, named=True)
    values |= settings.model_dump(include={"t_ambient", "wind", "t_module"}, exclude_none=True)
    return Conditions(irradiance, values.pop("t_ambient"), values.pop("wind"), values)
