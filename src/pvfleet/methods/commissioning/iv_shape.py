"""The main points and the shape of one I-V curve."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from pvfleet.methods.arrays import Floats

_LEAST_POINTS = 10
_INTERLEAVED = 0.02  # of Isc


@dataclass(frozen=True)
class Curve:
    isc_a: float
    voc_v: float
    imp_a: float
    vmp_v: float
    pmax_w: float
    fill_factor: float
    series_ohm: float
    shunt_ohm: float | None
    step_pct: float


def _notch(voltage: Floats, current: Floats) -> float:
    """A sound curve is concave, so a step shows as a gap below its convex hull."""
    hull: list[int] = []
    for index in range(len(voltage)):
        while len(hull) > 1:
            a, b = hull[-2:]
            if (current[b] - current[a]) * (voltage[index] - voltage[a]) > (current[index] - current[a]) * (
                voltage[b] - voltage[a]
            ):
                break
            hull.pop()
        hull.append(index)
    gaps = np.interp(voltage, voltage[hull], current[hull]) - current
    # Near Voc the curve is so steep that a small error in voltage looks like a gap; and one stray point is none.
    gaps = gaps[voltage <= 0.92 * voltage[-1]]
    return float(max(np.minimum(gaps[1:], gaps[:-1]).max(initial=0), 0))


def _is_several(voltage: Floats, current: Floats) -> bool:
    """Points may come in any order. Sweeps show as smooth runs one after the other, or as currents that interleave."""
    steps, span = np.abs(np.diff(voltage)), np.ptp(voltage)
    if len(steps) < _LEAST_POINTS:
        return False
    turns = np.count_nonzero(np.diff(np.sign(np.diff(voltage)[steps > 0.005 * span])))
    if turns < len(steps) / 8 and steps[steps < 0.3 * span].sum() > 1.8 * span:
        return True
    order = np.argsort(voltage, kind="stable")
    flat = current[order][(voltage[order] > 0.1 * voltage.max()) & (voltage[order] < 0.7 * voltage.max())]
    # One sweep's current only falls, steps included.
    rises = np.diff(flat) > _INTERLEAVED * current.max()
    return bool(rises.sum() > max(2, 0.15 * len(flat)))


def analysed(voltage: Floats, current: Floats) -> Curve | str:
    """The curve, or else why these points make none."""
    if np.median(voltage) < 0 or np.median(current) < 0:
        voltage, current = voltage * np.sign(np.median(voltage)), current * np.sign(np.median(current))
    if _is_several(voltage, current):
        return "It holds more than one sweep. Give each trace its own name."
    voltage, inverse = np.unique(voltage, return_inverse=True)
    current = np.bincount(inverse, current) / np.bincount(inverse)
    # Some tracers go on logging zeros past Voc.
    if len(dark := np.flatnonzero((current <= 0) & (voltage > 0.3 * voltage[-1]))):
        end = dark[0] + (current[dark[0]] < 0 or dark[0] == len(current) - 1)
        voltage, current = voltage[:end], current[:end]
    if len(voltage) < _LEAST_POINTS or current.max() <= 0:
        return f"It has fewer than {_LEAST_POINTS} points with current."
    if voltage[0] > 0.3 * voltage[-1] or current[-1] > 0.3 * current.max():
        return "The trace stops short of Isc or of Voc."
    flat = max(int((voltage <= 0.3 * voltage[-1]).sum()), 3)
    # A tracer's first points ring as its load is switched in.
    ringing = (voltage <= 0.1 * voltage[-1]) & (np.abs(current / np.median(current[:flat]).clip(1e-9) - 1) > 0.005)
    if flat - ringing.sum() >= 5:
        voltage, current, flat = voltage[~ringing], current[~ringing], flat - int(ringing.sum())
    slope, isc = np.polyfit(voltage[:flat], current[:flat], 1)
    steep = max(len(current) - 1 - int(np.flatnonzero(current > 0.25 * current.max())[-1]), 3)
    if np.ptp(current[-steep:]) == 0 or isc <= 0:
        return "The trace does not have the shape of an I-V curve."
    tail = Polynomial.fit(
        current[-steep:], voltage[-steep:], min(2 if steep > 3 else 1, len(set(current[-steep:])) - 1)
    )
    voc, power = float(tail(0)), voltage * current
    top = int(power.argmax())
    near = (np.abs(voltage / voltage[top] - 1) <= 0.1) & (power >= 0.93 * power[top])
    vmp, pmax = voltage[top], power[top]
    if near.sum() >= 6:
        grid = np.linspace(voltage[near][0], voltage[near][-1], 201)
        fitted = Polynomial.fit(voltage[near], power[near], 4)(grid)
        vmp, pmax = grid[fitted.argmax()], fitted.max()
    if not 0 < pmax < isc * voc:
        return "The trace does not have the shape of an I-V curve."
    shunt = float(-1 / slope) if slope < -1e-12 else None
    step = 100 * _notch(voltage, current) / isc
    return Curve(float(isc), voc, pmax / vmp, vmp, pmax, pmax / (isc * voc), float(-tail.deriv()(0)), shunt, step)
