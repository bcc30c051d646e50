from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pvlib
import pytest
from pytest import approx

from pvfleet.demo.field_sheets import iv_curve
from pvfleet.methods.commissioning.iv_shape import main_points
from support import SHARED, needs_shared

TRUE = pvlib.pvsystem.singlediode(11.4, 11.4 * np.exp(-49.5 / 1.95), 0.3, 600, 1.95)
MODULE = {
    "pmax_w": float(TRUE["p_mp"]),
    "voc_v": 49.5,
    "isc_a": 11.4,
    "beta_voc_pct_per_c": -0.27,
    "gamma_pct_per_c": -0.37,
}


def curves(count=4, scale=1.0, poa=1000, t_module=25, **first):
    pieces = []
    for number in range(count):
        voltage, current = iv_curve(poa, t_module, **({} if number else first))
        about = {"string": f"S{number + 1}", "modules": 18, "poa": poa, "t_module": t_module}
        pieces.append(pl.DataFrame({**about, "voltage": voltage, "current": current * (1 if number else scale)}))
    return {"iv_curves": pl.concat(pieces)}


def test_a_curve_gives_the_points_of_pvlibs_diode_model(field):
    done = field(curves(), module=MODULE)
    row = done.tables["iv_curves"].row(0, named=True)
    assert [row[n] for n in ("isc_a", "voc_v", "pmax_w")] == approx(
        [TRUE["i_sc"], 18 * TRUE["v_oc"], 18 * TRUE["p_mp"]], rel=1e-3
    )
    assert row["shunt_ohm"] == approx(18 * 600, rel=0.05)
    assert set(done.checks["verdict"]) == {"pass"} and {"voc", "isc", "iv_sisters"} < set(done.checks["test"])


def test_translation_to_stc(field):
    gamma = 100 * (np.multiply(*iv_curve(1000, 55)).max() / (18 * TRUE["p_mp"]) - 1) / 30
    row = (
        field(curves(poa=700, t_module=55), module=MODULE | {"gamma_pct_per_c": float(gamma)})
        .tables["iv_curves"]
        .row(0, named=True)
    )
    assert [row[n] for n in ("isc_stc_a", "voc_stc_v")] == approx([11.4, 18 * 49.5], rel=0.005)
    assert row["pmax_stc_w"] == approx(18 * TRUE["p_mp"], rel=0.01)


@pytest.mark.parametrize(
    ("test", "inside", "outside", "verdict"),
    [
        ("iv_power", {"poa": 400}, {"poa": 399}, "invalid"),
        ("iv_power", {"scale": 0.922}, {"scale": 0.918}, "fail"),
        ("iv_power", {"scale": 1.078}, {"scale": 1.082}, "invalid"),
        ("iv_sisters", {"scale": 0.951}, {"scale": 0.949}, "fail"),
        ("iv_shape", {"poa": 101}, {"poa": 100}, "invalid"),
        ("iv_shape", {"series": 0.85}, {"series": 0.95}, "warn"),
        ("iv_shape", {"shunt": 48}, {"shunt": 40}, "warn"),
        ("iv_shape", {"shaded": 0}, {"shaded": 1}, "warn"),
    ],
)
def test_both_sides_of_each_curve_limit(field, test, inside, outside, verdict):
    assert field(curves(**inside), module=MODULE).verdict(test) == "pass"
    done = field(curves(**outside), module=MODULE)
    assert done.verdict(test) == verdict and not {item for _, item in done.failed} - {"S1"}


def test_a_trace_that_stops_short_is_invalid(field):
    sheet = curves(1)["iv_curves"].filter(pl.col("voltage") < 700)
    assert "stops short" in field({"iv_curves": sheet}, module=MODULE).check("iv_power")["note"]


@needs_shared
def test_measured_curves_agree_with_astm_e1036():
    table = pl.read_csv(SHARED / "data/nist/ivcurves-Ground-108-2015-07-01.csv", infer_schema_length=None).drop(
        "timestamps"
    )
    volts, errors, bright = np.array(table.columns, float), [], 0
    for amps in table.cast(pl.Float64).to_numpy()[::3]:
        known = ~np.isnan(amps)
        if known.sum() > 20 and np.nanmax(amps) > 3:
            bright += 1
            if not isinstance(ours := main_points(volts[known], amps[known]), str):
                settled = known & (volts > 3)  # pvlib would take the tracer's first swing for Isc
                theirs = pvlib.ivtools.utils.astm_e1036(volts[settled], amps[settled])
                errors.append([ours.isc_a / theirs["isc"], ours.voc_v / theirs["voc"], ours.pmax_w / theirs["pmp"]])
    assert len(errors) >= 0.95 * bright > 50
    assert (np.quantile(np.abs(np.array(errors) - 1), 0.95, axis=0) < [0.01, 0.002, 0.003]).all()


def week(size=1008, minutes=10, **columns):
    start = datetime(2025, 5, 5)
    return pl.DataFrame({"timestamp": [start + timedelta(minutes=minutes * n) for n in range(size)], **columns})


def over(count, high, low=1.0, size=1008, first=0):
    return [high if first <= n < first + count else low for n in range(size)]


def harmonics(field, log, **settings):
    return field({"harmonics": log}, harmonics={"nominal_v": 230, **settings})


@pytest.mark.parametrize(
    ("name", "count", "level", "verdict"),
    [("h5", 50, 7.0, "pass"), ("h5", 51, 7.0, "fail"), ("h5", 500, 6.0, "pass"), ("h5", 500, 6.01, "fail"),
     ("thd", 50, 9.0, "pass"), ("thd", 51, 8.01, "fail"), ("thd", 500, 8.0, "pass")],
)  # fmt: skip
def test_five_percent_of_intervals_may_be_over(field, name, count, level, verdict):
    assert (
        harmonics(field, week(voltage=230.0, **{name: over(count, level)})).verdict("voltage_harmonics", name)
        == verdict
    )


@pytest.mark.parametrize(
    ("volts", "verdict", "counts"), [(253.0, "fail", (1008, 100)), (253.1, "pass", (908, 0)), (206.9, "pass", (908, 0))]
)
def test_only_normal_voltage_counts(field, volts, verdict, counts):
    done = harmonics(field, week(voltage=over(100, volts, 230.0), h5=over(100, 7.0)))
    assert done.verdict("voltage_harmonics", "h5") == verdict
    assert done.tables["harmonics"].select("intervals", "intervals_over").row(0) == counts


def test_three_phases(field):
    phases = {"U L1 (V)": 230.0, "V L2": 231.0, "L1 H05 (%)": over(60, 7.0), "h5_l2": 1.0}
    done = harmonics(field, week(**phases, **{"THD L1": over(30, 9.0), "THDu L2": over(30, 9.0, first=25)}))
    assert done.failed == {("voltage_harmonics", "h5 L1"), ("voltage_harmonics", "thd")}
    assert "N2 = 55 of N = 1008" in done.check("voltage_harmonics", "thd")["note"]


@pytest.mark.parametrize(
    ("log", "verdict"),
    [(week(1007, voltage=230.0, h5=1.0), "invalid"), (week(10_080, 1, voltage=230.0, h5=1.0), "pass"),
     (week(1008, 15, voltage=230.0, h5=1.0), "invalid"), (week(voltage=400.0, h5=1.0), "invalid")],
)  # fmt: skip
def test_it_takes_a_week_of_ten_minute_values(field, log, verdict):
    done = harmonics(field, log)
    assert done.verdict("voltage_harmonics", "h5") == verdict
    assert done.verdict("voltage_harmonics", "other orders") == "missing"


def test_own_limits_background_and_currents(field):
    log = week(voltage=230.0, h5=5.5)
    currents = week(power_kw=over(500, 20.0, 90.0), h5_a=over(500, 3.0, 6.0), h7_a=over(500, 4.0, 8.0))
    done = field(
        {"harmonics": log, "background_harmonics": log, "current_harmonics": currents},
        harmonics={"nominal_v": 230, "limits_pct": {"h5": 5}},
        current_harmonics={"rated_current_a": 200, "limits_pct": {"thd": 4.9}},
    )
    assert done.failed == {("voltage_harmonics", "h5"), ("current_harmonics", "thd at 75–100 %")}
    assert "without the plant" in done.check("background_harmonics", "h5")["note"]
    assert done.check("current_harmonics", "thd at 0–25 %")["value"] == approx(2.5)
    assert done.verdict("current_harmonics", "25–50 %") == "missing"


def test_only_voltage_is_held_to_the_voltage_limits(field):
    assert (
        harmonics(field, week(voltage=230.0, **{"THDu (%)": 2.0, "THDi (%)": 20.0})).verdict("voltage_harmonics", "thd")
        == "pass"
    )
    assert (
        harmonics(field, week(voltage=230.0, thd_l1=2.0, thd_l2=None)).verdict("voltage_harmonics", "thd") == "invalid"
    )


def test_two_traces_under_one_name_are_not_averaged(field):
    sheet = curves(2, scale=0.7)["iv_curves"].with_columns(string=pl.lit("S1"))
    assert "more than one sweep" in field({"iv_curves": sheet}, module=MODULE).check("iv_power")["note"]
