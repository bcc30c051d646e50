"""Each year goes by what is usual in it. Where the plant or an inverter was off all year, the others stand in."""

from collections.abc import Sequence

import numpy as np

from pvfleet.methods.arrays import Floats, column_medians
from pvfleet.methods.quality.inverters import Usual
from pvfleet.methods.years import rounded_for_reuse

NEXT_TO_NOTHING = 0.2  # of what the better years show


def usual_by_year(years: Sequence[Usual]) -> list[Usual]:
    levels = np.array([[year.per_irradiance, year.peak] for year in years])
    better = _of_better_years(levels)
    levels = np.where(levels >= NEXT_TO_NOTHING * better, levels, better)
    sizes = _sizes(np.array([year.sizes for year in years]))
    return [Usual(ratio, peak, tuple(own)) for (ratio, peak), own in zip(levels.tolist(), sizes.tolist(), strict=True)]


def _of_better_years(values: Floats) -> Floats:
    """Not the median, since most years may be idle."""
    shown = (column[column > 0] for column in values.T)
    return np.array(
        [rounded_for_reuse(np.quantile(c, 0.75, method="higher"), len(values), 3) if len(c) else np.nan for c in shown]
    )


def _sizes(own: Floats) -> Floats:
    """A year's sizes are relative to those that ran in it, so they are never mixed with another year's."""
    if not own.size:
        return own
    fullest = own[(own > 0).sum(axis=1).argmax()]
    on_one_scale = own / column_medians((own / fullest).T)[:, None]
    better = _of_better_years(on_one_scale)
    is_whole = ((on_one_scale >= NEXT_TO_NOTHING * better) | np.isnan(better)).all(axis=1, keepdims=True)
    return np.where(is_whole, own, better)
