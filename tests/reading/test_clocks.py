from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from pvfleet import InputError
from support import CHANNELS, load, source, sunny_days

DATA = sunny_days()
EXCEL_ZERO = datetime(1899, 12, 30)


def spelt(spell, data=DATA, header="Time"):
    return "\n".join([f"{header};Power;POA", *(f"{spell(time)};{power};{poa}" for time, power, poa in data.rows()), ""])


def starts(plant):
    return plant.records["time"].dt.replace_time_zone(None).to_list()


def epoch(time):
    return int(time.replace(tzinfo=UTC).timestamp())


def day_energy(plant):
    return plant.performance().filter(period="day")["energy_kwh"].to_list()


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%Y.%m.%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%m/%d/%Y, %I:%M:%S %p",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M",
        "%d-%m-%Y %H:%M",
        "%y-%m-%d %H:%M",
        "%y/%m/%d %H:%M",
        "%d-%b-%y %H:%M",
        "%d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%A, %B %d, %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d%b%Y %H:%M",
        "%H:%M %d/%m/%Y",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M",
        "%d/%m/%Y %Hh%M",
        "%d. Juni %Y %H:%M Uhr",
        "%Y-%m-%d %H:%M UTC",
        "'%Y-%m-%d %H:%M",
    ],
)
def test_spellings(pattern, tmp_path):
    assert starts(load(tmp_path, spelt(lambda time: time.strftime(pattern)))) == DATA["Time"].to_list()


OTHERS = {
    "serial": ("Time", lambda t: round((t - EXCEL_ZERO) / timedelta(days=1), 5)),
    "serial with a comma": ("Zeit", lambda t: f"{(t - EXCEL_ZERO) / timedelta(days=1):.8f}".replace(".", ",")),
    "epoch seconds": ("ts", epoch),
    "epoch milliseconds": ("timestamp", lambda t: epoch(t) * 1000),
    "midnight left out": ("Time", lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:{t:%M}".removesuffix(" 0:00")),
    "offset": ("Time", lambda t: f"{t + timedelta(hours=5.5):%Y-%m-%dT%H:%M:%S}+05:30"),
    "offset without a colon": ("Time", lambda t: f"{t - timedelta(hours=7):%Y-%m-%d %H:%M} -0700"),
    "offset that changes": ("Time", lambda t: f"{t + timedelta(hours=t.day % 2):%Y-%m-%d %H:%M}+0{t.day % 2}"),
    "zone name": ("Time", lambda t: f"{t - timedelta(hours=4):%m/%d/%Y %I:%M %p} EDT"),
    "spelling that changes": ("Time", lambda t: f"{t:%Y-%m-%d %H:%M}" if t.day < 15 else f"{t:%d/%m/%Y %H:%M:%S}"),
    "range": ("Time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + timedelta(minutes=15):%H:%M}"),
    "oracle": ("Time", lambda t: f"{t:%d-%b-%y %I.%M.%S.%f %p}"),
    "spreadsheet formula": ("Time", lambda t: f'="{t}"'),
    "time as a count": ("Date;Time", lambda t: f"{t:%Y-%m-%d};{t.hour * 100 + t.minute}"),
    "date and time": ("Date;Time", lambda t: f"{t:%d.%m.%Y;%H:%M}"),
    "date only on a day's first row": (
        "Date;Time",
        lambda t: f"{t:%Y-%m-%d;%H:%M}" if t.hour + t.minute == 0 else f";{t:%H:%M}",
    ),
    "date with a midnight, and time": ("Date;Time", lambda t: f"{t:%Y-%m-%d 00:00:00;%I:%M %p}"),
    "serial date and time": ("Date;Time", lambda t: f"{(t - EXCEL_ZERO).days};{(t.hour * 60 + t.minute) / 1440:.8f}"),
    "a column for each part": (
        "Year;Month;Day;Hour;Minute",
        lambda t: f"{t.year};{t.month};{t.day};{t.hour};{t.minute}",
    ),
    "date, hour and minute": ("Date;Hour;Minute", lambda t: f"{t:%Y-%m-%d};{t.hour};{t.minute}"),
}


@pytest.mark.parametrize("case", OTHERS)
def test_other_ways_to_tell_the_time(case, tmp_path):
    header, spell = OTHERS[case]
    assert starts(load(tmp_path, spelt(spell, header=header))) == DATA["Time"].to_list()


@pytest.mark.parametrize("time", [{}, {"format": "%d/%m/%Y %H:%M"}])
def test_end_labels_with_24_00(time, tmp_path):
    def spell(start):
        end = start + timedelta(minutes=15)
        return f"{start:%d/%m/%Y} 24:00" if end.day != start.day else f"{end:%d/%m/%Y %H:%M}"

    assert starts(load(tmp_path, spelt(spell), scada=[source(time={"label": "end", **time})])) == DATA["Time"].to_list()


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
@pytest.mark.parametrize(
    "days", [("2025-03-04", "2025-03-05", "2025-03-06"), ("2025-03-04", "2025-04-07", "2025-04-13")]
)
def test_date_order_comes_from_all_of_a_sources_files(pattern, days, tmp_path):
    files = {f"data{day}.csv": spelt(lambda t: t.strftime(pattern), sunny_days(day, 1)) for day in days}
    assert sorted({f"{start:%Y-%m-%d}" for start in starts(load(tmp_path, files))}) == list(days)


def test_one_ambiguous_day_needs_the_setting(tmp_path):
    text = spelt(lambda t: f"{t:%d/%m/%Y %H:%M}", sunny_days("2025-03-04", 1))
    with pytest.raises(InputError, match=r'"04/03/2025".*time.date_order to day_first or month_first'):
        load(tmp_path, text)
    for time in ({"date_order": "day_first"}, {"format": "%d/%m/%Y %H:%M"}):
        assert starts(load(tmp_path, text, scada=[source(time=time)]))[0] == datetime(2025, 3, 4)


def wall_clock(first, minutes, zone="America/Denver", label="start"):
    """Each record's power is its position, so a swapped hour shows."""
    utc = sunny_days(first, 3, minutes).with_columns(Power=pl.int_range(pl.len()) / 10)
    stamp = pl.col("Time") + timedelta(minutes=minutes if label == "end" else 0)
    return utc, utc.with_columns(
        stamp.dt.replace_time_zone("UTC").dt.convert_time_zone(zone).dt.replace_time_zone(None)
    )


@pytest.mark.parametrize("first", ["2025-03-08", "2025-11-01"])
@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("label", ["start", "end"])
@pytest.mark.parametrize("order", ["logged", "reversed", "sorted"])
def test_wall_clock_through_daylight_saving(first, minutes, label, order, tmp_path):
    utc, wall = wall_clock(first, minutes, label=label)
    wall = {"logged": wall, "reversed": wall.reverse(), "sorted": wall.sort("Time", maintain_order=True)}[order]
    plant = load(tmp_path, wall, zone="America/Denver", scada=[source(time={"label": label})])
    assert starts(plant) == utc["Time"].to_list()
    assert plant.records["power:Power"].to_list() == utc["Power"].to_list()


@pytest.mark.parametrize("first", ["2025-03-08", "2025-11-01"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_end_labels_written_by_the_old_clock(first, minutes, tmp_path):
    utc, wall = wall_clock(first, minutes)
    ends = wall.with_columns(pl.col("Time") + timedelta(minutes=minutes))
    plant = load(tmp_path, ends, zone="America/Denver", scada=[source(time={"label": "end"})])
    assert starts(plant) == utc["Time"].to_list()


def test_long_table_through_the_repeated_hour(tmp_path):
    utc, wall = wall_clock("2025-11-01", 15)
    plant = load(
        tmp_path, wall.unpivot(index="Time", variable_name="Tag"), zone="America/Denver", scada=[source(pivot="Tag")]
    )
    assert plant.records["power:Power | value"].to_list() == utc["Power"].to_list()


def test_a_logger_on_standard_time_is_not_taken_for_a_wall_clock(tmp_path):
    data = sunny_days("2025-03-08")
    with pytest.raises(InputError, match=r"2025-03-09 02:00 does not exist in America/Denver.*time.timezone: UTC-7"):
        load(tmp_path, data, zone="America/Denver")
    plant = load(tmp_path, data, zone="America/Denver", scada=[source(time={"timezone": "UTC-7"})])
    assert starts(plant) == (data["Time"] + timedelta(hours=7)).to_list()
    padded = load(tmp_path, data, zone="America/Denver", scada=[source(time={"skipped_hour": "drop"})])
    assert padded.records.height == data.height - 4


@pytest.mark.parametrize(("minutes", "seconds_off"), [(1, 8), (15, 40), (60, 40)])
def test_stamps_off_the_grid(minutes, seconds_off, tmp_path):
    data = sunny_days(days=1, minutes=minutes)
    jitter = np.random.default_rng(1).integers(-seconds_off, seconds_off + 1, data.height)
    off = data.with_columns(pl.col("Time") + pl.duration(seconds=pl.Series(jitter)))
    assert starts(load(tmp_path, off)) == data["Time"].to_list()


@pytest.mark.parametrize("minutes", [1 / 60, 1 / 6, 1, 2, 10, 20, 30, 60])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kathmandu"])
def test_energy_at_any_interval(minutes, zone, tmp_path):
    data = sunny_days(days=1, minutes=minutes)
    day = load(tmp_path, data, zone=zone).performance().filter(period="day").row(0, named=True)
    assert day["energy_kwh"] == pytest.approx(data["Power"].sum() * minutes / 60)
    assert (day["pr"], day["coverage"]) == pytest.approx((0.8, 1))


@pytest.mark.parametrize("label", ["start", "end"])
def test_interval_that_changes_within_a_file(label, tmp_path):
    days = [(sunny_days(f"2025-06-{14 + index}", 1, minutes), minutes) for index, minutes in enumerate([15, 5, 60, 1])]
    data = pl.concat(
        day.with_columns(pl.col("Time") + timedelta(minutes=minutes * (label == "end"))) for day, minutes in days
    )
    plant = load(tmp_path, data, scada=[source(time={"label": label})])
    assert day_energy(plant) == pytest.approx([day["Power"].sum() * minutes / 60 for day, minutes in days])


def test_lost_rows_are_gaps_and_not_a_longer_interval(tmp_path):
    data = sunny_days(minutes=1).sample(fraction=0.95, seed=3).sort("Time")
    assert sum(day_energy(load(tmp_path, data))) == pytest.approx(data["Power"].sum() / 60)


def test_a_log_that_skips_many_steps_is_uneven(tmp_path):
    whole = sunny_days(minutes=1)
    plant = load(tmp_path, whole.sample(fraction=0.7, seed=3).sort("Time"))
    assert sum(day_energy(plant)) == pytest.approx(whole["Power"].sum() / 60, rel=0.002)
    assert "uneven_rows" in plant.findings["kind"]


@pytest.mark.parametrize("layout", ["two sources", "one sparse table", "one long table"])
@pytest.mark.parametrize(("fine", "coarse"), [("POA", "Power"), ("Power", "POA")])
def test_sensors_with_different_intervals(layout, fine, coarse, tmp_path):
    minutes = sunny_days(minutes=1)
    hours = minutes.group_by_dynamic("Time", every="1h").agg(pl.col(coarse).mean())
    quick = minutes.select("Time", fine)
    if layout == "two sources":
        scada = [source(f"{name}.csv", channels={name.lower(): CHANNELS[name.lower()]}) for name in (fine, coarse)]
        plant = load(tmp_path, {f"{fine}.csv": quick, f"{coarse}.csv": hours}, scada=scada)
    elif layout == "one sparse table":
        plant = load(tmp_path, quick.join(hours, on="Time", how="left"))
    else:
        long = pl.concat(part.unpivot(index="Time", variable_name="Tag") for part in (quick, hours))
        plant = load(tmp_path, long, scada=[source(pivot="Tag")])
    assert day_energy(plant) == pytest.approx([minutes["Power"].sum() / 180] * 3)
    assert plant.performance()["pr"].to_list() == pytest.approx([0.8] * 5)
    assert plant.findings.is_empty()


def test_a_file_of_one_row_takes_its_sources_interval(tmp_path):
    assert starts(load(tmp_path, {"data1.csv": DATA[:-1], "data2.csv": DATA[-1:]})) == DATA["Time"].to_list()
    with pytest.raises(InputError, match=r"Set time\.interval"):
        load(tmp_path / "alone", DATA[:1])


def test_uneven_samples_are_averaged(tmp_path):
    data = sunny_days(days=1, minutes=1 / 6).sample(fraction=0.1, seed=2).sort("Time")
    data = data.with_columns(pl.col("Time") + pl.duration(seconds=pl.int_range(pl.len()) * 7 % 10))
    assert day_energy(load(tmp_path, data)) == pytest.approx([DATA["Power"].sum() / 12], rel=0.005)
    assert day_energy(load(tmp_path, data, scada=[source(time={"interval": "15min"})])) == pytest.approx(
        [DATA["Power"].sum() / 12], rel=0.005
    )


@pytest.mark.parametrize(
    "stray", ["1970-01-01 00:00:05", "2099-12-31 23:59:00", "2000-01-01 00:00:00", "0001-01-01 00:00:00"]
)
def test_a_stray_date_is_left_out_and_told(stray, tmp_path):
    plant = load(tmp_path, spelt(str) + f"{stray};100;100\n")
    assert starts(plant) == DATA["Time"].to_list()
    assert stray[:10] in plant.findings.filter(kind="stray_dates")["message"].item()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            spelt(lambda t: f"{t};{t + timedelta(hours=7)}", header="Local;Other"),
            "more than one column could be the time",
        ),
        (spelt(str, header="Time (UTC)"), r"time\.timezone"),
        (spelt(lambda t: f"{t} IST"), 'zone "IST"'),
        (spelt(lambda t: f"{t:%Y-%m-%d %I:%M}"), "lost AM and PM"),
        (spelt(lambda t: f"{t:%Y-%m-%d}", sunny_days(days=20, minutes=1440)), "1 days apart"),
        (spelt(lambda t: f"{t:%d/%m/%Y %H:%M}" if t.day < 15 else f"{t:%m/%d/%Y %H:%M}"), "no one date order fits"),
        (spelt(lambda t: f"{t:%H:%M}"), "but no date"),
        (spelt(lambda t: f"{t:%y%m%d%H%M}"), "two-digit year"),
    ],
    ids=[
        "two clocks",
        "utc in the name",
        "foreign zone",
        "no am or pm",
        "daily",
        "mixed order",
        "no date",
        "short year",
    ],
)
def test_doubtful_clocks_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, zone="America/Denver")
