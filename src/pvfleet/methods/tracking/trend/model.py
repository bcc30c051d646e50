"""What the headline rate assumes: the terms of the model, and every prior with its reason.

For day d at t years, the logarithm of the normalised yield is

    y = level + slope · t + bends(t) + season(t) + weather(d) + jumps(t) − soiling(d) + noise(d).

All sizes are logarithms, so 0.01 is 1 %. The manual's page on degradation has the same model in full. Splitting yield
into trend, season, soiling and noise follows Skomedal and Deceglie (2020) and Meyers (2022). The priors are pvfleet's.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.tracking.trend.gaussian import Process

YEAR_DAYS = 365.25

# Standard deviations of the smooth terms beforehand.
FREE = 1.0  # so wide that the data alone decide
SEASON = 0.03  # of the yearly wave; the k-th harmonic gets 1/k of it. Reflection and spectrum give a few percent.
WEATHER = 0.03  # for each standard deviation of a weather variable
HARMONICS = 3
EARLY_LOSS = 0.015  # light-induced degradation is 1 to 3 %
EARLY_LOSS_DAYS = (45.0, 180.0)  # it takes weeks, or with heat the better part of a year
RATE_CHANGE = 0.007  # per year, from one year to the next, on a plant whose rate does change

# Noise.
WEATHER_DAYS = 2.5  # spectrum and sky temperature stay alike while a weather system passes
WANDER_DAYS = 90.0  # soiled sensors, haze and vegetation stay for about a season
WANDER_LEVELS = (0.05, 0.15, 0.3, 0.5, 0.8, 1.3, 2.1, 3.4)  # of the daily noise; each is as likely as the others
LEAST_NOISE = 3e-4  # no instrument repeats better

# Jumps: how many a plant has in a year, and how large they are. A jump that is plainly larger sets its own scale.
LASTING_PER_YEAR = 0.1
PASSING_PER_YEAR = 0.5
REPAIRED_SHARE = 0.5  # of faults, those that are later undone in full
JUMP = 0.03
SMALLEST_STEP = 0.007  # less is within what sensors and seasons do, so its odds are cut
FADING_DAYS = 45.0
DATE_DOUBT_DAYS = 10.0  # a candidate stands for the jumps of about this many days
SERVICE_ODDS = 0.05  # that equal steps, whole years apart, each end a slow drift
SERVICE_SLACK_DAYS = 45.0
LONE_WASH_ODDS = 0.005  # that one step up ends a loss that built up ever since the first day
# Modules neither gain nor lose much faster. This only weighs explanations against each other, and moves no estimate.
PLAUSIBLE_SLOPES = (-0.03, 0.003)
IMPLAUSIBLE_BY = 0.004  # beyond that range, the scale of a Student t tail

# Soiling.
LONGEST_BUILD_UP_DAYS = 500.0  # the time in which soiling levels off
LONGEST_BRIDGE = 20.0  # days; a longer gap may hide any cleaning
POWER = 2
LEFT_BY_CLEANING = 0.15  # the standard deviation of the mean share that cleanings leave
SEASONAL_SLOPE = 1e-4  # per day; what the season does to a history too short to fit it
# As either sign of soiling goes from the first to the second of these, in standard errors, its chance goes from 0 to 1.
SOILING_SLOPE_Z = (1.8, 3.0)
SOILING_JUMP_Z = (1.1, 2.1)

Kind = Literal["lasting", "repaired", "fading", "building", "serviced"]


@dataclass(frozen=True)
class Series:
    time: Floats
    """In days from the first day of data."""
    values: Floats
    scale: Floats
    """Each day's noise relative to the usual."""
    weather: Floats
    """Days by variables."""

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])


@dataclass(frozen=True)
class Context:
    """What is known beside the series."""

    certain_jumps: list[float]
    """The times of changes that are declared, or that another instrument shows."""
    cleanings: list[float] = field(default_factory=list)
    """The times of those that are declared."""
    is_plant: bool = True
    """False for one sensor against another, which neither soils nor has a plausible rate."""
    has_lone_sensor: bool = False
    """Nothing on the site would show the pyranometer drifting and being recalibrated."""


@dataclass(frozen=True)
class Terms:
    """Columns of the design, and the standard deviation of each one's coefficient beforehand."""

    columns: Floats
    deviation: Floats

    @staticmethod
    def of(time: Floats, terms: list[tuple[Floats, float]]) -> "Terms":
        columns = np.column_stack([np.empty((len(time), 0)), *(column for column, _ in terms)])
        return Terms(columns, np.array([deviation for _, deviation in terms]))

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(np.hstack([self.columns, other.columns]), np.append(self.deviation, other.deviation))

    def __len__(self) -> int:
        return len(self.deviation)


def line(time: Floats, span: float) -> Terms:
    """Level and slope. With less than a year, a slope cannot be told from season or soiling, and is held at zero."""
    return Terms.of(time, [(np.ones(len(time)), FREE), (time / YEAR_DAYS, FREE if span >= YEAR_DAYS else 1e-9)])


def season_and_weather(series: Series) -> Terms:
    """Σ a·sin(2πkt) + b·cos(2πkt), and each weather variable with a slope that may change over the year."""
    angle, terms = 2 * np.pi * series.time / YEAR_DAYS, []
    harmonics = HARMONICS if series.span > 1.5 * YEAR_DAYS else int(series.span >= YEAR_DAYS)
    for order in range(1, harmonics + 1):
        terms += [(wave(order * angle), SEASON / order) for wave in (np.sin, np.cos)]
    for values in series.weather.T:
        if values.std() > 1e-6:
            standard = (values - values.mean()) / values.std()
            terms.append((standard, WEATHER))
            terms += [(standard * wave(angle), WEATHER / 3) for wave in (np.sin, np.cos) if harmonics > 1]
    return Terms.of(series.time, terms)


def year_edges(end: float) -> Floats:
    """The days on which the plant's years begin, and the end of the data. A last part year under a half is joined."""
    return np.append(np.arange(max(round(end / YEAR_DAYS), 1)) * YEAR_DAYS, end)


def bends(time: Floats, end: float) -> Terms:
    """Early loss, exp(−t / τ), and then a change of rate at each year's edge, max(t − edge, 0).

    Each is taken less its own straight line over the calendar, so `slope` stays that of the whole history.
    """

    def shapes(at: Floats) -> Terms:
        early = [(np.exp(-at / days), EARLY_LOSS) for days in EARLY_LOSS_DAYS]
        changes = [(np.maximum(at - edge, 0) / YEAR_DAYS, RATE_CHANGE) for edge in year_edges(end)[1:-1]]
        return Terms.of(at, early + changes)

    calendar, wanted = np.linspace(0, end, 400), shapes(time)
    slopes, levels = np.polyfit(calendar, shapes(calendar).columns, 1)
    return Terms(wanted.columns - levels - np.outer(time, slopes), wanted.deviation)


def curves(count: int) -> list[tuple[list[int], float]]:
    """Which of that many `bends` a plant has, with the chance of it: none, early loss, or also changes of rate."""
    return [([], 0.7), (list(range(count))[: len(EARLY_LOSS_DAYS)], 0.2), (list(range(count)), 0.1)]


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
class Account:
    """One way to account for one or more jumps. It has one coefficient."""

    kind: Kind
    jumps: tuple[int, ...]
    column: Floats
    deviation: float
    log_odds: float
    """Beforehand, against nothing having happened."""


def accounts(time: Floats, jumps: list[Jump], context: Context, soiling: "Soiling | None") -> list[Account]:
    """Every account of the jumps, which are in order of time.

    lasting    1 from the jump on: lost strings, an extension, another sensor
    repaired   1 between two jumps: a fault that is undone
    fading     exp(−(t − jump) / τ) after the jump
    building   exp((t − jump) / τ) before it, as where soiling is washed off
    serviced   a sawtooth: a sensor that drifts and is recalibrated, or soiling that is washed off every year or two
    """
    found = []
    once = DATE_DOUBT_DAYS / YEAR_DAYS
    for index, jump in enumerate(jumps):
        after, size = time >= jump.time, max(JUMP, abs(jump.size))
        odds = LASTING_PER_YEAR * once * min(abs(jump.size) / SMALLEST_STEP + 1e-3, 1) ** 4
        found.append(Account("lasting", (index,), after.astype(float), size, 0 if jump.is_certain else np.log(odds)))
        near = np.exp(-np.abs(time - jump.time) / FADING_DAYS)
        if soiling:
            interval, day = soiling.starts.cumsum(), int(after.argmax())
            near = 1.0 * (interval == np.where(after, interval[day], interval[day - 1]))
        if not jump.is_certain:
            found.append(Account("fading", (index,), near * after, size, np.log(PASSING_PER_YEAR * once)))
            found.append(Account("building", (index,), near * ~after, size, np.log(PASSING_PER_YEAR * once)))
    free = [index for index, jump in enumerate(jumps) if not jump.is_certain]
    for first, last in combinations(range(len(jumps)), 2):
        fault, repair = jumps[first], jumps[last]
        if 0.4 < -repair.size / (fault.size or np.inf) < 2.5 and not (fault.is_certain or repair.is_certain):
            # The time to a repair is taken as equally likely on a logarithmic scale, from weeks to years.
            wait = DATE_DOUBT_DAYS / max(repair.time - fault.time, DATE_DOUBT_DAYS) / 4
            column = ((time >= fault.time) & (time < repair.time)).astype(float)
            odds = LASTING_PER_YEAR * once * REPAIRED_SHARE / (1 - REPAIRED_SHARE) * wait
            found.append(Account("repaired", (first, last), column, max(JUMP, abs(fault.size)), np.log(odds)))
    for start in free:
        if context.is_plant and (jumps[start].size > 0 or context.has_lone_sensor):
            found += _services(time, jumps, [index for index in free if index >= start])
    return found


def _services(time: Floats, jumps: list[Jump], indexes: list[int]) -> list[Account]:
    """The sawtooths whose first tooth ends at the first of these jumps."""
    first, found = jumps[indexes[0]], []
    for years in (1, 2, 3):
        period, chain = years * YEAR_DAYS, [indexes[0]]
        for index in indexes[1:]:
            is_due = abs(jumps[index].time - jumps[chain[-1]].time - period) < SERVICE_SLACK_DAYS * years**0.5
            chain += [index] if is_due and jumps[index].size * first.size > 0 else []
        others = (jump.size / first.size for index, jump in enumerate(jumps) if index not in chain)
        if (
            len(chain) > 1
            and max(others, default=0) < 0.7
            and max(first.time - time[0], time[-1] - jumps[chain[-1]].time) < 1.3 * period
        ):
            odds = SERVICE_ODDS * DATE_DOUBT_DAYS / period * (DATE_DOUBT_DAYS / SERVICE_SLACK_DAYS) ** (len(chain) - 1)
            found.append((chain, first.time - period, period, odds))
    if first.size > 0 and sum(jump.size > first.size / 2 for jump in jumps) == 1:
        odds = LONE_WASH_ODDS * LASTING_PER_YEAR * DATE_DOUBT_DAYS / YEAR_DAYS
        found.append(([indexes[0]], 0.0, max(first.time, 1), odds))
    services = []
    for chain, before, period, odds in found:
        edges = np.array([before, *(jumps[index].time for index in chain)])
        since = time - edges[np.maximum(np.searchsorted(edges, time, "right") - 1, 0)]
        services.append(Account("serviced", tuple(chain), -since / period, max(JUMP, abs(first.size)), np.log(odds)))
    return services


def log_plausibility(slope: Floats, variance: Floats) -> Floats:
    """0 for a slope within `PLAUSIBLE_SLOPES`, and falling like a Student t with 8 degrees of freedom beyond."""
    beyond = np.abs(slope - np.clip(slope, *PLAUSIBLE_SLOPES))
    return np.asarray(-4.5 * np.log1p(beyond**2 / (IMPLAUSIBLE_BY**2 + variance) / 8))


@dataclass(frozen=True)
class Cleanings:
    days: NDArray[np.intp]
    """Positions in the series."""
    is_whole: Mask
    """False where it plainly left much of the soiling."""
    reached: Floats
    """About the loss that it found."""


class Soiling:
    """Loss builds up at a steady rate, and a cleaning takes it away (Kimber et al., 2006).

    s[d] = (rate + own rate) · age[d] + share · rate · reached + own start + walk[d]

    `age` is the days since the last cleaning, and `reached` the age at which that cleaning came. Each soiling interval
    has its own rate and start, normal around zero. The walk is what a straight line misses: dust storms, light rain.
    """

    def __init__(self, time: Floats, cleanings: Cleanings, usual_rate: float) -> None:
        """`usual_rate` is what neighbouring days show. It sets the scale, so that no step can pass for years of soiling."""
        self.usual_rate = usual_rate
        position = np.arange(len(time))
        self.starts = np.isin(position, [0, *cleanings.days])
        self._steps, interval = np.diff(time, prepend=time[0] - 1), self.starts.cumsum() - 1
        # A cleaning fell in the middle of the night, or of the gap, before the day on which it is first seen.
        days = time - (time - np.minimum(self._steps, LONGEST_BRIDGE) / 2)[self.starts][interval]
        self.age = -LONGEST_BUILD_UP_DAYS * np.expm1(-days / LONGEST_BUILD_UP_DAYS)
        self.reached = np.append(0, cleanings.reached * cleanings.is_whole)[interval]
        self._left = np.append(0, (cleanings.reached + JUMP) * ~cleanings.is_whole)[interval]
        self._is_unknown = (self._steps > LONGEST_BRIDGE) | (position == 0)

    def terms(self) -> Terms:
        return Terms(-np.column_stack([self.age, self.age**2, self.reached]), np.array([self.usual_rate, self.usual_rate / LONGEST_BUILD_UP_DAYS, LEFT_BY_CLEANING]))

    def processes(self, own_rate: float, own_start: float, walk: float) -> list[Process]:
        """From standard deviations: per day of `age`, per day `reached`, and per root of a day at the age of a month."""
        least = (LEAST_NOISE / 30) ** 2
        rate = Process(~self.starts * self.age / np.roll(self.age, 1), self.starts * (own_rate * self.age) ** 2 + least)
        start = (own_start * self.reached) ** 2 + self._left**2
        # Nothing is known of the soiling on the first day, or after a long gap.
        unknown = self._is_unknown * (3 * own_rate * self.age.mean()) ** 2
        walked = walk**2 * (self.age / 30) ** POWER * self._steps
        return [rate, Process(~self.starts * 1.0, np.where(self.starts, start, walked) + unknown + least)]
