"""Tables of how a plant and its sensors operated, on which the long-term analyses rest."""

import polars as pl

from pvfleet.schemas.tables.base import (
    ALL_FINITE,
    Table,
    boolean,
    count,
    day,
    holds,
    instant,
    number,
    reading,
    table,
    text,
    typed,
)
from pvfleet.schemas.tables.performance import IRRADIANCE_SOURCE
from pvfleet.schemas.tables.records import INTERVALS

DAY_COLUMN = {"day": day("Day in site time")}
_FROM_INTERVALS = (
    "seconds",
    "power",
    "power_sd",
    "poa_sd",
    "t_ambient",
    "wind",
    "pr_energy_kwh",
    "pr_irradiation_kwh_m2",
)
_SUMMED = (
    "counter_energy_kwh",
    "partial_energy_kwh",
    "dc_energy_kwh",
    "irradiation_kwh_m2",
    "paired_seconds",
    "filled_seconds",
)
REASON_COLUMN = {"reason": text("Why there is no result", required=False)}
_START = {"time": instant("Start of the interval")}
_DOWN = {"down_share": reading("The part of the plant that is down")}
_DOWN_IS_A_SHARE = holds("shares are within 0 and 1", pl.col("down_share").is_between(0, 1))

_OF_THE_MODEL = {
    "shape": reading("The healthy plant's yield at this place of the sun and under this sky, over its median"),
    "lasting_shape": reading("The mean of shape over the years that are complete"),
    "shade": reading("The share of the power that regular shade takes"),
    "healthy_kw": reading("What the plant as it then was would make without any fault or curtailment"),
    "down_kw": reading("Lost while inverters or the plant were down"),
    "snow_kw": reading("Lost under snow"),
    "curtailed_kw": reading("Lost to a limit below the clipping limit"),
}

STATES = Table(
    "states",
    "For each quarter hour, what the healthy plant would do, and what held it back.",
    {
        **_START,
        **_DOWN,
        "brief_share": reading("What stops within the quarter hour add to down_share"),
        "excused_share": reading("The part of the plant that is down, and excused by the log"),
        "plateau_kw": reading("The level at which a limit holds power, if one does"),
        "is_declared_down": boolean("The event log has an outage"),
        "is_unclear": boolean("It is near a moving limit, or in a declared outage that no inverter shows"),
        "seconds": INTERVALS.columns["seconds"],
        "inferred_share": reading("The part of the plant that counts as down, though no reading shows it so"),
        "snowed_share": reading("The part of the plant that stands still under snow, and does not count as down"),
        "dropped_share": reading("The part of the power that a sudden drop takes while no inverter reports"),
        "is_snow": boolean("Snow lies on the modules on this day"),
        "scatter": reading("The standard deviation of ln power around the healthy plant's, under this sky"),
        "is_seen": boolean("The sun shines, and the meter or an inverter reports"),
        **_OF_THE_MODEL,
    },
    checks=[ALL_FINITE, _DOWN_IS_A_SHARE],
    by_month=True,
)

DEVICE_STATES = Table(
    "device_states",
    "For each quarter hour of daylight, every device that was not running normally.",
    {
        **_START,
        "seconds": INTERVALS.columns["seconds"],
        **DAY_COLUMN,
        "equipment": text("The device's id; null for the plant", required=False),
        "state": text("What it does", "down", "silent", "curtailed", "snow", "weak", "stowed", "derated"),
        "share": number("The part of the plant's power that this concerns", 0, 1, required=True),
        "time_share": number("The part of the interval for which it lasts", 0, 1, required=True),
        "lost_kwh": number("What the meter would have gained; null if that is not known"),
        "lost_kw": number("The same as power, and as in the columns of states"),
        "power": reading("The power of the plant or the weak inverter, kW"),
        "weak_since": day("For a weak device, the first day of that spell", required=False),
        "cause": text("Why it is weak, if the data says", required=False),
        "remark": text("What shows that", required=False),
        "evidence": text(
            "reading, meter, shared (by the meter, among several), presumed (from its last reading), order, "
            "log or model",
            *("reading", "meter", "shared", "presumed", "order", "log", "model"),
        ),
    },
    by_month=True,
)

JUDGED_DAYS = table(
    "judged_days",
    "What the whole history says of each day with light.",
    {
        **DAY_COLUMN,
        "snow": boolean("Snow lay on the modules"),
        "dropped": number("The part of the plant's yield that is missing after a sudden drop", 0, 1),
        "inferred_outage": number("The same, where it has the shape of an outage and no inverter reports", 0, 1),
        "shortfall": number("The same, where it is plain and has no known shape", 0, 1),
        "level": number("The healthy plant's power over nominal power times shape", 0),
        "ceiling_kw": number("The clipping limit"),
        "availability_tracker": number("The trackers' share of time within 5° of their target", 0, 1),
        "dc_in_service": number("The share of the watched DC capacity that no fault has taken", 0, 1),
    },
    key=["day"],
)

PEER_DAYS = table(
    "peer_days",
    "Each inverter's day against its peers.",
    {
        "inverter": text("Its id"),
        **DAY_COLUMN,
        "energy_kwh": number("What it made in sunshine"),
        "relative": number("Its yield over its peers', where 1 is its healthy level and 0 is down"),
        "relative_running": number("The same for the time in which it ran, and no limit held the plant"),
        "sound": number("Its healthy power over what its size and its peers make likely"),
        "weak_since": day("The first day of the spell of underperformance that it lies in", required=False),
        "cause": text("Why, going by the shape of its loss", required=False),
    },
)

CORRECTIONS = table(
    "corrections",
    "The days on which a clock, a sensor or the trackers were wrong.",
    {
        **DAY_COLUMN,
        "power": number("Minutes by which the meter's clock is ahead", required=True),
        "inverter_power": number("The same for the inverters", required=True),
        "weather": number("The same for the weather station", required=True),
        "unsettled": boolean("A clock's error is not known"),
        "covered": boolean("A pyranometer is covered, or has failed"),
        "wandered": boolean("A plane's only pyranometer is dirty or out of line"),
        "detached": boolean("A module sensor is off its module"),
        "stalled": boolean("The trackers stand still"),
        "storage": boolean("A battery takes and gives power behind the meter"),
        "left_out": typed(pl.List(pl.String), "The sensors that are left out on this day"),
    },
    key=["day"],
)

CLOCK_SHIFTS = table(
    "clock_shifts",
    "The errors of clocks that tracking estimated and took out. Declared ones are not here.",
    {
        "clock": text("power, inverter_power or weather", "power", "inverter_power", "weather"),
        "first_day": day("First day of the stretch"),
        "last_day": day("Last day of the stretch"),
        "minutes": number("How far the stamps were ahead; null for days that could not be settled"),
    },
)


BASELINE = table(
    "baseline",
    "What holds for the whole history: the steady sensors, the inverters' sizes, the clipping limit and the daylight.",
    {"json": text("All of that")},
)

OPERATING = Table(
    "operating",
    "Quarter-hour records in daylight, with the nameplate for their weather, and what held the plant back.",
    {
        **_START,
        **DAY_COLUMN,
        **{name: INTERVALS.columns[name] for name in _FROM_INTERVALS},
        "poa": reading("In-plane irradiance, measured or estimated, W/m²"),
        "irradiance": reading("The same from the steady sensors, plus rear times bifaciality"),
        "nominal_kw": reading("The nameplate at this irradiance and module temperature"),
        **_DOWN,
        "ceiling_kw": reading("The clipping limit of the plant's size on that day"),
        "limit": text("clipping or curtailment, if power is held down", required=False),
        "is_coarse": boolean("Power comes from a counter whose ticks are large against it"),
        "usable": boolean("The plant runs freely in good irradiance"),
        "stand_in": text("ghi or satellite, where irradiance is not from the plant's first source", required=False),
        **{name: INTERVALS.columns[name] for name in ("paired_seconds", "poa_rear")},
        "t_module": reading("The module temperature that the corrected PRs use, °C"),
        "expected_kw": reading("The power to expect in this weather"),
        "excused_share": STATES.columns["excused_share"],
        **_OF_THE_MODEL,
        **{name: STATES.columns[name] for name in ("inferred_share", "snowed_share", "dropped_share")},
    },
    checks=[ALL_FINITE, _DOWN_IS_A_SHARE],
    by_month=True,
)

DAILY_SUMS = Table(
    "daily_sums",
    "For every day, the sums that add up to the figures of any period. Each ratio has its own pair.",
    {
        **DAY_COLUMN,
        **{name: INTERVALS.columns[name] for name in _SUMMED},
        "energy_kwh": reading("All energy that is known, kWh"),
        "energy": reading("Energy of the records that count towards PR, kWh"),
        "irradiation": reading("Their irradiation, kWh/m²"),
        "temperature": reading("Their irradiation times module temperature"),
        "rear": reading("Their rear irradiation, kWh/m²"),
        "expected": reading("Their expected energy, kWh"),
        **{
            f"{name}_energy": reading(f"The part of energy whose records have a value for {name}")
            for name in ("temperature", "rear", "expected")
        },
        **{
            f"{name}_irradiation": reading(f"The same part of irradiance for {name}")
            for name in ("temperature", "rear", "expected", "dc_power")
        },
        "expected_down": reading("The part of expected that fell in outages"),
        "sunny": reading("Seconds of sunshine with valid data"),
        "sunny_down": reading("The part of them in outages, weighted by capacity"),
        "sunny_excused": reading("The part of sunny_down that the log excuses"),
        "expected_excused": reading("The part of expected_down that the log excuses"),
        **{
            f"{source}_irradiation": reading(f"The part of irradiation that comes from {source}, as a stand-in")
            for source in ("ghi", "satellite")
        },
        "modelled_irradiation": reading("The part of irradiation for which the thermal model stands in for a sensor"),
        "unreported_irradiation": reading("Irradiation left out for silent inverters of a plant without a meter"),
        "counter_excess_kwh": reading("What the energy channel shows beyond power, where both are whole"),
        "stood_still": reading("Share of the daylight that lacks power or irradiance, in which the plant made nothing"),
        "partly_down": reading("The same share for inverters that were down, weighted by capacity"),
        "irradiance_coverage": reading("Share of the daylight with valid irradiance"),
        "lit": reading("Records that count towards PR"),
        "impossible": reading("Records lost to a reading out of range"),
        "usable": reading("Records in which the plant ran freely"),
        "daylight_coverage": reading("Share of the daylight with valid power and irradiance"),
        "energy_coverage": reading("Share of the daylight with known energy"),
        "least_irradiation": reading("The least irradiation that redundant sensors allow, kWh/m²"),
        "most_irradiation": reading("The most"),
        **{
            f"{name}{part}": reading(about.format(name))
            for name in ("availability_tracker", "dc_in_service")
            for part, about in (("_seen", "sunny, if the day shows {}"), ("_sum", "That times {}"))
        },
        "meter_ratio": reading("The meter's power over the inverters'"),
    },
    checks=[ALL_FINITE],
)

BASIS = table(
    "tracking_basis",
    "What a plant's long-term results rest on.",
    {
        **IRRADIANCE_SOURCE,
        "irradiance_note": text("Sensors left out, or the orientation taken", required=False),
        "sensor_doubt_pct_per_year": number("Standard error of the irradiance reference's drift", 0),
        "rear_weight": number("What rear irradiance counts for; 0 if it is not used", 0, 1),
        "module_temperature": text("measured or modelled", "measured", "modelled", required=False),
        "reference_temperature_c": number("For pr_annual_eq"),
        "expected_from": text("channel, model or nameplate", "channel", "model", "nameplate", required=False),
        "ceiling_kw": number("The power at which the plant clips, at its latest size", 0),
        "first_day": day("First day with data", required=False),
        "last_day": day("Last day with data", required=False),
        **REASON_COLUMN,
        "clock_note": text("Which clock was realigned, and on how many days", required=False),
        "temperature_note": text("Module sensors left out, and what stands in", required=False),
        "pyranometers": count("How many sensors the irradiance rests on", required=False),
    },
)

DAILY_YIELD = table(
    "daily_yield",
    "Each day's output relative to nameplate, irradiance and temperature.",
    {
        **DAY_COLUMN,
        "normalized": number("From the records in which the plant ran freely", 0),
        "plain": number("As the year-on-year method computes it", 0),
        "weight": number("Irradiation of the free records, kWh/m²", 0),
        "standard_error": number("Of ln normalized, if the records' errors were independent", 0),
        "mean_irradiance": number("Their irradiance-weighted irradiance, W/m²", 0),
        "mean_log_irradiance": number("The same mean of its logarithm"),
        "mean_t_module": number("Their irradiance-weighted module temperature, °C"),
        "dropped": number("The part of the plant that seems to be off, going by a sudden drop", 0, 1),
        "limited": number("1 if the day's brighter records were near a limit and left out", 0, 1),
        "snow": boolean("Snow lay on the modules"),
        "in_plane": number("In-plane irradiation of the records that have horizontal irradiance too, kWh/m²", 0),
        "horizontal": number("Their horizontal irradiation, kWh/m²", 0),
        "peak": number("The best two hours of horizontal irradiance, or else of in-plane, W/m²", 0),
        "rain_mm": number("The day's rain, by the wettest gauge", 0),
        "heating": number("The module's rise above the air, over that of the thermal model"),
    },
    key=["day"],
)

INVERTER_YIELD = table(
    "inverter_yield",
    "Each inverter's daily output.",
    {
        "inverter": text("Its id, or its column if it has several"),
        **DAY_COLUMN,
        "plain": number("Relative to irradiance and temperature, as the year-on-year method computes it", 0),
        "share": number("Its power over the plant's, in the records of the plant's normalised yield", 0),
        "weak_since": PEER_DAYS.columns["weak_since"],
    },
)
