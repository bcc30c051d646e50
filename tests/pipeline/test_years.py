"""A long history is kept a year at a time, and must give what a run from nothing gives."""

import random
from datetime import date

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from direct_run import run_direct
from pvfleet import PlantData
from pvfleet.demo.simulator import Scenario, simulate
from pvfleet.methods.years import months_by_year
from support import all_results, run, simulated_plant, source, sunny_days, value, write_plant

SCENARIO = Scenario(
    first_day=date(2020, 1, 1), days=1130, step_minutes=60, outages_per_year=6, soiling_pct_per_day=0.1, seed=3
)
DAY = pl.col("Timestamp").dt.date()


@pytest.fixture(scope="module")
def data():
    return simulate(SCENARIO).scada


def years_computed(out):
    instance = dg.DagsterInstance.from_config(str(out / "dagster"))
    assets = ("plant_survey", "data_findings", "operating_records")
    events = (instance.get_latest_materialization_event(dg.AssetKey(asset)) for asset in assets)
    return [int(event.asset_materialization.metadata["years computed"].value) for event in events]


def assert_as_in_a_notebook(plant_file, out):
    plant, results = PlantData(plant_file), all_results(out)
    for table in ("performance", "degradation", "soiling", "losses", "capacity_trend"):
        assert_frame_equal(getattr(plant, table)(), results[table].drop("plant"))
    assert_frame_equal(plant.findings, results["findings"].filter(pl.col("kind") != "files_lost").drop("plant"))


@pytest.mark.parametrize(("months", "lengths"), [(1, [1]), (23, [23]), (24, [12, 12]), (47, [12, 12, 23])])
def test_no_year_is_short_unless_the_history_is(months, lengths):
    names = [f"{number:03}" for number in range(months)]
    years = list(months_by_year(names).values())
    assert list(map(len, years)) == lengths and [name for year in years for name in year] == names


@pytest.mark.slow
def test_a_new_day_leaves_the_earlier_years_alone(data, tmp_path):
    plants, out = tmp_path / "plants", tmp_path / "out"
    refits_written = set()
    for last, expected in ((date(2023, 1, 1), 3), (date(2023, 1, 2), 1)):
        plant_file = simulated_plant(plants, SCENARIO, data.filter(DAY.le(last)), zone="UTC-5")
        assert run(plants, out).exit_code == 0
        assert years_computed(out) == [expected] * 3
        refits_written |= {path.stat().st_mtime_ns for path in out.glob("state/plant/trend_fit/until-*")}
    assert len(refits_written) == 1
    assert_as_in_a_notebook(plant_file, out)

    kept = next(out.glob("state/plant/data_findings/2020-01_evidence.*"))
    kept.write_bytes(kept.read_bytes()[::-1])
    next(out.glob("lake/plant_survey/states/*/month=2020-03/*")).unlink()
    simulated_plant(plants, SCENARIO, data, zone="UTC-5")
    assert run(plants, out).exit_code == 0
    assert_as_in_a_notebook(plant_file, out)


@pytest.mark.parametrize(("seed", "without"), [(1, []), (2, ["inverter_power"]), (3, ["poa"])])
@pytest.mark.slow
def test_any_sequence_of_spans_and_corrections_gives_the_notebooks_results(data, seed, without, tmp_path):
    rng, plants, out = random.Random(seed), tmp_path / "plants", tmp_path / "out"
    data = data.filter(DAY.dt.day() <= 8)
    # From two years to three, to a new first month, and back to two.
    for first_month, last in ((2, (2022, 12)), (2, (2023, 1)), (1, (2023, 2)), (1, (2022, 6))):
        corrected = (DAY.dt.year() == rng.choice([2020, 2021])) & (DAY.dt.month() == rng.randint(2, 12))
        data = data.with_columns(pl.col("Meter") * pl.when(corrected).then(rng.choice([0, 0.7])).otherwise(1))
        rows = data.filter(DAY.is_between(date(2020, first_month, 1), date(*last, 28)))
        plant_file = simulated_plant(plants, SCENARIO, rows, without, zone="UTC-5")
        assert run_direct(plants, out).exit_code == 0
        assert_as_in_a_notebook(plant_file, out)


def test_a_logger_that_was_never_in_service_gives_no_rows(tmp_path):
    plant_file = write_plant(tmp_path / "plants", {"data.csv": sunny_days()}, scada=[source(start="2030-01-01")])
    assert run(plant_file.parent, tmp_path / "out").exit_code == 0
    assert value(tmp_path / "out", "SELECT count(*) FROM performance") == 0
    assert_as_in_a_notebook(plant_file, tmp_path / "out")
