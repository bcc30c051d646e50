"""The mean degradation of the fleet and of each group of its plants."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.rate import Z95
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.fleet import DEGRADATION_BY_GROUP

_MIN_ERROR_PCT_PER_YEAR = 0.01
"""In a group's mean, a plant's standard error counts as at least this many %/year. No rate is known better."""
_MIN_OTHER_PLANTS = 3
"""A plant can stand out from its group only against at least this many other plants."""
_MAX_STANDING_OUT_SHARE = 0.25
"""At most about this share of a group's plants can stand out. More would be a separate group."""
_FALSE_ALARM_PROBABILITY = 0.05
"""A group in which no plant differs has this probability that one is named as standing out."""


@dataclass(frozen=True)
class _Pooled:
    mean: float
    variance: float
    """The variance of that mean."""
    between: float
    """The variance of the plants' true rates."""


def degradation_by_group(rates: pl.DataFrame, tags: pl.DataFrame) -> pl.DataFrame:
    """The table `degradation_by_group`: a row for the whole fleet, and then one for each value of each tag.

    Takes the headline rates in %/year (`plant`, `rate_pct_per_year`, `low95`, `high95`) and `plant_tags` (`plant`,
    `tag`, `value`). A plant without a rate is left out.
    """
    rates = rates.drop_nulls("rate_pct_per_year").sort("plant")
    tagged = tags.join(rates, on="plant").sort("tag", "value", "plant").partition_by("tag", "value", as_dict=True)
    groups = {(None, None): rates} | tagged if rates.height else {}
    return frame(
        DEGRADATION_BY_GROUP, [_row(plants) | {"tag": tag, "value": value} for (tag, value), plants in groups.items()]
    )


def _row(plants: pl.DataFrame) -> dict[str, object]:
    """One group's mean rate, its 95 % interval, the spread of its plants and those that stand out.

    The interval is mean ± t(k − 1)·√variance for k plants. A single plant keeps its rate and its interval.
    """
    from scipy.special import stdtrit

    rates, (low, high) = plants["rate_pct_per_year"].to_numpy(), plants.select("low95", "high95").row(0)
    variances = ((plants["high95"] - plants["low95"]).to_numpy() / (2 * Z95)).clip(_MIN_ERROR_PCT_PER_YEAR) ** 2
    mean, spread = float(rates[0]), None
    if len(rates) > 1:
        pooled = _pooled(rates, variances)
        mean, spread, half = pooled.mean, pooled.between**0.5, stdtrit(len(rates) - 1, 0.975) * pooled.variance**0.5
        low, high = mean - half, mean + half
    return {
        "plants": len(rates),
        "rate_pct_per_year": mean,
        "low95": low,
        "high95": high,
        "spread_pct_per_year": spread,
        "standing_out": [plants["plant"][index] for index in _standing_out(rates, variances)],
    }


def _pooled(rates: Floats, variances: Floats) -> _Pooled:
    """A random-effects mean: each plant weighs 1 / (its variance + the variance between plants).

    Source: Paule and Mandel (1982), by statsmodels.
    """
    from statsmodels.stats.meta_analysis import combine_effects

    with np.errstate(divide="ignore", invalid="ignore"):  # it also works out shares of a spread that may be zero
        result = combine_effects(rates, variances, method_re="iterated")
    return _Pooled(float(result.mean_effect_re), float(result.var_eff_w_re), max(float(result.tau2), 0))


def _standing_out(rates: Floats, variances: Floats) -> list[int]:
    """The positions of the plants that lie beyond what the others predict, the furthest first.

    Two such plants would hide each other. So the furthest are set aside one by one, and the last that is significant
    takes all before it along. Source: the generalised extreme Studentized deviate test (Rosner, 1983).
    """
    from scipy.special import stdtrit

    left, aside, significant = list(range(len(rates))), list[int](), 0
    most_aside = max(_MAX_STANDING_OUT_SHARE * len(rates) - 0.5, 1)
    while len(left) > _MIN_OTHER_PLANTS and len(aside) < most_aside:
        whole = _pooled(rates[left], variances[left])
        furthest = left.pop(int(np.argmax((rates[left] - whole.mean) ** 2 / (variances[left] + whole.between))))
        aside.append(furthest)
        others = _pooled(rates[left], variances[left])
        distance = abs(rates[furthest] - others.mean) / np.sqrt(variances[furthest] + others.between + others.variance)
        if distance > stdtrit(len(left) - 1, 1 - _FALSE_ALARM_PROBABILITY / 2 / (len(left) + 1)):
            significant = len(aside)
    return aside[:significant]
