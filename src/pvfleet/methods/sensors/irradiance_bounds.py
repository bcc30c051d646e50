"""How far the true irradiance may lie from the mean of pyranometers that disagree."""

import polars as pl

from pvfleet.methods.quality.combine import planes
from pvfleet.methods.quality.flags import unless_flagged
from pvfleet.schemas.plant import Plant

MAX_DISAGREEMENT_SHARE = 0.03
"""Pyranometers of one plane that are more than this share apart over a day make its irradiation uncertain, which is a
caveat on a verdict. Sensors in good order stay closer."""
_MIN_RECORDS = 4
"""A pyranometer counts towards the bounds of a day's irradiation if it has at least this many records on that day."""


def irradiance_bounds(rows: pl.DataFrame, plant: Plant, is_validated: bool = False) -> pl.DataFrame:
    """For each `day`, `least_irradiation` and `most_irradiation` as factors on `poa`. Both are 1 where the peers agree.

    Each sensor's level is its median ratio to the mean of its plane. Of two sensors either may be right, so the bounds
    are their two levels. Of more, the truth lies between the mean and the middle one. Planes count by their share of
    the DC rating. With `is_validated`, flagged readings are left out.
    """
    least, most = pl.lit(1.0), pl.lit(1.0)
    for sensors, share in planes(rows.columns, plant):
        if len(sensors) < 2:
            continue
        values = [unless_flagged(sensor) if is_validated else pl.col(sensor) for sensor in sensors]
        mean = pl.mean_horizontal(values)
        ratios = pl.concat_list(pl.when(v.count() >= _MIN_RECORDS).then((v / mean).median()) for v in values)
        levels = ratios.list.drop_nulls().list
        low = pl.when(levels.len() > 2).then(pl.min_horizontal(levels.median(), 1)).otherwise(levels.min())
        high = pl.when(levels.len() > 2).then(pl.max_horizontal(levels.median(), 1)).otherwise(levels.max())
        weight = pl.when(levels.max() - levels.min() > MAX_DISAGREEMENT_SHARE).then(share).otherwise(0)
        least, most = (bound + (weight * (end - 1)).fill_null(0) for bound, end in ((least, low), (most, high)))
    return (
        rows.filter(pl.col("poa") > 0)
        .group_by("day")
        .agg(least_irradiation=least.first(), most_irradiation=most.first())
    )
