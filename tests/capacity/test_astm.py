from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from scipy import stats

from exact_data import COEFFICIENTS, astm_power, exact_records
from pvfleet.demo.physics import Design, healthy_power
from pvfleet.demo.simulator import Scenario
from pvfleet.methods.capacity.conditions import balanced_irradiance
from pvfleet.methods.capacity.model_side import model_window
from pvfleet.schemas.capacity import CapacityTest
from support import as_csv, load_simulated

DATA = exact_records()
NOISE = pl.Series(np.random.default_rng(1).standard_normal(DATA.height))
MODEL = {"model": {"file": "model.csv"}}


def summary(result):
    return result.summary.row(0, named=True)


def model_file(scale=1.0, **columns):
    hours = exact_records(8760, 60, datetime(1990, 1, 1))
    table = hours.select(
        date="Time", GlobInc="POA", T_Amb="Air", WindVel="Wind", E_Grid=pl.col("Power") * scale, FShdBm=1.0, IL_Pmax=0.0
    )
    return {"model.csv": as_csv(table.with_columns(**columns).rename({"E_Grid": "E_Grid [kW]"}))}


def test_coefficients_and_capacity(tested):
    result = tested()
    assert result.regressions.select("a1", "a2", "a3", "a4").row(0) == pytest.approx(COEFFICIENTS)
    assert summary(result)["measured_kw"] == pytest.approx(1424)
    assert summary(result)["verdict"] == "no_target"


@pytest.mark.parametrize(
    ("settings", "verdict"),
    [
        ({"target_kw": 1424 / 0.97, "guarantee_pct": 97}, "pass"),
        ({"target_kw": 1424 / 0.9699, "guarantee_pct": 97}, "fail"),
        ({"target_kw": 1424 / 0.95, "guarantee_pct": 97, "credit_uncertainty": True}, "pass"),
        ({"target_kw": 1424 / 0.94, "guarantee_pct": 97, "credit_uncertainty": True}, "fail"),
        ({"target_kw": 1425}, "fail"),
        ({"target_kw": 1.424}, "invalid"),
    ],
)
def test_verdict(settings, verdict, tested):
    assert summary(tested(**settings))["verdict"] == verdict


def test_instrument_uncertainty_worked_on_paper(tested):
    # 3 % of 800 W/m² at a slope of 1.78 - 0.08; 0.5 % of 1424; 1 °C at 6.4 kW; 0.5 m/s at 16 kW.
    result = tested(uncertainty={"power_pct": 0.5})
    lines = dict(result.uncertainty_budget.select("source", "u95_kw").iter_rows())
    allowances = {"spatial spread": 6.8, "data acquisition": 2.72, "soiling": 7.12, "alignment": 6.8}
    expected = {"irradiance": 40.8, "power": 7.12, "air temperature": 6.4, "wind": 8.0, **allowances}
    assert lines == pytest.approx(expected | {"temperature model": 0, "linearity": 0, "random": 0}, abs=1e-4)
    assert summary(result)["u95_kw"] == pytest.approx(np.linalg.norm(list(expected.values())))


def test_random_uncertainty_against_the_textbook_formula(tested):
    data = DATA.with_columns(pl.col("Power") + 10 * NOISE)
    e, t, v, power = (data[name].to_numpy() for name in ("POA", "Air", "Wind", "Power"))
    design, at = np.column_stack([e, e * e, e * t, e * v]), np.array([800, 800**2, 800 * 25, 800 * 3])
    variance = np.linalg.lstsq(design, power)[1][0] / 92
    expected = stats.t.ppf(0.975, 92) * np.sqrt(variance * at @ np.linalg.inv(design.T @ design) @ at)
    assert tested(data).regressions["u95_plain_kw"].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("wind_term", "has_term"), [("keep", True), ("auto", False), ("drop", False)])
def test_an_insignificant_wind_term_means_fitting_again(wind_term, has_term, tested):
    data = DATA.with_columns(Power=astm_power(pl.col("POA"), pl.col("Air"), 3) + 10 * NOISE)
    e, t, v, power = (data[name].to_numpy() for name in ("POA", "Air", "Wind", "Power"))
    design = np.column_stack([e, e * e, e * t, e * v])[:, : 3 + has_term]
    expected = np.linalg.lstsq(design, power)[0] @ [800, 800**2, 800 * 25, 800 * 3][: 3 + has_term]
    fit = tested(data, wind_term=wind_term).regressions.row(0, named=True)
    assert (fit["a4"] is not None, fit["capacity_kw"]) == (has_term, pytest.approx(expected))


def test_without_an_anemometer_neither_side_has_a_wind_term(tested):
    result = tested(channels={"wind": None}, blocks=MODEL, files=model_file())
    assert result.regressions["a4"].to_list() == [None, None]
    assert "no valid wind speed" in summary(result)["warnings"]
    assert summary(tested(channels={"wind": None}, wind_term="keep"))["verdict"] == "invalid"


@pytest.mark.parametrize(("count", "verdict"), [(50, "pass"), (49, "invalid")])
def test_750_minutes(count, verdict, tested):
    row = summary(tested(DATA[:count], target_kw=1400))
    assert (row["verdict"], row["measured_kw"]) == (verdict, pytest.approx(1424))
    assert verdict == "pass" or "735 minutes" in row["reason"]


@pytest.mark.parametrize(("hours", "verdict"), [(50, "pass"), (49, "invalid")])
def test_50_model_points(hours, verdict, tested):
    unshaded = pl.int_range(pl.len()).is_between(3600, 3600 + hours - 1)
    row = summary(tested(blocks=MODEL, files=model_file(0.8, FShdBm=unshaded * 0.1 + 0.9)))
    assert (row["verdict"], row["model_points"], row["ratio"]) == (verdict, hours, pytest.approx(1.25))


@pytest.mark.parametrize(
    ("scatter", "rule", "verdict"), [(90, "warn", "pass"), (90, "binding", "invalid"), (60, "binding", "pass")]
)
def test_regression_error(scatter, rule, verdict, tested):
    row = summary(
        tested(
            DATA.with_columns(pl.col("Power") + scatter * NOISE), target_kw=1300, validity={"regression_error": rule}
        )
    )
    assert row["verdict"] == verdict
    assert ("regression error" in f"{row['reason']} {row['warnings']}") == (scatter == 90)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"start": "2024-01-01", "end": "2024-01-05"}, "no data from 2024-01-01"),
        ({"channels": {"t_ambient": None}}, "no t_ambient channel"),
        ({"data": DATA.with_columns(Air=20.0)}, "not determined"),
        ({"data": DATA.with_columns(-pl.col("Power"))}, "scale: -1"),
        ({"data": DATA.with_columns(pl.col("Power") * 1000)}, "Check the units"),
        ({"filters": [{"irradiance": {"min": 1000}}], "reporting_conditions": {}}, "the irradiance filter removed 96"),
    ],
)
def test_no_result_is_a_row_with_a_reason(options, reason, tested):
    row = summary(tested(**options))
    assert row["verdict"] == "invalid"
    assert reason in row["reason"]


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({}, np.percentile(DATA["POA"], 60)),
        ({"method": "mean"}, DATA["POA"].mean()),
        ({"percentile": 25}, np.percentile(DATA["POA"], 25)),
    ],
)
def test_conditions_from_the_measured_side(conditions, expected, tested):
    row = summary(tested(reporting_conditions=conditions))
    at = (expected, DATA["Air"].mean(), DATA["Wind"].mean())
    assert (row["rc_poa"], row["rc_t_ambient"], row["rc_wind"]) == pytest.approx(at)
    assert row["measured_kw"] == pytest.approx(astm_power(*at))


def test_conditions_from_the_model_side(tested):
    files = model_file(T_Amb=pl.col("T_Amb") + 10)
    row = summary(tested(blocks=MODEL, files=files, reporting_conditions={"source": "model"}))
    assert (row["rc_poa"], row["rc_t_ambient"]) == pytest.approx((830, 35), rel=0.01)
    assert "t_ambient of 3" in row["warnings"]


def test_balanced_search_worked_on_paper():
    # Irr_max is 1000 / 1.2 = 833. The band of 820 holds 660 to 810 below it and 830 to 980 above: 16 and 16.
    # That of 830 holds 670 to 820 and 840 to 990: 16 and 16 too, and it is the highest.
    even = np.arange(400.0, 1001, 10)
    assert balanced_irradiance(even, 20, 400) == 830
    # Twenty more readings at 985 lie in the band of 830, but not in that of 820.
    assert balanced_irradiance(np.append(even, [985] * 20), 20, 400) == 820


def test_no_balance_is_a_reason(tested):
    data = DATA.with_columns(POA=pl.col("POA") / 10 + 800)
    assert "40/60" in summary(tested(data, reporting_conditions={"method": "balanced"}))["reason"]


@pytest.mark.parametrize(
    ("start", "end", "window"),
    [
        ("2025-05-01", "2025-05-06", ("03-20", "06-17")),
        ("2025-01-05", "2025-01-10", ("11-24", "02-21")),
        ("2025-01-01", "2025-12-31", ("01-01", "12-31")),
    ],
)
def test_model_window_is_centred(start, end, window):
    assert model_window(CapacityTest(start=start, end=end)) == window


def test_model_window_wraps_and_limited_hours_go(tested):
    files = model_file(IL_Pmax=(pl.col("date").dt.hour() == 12) * 5.0)
    result = tested(blocks=MODEL, files=files, model_window={"start": "12-27", "end": "01-05"})
    counts = dict(result.filter_counts.filter(side="model").select("filter", "remaining").iter_rows())
    assert (counts["window"], counts["limited"]) == (240, 230)


def test_a_model_ceiling_without_its_loss_column_is_dropped(tested):
    files = model_file(E_Grid=pl.col("E_Grid").clip(0, 1500))
    assert summary(tested(blocks=MODEL, files=files))["ratio"] == pytest.approx(1)


def test_bifacial_total_irradiance(tested):
    data = DATA.with_columns(POA=pl.col("POA") - 70, Rear=100.0)
    blocks = MODEL | {"system": {"dc_kw": 2000, "bifaciality": 0.7}}
    options = {"channels": {"poa_rear": {"columns": "Rear"}}, "blocks": blocks}
    files = model_file(GlobInc=pl.col("GlobInc") - 70, GlobBak=pl.lit(90.0), BackShd=pl.lit(10.0))
    row = summary(tested(data, files=files, **options))
    assert (row["measured_kw"], row["target_kw"]) == pytest.approx((1424, 1424))
    assert "no rear irradiance" in summary(tested(data, files=model_file(), **options))["reason"]


@pytest.mark.parametrize(("logged", "used", "points"), [(1, 15, 64), (5, 15, 64), (10, 20, 48), (60, 60, 16)])
def test_interval_is_never_finer_than_the_data(logged, used, points, tested):
    row = summary(tested(exact_records(960 // logged, logged)))
    assert (row["interval_minutes"], row["points"]) == (used, points)


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(21, Design(5000, 3600), first_day=date(2023, 3, 1), days=30, step_minutes=1, health=0.96),
        Scenario(
            22,
            Design(5000, 4600, tilt=None),
            "miami",
            days=30,
            outages_per_year=20,
            curtailed_days_per_year=60,
            health=0.96,
        ),
    ],
    ids=["clipping", "outages and curtailment"],
)
def test_default_filters_find_the_true_capacity(scenario, tmp_path):
    test = {"start": scenario.first_day, "end": scenario.first_day.replace(day=30)}
    row = summary(load_simulated(tmp_path, scenario, capacity_tests={"t": test}, **MODEL).capacity_test("t"))
    truth = healthy_power(
        scenario.design, *(np.array([row[name]]) for name in ("rc_poa", "rc_t_ambient", "rc_wind")), health=0.96
    )
    assert row["measured_kw"] == pytest.approx(truth[0], rel=0.008)
    assert (row["ratio"], row["verdict"]) == (pytest.approx(0.96, abs=0.008), "fail")


@pytest.mark.parametrize("filters", [None, []])
def test_a_dead_rear_sensor_cannot_make_a_plant_pass(filters, tested):
    data = DATA.with_columns(POA=pl.col("POA") - 70, Rear=0.3 * NOISE)
    options = {"channels": {"poa_rear": {"columns": "Rear"}}, "blocks": {"system": {"dc_kw": 2000, "bifaciality": 0.7}}}
    assert summary(tested(data, target_kw=1500, filters=filters, **options))["verdict"] == "invalid"
