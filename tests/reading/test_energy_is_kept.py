"""One known day, written in many forms, has the same energy or is refused. Nothing but InputError leaves a parser."""

import tempfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pvfleet import InputError
from pvfleet.readers.draft.source import draft_source
from pvfleet.readers.scada.file import read_scada_file
from pvfleet.readers.scada.summary import Assumptions
from pvfleet.readers.tables.files import read_tables
from pvfleet.schemas.expression import parse_condition
from pvfleet.schemas.sources import FileFormat, Source
from pvfleet.schemas.zones import rules, zone_named
from support import DC_KW, as_csv, load, source, sunny_days

seeded = settings(derandomize=True, deadline=None, database=None)
PEAK_KW, MIDNIGHT = 1500.0, datetime(2025, 6, 14, tzinfo=UTC)
ENERGY = PEAK_KW * 24 / np.pi


def made_by(seconds):
    """The energy since midnight, of power that is a half sine from 06:00 to 18:00."""
    return ENERGY * (1 - np.cos(np.pi * np.clip(seconds / 3600 - 6, 0, 12) / 12)) / 2


def day_of(plant):
    return plant.performance().filter(period="year").row(0, named=True)


@pytest.mark.parametrize("was_running", [True, False])
def test_zeros_are_an_outage_only_if_the_counter_stood_still(was_running, tmp_path):
    is_zero = pl.int_range(pl.len()).is_between(136, 151)
    made = pl.col("Power") * (~is_zero | was_running)
    total = 900 + (made.cum_sum() - made) / 4
    days = sunny_days()
    rows = days.with_columns(Power=made * ~is_zero, Total=total * ~is_zero)
    channels = {
        "power": {"columns": "Power", "unit": "kW"},
        "energy": {"columns": "Total", "unit": "kWh", "kind": "counter"},
        "poa": {"columns": "POA"},
    }
    plant = load(tmp_path, as_csv(rows), scada=[source(channels=channels)])
    assert day_of(plant)["energy_kwh"] == pytest.approx(days.select(made.sum() / 4).item())
    assert ("plant_down" in plant.findings["kind"]) != was_running


@st.composite
def edges(draw):
    """The seconds since midnight at which records begin and end."""
    rng, kind = (
        np.random.default_rng(draw(st.integers(0, 99))),
        draw(st.sampled_from(["even", "multiples", "free", "any"])),
    )
    if kind == "even":
        return np.arange(0, 86401, draw(st.sampled_from([60, 300, 420, 600, 900, 1800, 3600])))
    steps = {
        "multiples": 120 * rng.integers(1, 8, 999),
        "free": rng.integers(123, 134, 999),
        "any": rng.integers(30, 1200, 999),
    }
    own = np.append(0, steps[kind].cumsum()) + draw(st.integers(0, 59))
    return own[own <= 86400]


SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%Y_%m_%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S%z",
]


@settings(seeded, max_examples=60)
@given(
    edges(),
    st.sampled_from(["start", "end"]),
    st.sampled_from(["power", "interval", "counter"]),
    st.sampled_from(["UTC", "Europe/Berlin", "America/Vancouver", "UTC+9:30", "UTC-3:30"]),
    st.sampled_from(SPELLINGS),
    st.sampled_from([(",", "{:.3f}", "."), (";", "{:.2f}", ","), ("\t", "{:,.2f}", "."), (";", "{:.7e}", ".")]),
    st.sampled_from([1, 1000]),
    st.sampled_from([None, None, "15min"]),
)
def test_one_day_in_many_forms(edges, label, kind, zone, spelling, numbers, scale, interval):
    stamps, amounts = edges[:-1] if label == "start" else edges[1:], np.diff(made_by(edges))
    values = {"power": amounts / np.diff(edges) * 3600, "interval": amounts, "counter": 5e4 + made_by(stamps)}[kind]
    separator, form, mark = numbers
    lines = [
        f"{(MIDNIGHT + timedelta(seconds=int(stamp))).astimezone(rules(zone_named(zone))):{spelling}}{separator}"
        + form.format(value * scale).replace(".", mark)
        for stamp, value in zip(stamps, values, strict=True)
    ]
    unit = ("kW" if scale == 1 else "W") + "h" * (kind != "power")
    channel = {"power": {"columns": "Out"}} if kind == "power" else {"energy": {"columns": "Out", "kind": kind}}
    time = {"label": label, "timezone": zone} | ({"interval": interval} if interval else {})
    with tempfile.TemporaryDirectory() as folder:
        text = "\n".join([f"Time{separator}Out [{unit}]", *lines, ""])
        plant = load(Path(folder), text, scada=[source(channels=channel, time=time)])
        assert day_of(plant)["energy_kwh"] == pytest.approx(ENERGY, rel=0.002)


def test_a_blank_among_uneven_rows_is_not_bridged(tmp_path):
    stamps = np.append(0, np.tile([120, 600, 240, 840], 48).cumsum())
    power = pl.Series(np.diff(made_by(stamps)) / np.diff(stamps) * 3600).scatter(97, None)
    data = pl.DataFrame(
        {"Time": [datetime(2025, 6, 14) + timedelta(seconds=int(s)) for s in stamps[:-1]], "Power": power}
    )
    plant = load(tmp_path, data, scada=[source(channels={"power": {"columns": "Power", "unit": "kW"}})])
    assert day_of(plant)["energy_kwh"] == pytest.approx(ENERGY - np.diff(made_by(stamps))[97], rel=1e-5)
    assert "uneven_rows" in plant.findings["kind"]


DAYS = sunny_days("2025-05-20", 30).with_columns(Total=9e4 + pl.col("Power").cum_sum().shift(1, fill_value=0) / 4)
TOTAL, COUNTER = DAYS["Power"].sum() / 4, {"energy": {"columns": "Total", "unit": "kWh", "kind": "counter"}}
POA, POWER = {"poa": {"columns": "POA"}}, {"power": {"columns": "Power", "unit": "kW"}}
GAP = pl.col("Time").is_between(datetime(2025, 5, 27, 10), datetime(2025, 6, 5, 14))


@pytest.mark.parametrize("channels", [COUNTER | POA, COUNTER | POWER | POA, COUNTER])
def test_a_counter_gives_the_energy_of_a_gap_across_months(channels, tmp_path):
    plant = load(tmp_path, DAYS.filter(~GAP), scada=[source(channels=channels)])
    row, may = day_of(plant), plant.performance().filter(period="month").row(0, named=True)
    assert row["energy_kwh"] == pytest.approx(TOTAL)
    assert row["counter_energy_kwh"] == pytest.approx(DAYS.filter(GAP)["Power"].sum() / 4, rel=0.005)
    assert may["energy_kwh"] == pytest.approx(TOTAL * 12 / 30, rel=0.01)
    assert row["pr"] == (pytest.approx(0.8, abs=1e-4) if "poa" in channels else None)


def test_a_counter_that_is_reset_each_day_gives_no_energy_across_days(tmp_path):
    data = DAYS.with_columns(pl.col("Total") - pl.col("Total").min().over(pl.col("Time").dt.date()))
    days = load(tmp_path, data.filter(~GAP), scada=[source(channels=COUNTER)]).performance().filter(period="day")
    assert not days["counter_energy_kwh"].sum()
    assert days.filter(pl.col("period_start") == datetime(2025, 6, 1).date())["energy_coverage"].item() == 0


@pytest.mark.parametrize("kind", ["counter", "interval"])
def test_energy_fills_the_gaps_of_power_and_checks_it(kind, tmp_path):
    data = DAYS.with_columns(pl.when(~GAP).then("Power"), **{} if kind == "counter" else {"Total": pl.col("Power") / 4})
    for gain in (1, 1.1):
        channels = POWER | POA | {"energy": COUNTER["energy"] | {"kind": kind, "scale": gain}}
        plant = load(tmp_path, data, scada=[source(channels=channels)])
        assert ("energy_mismatch" in plant.findings["kind"]) == (gain != 1)
        assert gain != 1 or day_of(plant)["energy_kwh"] == pytest.approx(TOTAL)


@pytest.mark.parametrize(("size", "readings"), [(-300, 1), (-5000, 1), (-900, 2), (2000, 1)])
def test_a_counter_that_dips(size, readings, tmp_path):
    wrong = pl.int_range(pl.len()).mod(96 * 3 + 7).is_between(40, 39 + readings)
    plant = load(tmp_path, DAYS.with_columns(pl.col("Total") + size * wrong), scada=[source(channels=COUNTER | POA)])
    assert (day_of(plant)["energy_kwh"], day_of(plant)["pr"]) == pytest.approx((TOTAL, 0.8), rel=2e-4)
    assert plant.losses()["outage_kwh"].sum() < 1e-4 * TOTAL


def test_a_counter_in_whole_kwh_leaves_nothing_unexplained(tmp_path):
    data = DAYS.with_columns((pl.col("Total") * 8 / DC_KW).floor())
    plant = load(tmp_path, data, system={"dc_kw": 8}, scada=[source(channels=COUNTER | POA)])
    assert abs(plant.losses()["unexplained_kwh"].sum()) < 0.02 * TOTAL * 8 / DC_KW


@pytest.mark.parametrize(("channel", "share"), [("inverter_power", 0.75), ("power", 0)])
def test_only_inverters_sum_in_part(channel, share, tmp_path):
    data = DAYS.with_columns(**{f"Part {n}": pl.when(~GAP | (n > 0)).then(pl.col("Power") / 4) for n in range(4)})
    plant = load(tmp_path, data, scada=[source(channels=POA | {channel: {"columns": "Part *", "unit": "kW"}})])
    row, in_gap = day_of(plant), DAYS.filter(GAP)["Power"].sum() / 4
    assert (row["energy_kwh"], row["pr"]) == pytest.approx((TOTAL - (1 - share) * in_gap, 0.8))
    assert (row["partial_energy_kwh"] or 0) == pytest.approx(share * in_gap)
    assert plant.performance().filter(period="day")["energy_coverage"].min() == share


@pytest.mark.parametrize("site", [{}, {"latitude": 40, "longitude": 0}])
def test_a_complete_file_of_power_alone_is_complete(site, tmp_path):
    guarantees = {"g": {"metric": "energy_kwh", "min": TOTAL - 1, "start": "2025-05-20", "end": "2025-06-18"}}
    plant = load(tmp_path, DAYS, site={"timezone": "UTC"} | site, scada=[source(channels=POWER)], guarantees=guarantees)
    assert plant.guarantees().select("verdict", "daylight_coverage").row(0) == ("pass", 1)


SAMPLE = as_csv(DAYS.slice(30, 14)).encode()
PIECES = [b"\0", b'"', b"\n", b"\r", b",", b";", b"\t", b" ", b"\xff", b"-", b":", b"_", b"9" * 25, b"1e999", b"24:00"]
PIECES += [b" DST", b"+25:00", b"Z", b"PK\x03\x04", b"0000", b"[kWh]", b"\xef\xbb\xbf", "٣".encode(), b"Time", b"nan"]


@st.composite
def mangled(draw):
    data = SAMPLE
    for _ in range(draw(st.integers(1, 5))):
        piece, at = draw(st.sampled_from(PIECES) | st.binary(max_size=3)), draw(st.integers(0, len(data)))
        if draw(st.booleans()):
            data = data[:at] + piece + data[at + draw(st.sampled_from([0, 1, 5, 40, 999])) :]
        else:
            data = data.replace(
                draw(st.sampled_from([b",", b"-", b":", b" ", b".", b"0", b"2025", b"\n", b"00"])), piece
            )
    return data


@settings(seeded, max_examples=600)
@given(
    mangled() | st.binary(max_size=200),
    st.sampled_from([POWER | POA, COUNTER]),
    st.sampled_from([{}, {"interval": "5min"}]),
)
def test_only_input_errors_leave_the_readers(data, channels, time):
    with suppress(InputError):
        read_scada_file(
            "2025-06-14.csv",
            data,
            Source(**source(channels=channels, time=time)),
            "Europe/Berlin",
            Assumptions(interval=0),
        )
    with suppress(InputError):
        draft_source(next(read_tables(data, FileFormat(), ["column 1"])), "export.csv", None, None, "plant")


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@settings(seeded, max_examples=300)
@given(
    st.lists(st.sampled_from([*"()<>+-*/,. 019e", "**", "wind", "abs", "and", "not", "min", "\0", "1e999", "é"])).map(
        "".join
    )
)
def test_only_value_errors_leave_the_parsers_of_settings(text):
    """Pydantic turns these into the plant file's InputError."""
    for parse in (parse_condition, zone_named):
        with suppress(ValueError):
            parse(text)


@pytest.mark.parametrize("label", ["start", "end"])
@pytest.mark.parametrize(
    "steps", [(15, 15, 15), (15, 1, 1), (1, 1, 15), (15, 15, 1), (1, 5, 1), (5, 60, 15), (60, 1, 1)], ids=str
)
def test_a_column_may_change_its_interval_while_the_rows_keep_theirs(steps, label, tmp_path):
    rows, minute = sunny_days(minutes=1), pl.int_range(pl.len())
    step = pl.lit(pl.Series(steps)).gather(minute // 1440)
    is_logged = (minute + (label == "end")) % step == 0
    logged = rows.with_columns(
        pl.when(is_logged).then(pl.col("Power").mean().over(minute - minute % step)).alias("Power"),
        pl.col("Time") + timedelta(minutes=label == "end"),
    )
    plant = load(tmp_path, logged, scada=[source(time={"label": label})])
    assert (day_of(plant)["energy_kwh"], day_of(plant)["pr"]) == pytest.approx((rows["Power"].sum() / 60, 0.8))
    assert plant.performance().filter(period="day")["energy_coverage"].to_list() == [1, 1, 1]


def test_cells_that_are_lost_at_random_stay_gaps_and_are_told(tmp_path):
    rows = sunny_days(minutes=1)
    is_kept = pl.Series(np.random.default_rng(0).random(rows.height) > 0.3)
    plant = load(tmp_path, rows.with_columns(pl.when(is_kept).then("Power").alias("Power")))
    assert day_of(plant)["energy_kwh"] == pytest.approx(rows.filter(is_kept)["Power"].sum() / 60)
    told = plant.findings.filter(kind="gap")["message"].item()
    assert float(told.removeprefix("Short gaps add up to ").split()[0]) == pytest.approx(30, abs=3)


@pytest.mark.parametrize(("copies", "seconds", "said"), [(1, 15, "are added up"), (3, 60, "counts once")])
def test_energy_of_rows_that_share_a_stamp(copies, seconds, said, tmp_path):
    """Four rows a minute whose stamps lost their seconds, or a row a minute that was exported three times."""
    edges = np.arange(0, 86400 + 1, seconds)
    rows = pl.DataFrame(
        {"Time": [MIDNIGHT + timedelta(seconds=int(edge)) for edge in edges[:-1]], "E": np.diff(made_by(edges))}
    )
    text = as_csv(pl.concat([rows] * copies).sort("Time"), datetime_format="%Y-%m-%d %H:%M")
    channels = {"energy": {"columns": "E", "unit": "kWh", "kind": "interval"}}
    plant = load(tmp_path, text, scada=[source(channels=channels, time={"interval": "1min"})])
    assert day_of(plant)["energy_kwh"] == pytest.approx(ENERGY, rel=1e-6)
    assert said in plant.findings.filter(kind="uneven_rows")["message"].item()


def readings_of(text, channels, **time):
    settings = Source.model_validate(source(channels=channels, time=time))
    return read_scada_file("data.csv", text.encode(), settings, "UTC", Assumptions()).readings


def test_status_codes_that_share_a_stamp_are_not_averaged():
    text = "Time,S\n" + "".join(f"2025-06-14 12:0{minute},{code}\n" for minute in range(5) for code in (2, 4, 4, 2))
    assert readings_of(text, {"inverter_status": {"columns": "S"}}, interval="1min")[:, -1].to_list() == [2] * 5


@pytest.mark.parametrize(
    ("channel", "unit", "read"),
    [("inverter_status", {}, 9999), ("dc_current", {"unit": "mA"}, 9.999), ("dc_current", {}, None), ("poa", {}, None)],
)
def test_9999_is_a_reading_only_where_it_can_be_one(channel, unit, read):
    text = "Time,X\n" + "".join(f"2025-06-14 12:0{minute},{9999 if minute == 2 else 5}\n" for minute in range(5))
    rows = readings_of(text, {channel: {"columns": "X", **unit}}).filter(pl.col("time").dt.minute() == 2)
    assert rows[:, -1].to_list() == ([pytest.approx(read)] if read else [])


@pytest.mark.parametrize(
    ("cell", "read"),
    [("1.5e3", 1500), (" 12.5 ", 12.5), ('"1,234.5"', 1234.5), ("NaN", None), ("inf", None), ("1.5.2", None)],
)
def test_one_odd_cell_among_bare_numbers(cell, read):
    text = "Time,P\n" + "".join(f"2025-06-14 12:0{minute},{cell if minute == 2 else 5.25}\n" for minute in range(5))
    power = readings_of(text, {"power": {"columns": "P", "unit": "kW"}})[:, -1]
    assert power.to_list() == [5.25, 5.25, *([read] if read else []), 5.25, 5.25]
