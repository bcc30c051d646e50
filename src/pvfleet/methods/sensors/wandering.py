"""A plane's only pyranometer that is dirty or out of line for some months, as the horizontal sensor shows.

The ratio of the two sensors on clear days is freed of what season and clearness explain. Its median over each ten days
is one point. An excursion is a run of points that lie above or below those on both sides.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.quality.combine import planes, site_sensors
from pvfleet.methods.quality.flags import unless_invalid
from pvfleet.methods.robust import quantile_fit
from pvfleet.methods.sensors.pyranometer_drift import against_clear_days
from pvfleet.methods.thermal import ROUGH_GAMMA_PER_C, rough_module_temperature
from pvfleet.methods.trends.decomposition.model.priors import YEAR_DAYS
from pvfleet.methods.trends.decomposition.solver.noise import robust_deviation
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.plant import Plant

_MIN_GHI_W_M2 = 150.0
"""A plane's only pyranometer is compared with the horizontal sensor above this horizontal irradiance, in W/m²."""
_MAX_POWER_SHARE = 0.9
"""Power helps to show which of the two sensors moved only below this share of its 99th percentile, where it is not
clipped."""
_MIN_CLEARNESS = 0.75
"""A plane's only pyranometer is compared with the horizontal sensor on days with more than this share of a clear day's
irradiation at that time of year."""
_MIN_DAYS = 150
"""The search for a dirty or misaligned pyranometer needs at least this many clear days."""
_MIN_YEARS = 2
"""The search for a dirty or misaligned pyranometer needs clear days over at least this many years, since other years
show what is typical of a season."""
_POINT_DAYS = 10
"""The clear days within each period of this many days make one point of the comparison with the horizontal sensor."""
_MIN_POINTS = 8
"""A pyranometer must depart from the horizontal sensor for at least this many points to be dirty or out of line."""
_MAX_POINTS = 50
"""A departure that returns is looked for over at most this many points."""
_MIN_DEPARTURE = 0.015
"""A pyranometer is dirty or out of line only if its mean departure from the horizontal sensor exceeds this share, in
the day's level or between morning and afternoon."""
_MIN_DEPARTURE_DEVIATIONS = 3.0
"""A pyranometer's mean departure from the horizontal sensor must exceed this many standard deviations of the other
points."""
_MAX_SIDE_DIFFERENCE = 0.5
"""The levels before and after a departure must differ by less than this share of it. Otherwise it is a step change or a
drift, which the trend model takes."""
_MIN_GROWTH = 0.5
"""A departure that deepens by more than this share of its mean is dated back to its start, since dirt builds up."""
_SIDE_POINTS = 8  # that give the level on either side of an excursion
_REFITS = 2  # of the seasons, without the excursion
_SEASON_NOISE = 0.003
_MAX_CLEARNESS, _CENTRAL_CLEARNESS = 1.05, 0.95  # of the polynomial in a day's clearness
_CLEAREST_QUANTILE = 0.8  # of a point's days
_MEASURES = ("lean", "level")  # a sensor that is out of line leans all year, and is off in level only in some seasons
_RATIOS = [f"{measure}{against}" for measure in _MEASURES for against in ("", "_to_power")]
_DAYS = pl.Schema(
    {"sensor": pl.String(), "day": pl.Date(), "horizontal": pl.Float64()} | dict.fromkeys(_RATIOS, pl.Float64())
)


def against_witnesses(intervals: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    """For each `sensor` that is alone in its plane and each `day`, ln of its readings over the horizontal sensor's.

    `level` is the day's median, and `lean` the afternoon's less the morning's. `level_to_power` and `lean_to_power` are
    the same against power corrected for temperature. `horizontal` is the day's irradiation in J/m².
    """
    lone = [sensors[0] for sensors, _ in planes(intervals.columns, plant) if len(sensors) == 1]
    tables, time, ghi = [pl.DataFrame(schema=_DAYS)], pl.col("time").dt.epoch("s"), pl.col("ghi")
    temperature_factor = 1.1 + ROUGH_GAMMA_PER_C * rough_module_temperature("poa")  # which is 1 at 25 °C
    power = pl.col("power")
    unclipped = pl.when(power.is_between(0, _MAX_POWER_SHARE * power.quantile(0.99), "none")).then("power")
    for sensor in lone if site_sensors(intervals.columns, "ghi", plant) else ():
        rows = intervals.select(
            "day",
            horizontal=(ghi * pl.col("seconds")).sum().over("day"),
            is_late=time > ((time * ghi).sum() / ghi.sum()).over("day"),
            level=pl.when(ghi > _MIN_GHI_W_M2).then(unless_invalid(sensor) / ghi).log(),
            level_to_power=pl.when(ghi > _MIN_GHI_W_M2)
            .then(unless_invalid(sensor) / unclipped * temperature_factor)
            .log(),
        )
        levels = pl.col("level", "level_to_power")
        leans = levels.filter("is_late").median() - levels.filter(~pl.col("is_late")).median()
        days = rows.group_by("day").agg(pl.first("horizontal"), levels.median(), leans.name.replace("level", "lean"))
        tables.append(days.with_columns(sensor=pl.lit(sensor)).select(_DAYS.names()).cast(_DAYS).sort("day"))
    return pl.concat(tables).filter(pl.col("horizontal") > 0, pl.col("level").is_finite())


@dataclass(frozen=True)
class _Excursion:
    """The points from `start` to just before `end`. `size` is their mean departure from the points around them."""

    start: int
    end: int
    size: float

    def departure(self, values: Floats) -> float:
        """The mean of any series over these points, less its median on both sides."""
        sides = np.append(
            values[max(self.start - _SIDE_POINTS, 0) : self.start], values[self.end : self.end + _SIDE_POINTS]
        )
        return float(values[self.start : self.end].mean() - np.median(sides))


def wandering_sensors(days: pl.DataFrame) -> Iterator[Finding]:
    """A `sensor_drift` finding for each excursion, from all years' `against_witnesses`.

    The clearest excursion is found first. Its days are then left out, and the search is repeated.
    """
    for (sensor,), rows in days.partition_by("sensor", as_dict=True).items():
        history = rows["day"][0], rows["day"][-1]
        rows = rows.with_columns(k=against_clear_days(rows, "horizontal")).filter(pl.col("k") > _MIN_CLEARNESS)
        if rows.height < _MIN_DAYS or (rows["day"][-1] - rows["day"][0]).days < _MIN_YEARS * YEAR_DAYS:
            continue
        is_kept = np.ones(rows.height, bool)
        while finding := _clearest_excursion(rows, is_kept, str(sensor), history):
            yield finding
            is_kept &= ~rows["day"].is_between(finding.first_day, finding.last_day).to_numpy()


def _clearest_excursion(rows: pl.DataFrame, is_kept: Mask, sensor: str, history: tuple[date, date]) -> Finding | None:
    """The finding on the clearest excursion among the days that are kept, if it is large enough.

    A bias between morning and afternoon is tried before a change of level. Without its largest point, the excursion in
    the ratio's logarithm must exceed `_MIN_DEPARTURE` and stand out of the other points' scatter.

    An excursion bends the fitted seasons towards itself, so it is measured again against seasons fitted without it.
    """
    points = _departures(rows, is_kept, is_baseline=is_kept)
    for measure in _MEASURES:
        excursion = _deepest(points[measure].to_numpy(), measure)
        for _ in range(_REFITS):
            span = points["first"][excursion.start], points["last"][excursion.end - 1]
            refitted = _departures(rows, is_kept, is_kept & ~rows["day"].is_between(*span).to_numpy())
            excursion = _deepest(values := refitted[measure].to_numpy(), measure)
        outside = np.delete(values, np.s_[excursion.start : excursion.end])
        within = np.sign(excursion.size) * values[excursion.start : excursion.end]
        # One odd point, as under snow, must not carry the excursion.
        without_largest = abs(excursion.size) - (within.max() - within.mean()) / max(len(within) - 1, 1)
        if without_largest > max(_MIN_DEPARTURE, _MIN_DEPARTURE_DEVIATIONS * robust_deviation(outside)):
            return _finding(_dated_back(excursion, values), refitted, measure, sensor, history)
    return None


def _departures(rows: pl.DataFrame, is_kept: Mask, is_baseline: Mask) -> pl.DataFrame:
    """The points: each ratio's median departure from what the season and the clearness `k` explain.

    The points are made of the days that are kept, and the seasons are fitted to the baseline days. A point also has its
    `first` and `last` day, and in `clear` the logarithm of the horizontal sensor's clearness on its clearest days.
    """
    years = rows["day"].to_physical().to_numpy() / YEAR_DAYS
    k = rows["k"].clip(None, _MAX_CLEARNESS).to_numpy() - _CENTRAL_CLEARNESS
    waves = [wave(2 * np.pi * order * years) for order in (1, 2, 3) for wave in (np.sin, np.cos)]
    design = np.column_stack([years - years.mean(), np.ones(len(k)), k, k**2, *waves, k * waves[0], k * waves[1]])

    def departure(column: pl.Series) -> pl.Series:
        values = column.to_numpy()
        if (known := is_baseline & np.isfinite(values)).sum() < _MIN_DAYS / 2:
            return pl.Series(column.name, np.zeros(len(k)))
        # The trend stays in, or a step change would look like two excursions.
        typical = design[:, 1:] @ quantile_fit(design[known], values[known], quantile=0.5, noise=_SEASON_NOISE)[1:]
        return pl.Series(column.name, values - typical, nan_to_null=True)

    points = (
        rows.with_columns(departure(rows[name]) for name in _RATIOS)
        .filter(is_kept)
        .group_by(pl.col("day").to_physical().alias("slot") // _POINT_DAYS, maintain_order=True)
        .agg(
            pl.median(*_RATIOS),
            first=pl.min("day"),
            last=pl.max("day"),
            clear=pl.col("k").log().quantile(_CLEAREST_QUANTILE),
        )
    )
    return points.with_columns(pl.col(_RATIOS).interpolate().fill_null(0))


def _deepest(values: Floats, measure: str) -> _Excursion:
    """The most significant excursion of the points.

    A change of level must return, since one that stays is a step change for the trend model. A lean that stays changes
    the seasons too, so it counts, and its excursion is the shorter part of the history.
    """
    candidates = [_returning(values)]
    if measure == "lean" and len(values) > 2 * _MIN_POINTS:
        cuts, total = np.arange(_MIN_POINTS, len(values) - _MIN_POINTS), values.cumsum()
        sizes = (total[-1] - total[cuts - 1]) / (len(values) - cuts) - total[cuts - 1] / cuts
        best = np.argmax(np.abs(sizes) * np.sqrt(cuts * (len(values) - cuts)))
        cut, size = int(cuts[best]), float(sizes[best])
        candidates.append(_Excursion(cut, len(values), size) if 2 * cut >= len(values) else _Excursion(0, cut, -size))
    return max(candidates, key=lambda one: one.size**2 * (one.end - one.start) * (len(values) - one.end + one.start))


def _returning(values: Floats) -> _Excursion:
    """The excursion that departs most significantly from two sides that agree."""
    sides = np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(values, _SIDE_POINTS, "reflect"), _SIDE_POINTS), axis=1
    )
    start, length = np.meshgrid(np.arange(_SIDE_POINTS // 2, len(values)), np.arange(_MIN_POINTS, _MAX_POINTS + 1))
    start, end = (bound[start + length <= len(values) - _SIDE_POINTS // 2] for bound in (start, start + length))
    if not len(start):
        return _Excursion(0, 1, 0.0)
    before, after, total = sides[start], sides[end + _SIDE_POINTS], np.append(0, values.cumsum())
    size = (total[end] - total[start]) / (end - start) - (before + after) / 2
    size *= np.abs(before - after) < _MAX_SIDE_DIFFERENCE * np.abs(size)
    best = np.argmax(np.abs(size) * np.sqrt(end - start))
    return _Excursion(int(start[best]), int(end[best]), float(size[best]))


def _dated_back(excursion: _Excursion, values: Floats) -> _Excursion:
    """An excursion that deepens, started where a line through it meets zero, but at most twice as long.

    Dirt builds up, so it began before it showed.
    """
    within = values[excursion.start : excursion.end]
    growth = np.polyfit(np.arange(len(within)), within, 1)[0] / excursion.size
    earlier = min(1 / growth - len(within) / 2, len(within)) if growth * len(within) > _MIN_GROWTH else 0
    return _Excursion(
        max(excursion.start - round(max(earlier, 0)), min(excursion.start, 1)), excursion.end, excursion.size
    )


def _finding(
    excursion: _Excursion, points: pl.DataFrame, measure: str, sensor: str, history: tuple[date, date]
) -> Finding:
    """The finding on an excursion, which names the more likely of the two sensors.

    The in-plane one moved if it did so against power too. The horizontal one moved if the level of its clear days did.
    """

    def misfit(values: Floats, expected: float) -> float:
        outside = np.delete(values, np.s_[excursion.start : excursion.end])
        return ((excursion.departure(values) - expected) / robust_deviation(outside)) ** 2

    to_power, clear = points[f"{measure}_to_power"].to_numpy(), points["clear"].to_numpy()
    size, is_level = excursion.departure(points[measure].to_numpy()), measure == "level"
    misfit_if_in_plane = misfit(to_power, size) + is_level * misfit(clear, 0)
    misfit_if_horizontal = misfit(to_power, 0) + is_level * misfit(clear, -size)
    in_plane = misfit_if_in_plane < misfit_if_horizontal
    first: date = points["last"][excursion.start - 1] + timedelta(days=1) if excursion.start else history[0]
    last: date = points["first"][excursion.end] - timedelta(days=1) if excursion.end < points.height else history[1]
    who, other = f'"{name_of(sensor)}"', "the horizontal sensor"
    who, other, size = (who, other, size) if in_plane else (other.capitalize(), who, -size)
    what = f"reads {100 * size:+.1f} % against {other}" if is_level else f"leans to one half of the day against {other}"
    effect = (
        "Those days stay out of trends, and PR is not corrected"
        if in_plane
        else "Its readings of those days are left out"
    )
    message = f"{who} {what} from {first} to {last}. It is dirty or out of line then. {effect}."
    return Finding(
        "sensor_drift", "poa" if in_plane else "ghi", name_of(sensor) if in_plane else None, first, last, message
    )
