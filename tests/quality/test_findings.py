"""Faults are put into simulated plants, whose healthy twins have no findings."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pvlib.solarposition import ephemeris

from pvfleet.demo.physics import Design
from pvfleet.demo.simulator import Scenario, simulate
from support import load, load_simulated, source

BASE = Scenario(seed=11, first_day=date(2023, 4, 1), days=90, step_minutes=15, design=Design(5000, 4800))
STAMP = pl.col("Timestamp")
DAY = STAMP.dt.date()
FAULT = date(2023, 5, 8), date(2023, 5, 12)
DURING = DAY.is_between(*FAULT)


@cache
def healthy(scenario=BASE):
    return simulate(scenario).scada


def during(column, value, when=DURING):
    return pl.when(when).then(value).otherwise(column).alias(column)


def found(folder, data, scenario=BASE, **options):
    return load_simulated(folder, scenario, data, **options).findings


def only(findings, kind):
    assert findings["kind"].to_list() == [kind], findings["message"].to_list()
    return findings.row(0, named=True)


def assert_days(finding, first, last, slack=0):
    assert abs((finding["first_day"] - first).days) <= slack, finding["message"]
    assert abs((finding["last_day"] - last).days) <= slack, finding["message"]


HEALTHY = {
    "fixed": Scenario(1, Design(5000, 4600), days=400, step_minutes=15),
    "tracker": Scenario(2, Design(5000, 4600, tilt=None, bifaciality=0.7), "miami", days=400, step_minutes=15),
    "minutes": Scenario(3, days=20, step_minutes=1, pyranometers=2),
    "hours": Scenario(4, days=800, step_minutes=60, pyranometers=1, degradation_pct_per_year=-1),
    "facing west": Scenario(5, Design(azimuth=260, tilt=30), days=400, step_minutes=15, pyranometers=1),
    "noisy and dusty": Scenario(6, days=400, step_minutes=15, noise=2.5, soiling_pct_per_day=0.2, pyranometers=4),
    "three days": Scenario(7, days=3),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_plant_has_no_findings(name, tmp_path):
    assert found(tmp_path, healthy(HEALTHY[name]), HEALTHY[name])["message"].to_list() == []


def test_coarse_rounding_and_a_logger_that_sleeps_at_night_are_healthy(tmp_path):
    coarse = healthy().with_columns(
        pl.col("Air", "Module", "Wind").round(),
        (pl.col("^POA.*$") / 10).round() * 10,
        (pl.col("Meter") / 10).round() * 10,
    )
    assert found(tmp_path, coarse.filter(pl.col("GHI") > 1))["message"].to_list() == []


def test_clock_that_shifts(tmp_path):
    shifted = healthy().with_columns(during("Timestamp", STAMP + timedelta(hours=1), FAULT[0] <= DAY))
    findings = found(tmp_path, shifted).filter(pl.col("kind") != "gap")
    assert_days(only(findings.filter(kind="clock_shift"), "clock_shift"), FAULT[0], FAULT[0], slack=1)
    offset = only(findings.filter(pl.col("kind") != "clock_shift"), "clock_offset")
    assert "60 minutes ahead of the sun" in offset["message"]


@pytest.mark.parametrize(
    ("hours", "words"), [(5, "5.0 hours ahead"), (-1, "60 minutes behind"), (-11, "11.0 hours behind")]
)
def test_clock_that_is_off(hours, words, tmp_path):
    assert (
        words
        in only(found(tmp_path, healthy().with_columns(STAMP + timedelta(hours=hours))), "clock_offset")["message"]
    )


def test_power_stamped_differently_from_irradiance(tmp_path):
    late = healthy().with_columns(pl.col("Meter").shift(1))
    findings = found(tmp_path, late, without=["inverter_power"])
    assert "15 minutes behind irradiance" in only(findings, "clock_mismatch")["message"]


@pytest.mark.parametrize(
    ("change", "channel", "words"),
    [
        (pl.col("Meter") * 1000, "power", "far above the nameplate"),
        (pl.col("Meter") / 1000, "power", "reaches only"),
        (-pl.col("Meter"), "power", "scale: -1"),
        (pl.col("POA 1") / 1000, "poa", "kW/m²"),
        (pl.col("Air") * 1.8 + 32, "t_ambient", "°F"),
        (pl.col("Air") + 273.15, "t_ambient", "kelvin"),
        (pl.col("Module") * 1.8 + 32, "t_module", "°F"),
        (pl.col("Wind") * 3.6 + 2, "wind", "km/h"),
    ],
)
def test_implausible_unit(change, channel, words, tmp_path):
    findings = found(tmp_path, healthy().with_columns(change), without=["inverter_power"]).filter(
        kind="implausible_unit"
    )
    assert set(findings["channel"]) == {channel}
    assert words in " ".join(findings["message"])


def test_a_wrong_unit_is_never_rescaled_into_a_pr(tmp_path):
    periods = load_simulated(tmp_path, BASE, healthy().with_columns(pl.col("Meter") * 1000)).performance()
    assert periods["pr"].count() == 0
    assert "Check the units" in periods["reason"][-1]


@pytest.mark.parametrize("sensors", [2, 3])
def test_drifting_pyranometer(sensors, tmp_path):
    scenario = replace(BASE, days=600, drift_pct_per_year=-2, pyranometers=sensors)
    finding = only(found(tmp_path, healthy(scenario), scenario), "sensor_drift")
    assert finding["sensor"] == f"POA {sensors}"
    assert "-3." in finding["message"]


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_shaded_pyranometer(sensors, tmp_path):
    scenario = replace(BASE, pyranometers=sensors)
    shaded = healthy(scenario).with_columns(during("POA 1", pl.col("POA 1") * 0.5, STAMP.dt.hour() == 14))
    finding = only(found(tmp_path, shaded, scenario, zone="Etc/GMT+5"), "sensor_shading")
    assert finding["sensor"] == "POA 1"
    assert "between 14:00 and 15:00" in finding["message"]


@pytest.mark.parametrize(
    ("column", "level"), [("POA 2", 512.3), ("POA 2", 0.0), ("Air", 17.31), ("Wind", 0.0), ("Meter", 2500.5)]
)
def test_stuck_sensor(column, level, tmp_path):
    finding = only(found(tmp_path, healthy().with_columns(during(column, level)), zone="UTC-5"), "stuck_sensor")
    assert finding["sensor"] == column
    assert_days(finding, *FAULT)


def test_a_logger_that_freezes_for_an_afternoon(tmp_path):
    frozen = STAMP.is_between(datetime(2023, 5, 9, 11), datetime(2023, 5, 9, 14))
    data = healthy().with_columns(pl.when(~frozen).then(pl.exclude("Timestamp")).forward_fill())
    assert {"Meter", "POA 1"} <= set(found(tmp_path, data).filter(kind="stuck_sensor")["sensor"])


def test_gap(tmp_path):
    assert_days(only(found(tmp_path, healthy().filter(~DURING)), "gap"), *FAULT)
    one_sensor = only(found(tmp_path, healthy().with_columns(during("POA 3", None))), "gap")
    assert one_sensor["sensor"] == "POA 3"


@pytest.mark.parametrize("reading", [0.0, None])
@pytest.mark.parametrize("is_down", [True, False])
def test_inverter_down_or_only_silent(reading, is_down, tmp_path):
    meter = pl.col("Meter") - 0.99 * pl.col("Inverter 2") * is_down
    data = healthy().with_columns(during("Meter", meter), during("Inverter 2", reading))
    finding = only(found(tmp_path, data), "inverter_down" if is_down else "inverter_silent")
    assert finding["sensor"] == "Inverter 2"
    assert_days(finding, *FAULT)


def test_whole_plant_down(tmp_path):
    data = healthy().with_columns(during(name, 0.0) for name in healthy().columns if name.startswith(("Meter", "Inv")))
    assert_days(only(found(tmp_path, data), "plant_down"), *FAULT)


@pytest.mark.parametrize("declared", [True, False])
def test_clipping_is_told_and_is_not_stuck(declared, tmp_path):
    scenario = replace(BASE, design=Design(5000, 3300), noise=0.0 if declared else 1.0)
    findings = found(
        tmp_path, healthy(scenario), scenario, system={"dc_kw": 5000} | ({"ac_kw": 3300} if declared else {})
    )
    assert "clipped at 3,26" in only(findings, "clipping")["message"]


@pytest.mark.parametrize("minutes", [5, 60])
def test_curtailment_at_a_limit_that_moves(minutes, tmp_path):
    scenario = replace(BASE, step_minutes=minutes)
    limit = 900 + 150 * (DAY.dt.day() - 8).cast(pl.Int32) + 400 * (STAMP.dt.hour() >= 12)
    data = healthy(scenario).with_columns(during("Meter", pl.min_horizontal("Meter", limit)))
    finding = only(found(tmp_path, data, scenario, without=["inverter_power"]), "curtailment")
    assert_days(finding, *FAULT, slack=1)
    assert "limits from" in finding["message"]


def test_a_limit_that_moves_every_half_hour(tmp_path):
    scenario = replace(BASE, step_minutes=5, pyranometers=1)
    limit = 800 + 170 * (STAMP.dt.epoch("s") // 1800 * 5 % 7)
    data = healthy(scenario).with_columns(during("Meter", pl.min_horizontal("Meter", limit)))
    plant = load_simulated(tmp_path, scenario, data, without=["inverter_power"])
    only(plant.findings, "curtailment")
    told = plant.table("events").filter(kind="curtailment")["lost_kwh"].sum()
    assert told == pytest.approx((healthy(scenario)["Meter"] - data["Meter"]).sum() / 12, rel=0.2)


def test_days_filled_with_zeros(tmp_path):
    data = healthy().with_columns(
        during(name, 0.0) for name in healthy().columns if name.startswith(("Meter", "Inv", "POA"))
    )
    assert set(found(tmp_path, data)["kind"]) == {"stuck_sensor"}


@pytest.mark.parametrize("tick", [10, 500])
def test_a_coarse_counter_is_healthy(tick, tmp_path):
    scenario = replace(BASE, pyranometers=1)
    data = healthy(scenario).with_columns(E=((pl.col("Meter").clip(0) / 4).cum_sum().shift(1) / tick).floor() * tick)
    counter = {"energy": {"columns": "E", "unit": "kWh", "kind": "counter"}}
    assert (
        found(tmp_path, data, scenario, without=["power", "inverter_power"], channels=counter)["message"].to_list()
        == []
    )


@pytest.mark.parametrize("change", [pl.col("^POA.*$") / 4, pl.col("Meter") / 4])
def test_units_that_do_not_fit_each_other(change, tmp_path):
    findings = found(tmp_path, healthy().with_columns(change), without=["inverter_power"])
    assert "PR is about" in findings.filter(kind="implausible_unit")["message"].item()


def test_three_pyranometers_that_all_disagree(tmp_path):
    data = healthy().with_columns(pl.col("POA 2") * 0.85, pl.col("POA 3") * 0.7)
    assert "No majority" in only(found(tmp_path, data), "sensor_disagreement")["message"]


def test_many_short_gaps(tmp_path):
    data = healthy().with_columns(during("Meter", None, pl.int_range(pl.len()) % 37 == 0))
    assert "Short gaps" in only(found(tmp_path, data), "gap")["message"]


def test_hourly_records_of_daylight_alone_fit_no_distant_lag(tmp_path):
    scenario = replace(BASE, step_minutes=60, noise=2.0)
    spoiled = during("Meter", pl.col("Meter") * (pl.int_range(pl.len()) * 7 % 5) / 4)
    data = healthy(scenario).filter(pl.col("GHI") > 5).with_columns(spoiled)
    assert load_simulated(tmp_path, scenario, data, without=["inverter_power"]).clock_shifts().drop_nulls().is_empty()


def test_a_dawn_that_passes_from_one_hourly_sample_to_the_next_is_no_clock_shift(tmp_path):
    times = pl.datetime_range(datetime(2024, 2, 1), datetime(2024, 5, 1), "1h", eager=True)
    sun = ephemeris(pd.DatetimeIndex(times.to_numpy(), tz="UTC") + pd.Timedelta("30min"), 39.7, 0)
    light = 1000 * np.sqrt(np.sin(np.radians(sun["elevation"].to_numpy())).clip(0))
    data = pl.DataFrame({"Time": times, "Power": 1.6 * light, "POA": light})
    channels = {"power": {"columns": "Power", "unit": "kW"}, "poa": {"columns": "POA"}}
    site = {"timezone": "UTC", "latitude": 39.7, "longitude": 0}
    assert "clock_shift" not in load(tmp_path, data, site=site, scada=[source(channels=channels)]).findings["kind"]
