"""Whose outage each quarter hour has, and how much of it is excused."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from pvfleet.methods.events import sensors_of, touched
from pvfleet.methods.quality.inverters import SUNNY, InverterStates
from pvfleet.schemas.channels import name_of
from pvfleet.schemas.events import Event
from pvfleet.schemas.plant import Plant


def counted_stops(
    stops: pl.DataFrame,
    rows: pl.DataFrame,
    states: InverterStates,
    in_service: Mapping[str, tuple[date, date]],
    plant: Plant,
) -> pl.DataFrame:
    """The brief stops that the quarter hours' `states` lack, each with its `row` and the `share` that it adds.

    That is its share of the time, times that of the plant's capacity.
    """
    named = [event for event in plant.declared("curtailment") if event.equipment]
    is_free = ~(rows["is_ordered"] | touched(rows, named, plant.site.zone) | pl.Series(states.plant_down))
    open_rows = rows.select("time", "seconds", "poa", row=pl.int_range(pl.len())).filter(is_free, pl.col("poa") > SUNNY)
    stops = stops.join(open_rows.drop("poa"), on="time", maintain_order="left")
    row, share = stops["row"].to_numpy(), np.zeros(stops.height)
    built = np.full(stops.height, states.sizes.sum())
    for name, days in in_service.items():
        built -= states.sizes[states.names.index(name)] * ~stops["day"].is_between(*days).to_numpy()
    for name in stops["sensor"].unique():
        own = stops["sensor"].eq_missing(name).to_numpy()
        if name is None:
            share[own] = 1 - states.down_share[row[own]]
        else:
            index = states.names.index(name)
            share[own] = states.sizes[index] / built[own] * ~states.down[index, row[own]]
    return stops.with_columns(share=pl.col("time_share") * pl.Series(share)).filter(pl.col("share") > 0)


def share_by_row(stops: pl.DataFrame, rows: pl.DataFrame) -> pl.Series:
    return pl.Series(np.bincount(stops["row"].to_numpy(), stops["share"].to_numpy(), rows.height), dtype=pl.Float64)


def excused_share(rows: pl.DataFrame, states: InverterStates, stops: pl.DataFrame, plant: Plant) -> pl.Series:
    """The part of `down_share` that lies in an excused outage of the plant, or of the inverters that are down."""
    events = [event for event in plant.declared("outage") if event.excused]
    part, of_inverters = np.zeros(rows.height), np.zeros(states.down.shape, bool)
    for event in events:
        within, is_named = (
            touched(rows, [event], plant.site.zone).to_numpy(),
            np.isin(states.names, sensors_of(event, states.names)),
        )
        of_inverters |= within & is_named[:, None]
        # Other equipment, such as the grid or a transformer, stands for the plant if that stood still with it.
        stopped, sunny = (within & states.plant_down).sum(), (rows["poa"].filter(within) > SUNNY).sum()
        is_plant = event.equipment is None or (not is_named.any() and 2 * stopped > sunny)
        # Where no inverter shows it, the shortfall at the meter is all the declared one's.
        part[within & (~states.down.any(axis=0) & ~states.plant_down | is_plant)] = 1
    if of_inverters.any():
        part = np.maximum(part, states.part_of(of_inverters))
    excused = stops.filter(pl.any_horizontal(False, *(_covers(event, stops, states, plant) for event in events)))
    whole = (rows["down_share"] - rows["brief_share"]) * pl.Series(part)
    return (whole + share_by_row(excused, rows)).clip(0, rows["down_share"])


def _covers(event: Event, stops: pl.DataFrame, states: InverterStates, plant: Plant) -> pl.Expr:
    named = sensors_of(event, states.names)
    is_meant = pl.col("sensor").is_in(named).fill_null(True) if named else pl.lit(True)
    return is_meant & touched(stops, [event], plant.site.zone)


def inverters_down(rows: pl.DataFrame, states: InverterStates, stops: pl.DataFrame) -> pl.DataFrame:
    """A row for each inverter and record, but for those in which the whole plant stands still."""
    inverter, record = np.nonzero(states.down & ~states.plant_down)
    records, position = np.unique(record, return_inverse=True)
    whole = pl.DataFrame(
        {
            "row": record,
            "sensor": pl.Series(states.names, dtype=pl.String).gather(inverter),
            "share": states.down_share[record]
            * states.sizes[inverter]
            / (states.sizes @ states.down[:, records])[position],
            "is_unsure": states.unsure[record],
        }
    )
    shares = pl.concat([whole, stops.drop_nulls("sensor").select("row", "sensor", "share", is_unsure=False)])
    row = shares["row"].to_numpy()
    total = states.down_share[row] + rows["brief_share"].to_numpy()[row]
    return shares.select(
        time=rows["time"].gather(row),
        inverter=pl.col("sensor").replace({name: name_of(name) for name in states.names}),
        part=(pl.col("share") / pl.Series(total)).fill_nan(1).clip(0, 1),
        is_unsure="is_unsure",
    )
