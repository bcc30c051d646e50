"""Rows that keep to no grid, or are finer than `time.interval`, put on one without losing or inventing energy.

Each row stands for the time to the next (`label: start`) or since the last (`label: end`), unless that is a gap.
"""

import numpy as np
import polars as pl

from pvfleet.readers.clock.intervals import FINER_ROWS_RATIO, Floats, Ints, describe
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.channels import channel_of, sensors_in
from pvfleet.schemas.sources import EnergyChannel, Source
from pvfleet.schemas.zones import UTC_TIME

_GRIDS_S = (1, 5, 15, 60, 300, 900)
"""Without `time.interval`, unevenly spaced rows are averaged to the longest of these intervals, in seconds, that does
not exceed the median time between them. Each divides a quarter hour."""
_DEFAULT_MAX_STEP_S = 30 * MINUTE
"""Without `time.max_step`, an unevenly spaced row stands for up to this many seconds, or twice the median time between
rows if that is longer."""
_MIN_COVERED_SHARE = 0.5
"""An interval that is averaged from unevenly spaced rows counts as whole if readings cover at least this share of it,
and otherwise as missing. That is right on average."""

_ROUNDING_S = 1e-6  # allows for the error of floating-point sums


def grid_for(median_step: float) -> int:
    """The interval in seconds to which rows with this median step are averaged."""
    return max(grid for grid in _GRIDS_S if grid <= max(median_step, 1))


def on_a_grid(
    rows: pl.DataFrame, stamps: Floats, source: Source, per_record: list[str]
) -> tuple[pl.DataFrame, str | None]:
    """The readings by `time` and `seconds` on an even grid, and the remark for the finding `uneven_rows`.

    `stamps` are the rows' epoch seconds, sorted and distinct. A row that borders a gap, or the end of the table, stands
    for the median step. There is no remark for rows that are only finer than the grid.

    - A counter is read at the edges of the intervals.
    - An inverter's status is the one in force in the middle of each interval.
    - Energy per record, and the other amounts in `per_record`, are spread evenly over each row's time.
    - Anything else is a mean, weighted by time.
    """
    time, steps, energy = source.time, np.diff(stamps), source.declared.get("energy")
    median_step = float(np.median(steps))
    grid = time.interval or grid_for(median_step)
    max_step = time.max_step or max(_DEFAULT_MAX_STEP_S, 2 * median_step)
    without_gaps = np.where(steps <= max_step, steps, min(median_step, max_step))
    lengths = np.insert(without_gaps, len(steps) if time.label == "start" else 0, median_step)
    starts = stamps if time.label == "start" else stamps - lengths
    slots = _slots(starts, starts + lengths, grid)
    is_counter = isinstance(energy, EnergyChannel) and energy.kind == "counter"
    columns = {}
    for sensor in sensors_in(rows.columns):
        values, is_energy = rows[sensor].to_numpy(), channel_of(sensor) == "energy"
        if is_energy and is_counter:
            assert isinstance(energy, EnergyChannel)
            at_end = time.label == "end" or energy.read_at == "interval_end"
            columns[sensor] = _read_at(slots + grid * at_end, starts + lengths * at_end, values, max_step, grid)
        elif channel_of(sensor) == "inverter_status":
            columns[sensor] = values[np.maximum(np.searchsorted(starts, slots + grid / 2, "right") - 1, 0)]
        else:
            is_amount = is_energy or sensor in per_record
            columns[sensor] = _means(slots, grid, starts, lengths, values / lengths * grid if is_amount else values)
    keys = {"time": pl.Series(slots * 10**6).cast(UTC_TIME), "seconds": np.full(len(slots), grid, np.int32)}
    remark = (
        f"Its rows are unevenly spaced, typically {describe(median_step)}. Each counts for the time that it stands "
        f"for, up to {describe(max_step)}, in records of {describe(grid)}."
    )
    return pl.DataFrame(keys | columns, nan_to_null=True), remark if median_step >= FINER_ROWS_RATIO * grid else None


def _slots(starts: Floats, ends: Floats, grid: int) -> Ints:
    """The starts of the intervals that any row touches."""
    first, last = np.floor(starts / grid).astype(np.int64), np.ceil(ends / grid).astype(np.int64)
    counts = last - first
    slots: Ints = np.unique(np.repeat(first - counts.cumsum() + counts, counts) + np.arange(counts.sum()))
    return slots * grid


def _means(slots: Ints, grid: int, starts: Floats, lengths: Floats, values: Floats) -> Floats:
    """The mean of the values in each interval, weighted by time. It is NaN where they cover too little of it.

    The intervals begin at `slots` and last `grid` seconds. Each value applies for `lengths` seconds from `starts`.
    """
    has_value = ~np.isnan(values)
    edges = np.maximum.accumulate(np.column_stack([starts, starts + lengths]).ravel())

    def within(amounts: Floats) -> Floats:
        so_far = np.append(0, amounts.cumsum()).repeat(2)[1:-1]
        return np.asarray(np.interp(slots + grid, edges, so_far) - np.interp(slots, edges, so_far))

    seconds, total = within(lengths * has_value), within(lengths * np.where(has_value, values, 0))
    is_covered = seconds >= _MIN_COVERED_SHARE * grid - _ROUNDING_S
    # Rounded, so that a constant stays one.
    return np.where(is_covered, (total / np.maximum(seconds, 1e-9)).round(6), np.nan)


def _read_at(edges: Ints, times: Floats, totals: Floats, max_step: float, grid: int) -> Floats:
    """A counter's total at the grid's `edges`, from its `totals` at `times`. All times are in seconds.

    It is interpolated between readings that are at most `max_step` apart. Next to a reset or a dip, the nearest reading
    is taken instead. In a gap, that reading must be within one interval of the edge, or the total is NaN.
    """
    times, totals = times[~np.isnan(totals)], totals[~np.isnan(totals)]
    if not len(times):
        return np.full(len(edges), np.nan)
    after = np.minimum(np.searchsorted(times, edges), len(times) - 1)
    before = np.maximum(after - (times[after] > edges), 0)
    nearest = np.where(edges - times[before] < times[after] - edges, before, after)
    is_close = times[after] - times[before] <= max_step
    falls = np.diff(totals, prepend=totals[0]) < 0
    is_smooth = is_close & (before != after) & ~falls[after] & ~falls[before]
    nearest_total = np.where(
        np.abs(times[nearest] - edges) <= np.where(is_close, max_step, grid), totals[nearest], np.nan
    )
    return np.where(is_smooth, np.interp(edges, times, totals), nearest_total)
