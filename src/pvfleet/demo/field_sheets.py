"""Simulated commissioning sheets with known faults."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from pvfleet.demo.weather import Floats, wander
from pvfleet.methods.commissioning.questions import QUESTIONS
from pvfleet.schemas.commissioning import HARMONIC_LIMITS

MODULES, VOC, ISC = 18, 49.5, 11.4
_THERMAL_V = 1.95  # of one module, with its cells' ideality
_ALPHA_ISC_PER_C, _BETA_VOC_PER_C = 0.0005, -0.0027
_SHADED_SHARE = 0.6  # of the irradiance
_BYPASSED_MODULE_V = -1.5


def iv_curve(
    poa: float, t_module: float, modules: int = MODULES, series: float = 0.3, shunt: float = 600.0, shaded: int = 0
) -> tuple[Floats, Floats]:
    """The voltages and currents of a string of one-diode modules, at `poa` in W/m² and `t_module` in °C.

    `series` and `shunt` are one module's resistances in Ω. The `shaded` modules get less irradiance, so their bypass
    diodes conduct.
    """
    thermal_v = _THERMAL_V * (t_module + 273) / 298
    photocurrent = ISC * poa / 1000 * (1 + _ALPHA_ISC_PER_C * (t_module - 25))
    saturation_current = ISC * np.exp(-VOC * (1 + _BETA_VOC_PER_C * (t_module - 25)) / thermal_v)
    junction_v, current = np.linspace(-5, 1.3 * VOC, 3000), np.linspace(1.01 * photocurrent, -0.02 * photocurrent, 3000)
    voltage = np.zeros_like(current)
    for count, share in ((modules - shaded, 1.0), (shaded, _SHADED_SHARE)):
        module_current = (
            share * photocurrent - saturation_current * np.expm1(junction_v / thermal_v) - junction_v / shunt
        )
        voltage += count * np.maximum(
            np.interp(-current, -module_current, junction_v - module_current * series), _BYPASSED_MODULE_V
        )
    sweep = np.linspace(0, np.interp(0, -current, voltage), 120)
    return sweep, np.interp(sweep, voltage, current)


def _harmonics(rng: np.random.Generator) -> pl.DataFrame:
    """A week of ten-minute voltage harmonics, each at about 30 % of its limit."""
    size = 7 * 144
    orders = {
        name: (0.3 * limit * np.exp(0.3 * wander(rng, size, 12))).round(2)
        for name, limit in HARMONIC_LIMITS.items()
        if name != "thd"
    }
    times = [datetime(2022, 4, 11) + timedelta(minutes=10 * index) for index in range(size)]
    total = np.sqrt(sum(values**2 for values in orders.values())).round(2)
    return pl.DataFrame({"timestamp": times, "voltage_v": 277 + 4 * wander(rng, size, 30), **orders, "thd": total})


def field_sheets(strings: int = 24, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Each sheet by its key under `commissioning`.

    S04 is a module short, S09 is reversed, S13 is shaded, S17 has a wet cable, and S21 has a bad connector.
    """
    rng, rows, curves = np.random.default_rng(seed), [], []
    for number in range(1, strings + 1):
        poa, t_module = float(rng.integers(820, 900)), float(rng.integers(44, 50))
        voltage, current = iv_curve(
            poa, t_module, MODULES - (number == 4), 1.1 if number == 21 else 0.3, shaded=3 * (number == 13)
        )
        about = {"string": f"S{number:02}", "modules": MODULES, "poa": poa, "t_module": t_module}
        voc = voltage[-1] * (1 + 0.003 * rng.standard_normal())
        rows.append(
            about
            | {"voc_v": -voc if number == 9 else voc, "isc_a": current[0] * (1 + 0.006 * rng.standard_normal())}
            | {"test_voltage_v": 1000, "insulation_mohm": "0.4" if number == 17 else rng.choice([">999", "480", "730"])}
        )
        curves.append(pl.DataFrame({**about, "voltage": voltage, "current": current}))
    answers = [
        {"test": test, "item": item, "result": "n/a" if item in ("dc_diodes", "roof") else "OK", "remark": ""}
        | ({"result": "", "remark": "The inverters' warranty is still to come."} if item == "warranties" else {})
        for test, questions in QUESTIONS.items()
        for item in questions
    ]
    return {
        "strings": pl.DataFrame(rows),
        "iv_curves": pl.concat(curves),
        "continuity": pl.DataFrame(
            {"conductor": ["Array frames", "Main earthing terminal"], "continuity_ohm": ["0.21", "OK"]}
        ),
        "checklists": pl.DataFrame(answers),
        "infrared": pl.DataFrame(
            {"item": ["S21, module 7"], "finding": ["Hot connector"], "value": [24], "poa": [840]}
        ),
        "harmonics": _harmonics(rng),
    }
