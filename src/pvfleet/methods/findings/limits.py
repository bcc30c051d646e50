"""Clipping at the plant's own ceiling, and curtailment below it."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.arrays import as_float
from pvfleet.methods.findings.base import HOURS, Finding, days_with, duration, episodes
from pvfleet.methods.quality.inverters import InverterStates
from pvfleet.methods.quality.plateaus import held_down
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.plant import Plant

# Some clipping at the declared rating is by design, and no finding.
_CLIPPING_WORTH_TELLING = {"declared": 0.02, "undeclared": 0.003}  # of the energy


def power_limits(intervals: pl.DataFrame, plant: Plant, states: InverterStates) -> Iterator[Finding]:
    held = held_down(intervals, plant.system, states.down_share)[0].with_columns(
        lost_kwh=pl.col("lost_kw") * pl.col("seconds") / HOUR
    )
    clipped = held.filter(limit="clipping")
    energy = float(intervals["energy_kwh"].sum())
    share = float(clipped["lost_kwh"].sum()) / energy if energy else 0
    if (
        share >= _CLIPPING_WORTH_TELLING["declared" if plant.system.ac_kw else "undeclared"]
        and clipped.select(HOURS).item() >= 2
    ):
        (episode,) = episodes(clipped["day"], bridge=10**6)
        message = (
            f"Power is clipped at {as_float(clipped['power'].median()):,.5g} kW for {duration(clipped)} {episode}, "
            f"which costs about {100 * share:.1f} % of the energy."
        )
        yield Finding("clipping", "power", None, episode.first, episode.last, message)
    curtailed = days_with(
        held.filter(pl.col("limit") == "curtailment", pl.col("lost_kw") > 0.05 * pl.col("power")), 0.75
    )
    for episode in episodes(curtailed["day"], bridge=3):
        rows = episode.of(curtailed)
        low, high = rows.select(low=pl.col("power").min(), high=pl.col("power").max()).row(0)
        level = f"{high:,.4g} kW" if high < 1.03 * low else f"limits from {low:,.4g} to {high:,.4g} kW"
        message = (
            f"Power is held at {level}, below what the plant can deliver, for {duration(rows)} {episode}. "
            f"About {rows['lost_kwh'].sum():,.0f} kWh were lost."
        )
        yield Finding("curtailment", "power", None, episode.first, episode.last, message)
