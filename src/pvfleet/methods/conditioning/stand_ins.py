"""Irradiance from the next best source, for the times at which the first has none."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, as_series
from pvfleet.methods.performance.intervals import with_pairs_of_means
from pvfleet.methods.performance.irradiance import irradiance_source, orientations
from pvfleet.methods.quality.combine import combined, satellite_sensors
from pvfleet.methods.sun import Orientation, in_plane, sky_from, sun_over
from pvfleet.methods.thermal import SUNNY_W_M2
from pvfleet.methods.years import Tables, Years
from pvfleet.schemas.plant import Plant

_SOURCES = ("ghi", "satellite")  # in order of preference
_MIN_OVERLAP_RECORDS = 20
"""Another source of irradiance can stand in only if it overlaps with the first for this many records of one year, so
that it can be scaled."""
_MIN_OVERLAP_W_M2 = SUNNY_W_M2 / 2
"""Two sources of irradiance are scaled to each other over the records in which both read more than this, in W/m²."""
_SAMPLE_RECORDS = 1000  # of a year, to fit the array's orientation


@dataclass(frozen=True)
class StandIn:
    """A source of irradiance that fills the gaps of the first, and how it is brought into the plane."""

    source: str
    orientation: int
    """A position among the plant's `orientations`, to which horizontal irradiance is transposed."""
    scale: float
    """The first source's irradiation over this one's, where they overlap."""


def _readings(rows: pl.DataFrame, source: str, plant: Plant) -> tuple[Floats, bool]:
    """A source's irradiance, and whether that is horizontal. It is all NaN if the plant cannot fall back on it."""
    in_the_plane, horizontal = (satellite_sensors(rows.columns, channel, plant) for channel in ("poa", "ghi"))
    if source == "satellite" and in_the_plane:
        return rows.with_columns(value=combined(in_the_plane))["value"].to_numpy(), False
    is_remote = all(logger.satellite for logger in plant.scada if "ghi" in logger.declared)
    value = pl.lit(None, pl.Float64)
    if plant.site.position and "poa" in plant.channels and is_remote == (source == "satellite"):
        value = pl.col("ghi")
    elif plant.site.position and source == "satellite":
        value = combined(horizontal)
    return rows.with_columns(value=value)["value"].to_numpy(), True


def _in_planes(rows: pl.DataFrame, source: str, plant: Plant, planes: list[Orientation]) -> list[Floats]:
    """A source's irradiance in W/m², transposed to each plane. One that is in the plane already gives one series."""
    values, is_horizontal = _readings(rows, source, plant)
    if not (is_horizontal and plant.site.position):
        return [values]
    sun = sun_over(rows, *plant.site.position)
    sky = sky_from(values, sun)
    return [in_plane(sky, sun, plane) for plane in planes]


def _needs_of_year(rows: pl.DataFrame, plant: Plant) -> Tables:
    """The sources that show sunshine at some time at which `poa` is missing."""
    lacks = rows["poa"].is_null().to_numpy()
    needed = [source for source in _SOURCES if (lacks & (_readings(rows, source, plant)[0] > SUNNY_W_M2)).any()]
    return {"needs": pl.DataFrame({"source": needed}, {"source": pl.String})}


def _overlaps_of_year(rows: pl.DataFrame, plant: Plant, sources: list[str]) -> Tables:
    """For each source and orientation, its `scale` to `poa`, and the mean `misfit` in W/m² that then remains."""
    fits = []
    for source in sources:
        both = rows.filter(
            (rows["poa"].to_numpy() > _MIN_OVERLAP_W_M2) & (_readings(rows, source, plant)[0] > _MIN_OVERLAP_W_M2)
        )
        if both.height >= _MIN_OVERLAP_RECORDS:
            sample = both.sample(min(_SAMPLE_RECORDS, both.height), seed=0)
            measured = sample["poa"].to_numpy()
            for position, values in enumerate(_in_planes(sample, source, plant, orientations(plant))):
                scale = measured.sum() / values.sum()
                fits.append((source, position, scale, np.abs(scale * values - measured).mean()))
    schema = {"source": pl.String, "orientation": pl.Int64, "scale": pl.Float64, "misfit": pl.Float64}
    return {"overlaps": pl.DataFrame(fits, schema, orient="row")}


def settle_stand_ins(years: Years, plant: Plant) -> list[StandIn]:
    """The sources that can fill gaps in irradiance, in order of preference: the horizontal sensor, then a satellite.

    Takes years in which `poa` is null wherever the first source fails. Each stand-in is scaled to that source in the
    first year in which they overlap, with the orientation that fits best.
    """
    if irradiance_source(plant) in (None, "clear_sky"):
        return []
    needed = set(years.each(_needs_of_year, plant)["needs"]["source"])
    if not (sources := [source for source in _SOURCES if source in needed]):
        return []
    overlaps = years.each(_overlaps_of_year, plant, sources)["overlaps"].unique(["source", "orientation"], keep="first")
    best = {row["source"]: row for row in overlaps.sort("misfit", "orientation", descending=True).iter_rows(named=True)}
    return [StandIn(name, best[name]["orientation"], round(best[name]["scale"], 3)) for name in sources if name in best]


def with_stand_ins(rows: pl.DataFrame, stand_ins: list[StandIn], plant: Plant) -> pl.DataFrame:
    """The records with gaps in `poa` and its sums filled, and the source of each such value named in `stand_in`."""
    rows = rows.with_columns(stand_in=pl.lit(None, pl.String))
    for stand_in in stand_ins:
        lacks, poa = rows["poa"].is_null().to_numpy(), rows["poa"].to_numpy().copy()
        planes = orientations(plant)[stand_in.orientation :][:1]
        poa[lacks] = stand_in.scale * _in_planes(rows.filter(lacks), stand_in.source, plant, planes)[0]
        is_filled = pl.lit(pl.Series(lacks & ~np.isnan(poa)))
        label = pl.when(is_filled).then(pl.lit(stand_in.source)).otherwise("stand_in")
        rows = with_pairs_of_means(rows.with_columns(as_series("poa", poa), stand_in=label), is_filled)
    return rows
