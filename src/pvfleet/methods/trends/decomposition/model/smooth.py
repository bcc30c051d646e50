"""The terms that change smoothly: the straight line, its bends, the season and the weather."""

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.model import priors
from pvfleet.methods.trends.decomposition.model.priors import FREE, YEAR_DAYS
from pvfleet.methods.trends.decomposition.model.series import Context, Series, Terms

LINE = 2  # the first columns of `smooth_terms`: level and slope


def line(time: Floats, span: float) -> Terms:
    """With less than a year, a slope cannot be told from season or soiling, and is held at zero."""
    return Terms.of(time, [(np.ones(len(time)), FREE), (time / YEAR_DAYS, FREE if span >= YEAR_DAYS else 1e-9)])


def smooth_terms(series: Series, context: Context) -> Terms:
    """The line, Σ a·sin(2πkt) + b·cos(2πkt), and each weather variable with a slope that changes over the year.

    The readings of a sensor, unlike a plant's yield, swing with the sun's path. So their terms are free.
    """
    season, weather = (priors.SEASON, priors.WEATHER) if context.is_plant else (FREE, FREE)
    decay = priors.SMOOTH_SEASON if context.is_plant and context.is_sky_measured else priors.ROUGH_SEASON
    angle = 2 * np.pi * series.time / YEAR_DAYS
    harmonics = priors.HARMONICS if series.repeats else int(series.span >= YEAR_DAYS)
    waves = [(wave(k * angle), season / k**decay) for k in range(1, harmonics + 1) for wave in (np.sin, np.cos)]
    terms = list(waves)
    for values in series.weather.T:
        if values.std() > 1e-6:
            standard = (values - values.mean()) / values.std()
            terms.append((standard, weather))
            terms += [(standard * wave, weather / 3) for wave, _ in waves[:4] if series.repeats]
    return line(series.time, series.span) + Terms.of(series.time, terms)


def year_edges(end: float) -> Floats:
    """The days on which the plant's years begin, and the end of the data. A last part year under a half is joined."""
    return np.append(np.arange(max(round(end / YEAR_DAYS), 1)) * YEAR_DAYS, end)


def bends(time: Floats, end: float) -> Terms:
    """Early loss, exp(−t / τ), and then a change of rate at each year's edge, max(t − edge, 0).

    Each is taken less its own straight line over the calendar, so `slope` stays that of the whole history.
    """

    def shapes(at: Floats) -> Terms:
        early = [(np.exp(-at / days), priors.EARLY_LOSS) for days in priors.EARLY_LOSS_DAYS]
        changes = [(np.maximum(at - edge, 0) / YEAR_DAYS, priors.RATE_CHANGE) for edge in year_edges(end)[1:-1]]
        return Terms.of(at, early + changes)

    calendar, wanted = np.linspace(0, end, 400), shapes(time)
    slopes, levels = np.polyfit(calendar, shapes(calendar).columns, 1)
    return Terms(wanted.columns - levels - np.outer(time, slopes), wanted.deviation)


def curves(count: int) -> list[tuple[list[int], float]]:
    """Which of that many `bends` a plant may have, with the chance of it."""
    every = list(range(count))
    early = every[: len(priors.EARLY_LOSS_DAYS)]
    return [([], priors.STRAIGHT), (early, priors.WITH_EARLY_LOSS), (every, priors.WITH_RATE_CHANGES)]


def log_plausibility(slope: Floats, variance: Floats) -> Floats:
    """0 for a slope within `PLAUSIBLE_SLOPES`, and falling like a Student t beyond."""
    beyond, freedom = slope - np.clip(slope, *priors.PLAUSIBLE_SLOPES), priors.IMPLAUSIBLE_FREEDOM
    return np.asarray(-(freedom + 1) / 2 * np.log1p(beyond**2 / (priors.IMPLAUSIBLE_SCALE**2 + variance) / freedom))
