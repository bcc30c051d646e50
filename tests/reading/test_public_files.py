"""Every SCADA and model file of the public data, against plain pandas and the files' own notes."""

import io
import re

import pandas as pd
import polars as pl
import pytest
import yaml

from pvfleet import PlantData
from support import SHARED, cli, needs_shared, source, write_plant

pytestmark = needs_shared
DATA = SHARED / "data"
# File: a channel, the column that its draft must name, the header rows before the data, and the first stamp.
SCADA = {
    "doe_rtc/rtc_15min.csv": ("poa", "g_poa", [], "2015-11-24 11:30"),
    "hope/ghi_1s.csv": ("ghi", "col0", [], "2013-09-08 09:15"),
    "nist/NIST_ground_hourly.csv": ("power", "PAC_GND", [], "2017-01-01 12:00"),
    "nist/onemin-WS_1-2015-07-01.csv": ("ghi", "Pyra1_Wm2_Avg", [], "2015-07-01 05:00"),
    "pvcaptest/example_measured_data.csv": ("poa", "met1_poa_pyranometer", [], "1990-10-09"),
    "pvcaptest/example_meas_data_bifi.csv": (
        "poa",
        "Weather Station 1 (Standard w/ POA GHI), Sun",
        [0, 1],
        "1990-10-09",
    ),
    "pvcaptest/example_meas_data_aeheaders.csv": ("power", "Elkor Production Meter, KW", [0, 1, 3], "1990-10-09"),
    "pvdaq/1423_inv2_ac_power_60min.csv": ("inverter_power", "inv2_ac_power", [], "2015-11-25 08:00"),
    "pvdaq/4902_ac_power_inv_14538_60min.csv": ("inverter_power", "ac_power_inv_14538", [], "2014-07-30 05:00"),
    "pvdaq/nrel_RSF_II.csv": ("power", "ac_power_kw_1137", [], "2022-01-02"),
    "pvdaq/serf_west_15min.csv": ("poa", "poa_irradiance__771", [], "2022-01-02"),
    "pvdaq/snow_data.csv": ("inverter_power", "INV1 AC Power [kW]", [], "2022-01-05"),
    "sandia/Baseline6kW_2015_11_11.dat": ("poa", "POAIrrad1_Avg", [0, 2, 3], "2015-11-10 23:59"),
    "sandia/MET_2015_11_11.dat": ("wind", "WS_ms_Mean", [0, 2, 3], "2015-11-10 23:59"),
}


def drafted(folder, file, *options):
    assert cli("add", DATA / file, "--plants", folder, "--plant", "draft", *options).exit_code == 0
    return folder / "draft.yaml"


@pytest.mark.parametrize("file", SCADA)
def test_the_draft_of_each_scada_file_reads_it_right(file, tmp_path):
    channel, column, skipped, first = SCADA[file]
    records = PlantData(drafted(tmp_path, file)).records
    expected = pd.read_csv(io.StringIO((DATA / file).read_text("latin1")), skiprows=skipped)[column]
    expected = expected[expected != -999].dropna() / (1000 if "1423" in file else 1)
    readings = records[f"{channel}:{column}"]
    assert records["time"][0] == pd.Timestamp(first, tz="UTC")
    if "rtc" in file:  # it has bursts of 3-second rows, which lie within 15-minute records
        assert readings.mean() == pytest.approx(expected.mean(), rel=0.01)
        assert len(expected) - readings.count() < 250
    else:
        assert readings.drop_nulls().to_list() == pytest.approx(list(expected))
    assert cli("check", "--plants", tmp_path).exit_code == 0


def test_false_units_become_findings(tmp_path):
    path = drafted(tmp_path, "pvcaptest/example_meas_data_aeheaders.csv", "--timezone", "UTC-6")
    assert set(PlantData(path).findings.filter(kind="implausible_unit")["channel"]) == {"power", "inverter_power"}
    path.write_text(re.sub(r"# latitude", "latitude", path.read_text(encoding="utf-8")), encoding="utf-8")
    assert "t_ambient" in set(PlantData(path).findings.filter(kind="implausible_unit")["channel"])


def clock_findings(folder, file, site, unit="W"):
    scada = [source(str(DATA / "pvdaq" / file), channels={"power": {"columns": "*power*", "unit": unit}})]
    findings = PlantData(write_plant(folder, {}, scada=scada, system={}, site=site)).findings
    return findings.filter(pl.col("kind").str.starts_with("clock"))


@pytest.mark.parametrize("position", [{"latitude": 36.0275, "longitude": -114.9215}, {}])
def test_daylight_saving_shifts_are_found_and_the_twin_is_not_accused(position, tmp_path):
    site = {"timezone": "UTC-8", **position}
    truth = pl.read_csv(
        DATA / "pvdaq/1423_inv2_true_shift_minutes.csv", new_columns=["day", "minutes"], try_parse_dates=True
    )
    changes = truth.filter(pl.col("minutes").diff() != 0)["day"]
    shifts = clock_findings(tmp_path, "1423_inv2_ac_power_60min_full_DST.csv", site).filter(kind="clock_shift")
    assert shifts.height == len(changes) == 14
    assert ((shifts["first_day"] - changes).dt.total_days() <= 3).all()
    assert ((changes - shifts["last_day"]).dt.total_days() <= 3).all()
    # The changes of November 2018 and March 2020 fall in gaps of months, which is then all that can be said.
    assert ((shifts["last_day"] - shifts["first_day"]).dt.total_days() > 3).sum() == 2
    assert clock_findings(tmp_path, "1423_inv2_ac_power_60min.csv", site)["message"].to_list() == []


def test_a_sound_clock_with_logger_codes(tmp_path):
    site = {"timezone": "UTC-5", "latitude": 39.1319, "longitude": -77.2141}
    assert clock_findings(tmp_path, "4902_ac_power_inv_14538_60min.csv", site, "kW")["message"].to_list() == []


@pytest.mark.parametrize(
    "file", [*sorted(DATA.glob("pvcaptest/pvsyst*")), *sorted(DATA.glob("models/*"))], ids=lambda f: f.name
)
def test_each_model_file(file, tmp_path):
    (tmp_path / "p.yaml").write_text(yaml.safe_dump({"model": {"file": str(file)}}))
    hours = PlantData(tmp_path / "p.yaml").model
    if file.name.startswith("sam"):
        table = pd.read_csv(file)
        power, poa, rear = table.iloc[:, 6], table.iloc[:, 3], table.iloc[:, 7]
    else:
        separator = ";" if "semicolon" in file.name else ","
        table = pd.read_csv(file, sep=separator, skiprows=[*range(10), 11, 12], encoding="latin1")
        power, poa, rear = table["E_Grid"] / 1000, table["GlobInc"], table.get("GlobBak", 0) + table.get("BackShd", 0)
    assert hours["time"].to_list() == list(pd.date_range("1990-01-01", periods=8760, freq="h"))
    assert hours["power"].to_list() == pytest.approx(list(power))
    assert hours["poa"].to_list() == pytest.approx(list(poa))
    assert hours["poa_rear"].sum() == pytest.approx(pd.Series(rear).sum())
