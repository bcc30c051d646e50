"""Ordinary trouble must give the true ratio or no verdict, and a healthy plant must keep its own."""

from math import inf

import numpy as np
import polars as pl
import pytest
from sound_plant import (
    AT,
    DAY,
    HOUR,
    INVERTERS,
    SYSTEM,
    TARGET_KW,
    model,
    plant,
    records,
    result_of,
    row_of,
    scaled,
    where,
)

from pvfleet.methods.caveats import Caveat, verdict_with_caveats

IEC = {"method": "iec_61724_2", "reporting_conditions": AT}
BOTH = pytest.mark.parametrize("method", [{}, IEC], ids=["astm", "iec"])
METER_ONLY, INVERTERS_ONLY = {"inverter_power": None}, {"power": None}


def assert_result(row, verdict, ratio, within=0.003):
    assert (row["verdict"], row["ratio"]) == (verdict, pytest.approx(ratio, abs=within)), row["reason"]


def assert_invalid(row, *words):
    assert row["verdict"] == "invalid"
    assert all(word in row["reason"] for word in words), row["reason"]


@pytest.mark.parametrize(
    ("value", "ends", "verdict"),
    [
        (1.00, (0.98, 1), "pass"),
        (0.98, (0.98, 1), "invalid"),
        (0.96, (0.98, 1), "fail"),
        (0.96, (1, 1.02), "invalid"),
        (1.04, (1, 1.02), "invalid"),
        (1.06, (0.98, 1), "invalid"),
        (1.10, (0.98, 1), "fail"),
        (0.50, (0, inf), "invalid"),
    ],
)
def test_a_verdict_stands_if_it_holds_over_the_whole_doubt(value, ends, verdict):
    result = verdict_with_caveats(value, (0.97, 1.05), [Caveat("Seen.", "Mend.", *ends)])
    assert result.verdict == verdict
    assert (result.reasons, result.warnings) == ((["Seen. Mend."], []) if verdict == "invalid" else ([], ["Seen."]))


def test_doubts_add_up():
    caveats = [Caveat("One.", "", 0.98, 1), Caveat("Two.", "", 0.98, 1)]
    assert [verdict_with_caveats(1, (0.97, inf), own).verdict for own in (caveats[:1], caveats)] == ["pass", "invalid"]


@BOTH
def test_inverters_are_set_against_the_models_inverters(method, tmp_path):
    row = row_of(plant(tmp_path, scaled(0.96), channels=INVERTERS_ONLY), **method)
    assert_result(row, "fail", 0.96)
    assert row["measuring_point"] == "inverters"


def test_inverters_against_a_model_at_the_grid(tmp_path):
    loaded = plant(tmp_path, scaled(0.96), model().drop("EOutInv [kW]"), INVERTERS_ONLY)
    assert_invalid(row_of(loaded), "ac_losses_pct", "EOutInv")
    assert_result(row_of(loaded, ac_losses_pct=2), "fail", 0.96)
    row = row_of(loaded, guarantee_pct=95)
    assert row["verdict"] == "pass" and "inverters" in row["warnings"]
    assert row["lowest_ratio"] == pytest.approx(0.96, abs=0.003)


def test_the_meter_against_a_model_at_the_inverters(tmp_path):
    loaded = plant(tmp_path, scaled(0.98), model().drop("E_Grid [kW]"))
    assert_invalid(row_of(loaded), "E_Grid")
    assert_result(row_of(loaded, ac_losses_pct=2), "pass", 0.98)


@pytest.mark.parametrize(("days_out", "point"), [(3, "meter"), (8, "inverters")])
@pytest.mark.parametrize("written", [None, 0.0])
def test_a_test_has_one_measuring_point(days_out, point, written, tmp_path):
    row = row_of(plant(tmp_path, where(days_out >= DAY, "Meter", written, scaled(0.96))))
    assert_result(row, "fail", 0.96)
    assert row["measuring_point"] == point


def test_an_iec_test_corrects_by_the_model_that_gives_its_target(tmp_path):
    """Here wind cools neither the plant nor its model, and the nameplate model takes it to."""
    calm = 4500 / 1000 * (1 - 0.004 * (pl.col("air") + 0.026 * pl.col("light") - 25)) * pl.col("light")
    data = records().with_columns(air="Air", light="POA 1").with_columns(Meter=calm, Wind=pl.col("Wind") + 6)
    hours = model().with_columns(air="T_Amb", light="GlobInc").with_columns(calm.alias("E_Grid [kW]"))
    loaded = plant(tmp_path, data, hours, METER_ONLY)
    test = IEC | {"reporting_conditions": AT | {"wind": 1}}
    assert_result(row_of(loaded, **test), "pass", 1)
    assert_invalid(row_of(loaded, **test, power_model={"kind": "nameplate"}), "power_model.kind")


def test_the_models_cells_are_warmer_than_the_modules_back(tmp_path):
    regression = {"terms": ["irradiance", "irradiance * t_module"]}
    assert_result(row_of(plant(tmp_path), regression=regression), "pass", 1, 0.001)
    hours = model().with_columns(pl.col("TArray") - 0.003 * pl.col("GlobInc"))
    loaded = plant(tmp_path, hours=hours, model={"file": "model.csv", "temperature": "back"})
    assert_result(row_of(loaded, regression=regression), "pass", 1, 0.001)


@BOTH
def test_a_target_holds_only_at_its_conditions(method, tmp_path):
    loaded, test = plant(tmp_path), method | {"target_kw": TARGET_KW}
    assert_result(row_of(loaded, **test | {"reporting_conditions": AT}), "pass", 1)
    assert_invalid(row_of(loaded, **test | {"reporting_conditions": {"poa": 800}}), "t_ambient")
    row = row_of(loaded, **test | {"reporting_conditions": {"poa": 800, "t_ambient": 22}})
    assert row["verdict"] == "pass" and "wind" in row["warnings"]


@pytest.mark.parametrize(("system", "word"), [(SYSTEM, "2,500 kW"), ({}, "Inverter 3")])
def test_sections_must_be_the_whole_plant(system, word, tmp_path):
    def judged_with(count):
        own = {"dc_kw": 1250, "poa": "POA 1", "target_kw": TARGET_KW / 4 / 0.98}
        sections = {name: own | {"power": name} for name in INVERTERS[:count]}
        return row_of(plant(tmp_path, system=system, sections=sections), by_section=True, reporting_conditions=AT)

    assert_invalid(judged_with(2), word)
    assert_result(judged_with(4), "pass", 1)


def _shaded_mornings(**columns):
    """The model loses a fifth before ten, and 2 % of diffuse light in every hour."""
    early = pl.col("date").dt.hour() < 10
    hours = model().drop("FShdBm").with_columns(pl.col("E_Grid [kW]") * (1 - 0.2 * early))
    return hours.with_columns(**{name: value(early) for name, value in columns.items()})


@pytest.mark.parametrize(
    "columns",
    [
        {"ShdLoss": lambda early: pl.col("GlobInc") * (0.02 + 0.2 * early)},
        {"Subarray 1 Self-shading non-linear DC factor | (frac)": lambda early: 1 - 0.2 * early},
        {"Inverter clipping loss DC MPPT voltage limits | (kW)": lambda early: 500.0 * early},
    ],
    ids=["ShdLoss", "SAM shade", "SAM MPPT"],
)
def test_the_models_shaded_and_limited_hours_stay_out(columns, tmp_path):
    assert_result(row_of(plant(tmp_path, scaled(0.95), _shaded_mornings(**columns))), "fail", 0.95)


def test_a_shade_threshold(tmp_path):
    loaded = plant(tmp_path, hours=_shaded_mornings(FShdBm=lambda early: 0.99 - 0.2 * early))
    assert_invalid(row_of(loaded), "shade filter")
    assert_result(row_of(loaded, shade_threshold_pct=2), "pass", 1)


def test_a_model_whose_irradiance_is_soiled_fails_no_plant(tmp_path):
    name = "Subarray 1 POA front total irradiance after shading and soiling | (W/m2)"
    hours = model().with_columns(pl.col("GlobInc") * 0.95).rename({"GlobInc": name})
    assert_invalid(row_of(plant(tmp_path, hours=hours)), "nominal")


def test_a_large_uncertainty_earns_no_pass(tmp_path):
    loaded = plant(tmp_path, scaled(0.9))
    test = {"credit_uncertainty": True, "uncertainty": {"irradiance_pct": 12}}
    assert_invalid(row_of(loaded, **test), "max_u95_pct")
    assert_result(row_of(loaded, **test, validity={"max_u95_pct": 15}), "pass", 0.9)
    assert_result(row_of(loaded, uncertainty={"irradiance_pct": 12}, guarantee_pct=110), "fail", 0.9)


def test_one_low_pyranometer(tmp_path):
    data = scaled(0.94).with_columns(pl.col("POA 2") * 0.92)
    loaded = plant(tmp_path, data)
    assert_invalid(row_of(loaded, **IEC), "pyranometers", "bad_data")
    recipe = row_of(loaded, **IEC, filters=[{"irradiance": {"min": 400}}])
    assert recipe["verdict"] == "pass" and "pyranometers are over 3 % apart" in recipe["warnings"]
    events = [{"kind": "bad_data", "start": "2025-05-01", "end": "2025-05-10", "equipment": "POA 2"}]
    assert_result(row_of(plant(tmp_path, data, events=events), **IEC), "fail", 0.94)


@pytest.mark.parametrize("left", [0.6, 0.88])
def test_a_shadow_on_the_only_pyranometer(left, tmp_path):
    shadow = HOUR == 10
    data = where(shadow, "POA 1", pl.col("POA 1") * left, scaled(0.94)).drop("POA 2")
    loaded = plant(tmp_path, data)
    assert_invalid(row_of(loaded, **IEC), "outliers")
    astm = row_of(loaded)
    assert astm["verdict"] == "invalid" or astm["ratio"] == pytest.approx(0.94, abs=0.003)
    without = [{"time_of_day": {"start": "10:00", "end": "10:45", "drop": True}}]
    assert_result(row_of(loaded, **IEC, extra_filters=without), "fail", 0.94)


HUNTING = pl.Series(np.random.default_rng(4).normal(1, 0.01, records().height))


@BOTH
@pytest.mark.parametrize(
    "limit",
    [
        3000 * pl.lit(HUNTING),
        3650 * pl.lit(HUNTING),
        3900 - 90 * (pl.col("Air") - 20).clip(0),
        (pl.col("Meter") + 3200) / 2,
    ],
    ids=["hunting cap", "mild cap", "heat", "half of the inverters"],
)
def test_limited_power_is_not_capacity(limit, method, tmp_path):
    data = records().with_columns(Meter=pl.min_horizontal("Meter", limit))
    # With the brightest records gone, the IEC table's count above 650 W/m² may fall short.
    relaxed = {"validity": {"seasonal_points": "warn"}} if method else {}
    assert_result(row_of(plant(tmp_path, data, channels=METER_ONLY), **method, **relaxed), "pass", 1, 0.005)


@BOTH
def test_declared_outages_and_curtailment_stay_out(method, tmp_path):
    data = where(DAY <= 4, "Meter", pl.col("Meter") * 0.985)
    events = [
        {"kind": "outage", "start": "2025-05-01", "end": "2025-05-02"},
        {"kind": "curtailment", "start": "2025-05-03", "end": "2025-05-04"},
    ]
    result = result_of(plant(tmp_path, data, channels=METER_ONLY, events=events), **method)
    assert result.records.filter(pl.col("dropped_by").is_null())["day"].min().day == 5
    assert_result(result.summary.row(0, named=True), "pass", 1, 0.001)


@pytest.mark.parametrize(("running", "held", "declared"), [(4, 5, [5]), (4, 5, None), (1, 1, None)])
def test_a_status_channel_adds_to_what_power_shows(running, held, declared, tmp_path):
    data = records().with_columns(State=pl.when(pl.col("Inverter 1") > 800).then(held).otherwise(running))
    data = data.with_columns(
        pl.col("Inverter 1").clip(None, 800), Meter=pl.col("Meter") - 0.98 * (pl.col("Inverter 1") - 800).clip(0)
    )
    loaded = plant(tmp_path, data, channels={"inverter_status": {"columns": "State"}})
    assert_result(row_of(loaded, **{"constrained": {"status_codes": declared}} if declared else {}), "pass", 1)


def test_a_battery_behind_the_meter_gives_no_capacity(tmp_path):
    data = records().with_columns(
        pl.col("Meter") + 400 * HOUR.is_between(20, 23) - 100 * HOUR.is_between(4, 19) * (pl.col("Meter") > 500)
    )
    assert_invalid(row_of(plant(tmp_path, data, channels=METER_ONLY)), "battery")


def test_working_sensors(tmp_path):
    loaded = plant(tmp_path, where(DAY <= 3, "POA 2", None))
    kept = result_of(loaded, extra_filters=[{"working_sensors": {"poa": 2}}]).records
    assert set(kept.filter(dropped_by="working_sensors")["day"].dt.day()) == {1, 2, 3}


@pytest.mark.parametrize(("window", "minutes"), [("45min", [705, 720, 735]), ("30min", [720, 735])])
def test_rolling_stability(window, minutes, tmp_path):
    cloud = pl.col("Time") == pl.datetime(2025, 5, 2, 12)
    data = records().with_columns(pl.col("POA 1", "POA 2", "Meter") * (1 - 0.2 * cloud))
    rule = {"rolling_stability": {"window": window, "measure": "range", "irradiance_pct": 15}}
    rows = result_of(plant(tmp_path, data, channels=METER_ONLY), filters=[{"irradiance": {"min": 700}}, rule]).records
    times = rows.filter(dropped_by="rolling_stability")["time"]
    assert [time.hour * 60 + time.minute for time in times] == minutes


@pytest.mark.parametrize("end", ["2025-05-01 07:00", "2025-05-01 18:00"])
def test_clear_sky_says_when_it_has_too_few_records(end, tmp_path):
    site = {"timezone": "UTC", "latitude": 35, "longitude": 0}
    loaded = plant(tmp_path, site=site, system=SYSTEM | {"tilt": 20})
    counts = result_of(loaded, end=end, filters=["clear_sky"]).filter_counts
    assert counts.filter(filter="clear_sky").select("ran", "detail").row(0) == (False, "it needs at least 90 records")


def test_half_of_the_records_held_to_a_share_of_their_power(tmp_path):
    data = where((DAY % 2 == 0) & HOUR.is_between(9, 14), "Meter", pl.col("Meter") * 0.92)
    assert_invalid(row_of(plant(tmp_path, data, channels=METER_ONLY)), "outliers")


@BOTH
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_the_models_own_outages_stay_out(method, share, tmp_path):
    down = pl.col("date").dt.ordinal_day().is_between(120, 126)
    hours = model().with_columns(pl.col("E_Grid [kW]") * (1 - (1 - share) * down))
    hours = hours.with_columns(UnavLss=100.0 * down) if share else hours
    assert_result(row_of(plant(tmp_path, scaled(0.95), hours), **method), "fail", 0.95)


def test_a_meter_that_the_inverters_do_not_bear_out(tmp_path):
    high, low = (scaled(0.95).with_columns(pl.col("Meter") * gain) for gain in (1.05, 0.95))
    assert_invalid(row_of(plant(tmp_path, high)), "more than the inverters")
    row = row_of(plant(tmp_path, low))
    assert row["verdict"] == "fail" and "less than the inverters" in row["warnings"]


def test_pyranometers_that_are_washed_during_the_test(tmp_path):
    data = scaled(0.95, records(20)).with_columns(pl.col("POA 1", "POA 2") * (1 - 0.045 * (DAY <= 14)))
    assert_invalid(row_of(plant(tmp_path, data), end="2025-05-20"), "sudden drop")
