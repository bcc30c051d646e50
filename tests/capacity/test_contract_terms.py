"""Tolerances, credits, rejection and chains of retests."""

from datetime import date

import pytest
from sound_plant import plant, row_of, scaled

from pvfleet.methods.capacity.contract import under_contract
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.verdicts import CapacityRow


def chain(ratios, **contract):
    """Each test repeats the one before, five days later. None stands for an invalid one."""
    tests, rows = {}, []
    for n, ratio in enumerate(ratios):
        day = date(2025, 5, 1 + 5 * n)
        terms = {"retest_of": f"t{n - 1}", "contract": {"currency": "EUR"}} if n else {"guarantee_pct": 97}
        tests[f"t{n}"] = {"start": day, "end": day, "contract": {"price": 1e6, **contract}} | terms
        verdict = "invalid" if ratio is None else "pass" if ratio >= 0.97 else "fail"
        figures = {"measured_kw": ratio, "target_kw": 1, "u95_kw": 0, "guarantee_pct": 97, "warnings": None}
        rows.append(CapacityRow(test=f"t{n}", last_day=day, verdict=verdict, **figures))
    return under_contract(rows, Plant.model_validate({"capacity_tests": tests}))


@pytest.mark.parametrize(
    ("ratios", "contract", "damages"),
    [
        ([0.90, 0.90], {}, [0, 70_000]),
        ([0.90, None], {}, [70_000, None]),
        ([0.90, None, 1.0], {}, [0, None, 0]),
        ([0.90, None, 0.95, None], {}, [0, None, 20_000, None]),
        ([None, 0.90, 0.95], {}, [None, 0, 20_000]),
        ([0.90, None, 0.95, 1.0], {"max_retests": 1}, [0, None, 20_000, None]),
        ([0.90, 1.0], {"max_retests": 0}, [70_000, None]),
        ([0.90, None, 1.0], {"cure_days": 7}, [70_000, None, None]),
    ],
)
def test_damages_follow_the_last_valid_test_that_is_allowed(ratios, contract, damages):
    assert [row.damages for row in chain(ratios, **contract)] == pytest.approx(damages)


def test_only_a_test_that_stands_lets_the_plant_be_rejected():
    assert [row.rejectable for row in chain([0.85], reject_below_pct=90)] == [True]
    assert [row.rejectable for row in chain([0.85, 0.92], reject_below_pct=90)] == [False, False]


@pytest.mark.parametrize(
    ("first", "retest"),
    [
        ({"guarantee_pct": 97}, {"contract": {"tolerance_pct": 5}}),
        ({"contract": {"tolerance_pct": 3}}, {"guarantee_pct": 95}),
    ],
)
def test_a_retests_own_guarantee_wins_in_either_form(first, retest):
    tests = {
        "first": {"start": "2025-05-01", "end": "2025-05-05", **first},
        "again": {"start": "2025-05-06", "end": "2025-05-09", "retest_of": "first", **retest},
    }
    assert Plant.model_validate({"capacity_tests": tests}).capacity_tests["again"].guarantee == 95


def test_a_two_sided_tolerance(tmp_path):
    loaded = plant(tmp_path, scaled(1.06))
    high, within = (row_of(loaded, contract={"upper_tolerance_pct": pct, "price": 1e6}) for pct in (5, 7))
    assert (high["verdict"], high["damages"], within["verdict"]) == ("fail", 0, "pass")
    assert "above the upper tolerance of 105 %" in high["reason"]


def test_the_credit_has_its_own_cap(tmp_path):
    loaded = plant(tmp_path, scaled(0.95))
    assert row_of(loaded, credit_uncertainty=True)["verdict"] == "pass"
    capped = row_of(loaded, credit_uncertainty=True, contract={"max_credit_pct": 1, "price": 1e6})
    assert capped["damages"] == pytest.approx((0.97 - 0.95 * 1.01) * 1e6, abs=1000)


def test_a_retest_on_another_target_says_so():
    tests = {
        "first": {"start": "2025-05-01", "end": "2025-05-05", "target_kw": 1},
        "again": {"start": "2025-05-06", "end": "2025-05-09", "retest_of": "first"},
    }
    failed = [CapacityRow(test=name, last_day=date(2025, 5, 5), verdict="fail") for name in tests]
    rows = under_contract(failed, Plant.model_validate({"capacity_tests": tests}))
    assert "differs from first in target_kw" in rows[1].warnings
