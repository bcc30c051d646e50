"""Sections, corrections, allowances, the contract and the uncertainty's settings."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pvlib
import pytest
from scipy import stats

from exact_data import astm_power, exact_records
from pvfleet import InputError
from pvfleet.demo.physics import Design
from pvfleet.demo.simulator import Scenario, simulate
from pvfleet.methods.capacity.contract import under_contract
from pvfleet.methods.capacity.estimates import day_by_day_u95, estimate_of
from pvfleet.methods.capacity.regression import Conditions, fit_power
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import CapacityRow
from support import load_simulated

DATA = exact_records()
ROW = pl.int_range(pl.len())
REAR = {"poa_rear": {"columns": "Rear"}}


def summary(result):
    return result.summary.row(0, named=True)


@pytest.mark.parametrize("meters", ["power", "inverter_power"])
def test_sections_have_their_own_conditions_and_add_up(meters, tested):
    light = pl.col("POA").reverse() - 100
    data = DATA.with_columns(POA_T=light, P_T=astm_power(light, pl.col("Air"), pl.col("Wind")) / 2).rename(
        {"POA": "POA_F", "Power": "P_F"}
    )
    sections = {
        "fixed": {"dc_kw": 2000, "poa": "POA_F", "power": "P_F", "target_kw": 1500},
        "tracking": {
            "dc_kw": 1000,
            "poa": "POA_T",
            "power": "P_T",
            "target_kw": 600,
            "reporting_conditions": {"poa": 700, "t_ambient": 25, "wind": 3},
        },
    }
    channels = {"power": None} | {meters: {"columns": "P_*", "unit": "kW"}}
    rows = tested(
        data, channels, {"sections": sections, "system": {"dc_kw": 3000}}, by_section=True, guarantee_pct=97
    ).summary
    assert rows["measured_kw"].to_list() == pytest.approx([1424 + 626.5, 1424, 626.5])
    assert rows.select("test", "verdict").rows() == [("t", "pass"), ("t/fixed", "fail"), ("t/tracking", "pass")]
    assert rows["u95_kw"][0] == pytest.approx(rows["u95_kw"][1:].sum())


def test_a_section_that_names_no_column_is_an_error(tested):
    with pytest.raises(InputError, match=r'sections.a.poa: no column matches "PAO"'):
        tested(blocks={"sections": {"a": {"dc_kw": 1, "poa": "PAO"}}})


@pytest.mark.parametrize(
    ("system", "settings", "counted"), [({"bifacial_share": 0.5}, {}, 35), ({}, {"rear_shading_pct": 10}, 63)]
)
def test_mixed_modules_and_rear_shading(system, settings, counted, tested):
    data = DATA.with_columns(POA=pl.col("POA") - counted, Rear=100.0)
    assert summary(tested(data, REAR, {"system": {"bifaciality": 0.7, **system}}, **settings))[
        "measured_kw"
    ] == pytest.approx(1424)


def test_rear_shading_cannot_count_twice(tested):
    with pytest.raises(InputError, match="counts once"):
        tested(blocks={"model": {"file": "m.csv"}}, rear_shading_pct=10)


def test_dc_switched_off_and_allowances(tested):
    data = DATA.with_columns(pl.col("Power") * 0.75)
    row = summary(
        tested(data, connected_dc_kw=1500, target_kw=1500, allowances={"soiling_pct": 2, "degradation_pct": 1})
    )
    assert (row["measured_kw"], row["target_kw"]) == pytest.approx((1424, 1500 * 0.98 * 0.99))


@pytest.mark.parametrize("method", ["astm_e2848", "iec_61724_2"])
def test_a_doubted_temperature_gives_no_verdict(method, tested):
    """Celsius read as Fahrenheit is still a possible temperature, though not in Texas in June."""
    blocks = {"site": {"timezone": "UTC", "latitude": 30}, "system": {"dc_kw": 2000}}
    results = [
        tested(channels={"t_ambient": {"columns": "Air", "unit": unit}}, blocks=blocks, method=method, target_kw=1424)
        for unit in ("degC", "degF")
    ]
    assert [result.summary["verdict"].item() == "invalid" for result in results] == [False, True]
    assert "t_ambient, whose unit is in doubt" in results[1].summary["reason"].item()


def test_a_floor_of_300_and_unusual_bands(tested):
    data = DATA.with_columns(pl.col("POA", "Power") / 2)
    conditions = {"method": "mean"}
    points = [
        summary(tested(data, filters=None, irradiance_floor=floor, reporting_conditions=conditions))["points"]
        for floor in (None, 300)
    ]
    assert points == [(data["POA"] >= 400).sum(), 96]
    assert ["usual ±15" in summary(tested(band_pct=pct))["warnings"] for pct in (14, 15, 40, 41)] == [
        True,
        False,
        False,
        True,
    ]


def test_own_terms(tested):
    data = DATA.with_columns(Module=pl.col("Air") + 30).with_columns(
        Power=50 + pl.col("POA") * (2 - 0.005 * pl.col("Module"))
    )
    settings = {
        "regression": {"terms": ["1", "irradiance", "irradiance * t_module"]},
        "reporting_conditions": {"poa": 800, "t_module": 54},
    }
    assert summary(tested(data, {"t_module": {"columns": "Module"}}, **settings))["measured_kw"] == pytest.approx(
        50 + 800 * 1.73
    )


def test_temperature_corrected_power(tested):
    data = DATA.with_columns(Module=pl.col("Air") + pl.col("POA") / 40)
    data = data.with_columns(Power=1.8 * pl.col("POA") * (1 - 0.004 * (pl.col("Module") + 0.003 * pl.col("POA") - 45)))
    result = tested(
        data,
        {"t_module": {"columns": "Module"}},
        {"system": {"gamma_pct_per_c": -0.4}},
        regression={"correct_to_c": 45},
    )
    assert summary(result)["measured_kw"] == pytest.approx(1440)


def test_spectral_correction_against_pvlib(tested):
    blocks = {"site": {"timezone": "UTC", "latitude": 35, "longitude": 0}}
    records = tested(
        DATA.with_columns(RH=60), {"humidity": {"columns": "RH"}}, blocks, spectral_correction="cdte"
    ).records[36:60]
    sun = pvlib.solarposition.get_solarposition(
        pd.DatetimeIndex(records["time"].to_list()) + pd.Timedelta("7.5min"), 35, 0
    )
    water, air_mass = (
        pvlib.atmosphere.gueymard94_pw(records["t_ambient"].to_numpy(), 60),
        pvlib.atmosphere.get_relative_airmass(sun["zenith"]),
    )
    expected = records["poa"].to_numpy() * pvlib.spectrum.spectral_factor_firstsolar(water, air_mass.to_numpy(), "cdte")
    assert records["irradiance"].to_list() == pytest.approx(list(expected), rel=2e-4)


def test_power_factor(tested):
    data = DATA.with_columns(PF=ROW.replace_strict({1: 0.989, 2: 0.99, 3: -0.995, 4: -0.9}, default=1.0))
    records = tested(data, {"power_factor": {"columns": "PF"}}, filters=["power_factor"]).records
    assert (records["dropped_by"] == "power_factor").arg_true().to_list() == [1, 4]


@pytest.fixture(scope="module")
def tracker(tmp_path_factory):
    scenario = Scenario(41, Design(tilt=None), first_day=date(2023, 4, 1), days=14)
    options = {"more_system": {"tracker": {}}, "channels": {"ghi": {"columns": "GHI"}}, "model": {"file": "m.csv"}}
    return load_simulated(
        tmp_path_factory.mktemp("t"),
        scenario,
        capacity_tests={"t": {"start": "2023-04-01", "end": "2023-04-14"}},
        **options,
    )


def test_backtracking_against_pvlib(tracker):
    result = tracker.capacity_test("t", filters=["backtracking"])
    sun = pvlib.solarposition.get_solarposition(
        pd.DatetimeIndex(result.records["time"].to_list()) + pd.Timedelta("7.5min"), 36.1, -79.95
    )
    angles = [
        pvlib.tracking.singleaxis(sun["zenith"], sun["azimuth"], max_angle=55, gcr=0.33, backtrack=b)["tracker_theta"]
        for b in (True, False)
    ]
    agrees = ((angles[0] - angles[1]).abs() > 0.01).to_numpy() == (
        result.records["dropped_by"] == "backtracking"
    ).fill_null(False).to_numpy()
    assert agrees.mean() > 0.98
    assert result.filter_counts.filter(side="model", filter="backtracking")["removed"].item() > 100


def test_clear_sky_keeps_the_steady_bright_records(tracker):
    records = tracker.capacity_test("t", filters=["irradiance", "clear_sky"], band_pct=None).records
    kept, cloudy = (
        records.filter(pl.col("dropped_by").eq_missing(pl.lit(name, pl.String))) for name in (None, "clear_sky")
    )
    assert kept.height > 50
    assert (kept["irradiance_sd"] / kept["irradiance"]).median() < (
        cloudy["irradiance_sd"] / cloudy["irradiance"]
    ).median() / 2


def test_instruments_by_class_and_by_sensor(tested):
    def line(monitoring, **settings):
        data = DATA.with_columns(POA=pl.col("POA") * 0.99, POA2=pl.col("POA") * 1.01)
        return dict(
            tested(data, blocks={"monitoring": monitoring}, **settings)
            .uncertainty_budget.select("source", "u95")
            .iter_rows()
        )

    assert (line({})["irradiance"], line({"accuracy_class": "b"})["irradiance"]) == (3, 8)
    assert line({})["spatial spread"] == pytest.approx(2)
    own = {"instruments": {"POA2": {"uncertainty": 4}}}
    assert (line(own)["irradiance"], line(own, uncertainty={"independent_sensors": True})["irradiance"]) == (3.5, 2.5)


def test_day_by_day_uncertainty_worked_on_paper():
    # Moves of ±1 that alternate show no memory: the jackknife variance is 3/4 × 4, and t is 3.182 for three degrees.
    assert day_by_day_u95(np.array([101.0, 99, 101, 99])) == pytest.approx(3.182 * 3**0.5, rel=1e-3)


def test_random_uncertainty_covers_when_days_share_their_errors():
    rng, at, covered = np.random.default_rng(9), Conditions(800, 25, 3), []
    rows = exact_records(200).select(irradiance="POA", t_ambient="Air", wind="Wind", power="Power", day=ROW // 25)
    for _ in range(600):
        error = rng.normal(0, 8, 8)[rows["day"]] + rng.normal(0, 8, 200)
        estimate = estimate_of(fit_power(rows.with_columns(pl.col("power") + error), "keep"), at)
        covered.append([abs(estimate.capacity - 1424) < u95 for u95 in (estimate.random_u95, estimate.ordinary_u95)])
    by_day, plain = np.mean(covered, axis=0)
    assert 0.92 <= by_day <= 0.98
    assert plain < 0.6


def contract_rows(ratios, contract, ends=("05-06", "05-20", "06-10")):
    tests = {
        f"t{n}": {"start": "2025-05-01", "end": f"2025-{ends[n]}", "contract": contract}
        | ({"retest_of": "t0"} if n else {})
        for n in range(len(ratios))
    }
    rows = [
        CapacityRow(
            test=name,
            measured_kw=ratio,
            target_kw=1,
            u95_kw=0,
            guarantee_pct=97,
            warnings=None,
            last_day=date.fromisoformat(test["end"]),
            verdict="pass" if ratio >= 0.97 else "fail",
        )
        for (name, test), ratio in zip(tests.items(), ratios, strict=True)
    ]
    return under_contract(rows, Plant(capacity_tests=tests))


@pytest.mark.parametrize(
    ("ratio", "terms", "damages"),
    [
        (0.95, {}, 20_000),
        (0.975, {"damages_below_pct": 98}, 0),
        (0.96, {"damages_below_pct": 95}, 0),
        (0.94, {"damages_below_pct": 95}, 30_000),
        (0.5, {"damages_cap_pct": 10}, 100_000),
    ],
)
def test_liquidated_damages(ratio, terms, damages):
    assert contract_rows([ratio], {"price": 1e6, **terms})[0].damages == pytest.approx(damages)


def test_a_retest_counts_only_within_the_cure_period():
    first, retest, late = contract_rows([0.90, 0.95, 0.99], {"price": 1e6})
    assert (first.superseded_by, first.damages, first.cure_until) == ("t1", 0, date(2025, 6, 5))
    assert (retest.damages, retest.cure_until, retest.superseded_by) == (
        pytest.approx(20_000),
        date(2025, 6, 5),
        None,
    )
    assert "after the cure period" in late.warnings


def test_tolerance_is_another_way_to_give_the_guarantee(tested):
    assert summary(tested(target_kw=1460, contract={"tolerance_pct": 3}))["verdict"] == "pass"


@pytest.mark.parametrize(
    ("loss", "down", "verdict"),
    [(0.0199, False, "pass"), (0.0201, False, "fail"), (0.01, True, "invalid"), (-0.2, False, "invalid")],
)
def test_ac_losses(loss, down, verdict, tmp_path):
    scenario = Scenario(5, days=2, first_day=date(2023, 6, 1))
    off = pl.col("Timestamp").is_between(datetime(2023, 6, 2, 12), datetime(2023, 6, 2, 13)) & down
    data = (
        simulate(scenario)
        .scada.with_columns(pl.col("Inverter 1") * ~off)
        .with_columns(Meter=pl.sum_horizontal("^Inverter.*$") / (1 + loss))
    )
    plant = load_simulated(tmp_path, scenario, data, ac_loss_test={"start": "2023-06-01", "end": "2023-06-02"})
    result = plant.table("ac_loss_tests")
    assert result.select("verdict", "loss", "valid_days").row(0) == (verdict, pytest.approx(loss), 2 - down)


def test_a_retest_keeps_the_terms_of_the_contract():
    terms = {"guarantee_pct": 97, "contract": {"price": 1e6}}
    tests = {
        "third": {"start": "2025-07-01", "end": "2025-07-05", "retest_of": "second"},
        "second": {"start": "2025-06-01", "end": "2025-06-05", "retest_of": "first", "guarantee_pct": 96},
        "first": {"start": "2025-05-01", "end": "2025-05-05", **terms},
    }
    third = Plant.model_validate({"capacity_tests": tests}).capacity_tests["third"]
    assert (third.guarantee_pct, third.contract.price) == (96, 1e6)


@pytest.mark.parametrize(("records", "wind_effect", "size"), [(6, 0.0, 1), (300, 0.002, 1e-3), (20_000, 0.0, 1e3)])
def test_the_regression_equals_the_textbook_formulas(records, wind_effect, size):
    rng = np.random.default_rng(records)
    light, air, wind = rng.uniform([640, 20, 0], [960, 30, 8], (records, 3)).T
    power = size * light * (2 - 1e-4 * light - 0.008 * air + wind_effect * wind + rng.normal(0, 0.02, records))
    fit = fit_power(pl.DataFrame({"irradiance": light, "t_ambient": air, "wind": wind, "power": power}), "keep")
    design = np.column_stack([light, light**2, light * air, light * wind])
    orthogonal, triangle = np.linalg.qr(design)
    coefficients = np.linalg.solve(triangle, orthogonal.T @ power)
    residuals, freedom = power - design @ coefficients, records - 4
    variance = residuals @ residuals / freedom
    covariance = variance * np.linalg.inv(triangle) @ np.linalg.inv(triangle).T
    p_value = 2 * stats.t.sf(abs(coefficients[3]) / covariance[3, 3] ** 0.5, freedom)
    assert fit.coefficients == pytest.approx(coefficients, rel=1e-7)
    assert fit.covariance == pytest.approx(covariance, rel=1e-7, abs=0)
    assert fit.residuals == pytest.approx(residuals, abs=1e-7 * size)
    assert (fit.degrees_of_freedom, fit.wind_p_value) == pytest.approx((freedom, p_value))
    assert fit.regression_error == pytest.approx(variance**0.5 / power.mean())
