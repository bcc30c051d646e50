"""The most and the least that an inverter delivers: clauses 5.4 and 5.7 to 5.9 of the Sandia protocol."""

import numpy as np
import polars as pl

from pvfleet.errors import InputError
from pvfleet.methods.arrays import Floats
from pvfleet.methods.inverters import logs
from pvfleet.methods.inverters.logs import Reduction
from pvfleet.schemas.base import HOUR, MINUTE
from pvfleet.schemas.inverters import InverterTest
from pvfleet.schemas.sheets import bare

_SOAK, _HOLD, _STEADY, _AVERAGE = 150 * MINUTE, 180 * MINUTE, 30 * MINUTE, 5 * MINUTE
_AMBIENT_TOLERANCE_C = 3
_PHASES = ("standby", "tare", "startup", "shutdown")


def _stable_from(seconds: Floats, heatsink: Floats, earliest: float, within_c: float) -> int | None:
    """The first of three readings half an hour apart that agree (5.1). Each is a mean, because of noise."""
    starts = np.flatnonzero((seconds >= earliest) & (seconds + 2 * _STEADY <= seconds[-1]))
    around = np.add.outer([0, _STEADY, 2 * _STEADY], np.linspace(-_AVERAGE / 2, _AVERAGE / 2, 11))
    readings = np.interp(np.add.outer(seconds[starts], around), seconds, heatsink).mean(axis=2)
    return next((int(start) for start in starts[np.ptp(readings, axis=1).round(6) <= within_c]), None)


def _held_power(rows: pl.DataFrame, is_warm: bool, within_c: float) -> tuple[float, float] | str:
    """The lowest five-minute mean and the air temperature, or else the rule that the run breaks."""
    seconds = logs.times(rows)
    first = _stable_from(seconds, logs.column(rows, "t_heatsink"), seconds[0] + _SOAK * (not is_warm), within_c)
    if first is None:
        return "The heat sink was never stable" + ("." if is_warm else " after 150 minutes of warming up.")
    held = seconds[first:] - seconds[first]
    if np.diff(held).max() > 1.1 * _AVERAGE:
        return f"Readings are up to {np.diff(held).max() / MINUTE:.0f} minutes apart, and may be five."
    if (length := held[-1] + np.median(np.diff(held))) < _HOLD:
        return f"It was held for {length / MINUTE:.0f} minutes after the heat sink was stable, and needs 180."
    # The last readings join the period before them unless they fill one.
    period = np.minimum(held // _AVERAGE, length // _AVERAGE - 1).astype(int)
    sizes = np.bincount(period)
    means = np.bincount(period, logs.column(rows, "ac_power")[first:])[sizes > 0] / sizes[sizes > 0]
    return float(means.min()), float(logs.column(rows, "t_ambient")[first:].mean())


def continuous_power(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The maximum continuous AC power in kW: the lowest five-minute mean under any of the conditions A to E.

    Each run is held for 180 minutes once the heat sink is stable.
    Source: the Sandia inverter test protocol, 5.4.
    """
    assert test.continuous_power
    logs.check_scale(log, "ac_power", test)
    result, by_role, ambients, warm_until = Reduction(), {}, [], None
    for condition, rows in logs.groups(logs.with_condition(log, "A"), "condition"):
        seconds = logs.times(rows)
        is_warm = warm_until is not None and 0 <= seconds[0] - warm_until <= 2 * _AVERAGE
        warm_until = seconds[-1] if is_warm or seconds[-1] - seconds[0] >= _SOAK else None
        result.trace(condition, (seconds - seconds[0]) / MINUTE, logs.column(rows, "ac_power"))
        held = _held_power(rows, is_warm, test.continuous_power.stable_within_c)
        if isinstance(held, str):
            result.report("continuous_power", None, "kW", condition, held)
            continue
        result.report("continuous_power", held[0], "kW", condition)
        result.report("ambient", held[1], "°C", condition)
        by_role[logs.role_of(condition) or condition] = held[0]
        ambients.append(held[1])
    if lacking := [role for role in "ABCDE" if role not in by_role]:
        result.report("max_continuous_power", None, "kW", note=f"It needs a valid run at {', '.join(lacking)}.")
    elif test.max_ambient_c is not None and min(ambients) >= test.max_ambient_c - _AMBIENT_TOLERANCE_C:
        result.report("max_continuous_power", min(by_role.values()), "kW")
    else:
        why = "Set max_ambient_c." if test.max_ambient_c is None else f"It needs air at {test.max_ambient_c:g} ± 3 °C."
        result.report("max_continuous_power", None, "kW", note=why)
        result.report("reduced_temperature_power", min(by_role.values()), "kW", note=f"At {min(ambients):.0f} °C.")
    return result


def tare_losses(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """Standby power, and the DC power at which output is zero, at startup and at shutdown, all in W.

    The inverter counts as running while P_ac ≥ 0.01·P_dc.
    Source: the Sandia inverter test protocol, 5.7.
    """
    logs.check_scale(log, "dc_power", test, least=0)
    result = Reduction()
    for phase, rows in logs.groups(log.with_columns(phase=pl.Series(list(map(bare, log["phase"])))), "phase"):
        dc, ac = 1000 * logs.column(rows, "dc_power"), 1000 * logs.column(rows, "ac_power")
        if phase == "standby":
            result.report("standby_power", abs(ac.mean()), "W")
        elif phase == "tare":
            order = np.argsort(dc, kind="stable")
            dc, ac = dc[order], ac[order]
            last = int(np.flatnonzero(ac <= 0)[-1]) if (ac <= 0).any() and ac[-1] >= 0 else None
            level = None if last is None else float(np.interp(0, ac[last : last + 2], dc[last : last + 2]))
            result.report(
                "tare_level", level, "W", note="AC power does not pass through zero." if last is None else None
            )
        elif phase == "startup":
            on = np.flatnonzero((ac > 0) & (ac >= 0.01 * dc))
            seen = len(on) and on[0] > 0
            result.report(
                "startup_power", dc[on[0]] if seen else None, "W", note=None if seen else "No start was logged."
            )
        elif phase == "shutdown":
            # Going down, this is whichever comes first: standby, or an output of 1 % of the input.
            off = np.flatnonzero(ac <= 0.01 * dc)
            seen = len(off) and off[0] > 0
            # Standby draws nothing, so the last reading in operation is the one that counts.
            level = (dc[off[0]] if dc[off[0]] > 0.5 * dc[off[0] - 1] else dc[off[0] - 1]) if seen else None
            result.report("shutdown_power", level, "W", note=None if seen else "No stop was logged.")
        else:
            raise InputError(f'line {rows["line"][0]}: the phase is "{phase}". Use one of {", ".join(_PHASES)}.')
    return result


def temperature_foldback(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The least, mean and greatest AC power in kW at each air temperature in °C.

    Foldback starts at the first step whose mean is under 98 % of the coolest step's, which is our own threshold.
    Source: the Sandia inverter test protocol, 5.8.1.
    """
    logs.check_scale(log, "ac_power", test)
    result, steps = Reduction(), logs.temperature_steps(log, 1.5).sort("step_c", maintain_order=True)
    if (steps["t_ambient"] - steps["step_c"]).abs().gt(_AMBIENT_TOLERANCE_C).any():
        # The chamber was logged while it moved between steps.
        steps = log.with_columns(step_c=(pl.col("t_ambient") / 5).round() * 5).sort("step_c", maintain_order=True)
    means = {}
    for step, rows in logs.groups(steps, "step_c"):
        power = logs.column(rows, "ac_power")
        means[step] = power.mean()
        for metric, value in (("min_power", power.min()), ("mean_power", power.mean()), ("max_power", power.max())):
            result.report(metric, value, "kW", f"{step:g} °C")
    result.trace("Mean", list(means), list(means.values()))
    onset = next((step for step, mean in means.items() if mean < 0.98 * next(iter(means.values()))), None)
    result.report("foldback_from", onset, "°C", note="Power never fell by 2 %." if onset is None else None)
    return result


def over_power(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The greatest and the final AC power in kW at each level of array power, and the seconds above the rating.

    Source: the Sandia inverter test protocol, 5.8.2.
    """
    logs.check_scale(log, "ac_power", test)
    result, finals = Reduction(), {}
    for level, rows in logs.groups(log.with_columns(pl.col("level").round(3)), "level"):
        power, where = logs.column(rows, "ac_power"), f"{100 * level:g} %"
        finals[100 * level] = float(np.median(power[-max(len(power) // 10, 1) :]))
        result.report("max_power", power.max(), "kW", where)
        result.report("final_power", finals[100 * level], "kW", where)
        if rows.height > 1:
            above = logs.spans(logs.times(rows)) @ (power[:-1] > test.rated_ac_kw)
            result.report("time_above_rating", float(above), "s", where)
        else:
            result.report("time_above_rating", None, "s", where, "One sample shows no duration.")
    result.trace("At the end of the step", list(finals), list(finals.values()))
    result.report("max_power", log["ac_power"].max(), "kW")
    return result


def inverter_yield(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """Each day's yield in kWh/kW: ∫P_ac dt / P_rated.

    Source: the Sandia inverter test protocol, 5.9.
    """
    logs.check_scale(log, "ac_power", test)
    unnamed = pl.col("stamp").dt.date().cast(pl.String) if "stamp" in log.columns else pl.col("file")
    day = pl.col("day").forward_fill().fill_null(unnamed) if "day" in log.columns else unnamed
    result = Reduction()
    for name, rows in logs.groups(log.with_columns(day=day), "day"):
        if rows.height == 1 and rows["line"][0] == log["line"][-1] and result.results:
            continue  # the midnight that closes the day before
        seconds, power = logs.times(rows), logs.column(rows, "ac_power")
        gaps = (seconds[-1] - seconds[0] - logs.spans(seconds).sum()) / MINUTE
        note = f"Gaps of {gaps:.0f} minutes count as no energy." if gaps > 0.5 else None
        result.report("yield", logs.integral(seconds, power) / HOUR / test.rated_ac_kw, "kWh/kW", name, note)
        result.trace(name, (seconds - seconds[0]) / HOUR, power)
    return result
