"""All sources on one timeline, with every reading flagged."""

from collections import defaultdict
from functools import lru_cache, partial

import numpy as np
import polars as pl

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.inputs.monthly_readings import files_of_month
from pvfleet.errors import located
from pvfleet.methods.quality.records import CONTEXT, conflicts_by_day, validated_records
from pvfleet.methods.timeline import between, month_bounds, shift_month
from pvfleet.readers.scada.overlap import settle_files, tracks_of
from pvfleet.schemas.channels import DEVICE_CHANNELS, channel_of
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import frame, stacked
from pvfleet.schemas.tables.records import CONFLICTS, READING_FILES, READINGS, RECORDS, SENSORS
from pvfleet.storage.manifest import month_of_part, part_key
from pvfleet.storage.tables import Tables

_MOST_VALUES_IN_MEMORY = 8_000_000  # of a month; a larger one is read again for each neighbour


@plant_asset(
    group="inputs",
    tables=[RECORDS, CONFLICTS, SENSORS],
    internal=[CONFLICTS, SENSORS],
    settings=["scada", "site", "system", "validation", "sections", "events", "equipment"],
)
def validated_scada(raw_scada: Tables, plant: Plant, step: Step) -> Output:
    """Every reading with its flags (missing, range, dead value, abrupt change, disagreement), month by month.

    Readings are never altered. The channel columns sum the meters and average the sensors that have no flag.
    """
    months, conflicts = _Months(raw_scada, step), []
    # Of the events, only these bear on validation. Any other leaves the months as they are.
    settings = [
        plant.only(["scada", "site", "validation", "sections"]),
        plant.at_its_largest.system,
        plant.declared("bad_data"),
        [device for device in plant.devices if device.start or device.end or plant.declared("bad_data")],
    ]
    for month in sorted({month_of_part(key) for key in months.keys}):
        near = [key for source in range(len(plant.scada)) for key in months.around(month, source)]
        inputs = [near, [raw_scada.digests(table, near) for table in (READINGS, READING_FILES)], months.names, settings]
        conflicts += [rows() for rows in step.cached(month, [month], inputs, partial(months.validate, month)).values()]
    return Output(
        {CONFLICTS: pl.concat([frame(CONFLICTS), *conflicts], how="diagonal"), SENSORS: raw_scada[SENSORS]},
        {
            "missing data": plant.validation.missing,
            "checks": ", ".join(plant.validation.checks),
        },
        work={"months computed": len(step.computed)},
    )


def _without_devices(raw: Tables, key: str) -> dict[str, pl.DataFrame]:
    return {
        name: rows[[column for column in rows.columns if channel_of(column) not in DEVICE_CHANNELS]]
        for name, rows in files_of_month(raw, key).items()
    }


class _Months:
    """Each month is judged together with the edges of its neighbours."""

    def __init__(self, raw: Tables, step: Step) -> None:
        self.step, self.plant, self.keys = step, step.plant, set(raw.parts(READINGS))
        sensors = raw[SENSORS].filter(~pl.col("id").str.split(":").list.first().is_in(DEVICE_CHANNELS))
        self.keys = {
            key for key in self.keys if any(key == part_key(month_of_part(key), i) for i in set(sensors["source"]))
        }
        self.names = [
            dict(sensors.filter(source=i).select("id", "sensor").iter_rows()) for i in range(len(self.plant.scada))
        ]
        rows = max((part.rows for key, part in raw.parts(READINGS).items() if key in self.keys), default=0)
        self._is_wide = rows * sensors.height > _MOST_VALUES_IN_MEMORY
        # It must not refer to self: a cycle would keep three months in memory after the step.
        cached = lru_cache(0 if self._is_wide else 3 * len(self.names))
        self._load = cached(partial(_without_devices, raw))

    def around(self, month: str, source: int) -> list[str]:
        return [key for by in (-1, 0, 1) if (key := part_key(shift_month(month, by), source)) in self.keys]

    def _near(self, key: str, month: str) -> dict[str, pl.DataFrame]:
        start, end = month_bounds(month, self.plant.site.zone)
        files = {name: between(rows, start - CONTEXT, end + CONTEXT) for name, rows in self._load(key).items()}
        # A slice would keep its whole month in memory, and a copy does not.
        is_copied = self._is_wide and month_of_part(key) != month
        return {name: rows[np.arange(rows.height)] if is_copied else rows for name, rows in files.items()}

    def _files(self, keys: list[str], month: str) -> dict[str, pl.DataFrame]:
        # The month itself comes last, so that it is not in memory while a whole neighbour is.
        months = {key: self._near(key, month) for key in sorted(keys, key=lambda key: month_of_part(key) == month)}
        pieces = defaultdict(list)
        for key in keys:
            for name in list(months[key]):
                pieces[name].append(months[key].pop(name))
        return {name: stacked(pieces.pop(name)) for name in list(pieces)}

    def validate(self, month: str) -> dict[str, pl.DataFrame]:
        """Writes the month's records, and returns its conflicts if there are any."""
        zone = self.plant.site.zone
        (start, end), tracks, conflicts = month_bounds(month, zone), [], []
        for index, source in enumerate(self.plant.scada):
            keys = self.around(month, index)
            if keys:
                readings, times = settle_files(self._files(keys, month), source)
                if len(times):
                    conflicts.append(conflicts_by_day(between(times.to_frame(), start, end), index, zone))
            tracks.append(tracks_of(readings.rename(self.names[index], strict=False)) if keys else [])
        with located(str(self.step.file.path)):
            records = validated_records(tracks, [list(names.values()) for names in self.names], self.plant)
        self.step.draft.write(RECORDS, between(records, start, end, on="record_start"), month)
        return {CONFLICTS.name: pl.concat(conflicts)} if conflicts else {}
