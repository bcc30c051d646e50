"""Energy readings to mean power."""

import polars as pl

from pvfleet.schemas.base import HOUR


def power_from_interval_energy(energy_kwh: pl.Expr) -> pl.Expr:
    return energy_kwh * HOUR / pl.col("seconds")


def power_from_counter(counter_kwh: pl.Expr, read_at_end: bool) -> pl.Expr:
    """Mean power in kW from a running total, on a timeline without overlap.

    A record is missing where the counter was reset or a neighbouring reading is absent: its energy is not known.
    """
    # A counter that reads 0 and then carries on from where it was had only dropped out.
    nonzero = pl.when(counter_kwh != 0).then(counter_kwh)
    dropout = (counter_kwh == 0) & (nonzero.backward_fill() >= nonzero.forward_fill())
    total: pl.Expr = pl.when(~dropout.fill_null(False)).then(counter_kwh)
    end = pl.col("time") + pl.duration(seconds="seconds")
    if read_at_end:
        before, after, adjoining = total.shift(1), total, end.shift(1) == pl.col("time")
    else:
        before, after, adjoining = total, total.shift(-1), end == pl.col("time").shift(-1)
    # A net meter creeps back at night; a reset takes away most of the total.
    reset = (after.abs() < before.abs() / 2) & (before > 0)
    return pl.when(adjoining & ~reset).then(power_from_interval_energy(after - before))
