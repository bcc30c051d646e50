"""Whether evidence can carry a verdict. Capacity tests of both methods and guarantees are all judged here.

A caveat says by how much the true figure may differ from the computed one. A verdict stands, with a warning, if it is
the same over that whole range. Otherwise the result is invalid, and says what would make it valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, prod

_ROUNDING = 1e-12  # a figure exactly on its limit passes


@dataclass(frozen=True)
class Caveat:
    what: str
    remedy: str
    low: float = 0.0
    high: float = inf
    """The true figure lies between `low` and `high` times the computed one. By default it may be anything."""
    is_binding: bool = True
    """False where the parties have agreed to take the evidence as it is. Then it only warns."""


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reasons: list[str]
    """Why it is invalid."""
    warnings: list[str]


def between(factor: float) -> tuple[float, float]:
    """The bounds of a caveat that is either nothing, or this factor."""
    return min(factor, 1), max(factor, 1)


def bounds(caveats: Sequence[Caveat]) -> tuple[float, float]:
    """Of all the binding ones together."""
    binding = [caveat for caveat in caveats if caveat.is_binding]
    return prod(caveat.low for caveat in binding), prod(caveat.high for caveat in binding)


def judged(value: float, passing: tuple[float, float], caveats: Sequence[Caveat]) -> Judgement:
    """`passing` is the range of values that pass."""
    least, most = passing[0] * (1 - _ROUNDING), passing[1] * (1 + _ROUNDING)
    low, high = bounds(caveats)
    lowest, highest = value * low, inf if high == inf else value * high
    passes = least <= value <= most
    if passes:
        may_fall, may_rise = lowest < least, highest > most
    else:
        may_fall, may_rise = lowest <= most < value, value < least <= highest
    fatal = [d for d in caveats if d.is_binding and ((may_fall and d.low < 1) or (may_rise and d.high > 1))]
    return Judgement(
        "invalid" if fatal else "pass" if passes else "fail",
        [f"{caveat.what} {caveat.remedy}" for caveat in fatal],
        [caveat.what for caveat in caveats if caveat not in fatal],
    )
