"""How far a healthy record may lie from the model under its sky."""

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.healthy.sky import SkyState

_MIN_SCATTER = 0.01
"""The scatter of ln power around the healthy model is taken to be at least this."""

# The scatter is measured apart for each class of roughness, under a high and under a low sun.
_ROUGHNESS_EDGES = (0.01, 0.02, 0.04, 0.08, 0.16)
_LOW_SUN_HEIGHT = 0.4
_MIN_RESIDUALS = 20  # in a class


def scatter_of(residuals: Floats, sky: SkyState) -> Floats:
    """For each record, the standard deviation of ln power among records with a like roughness and height of sun.

    `residuals` are ln(measured / model), with a row for each series. Only those above the model count, since no fault
    makes power. The deviation is their 90th percentile over 1.64, which allows for the long tails of broken cloud.
    """
    classes = np.digitize(sky.roughness, _ROUGHNESS_EDGES) * 2 + (sky.height < _LOW_SUN_HEIGHT)

    def deviation(values: Floats) -> float:
        above = values[values >= 0]
        return float(np.quantile(above, 0.9)) / 1.64 if len(above) >= _MIN_RESIDUALS else 0.0

    measured = np.array([deviation(residuals[:, classes == number]) for number in range(2 * len(_ROUGHNESS_EDGES) + 2)])
    # A class with too few records scatters as a calmer one does, or by about its roughness.
    by_sun = np.maximum.accumulate(measured.reshape(-1, 2), axis=0).ravel()
    least = np.where(measured[classes] > 0, _MIN_SCATTER, _MIN_SCATTER + sky.roughness)
    return np.asarray(np.maximum(by_sun[classes], least))
