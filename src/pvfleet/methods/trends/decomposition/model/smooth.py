"""The terms that change smoothly: the straight line, its bends, the season and the weather."""

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.priors import UNCONSTRAINED, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series, Terms

LINE = 2  # the first columns of `smooth_terms`: level and slope
_FIXED_AT_ZERO = 1e-9  # a prior so narrow that the coefficient stays at zero
_LEAST_WEATHER_DEVIATION = 1e-6  # a variable that varies less is constant, and gets no column
_WEATHER_HARMONICS = 2  # of the year, by which a weather variable's slope may change
_CALENDAR_POINTS = 400  # at which a bend is sampled to find its straight line


def line(time: Floats, span: float) -> Terms:
    """The level, and the slope per year, for a series that spans `span` days.

    With less than a year, a slope cannot be separated from season or soiling, and is fixed at zero.
    """
    slope_prior = UNCONSTRAINED if span >= YEAR_DAYS else _FIXED_AT_ZERO
    return Terms.of(time, [(np.ones(len(time)), UNCONSTRAINED), (time / YEAR_DAYS, slope_prior)])


def smooth_terms(series: Series, context: Context) -> Terms:
    """The line, Σ a·sin(2πkt) + b·cos(2πkt), and each weather variable with a slope that changes over the year.

    The readings of a sensor, unlike a plant's yield, swing with the sun's path. So their terms are unconstrained.
    """
    season, weather = (priors.SEASON, priors.WEATHER) if context.is_plant else (UNCONSTRAINED, UNCONSTRAINED)
    decay = priors.SMOOTH_SEASON if context.is_plant and context.is_sky_measured else priors.ROUGH_SEASON
    angle = 2 * np.pi * series.time / YEAR_DAYS
    harmonics = priors.HARMONICS if series.repeats else int(series.span >= YEAR_DAYS)
    waves = [(wave(k * angle), season / k**decay) for k in range(1, harmonics + 1) for wave in (np.sin, np.cos)]
    terms = list(waves)
    for values in series.weather.T:
        if values.std() > _LEAST_WEATHER_DEVIATION:
            standard = (values - values.mean()) / values.std()
            terms.append((standard, weather))
            swing = weather / priors.WEATHER_OVER_ITS_SWING
            terms += [(standard * wave, swing) for wave, _ in waves[: 2 * _WEATHER_HARMONICS] if series.repeats]
    return line(series.time, series.span) + Terms.of(series.time, terms)


def year_edges(end: float) -> Floats:
    """The times in days at which the years of data begin, and then `end`.

    A remainder of under half a year joins the last whole year.
    """
    return np.append(np.arange(max(round(end / YEAR_DAYS), 1)) * YEAR_DAYS, end)


def bends(time: Floats, end: float) -> Terms:
    """Early loss, exp(−t / τ), and then a change of rate at each year's edge, max(t − edge, 0).

    Each has its best straight line over the calendar subtracted, so the slope stays that of the whole history.
    """

    def shapes(at: Floats) -> Terms:
        early = [(np.exp(-at / days), priors.EARLY_LOSS) for days in priors.EARLY_LOSS_DAYS]
        changes = [(np.maximum(at - edge, 0) / YEAR_DAYS, priors.RATE_CHANGE) for edge in year_edges(end)[1:-1]]
        return Terms.of(at, early + changes)

    calendar, wanted = np.linspace(0, end, _CALENDAR_POINTS), shapes(time)
    slopes, levels = np.polyfit(calendar, shapes(calendar).columns, 1)
    return Terms(wanted.columns - levels - np.outer(time, slopes), wanted.deviation)


def curves(count: int) -> list[tuple[list[int], float]]:
    """The sets of `bends` that a plant may have, as positions among `count`, each with its prior probability."""
    every = list(range(count))
    early = every[: len(priors.EARLY_LOSS_DAYS)]
    return [([], priors.STRAIGHT), (early, priors.WITH_EARLY_LOSS), (every, priors.WITH_RATE_CHANGES)]


def log_plausibility(slope: Floats, variance: Floats) -> Floats:
    """The logarithm of the weight that an explanation gets for its slope per year.

    It is 0 within `PLAUSIBLE_SLOPES`, and falls like the density of Student's t beyond.
    """
    beyond, freedom = slope - np.clip(slope, *priors.PLAUSIBLE_SLOPES), priors.IMPLAUSIBLE_FREEDOM
    return np.asarray(-(freedom + 1) / 2 * np.log1p(beyond**2 / (priors.IMPLAUSIBLE_SCALE**2 + variance) / freedom))
