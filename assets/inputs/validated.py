"""All sources on one timeline, with every reading flagged."""

from functools import lru_cache, partial

import polars as pl

from pvfleet.assets.factory import Metadata, plant_asset
from pvfleet.assets.inputs.monthly_readings import part_key
from pvfleet.assets.inputs.raw import raw_scada
from pvfleet.assets.step import Step
from pvfleet.errors import located
from pvfleet.methods.quality.records import CONTEXT, conflicts_by_day, validated_records
from pvfleet.methods.timeline import between, month_bounds, shift_month
from pvfleet.readers.scada.overlap import settle_files, tracks_of
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.records import CONFLICTS, READINGS, RECORDS, SENSORS
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.lake import Loaded


@plant_asset(group="inputs", parents=[raw_scada], tables=[RECORDS, CONFLICTS, SENSORS], applies=raw_scada.applies)
def validated_scada(step: Step) -> Metadata:
    """Every reading with its flags (missing, range, dead value, abrupt change, disagreement), month by month.

    Readings are never altered. The channel columns sum the meters and average the sensors that have no flag.
    """
    months, plant = _Months(step), step.plant
    for month in sorted({key.partition("_")[0] for key in months.parts}):
        inputs = [
            months.parts[key].digest for source in range(len(plant.scada)) for key in months.around(month, source)
        ]
        wanted = fingerprint(
            inputs,
            months.names,
            plant.scada,
            plant.site,
            plant.at_its_largest.system,
            plant.validation,
            plant.sections,
            plant.declared("bad_data"),
        )
        step.write_month(
            [RECORDS, CONFLICTS], month, wanted, partial(months.validated, month), partial(months.readings, month)
        )
    step.write(SENSORS, step.read(raw_scada.name, SENSORS))
    return {
        "months computed": step.months_computed,
        "missing data": plant.validation.missing,
        "checks": ", ".join(plant.validation.checks),
    }


class _Months:
    """Each month is judged together with the edges of its neighbours."""

    def __init__(self, step: Step) -> None:
        self.plant, self.place = step.plant, str(step.file.path)
        self.parts = parts = step.parts(raw_scada.name, READINGS)
        sensors = step.read(raw_scada.name, SENSORS)
        self.names = [
            dict(sensors.filter(source=i).select("id", "sensor").iter_rows()) for i in range(len(self.plant.scada))
        ]
        # It must not refer to self: a cycle would keep three months in memory after the step.
        self._load = lru_cache(3 * len(self.names))(lambda key: step.load(raw_scada.name, parts[key]))

    def around(self, month: str, source: int) -> list[str]:
        return [key for by in (-1, 0, 1) if (key := part_key(shift_month(month, by), source)) in self.parts]

    def readings(self, month: str) -> list[Loaded]:
        return [self._load(key) for source in range(len(self.names)) if (key := part_key(month, source)) in self.parts]

    def validated(self, month: str) -> list[pl.DataFrame]:
        start, end = month_bounds(month, self.plant.site.zone)
        tracks, conflicts = [], [frame(CONFLICTS)]
        for index, source in enumerate(self.plant.scada):
            pieces = [
                between(self._load(key).data, start - CONTEXT, end + CONTEXT) for key in self.around(month, index)
            ]
            if pieces:
                readings, times = settle_files(pl.concat(pieces, how="diagonal", rechunk=True), source)
                if len(times):
                    conflicts.append(
                        conflicts_by_day(between(times.to_frame(), start, end), index, self.plant.site.zone)
                    )
            tracks.append(tracks_of(readings.rename(self.names[index], strict=False)) if pieces else [])
        with located(self.place):
            records = validated_records(tracks, [list(names.values()) for names in self.names], self.plant)
        return [between(records, start, end, on="record_start"), pl.concat(conflicts, how="diagonal")]
