"""Site time, and sources with different intervals on one timeline."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

import polars as pl

from pvfleet.methods.arrays import microseconds
from pvfleet.schemas.zones import rules, winter_and_summer

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
END = pl.col("time") + pl.duration(seconds="seconds")


def utc_of(wall: datetime, zone: str) -> datetime:
    """The instant in UTC at which the site's clock shows this time."""
    return wall.replace(tzinfo=rules(zone)).astimezone(UTC)


def midnight(day: date, zone: str) -> datetime:
    """The instant in UTC at which this day starts at the site."""
    return utc_of(datetime.combine(day, time.min), zone)


def month_of(instant: datetime, zone: str) -> str:
    """The month at the site, as YYYY-MM."""
    return f"{instant.astimezone(rules(zone)):%Y-%m}"


def shift_month(month: str, by: int) -> str:
    """The month that comes `by` months later, as YYYY-MM."""
    year, index = divmod(int(month[:4]) * 12 + int(month[5:7]) - 1 + by, 12)
    return f"{year}-{index + 1:02}"


def month_bounds(month: str, zone: str) -> tuple[datetime, datetime]:
    """The first instant of a month in site time, and that of the next."""
    first, following = (
        datetime.combine(date.fromisoformat(f"{m}-01"), time.min) for m in (month, shift_month(month, 1))
    )
    return utc_of(first, zone), utc_of(following, zone)


def between(records: pl.DataFrame, start: datetime, end: datetime, on: str = "time") -> pl.DataFrame:
    """The rows from `start` to just before `end`, of records sorted by that column."""
    bounds = [(instant - _EPOCH) // timedelta(microseconds=1) for instant in (start, end)]
    first, last = microseconds(records[on]).searchsorted(bounds).tolist()
    return records.slice(first, last - first)


def split_months(records: pl.DataFrame, zone: str) -> dict[str, pl.DataFrame]:
    """Sorted records by the month, in site time, in which they start."""
    months = {}
    while records.height:
        month = month_of(records["time"][0], zone)
        months[month] = between(records, *month_bounds(month, zone))
        records = records.slice(months[month].height)
    return months


def join_tracks(tracks: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Timelines of `time`, `seconds` and sensors as one.

    Where intervals differ, a long record is cut at the short ones' edges and keeps its value in each piece, so no
    mean or sum changes. `record_start` and `record_seconds` name the longest record over each piece.
    """
    keys = tracks[0].select("time", "seconds")
    if all(track.select("time", "seconds").equals(keys) for track in tracks[1:]):
        joined = keys.hstack([column for track in tracks for column in track.drop("time", "seconds")])
        return joined.with_columns(record_start="time", record_seconds="seconds")
    edges = pl.concat([track.select(edge.alias("time")) for track in tracks for edge in (pl.col("time"), END)])
    pieces = edges.unique().sort("time")
    pieces = pieces.with_columns(
        seconds=pl.col("time").diff().shift(-1).dt.total_seconds().cast(pl.Int32, strict=False),
        record_start=pl.col("time"),
        record_seconds=pl.lit(0, pl.Int32),
    )
    for track in tracks:
        spans = track.with_columns(track_start="time", track_end=END).rename({"seconds": "track_seconds"})
        covered = (pl.col("time") < pl.col("track_end")).fill_null(False)
        longer = covered & (pl.col("track_seconds") > pl.col("record_seconds"))
        pieces = (
            pieces.join_asof(spans.sort("time"), on="time")
            .with_columns(
                *(pl.when(covered).then(pl.col(name)) for name in track.drop("time", "seconds").columns),
                record_start=pl.when(longer).then("track_start").otherwise("record_start"),
                record_seconds=pl.when(longer).then("track_seconds").otherwise("record_seconds"),
            )
            .drop("track_start", "track_end", "track_seconds")
        )
    # Where grids are offset, a record may start before the one that covered the previous piece.
    return pieces.filter(pl.col("record_seconds") > 0).with_columns(pl.col("record_start").cum_max())


def standard_offset(zone: str) -> timedelta:
    """The zone's offset from UTC without daylight saving."""
    return winter_and_summer(zone)[0]
