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


INVALID = Flag.RANGE | Flag.DEAD | Flag.DECLARED  # such a reading is known to be invalid, and not merely odd


def flagged(sensor: str, flags: Flag) -> pl.Expr:
    """Whether each of a sensor's readings has any of these flags."""
    return (pl.col(flag_column(sensor)) & int(flags)) > 0


def unless_flagged(sensor: str) -> pl.Expr:
    """A sensor's readings that have no flag at all. The others are null."""
    return pl.when(pl.col(flag_column(sensor)) == 0).then(pl.col(sensor))


def unless_invalid(sensor: str) -> pl.Expr:
    """A sensor's readings without those flagged `range`, `dead` or `declared`. Abrupt and disagreeing ones stay."""
    return pl.when(~flagged(sensor, Flag.MISSING | INVALID)).then(pl.col(sensor))


def array_unless_invalid(records: pl.DataFrame, sensor: str) -> Floats:
    """The same as `unless_invalid`, as an array with NaN.

    A last value that the logger repeats thus counts the same as no reading.
    """
    values, flags = records[sensor].to_numpy(), records[flag_column(sensor)].to_numpy() & int(INVALID)
    return np.where(flags > 0, np.nan, values) if flags.any() else values
