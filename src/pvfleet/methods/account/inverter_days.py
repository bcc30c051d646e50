"""The inverters' rows of `equipment_performance`."""

import polars as pl

from pvfleet.schemas.tables.base import conformed
from pvfleet.schemas.tables.equipment import EQUIPMENT_PERFORMANCE
from pvfleet.schemas.zones import local


def inverter_performance(
    peer_days: pl.DataFrame, devices: pl.DataFrame, states: pl.LazyFrame, equipment: pl.DataFrame, zone: str
) -> pl.DataFrame:
    """Each inverter's days of service, with `relative` from `peer_days` and its `availability`.

    Availability is 1 − seconds down / seconds of sunshine with data. An inverter is down while `devices`, the rows of
    `device_states`, show a stop of it, of a block around it, or of the plant. An outage that only the model or the log
    shows is put on no inverter.
    """
    sunshine = states.filter("is_seen").select("time", "seconds", day=local(zone).dt.date()).collect()
    parents, within = dict(equipment.select("id", "parent").iter_rows()), list[tuple[str, str]]()
    for name in equipment.filter(kind="inverter")["id"]:
        above = name
        while above:
            within.append((name, above))
            above = parents[above]
        within.append((name, ""))  # the empty name stands for the plant
    stops = devices.filter(pl.col("evidence").is_in(["model", "log"]).not_(), state="down").join(
        sunshine, on="time", how="semi"
    )
    stops = stops.select("time", "day", "seconds", "time_share", stopped=pl.col("equipment").fill_null(""))
    pairs = pl.DataFrame(within, {"equipment": pl.String, "stopped": pl.String}, orient="row")
    down = (
        stops.join(pairs, on="stopped", maintain_order="left_right")
        .group_by("equipment", "day", "time", maintain_order=True)
        .agg(down=(pl.col("seconds") * pl.col("time_share")).max())
    )
    days = pairs.select(pl.col("equipment").unique()).join(sunshine.group_by("day").agg(pl.sum("seconds")), how="cross")
    days = days.join(down.group_by("equipment", "day").agg(pl.sum("down")), on=["equipment", "day"], how="left")
    days = days.join(peer_days.rename({"inverter": "equipment"}), on=["equipment", "day"], how="left")
    days = days.join(equipment.select("start", "end", "kind", equipment="id"), on="equipment")
    day = pl.col("day")
    days = days.filter(day.is_between(pl.coalesce("start", day), pl.coalesce("end", day))).sort("equipment", "day")
    availability = (1 - pl.col("down").fill_null(0) / pl.col("seconds")).clip(0)
    return conformed(EQUIPMENT_PERFORMANCE, days.with_columns(availability=availability))
