"""Why a reading is left out (IEC 61724-1 as in the Bahrain guidelines 7.6.2; IEC TS 61724-2 Table 1)."""

from enum import IntFlag

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.channels import flag_column


class Flag(IntFlag):
    """The bits of a `flag:<sensor>` column."""

    MISSING = 1
    RANGE = 2
    DEAD = 4
    ABRUPT = 8
    DISAGREEMENT = 16
    DECLARED = 32


FALSE = Flag.RANGE | Flag.DEAD | Flag.DECLARED  # such a reading is known to be invalid, and not merely odd


def flagged(sensor: str, flags: Flag) -> pl.Expr:
    """Whether each of a sensor's readings has any of these flags."""
    return (pl.col(flag_column(sensor)) & int(flags)) > 0


def trusted(sensor: str) -> pl.Expr:
    """A sensor's readings that have no flag at all. The others are null."""
    return pl.when(pl.col(flag_column(sensor)) == 0).then(pl.col(sensor))


def believed(records: pl.DataFrame, sensor: str) -> Floats:
    """A sensor's readings, with NaN for those flagged `range`, `dead` or `declared`. Abrupt and disagreeing ones stay.

    A last value that the logger repeats thus counts the same as no reading.
    """
    values, flags = records[sensor].to_numpy(), records[flag_column(sensor)].to_numpy() & int(FALSE)
    return np.where(flags > 0, np.nan, values) if flags.any() else values
