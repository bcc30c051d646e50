"""How far the true irradiance may lie from the mean of pyranometers that disagree."""

import polars as pl

from pvfleet.methods.quality.combine import planes
from pvfleet.methods.quality.flags import trusted
from pvfleet.schemas.plant import Plant

APART = 0.03  # sound peers stay closer than this over a day
_FEWEST_RECORDS = 4


def irradiance_bounds(rows: pl.DataFrame, plant: Plant, is_validated: bool = False) -> pl.DataFrame:
    """For each `day`, `least_irradiation` and `most_irradiation` as factors on `poa`. Both are 1 where the peers agree.

    Of two peers either may be right, and of more the middle one. With `is_validated`, flagged readings are left out.
    """
    least, most = pl.lit(1.0), pl.lit(1.0)
    for sensors, share in planes(rows.columns, plant):
        if len(sensors) < 2:
            continue
        values = [trusted(sensor) if is_validated else pl.col(sensor) for sensor in sensors]
        mean = pl.mean_horizontal(values)
        against = pl.concat_list(pl.when(v.count() >= _FEWEST_RECORDS).then((v / mean).median()) for v in values)
        own = against.list.drop_nulls().list
        low = pl.when(own.len() > 2).then(pl.min_horizontal(own.median(), 1)).otherwise(own.min())
        high = pl.when(own.len() > 2).then(pl.max_horizontal(own.median(), 1)).otherwise(own.max())
        weight = pl.when(own.max() - own.min() > APART).then(share).otherwise(0)
        least, most = (bound + (weight * (end - 1)).fill_null(0) for bound, end in ((least, low), (most, high)))
    return (
        rows.filter(pl.col("poa") > 0)
        .group_by("day")
        .agg(least_irradiation=least.first(), most_irradiation=most.first())
    )
