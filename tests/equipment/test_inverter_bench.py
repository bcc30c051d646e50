import numpy as np
import polars as pl
import pvlib
import pytest
from pytest import approx

from pvfleet.demo.bench_logs import bench_logs
from pvfleet.methods.inverters.array_model import curve_constants, maximum_power_point, operating_point, ramp_profiles
from pvfleet.methods.inverters.sandia_model import library_file
from pvfleet.schemas.inverters import SimulatedArray
from support import SHARED, needs_shared

CURVE = {5: 0.90, 10: 0.92, 20: 0.94, 30: 0.95, 50: 0.96, 75: 0.97, 100: 0.965}


def efficiency_log(curve=CURVE, conditions=(("A", 0), ("B", -0.01), ("C", 0.004)), **columns):
    rows = [
        {"condition": name, "level": level, "ac_power_kw": float(level), "dc_power_kw": level / (value + shift)}
        for name, shift in conditions
        for level, value in curve.items()
        for _ in range(5)
    ]
    return pl.DataFrame(rows).with_columns(**columns)


def test_weighted_efficiencies_worked_on_paper(bench):
    done = bench({"efficiency": efficiency_log()})
    assert done.efficiency("cec", "A") == approx(0.0368 + 0.047 + 0.114 + 0.2016 + 0.5141 + 0.04825)
    assert done.efficiency("european", "A") == approx(0.027 + 0.0552 + 0.1222 + 0.095 + 0.4608 + 0.193)
    assert done.efficiency("nominal_average") == approx(0.965 - 0.002)
    assert done.efficiency("peak") == approx(0.974)


def test_a_level_that_is_absent_or_in_foldback_is_named(bench):
    log = efficiency_log({k: v for k, v in CURVE.items() if k != 5}).cast(pl.String)
    folded = (pl.col("condition") == "B") & (pl.col("level") == "100")
    done = bench(
        {"efficiency": log.with_columns(ac_power_kw=pl.when(folded).then(pl.lit("Foldback")).otherwise("ac_power_kw"))}
    )
    assert done.efficiency("european", "A") is None and "5 %" in done.efficiency("european", "A", "note")
    assert done.efficiency("cec", "B") is None and "foldback" in done.efficiency("cec", "B", "note")
    assert done.efficiency("cec", "A") and done.efficiency("nominal_average") is None


def test_temperatures_are_kept_apart(bench):
    hot = efficiency_log({k: v - 0.005 for k, v in CURVE.items()}, t_ambient=44.8)
    done = bench({"efficiency": pl.concat([hot, efficiency_log(t_ambient=25.3)])})
    assert done.efficiency("cec", "A") - done.efficiency("cec", "A at 45 °C") == approx(0.005)
    assert done.efficiency("nominal_average") == approx(0.963)


@pytest.mark.parametrize(("reached", "inside"), [(55, True), (55.1, False), (45, True), (44.9, False)])
def test_power_tolerance(bench, reached, inside):
    log = pl.DataFrame({"level": [50] * 5, "ac_power_kw": float(reached), "efficiency": 96.0})
    assert bench({"efficiency": log}).tables["inverter_curves"]["in_tolerance"].item() is inside


@pytest.mark.parametrize(("last", "count"), [(96.1, 0), (93.0, 1)])
def test_outliers_are_counted_and_kept(bench, last, count):
    values = [96.0, 96.1, 95.9, 96.05, last]
    cell = bench({"efficiency": pl.DataFrame({"ac_power_kw": 50.0, "efficiency": values})}).tables["inverter_curves"]
    assert cell["outliers"].item() == count
    assert cell["efficiency"].item() == approx(5 / sum(100 / value for value in values))


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("level,ac_power,dc_power\n50,50,52\n", "never guessed"),
        ("level,ac_power_w,dc_power_w\n50,50,52\n", "Check power_unit"),
        ("level,ac_power_kw,dc_power_kw\n50,52,50\n", "cannot be"),
        ("level,output,dc_power_kw\n50,50,52\n", "no column for ac_power"),
        ("level,ac_power_kw\n50,50\n", "no column for dc_power"),
        ("level,ac_power_kw,dc_power_kw\n50,5O,52\n", '"5O" is not a number'),
        ("level,ac_power_kw,dc_power_kw\n100,50,52\n", "its level is 100"),
        ("level,ac_power_kw,dc_power_kw\n", "no rows"),
        ("level,ac_power_kw,efficiency\n50,50,0\n", "not above zero"),
        ("level,ac_power_kw,dc_power_kw\n50,-50,52\n", "mostly negative"),
        ("level,ac_power_kw,dc_power_kw,dc_voltage\n50,50,52,500\n50,50,52,800\n", "several DC voltages"),
    ],
)
def test_a_bad_log_is_refused_and_the_others_stand(bench, sheet, message):
    done = bench({"efficiency": sheet, "mppt_range": "v_upper,v_lower\n801,399\n799,402\n800,400\n"})
    assert message in done.errors and "efficiency.csv" in done.errors
    assert done.tables["inverter_efficiency"].is_empty()
    assert (done.result("v_upper"), done.result("v_lower")) == (799, 402)


@needs_shared
def test_the_fit_equals_pvlibs_and_loads_as_a_library(bench, tmp_path):
    log = (SHARED / "data/sandia/inverter_fit_snl_meas.csv").read_bytes()
    columns = {"level": "fraction_of_rated_power", "condition": "dc_voltage_level"}
    done = bench(
        {"efficiency": log}, rated_ac_kw=333, night_tare_w=1, efficiency={"power_unit": "W", "columns": columns}
    )
    fitted = dict(done.tables["inverter_results"].select("metric", "value").iter_rows())
    (tmp_path / "library.csv").write_bytes(library_file("unit", fitted))
    loaded = pvlib.pvsystem.retrieve_sam(path=str(tmp_path / "library.csv"))["unit"]
    # The values that pvlib's own test expects.
    known = {
        "Pdco": 343251,
        "Vdco": 740,
        "Pso": 1427.746,
        "C0": -5.768e-08,
        "C1": 3.596e-05,
        "C2": 1.038e-03,
        "C3": 2.978e-05,
    }
    assert {name: loaded[name] for name in known} == approx(known, rel=1e-3)
    assert pvlib.inverter.sandia(740, 171_000, loaded) == approx(171_000 * 0.975, rel=0.003)


@pytest.mark.parametrize(
    ("fill_factor", "c1", "c2", "vmp"),
    [(0.55, 0.00531, 0.191, 0.952), (0.68, 4.88e-5, 0.101, 0.948), (0.8, 5.64e-10, 0.0470, 0.963)],
)
def test_table_a1_2(fill_factor, c1, c2, vmp):
    assert curve_constants(fill_factor) == approx((c1, c2), rel=5e-3)
    assert maximum_power_point(fill_factor)[0] / fill_factor**0.5 == approx(vmp, abs=0.015)


def test_the_curve_is_scaled_as_in_the_example_of_annex_a1():
    peak = ramp_profiles(SimulatedArray(power_kw=4, voltage_v=100))["fast"].filter(poa=800).row(0, named=True)
    assert (peak["voc_v"], peak["isc_a"]) == approx((123.5, 37.5), rel=0.005)


def test_translation_and_ramp_profiles():
    array = SimulatedArray(power_kw=100, voltage_v=600)
    point = operating_point(array, np.array([100.0]), np.array([25.0]))
    assert (point.power_kw[0], point.vmp[0]) == approx((10 * 1.095, 400 * 1.095))
    ramps = ramp_profiles(array)
    assert ramps["slow"].select("poa", "t_cell", "expected_power_kw").row(1800) == approx((1000, 60, 96.2))
    assert ramps["triangle"]["poa"].gather([0, 30, 60, 3600]).to_list() == [100, 800, 200, 200]
    assert (ramps["fast"]["poa"].diff().abs() > 1).sum() == 10 * 3


def held(minutes=331, settles=30, ambient=50.0, conditions="A"):
    time = np.arange(minutes + 181 * (len(conditions) - 1), dtype=float)
    run = np.maximum((time - 150) // 181, 0).astype(int)
    power = 101.0 - run - 3 * (time == 200) - 50 * (time == 20)
    return pl.DataFrame(
        {
            "time (min)": time,
            "condition": [conditions[i] for i in np.minimum(run, len(conditions) - 1)],
            "ac_power_kw": power,
        }
    ).with_columns(t_heatsink=pl.min_horizontal(pl.col("time (min)"), settles) * 0.3 + 30, t_ambient=ambient)


@pytest.mark.parametrize(
    ("log", "expected"),
    [
        (held(330), 100.4),
        (held(329), "179 minutes"),
        (held(settles=200), "needs 180"),
        (held(settles=999), "never stable"),
    ],
)
def test_continuous_power_needs_a_stable_three_hours(bench, log, expected):
    done = bench({"continuous_power": log})
    if isinstance(expected, str):
        assert done.result("continuous_power", "A") is None and expected in done.result("continuous_power", "A", "note")
    else:
        assert done.result("continuous_power", "A") == approx(expected)
    assert "needs a valid run" in done.result("max_continuous_power", column="note")


@pytest.mark.parametrize(("ambient", "metric"), [(47.0, "max_continuous_power"), (46.9, "reduced_temperature_power")])
def test_continuous_power_is_the_lowest_of_five(bench, ambient, metric):
    assert bench({"continuous_power": held(conditions="ABCDE", ambient=ambient)}, max_ambient_c=50).result(metric) == 97


def test_steady_accuracy_and_utilisation_from_the_array_model(bench):
    steady = "level,poa,dc_voltage,dc_current\n20,200,450,40\n50,500,540,91\n100,1000,606,164\n"
    ramp = pl.DataFrame({"time": np.arange(11.0), "poa": np.arange(11.0) * 100}).with_columns(
        dc_power_kw=pl.col("poa") * 0.097
    )
    done = bench({"mppt_steady": steady, "slow_ramp": ramp}, array={"power_kw": 100, "voltage_v": 600})
    assert (done.result("min_accuracy"), done.result("max_accuracy")) == approx((0.9828, 0.99384))
    assert done.result("voltage_accuracy", "A, 100 %") == approx(1.01)
    assert done.result("utilisation") == approx(0.97)


def test_stabilisation_is_the_longest_of_the_ramps(bench):
    time = np.arange(0, 400, 0.1).round(1)
    expected = np.interp(time % 80, [0, 17, 20, 57, 60, 80], [10, 10, 80, 80, 10, 10])
    since, lag = (time - 20) % 40, np.where((time > 180) & (time < 220), 4, 2)
    dc = expected * (1 - 0.2 * np.exp(-since / lag) * (time >= 20))
    done = bench({"fast_ramp": pl.DataFrame({"time": time, "expected_power_kw": expected, "dc_power_kw": dc})})
    assert done.result("stabilisation_time") == approx(4 * np.log(20), abs=0.15)
    assert done.result("stabilisation_time", column="note") is None


@pytest.mark.parametrize(
    ("step", "ramp", "note"), [(0.5, 3, "0.5 s apart"), (5, 3, "5 s apart"), (0.1, 0.1, "ramps take")]
)
def test_a_fast_ramp_that_is_not_the_protocols_says_so(bench, step, ramp, note):
    time = np.arange(0, 400, step).round(1)
    power = np.interp(time % 80, [0, 20 - ramp, 20, 60 - ramp, 60, 80], [10, 10, 80, 80, 10, 10])
    done = bench({"fast_ramp": pl.DataFrame({"time": time, "expected_power_kw": power, "dc_power_kw": power})})
    assert note in done.result("stabilisation_time", column="note")
    assert (done.result("stabilisation_time") is None) == (step > 1)


@pytest.mark.parametrize(("per_hour", "is_stable"), [(0.9, True), (1.1, False)])
def test_a_heat_sink_that_creeps_is_not_stable(bench, per_hour, is_stable):
    log = held(420).with_columns(t_heatsink=60 + per_hour * pl.col("time (min)") / 60)
    assert (bench({"continuous_power": log}).result("continuous_power", "A") is not None) == is_stable


def test_one_sample_a_step_and_a_hot_table(bench):
    hot = "level,ac_power_kw,efficiency,t_ambient\n" + "".join(f"{n},{n},0.96,45\n" for n in (10, 20, 30, 50, 75, 100))
    done = bench({"over_power": "time,level,ac_power_kw\n0,100,99\n30,105,103\n60,110,102\n", "efficiency": hot})
    assert done.result("max_power") == 103 and done.result("time_above_rating", "105 %") is None
    assert done.efficiency("cec", "Vnom") == approx(0.96) and "45 °C" in done.efficiency("cec", "Vnom", "note")


def test_the_simulated_inverter_shows_what_it_was_given(bench):
    done = bench(bench_logs(100), max_ambient_c=50)
    assert not done.errors
    assert done.result("max_continuous_power") == approx(100.4, abs=0.06)
    assert [done.result(name) for name in ("standby_power", "tare_level", "startup_power", "shutdown_power")] == approx(
        [20, 300, 520, 300], abs=21
    )
    assert done.result("Pnt") == approx(20)
    assert done.result("foldback_from") == 55 and done.result("mean_power", "60 °C") == approx(80, abs=0.1)
    assert done.result("time_above_rating", "150 %") == 120 and done.result("final_power", "150 %") == 100
    assert done.result("time_above_rating", "100 %") == 0
    # The integral of 0.992 sin − 0.003 − 0.012 sin² over twelve hours.
    assert done.result("yield", "Clear") == approx(0.992 * 24 / np.pi - 0.036 - 0.072, abs=0.002)
    assert done.result("mppt_efficiency", "50 %") == approx(0.998)
    assert done.result("conversion_efficiency", "50 %") == approx(0.98, abs=1e-4)
    assert (
        0.95 < done.result("utilisation", test="triangle_ramp") < done.result("utilisation", test="slow_ramp") < 0.998
    )


def energy_log(name, totals):
    rows = [
        {name: step, "time": time, "mpp_power_kw": 50.0, "dc_power_kw": 49.5, "ac_power_kw": 50 * total}
        for step, total in totals.items()
        for time in range(3)
    ]
    return pl.DataFrame(rows)


def test_weights_of_iec_63156_table_a1(bench):
    counts = {50: 7085, 150: 5715, 250: 7031, 400: 11304, 600: 1916, 900: 270}
    poa = np.concatenate([np.zeros(20_000), *(np.full(count + 1, level) for level, count in counts.items())])
    done = bench({"site_irradiance": pl.DataFrame({"time": np.arange(len(poa)), "poa": poa})})
    shares = [100 * done.result("static_weight", f"{level} %") for level in (10, 20, 30, 50, 75, 100)]
    assert shares == approx([21.3, 17.2, 21.1, 33.9, 5.7, 0.8], abs=0.051)  # the table rounds 5.75 down
    assert done.result("beta") == approx(6 / 33_327)


def test_site_weighted_energy_efficiency_worked_on_paper(bench):
    # Six steps at rest near 40 %, two near 60 %; then slopes of 5, 5 and 25, and the one between.
    poa = [400, 400, 401, 402, 401, 400, 400, 600, 600, 601, 606, 611, 636]
    site = pl.DataFrame({"time": range(len(poa)), "poa": poa})
    static, dynamic = energy_log("level", {50: 0.96, 75: 0.97}), energy_log("slope", {10: 0.95, 30: 0.93, 100: 0.9})
    done = bench({"site_irradiance": site, "static_energy": static, "dynamic_energy": dynamic})
    assert done.efficiency("static_weighted") == approx(0.9625)
    assert done.efficiency("dynamic_weighted") == approx(0.9325)
    assert done.efficiency("energy_weighted") == approx(2 / 3 * 0.9625 + 1 / 3 * 0.9325)
    assert bench({"site_irradiance": site, "static_energy": static}).efficiency("energy_weighted") == approx(0.9625)
    coarse = bench(
        {"site_irradiance": site.with_columns(pl.col("time") * 60), "static_energy": static, "dynamic_energy": dynamic}
    )
    assert coarse.result("alpha") is None and "too coarse" in coarse.efficiency("energy_weighted", column="note")
    assert (
        bench({"site_irradiance": site, "static_energy": static, "dynamic_energy": "a,b\n1,2\n"}).efficiency(
            "energy_weighted"
        )
        is None
    )


@needs_shared
def test_site_weights_on_measured_seconds(bench):
    path = SHARED / "data/hope/ghi_1s.csv"
    done = bench({"site_irradiance": path.read_bytes()}, site_irradiance={"columns": {"poa": "col0"}})
    assert done.result("alpha") == approx((pl.read_csv(path)["col0"].diff().abs().round(6) < 2).mean())
    weights = done.tables["inverter_results"].group_by("metric").agg(pl.sum("value"))
    assert weights.filter(pl.col("metric").str.ends_with("weight"))["value"].to_list() == approx([1, 1])


def test_a_change_of_logging_rate_loses_nothing(bench):
    time = np.concatenate([np.arange(600.0), np.arange(600, 3601, 10)])
    log = pl.DataFrame({"time": time, "expected_power_kw": 50.0, "dc_power_kw": np.where(time < 600, 50.0, 40)})
    assert bench({"slow_ramp": log}).result("utilisation") == approx(5 / 6, abs=1e-4)
