"""Conversion efficiency: clause 5.5 of the Sandia protocol."""

from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError
from pvfleet.methods.inverters import logs
from pvfleet.methods.inverters.logs import CurvePoint, Reduction
from pvfleet.methods.inverters.weighting import STANDARD_WEIGHTS, TOLERANCES_PCT, Weights, weighted
from pvfleet.schemas.inverters import InverterTest

_REFERENCE_AIR_C = 25.0
"""An efficiency test's summaries come from the air temperature nearest this, in °C (5.5.1 of the Sandia protocol)."""
_MIN_TEMPERATURE_GAP_C = 6
"""Readings of an efficiency test belong to different air temperatures if more than this lies between them, in °C."""
_MAX_VOLTAGE_RATIO = 1.15
"""An efficiency log needs a column `condition` if its highest DC voltage exceeds this multiple of its lowest."""
_MAX_LEVEL_MISS_SHARE = 0.3
"""An efficiency log is refused if the power misses its level by more than this share of the level, unless the inverter
folds back."""
_ALLOWED_LEVEL_MISS_POINTS = 3
"""An efficiency log is never refused for missing a level by up to this, in percentage points of the rating."""
_OTHER_LEVEL_TOLERANCE = (0.95, 1.05)
"""A power level that the Sandia protocol does not list is marked unless it lies between these multiples of itself."""
_MIN_READINGS = 5
"""A weighted efficiency gets a note if a level has fewer than this many readings (5.5.1 of the Sandia protocol)."""
VOLTAGES = ("Vnom", "Vmax", "Vmin")  # the protocol's conditions A, B and C
_NOMINAL_AVERAGE_WEIGHTS = dict.fromkeys((50.0, 75.0, 100.0), 1 / 3)
_MEAN_OF_THREE = "The mean of the three DC voltages. The protocol's own figure is that at Vnom."
_NO_FOLDBACK = ["no", "n", "0", "false", "-", "none", "ok", "normal", "off", "n/a"]


def efficiency_readings(log: pl.DataFrame, test: InverterTest) -> pl.DataFrame:
    """The readings of an efficiency log, each with the cell of the protocol's Table 5-3 that it belongs to.

    Adds `level_pct`, the percent of the rating that was `reached`, `foldback`, the air temperature `step_c`, and
    `is_main` for the temperature nearest 25 °C. At other temperatures `condition` becomes a name like "Vnom at 45 °C",
    and `base` keeps the first part. Auxiliary power is taken off `ac_power`.
    """
    says_foldback = pl.any_horizontal(pl.selectors.ends_with("_text").str.contains("(?i)fold").fill_null(False))
    marked = ~pl.col("foldback").str.to_lowercase().is_in(_NO_FOLDBACK) if "foldback" in log.columns else pl.lit(False)
    log = log.with_columns(foldback=says_foldback | marked.fill_null(False))
    logs.check_scale(log, "ac_power", test)
    if "efficiency" in log.columns and "dc_power" not in log.columns:
        log = log.with_columns(dc_power=pl.col("ac_power") / pl.col("efficiency"))
    log = logs.with_dc_power(log)
    if "auxiliary_power" in log.columns:
        log = log.with_columns(pl.col("ac_power") - pl.col("auxiliary_power").fill_null(0))
    if "dc_voltage" not in log.columns:
        log = log.with_columns(dc_voltage=pl.lit(None, pl.Float64))
    elif (
        "condition" not in log.columns
        and log.select(pl.max("dc_voltage") > _MAX_VOLTAGE_RATIO * pl.min("dc_voltage")).item()
    ):
        raise InputError("it holds several DC voltages, but no column for condition. Name it in columns.condition.")
    reached = pl.col("dc_power") / test.rated_dc_kw if test.rated_dc_kw else pl.col("ac_power") / test.rated_ac_kw
    log = logs.with_condition(log, "Vnom").with_columns(reached=100 * reached)
    log = log.with_columns(level_pct=_levels(log), base="condition")
    if "t_ambient" not in log.columns:
        return log.with_columns(step_c=pl.lit(None, pl.Float64), is_main=True)
    log = logs.temperature_steps(log.with_columns(pl.col("t_ambient").forward_fill()), _MIN_TEMPERATURE_GAP_C)
    main = min(log["step_c"].unique().sort(), key=lambda step: abs(step - _REFERENCE_AIR_C))
    other = pl.format("{} at {} °C", "condition", pl.col("step_c").cast(pl.Int64))
    is_main = pl.col("step_c") == main
    return log.with_columns(is_main=is_main, condition=pl.when(is_main).then("condition").otherwise(other))


def _levels(log: pl.DataFrame) -> Any:
    """Each reading's power level in percent: as logged, or else the protocol's level nearest to its power."""
    if "level" in log.columns:
        return (100 * logs.column(log.with_columns(pl.col("level").forward_fill()), "level")).round(1)
    standard = np.array(list(TOLERANCES_PCT), float)
    return standard[np.abs(logs.column(log, "reached")[:, None] - standard).argmin(axis=1)]


def _cell(rows: pl.DataFrame) -> CurvePoint:
    """The mean powers and the efficiency of the readings at one condition and level.

    Outliers and a missed tolerance are marked, and still count. AC power above DC power is refused, and so is a power
    far from its level.
    """
    first, foldback = rows.row(0, named=True), bool(rows["foldback"].any())
    level = first["level_pct"]
    cell = CurvePoint(first["condition"], level, readings=0, temperature_c=first["step_c"], foldback=foldback)
    rows = rows.drop_nulls(["ac_power", "dc_power"]) if foldback else rows
    if rows.is_empty():
        return cell
    ac, dc, reached = (logs.column(rows, name) for name in ("ac_power", "dc_power", "reached"))
    for line, ac_kw, dc_kw in zip(rows["line"], ac, dc, strict=True):
        logs.ratio(ac_kw, dc_kw, f"the efficiency on line {line}", highest=1)
    if not foldback and abs(reached.mean() - level) > max(_MAX_LEVEL_MISS_SHARE * level, _ALLOWED_LEVEL_MISS_POINTS):
        raise InputError(
            f"line {first['line']} is at {in_digits(reached.mean(), 3)} % of the rating, but its level is {level:g} %. "
            "Check the rating, or mark it as foldback."
        )
    low, high = TOLERANCES_PCT.get(level) or (multiple * level for multiple in _OTHER_LEVEL_TOLERANCE)
    return replace(
        cell,
        measured_level_pct=reached.mean(),
        readings=rows.height,
        dc_kw=dc.mean(),
        ac_kw=ac.mean(),
        dc_voltage_v=rows.select(pl.mean("dc_voltage")).item(),
        efficiency=logs.ratio(ac.mean(), dc.mean(), f"the efficiency from line {first['line']}"),
        in_tolerance=bool(low <= round(reached.mean(), 6) <= high),
        outliers=logs.outliers(ac / dc),
    )


def _cautions(cells: list[CurvePoint]) -> str | None:
    """A note that names the levels whose readings do not follow the protocol."""
    marks: dict[str, Callable[[CurvePoint], object]] = {
        "Outside the power tolerance": lambda cell: not cell.in_tolerance,
        "With outliers": lambda cell: cell.outliers,
        "Fewer than five readings": lambda cell: cell.readings < _MIN_READINGS,
    }
    levels = {text: sorted({cell.level_pct for cell in cells if has(cell)}) for text, has in marks.items()}
    return " ".join(f"{text}: {', '.join(f'{v:g}' for v in at)} %." for text, at in levels.items() if at) or None


def conversion_efficiency(readings: pl.DataFrame, site_weights: Weights | None) -> Reduction:
    """Efficiency at each power level and DC voltage, with its peak, nominal average and weighted values.

    η = mean P_ac / mean P_dc, as a fraction. The nominal average is the mean at 50, 75 and 100 % of the rating.
    Levels in foldback do not count. Under the condition `all`, the peak is the highest of all cells. The other figures
    there are the means of the three DC voltages, at the main air temperature.
    Source: the Sandia inverter test protocol, 5.5.
    """
    result = Reduction(curves=[_cell(rows) for _, rows in logs.groups(readings, "condition", "level_pct")])
    valid = [cell for cell in result.curves if not cell.foldback]
    weightings = STANDARD_WEIGHTS | ({"site_weighted": site_weights} if site_weights else {})
    curve_by_role: dict[str | None, dict[float, float]] = {}
    for condition, rows in logs.groups(readings, "condition"):
        cells = [cell for cell in valid if cell.condition == condition]
        curve = {cell.level_pct: cell.efficiency for cell in cells if cell.efficiency is not None}
        folded = " Levels in foldback do not count." if rows["foldback"].any() else ""
        for metric, weights in weightings.items():
            value, lack = weighted(curve, weights)
            used = [cell for cell in cells if weights.get(cell.level_pct)]
            result.efficiency(metric, value, condition, lack + folded if lack else _cautions(used))
        result.efficiency("peak", max(curve.values(), default=None), condition, None if curve else folded.strip())
        if rows["is_main"][0]:
            curve_by_role[logs.role_of(condition)] = curve
    peak = max((cell.efficiency for cell in valid if cell.efficiency is not None), default=None)
    result.efficiency("peak", peak, note=None if peak else "Every level is in foldback.")
    for metric, weights in {"nominal_average": _NOMINAL_AVERAGE_WEIGHTS, **weightings}.items():
        by_voltage = {
            name: weighted(curve_by_role.get(role, {}), weights) for role, name in zip("ABC", VOLTAGES, strict=True)
        }
        values = [value for value, _ in by_voltage.values() if value is not None]
        if len(values) == len(VOLTAGES):
            result.efficiency(metric, fmean(values), note=None if metric == "nominal_average" else _MEAN_OF_THREE)
        else:
            result.efficiency(
                metric, None, note=next(f"{name}: {lack}" for name, (_, lack) in by_voltage.items() if lack)
            )
    air = readings.filter("is_main")["step_c"][0]
    if air is not None and abs(air - _REFERENCE_AIR_C) > logs.AIR_TOLERANCE_C:
        caution = f"Measured in air at {air:g} °C, where the protocol asks for 25 ± 3 °C."
        for row in result.efficiencies:
            if "°C" not in row.condition:
                row.note = f"{caution} {row.note or ''}".strip()
    return result
