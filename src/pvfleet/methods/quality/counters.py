"""Energy readings, per record or as a running total, turned into mean power.

An increment is the rise of a counter from one record to the next. A high increment is about the most that the plant
makes in one record.
"""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, as_series
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR

_HIGH_QUANTILE = 0.97
"""A high increment of an energy counter is this quantile of its rises from one record to the next."""
_MAX_FALL_SHARE = 0.05
"""A counter's reading may be a glitch if it falls by more than this share of a high increment. A net meter runs back by
less at night."""
_MAX_RISE_FACTOR = 1.15
"""A counter's reading may be a glitch if it rises by more than this many high increments."""
_MAX_GLITCH_READINGS = 3
"""Up to this many readings of a counter in a row are bridged as a glitch."""
_MAX_OUTAGE_INCREMENTS = 3
"""Where a logger writes 0 for both counter and power, the power is taken as missing if the counter rose by more than
this many high increments meanwhile. The records in which a real outage starts and ends make some energy too."""


def power_from_interval_energy(energy_kwh: pl.Expr) -> pl.Expr:
    """Mean power in kW, from the energy in each record and its length in `seconds`."""
    return energy_kwh * HOUR / pl.col("seconds")


def _without_dropouts(counter_kwh: pl.Expr) -> pl.Expr:
    """The counter, with null where it reads 0 and then carries on from where it was."""
    nonzero = pl.when(counter_kwh != 0).then(counter_kwh)
    dropout = (counter_kwh == 0) & (nonzero.backward_fill() >= nonzero.forward_fill())
    return pl.when(~dropout.fill_null(False)).then(counter_kwh)


def without_offline_zeros(track: pl.DataFrame, counter: str, powers: list[str]) -> pl.DataFrame:
    """The track with null for the zeros that an offline logger wrote in the `powers` columns.

    Such a logger writes 0 for its counter too. If the counter is higher afterwards, the plant had no outage.
    """
    nonzero = pl.when(pl.col(counter) != 0).then(counter)
    rise, increments = nonzero.backward_fill() - nonzero.forward_fill(), nonzero.diff()
    high = increments.filter(increments > 0).quantile(_HIGH_QUANTILE)
    is_offline = (pl.col(counter) == 0) & (rise > _MAX_OUTAGE_INCREMENTS * high)
    return track.with_columns(pl.when(is_offline, pl.col(p) == 0).then(None).otherwise(p).alias(p) for p in powers)


def _without_glitches(totals: Floats, adjoins: Mask) -> Floats:
    """The counter's totals, with a straight line in place of a few readings that are too low or too high.

    Such a glitch lies between two impossible increments of opposite sense. In sunshine a dip need not fall below the
    reading before, and then only the increment after it is impossible. The energy across the glitch does not change.
    `adjoins` says whether each record starts where the one before ends.
    """
    increments, totals = np.where(adjoins[1:], np.diff(totals), np.nan), totals.copy()
    if not (increments > 0).any():
        return totals
    high = float(np.quantile(increments[increments > 0], _HIGH_QUANTILE))
    least, most = -_MAX_FALL_SHARE * high, _MAX_RISE_FACTOR * high
    for impossible in np.flatnonzero((increments < least) | (increments > most)):
        glitches = _glitches_around(increments, impossible, most)
        # Bridging an earlier glitch may have mended this increment already.
        if glitches and not least <= increments[impossible] <= most:
            # The span whose first and last increment differ most has both impossible increments in it.
            _, first, last = max(glitches)
            totals[first : last + 1] = np.linspace(totals[first], totals[last], last - first + 1)
            increments[first:last] = np.diff(totals[first : last + 1])
    return totals


def _glitches_around(increments: Floats, impossible: np.intp, most: float) -> list[tuple[float, np.intp, np.intp]]:
    """The spans that start or end with an impossible increment, and look like a glitch.

    Their mean increment is possible, while one end is far below it and the other far above. Each is given as the
    difference between its two ends, and the positions of the good readings before and after it.
    """
    glitches = []
    for length in range(1, _MAX_GLITCH_READINGS + 1):
        for first, last in ((impossible, impossible + 1 + length), (impossible - length, impossible + 1)):
            if first < 0 or last > len(increments):
                continue
            mean, ends = increments[first:last].mean(), (increments[first], increments[last - 1])
            far_above = mean + abs(increments[impossible] - mean) / 2
            if 0 <= mean <= most and min(ends) < mean / 2 and max(ends) > far_above:
                glitches.append((abs(ends[0] - ends[1]), first, last))
    return glitches


def with_counter_as_power(track: pl.DataFrame, sensor: str, read_at_end: bool) -> pl.DataFrame:
    """The track with a counter's running total in kWh replaced by each record's mean power in kW.

    The records must not overlap. `read_at_end` says whether a reading is of its record's end or of its start.
    A record is missing where the counter was reset or a neighbouring reading is absent: its energy is not known.
    The columns `total <sensor>` and `read <sensor>` keep the total and its time for `counter_total`.
    """
    total = pl.col(sensor)
    totals, adjoins = track.select(_without_dropouts(total), adjoins=(END.shift(1) == pl.col("time")).fill_null(False))
    track = track.with_columns(as_series(sensor, _without_glitches(totals.to_numpy(), adjoins.to_numpy())))
    earlier = pl.when(END.shift(1) == pl.col("time")).then(total.shift(1))
    later = pl.when(pl.col("time").shift(-1) == END).then(total.shift(-1))
    before, after = (earlier, total) if read_at_end else (total, later)
    # A net meter creeps back at night; a reset takes away most of the total.
    reset = (after.abs() < before.abs() / 2) & (before > 0)
    return track.with_columns(
        pl.when(~reset).then(power_from_interval_energy(after - before)).alias(sensor),
        after.alias(f"total {sensor}"),
        END.alias(f"read {sensor}"),
    )


def counter_total(counters: list[str], columns: list[str]) -> pl.Expr:
    """The sum of the counters in kWh at each record's end. It is null unless all that are in service were read then."""

    def total(sensor: str) -> pl.Expr:
        if f"total {sensor}" not in columns:  # its logger has no rows in these days
            return pl.lit(None, pl.Float64)
        is_read = (pl.col(f"read {sensor}") == END) & ~flagged(sensor, Flag.DEAD | Flag.DECLARED)
        return pl.when(is_read).then(f"total {sensor}")

    is_known = [total(s).is_not_null() | (pl.col(s).is_null() & ~flagged(s, ~Flag(0))) for s in counters]
    has_any = pl.any_horizontal(total(sensor).is_not_null() for sensor in counters)
    return pl.when(*is_known, has_any).then(pl.sum_horizontal(map(total, counters)))
