"""Four looks at each year: at its clocks, at its sensors, at what it does when healthy, and at what limited its output.

Between the looks, the evidence of all years settles what is true of the whole history.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from pvfleet.methods.account.daylight import Daylight
from pvfleet.methods.account.device_states import device_states
from pvfleet.methods.account.history import judged_days
from pvfleet.methods.account.learning import learn_year
from pvfleet.methods.account.states import Account, JudgedYear
from pvfleet.methods.clocks.realign import realigned
from pvfleet.methods.clocks.search import shifts_and_stalls
from pvfleet.methods.conditioning.corrections import corrections
from pvfleet.methods.conditioning.records import Weather, conditioned, with_working_sensors
from pvfleet.methods.conditioning.sensors import sensors_of_year, settle_sensors
from pvfleet.methods.conditioning.stand_ins import settle_stand_ins
from pvfleet.methods.daylight import typical_daylight
from pvfleet.methods.devices.history import DeviceEvidence, device_history
from pvfleet.methods.equipment.devices import Equipment, unclear_equipment
from pvfleet.methods.equipment.inverters import Inverter
from pvfleet.methods.equipment.service import equipment_table, inverters_in_service
from pvfleet.methods.events import during
from pvfleet.methods.findings.clock import clock_mismatch
from pvfleet.methods.findings.declared import unusable_events
from pvfleet.methods.healthy.plant import lasting_shape, pooled_shape
from pvfleet.methods.performance.irradiance import settle_estimate
from pvfleet.methods.trends import sizes
from pvfleet.methods.trends.baseline import Baseline
from pvfleet.methods.years import PreparedYears, Tables, Years
from pvfleet.schemas.equipment import BELOW_INVERTER
from pvfleet.schemas.guarantees import OF_DEVICES
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import conformed, frame
from pvfleet.schemas.tables.operating import CLOCK_SHIFTS, DEVICE_STATES, JUDGED_DAYS, PEER_DAYS, STATES
from pvfleet.schemas.tables.records import FINDINGS


@dataclass(frozen=True)
class Survey:
    """What the survey settles for the whole history. All but the `baseline` are tables to be stored."""

    baseline: Baseline
    equipment: pl.DataFrame
    days: pl.DataFrame
    peer_days: pl.DataFrame
    corrections: pl.DataFrame
    clock_shifts: pl.DataFrame
    findings: pl.DataFrame
    device_performance: pl.DataFrame


def survey(
    years: Years, brief_stops: pl.DataFrame, below: DeviceEvidence, columns: Sequence[str], plant: Plant
) -> Survey:
    """The plant's corrections, equipment, verdicts on each day, and the findings on the way.

    `years` has the quarter-hour records, `below` the evidence from strings and trackers, and `columns` all the sensors.
    The last look also gives each year's `states` and `device_states`, which `years` stores.
    """
    declared = plant
    plant = plant.model_copy(update={"equipment": [d for d in plant.devices if d.kind not in BELOW_INVERTER]})

    # The first look, at the clocks.
    shifts, stalled = shifts_and_stalls(years, plant)
    shifted = corrections(shifts)
    aligned = PreparedYears(years, partial(realigned, plant=plant), shifted)

    # The second look, at the sensors, once the clocks are realigned.
    estimate, estimate_note = settle_estimate(aligned, plant)
    sensor_evidence = aligned.each(sensors_of_year, plant, estimate)
    sensors = settle_sensors(sensor_evidence, shifts, stalled, estimate, plant)
    corrected_days, equipment = sensors.corrections, Equipment.of(declared, columns)
    working = PreparedYears(years, partial(with_working_sensors, plant=plant, estimate=estimate), corrected_days)
    weather = replace(sensors.weather, stand_ins=settle_stand_ins(working, plant))
    service = inverters_in_service(sensor_evidence["inverters"], sensors.days, equipment, plant)
    size_days, shared = sizes.size_days(sensors.days, plant), (plant, weather, service.inverters)
    # Under a shifted clock, power seems to stop in the sun at dawn or dusk.
    corrections_and_stops = [
        years.split(corrected_days),
        years.split(brief_stops.filter(~pl.col("day").is_in(shifted["day"].implode()))),
    ]

    # The third look, at the healthy plant. Each day is then judged against it.
    models = years.each(_learn_year, *shared, size_days, sensors.best_yield, per_year=corrections_and_stops)
    has_daylight = any("days" in year for year in models.pieces)
    days, peer_days = frame(JUDGED_DAYS), frame(PEER_DAYS)
    ceilings = [(day, plant.on(day).system.ac_kw) for day in size_days]
    if has_daylight:
        ceilings = list(zip(size_days, sizes.clipping_limits(models["signs"], size_days, plant), strict=True))
        evidence = models["days"].join(
            sensors.days.select("day", "coldest"), on="day", how="left", maintain_order="left"
        )
        evidence = pl.concat(part.with_columns(year=number) for number, part in enumerate(years.split(evidence)))
        days, peer_days = judged_days(
            evidence, models["peers"], ceilings, sensors.best_yield, service.inverters, equipment, plant
        )
        peer_days = conformed(PEER_DAYS, peer_days)
    weak = peer_days.drop_nulls("weak_since").select("inverter", "day", "weak_since", "cause", pl.col("sound").round(3))
    devices = device_history(below, peer_days, days, equipment, service.inverters)
    all_trackers_off = below.off.filter(pl.col("equipment").is_null())
    verdicts = list(
        map(JudgedYear, *map(years.split, (days, weak, devices.lagging, devices.stalled, all_trackers_off)))
    )
    days = days.drop(*OF_DEVICES, strict=False).join(devices.days, on="day", how="left", maintain_order="left")

    # The fourth look gives each record its state.
    fitted = [
        {name: year[name]() for name in ("healthy", "surfaces", "no_peers") if name in year} for year in models.pieces
    ]
    # The last year changes with every new day, and would make all years change with it.
    shapes = [year["nodes"]() for year in models.pieces if "nodes" in year]
    closed = [nodes for nodes in shapes[:-1] if nodes.height] or shapes
    years.each(
        _account_of_year,
        *shared,
        pooled_shape(closed) if closed else None,
        per_year=[*corrections_and_stops, fitted, verdicts],
    )

    first_day, last_day = sensor_evidence["year"].select(pl.min("first_day"), pl.max("last_day")).row(0)
    baseline = Baseline(
        weather,
        service.inverters,
        ceilings,
        list(typical_daylight(sensor_evidence["irradiance_by_hour"])),
        estimate_note or sensors.reference.left_out,
        sensors.temperature_note,
        sensors.pyranometers,
        sensors.reference.standard_error_pct_per_year,
        first_day,
        last_day,
    )
    findings = [
        *(clock_mismatch(shifts) if "poa" in plant.channels else ()),
        *stalled,
        *sensors.findings,
        *service.findings,
        *devices.findings,
        *unclear_equipment(equipment),
        *unusable_events(declared, columns),
    ]
    table = equipment_table(equipment, service, devices.shares, plant)
    shifts_table = frame(CLOCK_SHIFTS, shifts)
    return Survey(
        baseline,
        table,
        conformed(JUDGED_DAYS, days),
        peer_days,
        corrected_days,
        shifts_table,
        frame(FINDINGS, findings),
        devices.performance,
    )


# Records without light or without a reading give 0 / 0 in many ratios, and NaN is meant there.
@np.errstate(divide="ignore", invalid="ignore")
def _learn_year(
    intervals: pl.DataFrame,
    plant: Plant,
    weather: Weather,
    inverters: Sequence[Inverter],
    size_days: list[date],
    best_yield: float,
    corrected_days: pl.DataFrame,
    brief_stops: pl.DataFrame,
) -> Tables:
    """A year's model of the healthy plant, and its evidence on each day. A year without daylight gives no tables."""
    year = Daylight(
        conditioned(intervals, corrected_days, plant, weather, inverters), corrected_days, brief_stops, plant, inverters
    )
    return learn_year(year, size_days, best_yield) if year.rows.height else {}


@np.errstate(divide="ignore", invalid="ignore")
def _account_of_year(
    intervals: pl.DataFrame,
    plant: Plant,
    weather: Weather,
    inverters: Sequence[Inverter],
    nodes: pl.DataFrame | None,
    corrected_days: pl.DataFrame,
    brief_stops: pl.DataFrame,
    fitted: Tables,
    verdicts: JudgedYear,
) -> Tables:
    """A year's `states`, with a row for every record, and its `device_states`."""
    year = Daylight(
        conditioned(intervals, corrected_days, plant, weather, inverters), corrected_days, brief_stops, plant, inverters
    )
    states = intervals.select("time", "seconds", is_declared_down=during(intervals, plant, "outage"))
    devices = frame(DEVICE_STATES)
    if year.rows.height and nodes is not None:
        account = Account(year, fitted, verdicts)
        daylight_states, devices = account.states().with_columns(year.rows["time"]), device_states(account)
        daylight_states = daylight_states.with_columns(lasting_shape=lasting_shape(nodes, year.sky).round(4))
        states = states.join(daylight_states, on="time", how="left", maintain_order="left")
    zero_by_default = pl.selectors.ends_with("_share") | pl.selectors.by_name(
        "down_kw", "snow_kw", "curtailed_kw", "shade"
    )
    states = conformed(STATES, states).with_columns(zero_by_default.fill_null(0), pl.col(pl.Boolean).fill_null(False))
    return {STATES.name: states, DEVICE_STATES.name: devices}
