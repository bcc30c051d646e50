from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

from pvfleet.methods.inverters.field import field_records, field_results
from pvfleet.methods.inverters.pairing import paired
from pvfleet.readers.plant_file import load_plant
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.inverters import CURVES
from support import SHARED, load, needs_shared, source, sunny_days

CHANNELS = {
    "inverter_power": {"columns": "Inv * AC", "unit": "kW"},
    "inverter_dc_power": {"columns": "Inv * DC", "unit": "kW"},
    "poa": {"columns": "POA"},
    "t_ambient": {"columns": "Air"},
    "t_module": {"columns": "Module"},
}


def efficiency(level):
    return 0.985 - 0.002 / level - 0.01 * level


def fleet(shifts=(0, 0, 0), derates_from=None):
    """Inverters of 100 kW, over forty days whose air warms from 20 to 45 °C."""
    data = sunny_days("2025-06-01", days=40, minutes=5).drop("Power")
    day = np.arange(data.height) // 288
    poa, air = (
        data["POA"].to_numpy() * (1.1 - 0.013 * (day % 7)),
        20 + 25 * day / 39 + 0.3 * np.sin(np.arange(data.height)),
    )
    level = np.minimum(poa / 1000, 1)
    columns = {"POA": poa, "Air": air, "Module": 25 + 0.2 * np.cos(np.arange(data.height))}
    for number, shift in enumerate(shifts, 1):
        own = np.minimum(level, 1 - 0.02 * np.maximum(air - derates_from, 0)) if derates_from and number == 1 else level
        columns |= {
            f"Inv {number} AC": 100 * own,
            f"Inv {number} DC": 100 * own / (efficiency(np.maximum(own, 0.02)) + shift),
        }
    return data.with_columns(**columns)


def results(folder, data, laboratory=(), channels=CHANNELS, time=None, **blocks):
    blocks = {"system": {"dc_kw": 330, "ac_kw": 300}, **blocks}
    plant = load(folder, data, scada=[source(channels=channels, time=time or {})], **blocks)
    return field_results(field_records(plant.intervals), frame(CURVES, laboratory), load_plant(folder, "plant").plant)


def kinds(tables):
    return set(tables["findings"].select("kind", "sensor").iter_rows())


def test_sound_inverters_show_their_curve_and_no_finding(tmp_path):
    tables = results(tmp_path, fleet())
    weights = {0.1: 0.04, 0.2: 0.05, 0.3: 0.12, 0.5: 0.21, 0.75: 0.53, 1: 0.05}
    cec = tables["inverter_efficiency"].filter(metric="cec", condition="field 2025")["efficiency"]
    assert cec.to_list() == approx([sum(w * efficiency(level) for level, w in weights.items())] * 3, abs=2e-4)
    assert not kinds(tables)


@pytest.mark.parametrize(("shift", "found"), [(-0.009, set()), (-0.011, {("efficiency_off_sisters", "Inv 2 AC")})])
def test_a_departure_from_the_sisters(tmp_path, shift, found):
    assert kinds(results(tmp_path, fleet((0, shift, 0)))) == found


def test_a_departure_from_the_laboratory_curve(tmp_path):
    cells = [
        {"inverter": "unit", "condition": "A", "ac_kw": float(p), "efficiency": efficiency(p / 100), "foldback": False}
        for p in (10, 20, 30, 50, 75, 100)
    ]
    tables = results(tmp_path, fleet((-0.02, -0.02)), cells, inverter_tests={"unit": {"rated_ac_kw": 100}})
    assert kinds(tables) == {("efficiency_off_curve", "Inv 1 AC"), ("efficiency_off_curve", "Inv 2 AC")}
    assert "2.0 points below" in tables["findings"]["message"][0]


def test_an_impossible_efficiency_is_a_finding_and_no_result(tmp_path):
    tables = results(tmp_path, fleet((0.04, 0, 0)))
    assert kinds(tables) == {("impossible_efficiency", "Inv 1 AC")}
    assert tables["findings"]["first_day"].item() == date(2025, 6, 1)
    assert tables["inverter_efficiency"].filter(inverter="Inv 1 AC")["efficiency"].count() == 0


def test_temperature_derating(tmp_path):
    tables = results(tmp_path, fleet(derates_from=35))
    found = dict(tables["inverter_results"].filter(inverter="Inv 1 AC").select("metric", "value").iter_rows())
    assert (found["onset"], found["slope"]) == approx((35, -2), rel=0.03)
    assert kinds(tables) == {("temperature_derating", "Inv 1 AC")}


@pytest.mark.parametrize(
    ("ac", "dc", "expected"),
    [
        (["INV1 Pac", "INV10 Pac"], ["INV10 Pdc", "INV01 Pdc"], [["INV01 Pdc"], ["INV10 Pdc"]]),
        (["North AC", "South AC"], ["South DC", "North DC"], [["North DC"], ["South DC"]]),
        (["inv1_ac_1047", "inv2_ac_1048"], ["inv2_dc_1135", "inv1_dc_1136"], [["inv1_dc_1136"], ["inv2_dc_1135"]]),
        (["Inv 1", "Inv 2"], ["Inv 1 MPPT 2", "Inv 1 MPPT 1"], [["Inv 1 MPPT 2", "Inv 1 MPPT 1"]]),
        (["Left", "Right"], ["Upper", "Lower"], []),
    ],
)
def test_pairing(ac, dc, expected):
    pairs = paired([f"a:{name}" for name in ac], [f"d:{name}" for name in dc])
    assert [[name[2:] for name in names] for names in pairs.values()] == expected


@needs_shared
def test_the_measured_curve_of_the_nist_array(tmp_path):
    path = SHARED / "data/nist/NIST_ground_hourly.csv"
    channels = {"power": {"columns": "PAC_GND", "unit": "kW"}, "power_dc": {"columns": "PDC_GND", "unit": "kW"}}
    tables = results(
        tmp_path, path.read_bytes(), channels=channels, system={"dc_kw": 270.7, "ac_kw": 260}, zone="UTC-5"
    )
    half = pl.read_csv(path).filter(pl.col("PAC_GND").is_between(0.45 * 260, 0.55 * 260))
    assert tables["inverter_curves"].filter(level_pct=50)["efficiency"].item() == approx(
        (half["PAC_GND"] / half["PDC_GND"]).median(), abs=0.002
    )
    lit = pl.read_csv(path).filter(pl.col("PAC_GND") > 5)
    measured = tables["inverter_efficiency"].filter(metric="site_weighted")["efficiency"].item()
    assert measured == approx(lit["PAC_GND"].sum() / lit["PDC_GND"].sum(), abs=0.005)


@needs_shared
@pytest.mark.parametrize(
    ("file", "ac", "dc", "kw"),
    [
        ("nrel_RSF_II", "inv2_ac_power_w__1047", "inv2_dc_power__1135", 250),
        ("serf_west_15min", "ac_power__773", "dc_power__772", 6),
    ],
)
def test_measured_winter_days(tmp_path, file, ac, dc, kw):
    path = SHARED / f"data/pvdaq/{file}.csv"
    channels = {"inverter_power": {"columns": ac, "unit": "W"}, "inverter_dc_power": {"columns": dc, "unit": "W"}}
    tables = results(
        tmp_path,
        path.read_bytes(),
        channels=channels,
        system={"ac_kw": kw},
        time={"date_order": "month_first"} if "RSF" in file else {},
    )
    lit = pl.read_csv(path).filter(pl.col(ac) > 20 * kw)
    measured = tables["inverter_efficiency"].filter(metric="site_weighted")["efficiency"].item()
    assert measured == approx(lit[ac].sum() / lit[dc].sum(), abs=0.01)


def test_the_laboratory_curve_is_read_at_the_power_whatever_the_rating(tmp_path):
    cells = [
        {"inverter": "unit", "condition": "A", "ac_kw": float(p), "efficiency": efficiency(p / 100), "foldback": False}
        for p in (2, 5, 10, 20, 30, 50, 75, 100)
    ]
    system, tests = {"dc_kw": 330, "ac_kw": 300, "inverter_ac_kw": 100}, {"unit": {"rated_ac_kw": 10}}
    assert not kinds(results(tmp_path, fleet((0, 0)), cells, system=system, inverter_tests=tests))
