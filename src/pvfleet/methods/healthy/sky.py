"""Where the sun stands and how clear the sky is, from the records alone. It needs no coordinates or true clock."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Indexes, Mask, microseconds
from pvfleet.methods.averaging import QUARTER_HOUR
from pvfleet.methods.groups import Groups
from pvfleet.methods.sun import equation_of_time
from pvfleet.schemas.base import DAY, HOUR, MINUTE

_NEAR_DAYS = 31  # enough to hold a clear day, and few enough to share its sun
_CLEAR_QUANTILE = 0.95  # of those days; it stands for a clear sky
_ROUGHNESS_RECORDS = 5
_UNKNOWN_ROUGHNESS = 0.05  # where no record around has both of its neighbours
_HALF_WEIGHT_ROUGHNESS = 0.03
_NOON_DAYS = 61


@dataclass(frozen=True)
class SkyState:
    """The sun's place and the state of the sky, for each record of daylight."""

    hour: Floats
    """Hours from solar noon, which is taken as the middle of the daylight."""
    season: Floats
    """The sun's declination, from −1 in December to 1 in June."""
    clearness: Floats
    """Irradiance over that of the clearest days around, at the same time of day."""
    roughness: Floats
    """How far clearness departs from the mean of its two neighbours, as a mean over five records."""
    height: Floats
    """The clear sky's irradiance over its highest of that day."""
    quarters: Floats
    """The record's length in quarter hours."""
    day: Indexes
    """Days since the first record's."""
    adjoins: Mask
    """Whether the record before ends where this one starts."""

    @property
    def steadiness(self) -> Floats:
        """A record's weight in a fit, from 1 under a steady sky towards 0 under broken cloud.

        Under broken cloud, a pyranometer and an array some way off see different light.
        """
        return np.asarray(1 / (1 + (self.roughness / _HALF_WEIGHT_ROUGHNESS) ** 2))


def sky_of(records: pl.DataFrame, light: Floats) -> SkyState:
    """The `Sky` of records of daylight with `time`, `seconds` and `day`.

    `light` is the irradiance of each record, or anything in proportion to it. The clear sky is a high quantile of it at
    the same time of day in the month around. The season is sin(2π (day of the year − 80.5) / 365.25).
    """
    starts, seconds = microseconds(records["time"]) // 10**6, records["seconds"].to_numpy()
    dates, middle = records["day"].to_physical().to_numpy(), starts + seconds / 2
    adjoins = np.append(False, starts[1:] == (starts + seconds)[:-1]) & (np.diff(dates, prepend=0) == 0)
    rows = pl.DataFrame({"light": light, "slot": starts % DAY, "day": dates, "run": (~adjoins).cumsum()})
    clear = (
        pl.col("light").rolling_quantile(_CLEAR_QUANTILE, "higher", _NEAR_DAYS, min_samples=1, center=True).over("slot")
    )
    clearness = pl.col("light") / pl.col("clear")
    bend = (clearness - (clearness.shift(1) + clearness.shift(-1)) / 2).abs()
    rough = pl.col("bend").rolling_mean(_ROUGHNESS_RECORDS, min_samples=1, center=True)
    rows = rows.with_columns(clear=clear.clip(1e-9)).with_columns(
        bend=pl.when(pl.col("run").shift(1) == pl.col("run").shift(-1)).then(bend)
    )
    columns = rows.select(
        clearness=clearness,
        roughness=rough.fill_null(_UNKNOWN_ROUGHNESS),
        height=pl.col("clear") / pl.max("clear").over("day"),
    )
    noons = _noons(middle, rows["clear"].to_numpy(), Groups(dates, seconds))
    return SkyState(
        hour=((middle - noons) / HOUR + 12) % 24 - 12,
        season=np.sin(2 * np.pi * (records["day"].dt.ordinal_day().to_numpy() - 80.5) / 365.25),
        quarters=seconds / QUARTER_HOUR,
        day=(dates - dates[0]).astype(np.intp),
        adjoins=adjoins,
        **{column.name: column.to_numpy() for column in columns},
    )


def _noons(middle: Floats, clear: Floats, days: Groups) -> Floats:
    """For each record, solar noon in seconds of the UTC day: the mean time of a clear day's light.

    Apart from the equation of time, it is a median over two months, and so it follows a clock that jumps.
    """
    ahead = MINUTE * equation_of_time(pl.Series(middle[days.starts] // DAY).cast(pl.Int32).cast(pl.Date))
    phase = np.add.reduceat(clear * np.exp(2j * np.pi * (middle % DAY) / DAY), days.starts)
    phase *= np.exp(2j * np.pi * ahead / DAY)
    mean_phase = np.angle(phase.sum())
    offsets = (
        pl.Series(np.angle(phase * np.exp(-1j * mean_phase)))
        .rolling_median(_NOON_DAYS, min_samples=1, center=True)
        .to_numpy()
    )
    return np.repeat((mean_phase + offsets) / (2 * np.pi) * DAY - ahead, days.sizes)
