"""The layouts that tracers, analysers and spreadsheets write, each with a known answer."""

import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from pytest import approx
from test_curves_and_harmonics import MODULE, TRUE, curves, harmonics, over, week

from pvfleet.demo.field_sheets import iv_curve
from pvfleet.schemas.harmonic_names import harmonic_named

VOLTS, AMPS = iv_curve(1000, 25)
POINTS = "".join(f"{v:.3f},{i:.4f}\n" for v, i in zip(VOLTS, AMPS, strict=True))


def workbook(*sheets, percent=()):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        for rows in sheets:
            page = book.add_worksheet()
            for at, row in enumerate(rows):
                for column, cell in enumerate(row):
                    page.write(at, column, cell, book.add_format({"num_format": "0.0%" * (column in percent)}))
    return content.getvalue()


def traced(field, files, **block):
    return field({}, files=files, module=MODULE, iv_curves={"file": "iv/**/*.*", **block})


def assert_sound(done, *names):
    assert not done.errors and set(done.checks["verdict"]) == {"pass"}
    assert done.tables["iv_curves"]["string"].to_list() == list(names)
    assert done.tables["iv_curves"]["pmax_stc_w"].to_list() == approx([18 * TRUE["p_mp"]] * len(names), rel=2e-3)


ABOVE = "Measurement Date,5/14/2025\n# of Modules in String,18\nIrradiance (W/m^2),1000\n"
ABOVE += "Temperature Thermocouple 1 (Deg F),NA\nTemperature Thermocouple 2 (Deg F),77\n" + "Note,none\n" * 60


def test_conditions_above_the_points_and_equal_names_in_two_folders(field):
    done = traced(field, {f"iv/{box}/s1.csv": f"{ABOVE}VOLTS,AMPS\n{POINTS}" for box in "ab"})
    assert_sound(done, "a/s1", "b/s1")
    assert set(done.checks["tested"]) == {"5/14/2025"}


def test_irradiance_that_comes_from_the_curve_cannot_judge_it(field):
    above = ABOVE.replace("(W/m^2),1000", "used in model (W/m^2),1000,Method: From I-V Curve")
    assert traced(field, {"iv/s1.csv": f"{above}VOLTS,AMPS\n{POINTS}"}).verdict("iv_power", "s1") == "invalid"


def test_an_ht_workbook(field):
    block = [["Number of modules", "18", "Test number", "7"], ["Front irradiance [W/m²]", "1000"]]
    block += [["Temperature [°C]", "25.0"], ["Voc@OPC [V]", f"{VOLTS[-1]:.1f}"]]
    assert_sound(traced(field, {"iv/a.xlsx": workbook(block, [["VOpc", *VOLTS], ["IOpc", *AMPS]])}), "Test 7")
    assert (
        "not those of" in traced(field, {"iv/a.xlsx": workbook(block, [["VOpc", *VOLTS / 2], ["IOpc", *AMPS]])}).errors
    )


@pytest.mark.parametrize("order", [pl.col("voltage") * pl.col("current"), pl.col("voltage").shuffle(1), "voltage"])
def test_points_in_any_order_but_never_two_sweeps(field, order):
    assert_sound(field({"iv_curves": curves(1)["iv_curves"].sort(order)}, module=MODULE), "S1")
    both = curves(2, scale=0.9)["iv_curves"].with_columns(
        pl.col("voltage") + np.arange(240) // 120, string=pl.lit("S1")
    )
    assert field({"iv_curves": both.sort(order)}, module=MODULE).verdict("iv_power") == "invalid"


def test_curves_for_voc_and_isc_alone(field):
    sheet = {"iv_curves": curves()["iv_curves"].drop("poa", "t_module")}
    assert set(field(sheet, module=MODULE).checks["verdict"]) == {"pass", "info"}
    assert field(sheet, module=MODULE, also_required=["iv_power"]).verdict("iv_power") == "invalid"


@pytest.mark.parametrize(
    ("header", "voltage", "current"),
    [
        ("Volts Harmonics5 BN Avg", "h5_l2", None), ("Amps Harmonics5 B Avg", None, "h5_l2"),
        ("Vrms ph-n CN Avg", "voltage_l3", None), ("Vrms ph-n CN Max", None, None), ("THD V AN Avg", "thd_l1", None),
        ("THD A B Avg", None, "thd_l2"), ("U2h5", "h5_l2", None), ("I1 H11 [%]", None, "h11_l1"),
        ("5th Harmonic U L3", "h5_l3", None), ("THDi", None, "thd"), ("thd_b", "thd_l2", "thd_l2"),
        ("Vrms ph-n NG Avg", None, None), ("Frequency Avg", None, None), ("Phase", None, None),
    ],
)  # fmt: skip
def test_analysers_names(header, voltage, current):
    assert (harmonic_named(header, "voltage"), harmonic_named(header, "current")) == (voltage, current)


PHASES = {f"L{n}": week(voltage=230.0, h5=over(60 * (n == 2), 7.0), thd=7.5) for n in (1, 2, 3)}
IN_VOLTS = [pl.col("h5").mul(2.3).alias("h5 (V)"), pl.exclude("h5")]


@pytest.mark.parametrize(
    "files",
    [
        {f"pq/{name}.csv": log for name, log in PHASES.items()},
        {f"pq/{name}.csv": log.select(IN_VOLTS) for name, log in PHASES.items()},
        {
            f"pq/{name[1]}.csv": log.select("timestamp", pl.exclude("timestamp").name.suffix(f"_{name}"))
            for name, log in PHASES.items()
        },
        {"pq/all.csv": pl.concat(log.with_columns(phase=pl.lit(name)) for name, log in PHASES.items())},
    ],
)
def test_each_phase_apart(field, files):
    done = field({}, files=files, harmonics={"file": "pq/*.csv", "nominal_v": 230})
    assert done.failed == {("voltage_harmonics", "h5 L2")} and done.verdict("voltage_harmonics", "thd") == "pass"
    assert "N1 = 60 of N = 1008" in done.check("voltage_harmonics", "h5 L2")["note"]
    assert done.check("voltage_harmonics", "thd")["tested"] == "2025-05-05 to 2025-05-11"


@pytest.mark.parametrize(("percent", "verdict"), [([2], "fail"), ([], "invalid")])
def test_a_thd_of_12_percent_never_passes_as_a_fraction(field, percent, verdict):
    rows = [["time", "voltage", "thd"], *([str(time), 230, 0.12] for time in week()["timestamp"])]
    assert harmonics(field, workbook(rows, percent=percent)).verdict("voltage_harmonics", "thd") == verdict


def test_a_dead_phase_does_not_pass(field):
    log = week(voltage=230.0, thd_l1=2.0, thd_l2=2.0, thd_l3=0.0)
    assert harmonics(field, log).verdict("voltage_harmonics", "thd") == "invalid"


def test_a_curve_in_milliamperes(field):
    points = "".join(f"{v:.3f},{1000 * i:.1f}\n" for v, i in zip(VOLTS, AMPS, strict=True))
    assert_sound(traced(field, {"iv/s1.csv": f"{ABOVE}U [V],I [mA]\n{points}"}), "s1")


def test_levels_and_efficiencies_formatted_as_percent(bench):
    rows = [["level", "ac_power_kw", "efficiency"], [0.5, 50, 0.965], [1, 100, 0.97]]
    curve = bench({"efficiency": workbook(rows, percent=[0, 2])}).tables["inverter_curves"]
    assert curve["level_pct"].to_list() == [50, 100] and curve["efficiency"].to_list() == approx([0.965, 0.97])


@pytest.mark.parametrize(
    ("poa", "settings", "verdicts"),
    [(401, {}, "pass pass"), (400, {}, "invalid invalid"), ("", {}, "pass warn"),
     ("", {"also_required": ["infrared"]}, "pass missing"), ("", {"infrared": {"poa": 700}}, "pass pass")],
)  # fmt: skip
def test_an_infrared_survey_needs_its_light(field, poa, settings, verdicts):
    done = field({"infrared": f"item,result,poa\nArray,OK,{poa}\n"}, **settings)
    assert done.checks["verdict"].to_list() == verdicts.split()


def test_voltage_to_ground(field):
    sheet = {"voltage_to_ground": "item,voltage,result\nA,-20,\nB,-31,OK\nC,,OK\n"}
    assert field(sheet, voltage_to_ground={"between_v": [-30, 0]}).checks["verdict"].to_list() == [
        "pass",
        "fail",
        "invalid",
    ]
    assert field(sheet).checks["verdict"].to_list() == ["invalid", "pass", "pass"]
