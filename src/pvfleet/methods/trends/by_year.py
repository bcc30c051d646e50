"""A rate that changes: the modules' level and rate in each year of the history."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.trends.decomposition.fit import Decomposition
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.trends import DEGRADATION_BY_YEAR

_MIN_SPEED_UP_PER_YEAR = 0.004
"""For the finding `decline_speeds_up`, the later years must lose this share of output a year more than the earlier."""
_MIN_SURE_SPEED_UP_PER_YEAR = 0.0015
"""For `decline_speeds_up`, the whole 95 % interval of the extra loss must exceed this share a year. Several years
are tried, so zero would be too lax."""
_LONG_HISTORY_YEARS = 4
"""From this many years of data, `decline_speeds_up` ignores the first year, which holds the early loss."""


@dataclass(frozen=True)
class ModuleTrend:
    """The yield's trend with the pyranometer's drift taken out."""

    parts: Decomposition
    drift: Mixture
    """The pyranometer's drift, as a slope of the logarithm per year."""
    sensor: Decomposition | None
    """The pyranometer against the horizontal one, if it is the one that drifts. Its drift may then change too."""

    def weighted(self, factors: dict[float, float]) -> Mixture:
        """The distribution of Σ factor · trend(time), for `factors` by times that are edges or middles of years."""
        steady = self.drift * (sum(time * factor for time, factor in factors.items()) / YEAR_DAYS)
        return self.parts.weighted(factors) + (self.sensor.weighted(factors).summary() if self.sensor else steady)

    def change(self, start: float, end: float) -> Mixture:
        """The change of the trend's logarithm between two such times."""
        return self.weighted({start: -1.0, end: 1.0} if end != start else {start: 0.0})


def year_by_year(trend: ModuleTrend, time: Floats, first_day: date) -> pl.DataFrame:
    """The table `degradation_by_year`: the modules' level and rate in each year of data.

    `time` holds the fitted days, counted from `first_day`. A level is that in the middle of the year over the first
    year's. A rate is the change across the year, in % of the first year's level a year.
    """
    parts = trend.parts
    rows, first_middle = [], float(parts.edges[:2].mean())
    for year, (start, end) in enumerate(pairwise(parts.edges), 1):
        middle, within = (start + end) / 2, (time >= start) & (time < end)
        level = trend.change(first_middle, middle)
        rate = trend.change(start, end) * (100 * np.exp(level.mean) * YEAR_DAYS / (end - start))
        mean_level, low_level, high_level = np.exp([level.mean, *level.interval()])
        low_rate, high_rate = rate.interval()
        rows.append(
            {
                "year": year,
                "first_day": first_day + timedelta(days=round(start)),
                "last_day": first_day + timedelta(days=round(end) - 1),
                "level": mean_level,
                "level_low95": low_level,
                "level_high95": high_level,
                "level_with_steps": float(np.exp(level.mean + parts.steps[within].mean())) if within.any() else None,
                "rate_pct_per_year": rate.mean,
                "low95": low_rate,
                "high95": high_rate,
                "days": int(within.sum()),
            }
        )
    return frame(DEGRADATION_BY_YEAR, rows)


def speeding_up(trend: ModuleTrend, first_day: date) -> Iterator[Finding]:
    """The finding `decline_speeds_up`, if the later years of data lose clearly more a year than the earlier ones.

    Each start of a year is tried as the split between the two, and the most significant is reported.
    """
    is_long = len(trend.parts.edges) > _LONG_HISTORY_YEARS
    edges, splits = trend.parts.edges[int(is_long) :], []
    for edge in edges[1:-1]:
        before, after = (YEAR_DAYS / (b - a) for a, b in ((edges[0], edge), (edge, edges[-1])))
        change = trend.weighted({edges[0]: before, edge: -before - after, edges[-1]: after})
        if change.mean < -_MIN_SPEED_UP_PER_YEAR and change.interval()[1] < -_MIN_SURE_SPEED_UP_PER_YEAR:
            rates = trend.change(edges[0], edge).mean * before, trend.change(edge, edges[-1]).mean * after
            splits.append((change.mean / change.deviation, edge, *rates))
    if splits:
        _, edge, earlier, later = min(splits)
        first, last = (first_day + timedelta(days=round(day)) for day in (edge, edges[-1] - 1))
        message = (
            f"The decline speeds up: about {100 * later:+.1f} %/year since {first}, against {100 * earlier:+.1f} "
            "before. The headline rate is one line through both; see degradation_by_year."
        )
        yield Finding("decline_speeds_up", "power", None, first, last, message)
