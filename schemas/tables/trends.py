"""Tables of the long-term analyses."""

import pandera.polars as pa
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

_DAY = {"day": day("Day in site time")}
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
_REASON = {"reason": text("Why there is no result", required=False)}
_RATE = {
    "rate_pct_per_year": number("Change of output, in percent of its first level; negative is loss"),
    "low95": number("Lower end of its 95 % interval"),
    "high95": number("Upper end of its 95 % interval"),
    "days": count("Days that it rests on"),
}
_HAS_RATE = [
    holds("a rate or a reason", pl.col("rate_pct_per_year").is_not_null() | pl.col("reason").is_not_null()),
    holds("the interval holds the rate", pl.col("rate_pct_per_year").is_between("low95", "high95")),
]

_START = {"time": instant("Start of the interval")}
_DOWN = {"down_share": reading("The part of the plant that is down")}
_DOWN_IS_A_SHARE = holds("shares are within 0 and 1", pl.col("down_share").is_between(0, 1))

STATES = Table(
    "states",
    "For each quarter hour, what held the plant back.",
    {
        **_START,
        **_DOWN,
        "excused_share": reading("The part of the plant that is down, and excused by the log"),
        "plateau_kw": reading("The level at which a limit holds power, if one does"),
        "is_declared_down": boolean("The event log has an outage"),
        "is_unclear": boolean("It is near a moving limit, or in a declared outage that no inverter shows"),
    },
    checks=[ALL_FINITE, _DOWN_IS_A_SHARE],
    by_month=True,
)

OUTAGES = table(
    "outages",
    "The days on which the plant or an inverter was down, or an inverter silent, for an hour or more.",
    {
        "kind": text("What was seen", "plant_down", "inverter_down", "inverter_unsure", "inverter_silent"),
        "sensor": text("The inverter", required=False),
        **_DAY,
        "seconds": count("How long in sunshine"),
    },
)

INVERTERS_DOWN = table(
    "inverters_down",
    "The quarter hours in which an inverter was down while others ran.",
    {
        **_START,
        "inverter": text("Its column"),
        "part": number("Its part of that quarter hour's outage", 0, 1, required=True),
        "is_unsure": boolean("The meter shows that only some of the silent inverters were down"),
    },
)

CORRECTIONS = table(
    "corrections",
    "The days on which a clock, a sensor or the trackers were wrong.",
    {
        **_DAY,
        "power": number("Minutes by which the meter's clock is ahead", required=True),
        "inverter_power": number("The same for the inverters", required=True),
        "weather": number("The same for the weather station", required=True),
        "unsettled": boolean("A clock's error is not known"),
        "covered": boolean("The pyranometer is covered"),
        "detached": boolean("A module sensor is off its module"),
        "stalled": boolean("The trackers stand still"),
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


def _list_of(about: str, **fields: type[pl.DataType]) -> pa.Column:
    return typed(pl.List(pl.Struct(fields)), about)


BASELINE = table(
    "baseline",
    "What holds for the whole history: the steady sensors, the clipping limit, the daylight and the filters' levels.",
    {
        "orientation": count("Where in-plane irradiance is estimated: which of the candidates", required=False),
        "roughness": number("The most that a clear day's power may have, without any irradiance sensor"),
        "gains": _list_of("Each steady pyranometer's level against the others", sensor=pl.String, gain=pl.Float64),
        "rear_weight": number("What rear irradiance counts for", 0, 1),
        "module_temperature": text("measured or modelled", "measured", "modelled", required=False),
        "mean_wind": number("It stands in for missing readings, m/s"),
        "detached": typed(pl.List(pl.String), "Module sensors that came off at some time"),
        "sizes": _list_of(
            "From each change of size: the clipping limit, and the best free power over nominal power",
            first_day=pl.Date,
            clipping_kw=pl.Float64,
            best=pl.Float64,
        ),
        "year_on_year": _list_of(
            "Of the meter and each inverter, the high power and the usual yield that this method filters by",
            name=pl.String,
            high=pl.Float64,
            usual=pl.Float64,
        ),
        "daylight": typed(pl.List(pl.Int64), "The usually bright hours, numbered by month and UTC hour"),
        "irradiance_note": text("Sensors left out, or the orientation taken", required=False),
        "temperature_note": text("Module sensors left out, and what stands in", required=False),
        "pyranometers": count("How many sensors the irradiance rests on"),
        "sensor_doubt_pct_per_year": number("Standard error of the irradiance reference's drift", 0),
        "first_day": day("First day with data", required=False),
        "last_day": day("Last day with data", required=False),
    },
)

OPERATING = Table(
    "operating",
    "Quarter-hour records in daylight, with the nameplate for their weather, and what held the plant back.",
    {
        **_START,
        **_DAY,
        **{name: INTERVALS.columns[name] for name in _FROM_INTERVALS},
        "poa": reading("In-plane irradiance, measured or estimated, W/m²"),
        "irradiance": reading("The same from the steady sensors, plus rear times bifaciality"),
        "nominal_kw": reading("The nameplate at this irradiance and module temperature"),
        **_DOWN,
        "ceiling_kw": reading("The clipping limit of the plant's size on that day"),
        "limit": text("clipping or curtailment, if power is held down", required=False),
        "is_coarse": boolean("Power comes from a counter whose ticks are large against it"),
        "usable": boolean("The plant runs freely in good irradiance"),
    },
    checks=[ALL_FINITE, _DOWN_IS_A_SHARE],
    by_month=True,
)

DAILY_SUMS = Table(
    "daily_sums",
    "For every day, the sums that add up to the figures of any period. Each ratio has its own pair.",
    {
        **_DAY,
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
            for name in ("temperature", "rear")
        },
        "expected_down": reading("The part of expected that fell in outages"),
        "sunny": reading("Seconds of sunshine with valid data"),
        "sunny_down": reading("The part of them in outages, weighted by capacity"),
        "sunny_excused": reading("The part of sunny_down that the log excuses"),
        "expected_excused": reading("The part of expected_down that the log excuses"),
        "counter_excess_kwh": reading("What the energy channel shows beyond power, where both are whole"),
        "counter_stopped": reading("Share of the daylight without power in which the counter stood still"),
        "irradiance_coverage": reading("Share of the daylight with valid irradiance"),
        "lit": reading("Records that count towards PR"),
        "impossible": reading("Records lost to a reading out of range"),
        "usable": reading("Records in which the plant ran freely"),
        "daylight_coverage": reading("Share of the daylight with valid power and irradiance"),
        "energy_coverage": reading("Share of the daylight with known energy"),
        "least_irradiation": reading("The least irradiation that redundant sensors allow, kWh/m²"),
        "most_irradiation": reading("The most"),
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
        "expected_from": text("model or nameplate", "model", "nameplate", required=False),
        "ceiling_kw": number("The power at which the plant clips, at its latest size", 0),
        "first_day": day("First day with data", required=False),
        "last_day": day("Last day with data", required=False),
        **_REASON,
        "clock_note": text("Which clock was realigned, and on how many days", required=False),
        "temperature_note": text("Module sensors left out, and what stands in", required=False),
        "pyranometers": count("How many sensors the irradiance rests on", required=False),
    },
)

DAILY_YIELD = table(
    "daily_yield",
    "Each day's output relative to nameplate, irradiance and temperature.",
    {
        **_DAY,
        "normalized": number("From the records in which the plant ran freely", 0),
        "plain": number("As the year-on-year method computes it", 0),
        "weight": number("Irradiation of the free records, kWh/m²", 0),
        "mean_irradiance": number("Their irradiance-weighted irradiance, W/m²", 0),
        "mean_log_irradiance": number("The same mean of its logarithm"),
        "mean_t_module": number("Their irradiance-weighted module temperature, °C"),
        "dropped": number("The part of the plant that seems to be off, going by a sudden drop", 0, 1),
        "inferred_outage": number("The same, where no inverter data says otherwise", 0, 1),
        "unwatched": boolean("For most of the day, no inverter gave a reading"),
        "limited": number("1 if the day's brighter records were near a limit and left out", 0, 1),
        "snow": boolean("Snow lay on the modules"),
        "in_plane": number("In-plane irradiation of the records that have horizontal irradiance too, kWh/m²", 0),
        "horizontal": number("Their horizontal irradiation, kWh/m²", 0),
        "peak": number("The best two hours of horizontal irradiance, or else of in-plane, W/m²", 0),
        "heating": number("The module's rise above the air, over that of the thermal model"),
    },
    key=["day"],
)

INVERTER_YIELD = table(
    "inverter_yield",
    "Each inverter's daily output, as the year-on-year method computes it.",
    {"inverter": text("Its column"), **_DAY, "plain": number("Relative to irradiance and temperature", 0)},
)

INVERTER_DAYS = table(
    "inverter_days",
    "Each inverter's daily sums over its valid records in sunshine.",
    {
        "inverter": text("Its column"),
        **_DAY,
        "energy_kwh": number("Its energy"),
        "nominal_kwh": number("The plant's nameplate energy in the same records"),
        "running_kwh": number("Its energy while it ran, and no limit held the plant"),
        "running_nominal_kwh": number("The plant's nameplate energy in those records"),
        "running_hours": number("Their length"),
    },
)

TREND_FIT = table(
    "trend_fit",
    "The joint fit of trend, season, weather and soiling, day by day.",
    {
        **_DAY,
        "corrected": number("Output without season, weather and soiling, relative to the first day's trend", 0),
        "trend": number("The headline's straight line, on the same scale", 0),
        "level": number("The fitted level with its bends and steps, on the same scale", 0),
        "steps": number("The factor that the steps so far make", 0),
        "soiling_ratio": number("The fitted soiling", 0, 1),
        "cleaning": number("Chance that the plant was cleaned since the day before", 0, 1),
    },
    key=["day"],
)

JOINT_RATE = table(
    "joint_rate",
    "The joint fit's rate, in one row.",
    {**_RATE, **_REASON, "note": text("What was taken out of the rate", required=False)},
    checks=_HAS_RATE,
)

DEGRADATION = table(
    "degradation",
    "The plant's degradation rate by each method.",
    {
        "method": text("joint_fit or year_on_year", "joint_fit", "year_on_year"),
        "headline": boolean("True on the one row to quote"),
        **_RATE,
        **IRRADIANCE_SOURCE,
        **_REASON,
        "note": text("What was taken out of the rate, and whether the methods disagree", required=False),
    },
    key=["method"],
    checks=_HAS_RATE,
)

DEGRADATION_BY_YEAR = table(
    "degradation_by_year",
    "The modules' level and rate in each year of the history, from the joint fit.",
    {
        "year": count("1 for the first twelve months"),
        "first_day": day("Its first day"),
        "last_day": day("Its last day; the last year has 6 to 18 months"),
        "level": number("Output in the middle of the year without steps and soiling, relative to the first year's", 0),
        "level_low95": number("Lower end of its 95 % interval", 0),
        "level_high95": number("Upper end of its 95 % interval", 0),
        "level_with_steps": number("The level times that year's mean of the steps", 0),
        **_RATE,
    },
    key=["year"],
)

DEGRADATION_STEPS = table(
    "degradation_steps",
    "The steps in output that the joint fit keeps out of the headline rate.",
    {
        "day": day("First day at the new level"),
        "earliest_day": day("It may have come this early, in days without usable data"),
        "kind": text(
            "lasting, repaired (one of two that undo each other) or serviced (ends a slow change)",
            "lasting",
            "repaired",
            "serviced",
        ),
        "size_pct": number(
            "Change of output for the same irradiance, beyond any declared change of size", required=True
        ),
        "low95": _RATE["low95"],
        "high95": _RATE["high95"],
        "chance": number("That it is real", 0, 1, required=True),
        "cause": text("plant, sensor or meter; null if nothing can tell", "plant", "sensor", "meter", required=False),
        "equipment": text("The inverters or the sensor that changed", required=False),
        "origin": text("detected or declared", "detected", "declared"),
    },
)

INVERTER_DEGRADATION = table(
    "inverter_degradation",
    "The year-on-year rate of each inverter.",
    {"inverter": text("Its column"), **_RATE, **_REASON},
    key=["inverter"],
    checks=_HAS_RATE,
)

SOILING = table(
    "soiling",
    "Daily soiling ratio: output over what the clean plant would give.",
    {
        **_DAY,
        "method": text(
            "production, station_power or station_current", "production", "station_power", "station_current"
        ),
        "soiling_ratio": number("1 is clean", 0),
        "irradiation_kwh_m2": number("The day's weight in a mean", 0),
        "reason": text("Why there is no ratio, or what makes it doubtful", required=False),
    },
    key=["day", "method"],
)

SOILING_SPELLS = table(
    "soiling_spells",
    "The stretches between cleanings, found in production data.",
    {
        "first_day": day("The day of the cleaning that began it, or the first day of data"),
        "last_day": day("The day before the next cleaning"),
        "recovered": number("Soiling ratio that the cleaning gave back"),
        "rate_pct_per_day": number("Change of the soiling ratio; negative is loss"),
        "last_ratio": number("Soiling ratio on its last day", 0, 1),
    },
    key=["first_day"],
)

LOSSES = {
    "conversion_kwh": "Lost in a new, clean plant at 25 °C: low irradiance, wiring, inverters",
    "temperature_kwh": "Lost to temperature; negative in the cold",
    "clipping_kwh": "Lost at the plant's clipping limit",
    "degradation_kwh": "Lost to ageing, below the clipping limit",
    "soiling_kwh": "Lost to soiling, below the clipping limit",
    "outage_kwh": "Lost while inverters or the plant were down, or under snow",
    "curtailment_kwh": "Lost to a limit below the clipping limit",
    "unexplained_kwh": "The rest",
}
PARTS_OF_LOSSES = {
    "snow_kwh": "The part of outage_kwh that snow caused",
    "step_kwh": "The part of unexplained_kwh that the steps of degradation_steps account for",
}
ENERGY_LOSSES = table(
    "losses",
    "Each month from nameplate to meter. nameplate_kwh less all losses is measured_kwh.",
    {
        "month": day("First day of the month"),
        "nameplate_kwh": number("Nameplate times irradiation, over the records that count towards PR", required=True),
        **{name: number(about, required=True) for name, about in LOSSES.items()},
        "measured_kwh": number("Energy of those records", required=True),
        **{name: number(about) for name, about in PARTS_OF_LOSSES.items()},
    },
    key=["month"],
    checks=[
        holds(
            "the losses add up",
            (pl.col("nameplate_kwh") - pl.sum_horizontal(*LOSSES) - pl.col("measured_kwh")).abs()
            <= 1e-6 * (1 + pl.col("nameplate_kwh")),
        )
    ],
)

LOSS_RECORDS = table(
    "loss_records",
    "The losses of each quarter hour that counts towards PR. Months and events are sums of these.",
    {
        **{
            name: OPERATING.columns[name]
            for name in ("time", "seconds", "day", "power", "poa", "down_share", "limit", "usable")
        },
        "soiling_ratio": number("The day's", 0, 1),
        "possible_kw": number("What the plant as it then was would have made without outage or curtailment"),
        "possible_kwh": number("The same as energy"),
        "down_kwh": number("Lost while inverters or the plant were down"),
        "inferred_kwh": number("Lost to an outage that only the daily yield shows"),
        **{
            name: number((LOSSES | PARTS_OF_LOSSES)[name])
            for name in ("snow_kwh", "curtailment_kwh", "soiling_kwh", "step_kwh")
        },
    },
)

CAPACITY_TREND = table(
    "capacity_trend",
    "An ASTM E2848 test for every month.",
    {
        "month": day("First day of the month"),
        "measured_kw": number("Capacity at the plant's common conditions, comparable between months"),
        "ratio": number("Measured over the model's capacity for that month, at the month's own conditions"),
        "u95_kw": number("Expanded uncertainty of measured_kw", 0),
        "u95_random_kw": number("Its random part, which is what limits a comparison of months", 0),
        "points": count("Records in the fit"),
        "rc_poa": number("The common irradiance, W/m²", 0),
        "rc_t_ambient": number("The common air temperature, °C"),
        "rc_wind": number("The common wind speed, m/s"),
        **_REASON,
    },
    key=["month"],
    checks=[holds("a capacity or a reason", pl.col("measured_kw").is_not_null() | pl.col("reason").is_not_null())],
)
