"""The headline figures, and what a run says while it works."""

import pytest

from direct_run import run_direct
from pvfleet.assets.engine.fleet import PlantState
from pvfleet.cli import progress
from support import cli, sunny_days, value, write_plant


@pytest.mark.parametrize("days", [396, 398], ids=["ends with a month", "two days into the next"])
def test_the_last_12_months_are_a_whole_year(days, tmp_path):
    data = sunny_days("2022-01-01", days, minutes=60)
    write_plant(tmp_path / "plants", {"data.csv": data})
    run_direct(tmp_path / "plants", tmp_path / "out")
    year = 365 * data["Power"][:24].sum()
    assert value(tmp_path / "out", "SELECT energy_kwh FROM plant_ranking") == pytest.approx(year)
    page = (tmp_path / "out/reports/plants/plant/index.html").read_text(encoding="utf-8")
    assert f"<b>{year / 1000:,.1f} MWh</b>" in page


def test_a_run_of_many_plants_says_how_long_it_will_still_take(monkeypatch, capsys):
    """Two workers each take a minute for a plant."""
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.shown_progress(jobs=2) as shown:
        shown.started(200, 0)
        for number in range(200):
            now[0] = 60.0 * (number // 2 + 1)
            shown.finished(PlantState(f"p{number}", None, "", None, True))
    lines = capsys.readouterr().err.splitlines()
    assert [lines[done] for done in (1, 4, 160, 198, 200)] == [
        "  p0: done",
        "  p3: done (4 of 200, about 1 h 38 min left)",
        "  p159: done (160 of 200, about 20 min left)",
        "  p197: done (198 of 200, under a minute left)",
        "  p199: done",
    ]


def test_the_demo_is_not_taken_for_the_users_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pvfleet-demo").mkdir()
    assert "These are the demo's results" in cli("events").stderr
    assert "These are the demo's" not in cli("events", "--out", "pvfleet-demo").stderr


def test_a_key_with_a_dot_is_shown_nested(tmp_path):
    write_plant(tmp_path, {"data.csv": sunny_days()}, **{"tracking.silent_after_days": None})
    assert "Write it as tracking: {silent_after_days: ...}" in cli("check", "--plants", tmp_path).output
