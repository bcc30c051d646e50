"""A caveat reaches to the figure that settling it would give, on the contract's own threshold and weights."""

import polars as pl
import pytest
from contract_plant import DAY, judged, like_days

POWER, POA = pl.col("Power"), pl.col("POA")
# Only the first ten days get above 600 W/m², so a day there is a tenth of such a contract's month.
JUNE = like_days().with_columns(pl.col("Power", "POA") * pl.when(DAY <= 10).then(1).otherwise(0.5))
BRIGHT = {"metric": "availability_contract", "min_pct": 99, "period": "month", "min_irradiance": 600}
MONEY = {"damages": {"per_point": 1000}, "currency": "EUR"}
HALVES = {"inverter_power": {"columns": ["A", "B"], "unit": "kW"}}


def half_down(when):
    data = JUNE.with_columns(A=POWER / 2 * ~when, B=POWER / 2)
    return data.with_columns(Power=pl.col("A") + pl.col("B"))


def test_an_inferred_outage_on_the_days_that_count_earns_no_fail(tmp_path):
    (row,) = judged(tmp_path, half_down(DAY.is_between(4, 7)).drop("A", "B"), BRIGHT)
    assert row["value"] == pytest.approx(1 - 0.5 * 4 / 10, abs=0.005)
    assert row["verdict"] == "invalid" and "inferred outage" in row["reason"]


def test_an_inferred_outage_on_days_that_do_not_count_leaves_the_damages_firm(tmp_path):
    data = half_down(DAY.is_between(20, 24)).drop("A", "B").with_columns(POWER * (DAY != 3))
    (row,) = judged(tmp_path, data, BRIGHT | MONEY)
    assert (row["verdict"], row["damages"], row["provisional"]) == ("fail", pytest.approx(9000), None)


@pytest.mark.parametrize(("named", "verdict"), [("A", "pass"), ("Inv 1", "invalid")])
@pytest.mark.parametrize(
    ("entry", "terms"),
    [({"excused": True}, {}), ({"category": "force_majeure"}, {"excused": "force_majeure"})],
    ids=["marked", "by category"],
)
def test_an_excuse_for_an_unknown_inverter_earns_no_fail(named, verdict, entry, terms, tmp_path):
    log = [{"kind": "outage", "start": "2025-06-04", "end": "2025-06-05", "equipment": named, **entry}]
    (row,) = judged(tmp_path, half_down(DAY.is_between(4, 5)), BRIGHT | terms, channels=HALVES, events=log)
    assert row["verdict"] == verdict
    assert verdict == "pass" or "no inverter's column" in row["reason"]


def test_such_an_excuse_covers_its_own_days_alone(tmp_path):
    log = [{"kind": "outage", "start": "2025-06-04", "end": "2025-06-04", "equipment": "Inv 1", "excused": True}]
    terms = BRIGHT | MONEY | {"excused_time": "deemed"}
    (row,) = judged(tmp_path, half_down(DAY.is_between(4, 7)), terms, channels=HALVES, events=log)
    assert (row["verdict"], row["damages"]) == ("fail", pytest.approx(19_000))
    assert "14,000 to 19,000 EUR" in row["provisional"]


@pytest.mark.parametrize(
    ("entry", "terms"),
    [({"excused": True}, {}), ({"category": "force_majeure"}, {"excused": "force_majeure"})],
    ids=["marked", "by category"],
)
def test_an_excuse_without_an_end_earns_no_fail(entry, terms, tmp_path):
    log = [{"kind": "outage", "start": "2025-06-04", "equipment": "A", **entry}]
    (row,) = judged(tmp_path, half_down(DAY.is_between(4, 7)), BRIGHT | terms, channels=HALVES, events=log)
    assert row["verdict"] == "invalid" and "has no end" in row["reason"]
