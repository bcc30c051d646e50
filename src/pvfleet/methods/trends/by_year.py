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

_FASTER = 0.004  # per year
_SURELY_FASTER = 0.0015  # at the near end of the 95 % interval; several years are tried, so zero would be too lax


@dataclass(frozen=True)
class ModuleTrend:
    """The yield's trend with the pyranometer's drift taken out."""

    parts: Decomposition
    drift: Mixture
    """Per year."""
    sensor: Decomposition | None
    """The pyranometer against the horizontal one, if it is the one that drifts. Its drift may then change too."""

    def weighted(self, factors: dict[float, float]) -> Mixture:
        """Of Σ factor · trend, at times that are edges or middles of years."""
        steady = self.drift * (sum(time * factor for time, factor in factors.items()) / YEAR_DAYS)
        return self.parts.weighted(factors) + (self.sensor.weighted(factors).summary() if self.sensor else steady)

    def change(self, start: float, end: float) -> Mixture:
        return self.weighted({start: -1.0, end: 1.0} if end != start else {start: 0.0})


def year_by_year(trend: ModuleTrend, time: Floats, first_day: date) -> pl.DataFrame:
    """Levels are those in the middle of each year, against the first year's."""
    parts = trend.parts
    rows, first_middle = [], float(parts.edges[:2].mean())
    for year, (start, end) in enumerate(pairwise(parts.edges), 1):
        middle, within = (start + end) / 2, (time >= start) & (time < end)
        level = trend.change(first_middle, middle)
        rate = trend.change(start, end) * (100 * np.exp(level.mean) * YEAR_DAYS / (end - start))
        rows.append(
            {
                "year": year,
                "first_day": first_day + timedelta(days=round(start)),
                "last_day": first_day + timedelta(days=round(end) - 1),
                **dict(
                    zip(("level", "level_low95", "level_high95"), np.exp([level.mean, *level.interval()]), strict=True)
                ),
                "level_with_steps": float(np.exp(level.mean + parts.steps[within].mean())) if within.any() else None,
                **dict(zip(("rate_pct_per_year", "low95", "high95"), (rate.mean, *rate.interval()), strict=True)),
                "days": int(within.sum()),
            }
        )
    return frame(DEGRADATION_BY_YEAR, rows)


def speeding_up(trend: ModuleTrend, first_day: date) -> Iterator[Finding]:
    """Holds the years after each edge against those before it. A long history's first year has the early loss."""
    edges, found = trend.parts.edges[int(len(trend.parts.edges) > 4) :], []
    for edge in edges[1:-1]:
        before, after = (YEAR_DAYS / (b - a) for a, b in ((edges[0], edge), (edge, edges[-1])))
        change = trend.weighted({edges[0]: before, edge: -before - after, edges[-1]: after})
        if change.mean < -_FASTER and change.interval()[1] < -_SURELY_FASTER:
            rates = trend.change(edges[0], edge).mean * before, trend.change(edge, edges[-1]).mean * after
            found.append((change.mean / change.deviation, edge, *rates))
    if found:
        _, edge, earlier, later = min(found)
        first, last = (first_day + timedelta(days=round(day)) for day in (edge, edges[-1] - 1))
        message = (
            f"The decline speeds up: about {100 * later:+.1f} %/year since {first}, against {100 * earlier:+.1f} "
            "before. The headline rate is one line through both; see degradation_by_year."
        )
        yield Finding("decline_speeds_up", "power", None, first, last, message)
