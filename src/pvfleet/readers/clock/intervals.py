"""From stamps to intervals: the logging step, also where it changes, and its grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pvfleet.errors import InputError
from pvfleet.schemas.base import HOUR, MINUTE

Ints = NDArray[np.int64]
Floats = NDArray[np.floating[Any]]
USUAL_STEPS = np.array(
    [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 300, 360, 600, 720, 900, 1200, 1800, 3600]
)
_LONGEST_SKIP = 20 * MINUTE  # so a row that is lost from quarter hours is always a gap
_MOSTLY_ON_THE_GRID = 0.9  # of the time, long gaps aside; below it, longer steps are the logger's way and no lost rows
_STEP_TOLERANCE = 0.25
_RUN_THAT_SETS_A_STEP = 12  # fewer equal steps could be lost rows
_LARGEST_SNAP = 90  # seconds; a grid further off than this is kept where it is


def usual_steps(steps: Floats) -> Ints:
    """Each step as the customary logging interval it is near to, or 0."""
    borders = np.sqrt(USUAL_STEPS[:-1] * USUAL_STEPS[1:])
    nearest = USUAL_STEPS[np.searchsorted(borders, steps)]
    return np.where(np.abs(steps - nearest) <= np.minimum(_STEP_TOLERANCE * nearest, 2 * _LARGEST_SNAP), nearest, 0)


def commonest_step(stamps: Floats) -> int | None:
    counts = np.bincount(usual_steps(np.diff(stamps)), minlength=2)[1:]
    return int(counts.argmax()) + 1 if counts.any() else None


def find_intervals(stamps: Floats, label: str, declared: int | None) -> Ints | None:
    """The length in seconds of each stamp's interval, or None if the rows keep to no grid of their own.

    `stamps` are epoch seconds, sorted and distinct.
    """
    steps = np.diff(stamps)
    if (steps == steps[0]).all() and steps[0] in USUAL_STEPS and declared in (None, steps[0]):
        return np.full(len(stamps), int(steps[0]))
    main, usual = declared or commonest_step(stamps), float(np.median(steps))
    if not declared and (usual > 2 * HOUR or (main is None and usual > HOUR)):
        raise InputError(
            f"its rows are typically {describe(usual)} apart. Records of 1 s to 1 h are needed: "
            "export finer data, or name both the date and the time in time.column."
        )
    if main is None or (declared and (usual < 0.9 * declared or (steps.min() > 1.5 * declared and len(steps) > 20))):
        return None
    regime = np.full(len(steps), declared) if declared else regimes(usual_steps(steps), main, label)
    if _is_uneven(steps, regime, main):
        return None
    return np.append(regime, regime[-1]) if label == "start" else np.insert(regime, 0, regime[0])


def _is_uneven(steps: Floats, regime: Ints, main: int) -> bool:
    """Off the grid, on a clock of its own, or with many rows left out."""
    multiples, near, short = (
        steps / regime,
        steps[usual_steps(steps) == main],
        steps <= np.maximum(_LONGEST_SKIP, regime),
    )
    if len(steps) > 5 and np.mean(np.abs(multiples - np.round(multiples)) > 0.35) > 0.15:
        return True
    # A row is dropped or doubled whenever the stamps have drifted by a step.
    drifts = len(near) > 20 and abs(near.mean() - main) > max(0.005 * main, 3 * near.std() / len(near) ** 0.5)
    return bool(drifts or (len(steps) > 20 and regime[short].sum() < _MOSTLY_ON_THE_GRID * steps[short].sum()))


def regimes(usual: Ints, main: int, label: str) -> Ints:
    """The logging interval in force at each step. A gap does not change it; a run of another step does."""
    starts = np.flatnonzero(np.diff(usual, prepend=-1))
    lengths, values = np.diff(starts, append=len(usual)), usual[starts]
    finer = (values < main) & (values >= MINUTE) & (lengths >= 3)
    lasting = (lengths >= _RUN_THAT_SETS_A_STEP) | ((lengths >= 4) & (lengths * values >= 4 * HOUR))
    sets_step = np.repeat((values > 0) & ((values == main) | finer | lasting), lengths)
    known = np.flatnonzero(sets_step)
    position = np.searchsorted(known, np.arange(len(usual)), side="right")
    before = usual[known[np.maximum(position - 1, 0)]]
    after = usual[known[np.minimum(position, len(known) - 1)]]
    regime: Ints = np.where((usual == before) | (usual == after), usual, before if label == "start" else after)
    return regime


def snap_to_grid(stamps: Floats, seconds: Ints) -> Ints:
    """Stamps without their jitter, as whole epoch seconds."""
    snapped = stamps.astype(np.int64)
    if (
        len(stamps)
        and (snapped == stamps).all()
        and not (snapped - snapped // seconds[0] * seconds[0]).any()
        and np.ptp(seconds) == 0
    ):
        return snapped
    for step in np.flatnonzero(np.bincount(seconds)):
        rows = seconds == step
        rest = stamps[rows] % step
        phase = float(np.angle(np.exp(2j * np.pi * rest / step).mean()) / (2 * np.pi) * step) if rest.any() else 0.0
        kept = round(phase / MINUTE) * MINUTE if abs(phase) > _LARGEST_SNAP else 0
        # The small push keeps a grid at exactly half a step from landing on either side by chance.
        phase -= step if phase > step / 2 - 1e-3 and not kept else 0
        snapped[rows] = np.round((stamps[rows] - phase) / step) * step + kept
    return snapped


def describe(seconds: float) -> str:
    for size, unit in ((86400, "days"), (HOUR, "h"), (MINUTE, "min")):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
