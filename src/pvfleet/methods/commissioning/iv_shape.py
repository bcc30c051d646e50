"""The main points and the shape of one I-V curve. Voltage is in V and current in A."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from pvfleet.methods.arrays import Floats

_MIN_POINTS = 10
"""An I-V curve needs at least this many points with current."""
_MAX_START_VOLTAGE_SHARE = 0.3
"""An I-V curve is invalid if it starts above this share of its highest voltage, since it stops short of Isc."""
_MAX_END_CURRENT_SHARE = 0.3
"""An I-V curve is invalid if it ends above this share of its highest current, since it stops short of Voc."""
_MAX_NOTCH_VOLTAGE_SHARE = 0.92
"""Steps in an I-V curve are looked for up to this share of its highest voltage. Beyond it the curve is so steep that a
small error in voltage looks like a step."""
_MAX_RINGING_DEVIATION = 0.005
"""The first points of an I-V curve are left out if their current is more than this share off its flat part. The current
rings as a tracer's load is switched in."""
_MAX_SWEPT_SPANS = 1.8
"""A trace holds several sweeps if its voltage travels smoothly over more than this multiple of its range."""
_MAX_RISING_SHARE = 0.15
"""A trace holds several sweeps if the current jumps up at more than this share of the points of its flat part, in
order of voltage. The current of one sweep only falls."""

# Telling several sweeps from one. Shares are of the range of voltage, or of the highest voltage or current.
_MIN_VOLTAGE_MOVE_SHARE = 0.005  # a smaller move has no direction
_MIN_FLYBACK_SHARE = 0.3  # a larger move returns to the start of a sweep
_MIN_POINTS_PER_TURN = 8  # with fewer, the points are shuffled and not in the order of a sweep
_FLAT_FROM_SHARE, _FLAT_TO_SHARE = 0.1, 0.7
_MIN_CURRENT_JUMP_SHARE = 0.02
_MAX_STRAY_JUMPS = 2
_MIN_OPEN_CIRCUIT_SHARE = 0.3  # of the highest voltage; a zero current below it is not the end of the curve
# The points that each fit takes. Shares are of the highest voltage, current or power.
_MIN_FIT_POINTS = 3
_ISC_FIT_VOLTAGE_SHARE = 0.3
_RINGING_VOLTAGE_SHARE, _MIN_POINTS_AFTER_RINGING = 0.1, 5
_VOC_FIT_CURRENT_SHARE = 0.25
_MPP_FIT_VOLTAGE_DEVIATION, _MPP_FIT_POWER_SHARE = 0.1, 0.93
_MIN_MPP_FIT_POINTS, _MPP_FIT_DEGREE, _MPP_GRID_POINTS = 6, 4, 201


@dataclass(frozen=True)
class Curve:
    """The main points of an I-V curve, as measured."""

    isc_a: float
    voc_v: float
    imp_a: float
    vmp_v: float
    pmax_w: float
    fill_factor: float
    series_ohm: float
    """−dV/dI at Voc."""
    shunt_ohm: float | None
    """−dV/dI at Isc. None if the current does not fall there."""
    step_pct: float
    """The depth of the deepest notch, in percent of Isc."""


def _notch(voltage: Floats, current: Floats) -> float:
    """The depth in A of the deepest step in a curve whose voltage rises.

    A healthy curve is concave, so a step shows as a gap below its convex hull. The gap must show at two neighbouring
    points, so that one stray point is no step.
    """
    hull: list[int] = []
    for index in range(len(voltage)):
        while len(hull) > 1:
            a, b = hull[-2:]
            # The last corner stays if it lies above the line from the corner before it to this point.
            if (current[b] - current[a]) * (voltage[index] - voltage[a]) > (current[index] - current[a]) * (
                voltage[b] - voltage[a]
            ):
                break
            hull.pop()
        hull.append(index)
    gaps = np.interp(voltage, voltage[hull], current[hull]) - current
    gaps = gaps[voltage <= _MAX_NOTCH_VOLTAGE_SHARE * voltage[-1]]
    return float(max(np.minimum(gaps[1:], gaps[:-1]).max(initial=0), 0))


def _has_several_sweeps(voltage: Floats, current: Floats) -> bool:
    """Whether the points, which may come in any order, belong to more than one sweep.

    In the order of logging, the voltage then runs over its range several times. In the order of voltage, the currents
    of the sweeps interleave.
    """
    moves, span = np.abs(np.diff(voltage)), np.ptp(voltage)
    if len(moves) < _MIN_POINTS:
        return False
    turns = np.count_nonzero(np.diff(np.sign(np.diff(voltage)[moves > _MIN_VOLTAGE_MOVE_SHARE * span])))
    is_in_sweep_order = turns < len(moves) / _MIN_POINTS_PER_TURN
    if is_in_sweep_order and moves[moves < _MIN_FLYBACK_SHARE * span].sum() > _MAX_SWEPT_SPANS * span:
        return True
    order = np.argsort(voltage, kind="stable")
    is_flat = (voltage[order] > _FLAT_FROM_SHARE * voltage.max()) & (voltage[order] < _FLAT_TO_SHARE * voltage.max())
    flat = current[order][is_flat]
    jumps_up = np.diff(flat) > _MIN_CURRENT_JUMP_SHARE * current.max()
    return bool(jumps_up.sum() > max(_MAX_STRAY_JUMPS, _MAX_RISING_SHARE * len(flat)))


def _up_to_open_circuit(voltage: Floats, current: Floats) -> tuple[Floats, Floats]:
    """The points by rising voltage, with the mean current at each, and without the zeros that follow Voc."""
    voltage, inverse = np.unique(voltage, return_inverse=True)
    current = np.bincount(inverse, current) / np.bincount(inverse)
    if len(no_current := np.flatnonzero((current <= 0) & (voltage > _MIN_OPEN_CIRCUIT_SHARE * voltage[-1]))):
        # Some tracers go on logging zeros past Voc. A negative current, or a zero that ends the trace, is a reading.
        end = no_current[0] + (current[no_current[0]] < 0 or no_current[0] == len(current) - 1)
        voltage, current = voltage[:end], current[:end]
    return voltage, current


def _without_ringing(voltage: Floats, current: Floats) -> tuple[Floats, Floats, int]:
    """The points without those that ring at the start of the trace, and how many of them the fit of Isc takes."""
    flat_points = max(int((voltage <= _ISC_FIT_VOLTAGE_SHARE * voltage[-1]).sum()), _MIN_FIT_POINTS)
    deviation = np.abs(current / np.median(current[:flat_points]).clip(1e-9) - 1)
    rings = (voltage <= _RINGING_VOLTAGE_SHARE * voltage[-1]) & (deviation > _MAX_RINGING_DEVIATION)
    if flat_points - rings.sum() >= _MIN_POINTS_AFTER_RINGING:
        return voltage[~rings], current[~rings], flat_points - int(rings.sum())
    return voltage, current, flat_points


def _maximum_power_point(voltage: Floats, current: Floats) -> tuple[float, float]:
    """Vmp and Pmax: the peak of a polynomial through the points near the highest power, or that point if few are."""
    power = voltage * current
    top = int(power.argmax())
    is_near_in_voltage = np.abs(voltage / voltage[top] - 1) <= _MPP_FIT_VOLTAGE_DEVIATION
    near = is_near_in_voltage & (power >= _MPP_FIT_POWER_SHARE * power[top])
    if near.sum() < _MIN_MPP_FIT_POINTS:
        return voltage[top], power[top]
    grid = np.linspace(voltage[near][0], voltage[near][-1], _MPP_GRID_POINTS)
    fitted = Polynomial.fit(voltage[near], power[near], _MPP_FIT_DEGREE)(grid)
    return grid[fitted.argmax()], fitted.max()


def main_points(voltage: Floats, current: Floats) -> Curve | str:
    """The main points of the curve through these points, or else the reason why they make no curve.

    The points may have any order and either sign. A line through the flat part gives Isc and the shunt resistance. A
    parabola of voltage against current through the steep part gives Voc and the series resistance.
    """
    if np.median(voltage) < 0 or np.median(current) < 0:
        voltage, current = voltage * np.sign(np.median(voltage)), current * np.sign(np.median(current))
    if _has_several_sweeps(voltage, current):
        return "It holds more than one sweep. Give each trace its own name."
    voltage, current = _up_to_open_circuit(voltage, current)
    if len(voltage) < _MIN_POINTS or current.max() <= 0:
        return f"It has fewer than {_MIN_POINTS} points with current."
    if voltage[0] > _MAX_START_VOLTAGE_SHARE * voltage[-1] or current[-1] > _MAX_END_CURRENT_SHARE * current.max():
        return "The trace stops short of Isc or of Voc."
    voltage, current, flat_points = _without_ringing(voltage, current)
    slope, isc = np.polyfit(voltage[:flat_points], current[:flat_points], 1)
    last_above = int(np.flatnonzero(current > _VOC_FIT_CURRENT_SHARE * current.max())[-1])
    steep_points = max(len(current) - 1 - last_above, _MIN_FIT_POINTS)
    steep_current, steep_voltage = current[-steep_points:], voltage[-steep_points:]
    if np.ptp(steep_current) == 0 or isc <= 0:
        return "The trace does not have the shape of an I-V curve."
    degree = min(2 if steep_points > _MIN_FIT_POINTS else 1, len(set(steep_current)) - 1)
    voltage_at = Polynomial.fit(steep_current, steep_voltage, degree)
    voc = float(voltage_at(0))
    vmp, pmax = _maximum_power_point(voltage, current)
    if not 0 < pmax < isc * voc:
        return "The trace does not have the shape of an I-V curve."
    return Curve(
        isc_a=float(isc),
        voc_v=voc,
        imp_a=pmax / vmp,
        vmp_v=vmp,
        pmax_w=pmax,
        fill_factor=pmax / (isc * voc),
        series_ohm=float(-voltage_at.deriv()(0)),
        shunt_ohm=float(-1 / slope) if slope < -1e-12 else None,
        step_pct=100 * _notch(voltage, current) / isc,
    )
