"""The worked examples of the pages on inverters and commissioning. Their figures were worked out apart from pvfleet."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pvlib
import pytest
from manual_page import Section
from pytest import approx

from pvfleet.demo.field_sheets import iv_curve
from support import load

MODULE = Section("commissioning", "Example").settings["commissioning"]["module"]


def laboratory(folder, **logs):
    test = {"rated_ac_kw": 100, **{name: {"file": f"{name}.csv"} for name in logs}}
    return load(folder, {f"{name}.csv": log for name, log in logs.items()}, scada=[], inverter_tests={"unit": test})


def efficiency(plant, metric):
    return 100 * plant.table("inverter_efficiency").filter(metric=metric)["efficiency"].drop_nulls()[0]


def test_weighted_efficiencies(tmp_path):
    example = Section("inverters", "Weighted efficiency")
    table = example.table("level", "efficiency", "cec", "european")
    log = table.select("level", ac_power_kw="level", dc_power_kw=100 * pl.col("level") / pl.col("efficiency"))
    plant = laboratory(tmp_path, efficiency=pl.concat([log] * 5))
    for metric in ("cec", "european"):
        assert efficiency(plant, metric) == approx(table[metric].dot(table["efficiency"]))
    example.says(f"CEC efficiency of {efficiency(plant, 'cec'):.1f} %", f"of {efficiency(plant, 'european'):.1f} %")


def test_site_weighted_efficiency(tmp_path):
    def energy_log(name, totals):
        rows = [(step, time, 50.0, 49.5, 50 * total) for step, total in totals.items() for time in range(3)]
        return pl.DataFrame(rows, [name, "time", "mpp_power_kw", "dc_power_kw", "ac_power_kw"], orient="row")

    # Twelve steady seconds at 50 % of 1000 W/m², four that rise by 5 W/m², and four steady ones at 75 %.
    poa = [490] * 13 + [495, 500, 505, 510] + [510] * 4
    plant = laboratory(
        tmp_path,
        site_irradiance=pl.DataFrame({"time": range(len(poa)), "poa": poa}),
        static_energy=energy_log("level", {50: 0.96, 75: 0.98}),
        dynamic_energy=energy_log("slope", {10: 0.94}),
    )
    Section("inverters", "Efficiency for a site").says(
        f"gives {efficiency(plant, 'static_weighted'):.1f} %", f"is {efficiency(plant, 'energy_weighted'):.1f} %"
    )


def test_the_sandia_fit_finds_the_parameters_that_pvlib_simulated(tmp_path):
    true = {"Paco": 1e5, "Pdco": 103_500, "Vdco": 700, "Pso": 400, "C0": -2e-7, "C1": 3e-5, "C2": 1e-3, "C3": 2e-4}
    rows = [
        (condition, level, volts, dc / 1000, float(pvlib.inverter.sandia(volts, dc, true | {"Pnt": 0})) / 1000)
        for condition, volts in (("Vnom", 700.0), ("Vmax", 800.0), ("Vmin", 600.0))
        for level in (10, 20, 30, 50, 75, 100)
        for dc in [1010.0 * level] * 5
    ]
    log = pl.DataFrame(rows, ["condition", "level", "dc_voltage", "dc_power_kw", "ac_power_kw"], orient="row")
    fitted = dict(laboratory(tmp_path, efficiency=log).table("inverter_results")["metric", "value"].iter_rows())
    assert {name: fitted[name] for name in true} == approx(true, rel=0.02)
    Section("inverters", "The Sandia model").says(f"= {float(pvlib.inverter.sandia(700, 50_500, fitted)):,.0f} W")


def commissioned(folder, name, sheet, module=MODULE, **settings):
    block = {"module": module, name: {"file": "sheet.csv", **settings}}
    return load(folder, {"sheet.csv": sheet}, scada=[], commissioning=block)


def test_expected_voltage_and_current(tmp_path):
    sheet = Section("commissioning", "Strings").block("csv")
    checks = commissioned(tmp_path, "strings", sheet).table("commissioning_checks").filter(item="S01")
    voc, isc = (checks.filter(test=test).row(0, named=True) for test in ("voc", "isc"))
    Section("commissioning", "Expected voltage and current").says("= 724.5 V", "= 10.41 A")
    assert "724.5 V" in voc["limit_text"] and "10.41 A" in isc["limit_text"]
    assert voc["verdict"] == isc["verdict"] == "pass"


def test_power_at_stc(tmp_path):
    voltage, current = iv_curve(700, 55)
    about = {"string": "S1", "modules": 18, "poa": 700, "t_module": 55}
    curve = pl.DataFrame({**about, "voltage": voltage, "current": current * 4900 / np.max(voltage * current)})
    plant = commissioned(tmp_path, "iv_curves", curve, MODULE | {"gamma_pct_per_c": -0.37})
    Section("commissioning", "I-V curves").says("4,900 W at 700 W/m² and 55 °C", "7,874 W at STC")
    assert plant.table("iv_curves")["pmax_stc_w"].item() == approx(7874, rel=1e-3)
    assert plant.table("commissioning_checks").filter(test="iv_power", item="S1")["verdict"].item() == "pass"


@pytest.mark.parametrize("over", [50, 51])
def test_harmonics(over, tmp_path):
    times = [datetime(2025, 5, 5) + timedelta(minutes=10 * number) for number in range(1008)]
    log = pl.DataFrame({"time": times, "voltage": 230.0, "h5": [6.5] * over + [2.0] * (1008 - over)})
    checks = commissioned(tmp_path, "harmonics", log, nominal_v=230).table("commissioning_checks")
    share, verdict = checks.filter(test="voltage_harmonics", item="h5")["value", "verdict"].row(0)
    Section("commissioning", "Power quality").says(f"{share:.2f} % and {verdict}{'es' * (over == 50)}")
