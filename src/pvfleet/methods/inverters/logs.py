"""What the reductions of laboratory logs share.

A log is a sheet with `time` in seconds, powers in kW, and each reading's `line` in its file.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError
from pvfleet.methods.arrays import Floats
from pvfleet.methods.inverters.array_model import REFERENCE_C, operating_point
from pvfleet.schemas.inverters import InverterTest
from pvfleet.schemas.sheets import bare

AIR_TOLERANCE_C = 3
"""The air of a laboratory test may be this far from the temperature that the Sandia protocol asks for, in °C."""
MAX_POWER_RATIO = 1.02
"""A laboratory log is refused if the DC power exceeds this multiple of the available power. The margin is for the
meters' error."""
_MIN_PEAK_SHARE = 0.01
"""A laboratory log is refused if its highest power is below this share of the AC rating, as with a wrong unit."""
_MAX_PEAK_RATIO = 3
"""A laboratory log is refused if its highest power exceeds this multiple of the AC rating, as with a wrong unit."""
_MAX_NEGATIVE_SHARE = 0.05
"""A laboratory log is refused for its sign if a negative power is larger than this share of the AC rating, and also
larger than the highest positive power."""
_MAX_PAUSE_INTERVALS = 5
"""A pause in a laboratory log counts for no time and no energy if it is longer than this many recording intervals."""
_MIN_OUTLIER_READINGS = 4
"""Outliers are looked for among at least this many repeated readings."""
_OUTLIER_QUANTILE = 0.99865
"""A repeated reading is marked as an outlier beyond this quantile of Student's t distribution, which stands for the
three standard deviations of the Sandia protocol."""
_MIN_DEVIATION_SHARE = 5e-4
"""In the search for outliers, the standard deviation is at least this share of the mean. That stands for the resolution
of readings that agree to the last digit."""
_ALL = "all"  # the condition of a summary
_ROLES = {"vnom": "A", "nom": "A", "nominal": "A", "vmax": "B", "max": "B", "vmin": "C", "min": "C"}
_MAX_TRACE_POINTS = 600  # of a line in a chart
_INTERVAL_MEDIAN_WINDOW, _INTERVAL_MAXIMUM_WINDOW = 5, 3  # in readings, for the local recording interval


@dataclass
class Figure:
    """A row of `inverter_results`."""

    condition: str
    metric: str
    value: float | None
    unit: str
    note: str | None


@dataclass
class Efficiency:
    """A row of `inverter_efficiency`."""

    condition: str
    metric: str
    efficiency: float | None
    note: str | None


@dataclass(frozen=True)
class CurvePoint:
    """A row of `inverter_curves`, which is a cell of the protocol's Table 5-3."""

    condition: str
    level_pct: float
    readings: int
    efficiency: float | None = None
    measured_level_pct: float | None = None
    dc_kw: float | None = None
    ac_kw: float | None = None
    dc_voltage_v: float | None = None
    temperature_c: float | None = None
    in_tolerance: bool | None = None
    foldback: bool | None = None
    outliers: int | None = None


@dataclass(frozen=True)
class TracePoint:
    """A point of a line in a chart."""

    series: str
    x: float
    y: float


@dataclass
class Reduction:
    """The rows that one log gives, without the inverter's name and the test's."""

    results: list[Figure] = field(default_factory=list)
    efficiencies: list[Efficiency] = field(default_factory=list)
    curves: list[CurvePoint] = field(default_factory=list)
    traces: list[TracePoint] = field(default_factory=list)

    def report(self, metric: str, value: Any, unit: str = "", condition: str = _ALL, note: str | None = None) -> None:
        self.results.append(Figure(condition, metric, value, unit, note))

    def efficiency(self, metric: str, value: float | None, condition: str = _ALL, note: str | None = None) -> None:
        self.efficiencies.append(Efficiency(condition, metric, value, note))

    def trace(self, series: str, x: Any, y: Any) -> None:
        every = -(-len(x) // _MAX_TRACE_POINTS) or 1
        self.traces += [TracePoint(series, a, b) for a, b in zip(x[::every], y[::every], strict=True)]

    def value(self, metric: str) -> float | None:
        return next((row.value for row in self.results if row.metric == metric), None)


def role_of(condition: str) -> str | None:
    """The protocol's letter for a condition, which a log may also call Vnom, Vmax or Vmin."""
    name = bare(re.sub(r"\(.*|\d+\s*V(dc)?$", "", condition)).removeprefix("test")
    return name.upper() if name in ("a", "b", "c", "d", "e") else _ROLES.get(name)


def with_condition(log: pl.DataFrame, default: str) -> pl.DataFrame:
    """The log with a `condition` in every row. One that is written once holds for the rows below it."""
    if "condition" not in log.columns:
        return log.with_columns(condition=pl.lit(default))
    condition = pl.col("condition").forward_fill().fill_null(default)
    if (log["condition"].str.to_lowercase() == _ALL).any():
        raise InputError(f'a condition is called "{_ALL}", which names the summary. Rename it.')
    return log.with_columns(condition).with_columns(pl.col("condition").first().over(condition.str.to_lowercase()))


def groups(log: pl.DataFrame, *by: str) -> Iterator[tuple[Any, pl.DataFrame]]:
    """Each group's key and rows, in the order of the log. The key of a single column is no tuple."""
    for key, rows in log.group_by(*by, maintain_order=True):
        yield (key[0] if len(by) == 1 else key), rows


def column(log: pl.DataFrame, name: str) -> Floats:
    """A column's values. An empty cell is refused."""
    if empty := log.filter(pl.col(name).is_null())["line"].to_list():
        raise InputError(f"line {empty[0]} has no value for {name}. Fill it in, or remove the line.")
    return log[name].to_numpy().astype(float)


def times(log: pl.DataFrame) -> Floats:
    """The times in seconds. They are refused unless there are at least two, and they rise."""
    seconds = column(log, "time")
    if len(seconds) < 2:
        raise InputError(f"line {log['line'][0]} is the only reading of its test, which needs a series.")
    if len(back := np.flatnonzero(np.diff(seconds) <= 0)):
        raise InputError(
            f"time stands still or runs back at line {log['line'][int(back[0]) + 1]}. Sort or split the log."
        )
    return seconds


def durations(seconds: Floats) -> Floats:
    """The seconds from each reading to the next. A pause, or the start of another run, counts as zero."""
    from scipy.ndimage import maximum_filter, median_filter

    steps = np.diff(seconds)
    # The typical interval is that of the neighbouring readings, since a logger's rate may change.
    typical = steps
    if len(steps):
        typical = maximum_filter(median_filter(steps, _INTERVAL_MEDIAN_WINDOW, mode="mirror"), _INTERVAL_MAXIMUM_WINDOW)
    return np.where((steps > 0) & (steps <= _MAX_PAUSE_INTERVALS * typical), steps, 0.0)


def integral(seconds: Floats, power: Floats) -> float:
    """∫P dt in kW·s by the trapezoidal rule, without the pauses."""
    return float(durations(seconds) @ (power[1:] + power[:-1]) / 2)


def with_dc_power(log: pl.DataFrame) -> pl.DataFrame:
    """The log with `dc_power` in kW: as logged, or else voltage times current."""
    if "dc_power" in log.columns:
        return log
    if {"dc_voltage", "dc_current"} <= set(log.columns):
        return log.with_columns(dc_power=pl.col("dc_voltage") * pl.col("dc_current") / 1000)
    raise InputError("it has no column for dc_power. Add it, or dc_voltage and dc_current.")


def with_expected(log: pl.DataFrame, test: InverterTest) -> pl.DataFrame:
    """The log with `dc_power` and with `expected_power`, the simulator's maximum power, both in kW.

    That is as logged, or else its voltage times its current, or else it follows from `poa` by the protocol's Annex A2.
    """
    log = with_dc_power(log)
    if "expected_power" in log.columns:
        pass
    elif {"expected_voltage", "expected_current"} <= set(log.columns):
        log = log.with_columns(expected_power=pl.col("expected_voltage") * pl.col("expected_current") / 1000)
    elif "poa" in log.columns and test.array:
        temperature = column(log, "t_cell") if "t_cell" in log.columns else np.full(log.height, REFERENCE_C)
        point = operating_point(test.array, column(log, "poa"), temperature)
        log = log.with_columns(expected_power=point.power_kw, expected_voltage=point.vmp, expected_current=point.imp)
    else:
        raise InputError("it has no column for expected_power. Add it, or add poa here and array in the plant file.")
    check_scale(log, "expected_power", test)
    return log


def check_scale(log: pl.DataFrame, name: str, test: InverterTest, min_share: float = _MIN_PEAK_SHARE) -> None:
    """Refuses a column of power whose sign or size does not fit the inverter's rating."""
    values = log[name].to_numpy()
    highest = np.nanmax(values, initial=0)
    if np.nanmin(values, initial=0) < -max(highest, _MAX_NEGATIVE_SHARE * test.rated_ac_kw):
        raise InputError(f"{name} is mostly negative. Log the power that is delivered as positive.")
    if not min_share * test.rated_ac_kw <= highest <= _MAX_PEAK_RATIO * test.rated_ac_kw:
        raise InputError(
            f"{name} reaches {in_digits(highest, 4)} kW on an inverter of {test.rated_ac_kw:g} kW. Check power_unit "
            "and rated_ac_kw."
        )


def ratio(part: float, whole: float, what: str, highest: float = MAX_POWER_RATIO) -> float:
    """part / whole. It is refused unless it lies between 0 and `highest`, and the error calls it `what`."""
    if whole <= 0 or not 0 <= part / whole <= highest:
        shown = f"{in_digits(100 * part / whole, 4)} %" if whole > 0 else "a division by zero"
        raise InputError(f"{what} comes out as {shown}, which cannot be. Check the columns and their units.")
    return part / whole


def outliers(values: Floats) -> int:
    """How many readings lie beyond Student's equivalent of three standard deviations from the others.

    Each is compared with the mean and standard deviation of the others. Among ten readings or fewer, none could be
    three standard deviations from a mean that includes it.
    """
    size = len(values)
    if size < _MIN_OUTLIER_READINGS:
        return 0
    from scipy.special import stdtrit

    from_others = (values - values.mean()) * size / (size - 1)
    squares_of_others = np.maximum(values.var() * size - from_others**2 * (size - 1) / size, 0)
    deviation = np.maximum(np.sqrt(squares_of_others / (size - 2)), _MIN_DEVIATION_SHARE * abs(values.mean()))
    limit = stdtrit(size - 2, _OUTLIER_QUANTILE) * deviation * np.sqrt(size / (size - 1))
    return int((np.abs(from_others) > limit).sum())


def temperature_steps(log: pl.DataFrame, apart_c: float) -> pl.DataFrame:
    """The log with `step_c`, the mean air temperature of each reading's step to a whole degree.

    A new step begins wherever the sorted values of `t_ambient` are more than `apart_c` apart.
    """
    values = column(log, "t_ambient")
    ordered = np.unique(values)
    step = np.searchsorted(ordered[1:][np.diff(ordered) > apart_c], values, side="right")
    return log.with_columns(step_c=step).with_columns(step_c=pl.col("t_ambient").mean().over("step_c").round())
