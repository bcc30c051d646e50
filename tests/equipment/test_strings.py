import io

import openpyxl
import polars as pl
import pytest

GOOD = {
    "modules": 20,
    "poa": 1000,
    "t_module": 25,
    "voc_v": 1000,
    "isc_a": 10,
    "insulation_mohm": 200,
    "test_voltage_v": 1000,
}


def sheet(*changes, count=5, separator=";", **shared):
    """The first strings have `changes`."""
    rows = [{"string": f"S{n + 1}", **GOOD, **shared, **(changes[n] if n < len(changes) else {})} for n in range(count)]
    lines = [list(rows[0]), *([row.get(name, "") for name in rows[0]] for row in rows)]
    return {"strings": "".join(separator.join(map(str, line)) + "\n" for line in lines)}


@pytest.mark.parametrize(
    ("test", "column", "passes", "fails"),
    [
        ("voc", "voc_v", 950, 949),
        ("voc", "voc_v", 1050, 1051),
        ("isc", "isc_a", 9.5, 9.49),
        ("isc", "isc_a", 10.5, 10.51),
        ("insulation", "insulation_mohm", 1, 0.99),
        ("insulation", "insulation_mohm", ">999", "<0,1"),
        ("insulation", "insulation_mohm", "1,2 GΩ", "600 kΩ"),
        ("insulation", "insulation_mohm", "OL", "fail"),
        ("wet_insulation", "wet_insulation_mohm", 1, 0.99),
        ("continuity", "continuity_ohm", 1, 1.01),
        ("continuity", "continuity_ohm", "OK", "OL"),
        ("continuity", "continuity_ohm", "250 mΩ", ">20"),
        ("combiner", "combiner_v", -15, 15.1),
        ("blocking_diode", "diode_v", 0.5, 0.49),
        ("blocking_diode", "diode_v", 1.65, 1.66),
        ("polarity", "polarity", "ok", "Reversed"),
    ],
)
def test_both_sides_of_each_limit(field, test, column, passes, fails):
    assert field(sheet({column: passes})).verdict(test) == "pass"
    assert field(sheet({column: fails})).failed == {(test, "S1")}


@pytest.mark.parametrize(("amps", "verdict"), [(9.0, "pass"), (8.99, "fail")])
def test_strings_that_agree_are_still_held_to_the_datasheet(field, amps, verdict):
    assert field(sheet(isc_a=amps)).verdict("isc") == verdict


def test_operating_current_stands_in(field):
    done = field(sheet({"imp_a": 8.9}, isc_a="", imp_a=9.5))
    assert done.failed == {("operating_current", "S1")} and "isc" not in done.checks["test"]


@pytest.mark.parametrize(
    ("modules", "volts", "mohm", "verdict"),
    [
        (1, 250, 0.5, "pass"), (1, 250, 0.49, "fail"), (2, 250, 5, "invalid"), (2, 500, 0.9, "fail"),
        (8, 500, 1, "pass"), (9, 500, 50, "invalid"), (9, 1500, 50, "pass"), (9, "", 50, "invalid"),
        (9, 1000, "OK", "invalid"), (9, 1000, ">0.5", "invalid"), (9, 1000, "-", "missing"),
    ],
)  # fmt: skip
def test_insulation_by_table_3(field, modules, volts, mohm, verdict):
    done = field(sheet({"modules": modules, "voc_v": 50 * modules, "test_voltage_v": volts, "insulation_mohm": mohm}))
    assert done.verdict("insulation") == verdict


def test_conditions_and_string_length_are_allowed_for(field):
    # 18 × 50 V × (1 − 0.003 × 40 + 0.04 ln 0.5), and 10 A × 0.5 × (1 + 0.0005 × 40)
    done = field(sheet({"modules": 18, "t_module": 65, "poa": 500, "voc_v": 767, "isc_a": 5.1}))
    assert not done.failed
    assert "datasheet 767.0 V" in done.check("voc")["limit_text"] and "5.10 A" in done.check("isc")["limit_text"]


@pytest.mark.parametrize("changes", [{"voc_v": -1000, "isc_a": -10}, {"combiner_v": 2000}])
def test_a_reversed_string_fails_polarity_only(field, changes):
    assert field(sheet(changes, combiner_v=2)).failed == {("polarity", "S1")}


def test_bad_strings_do_not_fail_their_sisters(field):
    done = field(sheet({"voc_v": 0, "isc_a": 0}, {"voc_v": 900}, {"voc_v": 900}, {"voc_v": 900}))
    assert done.failed == {("isc", "S1"), *(("voc", f"S{n}") for n in (1, 2, 3, 4))}
    assert "open" in done.check("voc")["note"] and done.verdict("polarity") == "missing"
    assert "about two modules short, or one module reversed" in done.check("voc", "S2")["note"]


def test_a_module_short_within_the_limit_warns(field):
    done = field(sheet({"voc_v": 1350}, modules=28, voc_v=1400))
    assert not done.failed and "about one module short" in done.check("module_count")["note"]


def test_without_a_datasheet_sisters_decide_and_alone_nothing_does(field):
    assert field(sheet({"voc_v": 940}), module={}).failed == {("voc", "S1")}
    assert field(sheet(count=1), module={}).verdict("voc") == "invalid"
    assert field(sheet({"voc_v": ""})).verdict("voc") == "missing"
    assert field(sheet({"poa": ""})).verdict("isc") == "invalid"


def test_limits_are_settings(field):
    assert field(sheet({"voc_v": 965}), limits={"voc_pct": 3}).verdict("voc") == "fail"


def test_a_sheet_as_a_technician_types_it(field):
    text = (
        "String test record;;;;;\nDate: 05.05.2025;;;;;\n\n"
        "Box;String No.;Modules;Voc [V];Polarity;Riso (GΩ);Test voltage (V);T module (°F)\n"
        "CB1;1;20;998,5;OK;>2;1000;77\n;2;;1001,2;ok;0,0004;;\nCB2;1;;1000;✓;1,5;;\n\nTested by: site crew\n"
    )
    done = field({"strings": text.encode("utf-16")})
    assert not done.errors and done.failed == {("insulation", "CB1 2")}
    assert done.checks.filter(verdict="pass").height == 8 and done.check("insulation", "CB2 1")["value"] == 1500


def test_a_workbook_with_a_sheet_for_each_box(field):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    for box in "AB":
        page = book.create_sheet(box)
        page.append(["string", *GOOD])
        for number in (1, 2):
            page.append(
                [
                    f"{box}{number}",
                    *(GOOD | {"insulation_mohm": 0.125 if box + str(number) == "B2" else ">999"}).values(),
                ]
            )
    book.save(content)
    done = field({"strings": content.getvalue()})
    assert done.failed == {("insulation", "B2")} and done.checks.filter(test="voc").height == 4


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (sheet({}, {"string": "S1"}), "on line 2 and on line 3"),
        (sheet({"voc_v": "1O00", "isc_a": "9..9"}), "is no reading"),
        (sheet({"isc_a": 100}), "far too high"),
        (sheet({"string": ""}), "Line 2 has readings but no string"),
        (sheet({"t_module": 298}), 't_module is "298"'),
        (sheet({"modules": "2O"}), 'modules is "2O"'),
        (sheet({"test_voltage_v": "1OOO"}), 'test_voltage_v is "1OOO"'),
        (sheet({"voc_v": "998,5"}, separator=","), "Line 2 is cut short or has too many cells"),
    ],
)
def test_a_typing_error_spoils_only_its_own_row(field, bad, message):
    done = field(bad, modules_per_string=20, strings={"test_voltage_v": 1000})
    spoilt = done.checks.filter(pl.col("verdict") != "pass")
    assert not done.errors and not done.failed and spoilt["item"].n_unique() == 1
    assert message in " ".join(spoilt["note"]) and done.checks.filter(item="S5").height == 4


def test_a_bad_sheet_is_missing_and_the_others_stand(field):
    done = field({"strings": "name,volts\nS1,700\n", "continuity": "conductor,continuity\nframes,OK\n"})
    assert "no column for string" in done.errors and "strings.csv" in done.errors
    assert done.checks.select("test", "verdict").rows() == [("sheets", "missing"), ("continuity", "pass")]


@pytest.mark.parametrize(
    ("t_module", "volts", "verdict"), [(66, 390, "invalid"), (25, 390, "pass"), ("", 390, "invalid"), ("", 300, "pass")]
)
def test_the_test_voltage_follows_voc_at_stc(field, t_module, volts, verdict):
    # 390 V at 66 °C is 445 V at STC, and 1.25 times that is above 500 V.
    assert field(sheet(modules="", t_module=t_module, voc_v=volts, test_voltage_v=500)).verdict("insulation") == verdict


@pytest.mark.parametrize(
    ("text", "test", "verdicts"),
    [
        ("string,Insulation (Megohm),test_voltage|S1,0.2,1000|S2,200,1000", "insulation", "fail pass"),
        ("string,Continuity (milliohm)|S1,200|S2,2.5 MΩ", "continuity", "pass fail"),
        ("string,Riso+ (MΩ),Riso- (MΩ),test_voltage|S1,200,,1000|S2,200,0.2,1000", "insulation", "missing fail"),
        ("string,insulation_pos,test_voltage|S1,200,1000", "insulation", "missing"),
        ("string,polarity|INV1:S1,reversed|INV1:S2,OK|Total,", "polarity", "fail pass"),
        ("string,voc,combiner|S1,-1000,ref|S2,1000,2000", "polarity", "fail pass"),
        ("string,polarity,voc|S1,+,1000|S2,-,1000|S3,,1000", "polarity", "pass fail missing"),
        ("string,polarity,voc|S1,OK,1000|S2,–,1000", "polarity", "pass invalid"),
        ("string,combiner|S1,ref|S2,ref", "combiner", "invalid invalid"),
        ("box,string,isc|E,1,9|,2,9|,3,7|,4,9|W,1,7|,2,7|,3,7", "isc", "pass pass fail pass pass pass pass"),
        ("roof,string,isc|E,1,9|W,2,7|E,3,9|W,4,7|E,5,9|W,6,7", "isc", "pass pass pass pass pass pass"),
        ("box,string,isc|A,1,9|A,2,9|B,3,9|B,4,7|C,5,6|C,6,6|D,7,9", "isc", "pass pass pass fail invalid invalid pass"),
        ("string,isc|S1,9.8|S2,98.1|S3,9.8|S4,9.8|S5,8", "isc", "pass invalid pass pass fail"),
        ("box,string,poa,t_module,isc|A,1,900,25,9|,2,,,9|B,3,500,25,5|,4,,,4", "isc", "pass pass pass fail"),
        ("string,polarity|Inverter 1,|S1,OK|Inverter 2,|S1,OK|S2,", "polarity", "pass pass missing"),
        ("string,riso,test_voltage|S1,9,1 kV|S2,9,''|S3,9,500|S4,9,''", "insulation", "pass pass invalid invalid"),
        ("string,polarity,Result|S1,OK,PASS|S2,OK,FAIL|S3,OK,see photo", "string_result", "fail warn"),
        ("string,isc|S1,0.01|S2,0.01|S3,0.01", "isc", "fail fail fail"),
        ("string,isc|S1,9|S2,9|S3,0|S4,0", "isc", "invalid invalid fail fail"),
        ("string,modules,voc|S1,20,500|S2,20,500|S3,20,500", "voc", "invalid invalid invalid"),
        ("string,modules,voc,t_module|S1,18,900,25|S2,,1000,25|S3,,900,25", "voc", "pass pass fail"),
    ],
)
def test_sloppy_sheets_pass_nothing_without_evidence(field, text, test, verdicts):
    done = field({"strings": text.replace("|", "\n") + "\n"}, modules_per_string=20)
    assert done.checks.filter(test=test)["verdict"].to_list() == verdicts.split()
