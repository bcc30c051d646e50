"""Tables of inverter evaluation."""

import polars as pl

from pvfleet.schemas.tables.base import boolean, count, holds, number, table, text

_INVERTER = {"inverter": text("The name under inverter_tests, or in the field its power column")}
_NOTE = {"note": text("Why there is no value, or what to bear in mind", required=False)}

EFFICIENCY = table(
    "inverter_efficiency",
    "Each inverter's summary efficiencies, from the laboratory and by year from the field.",
    {
        **_INVERTER,
        "condition": text("The test condition, all, or field and a year"),
        "metric": text("Such as cec, european, peak, nominal_average, site_weighted or energy_weighted"),
        "efficiency": number("As a fraction", 0, 1.02),
        **_NOTE,
    },
    key=["inverter", "condition", "metric"],
    checks=[holds("no value has its reason", pl.col("efficiency").is_not_null() | pl.col("note").is_not_null())],
)

CURVES = table(
    "inverter_curves",
    "Efficiency at each power level: Table 5-3 of the Sandia protocol, and the same by year from the field.",
    {
        **_INVERTER,
        "condition": text("The test condition, or field and a year"),
        "temperature_c": number("Air temperature of the test"),
        "level_pct": number("Nominal power level", 0, required=True),
        "measured_level_pct": number("Level that was reached"),
        "readings": count("How many were averaged"),
        "dc_kw": number("Mean DC power"),
        "ac_kw": number("Mean AC power"),
        "dc_voltage_v": number("Mean DC voltage"),
        "efficiency": number("Mean AC over mean DC power", 0, 1.05),
        "in_tolerance": boolean("The level is within Table 5-4", required=False),
        "foldback": boolean("The inverter limited its power", required=False),
        "outliers": count("Readings beyond three sigma. They stay in the mean", required=False),
    },
    key=["inverter", "condition", "level_pct"],
)

RESULTS = table(
    "inverter_results",
    "Every other reported value of the Sandia protocol and IEC TS 63156, the fitted model, and derating in the field.",
    {
        **_INVERTER,
        "test": text("The key of the log, sandia_model or field_derating"),
        "condition": text("The test condition, step or day, or all"),
        "metric": text("What was measured"),
        "value": number("In unit"),
        "unit": text("Empty for a ratio"),
        **_NOTE,
    },
    key=["inverter", "test", "condition", "metric"],
    checks=[holds("no value has its reason", pl.col("value").is_not_null() | pl.col("note").is_not_null())],
)

TRACES = table(
    "inverter_traces",
    "The logs, thinned out for charts.",
    {**_INVERTER, "test": text("The key of the log"), "series": text("The line"), "x": number("x"), "y": number("y")},
)
