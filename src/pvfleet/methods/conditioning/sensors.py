"""Which sensors work on which days, and how the weather is taken from them over the whole history."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl

from pvfleet.methods.clocks.realign import Shift
from pvfleet.methods.conditioning.corrections import corrections, days_of
from pvfleet.methods.conditioning.records import Weather
from pvfleet.methods.daylight import irradiance_by_hour
from pvfleet.methods.equipment.devices import Equipment
from pvfleet.methods.equipment.inverters import inverter_days
from pvfleet.methods.findings.base import Finding
from pvfleet.methods.findings.storage import battery_findings, dark_power
from pvfleet.methods.performance.irradiance import PoaEstimate, irradiance_source, with_estimated_poa
from pvfleet.methods.quality.combine import is_coarse, site_sensors
from pvfleet.methods.quality.drift import unstacked
from pvfleet.methods.sensors.covered import covered_sensor
from pvfleet.methods.sensors.failed import daily_yields, failed_pyranometers
from pvfleet.methods.sensors.module_temperature import daily_rises, detached_sensors, typical_heating
from pvfleet.methods.sensors.summary import daily_summary
from pvfleet.methods.sensors.wandering import against_witnesses, wandering_sensors
from pvfleet.methods.trends.reference import Reference, plane_ratios, reference_from
from pvfleet.methods.years import Tables, Yearly, rounded_for_reuse
from pvfleet.schemas.channels import sensors_in
from pvfleet.schemas.plant import Plant

GOOD_IRRADIANCE = (200.0, 1200.0)
"""Trends use the records with irradiance in this range, in W/m². From its lower end upwards, a record is bright."""
_MIN_REAR_SHARE = 0.8
"""Rear irradiance enters trends if it has readings for more than this share of the bright records."""
_MIN_MODULE_SHARE = 0.8
"""Module sensors are used if they have at least this share as many readings in good irradiance as the air sensor.
Otherwise the module temperature is modelled."""
_DEFAULT_YIELD_SHARE = 0.8
"""A plant that has never run, or whose counter is coarse, is taken to yield this share of its nameplate at best."""
_MIN_YIELD_SHARE = 0.001
"""A plant has never run if its yield on good days is under this share of its nameplate."""
_BEST_QUANTILE = 0.9  # of the days' top yields; high, since the plant may have been off for most of its history


@dataclass(frozen=True)
class Sensors:
    """What the whole history shows about a plant's sensors."""

    columns: list[str]
    weather: Weather
    reference: Reference
    corrections: pl.DataFrame
    days: pl.DataFrame
    """The `daily_summary`, without yields on the days on which the pyranometer failed."""
    best_yield: float
    """Power over nominal power on the plant's good days, roughly."""
    pyranometers: int
    """How many of them the trends rest on."""
    temperature_note: str | None
    findings: list[Finding]


def sensors_of_year(intervals: pl.DataFrame, plant: Plant, estimate: PoaEstimate | None) -> Tables:
    """A year's evidence for `settle_sensors`, and for the inverters' service and the typical daylight.

    The table `year` has one row. It counts the `bright` records, and those of them with a `rear`, `module` or `air`
    reading.
    """
    rows, is_bright = with_estimated_poa(intervals, plant, estimate), pl.col("poa") >= GOOD_IRRADIANCE[0]
    counts = {"rear": "poa_rear", "module": "t_module", "air": "t_ambient"}
    with_data = pl.col("day").filter(pl.any_horizontal(pl.col("power", "poa", "partial_energy_kwh").is_not_null()))
    year = rows.select(
        **{name: (is_bright & pl.col(column).is_not_null()).sum() for name, column in counts.items()},
        bright=is_bright.sum(),
        wind_sum=pl.sum("wind"),
        wind_count=pl.count("wind"),
        first_day=with_data.min(),
        last_day=with_data.max(),
        is_coarse=is_coarse(rows),
        sensors=pl.Series([sensors_in(rows.columns)], dtype=pl.List(pl.String)),
    )
    return {
        "year": year,
        "days": daily_summary(rows, plant),
        "ratios": plane_ratios(rows, plant),
        "yields": daily_yields(rows, plant),
        "witnessed": against_witnesses(intervals, plant),
        "rises": daily_rises(rows, plant),
        "dark_power": dark_power(intervals, plant),
        "inverters": inverter_days(rows, Equipment.of(plant, sensors_in(rows.columns)).inverters),
        "irradiance_by_hour": irradiance_by_hour(intervals),
    }


def settle_sensors(
    years: Yearly, shifts: Sequence[Shift], stalled: Sequence[Finding], estimate: PoaEstimate | None, plant: Plant
) -> Sensors:
    """The sensors' faults over the whole history, and how the weather is taken from the sensors that work.

    Takes all years' `sensors_of_year`, and what `shifts_and_stalls` gave. Covered and failed pyranometers are found
    first. Their days then stay out of the searches for detached module sensors and for drift. It also finds a
    battery behind the meter, and gives the rear sensor its weight if that has readings for most of the bright time.
    """
    totals, days, source = years["year"], years["days"], irradiance_source(plant)
    columns = totals["sensors"][0].to_list()
    pyranometers = site_sensors(columns, "ghi" if estimate else "poa", plant)
    covered, dead = _covered_and_dead(days.filter(~_on(days_of(stalled))), years["yields"], source, plant)
    dead_findings = [finding for _, finding in dead]
    on_stalled_rows = [finding for finding in stalled if finding.kind == "sensor_failed"]
    stalled_trackers = [finding for finding in stalled if finding.kind == "tracker_stall"]
    power_in_dark = years["dark_power"]
    if not plant.site.position:  # where only the pyranometer tells night from day
        power_in_dark = power_in_dark.filter(~_on(days_of(dead_findings)).fill_null(False))
    batteries = list(battery_findings(power_in_dark))
    left_out = {
        sensor: days_of([*covered, *on_stalled_rows, *(finding for name, finding in dead if name == sensor)])
        for sensor in pyranometers
    }
    lacks_pyranometer = _on(
        days_without_pyranometer := sorted({day for sensor_days in left_out.values() for day in sensor_days})
    )
    days = days.with_columns(pl.when(~lacks_pyranometer).then("top_yield"))

    rises = unstacked(years["rises"].filter(~lacks_pyranometer)).get(0)  # it is stacked as the only table
    detached = [] if rises is None else detached_sensors(rises, days["day"][-1])
    for fault in detached:
        left_out.setdefault(fault.sensor, []).extend(days_of([fault.finding]))
    detached_findings = [fault.finding for fault in detached]
    reference = reference_from(years["ratios"].filter(~lacks_pyranometer), plant)
    sums = totals.select("bright", "rear", "module", "air", "wind_sum", "wind_count").sum().row(0, named=True)
    weather = Weather(
        estimate=estimate,
        gains=reference.gains,
        rear_weight=plant.system.rear_factor if sums["rear"] > _MIN_REAR_SHARE * sums["bright"] else 0.0,
        temperature=_temperature_source(sums["module"], sums["air"], plant),
        wind=rounded_for_reuse(sums["wind_sum"] / sums["wind_count"], totals.height, 2) if sums["wind_count"] else None,
        detached=sorted({fault.sensor for fault in detached}),
        heating=1.0 if rises is None else typical_heating(rises, detached),
    )

    wandering = list(wandering_sensors(years["witnessed"].filter(~lacks_pyranometer, ~_on(days_of(stalled_trackers)))))
    for sensor in site_sensors(columns, "ghi", plant):
        left_out.setdefault(sensor, []).extend(days_of([finding for finding in wandering if finding.channel == "ghi"]))
    return Sensors(
        columns=columns,
        weather=weather,
        reference=reference,
        corrections=corrections(
            shifts,
            left_out,
            covered=days_without_pyranometer,
            wandered=days_of([finding for finding in wandering if finding.channel == "poa"]),
            stalled=days_of(stalled_trackers),
            detached=days_of(detached_findings),
            storage=days_of(batteries),
        ),
        days=days,
        best_yield=_best_yield(days, bool(totals["is_coarse"].any()), plant),
        pyranometers=len(reference.gains) or len(pyranometers),
        temperature_note=_temperature_note(detached_findings, weather, columns, plant),
        findings=[*detached_findings, *covered, *dead_findings, *wandering, *batteries],
    )


def _covered_and_dead(
    days: pl.DataFrame, yields: pl.DataFrame, source: str | None, plant: Plant
) -> tuple[list[Finding], list[tuple[str, Finding]]]:
    """The findings on covered pyranometers, and those on failed ones with their sensors, with each fault named once.

    Snow on a sensor also leaves it too dark for the plant, and a dead one is also too dark for its peers. A failure
    that lies wholly within covered days is taken for cover. Any other failure replaces the cover that it overlaps.
    """
    covered = list(covered_sensor(days, source)) if source in ("poa", "ghi") else []
    covered_days = set(days_of(covered))
    dead = [
        (sensor, finding)
        for sensor, finding in failed_pyranometers(yields, plant)
        if not covered_days.issuperset(days_of([finding]))
    ]
    dead_days = set(days_of([finding for _, finding in dead]))
    return [finding for finding in covered if dead_days.isdisjoint(days_of([finding]))], dead


def _on(days: Sequence[date]) -> pl.Expr:
    return pl.col("day").is_in(pl.Series(days, dtype=pl.Date).implode())


def _temperature_source(measured: int, air: int, plant: Plant) -> str | None:
    """Where the module's temperature comes from, going by how many bright records have it `measured`, or the `air`."""
    if plant.tracking.module_temperature != "auto":
        return plant.tracking.module_temperature
    return "measured" if measured and measured >= _MIN_MODULE_SHARE * air else "modelled" if air else None


def _temperature_note(
    detached: Sequence[Finding], weather: Weather, columns: Sequence[str], plant: Plant
) -> str | None:
    instead = "the thermal model" + ("" if "t_ambient" in plant.channels else ", from the module at night,")
    if weather.temperature == "measured" and weather.attached_sensors(columns):
        instead = "the other module sensors"
    return f"{' '.join(fault.message for fault in detached)} Trends use {instead} throughout." if detached else None


def _best_yield(days: pl.DataFrame, is_coarse: bool, plant: Plant) -> float:
    """The yield of the plant's good days, to two digits: as a share of `dc_kw`, or without that in kW for 1000 W/m²."""
    best = days["top_yield"].quantile(_BEST_QUANTILE)
    if plant.system.dc_kw and (is_coarse or not best or best < _MIN_YIELD_SHARE * plant.system.dc_kw):
        return _DEFAULT_YIELD_SHARE
    return float(f"{(best or 0) / (plant.system.dc_kw or 1):.2g}")
