"""A robust fit of yield to the sun's place and the sky's clearness, beside a level for each day."""

from functools import reduce

import numpy as np
import polars as pl
from scipy import linalg, sparse

from pvfleet.methods.arrays import Floats, column_medians
from pvfleet.methods.healthy.sky import SkyState

_HOURS_APART = 2 / 3
_CLEARNESS = np.array([0.3, 0.55, 0.8, 1.0])
# Penalties on the squared difference of neighbouring nodes, against a weight of 1 for a steady quarter hour in full
# sun.
_HOUR_TO_HOUR = 0.1
_SEASONAL = 0.01  # low, so that what follows the declination or the clearness goes to the shape, and not to the level
_OVERCAST = 3.0  # such a sky casts no shadow, so the yield under it must not depend on the sun's place
_DAY_TO_DAY = 30.0
# Penalties on the squared coefficients themselves. Without them, the shape and the level could trade a constant.
_SHAPE_RIDGE, _LEVEL_RIDGE = 1e-4, 1e-6
# Cauchy's scale shrinks step by step, so that deep shade is learned before the days with a fault are shut out.
_SCALES = np.repeat([1.0, 0.6, 0.35, 0.2, 0.12, 0.07, 0.05], [2, 2, 2, 2, 3, 3, 4])
_MIN_NODE_WEIGHT = 1e-3  # so that a node without records still has a weighted mean
_SERIES_AT_ONCE = 32
PLACE = ["hour", "season", "clearness"]


class Surface:
    """ln yield = shape(hour, declination, clearness) + level(day), with the shape linear between its nodes.

    Regular shade takes the direct light alone and comes back with the sun's place, so it goes to the shape. A fault or
    soiling takes its share on dull days too, so it goes to the level.
    """

    def __init__(self, sky: SkyState, seasons: int) -> None:
        """Builds the design matrix, in which a record weighs on the eight nodes around it and on its day.

        `seasons` is the number of steps in declination from one solstice to the other.
        """
        axes = [_covering(sky.hour, _HOURS_APART), _covering(sky.season, 2 / seasons), _CLEARNESS]
        self._axes = axes
        self._nodes, self._day = [len(axis) for axis in axes], sky.day
        self._size, records = int(np.prod(self._nodes)), len(sky.day)
        index, weight = np.zeros((records, 1), int), np.ones((records, 1))
        for values, axis in zip((sky.hour, sky.season, sky.clearness), axes, strict=True):
            position = np.interp(values, axis, np.arange(len(axis)))
            below = np.minimum(position.astype(int), len(axis) - 2)
            index = np.hstack([index * len(axis) + (below + step)[:, None] for step in (0, 1)])
            weight = np.hstack([weight * part[:, None] for part in (1 - position + below, position - below)])
        index, weight = np.column_stack([index, self._size + sky.day]), np.column_stack([weight, np.ones(records)])
        starts = np.arange(0, index.size + 1, index.shape[1])
        self._design = sparse.csr_array((weight.ravel(), index.ravel(), starts))

    def fit(self, logs: Floats, weights: Floats) -> Floats:
        """The coefficients of each row of `logs`: first those of the nodes, and then one for each day.

        `logs` is ln yield by series and record, and NaN marks a record to leave out. The fit minimises Cauchy's loss by
        modified residuals (Huber, 1981), so one factorisation serves every series.
        """
        weighted = self._design.T * weights
        normal = (weighted @ self._design + self._penalty()).toarray()
        factors, fitted = linalg.cho_factor(normal, overwrite_a=True, check_finite=False), []
        for first in range(0, len(logs), _SERIES_AT_ONCE):
            values = logs[first : first + _SERIES_AT_ONCE].T
            medians, is_known = np.nan_to_num(column_medians(values)), ~np.isnan(values)
            values, coefficients = np.where(is_known, values - medians, 0), np.zeros((len(normal), len(medians)))
            for scale in _SCALES:
                residuals = (values - (fit := self._design @ coefficients)) * is_known
                pulled = fit + residuals / (1 + (residuals / scale) ** 2)
                coefficients = linalg.cho_solve(factors, weighted @ pulled, check_finite=False)
            coefficients[self._size :] += medians
            fitted.append(coefficients.T)
        return np.concatenate(fitted)

    def shape_and_level(self, coefficients: Floats, light: Floats) -> tuple[Floats, Floats]:
        """The shape and the level of each record, as factors. The shape's median, weighted by `light`, is 1."""
        level = np.exp(coefficients[self._size :])[self._day]
        shape = np.exp(self._design @ coefficients) / level
        median = _weighted_median(shape, light)
        return shape / median, level * median

    def nodes(self, coefficients: Floats, light: Floats, weights: Floats) -> pl.DataFrame:
        """The logarithm of the shape at each node, and the `weight` of the records that it rests on."""
        shape = np.exp(self._design[:, : self._size] @ coefficients[: self._size])
        value = coefficients[: self._size] - np.log(_weighted_median(shape, light))
        return self._places().with_columns(
            value=value, weight=(self._design.T @ weights)[: self._size] + _MIN_NODE_WEIGHT
        )

    def at(self, nodes: pl.DataFrame) -> Floats:
        """For each record, the shape by `nodes` that were fitted to other records. It is NaN beyond their range."""
        values = self._places().join(nodes, on=PLACE, how="left", maintain_order="left")["value"].to_numpy()
        return np.asarray(np.exp(self._design[:, : self._size] @ values))

    def _places(self) -> pl.DataFrame:
        grids = np.meshgrid(*self._axes, indexing="ij")
        # Adding zero turns −0.0 into 0.0.
        return pl.DataFrame({name: grid.ravel().round(3) + 0.0 for name, grid in zip(PLACE, grids, strict=True)})

    def _penalty(self) -> sparse.sparray:
        """The matrix that is added to the normal equations, to keep the shape and the level smooth."""

        def steps(count: int) -> sparse.sparray:
            differences = sparse.csr_array(np.diff(np.eye(count), axis=0))
            return differences.T @ differences

        hours, seasons, skies = (sparse.eye_array(count) for count in self._nodes)
        by_sky = sparse.diags_array([_OVERCAST, *[_HOUR_TO_HOUR] * (len(_CLEARNESS) - 1)])
        by_season = sparse.diags_array([_OVERCAST, *[_SEASONAL] * (len(_CLEARNESS) - 1)])
        terms = (
            (steps(self._nodes[0]), seasons, by_sky),
            (hours, steps(self._nodes[1]), by_season),
            (hours, seasons, _SEASONAL * steps(self._nodes[2])),
            (hours, seasons, _SHAPE_RIDGE * skies),
        )
        days = int(self._day[-1]) + 1
        shape = sum(reduce(sparse.kron, term) for term in terms)
        return sparse.block_diag([shape, _DAY_TO_DAY * steps(days) + _LEVEL_RIDGE * sparse.eye_array(days)])


def _weighted_median(shape: Floats, light: Floats) -> float:
    """The shape's median, weighted by `light`.

    A mean would move a whole year by what the shape took in of one summer's fault.
    """
    return float(np.quantile(shape, 0.5, weights=light + 1e-9, method="inverted_cdf"))


def _covering(values: Floats, step: float) -> Floats:
    """The multiples of `step` that enclose the values."""
    return step * np.arange(np.floor(values.min() / step), np.floor(values.max() / step) + 2)
