"""An entry of the log for one inverter covers that inverter alone, whatever else stands still with it."""

import polars as pl
import pytest
from contract_plant import DAY, HOUR, contract_plant, like_days

NAMES = ["INV-1", "INV-2", "INV-3", "INV-4"]
CHANNELS = {"inverter_power": {"columns": NAMES, "unit": "kW"}}
BLOCKS = [{"id": block, "kind": "block"} for block in ("East", "West")] + [
    {"id": name, "kind": "inverter", "parent": block}
    for name, block in zip(NAMES, ["East", "East", "West", "West"], strict=True)
]
CONTRACT = {"metric": "availability_contract", "min_pct": 99.9, "period": "month", "excused_time": "deemed"}
WAYS = pytest.mark.parametrize(
    ("excuse", "terms"),
    [({"excused": True}, {}), ({"category": "force_majeure"}, {"excused": "force_majeure"})],
    ids=["marked", "by category"],
)
TENTH = DAY == 10


def with_stops(*whens):
    data = like_days().with_columns(
        (pl.col("Power") / 4 * ~when).alias(name) for name, when in zip(NAMES, whens, strict=True)
    )
    return data.with_columns(Power=pl.sum_horizontal(NAMES))


def run(folder, data, log, terms, **blocks):
    log = [{"kind": "outage", "start": "2025-06-10", "end": "2025-06-10", **entry} for entry in log]
    channels = CHANNELS if NAMES[0] in data.columns else None
    return contract_plant(folder, data, channels, guarantees={"g": CONTRACT | terms}, events=log, **blocks)


def figure(loaded):
    return loaded.guarantees().select("value", "verdict").row(0)


def unexcused(days):
    return pytest.approx(1 - days / 30, abs=2e-4), "fail" if days else "pass"


@WAYS
@pytest.mark.parametrize(
    ("equipment", "days"), [("INV-2", 0.75), ("INV-1, INV-3", 0.5), ("East", 0.5), ("INV-*", 0), ("Grid", 0)]
)
def test_a_stop_of_the_plant_is_excused_by_the_share_that_is_named(equipment, days, excuse, terms, tmp_path):
    loaded = run(tmp_path, with_stops(*[TENTH] * 4), [excuse | {"equipment": equipment}], terms, equipment=BLOCKS)
    assert figure(loaded) == unexcused(days)
    assert loaded.table("events")["lost_kwh"].sum() == pytest.approx(16_000, rel=0.005)
    assert ("plant_down" in loaded.findings["kind"]) == bool(days)


@WAYS
@pytest.mark.parametrize(("equipment", "days"), [("INV-2", 0.25), ("INV-1, INV-2", 0), ("East", 0), ("INV-3", 0.5)])
def test_a_stop_of_a_block_is_excused_by_the_share_that_is_named(equipment, days, excuse, terms, tmp_path):
    data = with_stops(TENTH, TENTH, DAY == 0, DAY == 0)
    assert figure(run(tmp_path, data, [excuse | {"equipment": equipment}], terms, equipment=BLOCKS)) == unexcused(days)


@WAYS
def test_an_inverter_that_is_down_for_longer_is_excused_once(excuse, terms, tmp_path):
    entry = excuse | {"equipment": "INV-1", "start": "2025-06-08", "end": "2025-06-12"}
    data = with_stops(DAY.is_between(8, 12), *[TENTH] * 3)
    assert figure(run(tmp_path, data, [entry], terms)) == unexcused(0.75)


@WAYS
def test_an_inverter_that_stops_just_before_the_plant_keeps_its_entry(excuse, terms, tmp_path):
    entry = excuse | {"equipment": "INV-1", "start": "2025-06-10 11:00", "end": "2025-06-10 12:00"}
    data = with_stops(TENTH & HOUR.is_between(11, 13), *[TENTH & HOUR.is_between(12, 13)] * 3)
    assert figure(run(tmp_path, data, [entry], terms)) == unexcused(0.2)


def test_each_inverter_keeps_its_category_in_a_stop_of_all(tmp_path):
    log = [{"equipment": "INV-1", "category": "force_majeure"}, {"equipment": "INV-2; INV-3; INV-4"}]
    loaded = run(tmp_path, with_stops(*[TENTH] * 4), log, {"excused": "force_majeure"})
    assert figure(loaded) == unexcused(0.75)
    assert loaded.table("events")["equipment"].sort().to_list() == NAMES


@WAYS
def test_a_misspelt_inverter_earns_no_pass_for_the_whole_plant(excuse, terms, tmp_path):
    (row,) = run(tmp_path, with_stops(*[TENTH] * 4), [excuse | {"equipment": "INV-04"}], terms).guarantees().to_dicts()
    assert row["verdict"] == "invalid" and '"INV-04"' in row["reason"]


def test_a_misspelt_inverter_does_not_reach_to_one_with_its_own_category(tmp_path):
    log = [{"equipment": "Inv 1", "category": "force_majeure"}, {"equipment": "INV-2", "category": "forced_outage"}]
    terms = {"excused": "force_majeure", "damages": {"per_point": 1200}}
    (row,) = run(tmp_path, with_stops(TENTH, TENTH, DAY == 0, DAY == 0), log, terms).guarantees().to_dicts()
    # Each inverter's day is 100 / 120 points, or 1,000. The threshold leaves 0.1 points, or 120.
    assert row["verdict"] == "fail" and "880 to 1,880" in row["provisional"]


@pytest.mark.parametrize(
    "entry",
    [
        {"equipment": "Inv 1", "category": "scheduled_maintenance"},
        {"equipment": "INV-1", "category": "scheduled_maintenence"},
    ],
    ids=["unknown name", "misspelt category"],
)
def test_unclear_maintenance_is_excused_up_to_the_allowance_at_most(entry, tmp_path):
    terms = {"maintenance_hours": 1, "damages": {"per_point": 1200}}
    (row,) = run(tmp_path, with_stops(TENTH, *[DAY == 0] * 3), [entry], terms).guarantees().to_dicts()
    # One hour of the plant is 400, and the inverter's day is 2.5 of them.
    assert row["verdict"] == "fail" and "480 to 880" in row["provisional"]


def test_the_grid_is_not_called_an_inverter(tmp_path):
    data = with_stops(*[TENTH] * 4).drop(NAMES)
    loaded = contract_plant(tmp_path, data, events=[{"kind": "outage", "start": "2025-06-10", "equipment": "Grid"}])
    assert loaded.table("events").select("equipment", "origin").rows() == [("Grid", "both")]
    assert "inverter_down" not in loaded.findings["kind"]


@WAYS
@pytest.mark.parametrize("names", [["INV-1"], ["INV-1", "INV-2"]])
def test_behind_a_meter_an_inverters_entry_does_not_excuse_a_trip_of_the_plant(names, excuse, terms, tmp_path):
    week, trip = DAY.is_between(7, 13), TENTH & HOUR.is_between(9, 14)
    data = with_stops(*[trip | (week & (name in names)) for name in NAMES]).drop(NAMES)
    log = [excuse | {"equipment": name, "start": "2025-06-07", "end": "2025-06-13"} for name in names]
    loaded = run(tmp_path, data, log, terms)
    assert figure(loaded) == (pytest.approx(1 - 0.6 * (1 - len(names) / 4) / 30, abs=1e-3), "fail")
    assert loaded.table("events")["equipment"].to_list() == [*names, None]


@WAYS
def test_behind_a_meter_the_grids_stop_is_excused_within_an_inverters_outage(excuse, terms, tmp_path):
    trip = TENTH & HOUR.is_between(9, 14)
    data = with_stops(trip | DAY.is_between(7, 13), trip, trip, trip).drop(NAMES)
    log = [
        {"equipment": "INV-1", "start": "2025-06-07", "end": "2025-06-13", "category": "forced_outage"},
        excuse | {"equipment": "Grid", "start": "2025-06-10 09:00", "end": "2025-06-10 15:00"},
    ]
    # Only under a list of categories does the inverter keep its own while the plant stops.
    days = (7 if terms else 6.4) / 4
    assert figure(run(tmp_path, data, log, terms)) == (pytest.approx(1 - days / 30, abs=1e-3), "fail")


@WAYS
@pytest.mark.parametrize("dropped", [[], NAMES], ids=["inverters", "meter only"])
def test_a_day_for_the_grid_covers_a_stop_of_hours(dropped, excuse, terms, tmp_path):
    data = with_stops(*[TENTH & HOUR.is_between(9, 11)] * 4).drop(dropped)
    assert figure(run(tmp_path, data, [excuse | {"equipment": "Grid"}], terms)) == unexcused(0)


@pytest.mark.parametrize("is_logged", [True, False])
def test_an_inverter_stays_down_while_the_plant_is_ordered_to_stop(is_logged, tmp_path):
    log = [{"kind": "curtailment"}, *[{"equipment": "INV-1", "start": "2025-06-09", "end": "2025-06-11"}] * is_logged]
    loaded = run(tmp_path, with_stops(DAY.is_between(9, 11), *[TENTH] * 3), log, {})
    assert figure(loaded) == unexcused(0.75)
    assert dict(loaded.table("events").select("kind", "lost_kwh").rows()) == pytest.approx(
        {"outage": 12_000, "curtailment": 12_000}, rel=0.01
    )


@pytest.mark.parametrize(("again", "is_unclear"), [(11, False), (17, True)])
def test_a_ticket_that_covers_a_much_later_stop_is_pointed_out(again, is_unclear, tmp_path):
    data = with_stops(TENTH | (DAY.eq(again) & (HOUR > 12)), *[DAY == 0] * 3)
    loaded = run(tmp_path, data, [{"equipment": "INV-1", "end": "2025-06-20", "excused": True}], {})
    assert figure(loaded) == unexcused(0)
    assert ("event_unclear" in loaded.findings["kind"]) == is_unclear


def test_an_open_ticket_ends_when_the_inverter_runs_again(tmp_path):
    data = with_stops(TENTH & HOUR.is_between(9, 12), *[DAY == 0] * 3)
    loaded = run(tmp_path, data, [{"equipment": "INV-1", "start": "2025-06-10 09:00", "end": None}], {})
    (started, ended) = loaded.table("events").select("started", "ended").row(0)
    assert (ended - started).total_seconds() == 4 * 3600
