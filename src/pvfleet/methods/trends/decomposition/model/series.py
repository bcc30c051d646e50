"""What the model is given, and the columns that it is built from."""

from dataclasses import dataclass, field

import numpy as np

from pvfleet.methods.arrays import Floats
from pvfleet.methods.trends.decomposition.model.priors import SEASONS_REPEAT_DAYS


@dataclass(frozen=True)
class Series:
    """A daily series to decompose. Days may be missing."""

    time: Floats
    """In days from the first day of data."""
    values: Floats
    """Natural logarithms, such as those of the normalised yield."""
    scale: Floats
    """Each day's noise relative to a typical day's."""
    weather: Floats
    """The weather variables, with a row for each day."""

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def repeats(self) -> bool:
        """Whether enough seasons are seen twice to tell their shape from a trend."""
        return self.span > SEASONS_REPEAT_DAYS


@dataclass(frozen=True)
class Context:
    """What is known beside the series."""

    certain_jumps: list[float]
    """The times of changes that are declared, or that another instrument shows."""
    cleanings: list[float] = field(default_factory=list)
    """The times of the washes that the event log declares."""
    is_plant: bool = True
    """False for a series of sensors, which neither soils nor has a plausible rate."""
    allows_detected_steps: bool = True
    """False for a rough series, in which only the certain jumps may last."""
    is_sky_measured: bool = True
    """False where irradiance is that of a modelled clear sky, whose seasonal error is less smooth."""
    has_lone_sensor: bool = False
    """The irradiance rests on one pyranometer, which may drift and be recalibrated."""
    rain: Floats | None = None
    """For each day, the mm that may have cleaned the plant since the day before. NaN is not known."""


@dataclass(frozen=True)
class Terms:
    """Columns of the design matrix, and the prior standard deviation of each one's coefficient."""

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
