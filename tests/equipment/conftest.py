import polars as pl
import pytest

from pvfleet.methods.commissioning.field_sheets import sheet_results
from pvfleet.methods.inverters.bench import bench_results
from pvfleet.readers.plant_file import load_plant
from pvfleet.readers.sheets.reader import SheetReader
from support import write_plant


def _plant(folder, files, **blocks):
    write_plant(folder, files, scada=[], **blocks)
    return load_plant(folder, "plant")


def _named(sheets, settings):
    files = {f"{key}.csv": sheet for key, sheet in sheets.items()}
    return files, {**settings, **{key: {"file": f"{key}.csv", **settings.get(key, {})} for key in sheets}}


class Bench:
    def __init__(self, tables, errors):
        self.tables, self.errors = tables, errors

    def result(self, metric, condition="all", column="value", **where):
        return self.tables["inverter_results"].filter(metric=metric, condition=condition, **where)[column].item()

    def efficiency(self, metric, condition="all", column="efficiency"):
        return self.tables["inverter_efficiency"].filter(metric=metric, condition=condition)[column].item()


@pytest.fixture
def bench(tmp_path):
    """Reduces the logs of an inverter of 100 kW."""

    def reduce(sheets, **settings):
        files, block = _named(sheets, {"rated_ac_kw": 100, **settings})
        plant_file = _plant(tmp_path, files, inverter_tests={"unit": block})
        reader = SheetReader(plant_file)
        tables = bench_results(plant_file.plant.inverter_tests, reader)
        return Bench(tables, " ".join(reader.outcomes["error"].drop_nulls()))

    return reduce


class Field:
    def __init__(self, tables, errors):
        self.tables, self.errors, self.checks = tables, errors, tables["commissioning_checks"]

    def check(self, test, item="S1"):
        return self.checks.row(by_predicate=(pl.col("test") == test) & (pl.col("item") == item), named=True)

    def verdict(self, test, item="S1"):
        return self.check(test, item)["verdict"]

    @property
    def failed(self):
        return set(self.checks.filter(verdict="fail").select("test", "item").iter_rows())


@pytest.fixture
def field(tmp_path):
    """Judges field sheets. The module has 50 V and 10 A, so twenty of them give 1000 V."""

    def judge(sheets, system=None, files=None, **settings):
        module = {"voc_v": 50, "isc_a": 10, "imp_a": 9.5, "beta_voc_pct_per_c": -0.3}
        named, block = _named(sheets, {"module": module, **settings})
        for name in files or ():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        plant_file = _plant(
            tmp_path, named | (files or {}), system=system or {"dc_kw": 120, "ac_kw": 100}, commissioning=block
        )
        reader = SheetReader(plant_file)
        tables = sheet_results(plant_file.plant, reader)
        return Field(tables, " ".join(reader.outcomes["error"].drop_nulls()))

    return judge
