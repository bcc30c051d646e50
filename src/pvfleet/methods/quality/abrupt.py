"""Changes too quick to be weather. Irradiance and power are exempt: clouds change them at any speed."""

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.averaging import QUARTER_HOUR

MAX_CHANGE = {"t_ambient": 4.0, "wind": 10.0, "t_module": 30.0}
"""A reading is flagged `abrupt` if it changes by more than this in 15 minutes, in °C or m/s. The limits for air and
wind are those of IEC TS 61724-2, Table 1. Modules follow the sun, so they may change by much more."""


def abrupt(values: Floats, epoch_seconds: Floats, channel: str) -> Mask:
    """Which of a sensor's readings jump further than weather can.

    A reading must be far from both of the two before it, so that the return from a spike is not flagged as well.
    The allowed change is `MAX_CHANGE` × (Δt / 15 min)^0.75, and never less than `MAX_CHANGE`. Since it grows with the
    time Δt between two readings, the first reading after a gap is excused.
    """
    rows = np.flatnonzero(~np.isnan(values))
    present = values[rows]
    jumps = np.flatnonzero(np.abs(np.diff(present)) > MAX_CHANGE[channel]) + 1
    elapsed = epoch_seconds[rows[jumps]] - epoch_seconds[rows[jumps - 1]]
    allowed = MAX_CHANGE[channel] * np.maximum(elapsed / QUARTER_HOUR, 1) ** 0.75
    is_far = [np.abs(present[jumps] - present[np.maximum(jumps - back, 0)]) > allowed for back in (1, 2)]
    mask = np.zeros(len(values), bool)
    mask[rows[jumps]] = is_far[0] & is_far[1]
    return mask
