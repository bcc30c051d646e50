"""Inverters that are down or silent, and the whole plant standing still."""

from collections.abc import Iterator

import polars as pl

from pvfleet.methods.arrays import Mask
from pvfleet.methods.findings.base import Finding, days_with, duration, episodes
from pvfleet.methods.quality.inverters import InverterStates
from pvfleet.schemas.channels import name_of

_SHORTEST_HOURS = 1.0


def outages(intervals: pl.DataFrame, states: InverterStates) -> Iterator[Finding]:
    times = intervals.select("day", "seconds")

    def told(mask: Mask, kind: str, channel: str, sensor: str | None, message: str) -> Iterator[Finding]:
        if not mask.any():
            return
        rows = days_with(times.filter(pl.Series(mask)), _SHORTEST_HOURS)
        for episode in episodes(rows["day"], bridge=2):
            text = message.replace("{when}", f"for {duration(episode.of(rows))} of sunshine {episode}", 1)
            yield Finding(kind, channel, sensor, episode.first, episode.last, f'"{sensor}" {text}' if sensor else text)

    yield from told(
        states.plant_down, "plant_down", "power", None, "The plant made no power {when}: an outage, or snow."
    )
    for name, down, silent in zip(map(name_of, states.names), states.down, states.silent, strict=True):
        yield from told(down & ~states.plant_down, "inverter_down", "inverter_power", name, "was down {when}.")
        message = "reported nothing or zero {when}, while the meter shows that it was producing. Check its data link."
        yield from told(silent, "inverter_silent", "inverter_power", name, message)
