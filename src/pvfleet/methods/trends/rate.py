"""A degradation rate, by whichever method."""

from dataclasses import dataclass

from pvfleet.methods.trends.basis import Basis

_MIN_HISTORY_DAYS = 730
"""The data must span this many days for either method to give a degradation rate."""
Z95 = 1.96  # standard deviations on either side of a normal mean that hold 95 %


@dataclass(frozen=True)
class Rate:
    """A rate in % a year with its 95 % interval, or the reason why there is none."""

    days: int
    rate_pct_per_year: float | None = None
    low95: float | None = None
    high95: float | None = None
    reason: str | None = None
    note: str | None = None
    explained_pct_per_year: float | None = None
    """What soiling, steps, faults and sensors are found to add to a year-on-year rate."""


def too_short(basis: Basis) -> str | None:
    """The reason why no method can give a rate, or None if the plant has the channels and the history for one."""
    if basis.reason or basis.first_day is None:
        return basis.reason or "There is no data."
    span = (basis.span[1] - basis.first_day).days + 1
    return f"The data spans {span} days, and a rate needs two years." if span < _MIN_HISTORY_DAYS else None
