"""Faults against the healthy plant: one row each, with their true loss, and none for what is normal."""

from datetime import date

import polars as pl
import pytest
from cloudy_plant import HOUR, INVERTERS, TIME, between, events, healthy, lost_kwh, misread, plant, weakened

METER_ONLY = {"without": ("inverter_power",)}
AVAILABILITY = {"guarantees": {"g": {"metric": "availability_time", "period": "month", "min_pct": 98}}}
FEBRUARY = between("2023-02-03", "2023-02-11")
DAY = TIME.dt.ordinal_day()


def shaded():
    """Rows take up to 40 % of the direct light on winter mornings."""
    depth = (
        0.4 * (1 - DAY / 70).clip(0) * ((11 - HOUR) / 2).clip(0, 1) * (pl.col("POA 1") / pl.col("GHI") - 1).clip(0, 1)
    )
    return weakened(INVERTERS, 1 - depth.fill_nan(0))


def verdict_of_february(loaded):
    return loaded.guarantees().row(1, named=True)


@pytest.mark.parametrize("options", [{}, METER_ONLY], ids=["inverters", "meter only"])
def test_regular_shade_is_no_fault(options, tmp_path):
    loaded = plant(tmp_path, shaded(), **options)
    assert events(loaded) == [] and loaded.findings.is_empty()
    # Shade that takes under 5 % of a record stays in the rest of the conversion loss.
    assert 0.45 < loaded.losses()["shading_kwh"].sum() / lost_kwh(shaded()) < 1


def test_an_outage_in_winter_shade_is_no_snow(tmp_path):
    data = weakened(INVERTERS[:2], 0, FEBRUARY, shaded())
    assert events(plant(tmp_path, data)) == [("outage", name) for name in INVERTERS[:2]]
    metered = plant(tmp_path, data, **METER_ONLY, **AVAILABILITY)
    (event,) = metered.table("events").to_dicts()
    assert event["kind"] != "snow" and event["inferred"]
    assert (
        verdict_of_february(metered)["verdict"] == "invalid" and event["id"] in verdict_of_february(metered)["reason"]
    )


def test_a_drop_of_no_known_shape_costs_no_availability_and_leaves_a_pass_in_doubt(tmp_path):
    data = weakened(INVERTERS, 0.55 + 0.06 * (DAY % 4) + 0.02 * (HOUR - 12), between("2023-04-05", "2023-04-17"))
    watched, metered = (plant(tmp_path, data, **options, **AVAILABILITY) for options in ({}, METER_ONLY))
    assert events(watched) == events(metered) == [("underperformance", None)]
    assert [loaded.guarantees()["verdict"][3] for loaded in (watched, metered)] == ["pass", "invalid"]


def under_snow():
    data = misread(["Air", "Module"], -4.0 + HOUR / 10, between("2023-01-19", "2023-01-27"))
    for index, name in enumerate(INVERTERS):
        cleared = ((TIME - date(2023, 1, 21)).dt.total_hours() / 24 - index / 2).clip(0.01, 1)
        data = weakened([name], cleared, between("2023-01-20", "2023-01-27"), data)
    return data


def test_snow_stays_snow_while_one_inverter_has_a_logged_outage(tmp_path):
    data = weakened(INVERTERS[:1], 0, between("2023-01-15", "2023-01-30"), under_snow())
    log = [{"kind": "outage", "start": "2023-01-15", "end": "2023-01-29", "equipment": INVERTERS[0]}]
    assert events(plant(tmp_path, data, events=log)) == [("outage", INVERTERS[0]), ("snow", None)]


def test_snow_that_slides_off_block_by_block_is_one_event(tmp_path):
    data = under_snow()
    loaded = plant(tmp_path, data)
    assert events(loaded, "kind", "lost_kwh") == [("snow", pytest.approx(lost_kwh(data), rel=0.2))]
    assert loaded.performance().filter(period="year")["availability_time"].item() == 1


@pytest.mark.parametrize(
    ("when", "cause"), [((HOUR < 10), "late_start"), (((HOUR - 10 - DAY % 4).abs() < 0.6), "repeated_trips")]
)
def test_recurring_stops_are_one_event_with_their_days(when, cause, tmp_path):
    data = weakened(["Inverter 4"], 0, between("2023-04-01", "2023-04-21") & when)
    loaded = plant(tmp_path, data)
    assert events(loaded, "equipment", "cause", "lost_kwh") == [
        ("Inverter 4", cause, pytest.approx(lost_kwh(data), rel=0.05))
    ]
    assert loaded.table("event_losses").height >= 17


def test_a_gap_does_not_split_an_outage(tmp_path):
    data = weakened(["Inverter 1"], 0, between("2023-03-01", "2023-03-25")).filter(~between("2023-03-08", "2023-03-15"))
    assert events(plant(tmp_path, data)) == [("outage", "Inverter 1")]


def test_a_permanent_fault_does_not_become_normal(tmp_path):
    data = weakened(["Inverter 5"], 0.92, date(2023, 2, 10) <= TIME)
    expected = ("underperformance", "Inverter 5", None, pytest.approx(lost_kwh(data), rel=0.06))
    assert events(plant(tmp_path, data), "kind", "equipment", "ended", "lost_kwh") == [expected]


def test_a_limit_that_wanders_is_curtailment(tmp_path):
    factor = ((2000 + 30 * (HOUR % 2)) / pl.col("Meter").clip(1)).clip(None, 1)
    data = weakened(INVERTERS, factor, between("2023-04-15", "2023-04-19"))
    loaded = plant(tmp_path, data)
    assert events(loaded, "kind", "lost_kwh") == [("curtailment", pytest.approx(lost_kwh(data), rel=0.05))]


def test_an_id_is_the_same_after_more_history_and_a_correction(tmp_path):
    def event_of(start, until):
        data = weakened(["Inverter 1"], 0, between(start, "2023-03-14")).filter(until > TIME)
        loaded = plant(tmp_path, data)
        assert loaded.findings["event_id"].to_list() == loaded.table("events")["id"].to_list()
        return loaded.table("events")["id"].item()

    assert event_of("2023-03-10", date(2023, 3, 12)) == event_of("2023-03-08", date(2023, 6, 1))


def test_without_a_meter_a_silent_inverter_costs_no_pr(tmp_path):
    sound, silent = (
        plant(tmp_path, data, without=("power",)).performance().filter(period="month")
        for data in (healthy(), misread(["Inverter 6"], None, between("2023-02-01", "2023-04-10")))
    )
    assert silent["pr"].to_list() == pytest.approx(sound["pr"].to_list(), abs=0.002)
    assert silent["availability_time"].to_list() == [1] * 5


def test_clear_sky_irradiance_gives_no_availability(tmp_path):
    year = plant(tmp_path, healthy(), without=("poa", "inverter_power"), more_system={"tilt": 25}).performance()[-1]
    assert year["availability_time"].item() is None and "availability" in year["reason"].item().lower()
