"""The layouts of real exports, each with the same three days at a PR of 0.8."""

import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import polars as pl
import pytest

from pvfleet import InputError
from pvfleet.readers import limits
from pvfleet.schemas.zones import instants_of, wall_clock
from support import as_csv, load, source, sunny_days

DAYS = sunny_days()
STAMP, ENDS = pl.col("Time").dt, DAYS.with_columns(pl.col("Time") + timedelta(minutes=15))


def assert_read(plant, shift=timedelta()):
    records = plant.records
    assert records["power"].to_list() == pytest.approx(DAYS["Power"].to_list())
    assert records["poa"].to_list() == pytest.approx(DAYS["POA"].to_list())
    assert records["time"].dt.replace_time_zone(None).to_list() == (DAYS["Time"] - shift).to_list()


@pytest.mark.parametrize("keys", ["Source,Latitude,Longitude", "Source,ID,City,State,Country,Zone,Height,Version,Kind"])
def test_metadata_above_the_header(keys, tmp_path):
    parts = DAYS.select(
        Year=STAMP.year(), Month=STAMP.month(), Day=STAMP.day(), Hour=STAMP.hour(), Minute=STAMP.minute()
    )
    values = ",".join(["NSRDB", *["38.0"] * keys.count(",")])
    assert_read(load(tmp_path, f"{keys}\n{values}\n" + as_csv(parts.hstack(DAYS.drop("Time")))))


def test_a_section_mark_between_the_header_and_the_data(tmp_path):
    header, _, body = as_csv(DAYS).partition("\n")
    assert_read(load(tmp_path, f"[info]\nPlant=North\n\n[data]\n{header}\n\n[Start]\n{body}"))


def test_a_campbell_array_without_a_header_and_with_2400(tmp_path):
    hhmm = STAMP.hour().cast(pl.Int32) * 100 + STAMP.minute()
    day = (pl.col("Time") - timedelta(seconds=1)).dt
    rows = ENDS.select(
        pl.lit(110), day.year().alias("y"), day.ordinal_day().alias("d"), hhmm.replace(0, 2400), "Power", "POA"
    )
    channels = {"power": {"columns": "column 5", "unit": "kW"}, "poa": {"columns": "column 6"}}
    stamps = {"column": ["column 2", "column 3", "column 4"], "format": "%Y %j %H%M", "label": "end"}
    assert_read(load(tmp_path, rows.write_csv(include_header=False), scada=[source(channels=channels, time=stamps)]))


@pytest.mark.parametrize(
    ("spelling", "zone", "hours"),
    [
        ("%Y_%m_%d %H:%M:%S", "UTC", 0),
        ("%Y_%m_%d_%H_%M_%S", "UTC", 0),
        ("%Y-%m-%d %H:%M:%S DST", "Europe/Berlin", 2),
        ("%Y-%m-%d %H:%M:%S DST", "UTC+1", 2),
        ("%Y-%m-%d %H:%M", "UTC+9:30", 9.5),
        ("%Y-%m-%d %H:%M", "UTC-03:30", -3.5),
    ],
)
def test_spellings_and_zones(spelling, zone, hours, tmp_path):
    plant = load(tmp_path, as_csv(DAYS, datetime_format=spelling), zone=zone)
    assert_read(plant, timedelta(hours=hours))
    assert plant.performance().filter(period="day")["coverage"][1] == 1


def test_a_unit_in_one_sign(tmp_path):
    data = DAYS.with_columns(pl.col("POA") / 4000).rename({"POA": "POA (kWh/㎡)"})
    assert_read(load(tmp_path, data))


@pytest.mark.parametrize("name", ["data-%Y-%m-%d.csv", "data_%Y%m%d.csv", "data %d.%m.%Y.csv"])
def test_the_date_is_in_the_files_name(name, tmp_path):
    days = DAYS.group_by(STAMP.date().alias("day"), maintain_order=True)
    assert_read(
        load(
            tmp_path,
            {f"{day:{name}}": as_csv(rows.drop("day", strict=False), datetime_format="%H:%M") for (day,), rows in days},
        )
    )


def test_a_file_with_no_date_at_all_says_so(tmp_path):
    with pytest.raises(InputError, match="no date, and its name"):
        load(tmp_path, as_csv(DAYS.head(96), datetime_format="%H:%M"))


@pytest.mark.parametrize("label", ["start", "end"])
def test_the_label_picks_one_of_a_start_and_an_end_column(label, tmp_path):
    data = DAYS.select(PeriodEnd=ENDS["Time"], PeriodStart="Time", Power="Power", POA="POA")
    assert_read(load(tmp_path, data, scada=[source(time={"label": label})]))


@pytest.mark.parametrize("form", ["hh:mm", "[h]:mm"])
def test_a_spreadsheets_24_00(form, tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Date", "Time", "Power", "POA"])
    for start, power, poa in DAYS.rows():
        book.active.append([start.date(), (start.hour * 60 + start.minute + 15) / 1440, power, poa])
        book.active.cell(book.active.max_row, 2).number_format = form
    book.save(content)
    assert_read(load(tmp_path, {"data.xlsx": content.getvalue()}, scada=[source(time={"label": "end"})]))


@pytest.mark.parametrize(("resumes_at", "lost"), [(0, 1), (7, 2)])
def test_a_block_of_nul_bytes_is_skipped(resumes_at, lost, tmp_path):
    lines = as_csv(DAYS).encode().splitlines(keepends=True)
    data = b"".join([*lines[:50], lines[50][:23], b"\0" * 200_000, lines[51][resumes_at:], *lines[52:]])
    plant = load(tmp_path, {"data.csv": data})
    assert plant.records["power"].to_list() == DAYS["Power"].to_list()[:49] + DAYS["Power"].to_list()[49 + lost :]
    assert "NUL" in plant.findings.filter(kind="unreadable_data")["message"].item()


def test_a_long_line_far_down_is_refused(tmp_path):
    with pytest.raises(InputError, match="a line of it is over the limit"):
        load(tmp_path, as_csv(sunny_days(days=10)) + "2025-06-24 00:00:00,1," + "1" * limits.MAX_LINE_BYTES + "\n")


@pytest.mark.parametrize("zone", ["America/Vancouver", "Australia/Lord_Howe", "Africa/Casablanca", "Asia/Almaty"])
def test_pythons_zone_database_decides(zone):
    instants = [datetime(2023, 1, 1, tzinfo=UTC) + timedelta(hours=7 * n) for n in range(6000)]
    walls = [instant.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for instant in instants]
    assert wall_clock(pl.Series(instants), zone).to_list() == walls
    assert all(own in pair for own, *pair in zip(instants, *instants_of(pl.Series(walls), zone), strict=True))
