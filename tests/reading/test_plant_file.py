import json
from datetime import time
from pathlib import Path

import pytest
import yaml
from jsonschema import ValidationError
from jsonschema.validators import validator_for

from pvfleet import InputError
from pvfleet.readers.plant_file import load_plant, plant_ids
from pvfleet.storage.store import Store
from support import SHARED, cli

SITE = "site: {timezone: UTC}\n"
SCADA = "scada:\n  - files: a.csv\n    time: {label: start}\n    channels:\n      poa: {columns: [POA]}\n"
TEST = "capacity_tests:\n  t:\n    start: 2025-05-01\n    end: 2025-05-06\n"


def plant(folder, text, defaults=None):
    (folder / "p.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    if defaults:
        (folder / "_defaults.yaml").write_text(defaults)
    return load_plant(folder, "p").plant


def test_defaults_are_merged_key_by_key(tmp_path):
    merged = plant(tmp_path, "system: {dc_kw: 5}\nmodel: null", "system: {dc_kw: 1, ac_kw: 4}\nmodel: {file: m.csv}")
    assert (merged.system.dc_kw, merged.system.ac_kw, merged.model) == (5, 4, None)
    assert plant_ids(tmp_path) == ["p"]


def test_an_error_in_the_defaults_names_that_file(tmp_path):
    with pytest.raises(
        InputError, match=r'_defaults.yaml: system.ac_kv \(line 2\): unknown key "ac_kv". Did you mean "ac_kw"'
    ):
        plant(tmp_path, "system: {dc_kw: 5}", "\nsystem: {ac_kv: 4}")


def test_yaml_does_not_reinterpret_text(tmp_path):
    filters = "    wind_term: Keep\n    filters:\n      - time_of_day: {start: 9:30, end: 15:00}\n"
    loaded = plant(tmp_path, "name: no\n" + SITE + SCADA.replace("[POA]", "[010, ON, 1e3]") + TEST + filters)
    assert (loaded.name, loaded.scada[0].declared["poa"].columns) == ("no", ["010", "ON", "1e3"])
    assert loaded.capacity_tests["t"].filters[0].time_of_day.start == time(9, 30)
    assert loaded.capacity_tests["t"].wind_term == "keep"


def test_anchors(tmp_path):
    text = (
        "capacity_tests:\n  a: &base {start: 2025-05-01, end: 2025-05-06, band_pct: 30}\n  b: {<<: *base, band_pct: 25}"
    )
    assert [test.band_pct for test in plant(tmp_path, text).capacity_tests.values()] == [30, 25]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding, tmp_path):
    assert plant(tmp_path, "name: Süd\r\n".encode(encoding)).name == "Süd"


BOMB = "a: &a [x,x,x,x,x,x,x,x,x]\n" + "".join(
    f"{b}: &{b} [{f'*{a},' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)
MISTAKES = {
    "sytem: {dc_kw: 1}": 'unknown key "sytem". Did you mean "system"',
    SITE + SCADA.replace("poa:", "pao:"): r'scada\[0\].channels.pao \(line 6\): unknown key "pao". Did you mean "poa"',
    SITE
    + SCADA.replace("label: start", "column: T"): r"scada\[0\].time.label \(line 4\): is missing.*start or the end",
    SITE + SCADA.replace("[POA]", "[POA], unit: kW"): '"kW" is not a unit of irradiance',
    SITE + SCADA.replace("[POA]", "[*_poa]"): "line 6: .* in quotes",
    SCADA: "site.timezone: is needed",
    "site: {timezone: America/Chikago}": 'Did you mean "America/Chicago"',
    "system: {dc_kw: 7.5 MW}": "not a plain number",
    "system: {dc_kw: nan}": "finite",
    "system: {gamma_pct_per_c: -0.0037}": "gamma_pct_per_c",
    "name: a\nname: b": 'line 2: "name" is given twice',
    "site:\n\ttimezone: UTC": "spaces, not tabs",
    "- a": "must hold keys and values",
    "name: !!python/object/apply:os.getcwd []": "tags .* are not allowed",
    TEST + "    guarantee_pct: 0.97": "guarantee_pct",
    TEST + "    validity: {seasonal_points: warn}": "seasonal_points does not go with method: astm",
    TEST + "    method: iec_61724_2\n    validity: {min_minutes: 60}": "min_minutes does not go with method: iec",
    TEST + "    power_model: {kind: model, temperature: measured}": "goes with kind: nameplate",
    TEST + "    interval: 7min": "whole number of times into an hour",
    TEST + "    filters: [clippin]": 'Did you mean "clipping"',
    TEST + "    filters: [{exclude: {start: 2025-05-02, end: 2025-05-02}}]": r"exclude.reason \(line 5\): is missing",
    TEST.replace("05-06", "04-06"): "is after end",
    TEST.replace("2025-05-06", "06/05/2025"): "is not a date",
    "a: " + "[" * 25 + "]" * 25: "nested deeper",
    "a: " + "[" * 50_000: "nest",
    "a: &a [*a]": "expands past",
    BOMB: "expands past",
    "#" * 2**21: "over the limit",
}


@pytest.mark.parametrize(("text", "message"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_mistakes_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message) as error:
        plant(tmp_path, text)
    assert str(error.value).startswith(str(tmp_path / "p.yaml"))


@pytest.mark.parametrize("plant_id", ["..", "../x", "/etc", "a\\..\\b", "."])
def test_an_id_cannot_lead_out_of_the_lake(plant_id, tmp_path):
    assert Store(tmp_path).plant(plant_id).state.resolve().parent == tmp_path.resolve() / "state"
    with pytest.raises(InputError, match="cannot be the id"):
        load_plant(tmp_path, plant_id)


def test_the_json_schema_accepts_the_examples_and_is_published():
    root = Path(__file__).parents[2]
    schema = json.loads(cli("schema").stdout)
    assert schema == json.loads((root / "docs/plant.schema.json").read_text(encoding="utf-8")), "run: make schema"
    validator = validator_for(schema)(schema)
    validator.check_schema(schema)
    for path in [
        *root.glob("plants/[!_]*.yaml"),
        root / "plants/_defaults.yaml",
        *SHARED.glob("reference/[cate]*/*.yaml"),
    ]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(path.read_text(encoding="utf-8")), default=str)))
    with pytest.raises(ValidationError):
        validator.validate({"sytem": {}})
