"""Each inverter against its peers: what it would make now, going by what the others make."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, column_medians
from pvfleet.methods.equipment.inverters import Inverter, power_of
from pvfleet.methods.healthy.scatter import scatter_of
from pvfleet.methods.healthy.sky import SkyState
from pvfleet.methods.healthy.surface import Surface

AT_CLIPPING_SHARE = 0.97
"""At this share of its clipping limit, an inverter or the plant may be clipping. An inverter's limit is its highest
power."""
_MIN_PEER_YIELD_SHARE = 0.1
"""An inverter is a peer only while its yield is above this share of the best peer's. With less, it says nothing about
the irradiance. A record under half of this share also stays out of the inverter's shape."""
_HIGHEST_READING_QUANTILE = 0.998  # stands for an inverter's highest power in the year
_FULL_WEIGHT_QUANTILE = 0.98  # of the common level; such a record has a weight of 1 in the fit
_MAX_UNCLIPPED_SHARE = 0.6  # of the highest common level; a shape is normalised in the records below it
_SEASONS = 6  # few, so that a fault of some weeks cannot pass for a season
_MAX_INVERTERS_FOR_SCATTER = 64


@dataclass(frozen=True)
class Expectation:
    """What each inverter would make, going by its peers.

    Powers are in kW, by inverter and record. They are NaN where no peer produces.
    """

    unclipped_kw: Floats
    """Without clipping, at its full size."""
    typical_kw: Floats
    """With clipping, at the level that it has in those days, weak or not."""
    scatter: Floats
    """For each record, the standard deviation of ln power around `typical_kw`."""


class Peers:
    """The inverters of a plant, as arrays of inverters by records.

    `readings` are in kW. A reading is NaN where it is blank or false, or the inverter is out of service. `sizes` are
    shares of the plant, and `most_kw` is each inverter's highest power.
    """

    def __init__(self, records: pl.DataFrame, inverters: Sequence[Inverter]) -> None:
        self.inverters, shape = inverters, (len(inverters), records.height)
        self.in_service = np.array([inverter.in_service(records) for inverter in inverters], bool).reshape(shape)
        self.readings = np.full(shape, np.nan, np.float32)
        for readings, inverter, serves in zip(self.readings, inverters, self.in_service, strict=True):
            readings[serves] = power_of(records, inverter.columns)[serves]
        self.sizes = np.array([inverter.size for inverter in inverters], np.float32)[:, None]
        # An inverter that was uprated later must not look clipped whenever it exceeds its first year.
        highest_kw = [
            float(np.nanquantile(row, _HIGHEST_READING_QUANTILE)) if np.isfinite(row).any() else 0
            for row in self.readings
        ]
        self.most_kw = np.fmax([inverter.most_kw for inverter in inverters], highest_kw).astype(np.float32)[:, None]
        self.is_clipped: Mask = self.readings >= AT_CLIPPING_SHARE * self.most_kw

    def common_level(self, factors: Floats | float = 1.0, without: Mask | bool = False) -> Floats:
        """For each record, the power in kW that the whole plant would make at the yield of its median inverter.

        An inverter's yield is its power over its size × `factors`. Those that hardly produce are left out, and so are
        those marked in `without`. An inverter that clips would make more, so the median of the others is taken if it is
        higher.
        """
        if not self.inverters:
            return np.full(self.readings.shape[1], np.nan)
        yields = self.readings / (self.sizes * factors)
        yields[~(yields > _MIN_PEER_YIELD_SHARE * np.fmax.reduce(yields, axis=0).clip(1e-9)) | without] = np.nan
        level = column_medians(yields)
        clipping = self.is_clipped.any(axis=0)
        level[clipping] = np.fmax(
            level[clipping], column_medians(np.where(self.is_clipped, np.nan, yields)[:, clipping])
        )
        return level

    def fit(self, sky: SkyState, is_unconstrained: Mask, is_faulty: Mask) -> Floats:
        """A row of `Surface` coefficients for each inverter, fitted to its yield over the common level.

        The fit takes the records in which the plant `is_unconstrained`, and the inverter neither clips nor `is_faulty`.
        The result is empty if there are fewer than two inverters, or no such records.
        """
        level = self.common_level(without=is_faulty)
        if len(self.inverters) < 2 or not (is_unconstrained := is_unconstrained & (level > 0)).any():
            return np.zeros((0, 0))
        shares = self.readings / (self.sizes * level)
        is_usable = (shares > _MIN_PEER_YIELD_SHARE / 2) & ~self.is_clipped & is_unconstrained & ~is_faulty
        logs = np.log(np.where(is_usable, shares, np.nan))
        full_level = np.quantile(level[is_unconstrained], _FULL_WEIGHT_QUANTILE)
        weights = np.where(is_unconstrained, level / full_level, 0) * sky.quarters * sky.steadiness
        return Surface(sky, _SEASONS).fit(logs, weights)

    def expectation(
        self, coefficients: Floats, sky: SkyState, is_interrupted: Mask, is_weak: Mask | bool
    ) -> Expectation:
        """What each inverter would make: its size × its shape × the common level of its peers.

        `coefficients` come from `fit`. An inverter is no peer in a record for a part of which it `is_interrupted`.
        While it `is_weak`, it is no peer for the unclipped power.
        """
        shapes, levels = np.ones((2, *self.readings.shape), np.float32)
        if len(coefficients):
            surface, light = Surface(sky, _SEASONS), np.nan_to_num(self.common_level())
            # In strong light an inverter or the plant may clip, by more in one year than in the next.
            light *= light < _MAX_UNCLIPPED_SHARE * light.max()
            for index, row in enumerate(coefficients):
                shapes[index], levels[index] = surface.shape_and_level(row, light)
        # Inverters age apart, and their median would jump whenever one drops out. So each counts at its year's level.
        as_aged = shapes * np.median(levels, axis=1, keepdims=True)
        unclipped_kw = self.sizes * shapes * self.common_level(as_aged, is_interrupted | is_weak)
        levels *= shapes
        typical_kw = np.minimum(self.sizes * levels * self.common_level(levels, is_interrupted), self.most_kw)
        ratios = np.where((self.readings > 0) & ~self.is_clipped, self.readings / typical_kw, np.nan)
        residuals = np.log(ratios[:_MAX_INVERTERS_FOR_SCATTER])
        return Expectation(unclipped_kw, typical_kw, scatter_of(np.where(residuals == 0, np.nan, residuals), sky))
