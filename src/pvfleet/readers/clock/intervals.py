"""Finds a file's recording interval from its stamps, also where it changes, and puts the stamps on its grid.

A step is the time in seconds from one stamp to the next.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pvfleet.errors import InputError
from pvfleet.schemas.base import DAY, HOUR, MINUTE

Ints = NDArray[np.int64]
Floats = NDArray[np.floating[Any]]

_STANDARD_INTERVALS_S = (
    1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 300, 360, 600, 720, 900, 1200, 1800, 3600
)  # fmt: skip
"""These are the recording intervals that are recognised in a file, in seconds."""
_STEP_TOLERANCE_SHARE = 0.25
"""The time between two rows counts as a standard recording interval if it is within this share of it."""
_MAX_STEP_TOLERANCE_S = 180
"""The time between two rows never counts as a standard recording interval if it is further from it than this, in
seconds."""
_MAX_MEDIAN_STEP_S = 2 * HOUR
"""Without `time.interval`, a file is refused if the median time between its rows is longer than this, in seconds."""
_MAX_SNAP_S = 90
"""Stamps are moved to round times if they are on average at most this far from them, in seconds. A grid that is further
off keeps its offset, to the minute."""

_MIN_RUN_STEPS = 12
"""The recording interval has changed if another time between rows comes this many times in succession. Fewer could be
lost rows."""
_MIN_LONG_RUN_S = 4 * HOUR
"""The recording interval has also changed if another time between rows keeps repeating for at least this many
seconds."""
_MIN_LONG_RUN_STEPS = 4
"""To change the recording interval by its duration, another time between rows must come at least this many times in
succession."""
_MIN_FINER_RUN_STEPS = 3
"""The recording interval has become shorter if a time between rows that is below the file's commonest, and at least a
minute, comes this many times in succession."""

FINER_ROWS_RATIO = 0.9
"""Rows are finer samples if the median time between them is below this share of `time.interval`. They are averaged to
that interval without a finding."""
_COARSER_ROWS_RATIO = 1.5
"""Rows are read as unevenly spaced if they are all further apart than this many times `time.interval`."""
_OFF_GRID_SHARE_OF_INTERVAL = 0.35
"""A row is off the grid if its time from the row before differs from a whole number of recording intervals by more than
this share of one."""
_MAX_OFF_GRID_SHARE = 0.15
"""Rows are read as unevenly spaced if more than this share of them are off the grid."""
_MAX_DRIFT_SHARE = 0.005
"""Rows are read as unevenly spaced if the mean time between them, gaps aside, differs from the recording interval by
more than this share, and by more than jitter explains."""
_MAX_SHORT_GAP_S = 20 * MINUTE
"""Rows that are up to this many seconds apart may be from a logger that skips rows. A longer time is a long gap, so a
row that is lost from quarter hours always leaves one."""
_MIN_LOGGED_SHARE = 0.9
"""Rows are read as unevenly spaced if, at one recording interval each, they cover less than this share of the time.
Long gaps do not count."""

_DRIFT_STANDARD_ERRORS = 3  # how far jitter may move the mean step
_FEW_STEPS_FOR_GRID = 5  # with no more steps than this, the share that is off the grid is not judged
_FEW_STEPS = 20  # with no more steps than this, neither drift, skipped rows nor coarser rows are judged
_STANDARD_STEPS = np.array(_STANDARD_INTERVALS_S)


def standard_steps(steps: Floats) -> Ints:
    """Each step as the standard recording interval that it is near to, or 0 if it is near to none."""
    borders = np.sqrt(_STANDARD_STEPS[:-1] * _STANDARD_STEPS[1:])
    nearest = _STANDARD_STEPS[np.searchsorted(borders, steps)]
    tolerance = np.minimum(_STEP_TOLERANCE_SHARE * nearest, _MAX_STEP_TOLERANCE_S)
    return np.where(np.abs(steps - nearest) <= tolerance, nearest, 0)


def commonest_step(stamps: Floats) -> int | None:
    """The commonest standard recording interval in seconds, from sorted epoch seconds. None if no step is one."""
    counts = np.bincount(standard_steps(np.diff(stamps)), minlength=2)[1:]
    return int(counts.argmax()) + 1 if counts.any() else None


def find_intervals(stamps: Floats, label: str, declared: int | None) -> Ints | None:
    """The length in seconds of each stamp's interval, or None if the rows must be averaged to a grid.

    `stamps` are epoch seconds, sorted and distinct. `label` and `declared` are `time.label` and `time.interval`. The
    result is None for unevenly spaced rows, and for rows that do not have the declared interval. Rows that are
    typically hours apart are an error.
    """
    steps = np.diff(stamps)
    if (steps == steps[0]).all() and steps[0] in _STANDARD_STEPS and declared in (None, steps[0]):
        return np.full(len(stamps), int(steps[0]))
    main, median_step = declared or commonest_step(stamps), float(np.median(steps))
    if not declared and (median_step > _MAX_MEDIAN_STEP_S or (main is None and median_step > HOUR)):
        raise InputError(
            f"its rows are typically {describe(median_step)} apart. Records of 1 s to 1 h are needed: "
            "export finer data, or name both the date and the time in time.column."
        )
    if main is None or (declared and _differs_from_declared(steps, median_step, declared)):
        return None
    regime = np.full(len(steps), declared) if declared else regimes(standard_steps(steps), main, label)
    if _is_uneven(steps, regime, main):
        return None
    return np.append(regime, regime[-1]) if label == "start" else np.insert(regime, 0, regime[0])


def _differs_from_declared(steps: Floats, median_step: float, declared: int) -> bool:
    """Whether the rows are finer than `time.interval`, or all coarser."""
    are_finer = median_step < FINER_ROWS_RATIO * declared
    return are_finer or (steps.min() > _COARSER_ROWS_RATIO * declared and len(steps) > _FEW_STEPS)


def _is_uneven(steps: Floats, regime: Ints, main: int) -> bool:
    """Whether the rows are unevenly spaced, given the interval in force at each step and the commonest one, `main`.

    Any of three signs is enough:
    - Many steps are no whole number of intervals.
    - The mean step drifts from the interval. On a grid, a row would then be dropped or doubled now and then.
    - Short gaps take up much of the time, so the logger skips rows and has not lost them.
    """
    multiples = steps / regime
    is_off_grid = np.abs(multiples - np.round(multiples)) > _OFF_GRID_SHARE_OF_INTERVAL
    if len(steps) > _FEW_STEPS_FOR_GRID and np.mean(is_off_grid) > _MAX_OFF_GRID_SHARE:
        return True
    main_steps = steps[standard_steps(steps) == main]
    drifts = len(main_steps) > _FEW_STEPS and abs(main_steps.mean() - main) > max(
        _MAX_DRIFT_SHARE * main, _DRIFT_STANDARD_ERRORS * main_steps.std() / len(main_steps) ** 0.5
    )
    is_short = steps <= np.maximum(_MAX_SHORT_GAP_S, regime)
    skips_rows = len(steps) > _FEW_STEPS and regime[is_short].sum() < _MIN_LOGGED_SHARE * steps[is_short].sum()
    return bool(drifts or skips_rows)


def regimes(steps: Ints, main: int, label: str) -> Ints:
    """The recording interval in force at each step, in seconds. A gap does not change it, but a run of steps does.

    `steps` come from `standard_steps`, and `main` is the commonest of them. A run of equal steps sets the interval if
    it is of `main`, or has enough steps. Any other step takes the interval before it with `label: start`, and the one
    after it with `end`, unless it equals one of the two.
    """
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    lengths, run_steps = np.diff(starts, append=len(steps)), steps[starts]
    finer = (run_steps < main) & (run_steps >= MINUTE) & (lengths >= _MIN_FINER_RUN_STEPS)
    takes_long = (lengths >= _MIN_LONG_RUN_STEPS) & (lengths * run_steps >= _MIN_LONG_RUN_S)
    lasting = (lengths >= _MIN_RUN_STEPS) | takes_long
    sets_step = np.repeat((run_steps > 0) & ((run_steps == main) | finer | lasting), lengths)
    setting_rows = np.flatnonzero(sets_step)
    position = np.searchsorted(setting_rows, np.arange(len(steps)), side="right")
    before = steps[setting_rows[np.maximum(position - 1, 0)]]
    after = steps[setting_rows[np.minimum(position, len(setting_rows) - 1)]]
    regime: Ints = np.where((steps == before) | (steps == after), steps, before if label == "start" else after)
    return regime


def snap_to_grid(stamps: Floats, seconds: Ints) -> Ints:
    """Stamps without their jitter, as whole epoch seconds. `seconds` is the length of each one's interval.

    For each length, the grid's phase is the circular mean of the stamps' offsets from round times. A small phase is
    removed. A large one, as with stamps at :07, :22 and :37, is kept to the minute.
    """
    snapped = stamps.astype(np.int64)
    if (
        len(stamps)
        and (snapped == stamps).all()
        and not (snapped - snapped // seconds[0] * seconds[0]).any()
        and np.ptp(seconds) == 0
    ):
        return snapped  # they have one interval, and are all on its grid already
    for step in np.flatnonzero(np.bincount(seconds)):
        rows = seconds == step
        remainder = stamps[rows] % step
        phase = (
            float(np.angle(np.exp(2j * np.pi * remainder / step).mean()) / (2 * np.pi) * step)
            if remainder.any()
            else 0.0
        )
        kept_offset = round(phase / MINUTE) * MINUTE if abs(phase) > _MAX_SNAP_S else 0
        # The small push keeps a grid at exactly half a step from landing on either side by chance.
        phase -= step if phase > step / 2 - 1e-3 and not kept_offset else 0
        snapped[rows] = np.round((stamps[rows] - phase) / step) * step + kept_offset
    return snapped


def describe(seconds: float) -> str:
    """A duration for a message, such as "15 min"."""
    for size, unit in ((DAY, "days"), (HOUR, "h"), (MINUTE, "min")):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
