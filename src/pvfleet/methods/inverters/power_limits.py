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

_WARM_UP_MINUTES = 150
"""A run for continuous power counts only after this many minutes of warming up (5.4.1 of the Sandia protocol)."""
_STABILITY_SPACING_MINUTES = 30
"""A heat sink is stable once three readings this many minutes apart agree (5.1 of the Sandia protocol)."""
_MIN_RUN_MINUTES = 180
"""A run for continuous power must last this many minutes once the heat sink is stable (5.4 of the Sandia protocol)."""
_AVERAGING_MINUTES = 5
"""Continuous power is the lowest mean over this many minutes (5.4.2 of the Sandia protocol)."""
_MAX_INTERVAL_MINUTES = 5.5
"""A run for continuous power gives no result if any two successive readings are more than this many minutes apart."""
_MAX_CHANGEOVER_MINUTES = 10
"""A run for continuous power needs no warm-up if it starts within this many minutes of the end of a warm run."""
_MIN_RUNNING_EFFICIENCY = 0.01
"""An inverter starts up and shuts down where its output is this share of its input (5.7 of the Sandia protocol)."""
_MAX_STANDBY_DC_SHARE = 0.5
"""An inverter has gone to standby if its DC power falls to this share of the reading before, or lower. That earlier
reading is then the shutdown power."""
_MIN_FOLDBACK_STEP_GAP_C = 1.5
"""Readings of a foldback test belong to different steps of air temperature if more than this lies between them, in
°C."""
_FOLDBACK_POWER_SHARE = 0.98
"""Foldback starts at the first air temperature whose mean power is below this share of the coolest one's."""
_MAX_UNNOTED_GAP_MINUTES = 0.5
"""A day's inverter yield gets a note if its gaps add up to more than this many minutes."""
_AVERAGING_S, _STABILITY_SPACING_S = _AVERAGING_MINUTES * MINUTE, _STABILITY_SPACING_MINUTES * MINUTE
_SAMPLES_PER_READING = 11  # of the heat sink, over the averaging time
_MOVING_CHAMBER_STEP_C = 5  # temperatures are rounded to this if the log shows no distinct steps
_FINAL_PART = 10  # the last tenth of a step gives its final power
_PHASES = ("standby", "tare", "startup", "shutdown")


def _stable_from(seconds: Floats, heatsink: Floats, earliest: float, within_c: float) -> int | None:
    """The index from which the heat sink is stable, or None: three readings half an hour apart agree `within_c`.

    Each reading is a five-minute mean, because of noise.
    Source: the Sandia inverter test protocol, 5.1.
    """
    starts = np.flatnonzero((seconds >= earliest) & (seconds + 2 * _STABILITY_SPACING_S <= seconds[-1]))
    offsets = np.add.outer(
        [0, _STABILITY_SPACING_S, 2 * _STABILITY_SPACING_S],
        np.linspace(-_AVERAGING_S / 2, _AVERAGING_S / 2, _SAMPLES_PER_READING),
    )
    readings = np.interp(np.add.outer(seconds[starts], offsets), seconds, heatsink).mean(axis=2)
    return next((int(start) for start in starts[np.ptp(readings, axis=1).round(6) <= within_c]), None)


def _sustained_power(rows: pl.DataFrame, is_warm: bool, within_c: float) -> tuple[float, float] | str:
    """One run's lowest five-minute mean in kW and its air temperature in °C, or else the rule that the run breaks."""
    seconds = logs.times(rows)
    warm_from = seconds[0] + _WARM_UP_MINUTES * MINUTE * (not is_warm)
    first = _stable_from(seconds, logs.column(rows, "t_heatsink"), warm_from, within_c)
    if first is None:
        return "The heat sink was never stable" + (
            "." if is_warm else f" after {_WARM_UP_MINUTES} minutes of warming up."
        )
    elapsed = seconds[first:] - seconds[first]
    if np.diff(elapsed).max() > _MAX_INTERVAL_MINUTES * MINUTE:
        return f"Readings are up to {np.diff(elapsed).max() / MINUTE:.0f} minutes apart, and may be five."
    if (length := elapsed[-1] + np.median(np.diff(elapsed))) < _MIN_RUN_MINUTES * MINUTE:
        return (
            f"It was held for {length / MINUTE:.0f} minutes after the heat sink was stable, and needs "
            f"{_MIN_RUN_MINUTES}."
        )
    # The last readings join the period before them unless they fill one.
    period = np.minimum(elapsed // _AVERAGING_S, length // _AVERAGING_S - 1).astype(int)
    sizes = np.bincount(period)
    means = np.bincount(period, logs.column(rows, "ac_power")[first:])[sizes > 0] / sizes[sizes > 0]
    return float(means.min()), float(logs.column(rows, "t_ambient")[first:].mean())


def continuous_power(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The maximum continuous AC power in kW: the lowest five-minute mean under any of the conditions A to E.

    Each run lasts 180 minutes once the heat sink is stable. A run that directly follows a warm one needs no warm-up.
    If the air is too far below `max_ambient_c`, the result is `reduced_temperature_power` instead.
    Source: the Sandia inverter test protocol, 5.4.
    """
    assert test.continuous_power
    logs.check_scale(log, "ac_power", test)
    result, power_by_role, ambients, warm_until = Reduction(), {}, [], None
    for condition, rows in logs.groups(logs.with_condition(log, "A"), "condition"):
        seconds = logs.times(rows)
        is_warm = warm_until is not None and 0 <= seconds[0] - warm_until <= _MAX_CHANGEOVER_MINUTES * MINUTE
        warm_until = seconds[-1] if is_warm or seconds[-1] - seconds[0] >= _WARM_UP_MINUTES * MINUTE else None
        result.trace(condition, (seconds - seconds[0]) / MINUTE, logs.column(rows, "ac_power"))
        sustained = _sustained_power(rows, is_warm, test.continuous_power.stable_within_c)
        if isinstance(sustained, str):
            result.report("continuous_power", None, "kW", condition, sustained)
            continue
        power_kw, ambient_c = sustained
        result.report("continuous_power", power_kw, "kW", condition)
        result.report("ambient", ambient_c, "°C", condition)
        power_by_role[logs.role_of(condition) or condition] = power_kw
        ambients.append(ambient_c)
    if lacking := [role for role in "ABCDE" if role not in power_by_role]:
        result.report("max_continuous_power", None, "kW", note=f"It needs a valid run at {', '.join(lacking)}.")
    elif test.max_ambient_c is not None and min(ambients) >= test.max_ambient_c - logs.AIR_TOLERANCE_C:
        result.report("max_continuous_power", min(power_by_role.values()), "kW")
    else:
        why = "Set max_ambient_c." if test.max_ambient_c is None else f"It needs air at {test.max_ambient_c:g} ± 3 °C."
        result.report("max_continuous_power", None, "kW", note=why)
        result.report(
            "reduced_temperature_power", min(power_by_role.values()), "kW", note=f"At {min(ambients):.0f} °C."
        )
    return result


def _tare_level(dc: Floats, ac: Floats) -> float | None:
    """The DC power at which AC power last rises through zero, by interpolation. None if it does not."""
    order = np.argsort(dc, kind="stable")
    dc, ac = dc[order], ac[order]
    if not ((ac <= 0).any() and ac[-1] >= 0):
        return None
    last = int(np.flatnonzero(ac <= 0)[-1])
    return float(np.interp(0, ac[last : last + 2], dc[last : last + 2]))


def _startup_power(dc: Floats, ac: Floats) -> float | None:
    """The DC power of the first reading in operation. None if the log does not show the inverter start."""
    running = np.flatnonzero((ac > 0) & (ac >= _MIN_RUNNING_EFFICIENCY * dc))
    return float(dc[running[0]]) if len(running) and running[0] > 0 else None


def _shutdown_power(dc: Floats, ac: Floats) -> float | None:
    """The DC power at which the inverter goes to standby or its output vanishes. None if the log shows neither."""
    stopped = np.flatnonzero(ac <= _MIN_RUNNING_EFFICIENCY * dc)
    if not (len(stopped) and stopped[0] > 0):
        return None
    before, after = dc[stopped[0] - 1], dc[stopped[0]]
    # Standby draws nothing, so the last reading in operation is then the one that counts.
    return float(after if after > _MAX_STANDBY_DC_SHARE * before else before)


def tare_losses(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """Standby power, and the DC power at which output is zero, at startup and at shutdown, all in W.

    Each comes from the rows of its `phase`. The inverter counts as running while P_ac ≥ 0.01·P_dc.
    Source: the Sandia inverter test protocol, 5.7.
    """
    logs.check_scale(log, "dc_power", test, min_share=0)
    result = Reduction()

    def report(metric: str, watts: float | None, why_none: str) -> None:
        result.report(metric, watts, "W", note=why_none if watts is None else None)

    for phase, rows in logs.groups(log.with_columns(phase=pl.Series(list(map(bare, log["phase"])))), "phase"):
        dc, ac = 1000 * logs.column(rows, "dc_power"), 1000 * logs.column(rows, "ac_power")
        if phase == "standby":
            result.report("standby_power", abs(ac.mean()), "W")
        elif phase == "tare":
            report("tare_level", _tare_level(dc, ac), "AC power does not pass through zero.")
        elif phase == "startup":
            report("startup_power", _startup_power(dc, ac), "No start was logged.")
        elif phase == "shutdown":
            report("shutdown_power", _shutdown_power(dc, ac), "No stop was logged.")
        else:
            raise InputError(f'line {rows["line"][0]}: the phase is "{phase}". Use one of {", ".join(_PHASES)}.')
    return result


def temperature_foldback(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """The least, mean and greatest AC power in kW at each air temperature in °C.

    Foldback starts at the first step whose mean is clearly below the coolest step's. That threshold is ours.
    Source: the Sandia inverter test protocol, 5.8.1.
    """
    logs.check_scale(log, "ac_power", test)
    result = Reduction()
    steps = logs.temperature_steps(log, _MIN_FOLDBACK_STEP_GAP_C).sort("step_c", maintain_order=True)
    if (steps["t_ambient"] - steps["step_c"]).abs().gt(logs.AIR_TOLERANCE_C).any():
        # The chamber was logged while it moved between steps.
        rounded_c = (pl.col("t_ambient") / _MOVING_CHAMBER_STEP_C).round() * _MOVING_CHAMBER_STEP_C
        steps = log.with_columns(step_c=rounded_c).sort("step_c", maintain_order=True)
    means = {}
    for step, rows in logs.groups(steps, "step_c"):
        power = logs.column(rows, "ac_power")
        means[step] = power.mean()
        for metric, value in (("min_power", power.min()), ("mean_power", power.mean()), ("max_power", power.max())):
            result.report(metric, value, "kW", f"{step:g} °C")
    result.trace("Mean", list(means), list(means.values()))
    coolest_kw = next(iter(means.values()), 0)
    onset = next((step for step, mean in means.items() if mean < _FOLDBACK_POWER_SHARE * coolest_kw), None)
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
        finals[100 * level] = float(np.median(power[-max(len(power) // _FINAL_PART, 1) :]))
        result.report("max_power", power.max(), "kW", where)
        result.report("final_power", finals[100 * level], "kW", where)
        if rows.height > 1:
            above = logs.durations(logs.times(rows)) @ (power[:-1] > test.rated_ac_kw)
            result.report("time_above_rating", float(above), "s", where)
        else:
            result.report("time_above_rating", None, "s", where, "One sample shows no duration.")
    result.trace("At the end of the step", list(finals), list(finals.values()))
    result.report("max_power", log["ac_power"].max(), "kW")
    return result


def inverter_yield(log: pl.DataFrame, test: InverterTest) -> Reduction:
    """Each day's yield in kWh/kW: ∫P_ac dt / P_rated.

    A day goes by the column `day`, or else by its date or its file. Gaps count as no energy.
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
        gaps = (seconds[-1] - seconds[0] - logs.durations(seconds).sum()) / MINUTE
        note = f"Gaps of {gaps:.0f} minutes count as no energy." if gaps > _MAX_UNNOTED_GAP_MINUTES else None
        result.report("yield", logs.integral(seconds, power) / HOUR / test.rated_ac_kw, "kWh/kW", name, note)
        result.trace(name, (seconds - seconds[0]) / HOUR, power)
    return result
