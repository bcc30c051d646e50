"""Known readings, written in a random combination of forms, come back equal."""

import csv
import gzip
import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import xlsxwriter

from support import load, source

STAMPS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S",
          "%d-%b-%Y %H:%M:%S", "%Y%m%d%H%M%S", "%d/%m/%Y|%H:%M:%S", "epoch", "serial"]  # fmt: skip
UNITS = {
    "power": [("W", lambda x: x * 1000), ("kW", lambda x: x), ("MW", lambda x: x / 1000)],
    "poa": [("W/m²", lambda x: x), ("kW/m2", lambda x: x / 1000)],
    "t_ambient": [("°C", lambda x: x), ("°F", lambda x: x * 1.8 + 32), ("K", lambda x: x + 273.15)],
    "wind": [("m/s", lambda x: x), ("km/h", lambda x: x * 3.6), ("mph", lambda x: x / 0.44704)],
}
RANGES = {"power": (0, 2000), "poa": (0, 1100), "t_ambient": (-20, 40), "wind": (0, 15)}
# Around both changes of the clocks, a month's end, and days that could be read either way.
FIRST_DAYS = [(2025, 3, 8), (2025, 3, 29), (2025, 10, 25), (2025, 11, 1), (2024, 2, 28), (2024, 12, 30), (2025, 5, 3)]


class Export:
    def __init__(self, rng):
        self.rng = rng
        self.zone = rng.choice(["UTC", "America/Denver", "Europe/Berlin", "Asia/Kolkata"])
        self.logger_zone = rng.choice([self.zone, self.zone, "UTC"])
        self.step = timedelta(minutes=rng.choice([5, 10, 15, 30, 60]))
        self.label, self.stamp = rng.choice(["start", "end"]), rng.choice(STAMPS)
        self.units = {channel: rng.choice(options) for channel, options in UNITS.items()}
        self.unit_place = rng.choice(["plant file", "row", "name"])
        self.is_long = self.unit_place == "plant file" and rng.random() < 0.5
        self.jitter = rng.choice([0, 0, 4])

    def time_cells(self, start):
        instant = start + self.step * (self.label == "end") + timedelta(seconds=self.rng.randint(0, self.jitter))
        wall = instant.astimezone(ZoneInfo(self.logger_zone))
        if self.stamp == "epoch":
            return [str(int(instant.timestamp()))]
        if self.stamp == "serial":
            return [f"{(wall.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1):.7f}"]
        return wall.strftime(self.stamp).split("|")

    def table(self, truth):
        rng = self.rng
        channels = rng.sample(list(UNITS), len(UNITS))
        time_names = ["Date", "Time"] if "|" in self.stamp else ["Time"]
        blank = rng.choice(["", "NaN", "#N/A", "-999", "-"])
        rows = [
            [*self.time_cells(start), *(blank if row[c] is None else self.units[c][1](row[c]) for c in channels)]
            for start, row in truth
        ]
        spell = rng.choice([str, str.upper, " {} ".format])
        names = [spell(c) + (f" [{self.units[c][0]}]" if self.unit_place == "name" else "") for c in channels]
        header = [[*time_names, *names]]
        if self.is_long:
            header = [[*time_names, "Tag", "Value"]]
            rows = [[*row[:-4], name, cell] for row in rows for name, cell in zip(names, row[-4:], strict=True)]
        if self.unit_place == "row":
            header.append([*[""] * len(time_names), *(self.units[c][0] for c in channels)])
        rows = rows[::-1] if rng.random() < 0.3 else rows
        if rng.random() < 0.2:
            middle = len(rows) // 2
            rows[middle:middle] = header
        titles = rng.choice([[], [["Site report"], []], [["Plant", "Süd 1"], ["Made", "2026-01-05 10:00"], []]])
        return [*titles, *header, *rows, *rng.choice([[], [[], ["End of report"]], [["Total", 1.5]]])]

    def file(self, table):
        rng, buffer = self.rng, io.BytesIO()
        if rng.random() < 0.15:
            with xlsxwriter.Workbook(buffer) as book:
                sheet = book.add_worksheet()
                for index, row in enumerate(table):
                    sheet.write_row(index, 0, row)
            return buffer.getvalue()
        mark, group = rng.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")])
        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=rng.choice(",;\t|"),
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        for row in table:
            writer.writerow(
                f"{c:_.7f}".replace(".", mark).replace("_", group) if isinstance(c, float) else c for c in row
            )
        content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
        return gzip.compress(content) if rng.random() < 0.2 else content

    def source(self):
        declared = self.unit_place == "plant file"
        channels = {c: {"columns": [c], **({"unit": self.units[c][0]} if declared else {})} for c in UNITS}
        time = {"label": self.label, "timezone": self.logger_zone}
        return source(time=time, channels=channels, **({"pivot": "Tag"} if self.is_long else {}))


@pytest.mark.parametrize("seed", range(120))
def test_random_forms_read_back_equal(seed, tmp_path):
    rng = random.Random(seed)
    export = Export(rng)
    first = datetime(*rng.choice(FIRST_DAYS), tzinfo=ZoneInfo(export.zone)).astimezone(UTC)
    count = timedelta(days=3) // export.step
    truth = [
        (
            first + index * export.step,
            {c: None if c != "power" and rng.random() < 0.03 else round(rng.uniform(*RANGES[c]), 2) for c in UNITS},
        )
        for index in range(count)
    ]
    pieces = rng.choice(
        [[truth], [truth[: count // 3], truth[count // 3 :]], [truth[: count * 2 // 3], truth[count // 2 :]]]
    )
    files = {f"data{index}.export": export.file(export.table(piece)) for index, piece in enumerate(pieces)}

    records = load(tmp_path, files, zone=export.zone, scada=[export.source()], validation={"checks": []}).records

    assert records["time"].to_list() == [start for start, _ in truth]
    assert set(records["seconds"]) == {export.step.total_seconds()}
    for channel in UNITS:
        assert records[channel].to_list() == pytest.approx([row[channel] for _, row in truth], abs=1e-3)
