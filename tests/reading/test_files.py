"""An ordinary file gives the same readings as a clean one; an ambiguous one names the setting that settles it."""

import gzip
from datetime import timedelta

import polars as pl
import pytest
from file_forms import BODY, CLEAN, DATA, HEADER, NOON, TABLE, numbers_as, parquet, with_row, xls, xlsx, zipped

from pvfleet import InputError
from support import CHANNELS, as_csv, load, source, sunny_days


def assert_same(plant, data=DATA):
    assert plant.records["time"].dt.replace_time_zone(None).to_list() == data["Time"].to_list()
    assert plant.records["power"].to_list() == pytest.approx(data["Power"].to_list())
    assert plant.records["poa"].to_list() == pytest.approx(data["POA"].to_list())


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf twice": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "all quoted": as_csv(DATA, quote_style="always"),
    "decimal comma": as_csv(DATA, separator=";", decimal_comma=True),
    "quoted decimal comma": numbers_as(lambda x: f'"{x}"'.replace(".", ","), ","),
    "thousands comma": numbers_as(lambda x: f'"{x:,.2f}"', ","),
    "thousands point": numbers_as(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), ";"),
    "thousands space": numbers_as(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "\u202f"), ";"),
    "thousands apostrophe": numbers_as(lambda x: f"{x:_.2f}".replace("_", "'"), ";"),
    "exponents": numbers_as(lambda x: f"{x:.8E}", ","),
    "titles": "Solar Power report\nExported,2025-06-20 10:00\n\n" + CLEAN,
    "title touching the header": "Plant,POA Park\nFrom,2025-06-14\nTo,2025-06-16\n" + CLEAN,
    "date alone above": "Report\n2025-06-20 10:00:00\n" + CLEAN,
    "comments": "# logger 7, firmware 1.2\n# units: kW, W/m2\n" + CLEAN,
    "units row": HEADER + "\n,kW,W/m²\n" + BODY,
    "footer": CLEAN + "\nTotal,30182.4,18864\nMade by Portal, version 3, all rights reserved, 2025\n",
    "footer as wide as the data": CLEAN + "Sum,30182.4,18864\n",
    "repeated header": as_csv(DATA[:100]) + as_csv(DATA[100:]),
    "blank rows": CLEAN.replace("00:00:00,0.0,0.0\n", "00:00:00,0.0,0.0\n\n,,\n"),
    "case and spaces": " TIME , power ,Poa\xa0\n" + BODY,
    "unit in the name": "Time,Power [kW],POA (W/m²)\n" + BODY,
    "header over two lines in a cell": 'Time,"Power\n[kW]","POA\n[W/m2]"\n' + BODY,
    "row numbers first": as_csv(DATA.with_row_index("#")),
    "time last": as_csv(DATA.select("POA", "Power", "Time")),
    "a text column": as_csv(DATA.with_columns(Note=pl.lit('ok, "fine"'))),
    "newest first": as_csv(DATA.reverse()),
    "shuffled": as_csv(DATA.sample(fraction=1, shuffle=True, seed=1)),
    "rows twice": CLEAN + BODY,
    "toa5": '"TOA5","POA","CR1000","1"\n"TIMESTAMP","Power","POA"\n"TS","kW","W/m^2"\n"","Avg","Avg"\n' + BODY,
    "gzip": gzip.compress(CLEAN.encode()),
    "zip of parts": zipped({"a.csv": as_csv(DATA[:99]), "b.csv": as_csv(DATA[99:]), "readme.txt": "Hello,\nsee you"}),
    "parquet": parquet(DATA),
    "parquet with a zone": parquet(
        DATA.with_columns(pl.col("Time").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"))
    ),
    "parquet of text": parquet(DATA.cast(pl.String)),
    "xlsx": xlsx({"data": TABLE}),
    "xlsx with a cover and margins": xlsx(
        {"cover": [["Report"], ["Plant", "X"]], "data": [["Title"], [], *TABLE]}, 2, 1
    ),
    "xlsx with a sheet per day": xlsx(
        {str(day): [DATA.columns, *DATA[96 * day : 96 * day + 96].rows()] for day in range(3)}
    ),
    "xlsx with date and time apart": xlsx(
        {"d": [["Date", *DATA.columns], *((t.date(), f"{t:%H:%M}", *r) for t, *r in DATA.rows())]}
    ),
    "xls": xls(DATA),
    "zipped xlsx": zipped({"a.xlsx": xlsx({"data": TABLE})}),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_like_the_clean_file(form, tmp_path):
    plant = load(tmp_path, FORMS[form])
    assert_same(plant)
    assert plant.findings.is_empty()


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Einstrahlung Süd", "cp1252"),
        ("Освещённость", "cp1251"),
        ("日射量", "cp932"),
        ("Nasłonecznienie", "cp1250"),
        ("Süd", "mac_roman"),
    ],
)
def test_code_page_is_the_one_that_spells_the_declared_name(name, encoding, tmp_path):
    scada = [source(channels=CHANNELS | {"poa": {"columns": [name]}})]
    assert_same(load(tmp_path, CLEAN.replace("POA", name).encode(encoding), scada=scada))


@pytest.mark.parametrize(
    "cell", ["", "#N/A", "#DIV/0!", "NaN", "-", "inf", "Bad", "-999", "-9999.0", "-7999", "1.#QNAN", "3.4e38"]
)
def test_a_cell_without_a_reading_is_missing(cell, tmp_path):
    records = load(tmp_path, with_row(NOON, f"2025-06-14 12:00:00,{cell},900")).records
    assert records["power:Power"].is_null().arg_true().to_list() == [NOON]


def test_damage_deep_in_a_long_file(tmp_path):
    """Far below the rows that show the layout. One line is a cell short and one a cell long, so the total is right."""
    data = sunny_days(days=14, minutes=1)
    lines, noon = as_csv(data).splitlines(), 13 * 1440 + 720
    stamps = [line.split(",")[0] for line in lines[noon + 1 :]]
    lines[noon + 1] = f"{stamps[0]},NA,900"
    blank = load(tmp_path / "blank", "\n".join([*lines, ""])).records
    assert blank["power:Power"].is_null().arg_true().to_list() == [noon]

    lines[noon + 2 : noon + 4] = [f"{stamps[1]},1500", f"{stamps[2]},1,500,900"]
    plant = load(tmp_path / "slipped", "\n".join([*lines, ""]))
    assert plant.records.height == data.height - 1
    assert f"line {noon + 4}" in plant.findings.filter(kind="unreadable_data")["message"].item()


def test_own_missing_codes(tmp_path):
    plant = load(tmp_path, with_row(NOON, "2025-06-14 12:00:00,-1,E17"), scada=[source(missing_values=[-1, "E17"])])
    assert plant.records.height == DATA.height - 1
    assert plant.findings.is_empty()


@pytest.mark.parametrize(
    "last", ["2025-06-14 12:00:00,15", "2025-06-14 12:00:00,1519.2,94", "2025-06-14 12:0", "2025-06"]
)
def test_a_line_cut_off_by_the_logger_is_left_out(last, tmp_path):
    assert_same(load(tmp_path, as_csv(DATA[:NOON]) + last), DATA[:NOON])


@pytest.mark.parametrize("line", ["2025-06-14 12:00:00,152025-06-14 12:15:00,1500.1,940.2", "2025-13-45 12:00:00,1,1"])
def test_one_damaged_line_is_left_out_and_told(line, tmp_path):
    plant = load(tmp_path, with_row(NOON, line))
    assert_same(plant, DATA.filter(pl.int_range(pl.len()) != NOON))
    assert "line 50" in plant.findings.filter(kind="unreadable_data")["message"].item()


@pytest.mark.parametrize("spare", ["", ",Spare"])
def test_a_long_line_does_not_pass_because_another_is_short(spare, tmp_path):
    lines = [line + ",1" * bool(spare) for line in as_csv(DATA).splitlines()]
    lines[0], lines[1] = "Time,Power,POA" + spare, lines[1].rpartition(",")[0]
    lines[NOON + 1] = lines[NOON + 1].replace(",", ",7,", 1)
    plant = load(tmp_path, "\n".join([*lines, ""]))
    assert 7.0 not in plant.records["power"]
    assert "line 50" in plant.findings.filter(kind="unreadable_data")["message"].item()


def test_thousands_points_among_decimal_commas(tmp_path):
    data = DATA.with_columns(pl.col("Power").round())
    lines = [f"{time};{power:_.0f};{poa}".replace(".", ",").replace("_", ".") for time, power, poa in data.rows()]
    assert_same(load(tmp_path, "\n".join(["Time;Power;POA", *lines, ""])), data)


def test_numbers_that_could_be_either_need_the_setting(tmp_path):
    text = numbers_as(lambda x: f"{x:_.0f}".replace("_", "."), ";")
    with pytest.raises(InputError, match=r'line \d+, column "Power": "1.0\d\d".*Set decimal'):
        load(tmp_path, text)
    assert load(tmp_path, text, scada=[source(decimal=",")]).records["power"].max() == round(DATA["Power"].max())


@pytest.mark.parametrize(
    ("channel", "unit", "reading", "expected"),
    [
        ("power", "W", 1500, 1.5),
        ("power", "MW", 1.5, 1500),
        ("poa", "kW/m²", 0.8, 800),
        ("t_ambient", "°F", 77, 25),
        ("t_ambient", "K", 298.15, 25),
        ("wind", "mph", 10, 4.4704),
        ("wind", "km/h", 36, 10),
        ("wind", "knots", 10, 5.14444),
    ],
)
@pytest.mark.parametrize("where", ["plant file", "units row", "name", "cell"])
def test_units(channel, unit, reading, expected, where, tmp_path):
    header = {"units row": f"Time,X\n,{unit}", "name": f"Time,X [{unit}]"}.get(where, "Time,X")
    cell = f"{reading} {unit}" if where == "cell" else reading
    text = "\n".join([header, *(f"{time},{cell}" for time in DATA["Time"][:4]), ""])
    settings = {"columns": "X"} | ({"unit": unit} if where == "plant file" else {})
    records = load(tmp_path, text, scada=[source(channels={channel: settings})]).records
    assert records[channel].to_list() == pytest.approx([expected] * 4)


def test_declared_unit_wins_and_scale_flips_an_export_meter(tmp_path):
    text = as_csv(DATA.with_columns(pl.col("Power") * -500)).replace("POA\n", "POA\n,MW,W/m2\n")
    assert_same(
        load(
            tmp_path,
            text,
            scada=[source(channels=CHANNELS | {"power": {"columns": "Power", "unit": "W", "scale": -2}})],
        )
    )


def test_columns_move_appear_and_vanish(tmp_path):
    files = {
        "data1.csv": DATA[:96].rename({"POA": "POA 1"}),
        "data2.csv": DATA[96:192].select(
            pl.col("POA").alias("poa  2"), "Time", pl.col("POA").alias("poa 1"), POWER="Power"
        ),
        "data3.CSV": DATA[192:].rename({"POA": "POA 2", "Power": "Power (kW)"}),
        "data4.csv": HEADER + "\n",
        "data5.csv": "",
    }
    plant = load(tmp_path, files, scada=[source("data*.csv", channels=CHANNELS | {"poa": {"columns": "POA *"}})])
    assert_same(plant)
    assert sum(name.startswith("poa:") for name in plant.records.columns) == 2


def test_a_renamed_meter(tmp_path):
    files = {"data1.csv": DATA[:96], "data2.csv": DATA[96:].rename({"Power": "P_AC"})}
    power = {"columns": ["Power", "P_AC"], "unit": "kW"}
    assert "alternatives: true" in " ".join(
        load(tmp_path, files, scada=[source(channels=CHANNELS | {"power": power})]).findings["message"]
    )
    assert_same(load(tmp_path, files, scada=[source(channels=CHANNELS | {"power": power | {"alternatives": True}})]))


def test_a_replaced_logger(tmp_path):
    scada = [source("old.csv", end="2025-06-14"), source("new.csv", start="2025-06-15")]
    plant = load(tmp_path, {"old.csv": DATA[:120], "new.csv": DATA[90:]}, scada=scada)
    assert_same(plant)
    assert plant.findings.is_empty()


@pytest.mark.parametrize("pattern", ["Meter | P", "Meter", "M* | P | kW"])
def test_names_across_header_rows(pattern, tmp_path):
    text = ",Meter,Station,\nTime,P,POA,P\n,kW,W/m2,hPa\n" + BODY.replace("\n", ",1013\n")
    assert_same(
        load(
            tmp_path,
            text,
            scada=[source(channels={"power": {"columns": pattern}, "poa": {"columns": "Station | POA"}})],
        )
    )


def test_long_table_with_quality_and_unit_columns(tmp_path):
    long = DATA.with_columns(pl.col("Power") * 1000).unpivot(index="Time", variable_name="Tag", value_name="Value")
    long = long.with_columns(Quality=192, Unit=pl.col("Tag").replace({"Power": "W", "POA": "W/m2"}))
    assert_same(
        load(
            tmp_path,
            long,
            scada=[source(pivot="Tag", channels={"power": {"columns": "Power"}, "poa": {"columns": "POA"}})],
        )
    )


def test_long_table_of_devices(tmp_path):
    halves = [DATA.select("Time", Device=pl.lit(name), Power=pl.col("Power") / 2) for name in ("A", "B")]
    long = pl.concat([*halves, DATA.select("Time", "POA", Device=pl.lit("Met"))], how="diagonal").sort("Time")
    assert_same(load(tmp_path, long, scada=[source(pivot="Device")]))
    with pytest.raises(InputError, match="name that column in pivot"):
        load(tmp_path, pl.concat([DATA, DATA.with_columns(pl.col("Power") + 5)]))


@pytest.mark.parametrize(("rule", "factor"), [("last", 0.5), ("first", 1)])
def test_overlapping_files(rule, factor, tmp_path):
    corrected = DATA[NOON : NOON + 5].with_columns(pl.col("Power") / 2)
    plant = load(tmp_path, {"data.csv": DATA, "data-corrected.csv": corrected}, scada=[source(overlap=rule)])
    assert plant.records["power"][NOON] == DATA["Power"][NOON] * factor
    assert "5 interval(s) on 2025-06-14" in plant.findings.filter(kind="overlap_conflict")["message"].item()


def test_the_same_days_at_two_intervals_count_once(tmp_path):
    days = load(tmp_path, {"data5.csv": sunny_days(minutes=5), "data15.csv": DATA}).performance().filter(period="day")
    assert days["energy_kwh"].to_list() == pytest.approx([DATA["Power"].sum() / 12] * 3)


@pytest.mark.parametrize("label", ["start", "end"])
def test_counter_with_a_reset_and_a_dropout(label, tmp_path):
    total = (DATA["Power"] / 4).cum_sum() + 5000
    total = (total - total[100] * (pl.int_range(DATA.height, eager=True) >= 100)).scatter([200, 201], 0)
    # Each reading is stamped with the moment at which it was taken.
    readings = DATA.select(pl.col("Time") + timedelta(minutes=15), Yield=total)
    scada = [source(time={"label": label}, channels={"energy": {"columns": "Yield", "unit": "kWh", "kind": "counter"}})]
    records = load(tmp_path, readings, scada=scada).records.drop_nulls("power")
    both = records.select(Time=pl.col("time").dt.replace_time_zone(None), power="power").join(DATA, on="Time")
    assert both["power"].to_list() == pytest.approx(both["Power"].to_list())
    assert both["power"].sum() == pytest.approx(DATA["Power"].sum())


def test_energy_per_interval(tmp_path):
    channels = {"energy": {"columns": "E", "unit": "Wh", "kind": "interval"}, "poa": {"columns": "POA"}}
    assert_same(load(tmp_path, DATA.with_columns(E=pl.col("Power") * 250), scada=[source(channels=channels)]))


def test_irradiation_per_record(tmp_path):
    assert_same(load(tmp_path, DATA.with_columns(pl.col("POA") / 4).rename({"POA": "POA (Wh/m²)"})))


def test_a_power_logger_replaced_by_an_energy_logger(tmp_path):
    energy = {"energy": {"columns": "Power", "unit": "kWh", "kind": "interval"}, "poa": {"columns": "POA"}}
    scada = [source("old.csv", end="2025-06-14"), source("new.csv", start="2025-06-15", channels=energy)]
    assert_same(
        load(tmp_path, {"old.csv": DATA[:96], "new.csv": DATA[96:].with_columns(pl.col("Power") / 4)}, scada=scada)
    )


def test_files_of_different_intervals_that_disagree(tmp_path):
    files = {"data5.csv": sunny_days(minutes=5), "data15.csv": DATA.with_columns(pl.col("Power") * 0.9)}
    assert load(tmp_path, files).findings["kind"].to_list() == ["overlap_conflict"]
