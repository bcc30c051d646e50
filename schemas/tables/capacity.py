"""The tables of a capacity test."""

import polars as pl

from pvfleet.schemas.tables.base import (
    ALL_FINITE,
    count,
    holds,
    instant,
    number,
    reading,
    table,
    text,
    typed,
    wide_table,
)
from pvfleet.schemas.tables.records import CHANNEL_COLUMNS

_TEST = {"test": text("The test's name in the plant file")}
_SIDE = {"side": text("Measured data or the model", "measured", "model")}
_REASON = {"reason": text("Why there is no result", required=False)}
_CONDITIONS = {
    "rc_poa": number("Reporting irradiance, W/m²", 0),
    "rc_t_ambient": number("Reporting air temperature, °C"),
    "rc_wind": number("Reporting wind speed, m/s"),
}

TEST_RECORDS = wide_table(
    "test_records",
    "Every interval of each test, with the filter that dropped it.",
    {
        **_TEST,
        "time": instant("Start of the interval"),
        "seconds": typed(pl.Int32, "Length of the interval"),
        "irradiance": reading("The regression's E: front, plus rear times bifaciality, W/m²"),
        **CHANNEL_COLUMNS,
        "dropped_by": text("The filter that dropped it; null if it was kept", required=False),
    },
    [
        ALL_FINITE,
        holds(
            "kept records have power and irradiance",
            pl.col("dropped_by").is_not_null() | (pl.col("power") + pl.col("irradiance")).is_not_null(),
        ),
    ],
)

FILTER_COUNTS = table(
    "filter_counts",
    "What each filter removed, in the order they ran.",
    {
        **_TEST,
        **_SIDE,
        "step": count("Position in the order, from 1"),
        "filter": text("The filter's name"),
        "removed": count("Records that it dropped"),
        "remaining": count("Records left after it"),
        "ran": typed(pl.Boolean, "False if it lacked what it needs"),
        "detail": text("Its settings, or why it could not run"),
    },
    key=["test", "side", "step"],
)

CONDITIONS = table(
    "conditions",
    "The reporting conditions of each test.",
    {**_TEST, "rc_method": text("How they were chosen"), **_CONDITIONS, **_REASON},
    key=["test"],
)

REGRESSIONS = table(
    "regressions",
    "P = E(a1 + a2·E + a3·Ta + a4·v) for each test and side, in kW, W/m², °C and m/s.",
    {
        **_TEST,
        **_SIDE,
        "points": count("Records in the fit"),
        "minutes": number("Time that they cover", 0),
        **{f"a{n}": number(f"Coefficient a{n}; null if the term is not in the fit") for n in (1, 2, 3, 4)},
        "wind_p_value": number("Of a4, in the fit that has it", 0, 1),
        "regression_error": number("Standard error of the fit over its mean power", 0),
        "capacity_kw": number("The fit at the reporting conditions"),
        "standard_error_kw": number("Of that capacity, taking records as independent", 0),
        "degrees_of_freedom": count("Of the residuals", required=False),
        "warnings": text("What to know about this fit", required=False),
        **_REASON,
    },
    key=["test", "side"],
    checks=[
        holds("a fit has a result or a reason", pl.col("capacity_kw").is_not_null() | pl.col("reason").is_not_null())
    ],
)

UNCERTAINTY_BUDGET = table(
    "uncertainty_budget",
    "One line for each source of uncertainty in the measured capacity.",
    {
        **_TEST,
        "source": text("What is uncertain"),
        "kind": text("Whether more data would reduce it", "random", "systematic"),
        "u95": number("Its expanded uncertainty, in its own unit", 0, required=True),
        "unit": text("That unit"),
        "sensitivity": number("kW of capacity for each unit", required=True),
        "u95_kw": number("Its share, before the root of the sum of squares", 0, required=True),
    },
    key=["test", "source"],
)

CAPACITY_TESTS = table(
    "capacity_tests",
    "The result of each capacity test.",
    {
        **_TEST,
        "method": text("The standard followed", "astm_e2848"),
        "first_day": typed(pl.Date, "First day of the test"),
        "last_day": typed(pl.Date, "Last day of the test"),
        "interval_minutes": number("Length of a record", 0),
        "points": count("Measured records in the result"),
        "model_points": count("Model records in the target", required=False),
        **_CONDITIONS,
        "measured_kw": number("Measured capacity at the reporting conditions"),
        "target_kw": number("Target capacity at the reporting conditions"),
        "ratio": number("Measured over target capacity"),
        "guarantee_pct": number("The ratio that passes, in percent", 0),
        "u95_kw": number("Expanded uncertainty of the measured capacity", 0),
        "u95_random_kw": number("Its random part", 0),
        "regression_error": number("Scatter of the measured records over their mean power", 0),
        "verdict": text("pass, fail, invalid or no_target", "pass", "fail", "invalid", "no_target"),
        "reason": text("Why the test is invalid, has no target, or fails", required=False),
        "warnings": text("What a reviewer should know, though the verdict stands", required=False),
    },
    key=["test"],
    checks=[
        holds("a verdict rests on a ratio", ~pl.col("verdict").is_in(["pass", "fail"]) | pl.col("ratio").is_not_null()),
        holds("all but a pass have a reason", (pl.col("verdict") == "pass") | pl.col("reason").is_not_null()),
    ],
)
