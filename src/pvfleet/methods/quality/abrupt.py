"""Changes too quick to be weather. Irradiance and power are exempt: clouds change them at any speed."""

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.averaging import QUARTER_HOUR

# Between 15-minute records. Air and wind: IEC TS 61724-2 Table 1. Modules follow the sun, so much more.
LARGEST_CHANGE = {"t_ambient": 4.0, "wind": 10.0, "t_module": 30.0}


def abrupt(values: Floats, epoch_seconds: Floats, channel: str) -> Mask:
    """Readings far from both of the two before, so that the return from a spike is not blamed as well."""
    rows = np.flatnonzero(~np.isnan(values))
    present = values[rows]
    at = np.flatnonzero(np.abs(np.diff(present)) > LARGEST_CHANGE[channel]) + 1
    # The allowance grows with the time between readings, which also excuses the first after a gap.
    waited = epoch_seconds[rows[at]] - epoch_seconds[rows[at - 1]]
    allowed = LARGEST_CHANGE[channel] * np.maximum(waited / QUARTER_HOUR, 1) ** 0.75
    far = [np.abs(present[at] - present[np.maximum(at - back, 0)]) > allowed for back in (1, 2)]
    mask = np.zeros(len(values), bool)
    mask[rows[at]] = far[0] & far[1]
    return mask
