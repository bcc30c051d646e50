from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest

from pvfleet import PlantData
from pvfleet.methods.commissioning.checks import Check
from pvfleet.methods.commissioning.monitoring import class_checks
from pvfleet.methods.commissioning.requirements import questions_for, required_tests, what_is_missing
from pvfleet.schemas.plant import Plant
from support import cli, run, sql, sunny_days, value, write_plant


def plant(kw=500, **settings):
    return Plant.model_validate({"system": {"dc_kw": kw}, "commissioning": settings})


def test_what_is_required_by_size_and_electronics():
    assert set(required_tests(plant(100.1))) - set(required_tests(plant(100))) == {"mechanical", "voltage_harmonics"}
    assert questions_for(plant(11.1)).keys() - questions_for(plant(11)).keys() == {
        ("documentation", "technical_report")
    }
    for electronics, tested, inspected in [
        ("ac_modules", 0, 0),
        ("micro_inverters", 0, 1),
        ("micro_inverters_site_wired", 1, 1),
    ]:
        own = plant(electronics=electronics)
        assert ("voc" in required_tests(own), ("electrical", "dc_surge") in questions_for(own)) == (tested, inspected)


def test_required_tests_without_data_are_missing():
    done = [
        Check("voc", "S1", "pass"),
        Check("operating_current", "S1", "pass"),
        Check("voltage_harmonics", "h5", "fail"),
    ]
    rows = {c.test: c for c in what_is_missing(done, plant(string_count=3, waived={"combiner": "There are none."}))}
    assert rows["voc"].value == rows["isc"].value == 2
    assert [rows[test].verdict for test in ("insulation", "current_harmonics", "combiner", "iv_power")] == [
        "missing"
    ] * 2 + ["info"] * 2


SENSORS = [f"{channel}:{channel}" for channel in ("poa", "ghi", "t_module", "t_ambient", "wind", "power")]


def monitored(
    kw=500,
    sampling="3s",
    recording=60,
    poa=3,
    meter=0.2,
    calibrated="2024-06-19",
    thermometers=None,
    edition=2017,
    stations=1,
    **settings,
):
    channels = {s.split(":")[0]: {"columns": "x"} for s in SENSORS} | {"power": {"columns": "x", "unit": "kW"}}
    instruments = {
        "*": {"uncertainty": 0.5, "calibrated": calibrated},
        "t_*": {"calibrated": thermometers or calibrated},
        "poa*": {"uncertainty": poa},
        "power": {"uncertainty": meter},
    }
    logged = ["wind_direction", "dc_voltage", "dc_current", "power_dc", "ac_voltage", "ac_current", "power_factor"]
    own = Plant.model_validate(
        {
            "site": {"timezone": "UTC"},
            "system": {"dc_kw": kw},
            "scada": [{"files": "x", "time": {"label": "end"}, "channels": channels}],
            "monitoring": {"instruments": instruments, "edition": edition}
            | ({"sampling_interval": sampling} if sampling else {}),
            "commissioning": {"also_logged": logged, **settings},
        }
    )
    return list(
        class_checks(
            own,
            [*SENSORS, *(f"{s} {n}" for s in SENSORS[:5] for n in range(1, stations))],
            recording,
            date(2025, 6, 20),
        )
    )[-1]


@pytest.mark.parametrize(
    ("changes", "reached", "verdict"),
    [
        ({}, "A", "pass"),
        ({"sampling": "4s"}, "B", "pass"),
        ({"sampling": "60s"}, "B", "pass"),
        ({"sampling": "2min"}, None, "fail"),
        ({"sampling": None}, None, "missing"),
        ({"recording": 120}, "B", "pass"),
        ({"recording": 900}, "B", "pass"),
        ({"recording": 1200}, "C", "fail"),
        ({"recording": 3600, "kw": 100}, "C", "pass"),
        ({"poa": 3.1}, "B", "pass"),
        ({"poa": 8}, "B", "pass"),
        ({"poa": 8.1}, "C", "fail"),
        ({"meter": 0.5}, "B", "pass"),
        ({"meter": 2}, "C", "fail"),
        ({"meter": 2.1}, None, "fail"),
        ({"calibrated": "2024-06-18"}, "B", "pass"),
        ({"calibrated": "2023-06-20"}, "B", "pass"),
        ({"calibrated": "2023-06-19"}, "C", "fail"),
        ({"thermometers": "2023-06-20"}, "A", "pass"),
        ({"thermometers": "2023-06-19"}, "B", "pass"),
        ({"calibrated": "2025-07-01"}, None, "fail"),
        ({"kw": 5000}, "A", "pass"),
        ({"kw": 5001}, None, "fail"),
        ({"also_logged": []}, "C", "fail"),
        ({"edition": 2021, "stations": 2, "calibrated": "2023-06-20"}, "A", "pass"),
        ({"edition": 2021, "stations": 2, "calibrated": "2023-06-19"}, None, "fail"),
        ({"edition": 2021}, "B", "pass"),
        ({"edition": 2021, "kw": 150_000, "stations": 3}, "B", "pass"),
        ({"edition": 2021, "kw": 150_000, "stations": 4}, "A", "pass"),
        ({"edition": 2021, "kw": 300_001, "stations": 4}, "B", "pass"),
        ({"edition": 2021, "recording": 3600, "kw": 100}, None, "fail"),
        ({"soiling_loss_pct": 2.1}, "B", "pass"),
        ({"poa": 4, "required_class": "A"}, "B", "fail"),
    ],
)
def test_monitoring_class(changes, reached, verdict):
    check = monitored(**changes)
    assert check.verdict == verdict
    assert (f"reaches class {reached}" if reached else "not shown to reach") in check.note


def test_pr_test_needs_its_days_and_its_data(tmp_path):
    data = sunny_days(days=10)
    noon = pl.col("Time").dt.hour().is_between(8, 15)
    cases = {
        "whole": (data, 23, 2000),
        "short": (data, 22, 2000),
        "medium": (data.with_columns(pl.col("Power") / 20), 14, 100),
    }
    cases["holes"] = (data.filter(~(noon & (pl.col("Time").dt.day() == 17))), 23, 2000)
    for name, (rows, last, kw) in cases.items():
        scada = [
            {
                "files": f"{name}.csv",
                "time": {"label": "start"},
                "channels": {"power": {"columns": "Power", "unit": "kW"}, "poa": {"columns": "POA"}},
            }
        ]
        period = {"start": "2025-06-14", "end": f"2025-06-{last}"}
        write_plant(
            tmp_path, {f"{name}.csv": rows}, name, scada=scada, system={"dc_kw": kw}, commissioning={"pr_test": period}
        )
    checks = {name: PlantData(tmp_path / f"{name}.yaml").table("commissioning_checks") for name in cases}
    rows = [row | {"plant": name} for name, own in checks.items() for row in own.filter(test="pr_test").to_dicts()]
    assert {(r["plant"], r["item"]) for r in rows if r["verdict"] == "fail"} == {
        ("short", "duration"),
        ("holes", "valid data"),
    }
    assert [r["value"] for r in rows if r["item"] == "PR"] == pytest.approx([80] * 4, abs=0.01)


@pytest.mark.slow
def test_blank_sheets_are_read_back_and_a_bad_one_spoils_nothing(tmp_path):
    block = {"string_count": 3, "modules_per_string": 10, "engineer": "<b>#name</b>"}
    write_plant(tmp_path, {}, scada=[], system={"dc_kw": 9}, commissioning=block)
    assert cli("sheets", "--plants", tmp_path).exit_code == 0
    folder = tmp_path / "plant/commissioning"
    book = openpyxl.load_workbook(folder / "checklists.xlsx")
    for row, answer in enumerate(["OK", "no", "x", "n/a"], 2):
        book.active.cell(row, 4, answer)
    book.active.delete_rows(6)
    book.save(folder / "checklists.xlsx")
    filled = (folder / "checklists.xlsx").read_bytes()
    assert (
        "stays as it is" in cli("sheets", "--plants", tmp_path).output
        and (folder / "checklists.xlsx").read_bytes() == filled
    )

    block |= {key: {"file": f"{{plant}}/commissioning/{key}.xlsx"} for key in ("checklists", "strings", "continuity")}
    block["harmonics"] = {"file": "log.csv", "nominal_v": 230}
    tests = {"unit": {"rated_ac_kw": 9, "efficiency": {"file": "unit.csv"}}}
    files = {"log.csv": "when,what\n1,2\n", "unit.csv": "level,ac_power_kw,efficiency\n50,4.5,0.96\n"}
    write_plant(tmp_path, files, scada=[], system={"dc_kw": 9}, commissioning=block, inverter_tests=tests)
    out = tmp_path / "out"
    for result in (cli("check", "--plants", tmp_path), run(tmp_path, out)):
        assert result.exit_code == 1 and "commissioning.harmonics: log.csv: it has no column for time" in result.output
    assert sql(out, "SELECT status, stale FROM plants") == [{"status": "failed", "stale": False}]
    assert value(out, "SELECT efficiency FROM inverter_efficiency WHERE metric = 'peak' AND condition = 'all'") == 0.96
    decided = sql(out, "SELECT verdict FROM commissioning_checks WHERE verdict <> 'missing' ORDER BY 1")
    assert [row["verdict"] for row in decided] == ["fail", "info", "invalid", "pass"]
    assert value(out, "SELECT note FROM commissioning_checks WHERE item = 'parties'") == "It is not on the sheet."
    page = (out / "reports/plants/plant/commissioning.html").read_text()
    assert (
        page.index("What failed")
        < page.index("What is missing")
        < page.index("no column for time")
        < page.index("The plant<")
    )
    assert "&lt;b&gt;#name" in page and "Failed: commissioning" in (out / "reports/index.html").read_text()


def test_the_dossier_shows_hundreds_of_failed_curves(tmp_path):
    """As when the module's rating is mistyped on a large plant."""
    volts = np.linspace(0, 800, 40)
    curve = pl.DataFrame({"voltage": volts, "current": 10 * (1 - np.exp((volts - 800) / 40))})
    curves = pl.DataFrame({"string": [f"S{number}" for number in range(300)]}).join(curve, how="cross")
    curves = curves.with_columns(poa=1000, t_module=25, modules=17)
    module = {"pmax_w": 870, "voc_v": 49.5, "isc_a": 11.4, "beta_voc_pct_per_c": -0.27}
    commissioning = {"module": module, "iv_curves": {"file": "curves.csv"}}
    write_plant(tmp_path / "fleet", {"curves.csv": curves}, scada=[], commissioning=commissioning)
    result = run(tmp_path / "fleet", tmp_path / "out")
    assert result.exit_code == 0, result.output
    assert (
        value(tmp_path / "out", "SELECT count(DISTINCT item) FROM commissioning_checks WHERE verdict = 'fail'") >= 300
    )
    assert "S299" in (tmp_path / "out/reports/plants/plant/commissioning.html").read_text(encoding="utf-8")
