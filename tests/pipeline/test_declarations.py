"""One declaration: a user's own analysis, and what makes an asset run again."""

import importlib
import inspect
import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import dagster as dg
import numpy as np
import polars as pl
import pytest
from releases import unpack

from pvfleet import InputError, PlantData
from pvfleet.assets.engine.catalog import catalog_for
from pvfleet.schemas.plant import Plant
from pvfleet.storage import fingerprints
from pvfleet.storage.contracts import ContractError
from pvfleet.storage.fingerprints import fingerprint, package_version
from support import instance, latest, run, sql, sunny_days, value, write_plant

ROOT = Path(__file__).parents[2]
EXAMPLE = (ROOT / "examples/night_use.py").read_text(encoding="utf-8")
# 2 kW for the 12 dark hours of 3 days.
DATA = sunny_days().with_columns(Power=pl.when(pl.col("POA") == 0).then(-2.0).otherwise("Power"))


def computed(out):
    """The assets that the plant's last run did not reuse."""
    last = instance(out).get_runs(dg.RunsFilter(job_name="pvfleet_plant"), limit=1)[0]
    events = instance(out).all_logs(last.run_id, dg.DagsterEventType.ASSET_MATERIALIZATION)
    made = (event.asset_materialization for event in events)
    return {step.asset_key.path[-1] for step in made if not step.metadata.keys() & {"reused", "does not apply"}}


def test_the_manual_shows_the_example_that_is_tested():
    assert EXAMPLE in (ROOT / "docs/own-analysis.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_analysis_of_ones_own_reaches_warehouse_page_checks_and_notebook(tmp_path):
    plant, out = write_plant(tmp_path / "plants", {"data.csv": DATA}, custom={"night_limit_kwh": 70}), tmp_path / "out"
    (plant.parent / "bare.yaml").write_text("name: Bare")
    (module := tmp_path / "night_use.py").write_text(EXAMPLE, encoding="utf-8")
    assert "custom has no effect in plant" in run(plant.parent, out).stdout
    assert run(plant.parent, out, "--analyses", module).exit_code == 0
    assert computed(out) == {"night_use", "plant_report"}
    assert sql(out, "SELECT * FROM night_use") == [{"plant": "plant", "month": "2025-06-01", "drawn_kwh": 72}]
    assert PlantData(plant, analyses=[module]).table("night_use").rows() == [(date(2025, 6, 1), 72)]
    assert "Energy drawn in the dark" in (out / "reports/plants/plant/index.html").read_text(encoding="utf-8")
    key = dg.AssetCheckKey(dg.AssetKey("night_use"), "night_use_is_low")
    assert instance(out).get_latest_asset_check_evaluation_record(key).evaluation.description == "2025-06"
    assert latest(out, "night_use")["drawn, kWh"] == 72

    module.write_text(EXAMPLE.replace("Energy drawn in the dark", "Standby"), encoding="utf-8")
    assert run(plant.parent, out, "--analyses", module).exit_code == 0 and computed(out) == {
        "night_use",
        "plant_report",
    }
    module.write_text(EXAMPLE.replace(".clip(0).sum()", ".clip(0).sum() / 2"), encoding="utf-8")
    assert run(plant.parent, out, "--analyses", module).exit_code == 0
    assert value(out, "SELECT drawn_kwh FROM night_use") == 36

    module.write_text(EXAMPLE.replace('settings=["custom"]', "settings=[]"), encoding="utf-8")
    result = run(plant.parent, out, "--analyses", module)
    assert result.exit_code == 1 and re.search(r'night_use.py, line \d+: .*block "custom"', result.stderr)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(interval_records:", "(interval_record:", 'Did you mean "interval_records"'),
        ('["custom"]', '["costum"]', 'Did you mean "custom"'),
        ('    "night_use",', '    "losses",', 'has a table "losses" already'),
        ("def night_use(", "def degradation(", '"degradation" is taken'),
        ("import polars as pl", "import polars as", "SyntaxError"),
    ],
)
def test_a_mistake_in_a_declaration_is_named(old, new, message, tmp_path):
    (tmp_path / "mine.py").write_text(EXAMPLE.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        catalog_for([str(tmp_path / "mine.py")])


INDIRECT = """
import polars as pl
from pvfleet.analysis import count, plant_asset, table

RULES = []

def rule(function):
    RULES.append(function)

@rule
def is_high():
    return pl.col("power") > 300

def above(limit):
    def hits(interval_records: pl.LazyFrame):
        "Records in the sun that trip a rule."
        trips = pl.any_horizontal(own() for own in RULES) & (pl.col("poa") > limit)
        return interval_records.select(hits=trips.sum()).collect()
    return plant_asset(tables=[table("hits", "Hits.", {"hits": count("Records")})])(hits)

hits = above(500)
"""


@pytest.mark.parametrize("number", ["300", "500"])
def test_an_edit_that_reaches_an_analysis_by_a_factory_or_a_decorator_is_seen(number, tmp_path):
    def version(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        catalog = catalog_for([str(tmp_path / name)])
        return catalog.code_version(catalog.named["hits"])

    assert version("a.py", INDIRECT) == version("b.py", INDIRECT) != version("c.py", INDIRECT.replace(number, "600"))


@pytest.mark.slow
def test_a_setting_redoes_only_the_assets_that_read_it(tmp_path):
    plants, out = write_plant(tmp_path / "plants", {"data.csv": DATA}).parent, tmp_path / "out"
    run(plants, out)
    write_plant(plants, {}, guarantees={"pr": {"metric": "pr", "min_pct": 75}})
    run(plants, out)
    assert computed(out) == {"performance_guarantees", "guarantee_statements", "monthly_report", "plant_report"}
    write_plant(plants, {}, tariff={"price_per_kwh": 0.1, "currency": "EUR"})
    run(plants, out)
    assert computed(out) == {"loss_events", "open_tasks", "monthly_report", "plant_report"}
    write_plant(plants, {}, events=[{"kind": "cleaning", "start": "2025-06-15"}])
    run(plants, out)
    assert (latest(out, "raw_scada")["files read"], latest(out, "validated_scada")["months computed"]) == (0, 0)
    assert value(out, "SELECT count(*) FROM guarantees") == 0 and not (out / "lake/performance_guarantees").exists()


@pytest.mark.parametrize("file", ["reports/layout/document.html", "methods/inverters/derating.py", "schemas/units.py"])
def test_an_edit_of_any_source_file_changes_the_code_version(file, tmp_path):
    def version():
        script = "from pvfleet.storage.fingerprints import package_version; print(package_version())"
        return subprocess.check_output([sys.executable, "-c", script], cwd=code, text=True).strip()

    code = unpack(None, tmp_path)
    assert version() == package_version()
    with (code / "pvfleet" / file).open("a") as source:
        source.write("\n")
    assert version() != package_version()


@pytest.mark.parametrize("library", ["pvlib", "scipy", "numpy", "statsmodels", "polars"])
def test_an_upgrade_of_a_numeric_library_changes_the_code_version(library, monkeypatch):
    before, installed = package_version(), fingerprints.version
    monkeypatch.setattr(fingerprints, "version", lambda name: installed(name) + ".1" * (name == library))
    assert package_version.__wrapped__() != before


def test_a_value_is_hashed_whole_or_not_at_all():
    values = np.zeros(5000)
    changed = np.where(np.arange(5000) == 2500, 1.0, values)
    for form in (np.asarray, pl.Series, lambda numbers: pl.DataFrame({"x": numbers})):
        assert fingerprint(form(values)) == fingerprint(form(values.copy())) != fingerprint(form(changed))
    with pytest.raises(TypeError, match="has no fingerprint"):
        fingerprint(object())


def blocks_read(thing, seen):
    """The blocks of the plant file that a function can read, by way of any function that it names."""
    if id(thing) in seen or not getattr(thing, "__module__", "").startswith(
        ("pvfleet.methods", "pvfleet.re", "pvfleet.assets")
    ):
        return set()
    seen.add(id(thing))
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return set().union(*(blocks_read(own, seen) for own in getattr(thing, "__dict__", {}).values()))
    names, found = vars(importlib.import_module(thing.__module__)), set()
    source = re.sub(r'""".*?"""', "", inspect.getsource(thing), flags=re.DOTALL)  # docstrings name functions too
    body = source[(re.search(r"^\s*(def|class) ", source, re.MULTILINE) or re.match("", source)).start() :]
    for attribute in re.findall(r"\bplant(?:\.on\(.*?\)|\.at_its_largest)?\.(\w+)", body):
        found |= BEHIND.get(attribute, {attribute} & Plant.model_fields.keys())
    for name, attribute in re.findall(r"(?<![\w.\"])(\w+)(?:\.(\w+))?", body):
        value = getattr(names[name], attribute, None) if inspect.ismodule(names.get(name)) else names.get(name)
        for own in value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else [value]:
            if type(own).__name__ != "PlantAsset" and "engine" not in (getattr(own, "__module__", None) or "engine"):
                found |= blocks_read(own, seen)
    return found


BEHIND = {
    **{name: {"scada"} for name in ("channels", "has_meter")},
    **{name: {"events"} for name in ("declared", "size_days")},
    **{name: {"events", "system"} for name in ("on", "at_its_largest")},
    "models": {"model", "sections"},
    "rear_weight": {"system", "scada"},
}


def test_no_path_through_an_asset_reads_a_setting_that_it_did_not_declare():
    """A run would fail on it, but only for a plant that takes that path."""
    read = {asset: blocks_read(asset.compute, set()) for asset in catalog_for().assets}
    assert {"tracking", "sections"} <= read[catalog_for().named["plant_survey"]]
    assert {
        asset.name: blocks - set(asset.settings) for asset, blocks in read.items() if blocks - set(asset.settings)
    } == {}


@pytest.mark.slow
def test_a_table_comes_back_with_its_analysis(tmp_path):
    (tmp_path / "bare.yaml").write_text("name: Bare")
    (module := tmp_path / "one.py").write_text(ONE_ROW.format(column='count("n")', value="[1]"))
    for options in (["--analyses", module], [], ["--analyses", module]):
        assert run(tmp_path, tmp_path / "out", *options).exit_code == 0
    assert value(tmp_path / "out", "SELECT x FROM t") == 1


ONE_ROW = """
from datetime import datetime
import pandera.polars as pa
import polars as pl
from pvfleet.analysis import *

@plant_asset(tables=[table("t", "", {{"x": {column}}}, key=["x"])])
def one():
    return pl.DataFrame({{"x": {value}}})
"""


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ('number("", high=1)', "[1.7]", r"1 failure case\(s\): x fails in_range\(.*, 1\) with 1.7 in row 0"),
        ('number("")', '[float("nan")]', "in_range.* with NaN"),
        ('count("")', "[1, 1]", "unique"),
        ('count("")', "[1.7]", "Int64.* with Float64"),
        ('day("")', "[3]", "Date.* with Int64"),
        (
            'pa.Column(pl.String, pa.Check.str_matches("^INV"))',
            '["INV1", "meter"]',
            "str_matches.* with meter in row 1",
        ),
        ("pa.Column(pl.Int64, pa.Check(lambda n: n % 2 == 0, element_wise=True))", "[2, 3]", "with 3 in row 1"),
        ('instant("")', "[datetime(2025, 1, 1)]", "time_zone=None"),
    ],
)
def test_a_notebook_holds_a_table_to_its_contract_too(column, values, message, tmp_path):
    (tmp_path / "bare.yaml").write_text("name: Bare")
    (tmp_path / "one.py").write_text(ONE_ROW.format(column=column, value=values))
    with pytest.raises(ContractError, match=message):
        PlantData(tmp_path / "bare.yaml", analyses=[tmp_path / "one.py"]).table("t")
