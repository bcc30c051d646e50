"""Readings that cover the same time: the later one wins, and disagreements are counted."""

from datetime import timedelta
from itertools import groupby

import numpy as np
import polars as pl

from pvfleet.readers.plant_file import natural_order
from pvfleet.readers.scada.exports import name_and_version
from pvfleet.schemas.channels import channel_of, sensors_in
from pvfleet.schemas.sources import Source

KEYS = ["time", "seconds"]
END = pl.col("time") + pl.duration(seconds="seconds")
_OVERLAPS = pl.col("time") < END.cum_max().shift(1)
_SHORT_GAP = timedelta(hours=6)
_SAME = 1e-3  # relative; two exports of one reading may be rounded differently


def settle_duplicates(readings: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """One row per interval, each sensor taking its last reading, and the times at which readings disagreed."""
    sensors = sensors_in(readings.columns)
    readings = readings[[*KEYS, *sensors]]
    if is_increasing(readings):
        return readings, readings["time"].clear()
    repeated = readings.select(KEYS).is_duplicated()
    spread = [pl.col(s).max() - pl.col(s).min() > _SAME * (pl.col(s).abs().max() + 1) for s in sensors]
    settled = (
        readings.filter(repeated)
        .group_by(KEYS)
        .agg(pl.col(sensors).drop_nulls().last(), conflict=pl.any_horizontal(spread))
    )
    conflicts = settled.filter("conflict")["time"].sort()
    return pl.concat([readings.filter(~repeated), settled.drop("conflict")]).sort(KEYS), conflicts


def tracks_of(readings: pl.DataFrame) -> list[pl.DataFrame]:
    """Settled readings as timelines without overlap: one, unless sensors or files differ in their interval.

    Where one sensor has both a long and a short interval for the same time, the long one stands.
    """
    starts = readings["time"].to_numpy().view(np.int64)
    if (np.diff(starts) >= readings["seconds"].to_numpy()[:-1] * np.int64(10**6)).all():
        return [readings]
    ordered = readings.sort(KEYS, descending=[False, True])
    return [
        ordered.select(*KEYS, s).drop_nulls(s).filter(~_OVERLAPS.fill_null(False)) for s in sensors_in(readings.columns)
    ]


def without_overwritten(readings: pl.DataFrame) -> pl.DataFrame:
    """Where a file's later version has readings, the earlier has no say, even on a row that was taken out."""
    labels = sorted(readings["file"].rle().struct.field("value").unique(), key=name_and_version, reverse=True)
    if len({name_and_version(label)[0] for label in labels}) == len(labels):
        return readings
    kept, files = [], readings.partition_by("file", as_dict=True)
    for _, versions in groupby(labels, key=lambda label: name_and_version(label)[0]):
        later = readings.select("time", end=END).clear()
        for own in (files[(label,)] for label in versions):
            until = own.select("time").join_asof(later, on="time")["end"]
            kept.append(own.filter((pl.col("time") >= until).fill_null(True)))
            later = _stretches(pl.concat([later, own.select("time", end=END)]))
    return pl.concat(kept).sort(KEYS)


def _stretches(spans: pl.DataFrame) -> pl.DataFrame:
    """Joined across short gaps only, or one stray stamp would displace all the days between."""
    is_new = (pl.col("time") > pl.col("end").cum_max().shift(1) + _SHORT_GAP).fill_null(True)
    joined = spans.sort("time").group_by(is_new.cum_sum().alias("stretch")).agg(pl.min("time"), pl.max("end"))
    return joined.drop("stretch").sort("time")


def settle_files(readings: pl.DataFrame, source: Source) -> tuple[pl.DataFrame, pl.Series]:
    """`settle_duplicates` for rows from several files, which rank by name, and above any overwritten version."""
    seconds = readings["seconds"]
    if is_increasing(readings) and seconds.min() == seconds.max():
        return settle_duplicates(readings)
    names = sorted(
        sorted(readings["file"].unique()),
        key=lambda label: natural_order(name_and_version(label)[0]),
        reverse=source.overlap == "first",
    )
    names.sort(key=lambda label: name_and_version(label)[0] == label)
    if len(names) > 1 and not is_increasing(readings):
        rank = pl.col("file").replace_strict({name: index for index, name in enumerate(names)})
        readings = readings.sort(*KEYS, rank)
    settled, conflicts = settle_duplicates(readings)
    if len(names) > 1 and settled["seconds"].n_unique() > 1:
        conflicts = pl.concat([conflicts, _conflicts_across_intervals(settled)]).unique().sort()
    return settled, conflicts


def _conflicts_across_intervals(readings: pl.DataFrame) -> pl.Series:
    """The long records that differ from the mean of the short ones which they displace."""
    times = [readings["time"].clear()]
    for sensor in sensors_in(readings.columns):
        own = readings.select(*KEYS, value=sensor).drop_nulls().sort(KEYS, descending=[False, True])
        records = own.group_by((~_OVERLAPS.fill_null(False)).cum_sum().alias("record")).agg(
            pl.col("time").first(),
            long=pl.col("value").first(),
            short=pl.col("value").slice(1).mean(),
            whole=pl.col("seconds").slice(1).sum() == pl.col("seconds").first(),
        )
        differ = (pl.col("long") - pl.col("short")).abs() > 0.01 * pl.col("long").abs().max()
        times += [] if channel_of(sensor) == "energy" else [records.filter(pl.col("whole") & differ)["time"]]
    return pl.concat(times)


def is_increasing(readings: pl.DataFrame) -> bool:
    times = readings["time"].to_numpy().view(np.int64)
    return bool((times[1:] > times[:-1]).all())
