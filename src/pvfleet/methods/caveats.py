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
    """A weakness in the evidence: `what` it is, the `remedy` that would settle it, and how large it may be."""

    what: str
    remedy: str
    low: float = 0.0
    high: float = inf
    """The true figure lies between `low` and `high` times the computed one. By default it may be anything."""
    is_binding: bool = True
    """False where the parties have agreed to take the evidence as it is. Then it only warns."""


@dataclass(frozen=True)
class Judgement:
    """A verdict of pass, fail or invalid, with the texts of the caveats behind it."""

    verdict: str
    reasons: list[str]
    """Why it is invalid."""
    warnings: list[str]


def bounds_up_to(factor: float) -> tuple[float, float]:
    """The `low` and `high` of a caveat by which the true figure lies between 1 and `factor` times the computed one."""
    return min(factor, 1), max(factor, 1)


def bounds(caveats: Sequence[Caveat]) -> tuple[float, float]:
    """The lowest and highest factor that all binding caveats allow together. Their bounds are multiplied."""
    binding = [caveat for caveat in caveats if caveat.is_binding]
    return prod(caveat.low for caveat in binding), prod(caveat.high for caveat in binding)


def verdict_with_caveats(value: float, passing: tuple[float, float], caveats: Sequence[Caveat]) -> Judgement:
    """The verdict on a `value`, which passes if it lies in the range `passing`, ends included.

    The verdict is invalid if the binding caveats together could move the value into that range, or out of it. Each
    binding caveat that could move it that way becomes a reason, with its remedy. All other caveats become warnings.
    """
    least, most = passing[0] * (1 - _ROUNDING), passing[1] * (1 + _ROUNDING)
    low, high = bounds(caveats)
    lowest, highest = value * low, inf if high == inf else value * high
    passes = least <= value <= most
    if passes:
        may_fall, may_rise = lowest < least, highest > most
    else:
        may_fall, may_rise = lowest <= most < value, value < least <= highest
    decisive = [
        caveat
        for caveat in caveats
        if caveat.is_binding and ((may_fall and caveat.low < 1) or (may_rise and caveat.high > 1))
    ]
    return Judgement(
        "invalid" if decisive else "pass" if passes else "fail",
        [f"{caveat.what} {caveat.remedy}" for caveat in decisive],
        [caveat.what for caveat in caveats if caveat not in decisive],
    )
