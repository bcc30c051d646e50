"""A large export is read in parts, and gives what it would give if it were read whole."""

from datetime import datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pvfleet import InputError
from pvfleet.readers.scada import large_file
from pvfleet.readers.scada import source as source_reader
from support import all_results, as_csv, load, run, source, sunny_days, write_plant

DATA = sunny_days("2025-10-20", 20, minutes=5)
CLEAN = as_csv(DATA)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
IN_BERLIN = DATA.with_columns(
    pl.col("Time").dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Berlin").dt.replace_time_zone(None)
)
# Each form of the file, and whether it can be read in parts.
FORMS = {
    "plain": (CLEAN, True),
    "Windows": ("\ufeff" + CLEAN.replace("\n", "\r\n"), True),
    "title and units": ("Plant export\n\n" + HEADER + ",kW,W/m2\n" + "".join(ROWS) + "Total,,\n", True),
    "German": (as_csv(DATA, separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M"), True),
    "newest first": (HEADER + "".join(reversed(ROWS)), True),
    "slashes": (as_csv(DATA, datetime_format="%d/%m/%Y %H:%M"), None),
    "shuffled": (as_csv(DATA.sample(fraction=1, shuffle=True, seed=1)), False),
    "a day twice": (CLEAN + "".join(ROWS[288:576]), False),
    "UTF-16": (CLEAN.encode("utf-16"), False),
}


@pytest.fixture
def whole_reads(monkeypatch):
    """Makes a file of 200 kB a large one, and lists the files that are read whole even so."""
    names, read = [], source_reader.read_scada_file
    monkeypatch.setattr(large_file, "PART_BYTES", 20_000)
    monkeypatch.setattr(source_reader, "read_scada_file", lambda name, *rest: names.append(name) or read(name, *rest))
    return names


def assert_true_readings(plant):
    expected = DATA.select(time=pl.col("Time").dt.replace_time_zone("UTC"), power="Power", poa="POA")
    assert_frame_equal(plant.records.select(expected.columns), expected, check_dtypes=False)


@pytest.mark.parametrize("form", FORMS)
def test_every_row_is_read_once(form, whole_reads, tmp_path):
    content, is_cut = FORMS[form]
    assert_true_readings(load(tmp_path, content))
    assert is_cut in (None, not whole_reads)


@pytest.mark.parametrize("minutes", [-10, 20, 55, 60, 65, 100, 130])
def test_a_cut_near_the_hour_that_repeats(minutes, whole_reads, monkeypatch, tmp_path):
    first_two_o_clock = datetime(2025, 10, 26)  # in UTC
    above = IN_BERLIN.filter(DATA["Time"] < first_two_o_clock + timedelta(minutes=minutes))
    monkeypatch.setattr(large_file, "PART_BYTES", len(as_csv(above)) - len(HEADER) - 1)
    assert len(CLEAN) > 3 * large_file.PART_BYTES
    assert_true_readings(load(tmp_path, IN_BERLIN, zone="Europe/Berlin"))


def test_damage_is_named_by_its_line_in_the_whole_file(whole_reads, tmp_path):
    rows = [*ROWS[:4000], ROWS[4000].replace(",", ",1x2", 1), *ROWS[4001:]]
    findings = load(tmp_path, HEADER + "".join(rows)).findings.filter(kind="unreadable_data")
    assert "line 4002" in findings["message"].item() and not whole_reads


def test_a_file_that_is_mostly_damaged_is_refused(whole_reads, tmp_path):
    rows = [*ROWS[:3000], *(row.replace(",", ",1x2", 1) for row in ROWS[3000:])]
    with pytest.raises(InputError, match=r"data\.csv"):
        load(tmp_path, HEADER + "".join(rows)).performance()


@pytest.mark.parametrize("form", ["plain", "a day twice"])
@pytest.mark.slow
def test_a_run_gives_the_same_results_also_after_the_file_has_grown(form, monkeypatch, tmp_path):
    plants, content = tmp_path / "plants", FORMS[form][0]
    with monkeypatch.context() as patch:
        patch.setattr(large_file, "PART_BYTES", 20_000)
        for written in (HEADER + "".join(ROWS[:4000]), content):
            write_plant(plants, {"data.csv": written}, scada=[source(archive=True)])
            assert run(plants, tmp_path / "parts").exit_code == 0
    assert run(plants, tmp_path / "whole").exit_code == 0
    parts, whole = all_results(tmp_path / "parts"), all_results(tmp_path / "whole")
    assert whole["performance"].filter(period="year")["energy_kwh"].item() == pytest.approx(DATA["Power"].sum() / 12)
    for name, table in whole.items():
        assert_frame_equal(parts[name], table)


@pytest.mark.parametrize("rows_before_the_cut", [15, 600])
def test_a_column_that_slows_down_near_a_cut(rows_before_the_cut, whole_reads, monkeypatch, tmp_path):
    row, change = pl.int_range(pl.len()), 4 * 288 + 120
    power = pl.when(row < change).then("Power").when(row % 3 == 0).then(pl.col("Power").mean().over(row // 3))
    data = DATA.with_columns(Power=power)
    monkeypatch.setattr(
        large_file, "PART_BYTES", len(as_csv(data.head(change + rows_before_the_cut))) - len(HEADER) - 1
    )
    monkeypatch.setattr(source_reader, "is_large", lambda *_: True)
    energy = load(tmp_path, data).performance().filter(period="year")["energy_kwh"].item()
    assert (energy, bool(whole_reads)) == (pytest.approx(DATA["Power"].sum() / 12), rows_before_the_cut == 15)
