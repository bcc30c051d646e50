"""The worked examples of guarantees, the energy test and the index. Their figures were worked out by hand."""

from datetime import datetime

import polars as pl
import pytest
from contract_plant import DAY, contract_plant, judged, like_days, stopped
from manual_page import Section

from pvfleet.schemas.guarantees import Guarantee

EXPECTED = {"expected_power": {"columns": "Expected", "unit": "kW"}}


def test_a_month_with_force_majeure_and_maintenance(tmp_path):
    example = Section("guarantees", "Example")
    plant = contract_plant(tmp_path, stopped(like_days(), DAY.is_in([3, 10, 20])), **example.settings)
    row = plant.guarantees().row(0, named=True)
    assert row["verdict"] == "fail"
    example.says(f"= {100 * row['value']:.2f} %", f"{row['damages']:,.0f} EUR")
    hours = plant.table("guarantee_categories").select(
        pl.format("`{}`", "category"), pl.col("hours", "excused_h").round(6)
    )
    assert hours.rows() == example.table("category", "hours", "excused").rows()


def test_thresholds_by_year():
    example = Section("guarantees", "Periods and thresholds")
    guarantee = Guarantee.model_validate(example.settings["guarantees"]["pr"])
    example.says(*(f"{100 * guarantee.required_in(year):g} %" for year in range(3)))


@pytest.mark.parametrize(
    ("treatment", "pr", "kwh"),
    [
        (None, "464,000 / 600,000", 464_000),
        ("excluded", "464,000 / (600,000 - 20,000)", 480_000),
        ("deemed", "(464,000 + 16,000) / 600,000", 480_000),
    ],
)
def test_pr_and_energy_with_excused_time(treatment, pr, kwh, tmp_path):
    Section("guarantees", "What is excused").says(pr)
    terms = {"period": "month", "excused_time": treatment}
    guarantees = {
        "pr": {"metric": "pr", "min_pct": 79, **terms},
        "kwh": {"metric": "energy_kwh", "min": 470_000, **terms},
    }
    log = [{"kind": "outage", "start": "2025-06-03", "excused": True}]
    rows = contract_plant(tmp_path, stopped(like_days(), DAY == 3), guarantees=guarantees, events=log).guarantees()
    assert rows.sort("guarantee")["value"].to_list() == pytest.approx([kwh, eval(pr.replace(",", ""))], rel=1e-4)
    assert set(rows["verdict"]) == {"pass" if treatment else "fail"}


def test_the_energy_test(tmp_path):
    example = Section("energy-test", "Example")
    data = like_days().with_columns(Expected="Power", Power=0.98 * pl.col("Power"))
    plant = contract_plant(tmp_path, stopped(data, DAY.is_in([3, 20])), EXPECTED, **example.settings)
    row = plant.table("energy_tests").row(0, named=True)
    example.says(
        f"{row['measured_kwh']:,.0f} kWh",
        *(f"| {100 * row[f'index_{name}']:.2f} |" for name in ("all_in", "without_external", "in_service")),
    )
    assert (row["verdict"], row["value"]) == ("fail", pytest.approx(row["index_without_external"]))
    assert (row["internal_kwh"], row["external_kwh"]) == pytest.approx((16_000, 16_000))
    # Class A: 3 % for irradiance, 0.2 % for power and 0.4 % for a degree, with the three allowances.
    assert row["u95_pct"] == pytest.approx((9 + 0.04 + 0.16 + 0.04 + 0.25 + 0.25) ** 0.5, rel=0.15)


def test_the_power_performance_index(tmp_path):
    example = Section("iec-61724-2", "The power performance index")
    times = pl.Series([datetime(2025, 6, 2, hour) for hour in (10, 11, 12)])
    data = example.table("POA", "Power", "Expected").with_columns(Time=times)
    tests = {"t": example.settings["capacity_tests"]["acceptance"] | {"filters": []}}
    row = contract_plant(tmp_path, data, EXPECTED, capacity_tests=tests).table("capacity_tests").row(0, named=True)
    example.says(f"= {100 * row['ratio']:.2f} %")
    assert row["verdict"] == "invalid" and "1 day(s) have records, and 3 are needed" in row["reason"]


def test_damages_by_the_kwh_of_an_availability(tmp_path):
    Section("guarantees", "Damages and bonus").says("the measured energy of a mean hour in service")
    guarantee = {"metric": "availability_time", "min_pct": 99, "period": "month", "damages": {"per_kwh": 0.1}}
    (row,) = judged(tmp_path, stopped(like_days(), DAY.is_in([3, 4, 5])), guarantee)
    assert row["damages"] == pytest.approx(0.1 * 27 * 16_000 * (0.99 / 0.9 - 1))
