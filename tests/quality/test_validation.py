from datetime import date, datetime

import polars as pl
import pytest

from pvfleet.methods.quality.flags import Flag
from support import CHANNELS, load, source, sunny_days

DATA = sunny_days()
ROW = pl.int_range(pl.len())
NOON = 48
THREE = [source(channels=CHANNELS | {"poa": {"columns": "POA*"}})]


def at(rows, column, value):
    return pl.when(ROW.is_in(list(rows))).then(value).otherwise(column).alias(column)


def first_day(plant):
    return plant.performance().row(0, named=True)


def rows_with(plant, sensor, flag):
    return (plant.records[f"flag:{sensor}"] == int(flag)).arg_true().to_list()


def test_impossible_readings_are_flagged_and_kept_as_read(tmp_path):
    plant = load(tmp_path, DATA.with_columns(at([NOON], "POA", 2500), at([NOON + 2], "Power", 65535)))
    assert rows_with(plant, "poa:POA", Flag.RANGE) == [NOON]
    assert rows_with(plant, "power:Power", Flag.RANGE) == [NOON + 2]
    assert (plant.records["poa:POA"][NOON], plant.records["poa"][NOON]) == (2500, None)
    assert first_day(plant)["pr"] == pytest.approx(0.8)


def test_limits_and_checks_are_settings(tmp_path):
    data = DATA.with_columns(at([NOON], "POA", 1300))
    assert rows_with(load(tmp_path, data), "poa:POA", Flag.RANGE) == []
    assert rows_with(load(tmp_path, data, validation={"ranges": {"poa": {"max": 1200}}}), "poa:POA", Flag.RANGE) == [
        NOON
    ]
    assert (
        load(tmp_path, DATA.with_columns(at([NOON], "POA", 2500)), validation={"checks": []}).records["poa"][NOON]
        == 2500
    )


@pytest.mark.parametrize(("jump", "flagged"), [(3.9, []), (4.3, [NOON])])
def test_abrupt_change_of_air_temperature(jump, flagged, tmp_path):
    data = DATA.with_columns(Air=15 + ROW / 100).with_columns(at([NOON], "Air", pl.col("Air") + jump))
    plant = load(tmp_path, data, scada=[source(channels={"t_ambient": {"columns": "Air"}})])
    assert rows_with(plant, "t_ambient:Air", Flag.ABRUPT) == flagged


@pytest.mark.parametrize("factor", [0.0, 0.5, 0.9, 1.15])
def test_the_odd_sensor_of_three_is_left_out(factor, tmp_path):
    plant = load(tmp_path, DATA.with_columns(POA2="POA", POA3=pl.col("POA") * factor), scada=THREE)
    assert first_day(plant)["pr"] == pytest.approx(0.8, abs=5e-4)
    assert plant.findings["sensor"].to_list() == ["POA3"]


def test_two_sensors_that_disagree_both_stay_and_are_told(tmp_path):
    plant = load(tmp_path, DATA.with_columns(POA2=pl.col("POA") * 0.9), scada=THREE)
    assert first_day(plant)["pr"] == pytest.approx(0.8 / 0.95)
    assert plant.findings["kind"].to_list() == ["sensor_disagreement"]


def test_a_run_of_one_value_is_seen_across_the_end_of_a_month(tmp_path):
    data = sunny_days("2025-06-30", 2).with_columns(Air=15 + ROW / 100).with_columns(at(range(88, 104), "Air", 15.88))
    plant = load(tmp_path, data, scada=[source(channels={"t_ambient": {"columns": "Air"}})])
    assert rows_with(plant, "t_ambient:Air", Flag.DEAD) == list(range(88, 104))


def test_an_outage_counts_against_pr_and_a_gap_does_not(tmp_path):
    lost = range(NOON, NOON + 8)
    outage = first_day(load(tmp_path, DATA.with_columns(at(lost, "Power", 0))))
    gap = first_day(load(tmp_path, DATA.with_columns(at(lost, "Power", None))))
    remaining = 1 - DATA["POA"][NOON : NOON + 8].sum() / DATA["POA"][:96].sum()
    assert (outage["pr"], outage["coverage"]) == pytest.approx((0.8 * remaining, 1))
    assert (gap["pr"], gap["coverage"]) == pytest.approx((0.8, 88 / 96))
    assert gap["energy_kwh"] == pytest.approx(outage["energy_kwh"])
    assert gap["irradiation_kwh_m2"] == pytest.approx(DATA["POA"][:96].sum() / 4000)


def test_pr_worked_on_paper(tmp_path):
    hours = [datetime(2025, 6, 14, hour) for hour in range(4, 9)]
    data = pl.DataFrame({"Time": hours, "Power": [-4.0, 10, 30, 800, 1500], "POA": [-1.0, 19, 20, 500, None]})
    day = first_day(load(tmp_path, data))
    assert day["energy_kwh"] == 2336
    assert day["irradiation_kwh_m2"] == pytest.approx(0.539)
    assert day["pr"] == pytest.approx((830 / 2000) / 0.52)


def test_days_without_data_have_a_row_with_a_reason(tmp_path):
    days = (
        load(tmp_path, DATA.filter(pl.col("Time").dt.day() != 15)).performance().filter(period_start=date(2025, 6, 15))
    )
    assert days.select("pr", "energy_kwh", "coverage").row(0) == (None, None, 0)
    assert "No daylight record" in days["reason"].item()


@pytest.mark.parametrize("how", ["blank", "absent"])
def test_interpolation_is_a_setting_and_is_reported(how, tmp_path):
    ramp = DATA[:96].with_columns(Power=ROW * 16.0, POA=ROW * 10.0)
    short, long = range(40, 44), range(60, 65)
    data = (
        ramp.with_columns(at([*short, *long], "Power", None))
        if how == "blank"
        else ramp.filter(~ROW.is_in([*short, *long]))
    )
    omitted, filled = (
        first_day(load(tmp_path, data, validation={"missing": rule})) for rule in ("omit", "interpolate")
    )
    assert filled["energy_kwh"] - omitted["energy_kwh"] == pytest.approx(sum(short) * 4)
    assert (omitted["missing_data"], omitted["filled"]) == ("omit", 0)
    assert (filled["missing_data"], filled["filled"], filled["coverage"]) == ("interpolate", 4 / 96, 87 / 96)
