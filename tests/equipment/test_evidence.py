"""A set of sheets that passes never does so once evidence that it needs is removed, blanked or garbled."""

import tempfile
from pathlib import Path

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from test_curves_and_harmonics import MODULE, curves, week

from pvfleet.methods.commissioning.checks import Check
from pvfleet.methods.commissioning.field_sheets import sheet_results
from pvfleet.methods.commissioning.questions import QUESTIONS
from pvfleet.methods.commissioning.requirements import what_is_missing
from pvfleet.readers.plant_file import load_plant
from pvfleet.readers.sheets.reader import SheetReader
from pvfleet.schemas.commissioning import HARMONIC_LIMITS
from support import write_plant

STRING = {"modules": 18, "poa": 1000, "t_module": 25, "polarity": "+", "combiner_v": 2, "voc_v": 891, "isc_a": 11.4}
STRING |= {"test_voltage_v": 1000, "insulation_pos_mohm": 200, "insulation_neg_mohm": 300, "diode_v": 0.8}
LEVELS = {f"{name}_l{n}": 2.0 if name == "thd" else 0.3 for name in HARMONIC_LIMITS for n in (1, 2, 3)}
SHEETS = {
    "strings": pl.DataFrame([{"string": f"S{n}", **STRING} for n in (1, 2, 3, 4)]),
    "continuity": pl.DataFrame({"conductor": ["Frames"], "continuity_ohm": [0.2]}),
    "checklists": pl.DataFrame([{"test": t, "item": i, "result": "OK"} for t, own in QUESTIONS.items() for i in own]),
    "iv_curves": curves()["iv_curves"],
    "infrared": pl.DataFrame({"item": ["Array"], "result": ["OK"], "poa": [800]}),
    "harmonics": week(144, **{f"voltage_l{n}": 230.0 for n in (1, 2, 3)}, **LEVELS),
    "current_harmonics": week(power_kw=[20.0, 40.0, 60.0, 90.0] * 252, **{f"h{n}": 0.4 for n in range(2, 51)}),
}
# Other evidence stands in for these: the peers for the datasheet, the curves for Voc and Isc, Voc for the polarity.
SPARE = {"strings": {"modules", "poa", "t_module", "polarity", "voc_v", "isc_a"}}
BLOCK = {
    "module": MODULE,
    "string_count": 4,
    "blocking_diodes": True,
    "also_required": ["iv_power", "infrared", "ac_circuits"],
    "waived": {"monitoring_class": "No SCADA here.", "pr_test": "No SCADA here."},
    **{name: {"file": f"{name}.csv"} for name in SHEETS},
}
BLOCK["harmonics"] |= {"nominal_v": 230, "days": 1}
BLOCK["current_harmonics"] |= {"limits_pct": {"thd": 5}}


def verdicts(changed):
    with tempfile.TemporaryDirectory() as folder:
        # The long logs take time, and no other check rests on them.
        unread = {"harmonics", "current_harmonics"} - changed.keys()
        files = {
            f"{name}.csv": own for name, own in (SHEETS | changed).items() if own is not None and name not in unread
        }
        block = {key: value for key, value in BLOCK.items() if key not in unread}
        block["waived"] = BLOCK["waived"] | ({"voltage_harmonics": "Read apart."} if "harmonics" in unread else {})
        write_plant(Path(folder), files, scada=[], system={"dc_kw": 120, "ac_kw": 100}, commissioning=block)
        file = load_plant(Path(folder), "plant")
        checks = [
            Check(**row) for row in sheet_results(file.plant, SheetReader(file))["commissioning_checks"].to_dicts()
        ]
        return {check.verdict for check in (*checks, *what_is_missing(checks, file.plant))}


def test_the_whole_set_passes():
    assert verdicts(SHEETS) == {"pass", "info"}


@pytest.mark.parametrize("name", SHEETS)
@pytest.mark.parametrize("content", [None, "", "Export stopped,code 17\n"])
def test_without_a_sheet(name, content):
    assert "missing" in verdicts({name: content})


@st.composite
def damaged(draw):
    name = draw(st.sampled_from(list(SHEETS)))
    sheet = SHEETS[name].cast(pl.String)
    is_log, column = name.endswith(("harmonics", "curves")), draw(st.sampled_from(sheet.columns))
    # A log may lose a few rows, and a typed sheet none.
    first = draw(st.integers(0, sheet.height // 2 if is_log else sheet.height - 1))
    is_hit = pl.int_range(pl.len()).is_between(first, first + (sheet.height // 3 if is_log else 0))
    how = draw(st.sampled_from(["column", "rows", "blank", "garble"]))
    is_spare = column in SPARE.get(name, ()) or (name, column) == ("checklists", "test") or name == "iv_curves"
    if how == "rows" and name != "iv_curves":
        return {name: sheet.filter(~is_hit)}
    if how == "column" and column not in SPARE.get(name, ()):
        return {name: sheet.drop(column)}
    is_a_name = column in ("string", "conductor", "item")
    if is_a_name or (how == "blank" and is_spare):
        return {name: sheet.with_columns(pl.lit(None, pl.String).alias(sheet.columns[-1]))}
    text = None if how == "blank" else draw(st.sampled_from(["1O0", "9..9", "x7", "#VALUE!"]))
    return {name: sheet.with_columns(pl.when(is_hit).then(pl.lit(text, pl.String)).otherwise(column).alias(column))}


@settings(derandomize=True, deadline=None, database=None, max_examples=50, phases=[Phase.generate])
@given(damaged())
@pytest.mark.slow
def test_it_never_passes_once_evidence_is_gone(changed):
    assert verdicts(changed) & {"fail", "missing", "invalid"}
