"""Events, their cost, contractual availability, the budget and the two decisions, against faults of known size."""

from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import polars as pl
import pytest
from sound_plant import DAY, HOUR, INVERTERS, SYSTEM, plant, records, where

from pvfleet.methods.operations.decisions import against_warranty, wash_advice
from pvfleet.methods.operations.tasks import Outlook, _of_washing
from pvfleet.methods.trends.rate import Rate
from pvfleet.schemas.commercial import Warranty
from support import CHANNELS, load, source, sunny_days

MONTH, TIME, METER = records(31), pl.col("Time"), pl.col("Meter")
TARIFF = {"price_per_kwh": 0.1, "currency": "eur"}
IRRADIATION, ENERGY = MONTH.select(pl.sum("POA 1") / 4000, METER.sum() / 4).row(0)
BUDGET = {"monthly_kwh": [1_200_000] * 12, "monthly_irradiation_kwh_m2": [260] * 12}


def kwh(condition):
    return MONTH.filter(condition)["Meter"].sum() / 4


def slowed(condition, level=0.0, inverter=INVERTERS[1], data=MONTH):
    data = where(condition, inverter, pl.col(inverter) * level, data)
    return where(condition, "Meter", METER * (3 + level) / 4, data)


def may(day, hour=0):
    return datetime(2025, 5, day, hour, tzinfo=UTC)


def only(table):
    assert table.height == 1, table
    return table.row(0, named=True)


def test_a_healthy_plant_has_no_events(tmp_path):
    assert plant(tmp_path, MONTH, tariff=TARIFF).table("events").is_empty()


def test_an_outage_over_several_nights_is_one_event_with_one_figure(tmp_path):
    spell = TIME.is_between(datetime(2025, 5, 8, 10), datetime(2025, 5, 12, 14), "left")
    loaded = plant(tmp_path, slowed(spell), tariff=TARIFF)
    event = only(loaded.table("events"))
    assert (event["kind"], event["equipment"], event["origin"]) == ("outage", "Inverter 2", "detected")
    assert (event["started"], event["ended"], event["currency"]) == (may(8, 10), may(12, 14), "EUR")
    assert (event["lost_kwh"], event["lost_revenue"]) == pytest.approx((kwh(spell) / 4, kwh(spell) / 40), rel=0.01)
    others = [loaded.table(name)["outage_kwh"].sum() for name in ("losses", "budget")]
    assert [*others, loaded.table("event_losses")["lost_kwh"].sum()] == pytest.approx([event["lost_kwh"]] * 3)


def test_the_log_merges_with_what_is_detected(tmp_path):
    log = [
        {"kind": "outage", "start": "2025-05-09", "end": "2025-05-10", "equipment": "Inverter 2", "note": "Fan"},
        {"kind": "outage", "start": "2025-05-20", "equipment": "Inverter 3"},
    ]
    data = slowed(DAY >= 30, inverter=INVERTERS[0], data=slowed(DAY.is_between(8, 10)))
    seen, unseen, lasting = plant(tmp_path, data, events=log).table("events").to_dicts()
    assert (seen["origin"], seen["note"], seen["started"].day, seen["lost_revenue"]) == ("both", "Fan", 8, None)
    assert (unseen["origin"], unseen["lost_kwh"]) == ("declared", 0)
    assert (lasting["equipment"], lasting["ended"]) == ("Inverter 1", None)


def test_an_outage_that_only_the_meter_shows_asks_to_be_checked(tmp_path):
    spell = DAY.is_between(8, 17)
    event = only(plant(tmp_path, slowed(spell), channels={"inverter_power": None}).table("events"))
    assert (event["kind"], event["equipment"]) == ("outage", None) and "check it" in event["note"]
    assert event["lost_kwh"] == pytest.approx(kwh(spell) / 4, rel=0.02)


def test_a_weak_inverter_is_no_outage(tmp_path):
    spell = DAY.is_between(8, 17)
    loaded = plant(tmp_path, slowed(spell, 0.8))
    event = only(loaded.table("events"))
    assert (event["kind"], event["equipment"], event["started"]) == ("underperformance", "Inverter 2", may(8))
    assert event["lost_kwh"] == pytest.approx(0.05 * kwh(spell), rel=0.03)
    assert loaded.performance()["availability_time"][-1] == 1


@pytest.mark.parametrize(
    ("prices", "noon", "other"),
    [
        ({"monthly_price_per_kwh": [0.01 * month for month in range(1, 13)]}, 0.05, 0.05),
        ({"monthly_price_per_kwh": {"2025-05": 0.2}, "price_per_kwh": 0.1}, 0.2, 0.2),
        ({"monthly_price_per_kwh": {"2025-04": 0.2}}, None, None),
        ({"prices": {"files": "prices.csv", "column": "Price", "per": "MWh", "time": {"label": "end"}}}, -0.02, 0.08),
    ],
)
def test_each_quarter_hour_costs_its_own_price(prices, noon, other, tmp_path):
    ends = pl.datetime_range(datetime(2025, 5, 1, 1), datetime(2025, 6, 1), "1h", eager=True)
    market = pl.DataFrame({"Time": ends}).with_columns(Price=pl.when(HOUR == 13).then(-20).otherwise(80))
    market.write_csv(tmp_path / "prices.csv")
    event = only(plant(tmp_path, slowed(DAY == 8), tariff={"currency": "EUR", **prices}).table("events"))
    cost = noon and (noon * kwh((DAY == 8) & (HOUR == 12)) + other * kwh((DAY == 8) & (HOUR != 12))) / 4
    assert event["lost_revenue"] == (cost and pytest.approx(cost, rel=0.01))


@pytest.mark.parametrize(("rule", "percent", "verdict"), [("excluded", 98.98, "fail"), ("available", 99.0, "pass")])
def test_1000_hours_with_30_down_of_which_20_are_excused(rule, percent, verdict, tmp_path):
    data = sunny_days("2025-05-01", 100).with_columns(pl.col("Power", "POA") * HOUR.is_between(7, 16))
    assert (data["POA"] > 100).sum() == 4000
    stopped = TIME.dt.date().is_in([date(2025, 5, 10), date(2025, 5, 11), date(2025, 6, 20)])
    span = {"min_pct": 98.99, "start": "2025-05-01", "end": "2025-08-08", "min_coverage_pct": 50}
    loaded = load(
        tmp_path,
        data.with_columns(pl.col("Power") * ~stopped, Back=20 + pl.col("POA") / 40),
        system={"dc_kw": 2000, "gamma_pct_per_c": -0.4},
        scada=[source(channels=CHANNELS | {"t_module": {"columns": "Back"}})],
        events=[{"kind": "outage", "start": "2025-05-10", "end": "2025-05-11", "excused": True}],
        availability={"excused": rule},
        guarantees={
            name: {"metric": name, **span} for name in ("availability_contract", "availability_contract_energy")
        },
    )
    year = only(loaded.performance().filter(period="year"))
    assert (year["sunny_h"], year["down_h"], year["excused_h"]) == pytest.approx((1000, 30, 20))
    assert year["availability_time"] == pytest.approx(0.97)
    assert loaded.guarantees()["value"].to_list() == pytest.approx([percent / 100] * 2, abs=1e-5)
    assert loaded.guarantees()["verdict"].to_list() == [verdict] * 2


def test_an_excuse_for_one_inverter_does_not_cover_another(tmp_path):
    data = where(DAY == 8, "Meter", METER / 2, where(DAY == 8, INVERTERS[:2], 0.0, MONTH))
    log = [{"kind": "outage", "start": "2025-05-08", "equipment": "Inverter 2", "excused": True}]
    loaded = plant(tmp_path, data, events=log)
    month = only(loaded.performance().filter(period="month"))
    assert month["excused_h"] == pytest.approx(month["down_h"] / 2, rel=0.01)
    assert dict(loaded.table("events").select("equipment", "excused").rows()) == {
        "Inverter 1": False,
        "Inverter 2": True,
    }


def test_the_bridge_with_ageing(tmp_path):
    budget = BUDGET | {"degradation_pct_per_year": 0.5, "start": "2023-01-01"}
    row = only(plant(tmp_path, slowed(DAY == 8), budget=budget).table("budget"))
    assert row["budget_kwh"] == pytest.approx(1_188_000)
    assert row["weather_kwh"] == pytest.approx(1_188_000 * (IRRADIATION / 260 - 1), rel=0.002)
    assert row["outage_kwh"] == pytest.approx(kwh(DAY == 8) / 4, rel=0.01)
    assert (row["measured_kwh"], row["note"]) == (pytest.approx(ENERGY - kwh(DAY == 8) / 4), None)


@pytest.mark.parametrize("lost", [["Meter", *INVERTERS], ["POA 1", "POA 2"], MONTH.columns[1:]])
def test_a_gap_is_filled_and_labelled(lost, tmp_path):
    row = only(plant(tmp_path, where(DAY.is_between(8, 10), lost, None, MONTH), budget=BUDGET).table("budget"))
    assert (row["measured_kwh"], row["irradiation_kwh_m2"]) == pytest.approx((ENERGY, IRRADIATION), rel=0.005)
    assert "filled in" in row["note"] and (row["filled_kwh"] > 0) == ("Meter" in lost)


def test_a_gap_within_a_partial_outage_is_filled_at_its_level(tmp_path):
    spell, log = DAY.is_between(5, 24), [{"kind": "outage", "start": "2025-05-05", "end": "2025-05-24"}]
    data = slowed(spell).filter(~DAY.is_between(10, 14))
    row = only(plant(tmp_path, data, channels={"inverter_power": None}, budget=BUDGET, events=log).table("budget"))
    assert row["measured_kwh"] == pytest.approx(ENERGY - kwh(spell) / 4, rel=0.01)


def test_no_energy_is_made_up_for_a_silent_inverter_that_is_declared_down(tmp_path):
    spell = DAY.is_between(10, 19)
    log = [{"kind": "outage", "start": "2025-05-10", "end": "2025-05-19", "equipment": "Inverter 2"}]
    data = where(spell, "Inverter 2", None, MONTH)
    row = only(plant(tmp_path, data, channels={"power": None}, budget=BUDGET, events=log).table("budget"))
    assert row["measured_kwh"] == pytest.approx(data.select(INVERTERS).sum_horizontal().sum() / 4, rel=0.001)


@pytest.mark.parametrize(("runs_on", "verdict"), [(True, "pass"), (False, "invalid")])
def test_the_counter_tells_a_dead_logger_from_a_dead_plant(runs_on, verdict, tmp_path):
    gap = DAY.is_between(8, 9)
    data = MONTH.with_columns(Counter=(METER * (~gap | runs_on)).cum_sum() / 4).filter(~gap)
    counter = {"energy": {"columns": "Counter", "unit": "kWh", "kind": "counter"}}
    guarantee = {"metric": "availability_contract", "min_pct": 98, "period": "month"}
    loaded = plant(tmp_path, data, channels=counter, budget=BUDGET, guarantees={"g": guarantee})
    assert only(loaded.guarantees())["verdict"] == verdict
    assert loaded.table("events").select("started", "ended").rows() == [(may(8), may(10))] * (not runs_on)
    assert only(loaded.table("budget"))["irradiation_kwh_m2"] == pytest.approx(IRRADIATION, rel=0.005)


def test_a_limit_that_stands_for_days_is_one_event(tmp_path):
    cut = pl.when(DAY.is_between(8, 17)).then(pl.min_horizontal(1, 3000 / METER)).otherwise(1)
    data = MONTH.with_columns(pl.col("Meter", *INVERTERS) * cut)
    event = only(plant(tmp_path, data).table("events"))
    assert (event["kind"], event["lost_kwh"]) == (
        "curtailment",
        pytest.approx(ENERGY - data["Meter"].sum() / 4, rel=0.02),
    )


def test_a_derated_inverter_beside_clipping_ones_is_no_curtailment(tmp_path):
    healthy = MONTH.with_columns(pl.col(INVERTERS).clip(None, 850))
    data = where(DAY.is_between(8, 17), "Inverter 2", pl.col("Inverter 2").clip(None, 550), healthy)
    data = data.with_columns(Meter=0.98 * pl.sum_horizontal(INVERTERS))
    event = only(plant(tmp_path, data, system=SYSTEM | {"ac_kw": 3340}).table("events"))
    assert (event["kind"], event["equipment"]) == ("underperformance", "Inverter 2")


def test_an_outage_that_outlasts_its_excuse_is_not_excused(tmp_path):
    log = [{"kind": "outage", "start": "2025-05-08", "equipment": "Inverter 2", "excused": True}]
    event = only(plant(tmp_path, slowed(DAY.is_between(8, 10)), events=log).table("events"))
    assert (event["excused"], event["excused_kwh"]) == (False, pytest.approx(kwh(DAY == 8) / 4, rel=0.01))


@pytest.mark.parametrize(("start", "is_said"), [("2025-05-20", True), ("2025-06-01", False)])
def test_a_budget_says_that_it_does_not_follow_a_new_size(tmp_path, start, is_said):
    log = [{"kind": "capacity_change", "start": start, "dc_kw": 9000}]
    row = only(plant(tmp_path, MONTH, budget=BUDGET, events=log).table("budget"))
    assert row["budget_kwh"] == pytest.approx(1_200_000)
    assert ("not scaled" in (row["note"] or "")) == is_said


def test_a_month_in_progress_is_prorated(tmp_path):
    row = only(plant(tmp_path, MONTH.filter(DAY <= 10), budget=BUDGET).table("budget"))
    assert (row["budget_kwh"], row["measured_kwh"]) == pytest.approx((1_200_000 * 10 / 31, kwh(DAY <= 10)))


@pytest.mark.parametrize(("rains", "days_to_go"), [(0, 20), (5, 50)])
def test_the_manuals_wash(rains, days_to_go, tmp_path):
    """900 for a wash, 500 a day, 0.1 % a day and 4 % lost so far. Five rains in 100 days raise the bar to 9 %."""
    first, last = date(2025, 1, 1), date(2025, 4, 10)
    days = pl.DataFrame({"day": pl.date_range(first, last, eager=True)}).with_columns(
        soiling_ratio=0.96, possible_kwh=4800.0, soiling_kwh=200.0, price=0.1, limit=None
    )
    intervals = pl.DataFrame(
        {"first_day": first, "last_day": last, "rate_pct_per_day": -0.1, "recovered": [None, *[0.02] * rains]}
    )
    settings = load(tmp_path, sunny_days(), tariff=TARIFF, cleaning={"cost": 900})._plant
    advice = only(wash_advice(days, intervals, settings))
    assert (advice["best_interval_days"], advice["loss_per_day"]) == pytest.approx((60, 20))
    assert not advice["pays_now"] and abs(advice["wash_on"] - last - timedelta(days_to_go)) <= timedelta(1)


@pytest.mark.parametrize(("rate", "verdict"), [(-0.9, "beyond"), (-0.75, "undecided"), (-0.5, "within")])
def test_the_manuals_warranty(rate, verdict):
    headline = Rate(1000, rate, rate - 0.1, rate + 0.1)
    basis = SimpleNamespace(span=(date(2022, 1, 1), date(2025, 1, 1)))
    row = only(against_warranty(headline, Warranty(first_year_pct=1, yearly_pct=0.55), basis))
    assert (row["verdict"], row["allowed_pct_per_year"]) == (verdict, pytest.approx(-0.7, abs=0.001))


def test_a_price_that_is_missing_is_told(tmp_path):
    lines = [f"2025-05-01 {hour:02}:00,{'ask' if hour == 9 else 40 + hour}" for hour in range(24)]
    (tmp_path / "prices.csv").write_text("\n".join(["Time,Price", *lines]))
    prices = {"files": "prices.csv", "column": "Price", "per": "MWh", "time": {"label": "start"}}
    finding = only(plant(tmp_path, MONTH.filter(DAY == 1), tariff=TARIFF | {"prices": prices}).table("findings"))
    assert finding["kind"] == "prices_missing" and "for 1 h of daylight" in finding["message"]


def test_the_noise_of_a_soiling_station_is_no_cleaning(tmp_path):
    """Cleaned on 11 March, and then 0.2 % dirtier each day, with every other day read 0.5 % high."""
    age = (pl.col("day") - date(2025, 3, 11)).dt.total_days() % 70
    days = pl.DataFrame({"day": pl.date_range(date(2025, 1, 1), date(2025, 4, 9), eager=True)}).with_columns(
        soiling_ratio=1 - 0.002 * age + 0.005 * (age % 2), possible_kwh=4800.0, soiling_kwh=10.0, price=0.1
    )
    outlook = Outlook(days, None, None, date(2025, 4, 9), load(tmp_path, sunny_days(), tariff=TARIFF)._plant)
    (task,) = _of_washing(pl.DataFrame({"pays_now": True, "loss_per_day": 20.0, "soiling_ratio": 0.94}), outlook)
    assert (task["since"], task["lost_kwh"]) == (date(2025, 3, 11), 300)
