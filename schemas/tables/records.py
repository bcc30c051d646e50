"""Record-level tables, and what is known about the files behind them."""

import polars as pl

from pvfleet.schemas.base import HOUR
from pvfleet.schemas.channels import CHANNELS, RECORD_CHANNELS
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
    sensors_of,
    table,
    text,
    typed,
)

_INTERVAL = {
    "time": instant("Start of the interval"),
    "seconds": typed(pl.Int32, "Length of the interval"),
}
_UP_TO_AN_HOUR = holds("intervals last 1 s to 1 h", pl.col("seconds").is_between(1, HOUR))
_IN_ORDER = holds("times increase", pl.col("time") > pl.col("time").shift(1))
CHANNEL_COLUMNS = {name: reading(f"{CHANNELS[name].description}, {CHANNELS[name].unit}") for name in RECORD_CHANNELS}

READINGS = Table(
    "readings",
    "What each file says, in UTC and standard units, with a column <channel>:<name> per sensor.",
    {**_INTERVAL, "file": text("The file that the row came from; null where files share rows", required=False)},
    checks=[_UP_TO_AN_HOUR, ALL_FINITE],
    by_month=True,
    is_wide=True,
)

READING_FILES = Table(
    "reading_files",
    "Where files share the rows of readings, as with a file for each inverter: which readings came from which file.",
    {
        "file": text("Path, relative to the plant file"),
        "sensor": text("Its column in the readings"),
        "first_row": count("Counted from 0, in the readings of the same month and source"),
        "rows": count("How many, from there on"),
    },
    by_month=True,
)

SENSORS = table(
    "sensors",
    "Each column that was read as a sensor.",
    {
        "source": count("Position in the plant file's scada list"),
        "id": text("Its column in the readings"),
        "sensor": text("Its column in the records: <channel>:<name>"),
        "unit": text("The unit that its files were taken to have"),
    },
    key=["sensor"],
)

SOURCE_FILES = table(
    "source_files",
    "Each input file that was read.",
    {
        "role": text("Its place in the plant file"),
        "file": text("Path, relative to the plant file"),
        "sha256": text("Hash of its content"),
        "form": text("How it was read", required=False),
        "rows": count("Records taken from it"),
        "first_day": day("First day with data", required=False),
        "last_day": day("Last day with data", required=False),
    },
    key=["role", "file"],
)

VANISHED = table(
    "vanished_files",
    "Exports that were read once, and had days that no file has now.",
    {name: SOURCE_FILES.columns[name] for name in ("role", "file", "sha256", "first_day", "last_day")}
    | {"channel": text("One that it had, or null for any", required=False)},
)

MODEL_LIMITS = {"power": (-1e7, 1e8), "irradiance": (-50, 2000), "temperature": (-90, 120), "speed": (-1, 100)}
_BRIGHT, _ABOVE_DIFFUSE_PCT = 400, 1.0


def default_shade_threshold() -> pl.Expr:
    """In percent. Diffuse light is shaded in every hour, so a loss with it must exceed that of the best hours."""
    best = pl.col("shade_pct").filter(pl.col("poa") >= _BRIGHT).quantile(0.1).fill_null(0)
    return pl.when(pl.col("shade_has_diffuse").any()).then(best + _ABOVE_DIFFUSE_PCT).otherwise(0.0)


MODEL_HOURS = table(
    "model_hours",
    "The simulation's output.",
    {
        "time": typed(pl.Datetime("us"), "Start of the interval in the model's year, standard time"),
        "seconds": _INTERVAL["seconds"],
        "power": number("AC power, kW"),
        "inverter_power": number("AC power at the inverters, kW"),
        "poa": number("Front irradiance, W/m²", *MODEL_LIMITS["irradiance"]),
        "poa_rear": number("Rear irradiance, W/m²", *MODEL_LIMITS["irradiance"]),
        "ghi": number("Global horizontal irradiance, W/m²", *MODEL_LIMITS["irradiance"]),
        "t_ambient": number("Air temperature, °C", *MODEL_LIMITS["temperature"]),
        "t_module": number("Module temperature, °C", *MODEL_LIMITS["temperature"]),
        "wind": number("Wind speed, m/s", *MODEL_LIMITS["speed"]),
        "humidity": number("Relative humidity, as a share"),
        "water_cm": number("Precipitable water"),
        "section": text("The section that it is for; null for the whole plant", required=False),
        "at_inverter": boolean("Power is that of the inverters, for want of that at the grid"),
        "shaded": boolean("Direct light is shaded; null if the file cannot tell", required=False),
        "shade_pct": number("The share of the irradiance that shade takes, in percent"),
        "shade_has_diffuse": boolean("That share includes diffuse light, as ShdLoss does"),
        "unavailable": boolean("The model has the plant down, or under snow"),
        "poa_is_net": boolean("Front irradiance is what is left after shading and soiling"),
        "rear_is_shaded": boolean("Rear irradiance is what is left after the structure's shade"),
        "limited": boolean("The inverter or grid limits power; null if the file cannot tell", required=False),
        "soiling_pct": number("The share of the irradiance that soiling takes; null if the file cannot tell"),
        "poa_of_subarrays": number("The mean front irradiance of several subarrays, of which poa is the first's"),
    },
)

RECORDS = Table(
    "records",
    "All sources on one timeline. Each channel is the sum or the mean of its sensors that have no flag.",
    {
        **_INTERVAL,
        "record_start": instant("Start of the longest logged record that covers this row"),
        "record_seconds": typed(pl.Int32, "Length of that record"),
        **CHANNEL_COLUMNS,
        "filled": boolean("Power or irradiance is interpolated"),
    },
    checks=[
        _UP_TO_AN_HOUR,
        ALL_FINITE,
        holds(
            "rows do not overlap", pl.col("time").to_physical().diff(-1) <= pl.col("seconds").cast(pl.Int64) * -(10**6)
        ),
    ],
    by_month=True,
    beside=sensors_of(
        "record_sensors",
        "For each record, every sensor's flags in flag:<channel>:<name>, and its value if not that of readings.",
        {"time": _INTERVAL["time"]},
        by_month=True,
    ),
)

INTERVALS = Table(
    "intervals",
    "Means over 15 minutes, or the logging interval if longer, with energy sums taken at full resolution.",
    {
        **_INTERVAL,
        "day": day("Day in site time"),
        **CHANNEL_COLUMNS,
        "power_sd": reading("Standard deviation of power within the interval, kW"),
        "poa_sd": reading("Standard deviation of irradiance within the interval, W/m²"),
        "power_peak": reading("Highest power reading, kW"),
        "energy_kwh": reading("Sum of valid power records"),
        "dc_energy_kwh": reading("Sum of valid DC power records"),
        "irradiation_kwh_m2": reading("Sum of valid in-plane irradiance records"),
        "pr_energy_kwh": reading("Energy of the records that count towards PR"),
        "pr_irradiation_kwh_m2": reading("Irradiation of the records that count towards PR"),
        "paired_seconds": reading("Time with both power and irradiance valid"),
        "power_seconds": reading("Time with valid power"),
        "energy_seconds": reading("Time whose energy is known, weighted by the share of inverters that report"),
        "counter_energy_kwh": reading("Energy that only the energy channel shows"),
        "partial_energy_kwh": reading("Energy of the inverters that report while others do not"),
        "filled_seconds": reading("Time with power or irradiance interpolated"),
    },
    checks=[
        _UP_TO_AN_HOUR,
        _IN_ORDER,
        ALL_FINITE,
        holds(
            "irradiation is not negative", (pl.col("irradiation_kwh_m2") >= 0) & (pl.col("pr_irradiation_kwh_m2") >= 0)
        ),
    ],
    by_month=True,
    beside=sensors_of(
        "interval_sensors",
        "For each interval, every sensor's mean and all of its flags.",
        {"time": _INTERVAL["time"]},
        by_month=True,
    ),
)

BRIEF_STOPS = table(
    "brief_stops",
    "The quarter hours in a part of which the plant or an inverter stood still.",
    {
        "time": _INTERVAL["time"],
        "day": day("Day in site time"),
        "sensor": text("The inverter, or null for the plant", required=False),
        "time_share": number("The part of the quarter hour", 0, 1, required=True),
    },
)

FINDINGS = table(
    "findings",
    "What is wrong with the data or the plant, in plain words.",
    {
        "kind": text("Such as clock_shift or sensor_drift"),
        "channel": text("The channel concerned", required=False),
        "sensor": text("The sensor, inverter or file concerned", required=False),
        "first_day": day("First day affected", required=False),
        "last_day": day("Last day affected", required=False),
        "message": text("What was seen, and what to do"),
        "event_id": text("The id of the event that it is about", required=False),
    },
    checks=[holds("days are in order", pl.col("first_day") <= pl.col("last_day"))],
)

CONFLICTS = table(
    "conflicts",
    "Intervals on which overlapping files disagree.",
    {"source": count("Position in the scada list"), "day": day("Day"), "intervals": count("How many")},
    key=["source", "day"],
)
