"""A damaged or doubtful file is refused, with its name and the cause."""

import gzip

import polars as pl
import pytest
from file_forms import BODY, CLEAN, DATA, HEADER, NOON, TABLE, numbers_as, parquet, with_row, xlsx, zipped

from pvfleet import InputError
from support import as_csv, load, source

REFUSED = {
    "a misspelt column": (
        CLEAN.replace("POA", "POA_1"),
        r'channels.poa: no column matches "POA" in data.csv. Did you mean "POA_1"',
    ),
    "no header": (BODY, "no row of column names"),
    "the year 0": (CLEAN.replace("2025-", "0000-"), "far from any likely date"),
    "empty": ("", "no readings"),
    "binary": (bytes(range(256)) * 9, "not text"),
    "web page": ("<html><body>Please log in</body></html>", "web page"),
    "unquoted decimal commas": (CLEAN.replace(".", ","), "more cells than the header"),
    "open quote": (with_row(NOON, '2025-06-14 12:00:00,"15,900'), "line 50 has a quote"),
    "columns swap halfway": (
        as_csv(DATA[:100]) + as_csv(DATA[100:].select("Time", "POA", "Power")),
        "line 102: the header starts again",
    ),
    "the unit changes halfway": (
        f"{HEADER}\n,kW,W/m2\n{BODY}{HEADER}\n,W,W/m2\n2025-06-17 00:00:00,0,0\n",
        'with "W" in place of "kW"',
    ),
    "mixed units in cells": (numbers_as(lambda x: f"{x} W" if x < 500 else f"{x} kW", ","), "mixes"),
    "wrong kind of unit": (HEADER + "\n,kW,mV\n" + BODY, "no unit of irradiance"),
    "unknown unit": (CLEAN.replace("POA", "POA (mW/cm2)"), "no unit of irradiance"),
    "one meter's name twice": (as_csv(DATA.with_columns(X="Power")).replace(",X", ",Power"), "two columns are called"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:300], "archive is damaged"),
    "cut parquet": (parquet(DATA)[:500], "Parquet file is damaged"),
    "cut xlsx": (xlsx({"d": TABLE})[:2000], "damaged"),
    "sheets that disagree": (
        xlsx({"a": TABLE, "b": [DATA.columns, *DATA.with_columns(pl.col("Power") + 1).rows()]}),
        "Name one in sheet",
    ),
    "gzip bomb": (gzip.compress(b"0" * 80 * 2**20), "unpacked size is over the limit"),
    "zip bomb": (zipped({"a.csv": b"0" * 80 * 2**20}), "unpacked size is over the limit"),
    "too many columns": ("," * 30_000 + "\n" + CLEAN, "over the limit of 20,000"),
    "a cell far out": (xlsx({"d": [*TABLE, *[[]] * 9000, [None] * 16000 + [1]]}), "over the limit of 50,000,000 cells"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refused_with_the_file_and_the_cause(case, tmp_path):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message) as error:
        load(tmp_path, content)
    assert "plant.yaml: scada[0]" in str(error.value)
    assert "data.csv" in str(error.value)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"power": {"columns": "Power"}}, "never guessed"),
        ({"t_ambient": {"columns": "TempF"}}, "its name suggests degF"),
        ({"poa": {"columns": "*POA"}, "poa_rear": {"columns": "RPOA"}}, "matched by both poa and poa_rear"),
    ],
)
def test_doubtful_channels_are_refused(channels, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, DATA.with_columns(TempF=70, RPOA=1), scada=[source(channels=channels)])
