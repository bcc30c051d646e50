"""Clipping at the plant's own clipping limit, and curtailment below it."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.events import from_day_on
from pvfleet.methods.findings.base import HOURS, DetectionContext, Finding, days_with, duration, episodes
from pvfleet.methods.performance.intervals import DAYLIGHT
from pvfleet.methods.quality.flat_lining import limit_below, lost_power
from pvfleet.schemas.base import HOUR

# Some clipping at the declared rating is by design, and no finding.
_CLIPPING_WORTH_TELLING = {"declared": 0.02, "undeclared": 0.003}  # of the energy
# A passing cloud over a part of the plant can imitate a limit that is both briefer and milder than this.
_BRIEF_HOURS, _MILD_LOSS = 2, 0.15


def held_records(intervals: pl.DataFrame, context: DetectionContext) -> pl.DataFrame:
    """The records at a limit, and one row with the energy of all."""
    needed = intervals.select(
        "day", "seconds", "power", "poa", "down_share", limit=limit_below(from_day_on(context.clipping_limits))
    )
    held = needed.select("day", "seconds", "power", "poa", "limit", lost_kw=lost_power(needed)).drop_nulls("limit")
    return pl.concat([held, intervals.select(pl.sum("energy_kwh"))], how="diagonal")


def power_limits(evidence: pl.DataFrame, context: DetectionContext) -> Iterator[Finding]:
    held = evidence.with_columns(lost_kwh=pl.col("lost_kw") * pl.col("seconds") / HOUR)
    clipped = held.filter(limit="clipping")
    energy = float(held["energy_kwh"].sum())
    share = float(clipped["lost_kwh"].sum()) / energy if energy else 0
    if (
        share >= _CLIPPING_WORTH_TELLING["declared" if context.plant.system.ac_kw else "undeclared"]
        and clipped.select(HOURS).item() >= 2
    ):
        (episode,) = episodes(clipped["day"], bridge=10**6)
        message = (
            f"Power is clipped at {as_float(clipped['power'].median()):,.5g} kW for {duration(clipped)} {episode}. "
            "Its cost is clipping_kwh in the losses."
        )
        yield Finding("clipping", "power", None, episode.first, episode.last, message)
    curtailed = days_with(
        held.filter(
            pl.col("limit") == "curtailment", pl.col("lost_kw") > 0.05 * pl.col("power").abs(), pl.col("poa") > DAYLIGHT
        ),
        0.75,
    )
    for episode in episodes(curtailed["day"], bridge=3):
        rows = episode.of(curtailed)
        if (
            rows.select(HOURS).item() < _BRIEF_HOURS
            and rows.select(pl.sum("lost_kw") / pl.sum("power")).item() < _MILD_LOSS
        ):
            continue
        low, high = rows.select(low=pl.col("power").min(), high=pl.col("power").max()).row(0)
        level = f"{high:,.4g} kW" if high <= low + 0.03 * abs(low) else f"limits from {low:,.4g} to {high:,.4g} kW"
        message = (
            f"Power is held at {level}, below what the plant can deliver, for {duration(rows)} {episode}. "
            "Its cost is among the events."
        )
        yield Finding("curtailment", "power", None, episode.first, episode.last, message)
