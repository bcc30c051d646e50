"""Energy readings to mean power."""

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask, as_series
from pvfleet.methods.quality.flags import Flag, flagged
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import HOUR

_LONGEST_DIP = 3  # readings
_HIGH_STEP = 0.97  # its rank among the steps up
_CREEP = 0.05  # of a high step; a net meter runs back by less at night
_TOO_HIGH = 1.15  # times a high step


def power_from_interval_energy(energy_kwh: pl.Expr) -> pl.Expr:
    return energy_kwh * HOUR / pl.col("seconds")


def _believed(counter_kwh: pl.Expr) -> pl.Expr:
    """A counter that reads 0 and then carries on from where it was had only dropped out."""
    nonzero = pl.when(counter_kwh != 0).then(counter_kwh)
    dropout = (counter_kwh == 0) & (nonzero.backward_fill() >= nonzero.forward_fill())
    return pl.when(~dropout.fill_null(False)).then(counter_kwh)


def without_offline_zeros(track: pl.DataFrame, counter: str, powers: list[str]) -> pl.DataFrame:
    """A logger that is offline may write 0 everywhere. If the counter rose meanwhile, those zeros are no outage."""
    nonzero = pl.when(pl.col(counter) != 0).then(counter)
    rose, steps = nonzero.backward_fill() - nonzero.forward_fill(), nonzero.diff()
    # The records in which a real outage starts and ends make some energy too.
    is_offline = (pl.col(counter) == 0) & (rose > _LONGEST_DIP * steps.filter(steps > 0).quantile(_HIGH_STEP))
    return track.with_columns(pl.when(is_offline, pl.col(p) == 0).then(None).otherwise(p).alias(p) for p in powers)


def _without_dips(totals: Floats, adjoins: Mask) -> Floats:
    """A few readings that are too low or too high give way to a line between their neighbours.

    They lie between two impossible steps of opposite sense. In sunshine a dip need not fall below the reading before,
    and then only the step after it is impossible.
    """
    steps, totals = np.where(adjoins[1:], np.diff(totals), np.nan), totals.copy()
    if not (steps > 0).any():
        return totals
    high = float(np.quantile(steps[steps > 0], _HIGH_STEP))
    for wrong in np.flatnonzero((steps < -_CREEP * high) | (steps > _TOO_HIGH * high)):
        spans = [span for n in range(1, _LONGEST_DIP + 1) for span in ((wrong, wrong + 1 + n), (wrong - n, wrong + 1))]
        # Of the ways to mend it, the one whose first and last step differ most has both wrong steps in it.
        fitting = [
            (abs(own[0] - own[-1]), first, last)
            for first, last in spans
            if first >= 0
            and len(own := steps[first:last]) == last - first
            and 0 <= own.mean() <= _TOO_HIGH * high
            and min(own[0], own[-1]) < own.mean() / 2
            and max(own[0], own[-1]) > own.mean() + abs(steps[wrong] - own.mean()) / 2
        ]
        if fitting and not -_CREEP * high <= steps[wrong] <= _TOO_HIGH * high:
            _, first, last = max(fitting)
            totals[first : last + 1] = np.linspace(totals[first], totals[last], last - first + 1)
            steps[first:last] = np.diff(totals[first : last + 1])
    return totals


def with_counter_as_power(track: pl.DataFrame, sensor: str, read_at_end: bool) -> pl.DataFrame:
    """Mean power in kW from a running total, on a timeline without overlap. The total is kept for `counter_total`.

    A record is missing where the counter was reset or a neighbouring reading is absent: its energy is not known.
    """
    total = pl.col(sensor)
    read, adjoins = track.select(_believed(total), adjoins=(END.shift(1) == pl.col("time")).fill_null(False))
    track = track.with_columns(as_series(sensor, _without_dips(read.to_numpy(), adjoins.to_numpy())))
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
    """The sum of the counters at each record's end, where all that are in service were read then."""

    def total(sensor: str) -> pl.Expr:
        if f"total {sensor}" not in columns:  # its logger has no rows in these days
            return pl.lit(None, pl.Float64)
        is_read = (pl.col(f"read {sensor}") == END) & ~flagged(sensor, Flag.DEAD | Flag.DECLARED)
        return pl.when(is_read).then(f"total {sensor}")

    is_known = [total(s).is_not_null() | (pl.col(s).is_null() & ~flagged(s, ~Flag(0))) for s in counters]
    has_any = pl.any_horizontal(total(sensor).is_not_null() for sensor in counters)
    return pl.when(*is_known, has_any).then(pl.sum_horizontal(map(total, counters)))
