"""From `pvfleet events` to a signed month, on the command line."""

import csv
import json
import shutil
from datetime import date

import polars as pl
import pytest
from pypdf import PdfReader
from sound_plant import CHANNELS, DAY, INVERTERS, SYSTEM, records, where

from direct_run import run_direct
from support import cli, run, source, sql, sunny_days, value, write_plant

DATA, MONTH = records(70), pl.col("Time").dt.month()  # 1 May to 9 July
DOWN = ((MONTH == 5) & DAY.is_between(10, 11)) | ((MONTH == 7) & (DAY >= 7))
DROP = (MONTH == 6) & DAY.is_between(3, 7)
FAULTY = where(DOWN, "Meter", pl.col("Meter") * 0.75, where(DOWN, INVERTERS[1], 0.0, DATA))


def write(folder, data=FAULTY, channels=CHANNELS):
    """Its pattern takes every CSV file of the folder, and so would take the reviews."""
    scada = [source("*.csv", channels=channels)]
    write_plant(folder / "plants", {"data.csv": data}, "hill", zone="Europe/Berlin", system=SYSTEM, scada=scada)
    return folder / "plants", folder / "out"


def listed(out, *options):
    return json.loads(cli("events", "--out", out, "--format", "json", *options).stdout)


def review(out, event, *options):
    return cli("review", event, "--out", out, *options)


def statuses(plants, out):
    result = run_direct(plants, out)
    assert result.exit_code == 0, result.output
    return [row["status"] for row in sql(out, "SELECT status FROM events ORDER BY started")]


def test_decisions_add_up_and_survive_a_spreadsheet_and_a_lost_output_folder(tmp_path):
    plants, out = write(tmp_path)
    assert statuses(plants, out) == ["ended", "open"]
    (ongoing,), (over,) = listed(out), listed(out, "--status", "ended")
    assert ongoing["id"] in cli("events", "--out", out).stdout and over["id"] not in cli("events", "--out", out).stdout
    assert review(out, over["id"], "--plants", plants, "--reject").exit_code == 0
    review(out, over["id"][:6], "--note", '=HYPERLINK("x"), a logger\'s fault')
    review(out, ongoing["id"], "--excuse", "--ticket", "0042")
    assert "newer than these results" in cli("events", "--out", out).stdout
    assert statuses(plants, out) == ["rejected", "confirmed"]
    assert [event["ticket"] for event in listed(out)] == ["0042"] and len(listed(out, "--all")) == 2
    assert value(out, "SELECT note FROM events WHERE status = 'rejected'").startswith('=HYPERLINK("x"), a logger')

    path = plants / "hill.reviews.csv"
    rows = list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))
    assert rows[1]["note"].startswith("'=") and rows[0]["started"].startswith("2025-05-10T0")
    with path.open("w", encoding="cp1252", newline="") as file:  # as a German Excel saves it
        writer = csv.DictWriter(file, [*rows[0], "Prüfer"], delimiter=";")
        writer.writeheader()
        for row in rows:
            times = {name: row[name] for name in ("started", "ended", "data_until", "decided_at") if row[name]}
            german = {name: f"{at[8:10]}.{at[5:7]}.{at[:4]} {at[11:16]}" for name, at in times.items()}
            writer.writerow(row | german | {"id": "1,23E+09", "Prüfer": "Jörg"})
    shutil.rmtree(out)
    assert statuses(plants, out) == ["rejected", "confirmed"]
    review(out, ongoing["id"], "--close")
    review(out, over["id"], "--reopen")
    assert statuses(plants, out) == ["ended", "closed"]
    assert path.read_text(encoding="utf-8-sig").count(";Jörg") == 3
    assert sql(out, "SELECT excused, ticket FROM events WHERE ended IS NULL") == [{"excused": True, "ticket": "0042"}]
    assert listed(out) == sql(out, "FROM work_list") == sql(out, "FROM findings WHERE kind = 'review_unmatched'") == []

    for options, message in (
        (["nothing", "--reject"], 'no event has the id "nothing"'),
        ([over["id"]], "Say what was decided"),
        ([over["id"], "--confirm", "--reject"], "cannot go with"),
        ([over["id"], "--kind", "curtailmnt"], 'Did you mean "curtailment"'),
        ([over["id"], "--kind", "snow", "--excuse"], "--excuse is for downtime"),
    ):
        before, refused = path.read_bytes(), review(out, *options)
        assert (refused.exit_code, path.read_bytes()) == (2, before) and message in refused.stderr


def pdf_text(path):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(path).pages).split())


@pytest.mark.slow
def test_a_signed_month_stays_and_says_when_its_figures_have_changed(tmp_path):
    data = where(DOWN | DROP, "Meter", pl.col("Meter") * 0.75, DATA).drop(INVERTERS)
    channels = {name: keys for name, keys in CHANNELS.items() if name != "inverter_power"}
    plants, out = write(tmp_path, data.head(35 * 96), channels)
    (plants / "hill.commentary.md").write_text(
        "## 2025-05\nA <b>quiet</b> month.\n\n## 2025-06\nThe fence\nwas mended.\n"
    )
    (plants / "_commentary.md").write_text("2025-05\nAll is well in the fleet.")
    assert run(plants, out).exit_code == 0
    folder, event = out / "reports/plants/hill", value(out, "SELECT id FROM events WHERE started < '2025-06-01'")
    may, signed = pdf_text(folder / "month-2025-05.pdf"), (folder / "month-2025-05.pdf").read_bytes()
    assert "A <b>quiet</b> month." in may and "fence" not in may and f"written on {date.today()}" in may
    assert event in may[may.index("nobody has reviewed") :] and "Accepted by Name Date Signature" in may
    assert "All is well in the fleet." in pdf_text(out / "reports/month-2025-05.pdf")

    write(tmp_path, data, channels)
    run(plants, out)
    assert "The fence was mended." in pdf_text(folder / "month-2025-06.pdf")
    assert (folder / "month-2025-05.pdf").read_bytes() == signed
    for page in (folder / "index.html", out / "reports/index.html"):
        assert '<a href="month-2025-05.html">May</a>' in page.read_text(encoding="utf-8")

    review(out, event, "--reject", "--note", "The meter was being tested")
    run(plants, out)
    for place in (folder, out / "reports"):
        assert "and is now 100.00 %" in (place / "month-2025-05.html").read_text(encoding="utf-8")
        assert "FIGURES HAVE CHANGED" in pdf_text(place / "month-2025-05.pdf")
        assert "May (changed)" in (place / "index.html").read_text(encoding="utf-8")
    assert (folder / "month-2025-05.as-issued.pdf").read_bytes() == signed
    assert "0 up to date" not in run(plants, out).stderr

    assert cli("report", "--month", "2025-05", "--out", out).exit_code == 0
    may = pdf_text(folder / "month-2025-05.pdf")
    assert "CHANGED" not in may and "rejected. The meter was being tested" in may
    assert event not in may[may.index("nobody has reviewed") :]
    assert "(changed)" not in (folder / "index.html").read_text(encoding="utf-8")


def test_reviews_that_a_renamed_plant_leaves_behind_are_named(tmp_path):
    write_plant(tmp_path / "plants", {"data.csv": sunny_days(), "old.reviews.csv": "id\n"}, "new")
    assert "No plant file goes with old.reviews.csv" in run(tmp_path / "plants", tmp_path / "out").output
    (tmp_path / "plants/old.reviews.csv").unlink()
    assert "No plant file" not in run(tmp_path / "plants", tmp_path / "out").output
