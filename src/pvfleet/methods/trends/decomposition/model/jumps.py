"""What a jump in the level can be. Each shape that could account for it is one column, with one coefficient.

lasting    1 from the jump on: lost strings, an extension, another sensor
repaired   1 between two jumps: a fault that is undone
serviced   a sawtooth: a sensor that drifts and is recalibrated, or a plant that is washed every year or two
fading     exp(−(t − jump) / τ) after the jump, or on a soiled plant 1 until the next cleaning
building   the same before the jump

The first three are steps. The last two pass, and so leave the rate alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.priors import DATE_UNCERTAINTY_DAYS, JUMP, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context

Kind = Literal["lasting", "repaired", "serviced", "fading", "building"]
STEPS = ("lasting", "repaired", "serviced")
_ONE_DATE = DATE_UNCERTAINTY_DAYS / YEAR_DAYS  # in years; it turns a yearly rate into the odds of one candidate
SIGNIFICANT_Z = 4.5
"""A jump in the daily yield of at least this many standard errors is significant. The more of these a plant has, the
less likely is any one of them to be a lasting step change."""
_CLEANINGS_WAITED = 4  # a significant drop may be repaired at any of this many cleanings after it
_ALIKE = 2.5  # the first estimates of jumps that belong together differ by less than this factor
_STANDS_OUT = 0.7  # a service's jumps are the only ones this significant; among many, some fall a year apart by chance
_OVERDUE = 1.3  # periods; a sawtooth must reach this near to both ends of the series


@dataclass(frozen=True)
class Jump:
    """A day on which the level may have jumped."""

    time: float
    size: float
    """A first estimate."""
    z: float
    """That estimate in standard errors."""
    is_certain: bool = False
    """It is declared, or another instrument shows it."""


@dataclass(frozen=True)
class JumpShape:
    """One shape that could account for one or more jumps."""

    kind: Kind
    jumps: tuple[int, ...]
    """Their positions in the list of jumps."""
    column: Floats
    deviation: float
    """The prior standard deviation of its coefficient."""
    odds: float
    """Its prior odds, against nothing having happened."""


def restlessness(time: Floats, jumps: list[Jump]) -> float:
    """How many times the typical number of significant jumps the plant has, and at least 1.

    f = (undeclared significant jumps − `JUMPS_EXCUSED`) / (years × `PASSING_PER_YEAR`). The prior rate of passing jumps
    is multiplied by f, and that of repaired ones by f². The factor is empirical.
    """
    significant = sum(jump.z >= SIGNIFICANT_Z and not jump.is_certain for jump in jumps) - priors.JUMPS_EXCUSED
    return max(float(significant / (np.ptp(time) / YEAR_DAYS)) / priors.PASSING_PER_YEAR, 1)


def jump_shapes(time: Floats, jumps: list[Jump], context: Context, cleaned: Mask | None) -> list[JumpShape]:
    """Every shape that could account for the jumps, with its prior odds.

    The jumps are in order of time. `cleaned` marks the first day of each soiling interval, and is None for a clean
    plant.
    """
    restless = restlessness(time, jumps)
    options = [account for index, jump in enumerate(jumps) for account in _of_one(time, index, jump, cleaned, restless)]
    uncertain = [index for index, jump in enumerate(jumps) if not jump.is_certain]
    for first, last in combinations(uncertain, 2):
        fault, repair = jumps[first], jumps[last]
        if 1 / _ALIKE < -repair.size / fault.size < _ALIKE:
            shortest, longest = priors.REPAIR_DAYS
            wait = DATE_UNCERTAINTY_DAYS / max(repair.time - fault.time, shortest) / np.log(longest / shortest)
            column = 1.0 * ((time >= fault.time) & (time < repair.time))
            odds = priors.REPAIRED_PER_YEAR * restless**2 * _ONE_DATE * wait
            options.append(JumpShape("repaired", (first, last), column, max(JUMP, abs(fault.size)), odds))
    if not context.allows_detected_steps:
        return [account for account in options if account.kind != "lasting" or jumps[account.jumps[0]].is_certain]
    for position, index in enumerate(uncertain if restless <= priors.TOO_RESTLESS else []):
        # A wash steps up. Only a recalibration steps down.
        if context.is_plant and (jumps[index].size > 0 or context.has_lone_sensor):
            options += _services(time, jumps, uncertain[position:])
    return options


def _of_one(time: Floats, index: int, jump: Jump, cleaned: Mask | None, restless: float) -> Iterator[JumpShape]:
    """The shapes that need only this jump: lasting, fading and building. A certain jump can only last.

    Below `SMALLEST_STEP`, the odds that a jump lasts fall with the fourth power of its size.
    """
    after, size = time >= jump.time, max(JUMP, abs(jump.size))
    if jump.is_certain:
        yield JumpShape("lasting", (index,), 1.0 * after, size, 1.0)
        return
    small = min(abs(jump.size) / priors.SMALLEST_STEP, 1) ** 4
    yield JumpShape("lasting", (index,), 1.0 * after, size, priors.LASTING_PER_YEAR * _ONE_DATE * small)
    odds = priors.PASSING_PER_YEAR * restless * _ONE_DATE
    if cleaned is None:
        near = np.exp(-np.abs(time - jump.time) / priors.FADING_DAYS)
        yield JumpShape("fading", (index,), near * after, size, odds)
        yield JumpShape("building", (index,), near * ~after, size, odds)
        return
    interval, day = cleaned.cumsum(), int(after.argmax())
    yield JumpShape("building", (index,), 1.0 * (~after & (interval == interval[day - 1])), size, odds)
    # The repair of a significant drop looks like a cleaning, so it may be any of the next few.
    for waited in range(_CLEANINGS_WAITED if jump.size < 0 and jump.z >= SIGNIFICANT_Z else 1):
        if not waited or interval[day] + waited < interval[-1]:
            yield JumpShape(
                "fading", (index,), 1.0 * (after & (interval <= interval[day] + waited)), size, odds / 2**waited
            )


def _services(time: Floats, jumps: list[Jump], later: list[int]) -> Iterator[JumpShape]:
    """The sawtooths whose first tooth ends at the first of the jumps at the positions `later`.

    A sawtooth is a chain of jumps of like size, one service period apart, that stand out from all other jumps in their
    direction. A single step up may also end a loss that grew since the first day.
    """
    first = jumps[later[0]]

    def sawtooth(chain: list[int], period: float, odds: float) -> JumpShape:
        edges = np.array([first.time - period, *(jumps[index].time for index in chain)])
        since = time - edges[np.maximum(np.searchsorted(edges, time, "right") - 1, 0)]
        return JumpShape("serviced", tuple(chain), -since / period, max(JUMP, abs(first.size)), odds)

    def is_blip(jump: Jump) -> bool:
        return any(
            abs(other.time - jump.time) < 2 * DATE_UNCERTAINTY_DAYS and other.size * jump.size < 0 for other in jumps
        )

    def stands_out(chain: list[int], least_z: float = 0.0) -> bool:
        others = (jump for index, jump in enumerate(jumps) if index not in chain and jump.size * first.size > 0)
        return all(jump.z < max(_STANDS_OUT * first.z, least_z) or (least_z and is_blip(jump)) for jump in others)

    for years in priors.SERVICE_YEARS:
        period, slack, chain = years * YEAR_DAYS, priors.SERVICE_SLACK_DAYS * years**0.5, later[:1]
        while due := [
            index
            for index in later
            if abs(jumps[index].time - jumps[chain[-1]].time - period) < slack
            and 1 / _ALIKE < jumps[index].size / first.size < _ALIKE
        ]:
            chain = [*chain, max(due, key=lambda index: jumps[index].z)]
            waited = max(first.time - time[0], time[-1] - jumps[chain[-1]].time)
            dates = (
                DATE_UNCERTAINTY_DAYS / period * (DATE_UNCERTAINTY_DAYS / priors.SERVICE_SLACK_DAYS) ** (len(chain) - 1)
            )
            # What the season leaves also comes back every year, so a yearly chain must stand out even from faint jumps.
            if stands_out(chain, SIGNIFICANT_Z * (years > 1)) and waited < _OVERDUE * period:
                yield sawtooth(chain, period, priors.SERVICED * dates)
    if first.size > 0 and stands_out(later[:1]):
        yield sawtooth(later[:1], first.time, priors.LONE_WASH * priors.LASTING_PER_YEAR * _ONE_DATE)
