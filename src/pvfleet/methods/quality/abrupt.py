"""Changes too quick to be weather. Irradiance and power are exempt: clouds change them at any speed."""

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.averaging import QUARTER_HOUR

# Between 15-minute records. Air and wind: IEC TS 61724-2 Table 1. Modules follow the sun, so much more.
LARGEST_CHANGE = {"t_ambient": 4.0, "wind": 10.0, "t_module": 30.0}


def abrupt(values: Floats, epoch_seconds: Floats, channel: str) -> Mask:
    """Readings far from both of the two before, so that the return from a spike is not blamed as well."""
    rows = np.flatnonzero(~np.isnan(values))
    present, times = values[rows], epoch_seconds[rows]
    # The allowance grows with the time between readings, which also excuses the first after a gap.
    allowed = LARGEST_CHANGE[channel] * np.maximum(np.diff(times) / QUARTER_HOUR, 1) ** 0.75
    jumps = np.abs(np.diff(present)) > allowed
    jumps[1:] &= np.abs(present[2:] - present[:-2]) > allowed[1:]
    mask = np.zeros(len(values), bool)
    mask[rows[1:]] = jumps
    return mask
