"""Availability where meter and inverters disagree, and guarantees whose evidence is in doubt."""

import polars as pl
import pytest
from sound_plant import DAY, HOUR, INVERTERS, plant, records, where

MONTH = records(31)
SPELL = DAY.is_between(8, 17)
SHARE = MONTH.select(pl.col("Meter").filter(SPELL).sum() / pl.sum("Meter")).item()
PR = MONTH.select(pl.sum("Meter") / pl.sum("POA 1") / 5).item()
ONE_DOWN = where(SPELL, "Meter", pl.col("Meter") * 0.75, MONTH)


def guaranteed(folder, data, metric, channels=None, **keys):
    loaded = plant(folder, data, channels=channels, guarantees={"g": {"metric": metric, "period": "month", **keys}})
    return loaded, loaded.guarantees().row(0, named=True)


@pytest.mark.parametrize(
    ("data", "availability", "kind"),
    [
        (where(SPELL, "Meter", 0.0, MONTH), 1, "stuck_sensor"),
        (where(SPELL & (HOUR == 12), "Meter", 0.0, MONTH), 1, "stuck_sensor"),
        (where(SPELL & HOUR.is_between(7, 10), "Meter", 1000.0 + DAY, MONTH), 1, "stuck_sensor"),
        (where(SPELL, ["Meter", *INVERTERS], 0.0, MONTH), 1 - SHARE, "plant_down"),
        (where(SPELL, INVERTERS, None, MONTH), 1, "inverter_silent"),
        (where(SPELL, INVERTERS, None, ONE_DOWN), 1 - SHARE / 4, "output_drop"),
        (where(SPELL, INVERTERS[:2], 0.0, ONE_DOWN), 1 - SHARE / 4, "inverter_down"),
        (where(SPELL, INVERTERS[0], 512.3, ONE_DOWN), 1 - SHARE / 4, "inverter_down"),
        (where(SPELL, INVERTERS[0], 512.3, MONTH), 1, "stuck_sensor"),
    ],
    ids=[
        "zero meter",
        "brief zeros",
        "held meter",
        "true stop",
        "all silent",
        "and one down",
        "silent beside down",
        "held and down",
        "held",
    ],
)
def test_meter_and_inverters_are_reconciled(data, availability, kind, tmp_path):
    loaded, row = guaranteed(tmp_path, data, "availability_energy", min_pct=98)
    assert row["value"] == pytest.approx(availability, abs=0.004)
    assert kind in loaded.findings["kind"]
    lost = (1 - availability) * MONTH["Meter"].sum() / 4
    assert loaded.losses()["outage_kwh"].sum() == pytest.approx(lost, rel=0.05, abs=1)


def test_one_of_two_meters_writes_zero(tmp_path):
    data = where(SPELL, "Meter B", 0.0, MONTH.with_columns(pl.col("Meter") / 2, (pl.col("Meter") / 2).alias("Meter B")))
    assert guaranteed(tmp_path, data, "pr", min_pct=80)[1]["value"] == pytest.approx(PR, abs=0.005)


def test_a_battery_is_no_stuck_meter(tmp_path):
    data = MONTH.with_columns(pl.col("Meter") - 900 * HOUR.is_between(10, 13) + 850 * HOUR.is_between(20, 23))
    loaded, row = guaranteed(tmp_path, data, "pr", {"inverter_power": None}, min_pct=50)
    assert list(loaded.findings["kind"]) == ["storage"]
    assert loaded.performance().filter(period="month")["energy_kwh"].item() == pytest.approx(data["Meter"].sum() / 4)
    assert row["verdict"] == "invalid" and "battery" in row["reason"]


def test_a_covered_pyranometer_lifts_no_pr(tmp_path):
    data = where(DAY.is_between(8, 9), "POA 1", pl.col("POA 1") * 0.3, MONTH.rename({"POA 2": "GHI"}))
    for share, verdict in ((1.02, "fail"), (0.98, "invalid"), (0.9, "pass")):
        row = guaranteed(tmp_path, data, "pr", {"ghi": {"columns": "GHI"}}, min_pct=100 * PR * share)[1]
        assert (row["verdict"], row["value"]) == (verdict, pytest.approx(PR, abs=0.003))


def test_pyranometers_that_disagree_decide_no_close_guarantee(tmp_path):
    data = MONTH.with_columns(pl.col("POA 2") * 0.92)
    for share, verdict in ((1.1, "fail"), (1.02, "invalid"), (0.98, "pass")):
        row = guaranteed(tmp_path, data, "pr", min_pct=100 * PR * share)[1]
        assert row["verdict"] == verdict and "pyranometers" in f"{row['reason']}{row['warnings']}"


def test_a_gap_fails_no_guarantee_on_energy(tmp_path):
    data, energy = MONTH.filter(~DAY.is_between(8, 9)), MONTH["Meter"].sum() / 4
    verdicts = [
        guaranteed(tmp_path, data, "energy_kwh", min=energy * share)[1]["verdict"] for share in (0.9, 0.99, 1.03)
    ]
    assert verdicts == ["pass", "invalid", "fail"]


def test_the_first_light_after_a_polar_night_is_no_wrong_unit(tmp_path):
    light = pl.when(DAY > 28).then(150 * HOUR.is_between(11, 12)).otherwise(1.0 * HOUR.is_between(11, 12))
    data = MONTH.select("Time", (light * (1 + pl.col("Wind") / 50)).alias("POA 1")).with_columns(
        Meter=4.5 * pl.col("POA 1")
    )
    without = dict.fromkeys(["inverter_power", "t_ambient", "t_module", "wind"])
    assert "implausible_unit" not in plant(tmp_path, data, channels=without).findings["kind"]


def test_a_gap_in_a_declared_outage_is_no_availability(tmp_path):
    data, guarantee = (
        MONTH.filter(~DAY.is_between(8, 9)),
        {"metric": "availability_time", "min_pct": 98, "period": "month"},
    )
    outage = {"kind": "outage", "start": "2025-05-08", "end": "2025-05-09", "excused": True}
    unexplained, declared = (
        plant(tmp_path, data, guarantees={"g": guarantee}, events=events).guarantees().row(0, named=True)
        for events in ([], [outage])
    )
    assert unexplained["verdict"] == "pass" and "6.5 % of daylight lacks" in unexplained["warnings"]
    assert declared["verdict"] == "invalid"


def test_a_module_sensor_that_is_off_within_the_first_month(tmp_path):
    truth = guaranteed(tmp_path, MONTH, "pr_stc", min_pct=80)[1]["value"]
    loaded, row = guaranteed(
        tmp_path, where(DAY > 3, "Back", pl.col("Air") + 0.003 * pl.col("POA 1"), MONTH), "pr_stc", min_pct=80
    )
    assert "sensor_detached" in loaded.findings["kind"]
    assert row["value"] == pytest.approx(truth, abs=0.002)
