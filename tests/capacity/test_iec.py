"""IEC TS 61724-2, on cases that can be worked on paper."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

from exact_data import exact_records
from pvfleet.demo.physics import Design, healthy_power
from pvfleet.demo.simulator import Scenario
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.schemas.plant import Plant
from support import load_simulated

ROW = pl.int_range(pl.len())
SYSTEM = {"system": {"dc_kw": 2000, "ac_kw": 1800, "gamma_pct_per_c": -0.4}}
IEC = {"method": "iec_61724_2", "blocks": SYSTEM}


def predicted(light, air, wind):
    return 2 * light * (1 - 0.004 * (light * np.exp(-3.56 - 0.075 * wind) + air + 0.003 * light - 25))


WEATHER = exact_records()
DATA = WEATHER.with_columns(Power=0.9 * predicted(WEATHER["POA"], WEATHER["Air"], WEATHER["Wind"]))
AT_TRC = float(predicted(800, 25, 3))


def summary(result):
    return result.summary.row(0, named=True)


def dropped(result, name):
    return (result.records["dropped_by"] == name).arg_true().to_list()


def changed(data, column, rows, values):
    return data.with_columns(data[column].clone().scatter(rows, values))


def test_correction_factor_worked_on_paper(tested):
    # Cells at 25, 50 and 75 °C against 25 °C: the factors are 800/400, 800/(800 × 0.9) and 800/(900 × 0.8).
    data = WEATHER[:3].with_columns(
        POA=pl.Series([400.0, 800, 900]), Module=pl.Series([23.8, 47.6, 72.3]), Power=pl.Series([700.0, 1260, 1350])
    )
    conditions = {"poa": 800, "t_module": 22.6}
    result = tested(
        data,
        {"t_module": {"columns": "Module"}},
        reporting_conditions=conditions,
        power_model={"temperature": "measured"},
        **IEC,
    )
    assert result.records["factor"].to_list() == pytest.approx([2, 1 / 0.9, 1 / 0.9])
    assert summary(result)["measured_kw"] == pytest.approx((1400 + 1400 + 1500) / 3)


@pytest.mark.parametrize(("temperature", "is_missed"), [("measured", False), ("modelled", True)])
def test_wind_is_missed_only_where_it_would_be_used(temperature, is_missed, tested):
    data = DATA.with_columns(Module=pl.col("Air") + 25)
    channels, model = {"t_module": {"columns": "Module"}, "wind": None}, {"temperature": temperature}
    row = summary(tested(data, channels, reporting_conditions={"poa": 800, "t_module": 50}, power_model=model, **IEC))
    assert ("not corrected for wind" in row["warnings"]) == is_missed
    assert "The data ends on 2025-06-02, with the record of 23:45, before the test does." in row["warnings"]


def test_target_from_the_nameplate_and_loss_factors(tested):
    row = summary(tested(DATA, power_model={"losses_pct": {"inverter": 2, "wiring": 5}}, guarantee_pct=96, **IEC))
    assert (row["measured_kw"], row["target_kw"]) == pytest.approx((0.9 * AT_TRC, 0.98 * 0.95 * AT_TRC))
    assert (row["target_from"], row["verdict"]) == ("nameplate", "pass")
    assert summary(tested(DATA, **IEC))["verdict"] == "no_target"


@pytest.mark.parametrize("target", [None, 1500])
def test_expected_power_column(target, tested):
    data = WEATHER.with_columns(Expected=pl.col("Power"), Power=pl.col("Power") * 0.95)
    channels = {"expected_power": {"columns": "Expected", "unit": "kW"}}
    row = summary(tested(data, channels, power_model={"kind": "expected_power"}, target_kw=target, **IEC))
    assert row["measured_kw"] == pytest.approx(0.95 * (target or 1424))
    assert row["u95_pct"] > 2.5


def test_the_irradiance_range_is_half_to_1_2_times_the_reference(tested):
    result = tested(changed(DATA, "POA", [0, 1, 2, 3], [399.0, 400, 960, 961]), **IEC)
    assert dropped(result, "band") == [0, 3]


@pytest.mark.parametrize(
    ("name", "column", "values", "expected"),
    [
        ("range", "Wind", [0.5, 0.49, 15, 15.1], [11, 13]),
        ("range", "Power", [1836, 1837, 1500, 1510], [11]),
        ("dead_value", "Air", [24, 24.00005, 24.1, 24.1002], [11]),
        ("dead_value", "Power", [1500, 1500.5, 1501, 1503], [12]),
        ("abrupt_change", "Air", [25, 29, 24.9, 25], [12]),
    ],
)
def test_table_1(name, column, values, expected, tested):
    data = changed(DATA, column, [10, 11, 12, 13], [float(value) for value in values])
    assert dropped(tested(data, filters=[name], **IEC), name) == expected


@pytest.mark.parametrize(
    ("day", "latitude", "season"),
    [
        ("01-21", 40, "winter"),
        ("01-22", 40, "spring"),
        ("03-24", 40, "summer"),
        ("09-22", 40, "autumn"),
        ("11-21", 40, "autumn"),
        ("11-22", 40, "winter"),
        ("06-15", -30, "winter"),
        ("12-31", -30, "summer"),
    ],
)
def test_seasons(day, latitude, season):
    plant = Plant(site={"latitude": latitude}, capacity_tests={"t": {"start": f"2025-{day}", "end": f"2025-{day}"}})
    assert iec.season_of(Case("t", plant, plant.capacity_tests["t"]))[0] == season


@pytest.mark.parametrize(
    ("count", "month", "verdict"), [(60, 6, "pass"), (59, 6, "invalid"), (20, 12, "pass"), (19, 12, "invalid")]
)
def test_table_2(count, month, verdict, tested):
    data = DATA[:count].with_columns(pl.col("Time").dt.replace(month=month))
    assert (
        summary(tested(data, start=f"2025-{month}-2", end=f"2025-{month}-3", target_kw=1200, **IEC))["verdict"]
        == verdict
    )


def test_points_more_than_5_percent_off_are_listed_and_kept(tested):
    result = tested(DATA.with_columns(pl.col("Power") * ROW.replace_strict({4: 0.94, 9: 1.045}, default=1.0)), **IEC)
    assert iec.outliers(result.records)["time"].dt.replace_time_zone(None).to_list() == [datetime(2025, 6, 2, 1)]
    assert summary(result)["points"] == 96


@pytest.mark.parametrize("told_by", ["status", "power"])
def test_records_are_classed_and_the_composite_is_weighted(told_by, tested):
    data = DATA.with_columns(I1=pl.col("Power") / 2, I2=pl.col("Power") / 2, S1=0.0, S2=0.0)
    for column, rows, value in (
        ("I1", range(8), 891.0),
        ("I2", range(6), 891.0),
        ("S1", range(8), 7.0),
        ("S2", range(6), 7.0),
    ):
        data = changed(data, column, list(rows), value)
    channels = {"inverter_power": {"columns": "I?", "unit": "kW"}} | (
        {"inverter_status": {"columns": "S?"}} if told_by == "status" else {}
    )
    blocks = {"system": SYSTEM["system"] | ({"inverter_ac_kw": 900} if told_by == "power" else {})}
    settings = {
        "method": "iec_61724_2",
        "target_kw": AT_TRC,
        "constrained": {"status_codes": [7], "energy_share_pct": 25},
    }
    result = tested(data.with_columns(Power=pl.col("I1") + pl.col("I2")), channels, blocks, **settings)
    assert (dropped(result, "constrained"), dropped(result, "inverter_status")) == (list(range(6)), [6, 7])
    assert result.iec_results["ratio"].to_list() == pytest.approx([0.9, 0.99, 0.75 * 0.9 + 0.25 * 0.99])
    assert result.iec_results.select("difference_kw", "difference_pct", "ratio_pct").row(1) == pytest.approx(
        (-18, -1, 99)
    )


def test_orientations_are_weighted_by_rating_and_are_not_sisters(tested):
    data = DATA.with_columns(POA_E1=pl.col("POA") + 50, POA_E2=pl.col("POA") + 50, POA_W=pl.col("POA") - 150).drop(
        "POA"
    )
    sections = {"east": {"dc_kw": 1500, "poa": "POA_E*"}, "west": {"dc_kw": 500, "poa": "poa_w"}}
    row = summary(tested(data, method="iec_61724_2", blocks=SYSTEM | {"sections": sections}, filters=None))
    assert (row["points"], row["measured_kw"]) == (96, pytest.approx(0.9 * AT_TRC))
    assert "disagreement" not in row["warnings"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"power_model": {"kind": "model"}}, {"power_model": {"temperature": "measured"}}, {"method": "astm_e2848"}],
)
@pytest.mark.parametrize("design", [Design(5000, 4700), Design(5000, 3900, tilt=None)], ids=["free", "clipping"])
def test_both_methods_find_the_true_capacity_within_u95(settings, design, tmp_path):
    scenario = Scenario(31, design, first_day=date(2023, 5, 1), days=21, step_minutes=1, health=0.96)
    test = {
        "method": "iec_61724_2",
        "start": "2023-05-01",
        "end": "2023-05-21",
        "reporting_conditions": {"poa": 750, "t_ambient": 22, "wind": 3},
    }
    row = summary(
        load_simulated(
            tmp_path, scenario, capacity_tests={"t": test | settings}, model={"file": "m.csv"}
        ).capacity_test("t")
    )
    truth = healthy_power(design, np.array([750.0]), np.array([22.0]), np.array([3.0]), health=0.96)[0]
    assert abs(row["measured_kw"] - truth) < min(row["u95_kw"], 0.01 * truth)
    assert (row["verdict"], row["ratio"]) == ("fail", pytest.approx(0.96, abs=0.01)), row["reason"]
