"""The shortcuts that storage takes must change nothing that is read, and let nothing bad through."""

import random
from datetime import UTC, date, datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from pandera.errors import SchemaError, SchemaErrors
from polars.testing import assert_frame_equal

from pvfleet.assets import warehouse
from pvfleet.assets.catalog import PLANT_ASSETS
from pvfleet.schemas.tables.base import dtypes, wide_table
from pvfleet.schemas.tables.records import READINGS
from pvfleet.storage.contracts import ContractError, enforce
from pvfleet.storage.lake import DamagedPartError, Loaded, read_part, write_part
from pvfleet.storage.store import AssetFolder, Manifest
from support import all_results, run, source, sunny_days, write_plant

TABLES = {table.name: table for asset in PLANT_ASSETS for table in asset.tables}
ANYTHING = wide_table("anything", "Any columns.", {}, [])
NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
CANDIDATES = {
    pl.Float64: [0.5, 1.0, 0.0, -1.0, 2.0, 1e9, float("nan"), float("inf")],
    pl.Int64: [1, 2, 0, -1],
    pl.Int32: [60, 900, 0, 7200],
    pl.Boolean: [True, False],
    pl.Date: [date(2025, 6, 1), date(2025, 5, 1)],
    pl.Datetime: [NOON, NOON + timedelta(seconds=30), NOON + timedelta(days=1)],
}


def candidates(column, dtype):
    if dtype != pl.String:
        return CANDIDATES[dtype.base_type()]
    return [*(word for check in column.checks for word in check.name.removeprefix("one of ").split(", ")), "other"]


def passes(check, *arguments):
    try:
        check(*arguments)
    except (ContractError, SchemaError, SchemaErrors):
        return False
    return True


@pytest.mark.parametrize("name", TABLES)
def test_the_quick_check_agrees_with_pandera(name):
    table, rng = TABLES[name], random.Random(0)
    choices = {key: candidates(table.columns[key], dtype) for key, dtype in dtypes(table).items()}
    row = {key: values[0] for key, values in choices.items()}
    trials = [[], [row], [row, row]]
    trials += [[row | {key: rng.choice([None, *choices[key]])}] for key in rng.choices(list(row), k=8)]
    trials += [[row, {key: rng.choice(values) for key, values in choices.items()}]]
    for rows in trials:
        data = pl.DataFrame(rows, schema=dtypes(table))
        with pl.Config(engine_affinity="in-memory"):
            assert passes(enforce, table, data) == passes(table.validate, data), rows
    empty, first = pl.DataFrame(schema=dtypes(table)), next(iter(row))
    assert not passes(enforce, table, empty.drop(first))
    assert not passes(enforce, table, empty.with_columns(pl.lit(None, pl.Int8).alias(first)))
    assert passes(enforce, table, empty.with_columns(extra=1.0)) != table.strict


@pytest.fixture
def linked(tmp_path):
    parent, child = (AssetFolder(tmp_path / name, tmp_path) for name in ("parent", "child"))
    rng = random.Random(0)
    given = pl.DataFrame({"a": [rng.random() for _ in range(5000)], "b": [None, *[0.0] * 4999]})
    # These differ from a stored column in one row only, or in type alone.
    nearly = {
        "nearly_a": given["a"].clone().scatter(7, 0.5),
        "nearly_b": pl.col("b").fill_null(0),
        "whole_b": pl.col("b").cast(pl.Int64),
    }
    data = given.select(flag=pl.lit(0, pl.UInt8), renamed="a", b="b", **nearly, same_flag=pl.lit(0, pl.UInt8))
    source_part = write_part(parent, ANYTHING, "all", given, "")
    part = write_part(child, ANYTHING, "all", data, "", [Loaded(parent, source_part, given)])
    child.commit(Manifest(tables={"anything": {"all": part}}))
    return parent, child, part, data


def test_repeated_columns_are_stored_once_and_outlive_their_source(linked):
    parent, child, part, data = linked
    parent.remove()
    assert pl.read_parquet(child.path / part.file).columns == ["flag", "nearly_a", "nearly_b", "whole_b"]
    assert_frame_equal(read_part(child, part), data, check_exact=True)


def test_damage_to_a_linked_file_is_seen(linked):
    _, child, part, _ = linked
    (path,) = (child.path / name for name in part.links)
    path.write_bytes(path.read_bytes()[::-1])
    with pytest.raises(DamagedPartError):
        read_part(child, part)
    assert not child.holds(part)


def test_publishing_in_batches_gives_the_same_tables(tmp_path, monkeypatch):
    plants, out = tmp_path / "plants", tmp_path / "out"
    for name, days in {"east": 2, "west": 3}.items():
        write_plant(plants, {f"{name}.csv": sunny_days(days=days)}, name, scada=[source(f"{name}.csv")])
    assert run(plants, out).exit_code == 0
    at_once = all_results(out)
    (out / "fleet.duckdb").unlink()
    monkeypatch.setattr(warehouse, "_BATCH_BYTES", 1)
    assert run(plants, out).exit_code == 0
    for name, table in all_results(out).items():
        assert_frame_equal(table, at_once[name])
    assert at_once["performance"].filter(period="day")["plant"].to_list() == ["east"] * 2 + ["west"] * 3


def test_readings_come_back_to_the_last_bit_and_their_names_show_the_scale(tmp_path):
    rng, size = np.random.default_rng(0), 3000
    noise = rng.normal(0, 500, size)
    rare = noise.round(1)
    rare[1234] = 12.345
    columns = {
        "decimals": noise.round(2),
        "one finer value": rare,
        "gaps": np.where(rng.random(size) < 0.3, np.nan, noise.round(3)),
        "nothing": noise * np.nan,
        "ten digits": (noise * 1e4).round(2) + 2e7,
        "single": noise.astype(np.float32).astype(float),
        "double": np.where(noise > 0, noise, np.nan),
        "huge": noise * 1e300,
    }
    times = pl.datetime_range(NOON, NOON + timedelta(minutes=size - 1), "1m", eager=True)
    folder = AssetFolder(tmp_path, tmp_path)
    for files in (["a.csv"] * size, ["a.csv", "ü.csv"] * (size // 2)):
        data = pl.DataFrame({"time": times, "seconds": np.full(size, 60, np.int32), "file": files, **columns})
        data = data.fill_nan(None)
        part = write_part(folder, READINGS, "all", data, "")
        assert_frame_equal(read_part(folder, part), data, check_exact=True)
        seen = duckdb.read_parquet(str(tmp_path / part.file)).pl()
        assert seen.columns[3:6] == ["decimals × 10^2", "one finer value × 10^3", "gaps × 10^3"]
        assert seen["decimals × 10^2"].to_list() == pytest.approx(100 * columns["decimals"])
