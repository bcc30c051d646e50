"""Combiners, strings and trackers, with faults whose cost is known."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest
from cloudy_plant import TIME, between, events, misread

from pvfleet import PlantData
from pvfleet.demo.devices import DevicePlant, Fault
from pvfleet.demo.physics import Design
from pvfleet.demo.simulator import Scenario
from support import cli, load, source

SUMMER = Scenario(29, Design(2400, 2200, tilt=None), first_day=date(2024, 5, 1), days=92, step_minutes=15)
CHANNELS = {
    "power": {"columns": "Meter", "unit": "kW"},
    "inverter_power": {"columns": "* power", "unit": "kW"},
    "poa": {"columns": "POA"},
    "ghi": {"columns": "GHI"},
    "t_module": {"columns": "Module"},
    "t_ambient": {"columns": "Air"},
    "dc_current": {"columns": "* current"},
    "tracker_angle": {"columns": "* angle"},
}
NO_DEVICES = {"dc_current": None, "tracker_angle": None}
FUSE, STALL = Fault(2, 3, 31, 61, lost=0.25), Fault(3, 1, 40, 55, angle=-40)
JUNE = between("2024-06-01", "2024-07-01")


def scada(*faults, scenario=SUMMER):
    return DevicePlant(scenario, 4, 4, faults).scada()


def cost(data, scenario=SUMMER):
    return float(scada(scenario=scenario)["Meter"].cast(float).sum() - data["Meter"].cast(float).sum()) / 4


def plant(folder, data, channels=None, ac_kw=2200, tracker=None, **blocks):
    channels = {name: settings for name, settings in (CHANNELS | (channels or {})).items() if settings}
    (folder / "kit.csv").write_text(DevicePlant(replace(SUMMER, days=1), 4, 4).equipment().write_csv())
    return load(
        folder,
        data,
        site={"timezone": "UTC-5", "latitude": 36.1, "longitude": -79.95},
        system={"dc_kw": 2400, "ac_kw": ac_kw, "gamma_pct_per_c": -0.37, "tracker": tracker or {}},
        scada=[source(channels=channels)],
        **{"equipment": {"file": "kit.csv"} if "dc_current" in channels else []} | blocks,
    )


def told(loaded):
    return events(loaded, "equipment", "cause", "lost_kwh")


def test_a_healthy_plant_with_unused_and_unequal_inputs_has_nothing(tmp_path):
    data = scada().with_columns(pl.col("INV1 CB1 current") * 0, pl.col("INV2 CB2 current") / 2)
    loaded = plant(tmp_path, data)
    assert told(loaded) == [] and set(loaded.findings["kind"]) <= {"clipping"}
    assert loaded.performance()[-1].select("availability_tracker", "dc_in_service").row(0) == (1, 1)


@pytest.mark.parametrize("ac_kw", [2200, 1400], ids=["free", "clipping"])
def test_a_fuse_is_told_once_on_its_combiner_at_what_the_meter_lost(ac_kw, tmp_path):
    scenario = replace(SUMMER, design=replace(SUMMER.design, ac_kw=ac_kw))
    loaded = plant(tmp_path, data := scada(FUSE, scenario=scenario), ac_kw=ac_kw)
    assert told(loaded) == [("INV2 CB3", "dc_fault", pytest.approx(cost(data, scenario), rel=0.08))]
    assert "about 25 % less" in loaded.table("events")["note"].item()
    assert loaded.losses()["dc_fault_kwh"].sum() == pytest.approx(loaded.table("event_losses")["lost_kwh"].sum())
    assert loaded.performance().filter(period="month")["dc_in_service"][1] == pytest.approx(1 - 1 / 64, abs=0.002)


@pytest.mark.parametrize(("sign", "channels"), [(1, {}), (-1, {}), (1, {"ghi": None})], ids=["west", "east", "no ghi"])
def test_a_stalled_row_costs_what_its_angle_says(sign, channels, tmp_path):
    data = scada(STALL).with_columns(pl.col("^.* angle$") * sign)
    guarantees = {"g": {"metric": "availability_tracker", "min_pct": 99, "period": "month"}}
    loaded = plant(tmp_path, data, channels, guarantees=guarantees)
    # The simulated modules reflect nothing and see an even sky, so they lose less than real ones.
    assert told(loaded) == [("INV3 TRK1", "tracker_stall", pytest.approx(1.15 * cost(data), rel=0.13))]
    assert "40° east" in loaded.table("events")["note"].item()
    assert loaded.guarantees()["verdict"].to_list() == ["pass", "fail", "pass"]
    day = loaded.table("equipment_performance").filter(equipment="INV3 TRK1", day=date(2024, 6, 15))
    assert day["mean_error_deg"].item() > 30 and day["within_5_deg"].item() < 0.15


def test_trackers_that_all_stall_are_one_event_of_their_inverter(tmp_path):
    data = scada(*(replace(STALL, device=number) for number in range(1, 5)))
    assert told(plant(tmp_path, data)) == [("INV3", "tracker_stall", pytest.approx(cost(data), rel=0.2))]


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([replace(FUSE, lost=0.5)], "dc_fault"),
        ([replace(STALL, inverter=2, device=n) for n in (1, 2, 3)], "tracker_stall"),
    ],
)
def test_the_inverters_power_alone_shows_the_cause(faults, cause, tmp_path):
    loaded = plant(tmp_path, data := scada(*faults), NO_DEVICES)
    assert told(loaded) == [("INV2 power", cause, pytest.approx(cost(data), rel=0.15))]


@pytest.mark.parametrize(("column", "reading"), [("INV2 CB3 current", 0.0), ("INV2 TRK3 angle", 45.0)])
def test_a_dead_sensor_is_no_fault(column, reading, tmp_path):
    loaded = plant(tmp_path, misread([column], reading, JUNE, scada()))
    assert told(loaded) == []
    assert loaded.findings.filter(kind="sensor_failed")["sensor"].to_list() == [column.rpartition(" ")[0]]


def test_a_dead_string_is_not_told_again_on_its_combiner(tmp_path):
    data = scada(FUSE)
    whole = pl.col("INV2 CB3 current") / pl.when(JUNE).then(3).otherwise(4)
    data = data.with_columns((whole * (~JUNE | (n > 1))).alias(f"INV2 CB3 STR{n} current") for n in range(1, 5))
    assert events(plant(tmp_path, data, equipment=[]), "equipment", "cause") == [("INV2 CB3 STR1 current", "dc_fault")]


def test_an_inverters_own_status_is_evidence(tmp_path):
    down = between("2024-06-10 10:00", "2024-06-12 15:00")
    data = misread(["INV1 power"], None, down, scada()).with_columns((10 + 10 * down).alias("INV1 status"))
    channels = NO_DEVICES | {"power": None, "inverter_status": {"columns": "* status"}}
    assert events(plant(tmp_path, data, channels)) == []
    coded = plant(tmp_path, data, channels, status_codes={"running": [10], "fault": [20]})
    assert events(coded, "kind", "equipment", "inferred") == [("outage", "INV1 power", False)]


@pytest.mark.parametrize(("count", "has_codes"), [(1, True), (1, False), (4, True)])
def test_derating_on_scattered_hot_days(count, has_codes, tmp_path):
    most, data = 500 - 45 * (pl.col("Air") - 28).clip(0), scada()
    for name in (f"INV{number}" for number in range(1, 5)):
        cut = (pl.col(f"{name} power") - most).clip(0) * (pl.col("Air") > 28) * (int(name[-1]) <= count)
        data = data.with_columns(
            pl.col(f"{name} power") - cut, pl.col("Meter") - 0.99 * cut, (10 + 3 * (cut > 0)).alias(f"{name} status")
        )
    channels = NO_DEVICES | {"inverter_status": {"columns": "* status"}}
    loaded = plant(tmp_path, data, channels, status_codes={"derating": [13] * has_codes})
    assert set(events(loaded, "equipment", "cause")) == {("INV1 power" if count == 1 else None, "derating")}
    assert loaded.table("events")["lost_kwh"].sum() == pytest.approx(cost(data), rel=0.25)


def test_a_stalled_row_does_not_hide_a_fuse_on_another(tmp_path):
    data = scada(replace(STALL, inverter=2, start=25, end=70), FUSE)
    assert events(plant(tmp_path, data), "equipment", "cause") == [
        ("INV2 TRK1", "tracker_stall"),
        ("INV2 CB3", "dc_fault"),
    ]


def test_a_lone_inverter_is_witness_against_the_light(tmp_path):
    lone = replace(SUMMER, design=replace(SUMMER.design, inverters=1))
    data = scada(Fault(1, 1, 20, lost=0.8), scenario=lone)
    loaded = plant(tmp_path, misread(["INV1 CB3 current"], 0.0, date(2024, 7, 1) < TIME, data), equipment=[])
    assert told(loaded) == [("INV1 CB1 current", "dc_fault", pytest.approx(cost(data, lone), rel=0.08))]
    assert loaded.findings.filter(kind="sensor_failed")["sensor"].to_list() == ["INV1 CB3 current"]


def test_a_pyranometer_on_a_stalled_row_is_a_sensors_fault(tmp_path):
    flat = misread(["POA"], pl.col("GHI"), between("2024-06-05", "2024-06-25"), scada())
    sound, stalled = (plant(tmp_path, data, NO_DEVICES) for data in (scada(), flat))
    assert told(stalled) == [] and "sensor_failed" in stalled.findings["kind"]
    june = [loaded.performance().filter(period="month")["pr"][1] for loaded in (sound, stalled)]
    assert june[1] == pytest.approx(june[0], abs=0.025)


def test_add_drafts_the_equipment_sheet(tmp_path):
    data = scada(FUSE).with_columns(pl.col("INV1 CB1 current") * 0).rename({"Meter": "Meter power"})
    data.write_csv(export := tmp_path / "export.csv", datetime_format="%Y-%m-%d %H:%M")
    options = ("--plants", tmp_path, "--plant", "p", "--timezone", "UTC-5", "--dc-kw", 2400, "--label", "start")
    assert cli("add", export, *options).exit_code == 0
    sheet = pl.read_csv(tmp_path / "p-equipment.csv")
    assert dict(sheet["kind"].value_counts().iter_rows()) == {"inverter": 4, "combiner": 16, "tracker": 16}
    assert "no current" in sheet.filter(id="INV1 CB1 current")["confirm"].item()
    drafted = PlantData(tmp_path / "p.yaml")
    assert events(drafted, "equipment", "cause") == [("INV2 CB3 current", "dc_fault")]
    assert drafted.table("equipment").filter(id="INV2 CB3 current")["estimated_dc_kw"].item() == pytest.approx(
        150, rel=0.15
    )


@pytest.mark.parametrize("channels", [None, NO_DEVICES], ids=["with combiners", "without"])
def test_an_inverter_that_restarts_late_belongs_to_the_plants_stop(channels, tmp_path):
    data, stop = scada(), between("2024-06-10 09:00", "2024-06-10 13:00")
    late = between("2024-06-10 13:00", "2024-06-10 13:30")
    data = data.with_columns(pl.col("Meter") - pl.col("INV1 power") * late)
    data = misread([name for name in data.columns if name.endswith(("Meter", "power", "current"))], 0, stop, data)
    data = misread([name for name in data.columns if name.startswith("INV1") and "angle" not in name], 0, late, data)
    assert events(plant(tmp_path, data, channels)) == [("outage", None)]
