"""How far power is stamped ahead of in-plane irradiance. Power follows irradiance at once, so any lag is a clock's."""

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

_NEAR = range(-120, 121, 15)
LAGS = np.array([*_NEAR, *(sign * 60 * hours for hours in range(3, 13) for sign in (-1, 1))])  # minutes
_ZERO = _NEAR.index(0)
_GOOD_FIT = 0.85  # correlation; a day that reaches less at every lag shows nothing
_FLOOR = 0.003  # of 1 − correlation; sensors' noise leaves about this much
# A day's misfit is ln(1 − correlation). A lag must halve that remainder, and one between two records must cut it to a
# quarter, since a pyranometer that faces a little east or west looks like a small lag.
_HANDICAP, _BETWEEN_RECORDS = np.log(2), np.log(4)
_MOST_MISFIT = 2.0  # of one day
_CHANGE, _FEWEST_DAYS = 2.5, 3
_FEWEST_CHANGES = 7  # in a day; fewer fit some lag by chance


def daily_misfits(intervals: pl.DataFrame) -> pl.DataFrame:
    """For the meter and the inverters' sum, each day's misfit at each of the `LAGS`, where any fits well."""
    tables = [pl.DataFrame(schema={"clock": pl.String, "day": pl.Date, "misfit": pl.List(pl.Float64)})]
    if not intervals["poa"].count():
        return tables[0]
    adjoining = intervals.select(END.shift(1) == pl.col("time")).to_series().fill_null(False).to_numpy()
    inverters = pl.sum_horizontal(pl.lit(0.0), pl.selectors.starts_with("inverter_power:"))
    signals = intervals.select("poa", "power", inverter_power=inverters)
    poa, *changes = (np.where(adjoining, own.diff().to_numpy(), np.nan) for own in signals)
    days = Groups(intervals["day"].to_physical().to_numpy(), intervals["seconds"].to_numpy())
    minutes = days.largest(intervals["seconds"].to_numpy())[:, None] / MINUTE
    handicap = np.select([LAGS % minutes == 0, 2 * LAGS % minutes == 0], [_HANDICAP, _BETWEEN_RECORDS], np.inf)
    handicap[:, _ZERO] = 0
    for clock, power in zip(("power", "inverter_power"), changes, strict=True):
        if not (power > 0).any():
            continue
        fit = np.zeros(handicap.shape)
        fit[:, _ZERO] = days.correlation(power, poa)
        # Most days fit so well as stamped that no lag could do better.
        if (suspect := 1 + _FLOOR - fit[:, _ZERO] > 2 * _FLOOR).any():
            fit[suspect] = _correlations(intervals, power, poa, np.repeat(suspect, days.sizes), handicap.min(axis=0))
        misfit = np.log(1 + _FLOOR - fit) + handicap
        misfit = np.minimum(misfit - misfit.min(axis=1, keepdims=True), _MOST_MISFIT)
        rows = pl.DataFrame({"clock": clock, "day": intervals["day"].gather(days.starts), "misfit": misfit})
        tables.append(
            rows.filter((fit.max(axis=1) > _GOOD_FIT) & (days.total(np.abs(power * poa) > 0) >= _FEWEST_CHANGES)).cast(
                tables[0].schema
            )
        )
    return pl.concat(tables)


def _correlations(intervals: pl.DataFrame, power: Floats, poa: Floats, rows: Mask, handicap: Floats) -> Floats:
    """Of the changes from record to record, by day and lag. Hours apart are tried only if days fit no nearer lag."""
    times, power, poa = intervals.select("time", "seconds", "day").filter(rows), power[rows], poa[rows]
    days = Groups(times["day"].to_physical().to_numpy(), times["seconds"].to_numpy())
    fit = np.zeros((len(days.starts), len(LAGS)))
    for index in np.flatnonzero(np.isfinite(handicap)):
        if index == len(_NEAR) and (fit.max(axis=1) < _GOOD_FIT / 2).sum() < min(3, len(fit)):
            break
        # Light that has no power to go with it counts against a lag, or the last two records of a day would fit any.
        fit[:, index] = days.correlation(np.nan_to_num(Mover(times, LAGS[index]).readings(power)), poa)
    return fit


def lag_shifts(misfits: pl.DataFrame) -> Iterator[Shift]:
    """From all years' `daily_misfits`. Days that speak against their stretch, or lie between two, are unsettled."""
    for (clock,), own in misfits.partition_by("clock", as_dict=True).items():
        misfit, days = own["misfit"].list.to_array(len(LAGS)).to_numpy(), own["day"]
        if not misfit[:, _ZERO].any():
            continue
        states = cheapest_states(misfit, np.full(len(days), _CHANGE))
        against = misfit[np.arange(len(days)), states] >= _MOST_MISFIT
        for first, end in pairwise(edges_of(states)):
            if first and (days[first] - days[first - 1]).days > 1:
                yield Shift(clock, days[first - 1] + timedelta(days=1), days[first] - timedelta(days=1), None)
            agreeing = days[first:end].filter(~against[first:end])
            if states[first] != _ZERO and len(agreeing) >= min(_FEWEST_DAYS, len(days)):
                yield Shift(clock, agreeing[0], agreeing[-1], float(LAGS[states[first]]))
        yield from (Shift(clock, day, day, None) for day in days.filter(against))
