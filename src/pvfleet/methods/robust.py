"""Statistics that a minority of odd days cannot move."""

import numpy as np

from pvfleet.methods.arrays import Floats

DEVIATIONS_PER_MAD = 1.5  # roughly; the standard deviation of normal noise over its median absolute deviation


def quantile_fit(design: Floats, values: Floats, quantile: float, noise: float) -> Floats:
    """The coefficients that leave this share of the values below the fit.

    Residuals within `noise`, in the unit of the values, count by their square. An ordinary quantile fit would pass
    exactly through a few of them, and jump when a day is added.
    Source: the M-quantiles of Breckling and Chambers (1988).
    """
    # Imported late because it takes a second, and many runs fit nothing.
    from statsmodels.robust.norms import HuberT, MQuantileNorm
    from statsmodels.robust.robust_linear_model import RLM

    model = RLM(values, design, MQuantileNorm(quantile, HuberT(noise)))
    return np.asarray(model.fit(maxiter=25, conv="coefs", tol=0, start_scale=1.0, update_scale=False).params)
