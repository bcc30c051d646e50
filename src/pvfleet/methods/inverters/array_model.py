"""The simulated array of the Sandia protocol's Annexes A1 and A2, and the ramps that it is driven through."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats
from pvfleet.schemas.inverters import SimulatedArray

_REFERENCE_W_M2, REFERENCE_C = 1000.0, 50.0
_DWELL_S = 60  # after a fast ramp; the protocol says only to wait for stable tracking
_CURVE_POINTS = 100_001
_FIRST_TRIANGLE_RISE = np.linspace(100, 800, 30, endpoint=False)  # W/m² by second; later rises start from 200
# Each ramp's corners, as seconds, W/m² and °C, and how often it repeats (5.6.2).
_RAMPS = {
    "slow": ([(0, 0, 5), (1800, 1000, 60), (3600, 0, 5)], 1),
    "triangle": ([(0, 200, 50), (30, 800, 50), (60, 200, 50)], 60),
    "fast": (
        [
            (0, 100, 50),
            (_DWELL_S, 100, 50),
            (_DWELL_S + 3, 800, 50),
            (2 * _DWELL_S + 3, 800, 50),
            (2 * _DWELL_S + 6, 100, 50),
        ],
        5,
    ),
}


@dataclass(frozen=True)
class OperatingPoint:
    """The array's maximum power point over time, with `vmp` in V and `imp` in A."""

    power_kw: Floats
    vmp: Floats
    imp: Floats


def curve_constants(fill_factor: float) -> tuple[float, float]:
    """C1 and C2 of the array's curve, which have no unit.

    With the fill factor shared equally by voltage and current, s = √FF. Then C2 = (s − 1) / ln(1 − s) and
    C1 = (1 − s)·exp(−s / C2).
    Source: the Sandia inverter test protocol, Annex A1.
    """
    share = math.sqrt(fill_factor)
    c2 = (share - 1) / math.log(1 - share)
    return (1 - share) * math.exp(-share / c2), c2


def maximum_power_point(fill_factor: float) -> tuple[float, float]:
    """Vmp / Voc and Imp / Isc of the curve I / Isc = 1 - C1 (exp(V / (C2 Voc)) - 1), which is equation 7.

    The curve does not peak at the point that it was drawn through, so Annex A1 scales it by its true maximum.
    """
    c1, c2 = curve_constants(fill_factor)
    voltage = np.linspace(0, 1, _CURVE_POINTS)
    current = 1 - c1 * np.expm1(voltage / c2)
    top = (voltage * current).argmax()
    return float(voltage[top]), float(current[top])


def operating_point(array: SimulatedArray, poa: Floats, t_cell: Floats) -> OperatingPoint:
    """The array's maximum power point in kW, V and A, for irradiance G in W/m² and cell temperature T in °C.

    P = P_ref·(G/1000)·k and V = V_ref·(ln G / ln 1000)·k, with k = 1 + β (T − 50), and I = P / V. The logarithm gives
    no voltage at or below 1 W/m², so the array is dark there.
    Source: the Sandia inverter test protocol, Annex A2, equations 11 to 13.
    """
    temperature_factor, has_light = 1 + array.beta * (t_cell - REFERENCE_C), poa > 1
    power = np.where(has_light, array.power_kw * poa / _REFERENCE_W_M2 * temperature_factor, 0.0)
    voltage = array.voltage_v * np.log(np.maximum(poa, 1)) / math.log(_REFERENCE_W_M2) * temperature_factor
    return OperatingPoint(power, voltage, 1000 * power / np.where(has_light, voltage, 1))


def ramp_profiles(array: SimulatedArray) -> dict[str, pl.DataFrame]:
    """The slow, triangle and fast ramps for an array simulator, with a row for each second.

    A row has the irradiance, the cell temperature, and the array's maximum power point, Voc and Isc.
    Source: the Sandia inverter test protocol, 5.6.2.
    """
    profiles, (vmp_per_voc, imp_per_isc) = {}, maximum_power_point(array.fill_factor)
    for name, (corners, repeats) in _RAMPS.items():
        corner_s, irradiance, temperature = np.array(corners, float).T
        seconds = np.arange(corner_s[-1] * repeats + 1 + _DWELL_S * (name == "fast"))
        poa, t_cell = (np.interp(seconds % corner_s[-1], corner_s, values) for values in (irradiance, temperature))
        if name == "triangle":
            poa[: len(_FIRST_TRIANGLE_RISE)] = _FIRST_TRIANGLE_RISE
        point = operating_point(array, poa, t_cell)
        columns = {"time_s": seconds, "poa": poa, "t_cell": t_cell, "expected_power_kw": point.power_kw}
        curve = {
            "vmp_v": point.vmp,
            "imp_a": point.imp,
            "voc_v": point.vmp / vmp_per_voc,
            "isc_a": point.imp / imp_per_isc,
        }
        profiles[name] = pl.DataFrame(columns | curve)
    return profiles
