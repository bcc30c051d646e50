"""Where most bright records clip, the two sides of a test keep different mixes of cloud and low sun."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.base import HOUR

_MAX_CLIPPED_SHARE = 0.5
"""The uncertainty budget gets a line for the mix of skies if more than this share of the model's bright hours clip."""
SKY_MIX_ALLOWANCE_PCT = 3.0
"""The uncertainty from the mix of skies is taken as this, in percent, before the test or with too few hours to fit."""
_MIN_MODEL_HOURS = 15
"""The uncertainty from the mix of skies is computed only if the model keeps at least this many hours."""
_IS_KEPT = pl.col("dropped_by").is_null()


def mostly_clips(hours: pl.DataFrame) -> bool:
    """Whether the filter for limits drops most of the model's hours that reach it, going by `dropped_by`."""
    reached = hours.filter(_IS_KEPT | pl.col("dropped_by").is_in(["limited", "band"]))
    return reached.filter(dropped_by="limited").height > _MAX_CLIPPED_SHARE * reached.height


def u95_pct(records: pl.DataFrame, hours: pl.DataFrame) -> float:
    """Twice the change in the target, in percent, if the model's records had the measured ones' times of day.

    At one irradiance, noon means cloud and a low sun means a clear sky, and rows make less of diffuse light. So the
    model's hours are fitted again with the terms E·h and E·h², with h the hours from noon, and both fits are summed
    over the measured records.
    """
    measured, modelled = (rows.with_columns(h=_from_noon(rows)).filter(_IS_KEPT) for rows in (records, hours))
    if modelled.height < _MIN_MODEL_HOURS or measured.is_empty():
        return SKY_MIX_ALLOWANCE_PCT
    weather = [name for name in ("t_ambient", "wind") if not (measured[name].has_nulls() or modelled[name].has_nulls())]

    def predicted(*extra_factors: pl.Expr) -> float:
        factors = [pl.lit(1.0), pl.col("irradiance"), *map(pl.col, weather), *extra_factors]
        terms = [(pl.col("irradiance") * factor).alias(str(index)) for index, factor in enumerate(factors)]
        coefficients = np.linalg.lstsq(modelled.select(terms).to_numpy(), modelled["response"].to_numpy())[0]
        return float((measured.select(terms).to_numpy() @ coefficients).sum())

    return 200 * abs(predicted(pl.col("h"), pl.col("h") ** 2) / predicted() - 1)


def _from_noon(rows: pl.DataFrame) -> Floats:
    """Each record's distance from noon, in hours.

    Noon is the circular mean of the time of day, weighted by irradiance. So neither side needs a zone or coordinates.
    """
    angle = 2 * np.pi * (rows["time"].dt.epoch("s") + rows["seconds"] / 2).to_numpy() / (24 * HOUR)
    on_dial = np.exp(1j * angle)
    noon = (np.nan_to_num(rows["poa"].to_numpy()).clip(0) * on_dial).sum()
    return np.asarray(np.abs(np.angle(on_dial * np.conj(noon))) * 12 / np.pi)
