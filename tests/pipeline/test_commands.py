import subprocess
import sys

import polars as pl
import pytest

from pvfleet import PlantData
from support import as_csv, cli, run, sql, sunny_days, write_plant


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "p.yaml").write_text("name: '=1+1 [red]x'")
    assert run(folder, folder / "out").exit_code == 0
    return folder / "out"


def imported_by(code):
    listing = f"import sys\ntry:\n {code}\nfinally: print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True).stderr.split()
    )


def test_help_imports_nothing_heavy():
    assert not imported_by("from pvfleet.cli import main; main(['--help'])") & {
        "dagster",
        "polars",
        "pydantic",
        "numpy",
    }


def test_a_notebook_does_not_import_dagster():
    assert "dagster" not in imported_by("from pvfleet import PlantData")


def test_query_formats_keep_text_as_text(out):
    assert sql(out, "SELECT name, DATE '2025-01-02' AS day, 1.5 AS x, 'nan'::DOUBLE AS y FROM plants") == [
        {"name": "=1+1 [red]x", "day": "2025-01-02", "x": 1.5, "y": None}
    ]
    assert (
        cli("query", "SELECT name, -1 AS n FROM plants", "--out", out, "--format", "csv").stdout
        == "name,n\n'=1+1 [red]x,-1\n"
    )
    assert "=1+1 [red]x" in cli("query", "SELECT name FROM plants", "--out", out).stdout


@pytest.mark.parametrize("text", ["SELECT nothing FROM plants", "DROP TABLE plants", ""])
def test_a_bad_query_is_misuse(text, out):
    assert cli("query", text, "--out", out).exit_code == 2
    assert len(sql(out, "SELECT * FROM plants")) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plants", "absent"], "no such folder"),
        (["--plant", "plnat"], 'Did you mean "plant"'),
        (["--from", "2025-02-01", "--to", "2025-01-01"], "after"),
        (["--jobs", "0"], "--jobs"),
    ],
)
def test_misuse_exits_2_and_writes_nothing(options, message, tmp_path):
    write_plant(tmp_path, {"data.csv": sunny_days()})
    result = run(tmp_path, tmp_path / "out", *options)
    assert (result.exit_code, message in result.stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_check_shows_how_files_are_read_and_stores_nothing(tmp_path):
    text = as_csv(sunny_days(), separator=";", decimal_comma=True, datetime_format="%d/%m/%Y %H:%M")
    write_plant(tmp_path, {"data.csv": text.encode("utf-16")})
    shown = cli("check", "--plants", tmp_path).stdout
    for fact in (
        "utf-16",
        "decimal comma",
        "day first",
        "15 min (288 rows)",
        "2025-06-14 to 2025-06-16",
        f"{sunny_days()['Power'].max():,}",
    ):
        assert fact in shown
    assert len(list(tmp_path.iterdir())) == 2
    (tmp_path / "data.csv").unlink()
    assert cli("check", "--plants", tmp_path).exit_code == 1


@pytest.mark.parametrize("long", [False, True])
def test_add_drafts_a_file_that_runs_and_never_overwrites(long, tmp_path):
    data = sunny_days().rename({"Power": 'Meter: "main" #1 [kW]'})
    (tmp_path / "My Export.csv").write_text(as_csv(data.unpivot(index="Time", variable_name="Tag") if long else data))
    command = ["add", tmp_path / "My Export.csv", "--plants", tmp_path / "plants", "--dc-kw", 2000]
    assert cli(*command).exit_code == 0
    draft = tmp_path / "plants/my-export.yaml"
    assert "archive: true" in draft.read_text(encoding="utf-8")
    assert "label: start  # CONFIRM" in draft.read_text(encoding="utf-8")
    assert PlantData(draft).performance()["pr"][0] == pytest.approx(0.8)
    assert "exists already" in cli(*command).stderr


def test_a_file_that_states_kilowatts_and_holds_watts_is_doubted(tmp_path):
    data = sunny_days().with_columns(pl.col("Power") * 1000)
    (tmp_path / "export.csv").write_text(as_csv(data.rename({"Power": "Power [kW]"})))
    cli("add", tmp_path / "export.csv", "--plants", tmp_path / "drafts")
    assert "unit: kW  # CONFIRM: as the file states" in (tmp_path / "drafts/export.yaml").read_text(encoding="utf-8")

    days = {"june": "2025-06-15", "july": "2025-07-15"}
    tests = {name: {"start": day, "end": day} for name, day in days.items()}
    write_plant(tmp_path / "plants", {"data.csv": data}, capacity_tests=tests)
    shown = cli("check", "--plants", tmp_path / "plants").stdout
    assert '"Power": 50 % of its readings are impossible' in shown and '"POA":' not in shown
    assert "july: no file has data" in shown and "june: no file" not in shown


def test_a_result_too_wide_for_a_table_is_listed_unbroken(out):
    columns = ", ".join(f"DATE '2025-01-02' AS day_{number}" for number in range(40))
    assert cli("query", f"SELECT {columns}", "--out", out).stdout.count("2025-01-02") == 40
