"""The worked examples of the pages on capacity tests. Their figures were worked out apart from pvfleet."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
from manual_page import Section
from pytest import approx

from exact_data import exact_records
from pvfleet.methods.capacity.estimates import day_by_day_u95
from support import CHANNELS, load, source, sunny_days

WEATHER = CHANNELS | {"t_ambient": {"columns": "Air"}, "wind": {"columns": "Wind"}}
AT_800 = {"filters": [], "reporting_conditions": {"poa": 800, "t_ambient": 25, "wind": 3}}
FIGURES = ["source", "u95", "sensitivity", "u95_kw"]


def from_ten_o_clock(rows):
    times = [datetime(2025, 6, 2, 10) + timedelta(minutes=15 * number) for number in range(rows.height)]
    return rows.with_columns(Time=pl.Series(times))


def test_astm_e2848(tmp_path):
    example = Section("capacity-tests", "A worked example")
    data = from_ten_o_clock(example.table("POA", "Air", "Wind", "Power"))
    plant = load(tmp_path, data, scada=[source(channels=WEATHER)], **example.settings)
    result = plant.capacity_test("acceptance")
    a1, a2, a3, a4 = result.regressions.select("a1", "a2", "a3", "a4").row(0)
    capacity, ratio, verdict = result.summary.select("measured_kw", "ratio", "verdict").row(0)
    example.says(f"{a1:.4f}", f"{a2:.7f}", f"{a3:.5f}", f"{a4:.4f}")
    example.says(f"{capacity:,.0f} kW", f"{100 * ratio:.1f} %", f"`{verdict}`")
    percentile = plant.capacity_test("acceptance", reporting_conditions={}).summary["rc_poa"].item()
    allowed = plant.capacity_test("acceptance", allowances={"soiling_pct": 1, "degradation_pct": 0.5}).summary
    example.says(f"irradiance, {percentile:.0f} W/m²", f"= {allowed['target_kw'].item():,.0f} kW")


def test_spectral_factor(tmp_path):
    weather = {"Power": 1424.0, "POA": 800.0, "Air": 25.0, "Wind": 3.0, "RH": 60.0}
    data = sunny_days("2025-03-20", 1).with_columns(**weather)
    plant = load(
        tmp_path,
        data,
        site={"timezone": "UTC", "latitude": 0, "longitude": 0},
        scada=[source(channels=WEATHER | {"humidity": {"columns": "RH"}})],
        capacity_tests={"t": {"start": "2025-03-20", "end": "2025-03-20", "spectral_correction": "cdte", **AT_800}},
    )
    at_noon = plant.capacity_test("t").records.filter(pl.col("time").dt.hour() == 12)["irradiance"][0]
    Section("capacity-tests", "Other regressions").says(f"is then {at_noon / 800:.3f}", f"as {at_noon:.0f} W/m²")


def test_bifacial_irradiance(tmp_path):
    plant = load(
        tmp_path,
        exact_records().with_columns(POA=800.0, Rear=100.0),
        system={"dc_kw": 2000, "bifaciality": 0.7},
        scada=[source(channels=WEATHER | {"poa_rear": {"columns": "Rear"}})],
        capacity_tests={"t": {"start": "2025-06-02", "end": "2025-06-02", **AT_800}},
    )
    total = plant.capacity_test("t").records["irradiance"][48]
    Section("capacity-tests", "Bifacial plants").says(f"are {total:.0f} W/m²")


def test_iec_61724_2(tmp_path):
    example = Section("iec-61724-2", "A worked example")
    table = example.table("POA", "Module", "Power", "predicted", "factor", "corrected")
    scada = [source(channels=CHANNELS | {"t_module": {"columns": "Module"}})]
    result = load(tmp_path, from_ten_o_clock(table), scada=scada, **example.settings).capacity_test("acceptance")
    for column in ("predicted", "factor", "corrected"):
        assert result.records[column].to_list() == approx(table[column].to_list(), rel=5e-5)
    capacity, target, ratio, verdict = result.summary.select("measured_kw", "target_kw", "ratio", "verdict").row(0)
    example.says(f"{capacity:,.1f} kW", f"= {target:,.0f} kW", f"{100 * ratio:.1f} %", f"`{verdict}`")


def test_uncertainty_budget(tmp_path):
    example = Section("uncertainty", "A worked example")
    tests = {"t": {"start": "2025-06-02", "end": "2025-06-02", **AT_800}}
    result = load(tmp_path, exact_records(), scada=[source(channels=WEATHER)], capacity_tests=tests).capacity_test("t")
    lines = result.uncertainty_budget.filter(pl.col("u95_kw") > 1e-3)
    computed = {name: [u, round(abs(c), 2), round(kw, 1)] for name, u, c, kw in lines[FIGURES].iter_rows()}
    assert computed == {name.lower(): figures for name, *figures in example.table(*FIGURES).iter_rows()}
    example.says("is {:.1f} kW, or {:.1f} %".format(*result.summary.select("u95_kw", "u95_pct").row(0)))


def test_random_uncertainty():
    u95 = day_by_day_u95(np.array([1422.0, 1426, 1423, 1425, 1424]))
    Section("uncertainty", "The random part").says("1,422, 1,426, 1,423, 1,425 and 1,424 kW", f"is {u95:.1f} kW")


def test_damages(tmp_path):
    example = Section("contract-and-documents", "Damages")
    tests = {name: test | AT_800 | {"target_kw": 1424} for name, test in example.settings["capacity_tests"].items()}
    data = pl.concat(
        exact_records(first=datetime(2025, 5, day)).with_columns(pl.col("Power") * ratio)
        for day, ratio in ((2, 0.945), (22, 0.96))
    )

    def results(*names):
        chosen = {name: tests[name] for name in names}
        return load(tmp_path, data, scada=[source(channels=WEATHER)], capacity_tests=chosen).table("capacity_tests")

    damages, cure_until = results("acceptance").select("damages", "cure_until").row(0)
    example.says(f"= {damages:,.0f} USD", f"until {cure_until}")
    example.says(f"{results('acceptance', 'retest')['damages'].sum():,.0f} USD are due")


def test_ac_losses(tmp_path):
    data = sunny_days(days=2).with_columns(Power=pl.col("Power") / pl.sum("Power") * 4 * 40_000)
    plant = load(
        tmp_path,
        data.with_columns(Inverter=pl.col("Power") * 40_600 / 40_000),
        system={"dc_kw": 3500},
        scada=[source(channels=CHANNELS | {"inverter_power": {"columns": "Inverter", "unit": "kW"}})],
        ac_loss_test={"start": "2025-06-14", "end": "2025-06-15"},
    )
    inverters, meter = plant.table("ac_loss_days").select(pl.sum("inverter_kwh", "meter_kwh")).row(0)
    loss = plant.table("ac_loss_tests")["loss"].item()
    Section("capacity-tests", "AC loss test").says(f"{inverters:,.0f} kWh", f"{meter:,.0f} kWh", f"{100 * loss:.1f} %")
