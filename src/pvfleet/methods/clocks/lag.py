"""How far power is stamped ahead of in-plane irradiance. Power follows irradiance at once, so any lag is a clock's.

Each day, the changes of power from record to record are correlated with those of irradiance, at each lag. A lag's
misfit is ln(1 − correlation + `_NOISE_FLOOR`), plus a handicap unless the lag is zero.
"""

from collections.abc import Iterator
from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.clocks.realign import Mover, Shift
from pvfleet.methods.clocks.stretches import cheapest_states, edges_of
from pvfleet.methods.groups import Groups
from pvfleet.methods.timeline import END
from pvfleet.schemas.base import MINUTE

_MAX_NEAR_MINUTES = 120
"""Lags between power and irradiance are tried at every quarter hour up to this many minutes, either way."""
_MAX_LAG_HOURS = 12
"""Long lags between power and irradiance are tried at whole hours up to this many hours, either way."""
_MIN_CORRELATION = 0.85
"""A day shows a lag only if the changes of power and of irradiance have a correlation above this at some lag."""
_MIN_CHANGES = 7
"""A day shows a lag only if power and irradiance both change in at least this many records. Fewer fit some lag by
chance."""
_MIN_IMPROVEMENT = 2
"""A lag fits a day better than no lag only if it divides 1 − correlation by more than this."""
_MIN_IMPROVEMENT_BETWEEN_RECORDS = 4
"""A lag that falls halfway between two records must divide 1 − correlation by more than this. A pyranometer that faces
a little east or west looks like a small lag."""
_MIN_DAYS = 3
"""A lag is corrected only if at least this many days show it, or all the days of a shorter history."""
_MAX_MISFIT = 2.0
"""A day's clock is unsettled if ln(1 − correlation), at the lag of the days around it, is this much above its best."""
_CHANGE_PENALTY = 2.5
"""The lag changes only where that lowers the days' sum of ln(1 − correlation) by more than this."""
_NOISE_FLOOR = 0.003  # of 1 − correlation; sensors' noise leaves about this much
_MIN_UNFITTED_DAYS = 3  # that fit no near lag, before the far ones are tried
_NEAR_LAGS = range(-_MAX_NEAR_MINUTES, _MAX_NEAR_MINUTES + 1, 15)
_FAR_HOURS = range(_MAX_NEAR_MINUTES // 60 + 1, _MAX_LAG_HOURS + 1)
_LAGS = np.array([*_NEAR_LAGS, *(sign * 60 * hours for hours in _FAR_HOURS for sign in (-1, 1))])  # minutes
_NO_LAG = _NEAR_LAGS.index(0)


def daily_misfits(intervals: pl.DataFrame) -> pl.DataFrame:
    """For each `clock` and `day`, the `misfit` at each of the `_LAGS`, less that of the best.

    The clocks are those of the meter (`power`) and of the inverters' sum. A day that fits no lag well has no row.
    """
    tables = [pl.DataFrame(schema={"clock": pl.String, "day": pl.Date, "misfit": pl.List(pl.Float64)})]
    if not intervals["poa"].count():
        return tables[0]
    adjoining = intervals.select(END.shift(1) == pl.col("time")).to_series().fill_null(False).to_numpy()
    inverters = pl.sum_horizontal(pl.lit(0.0), pl.selectors.starts_with("inverter_power:"))
    signals = intervals.select("poa", "power", inverter_power=inverters)
    poa, *changes = (np.where(adjoining, signal.diff().to_numpy(), np.nan) for signal in signals)
    days = Groups(intervals["day"].to_physical().to_numpy(), intervals["seconds"].to_numpy())
    record_minutes = days.largest(intervals["seconds"].to_numpy())[:, None] / MINUTE
    handicap = np.select(
        [_LAGS % record_minutes == 0, 2 * _LAGS % record_minutes == 0],
        [np.log(_MIN_IMPROVEMENT), np.log(_MIN_IMPROVEMENT_BETWEEN_RECORDS)],
        np.inf,
    )
    handicap[:, _NO_LAG] = 0
    for clock, power in zip(("power", "inverter_power"), changes, strict=True):
        if not (power > 0).any():
            continue
        fit = np.zeros(handicap.shape)
        fit[:, _NO_LAG] = days.correlation(power, poa)
        # Most days fit so well as stamped that no lag could do better.
        if (suspect := 1 + _NOISE_FLOOR - fit[:, _NO_LAG] > 2 * _NOISE_FLOOR).any():
            fit[suspect] = _correlations(intervals, power, poa, np.repeat(suspect, days.sizes), handicap.min(axis=0))
        misfit = np.log(1 + _NOISE_FLOOR - fit) + handicap
        misfit = np.minimum(misfit - misfit.min(axis=1, keepdims=True), _MAX_MISFIT)
        rows = pl.DataFrame({"clock": clock, "day": intervals["day"].gather(days.starts), "misfit": misfit})
        shows_lag = (fit.max(axis=1) > _MIN_CORRELATION) & (days.total(np.abs(power * poa) > 0) >= _MIN_CHANGES)
        tables.append(rows.filter(shows_lag).cast(tables[0].schema))
    return pl.concat(tables)


def _correlations(intervals: pl.DataFrame, power: Floats, poa: Floats, rows: Mask, handicap: Floats) -> Floats:
    """The correlation of the changes of `power` and `poa` in these `rows`, with a row a day and a column a lag.

    It is 0 at a lag that is not tried. The far lags are tried only if several days fit no near one.
    """
    times, power, poa = intervals.select("time", "seconds", "day").filter(rows), power[rows], poa[rows]
    days = Groups(times["day"].to_physical().to_numpy(), times["seconds"].to_numpy())
    fit = np.zeros((len(days.starts), len(_LAGS)))
    for index in np.flatnonzero(np.isfinite(handicap)):
        if index == len(_NEAR_LAGS):
            unfitted_days = (fit.max(axis=1) < _MIN_CORRELATION / 2).sum()
            if unfitted_days < min(_MIN_UNFITTED_DAYS, len(fit)):
                break
        # Light that has no power to go with it counts against a lag, or the last two records of a day would fit any.
        fit[:, index] = days.correlation(np.nan_to_num(Mover(times, _LAGS[index]).readings(power)), poa)
    return fit


def lag_shifts(misfits: pl.DataFrame) -> Iterator[Shift]:
    """Each clock's shifts against the irradiance, from all years' `daily_misfits`.

    The history is cut into stretches of one lag each, with a penalty for each change. Days that speak against their
    stretch, or lie between two, are unsettled: their shift has no minutes.
    """
    for (clock,), rows in misfits.partition_by("clock", as_dict=True).items():
        misfit, days = rows["misfit"].list.to_array(len(_LAGS)).to_numpy(), rows["day"]
        if not misfit[:, _NO_LAG].any():
            continue
        states = cheapest_states(misfit, np.full(len(days), _CHANGE_PENALTY))
        disagrees = misfit[np.arange(len(days)), states] >= _MAX_MISFIT
        for first, end in pairwise(edges_of(states)):
            if first and (days[first] - days[first - 1]).days > 1:
                yield Shift(clock, days[first - 1] + timedelta(days=1), days[first] - timedelta(days=1), None)
            agreeing = days[first:end].filter(~disagrees[first:end])
            if states[first] != _NO_LAG and len(agreeing) >= min(_MIN_DAYS, len(days)):
                yield Shift(clock, agreeing[0], agreeing[-1], float(_LAGS[states[first]]))
        yield from (Shift(clock, day, day, None) for day in days.filter(disagrees))
