"""What a run stores and writes for a test: sensitivity, progress, history, report, plan and workbook."""

import hashlib
import json
import re
import shutil
import subprocess
import zipfile
from datetime import date

import pytest
import yaml
from pypdf import PdfReader
from python_calamine import CalamineWorkbook

from pvfleet import PlantData
from pvfleet.demo.simulator import Scenario
from pvfleet.reports.capacity import sheets
from pvfleet.schemas.contract import Documentation
from support import run, simulated_plant, sql, value

NASTY = '=HYPERLINK("x") #panic("y") <b>*z*</b>'
DAYS = {"start": "2023-05-01", "end": "2023-05-10"}
TRC = {"method": "iec_61724_2", "reporting_conditions": {"poa": 800, "t_ambient": 22, "wind": 3}}
NOTES = {key: f"Text of {key}" for key in Documentation.model_fields} | {
    "date": "2023-06-07",
    "parties": {"lender": "Text of parties"},
    "deviations": ["Text of deviations"],
}
TESTS = {
    "astm": DAYS | {"guarantee_pct": 90, "documentation": {"tester": NASTY}, "allowances": {"soiling_pct": 1}},
    "failed": DAYS
    | {
        "guarantee_pct": 110,
        "credit_uncertainty": True,
        "rear_shading_pct": 5,
        "contract": {"price": 1e6, "max_credit_pct": 1, "upper_tolerance_pct": 20, "reject_below_pct": 105},
        "documentation": NOTES,
    },
    "terms": DAYS
    | {"regression": {"terms": ["1", "irradiance", "-irradiance ** 2 / max(t_module, 1)"]}, "guarantee_pct": 90},
    "iec": DAYS | TRC | {"power_model": {"losses_pct": {"all": 8}}, "guarantee_pct": 90},
    "iec-model": DAYS | TRC | {"power_model": {"kind": "model"}, "guarantee_pct": 90},
    "sections": DAYS | {"by_section": True, "guarantee_pct": 90},
    "early": {"start": "2023-05-01", "end": "2023-05-30", "validity": {"min_minutes": 7500}},
    "../Future": {"start": "2024-05-01", "end": "2024-05-10"},
}


def fleet(folder, tests, **blocks):
    scenario = Scenario(61, first_day=date(2023, 5, 1), days=10, health=0.97)
    path = simulated_plant(
        folder / "plants", scenario, capacity_tests=tests, model={"file": "m.csv", "rear": "shaded"}, **blocks
    )
    return path, folder / "out"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    half = {"dc_kw": 2500, "target_kw": 1800, "poa": "POA *", "reporting_conditions": TRC["reporting_conditions"]}
    sections = {
        "a": half | {"power": ["Inverter 1", "Inverter 2"]},
        "b": half | {"power": ["Inverter 3", "Inverter 4"]},
    }
    path, out = fleet(tmp_path_factory.mktemp("documents"), TESTS, sections=sections)
    path.write_text(path.read_text() + yaml.safe_dump({"name": NASTY}))
    result = run(path.parent, out)
    assert result.exit_code == 0, result.output
    return out


def test_report_says_the_verdict_first_and_keeps_text_as_text(out):
    pages = PdfReader(out / "reports/plants/plant/test-astm.pdf").pages
    ratio = value(out, "SELECT ratio FROM capacity_tests WHERE test = 'astm'")
    first = pages[0].extract_text()
    assert first.index("PASS") < first.index(f"{100 * ratio:.2f} %") < first.index("IEC TS 61724-2")
    assert "".join(NASTY.split()) in "".join(first.split())
    assert "<b>*z*" not in (out / "reports/plants/plant/test-astm.html").read_text(encoding="utf-8")


def test_a_plan_and_a_budget_need_no_data(out):
    (plan,) = (out / "reports/plants/plant").glob("plan-future-*.html")
    assert "documentation.parties" in plan.read_text(encoding="utf-8")
    assert 2.5 < value(out, "SELECT sqrt(sum(u95_pct ** 2)) FROM planned_budget WHERE test = '../Future'") < 3.5
    assert value(out, "SELECT u95_kw FROM capacity_tests WHERE test = '../Future'") is None


def test_progress_of_a_test_under_way(out):
    (row,) = sql(out, "SELECT * FROM test_progress WHERE test = 'early'")
    assert (row["under_way"], row["days_with_data"], row["points_needed"]) == (True, 10, 500)
    assert 0 < row["valid_points"] < 500
    assert row["more_days"] == -(-10 * (500 - row["valid_points"]) // row["valid_points"])


def test_each_variant_equals_the_test_declared_that_way(out):
    plant = PlantData(out.parent / "plants/plant.yaml")
    variants = {
        row["variant"]: row["ratio"] for row in sql(out, "SELECT * FROM capacity_sensitivity WHERE test = 'astm'")
    }
    for variant, changes in {
        "±30 %": {"band_pct": 30},
        "mean": {"reporting_conditions": {"method": "mean"}},
        "wind term: drop": {"wind_term": "drop"},
    }.items():
        assert variants[variant] == pytest.approx(plant.capacity_test("astm", **changes).summary["ratio"].item())
    assert {"without 2023-05-03", "without stability"} <= set(variants)
    assert value(out, "SELECT holds FROM capacity_robustness WHERE test = 'astm'")


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_recomputes_every_workbook_to_the_same_result(out, tmp_path):
    names = ["astm", "failed", "terms", "iec", "iec-model", "sections"]
    for name in names:
        # Without the stored values, LibreOffice has nothing but the formulas to go by.
        with (
            zipfile.ZipFile(out / f"reports/plants/plant/test-{name}.xlsx") as book,
            zipfile.ZipFile(tmp_path / f"{name}.xlsx", "w") as bare,
        ):
            for member in book.namelist():
                bare.writestr(member, re.sub(rb"</f><v>[^<]*</v>", b"</f>", book.read(member)))
    command = [
        "soffice",
        f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}",
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "again",
    ]
    subprocess.run([*command, *tmp_path.glob("*.xlsx")], check=True, capture_output=True)
    for name in names:
        rows = CalamineWorkbook.from_path(tmp_path / f"again/{name}.xlsx").get_sheet_by_name("Result").to_python()
        live = {label: cell for label, cell, _ in rows}
        assert live["Plant"] == NASTY
        assert live["Ratio"] == pytest.approx(
            value(out, f"SELECT ratio FROM capacity_tests WHERE test = '{name}'"), rel=1e-9
        )
        assert all(cell == pytest.approx(ours, rel=1e-6) for label, cell, ours in rows if isinstance(ours, float))


@pytest.mark.slow
def test_a_close_verdict_is_told_and_a_changed_result_is_kept(tmp_path):
    path, out = fleet(tmp_path, {"t": DAYS | {"guarantee_pct": 90}})
    run(path.parent, out)
    ratio, digest = (
        value(out, "SELECT ratio FROM capacity_tests"),
        hashlib.sha256((path.parent / "plant.parquet").read_bytes()).hexdigest(),
    )
    assert json.loads(value(out, "SELECT input_files FROM capacity_provenance"))["plant.parquet"] == digest

    fleet(tmp_path, {"t": DAYS | {"guarantee_pct": round(100 * ratio + 0.002, 3)}})
    assert "would flip to pass" in run(path.parent, out).stdout
    (old,) = sql(out, "SELECT * FROM capacity_history")
    assert (old["verdict"], old["ratio"]) == ("pass", ratio)
    assert "verdict pass → fail" in old["changes"]
    assert "test.guarantee_pct 90.0 →" in old["changes"]

    shutil.rmtree(out / "lake")
    path.rename(path.with_name("_retired.yaml"))
    path.with_name("other.yaml").write_text("name: Other")
    run(path.parent, out)
    assert [row["changes"][:8] for row in sql(out, "SELECT changes FROM capacity_history ORDER BY version")] == [
        "Result: ",
        "The test",
    ]


def test_a_report_is_fit_to_sign(out):
    folder = out / "reports/plants/plant"
    report, plain = ((folder / f"test-{name}.html").read_text() for name in ("failed", "astm"))
    assert all(f"Text of {key}" in report for key in Documentation.model_fields if key != "date")
    assert "of 2023-06-07" in report and re.search(r"revision 1 of \d{4}-\d\d-\d\d", plain)
    for words in ("Accepted by: lender", "Power through the test", "class A, assumed", "may be rejected", "the season"):
        assert words in report
    assert all(
        "rear_shading_pct has no effect" in (folder / f"{kind}-failed.html").read_text() for kind in ("test", "plan")
    )
    assert "Signature" in PdfReader(folder / "test-failed.pdf").pages[-1].extract_text()


def test_the_workbook_has_sensors_budget_and_damages(out):
    book = CalamineWorkbook.from_path(out / "reports/plants/plant/test-failed.xlsx")
    (row,) = sql(out, "SELECT damages, u95_kw FROM capacity_tests WHERE test = 'failed'")
    assert row["damages"] > 0
    assert ["Damages", *[pytest.approx(row["damages"])] * 2] in book.get_sheet_by_name("Result").to_python()
    assert book.get_sheet_by_name("Uncertainty").to_python()[-1][6] == pytest.approx(row["u95_kw"])
    assert "poa: POA 2, W/m2" in book.get_sheet_by_name("Sensors").to_python()[0]


def test_a_months_conditions_and_target_are_those_of_a_test_in_that_window(out):
    (may,) = sql(out, "SELECT * FROM monthly_conditions WHERE test = 'astm' AND month = 5")
    test = PlantData(out.parent / "plants/plant.yaml").capacity_test(
        "astm", reporting_conditions={"source": "model"}, model_window={"start": "05-01", "end": "05-31"}, allowances={}
    )
    names = ["rc_poa", "rc_t_ambient", "rc_wind", "target_kw"]
    assert [may[name] for name in names] == pytest.approx(test.summary.select(names).row(0))
    assert value(out, "SELECT count(*) FROM monthly_conditions WHERE test = 'astm'") == 12


@pytest.mark.slow
def test_long_records_go_on_in_further_sheets_and_stale_files_are_marked(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 700)
    path, out = fleet(tmp_path, {"t": DAYS})
    workbook, pdf = (out / f"reports/plants/plant/test-t.{kind}" for kind in ("xlsx", "pdf"))

    def marks():
        head = CalamineWorkbook.from_path(workbook).get_sheet_by_name("Result").to_python()[0][0]
        return {text.count("OUT OF DATE") for text in (head, *(page.extract_text() for page in PdfReader(pdf).pages))}

    assert run(path.parent, out).exit_code == 0
    book = CalamineWorkbook.from_path(workbook)
    records = value(out, "SELECT removed + remaining FROM filter_counts WHERE side = 'measured' AND step = 1")
    assert [book.get_sheet_by_name(name).height - 1 for name in ("Measured", "Measured (2)")] == [700, records - 700]
    assert marks() == {0}
    good = path.read_text()
    for text in ("site: [", "site: [[", good):
        path.write_text(text)
        run(path.parent, out)
        assert marks() == {int(text != good)}
