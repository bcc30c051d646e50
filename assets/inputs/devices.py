"""The readings below the inverters, reduced to days."""

from functools import partial

import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.inputs.monthly_readings import files_of_month
from pvfleet.methods.devices.angles import tracker_month
from pvfleet.methods.devices.currents import current_days
from pvfleet.methods.devices.quarter_hours import QuarterHours
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.quality.records import in_service
from pvfleet.methods.timeline import month_bounds
from pvfleet.readers.scada.overlap import settle_files
from pvfleet.schemas.channels import DEVICE_CHANNELS
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.equipment import CURRENT_DAYS, TRACKER_DAYS, TRACKERS_OFF
from pvfleet.schemas.tables.records import READING_FILES, READINGS, SENSORS
from pvfleet.storage.manifest import month_of_part, part_key
from pvfleet.storage.tables import Tables

_TABLES = [CURRENT_DAYS, TRACKER_DAYS, TRACKERS_OFF]


@plant_asset(
    group="inputs",
    tables=_TABLES,
    internal=_TABLES,
    settings=["scada", "site", "system", "equipment"],
    applies=lambda plant: bool(plant.channels.intersection(DEVICE_CHANNELS)),
)
def device_days(raw_scada: Tables, plant: Plant, step: Step) -> Output:
    """Each day of each combiner, input, string and tracker, and the quarter hours in which a tracker is off."""
    sensors, stored, zone = raw_scada[SENSORS], raw_scada.parts(READINGS), plant.site.zone
    equipment = Equipment.of(plant, sensors["sensor"].to_list())
    sources = [index for index, source in enumerate(plant.scada) if source.declared.keys() & DEVICE_CHANNELS]

    def reduced(month: str, keys: dict[int, str]) -> dict[str, pl.DataFrame]:
        means = QuarterHours(*month_bounds(month, zone), zone)
        for index, key in keys.items():
            readings = settle_files(files_of_month(raw_scada, key), plant.scada[index])[0]
            names = dict(sensors.filter(source=index).select("id", "sensor").iter_rows())
            readings.columns = [names.get(column, column) for column in readings.columns]
            is_served = readings.select("time").with_columns(time=in_service(plant.scada[index], zone))["time"]
            means.add(readings if is_served.all() else readings.filter(is_served))
            del readings
        currents = pl.concat([frame(CURRENT_DAYS), *current_days(means, equipment)])
        return dict(zip(map(str, _TABLES), (currents, *tracker_month(means, equipment, plant)), strict=True))

    pieces = []
    for month in sorted({month_of_part(key) for key in stored}):
        if keys := {index: part_key(month, index) for index in sources if part_key(month, index) in stored}:
            digests = [raw_scada.digests(table, keys.values()) for table in (READINGS, READING_FILES)]
            inputs = [digests, sensors, plant]
            pieces.append(step.cached(month, [month], inputs, partial(reduced, month, keys)))
    return Output(
        {table: pl.concat([frame(table), *(piece[table.name]() for piece in pieces)]) for table in _TABLES},
        work={"months computed": len(step.computed)},
    )
