"""Maximum power point tracking: clauses 5.3 and 5.6 of the Sandia protocol."""

from itertools import pairwise

import numpy as np
import polars as pl

from pvfleet.digits import in_digits
from pvfleet.errors import InputError
from pvfleet.methods.arrays import Floats
from pvfleet.methods.inverters import logs
from pvfleet.methods.inverters.logs import Reduction
from pvfleet.schemas.inverters import InverterTest

_MIN_REPEATS = 3
"""A limit of the MPPT range gets a note if it was measured fewer than this many times (5.3 of the Sandia protocol)."""
_MIN_ACCURACY_LEVEL = 0.5
"""The highest and lowest MPPT accuracy are taken from this share of the rating up (5.6.1 of the Sandia protocol)."""
_MAX_VOLTAGE_OR_CURRENT_RATIO = 2
"""A log of steady MPPT is refused if its DC voltage or current exceeds this multiple of the expected one."""
MAX_SLOW_RAMP_INTERVAL_S = 10.0
"""The slow ramp must be logged at this interval, in seconds (5.6.2 of the Sandia protocol)."""
MAX_FAST_RAMP_INTERVAL_S = 0.1
"""The fast and triangle ramps must be logged at this interval, in seconds (5.6.2 of the Sandia protocol)."""
_MAX_INTERVAL_RATIO = 1.1
"""A ramp gets a note if its recording interval exceeds this multiple of the protocol's."""
_MAX_STABILISATION_INTERVAL_S = 1.0
"""A fast ramp gives no stabilisation time if its readings are further apart than this, in seconds. The tracking could
settle unseen."""
_FAST_RAMP_S = 3.0
"""A fast ramp must take this many seconds (5.6.2 of the Sandia protocol)."""
_FAST_RAMP_TOLERANCE_S = 0.5
"""Fast ramps get a note if their length is off by more than this plus one recording interval, in seconds."""
_MIN_FAST_RAMPS = 10
"""The stabilisation time gets a note if it comes from fewer than this many ramps. The Sandia protocol asks for five
rises and five falls."""
_MIN_FAST_RAMP_RATIO = 1.5
"""A log is refused as no fast ramp unless its high level of available power is at least this multiple of its low."""
_MIN_SETTLED_ACCURACY = 0.5
"""Tracking has settled after a fast ramp only if the inverter draws more than this share of the available power."""
# Finding the dwells at the low and the high level between fast ramps.
_LEVEL_QUANTILES = (0.1, 0.9)
_DWELL_TOLERANCE_SHARE = 0.01  # of the difference between the levels
_MIN_DWELL_READINGS = 4
_FINAL_PART = 5  # the last fifth of a dwell gives its final accuracy
_LIMITS = {"v_upper": "V", "v_lower": "V", "i_upper": "A", "i_lower": "A"}
_DEFAULT_CONDITION = "A"


def mppt_range(log: pl.DataFrame, _: InverterTest) -> Reduction:
    """The MPPT's limits of voltage in V and of current in A: the narrowest that any repeat showed.

    Source: the Sandia inverter test protocol, 5.3.
    """
    result = Reduction()
    for name, unit in _LIMITS.items():
        if name in log.columns and (rows := log.drop_nulls(name)).height:
            values = logs.column(rows, name)
            narrowest = int(values.argmin() if name.endswith("upper") else values.argmax())
            notes = [
                f"Measured {len(values)} times, not {_MIN_REPEATS}." * (len(values) < _MIN_REPEATS),
                "An outlier should be looked into." * bool(logs.outliers(values)),
            ]
            result.report(name, values[narrowest], unit, note=" ".join(filter(None, notes)) or None)
            if "dc_power" in rows.columns and rows["dc_power"][narrowest] is not None:
                result.report(f"power_at_{name}", rows["dc_power"][narrowest], "kW")
    if not result.results:
        raise InputError(f"it has no values for any of {', '.join(_LIMITS)}. Add those that were measured.")
    return result


def steady_accuracy(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """Measured over expected DC voltage, current and power at each steady level, as fractions.

    The highest and lowest accuracy of power are taken from 50 % of the rating up.
    Source: the Sandia inverter test protocol, 5.6.1.
    """
    result, from_half = Reduction(), []
    log = logs.with_condition(logs.with_expected(log, test), _DEFAULT_CONDITION).with_columns(pl.col("level").round(3))
    for (condition, level), rows in logs.groups(log, "condition", "level"):
        where = f"{condition}, {100 * level:g} %"
        for quantity, unit in (("voltage", "V"), ("current", "A"), ("power", "kW")):
            if {f"dc_{quantity}", f"expected_{quantity}"} <= set(rows.columns):
                measured, expected = (logs.column(rows, f"{side}_{quantity}").mean() for side in ("dc", "expected"))
                highest = logs.MAX_POWER_RATIO if quantity == "power" else _MAX_VOLTAGE_OR_CURRENT_RATIO
                accuracy = logs.ratio(measured, expected, f"the {quantity} accuracy at {where}", highest)
                result.report(quantity, measured, unit, where)
                result.report(f"{quantity}_accuracy", accuracy, condition=where)
        # Power is always logged and comes last, so this is its accuracy.
        from_half += [accuracy] if level >= _MIN_ACCURACY_LEVEL else []
    for metric, pick in (("max_accuracy", max), ("min_accuracy", min)):
        result.report(
            metric, pick(from_half, default=None), note=None if from_half else "It needs a level of 50 % or more."
        )
    return result


def _ramp_runs(log: pl.DataFrame, test: InverterTest, result: Reduction) -> dict[str, tuple[Floats, Floats, Floats]]:
    """For each condition, its seconds, its DC power and its expected power. The first one's chart goes to `result`."""
    runs = {}
    log = logs.with_condition(logs.with_expected(log, test), _DEFAULT_CONDITION)
    for condition, rows in logs.groups(log, "condition"):
        seconds, dc, expected = logs.times(rows), logs.column(rows, "dc_power"), logs.column(rows, "expected_power")
        runs[condition] = (seconds, dc, expected)
        if not result.traces:
            result.trace("Available", (seconds - seconds[0]) / 60, expected)
            result.trace("Drawn", (seconds - seconds[0]) / 60, dc)
    return runs


def _interval_s(seconds: Floats) -> float:
    return round(float(np.median(np.diff(seconds))), 4)


def _too_coarse(interval_s: float, max_interval_s: float) -> str | None:
    """The note for a log whose readings are further apart than the protocol allows."""
    if interval_s > _MAX_INTERVAL_RATIO * max_interval_s:
        return f"Readings are {interval_s:g} s apart, where the protocol asks for {max_interval_s:g} s."
    return None


def utilisation(log: pl.DataFrame, test: InverterTest, max_interval_s: float) -> Reduction:
    """Array utilisation during a slow or triangle ramp, as a fraction: ∫P_dc dt / ∫P_mpp dt.

    It is taken as energies, so that uneven sampling does not tilt it. The summary is the lowest of the conditions.
    Source: the Sandia inverter test protocol, 5.6.2, equation 5.
    """
    result = Reduction()
    for condition, (seconds, dc, expected) in _ramp_runs(log, test, result).items():
        share = logs.ratio(logs.integral(seconds, dc), logs.integral(seconds, expected), "the utilisation")
        result.report("utilisation", share, condition=condition, note=_too_coarse(_interval_s(seconds), max_interval_s))
    caution = next((row.note for row in result.results if row.note), None)
    result.report("utilisation", min(row.value for row in result.results if row.value is not None), note=caution)
    return result


def stabilisation(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The seconds after each fast ramp until P_dc / P_mpp stays within a band around its final value.

    The summary is the longest of them. It is None if tracking did not settle after every ramp.
    Source: the Sandia inverter test protocol, 5.6.2.
    """
    assert test.fast_ramp
    result, band = Reduction(), test.fast_ramp.stable_within_pct / 100
    settling_times: list[float | None] = []
    cautions: list[str | None] = []
    for condition, (seconds, dc, expected) in _ramp_runs(log, test, result).items():
        dwells, interval_s = _dwells(expected), _interval_s(seconds)
        cautions.append(_too_coarse(interval_s, MAX_FAST_RAMP_INTERVAL_S))
        if interval_s > _MAX_STABILISATION_INTERVAL_S:
            result = Reduction(traces=result.traces)
            result.report("stabilisation_time", None, "s", note=cautions[-1])
            return result
        if not dwells:
            raise InputError("expected power does not step between two levels, so it is no fast ramp.")
        ramps = [seconds[after.start] - seconds[before.stop - 1] for before, after in pairwise(dwells)]
        if ramps and abs((ramp := float(np.median(ramps))) - _FAST_RAMP_S) > _FAST_RAMP_TOLERANCE_S + interval_s:
            cautions.append(f"Its ramps take {in_digits(ramp, 2)} s, where the protocol's take {_FAST_RAMP_S:g} s.")
        for number, dwell in enumerate(dwells, 1):
            took, final = _settling(seconds[dwell], dc[dwell] / expected[dwell], band)
            where = f"{condition}, ramp {number}"
            result.report("stabilisation_time", took, "s", where, "It had not settled." if took is None else None)
            result.report("settled_accuracy", final, condition=where)
            settling_times.append(took)
    if None in settling_times:
        result.report("stabilisation_time", None, "s", note="Tracking did not settle after every ramp.")
    else:
        if len(settling_times) < _MIN_FAST_RAMPS:
            cautions.append(f"From {len(settling_times)} ramps, not {_MIN_FAST_RAMPS}.")
        note = " ".join(dict.fromkeys(filter(None, cautions))) or None
        result.report("stabilisation_time", max(filter(None, settling_times), default=0.0), "s", note=note)
    return result


def _settling(seconds: Floats, accuracy: Floats, band: float) -> tuple[float | None, float]:
    """The seconds until one dwell's accuracy stays within the band around its final value, and that value.

    The time is None if the accuracy still leaves the band in the last part of the dwell, or if it ends far too low.
    """
    tail = max(len(accuracy) // _FINAL_PART, 2)
    final = float(np.median(accuracy[-tail:]))
    logs.ratio(final, 1, "the accuracy after a ramp")  # refuses one that cannot be
    unsettled = np.flatnonzero(np.abs(accuracy - final) > band * final)
    first = int(unsettled[-1]) + 1 if len(unsettled) else 0
    has_settled = first <= len(accuracy) - tail and final > _MIN_SETTLED_ACCURACY
    return float(seconds[first] - seconds[0]) if has_settled else None, final


def _dwells(expected: Floats) -> list[slice]:
    """The stretches of the log that follow a ramp, in which expected power stays at its high or its low level."""
    low, high = np.quantile(expected, _LEVEL_QUANTILES)
    if low <= 0 or high < _MIN_FAST_RAMP_RATIO * low:
        return []
    is_at_level = [np.abs(expected - level) <= _DWELL_TOLERANCE_SHARE * (high - low) for level in (low, high)]
    state = np.select(is_at_level, [1, 2], 0)  # 0 is on a ramp
    edges = [0, *(np.flatnonzero(np.diff(state)) + 1), len(state)]
    return [slice(a, b) for a, b in pairwise(edges[1:]) if state[a] and b - a >= _MIN_DWELL_READINGS]
