"""A string sheet's rows, each with its name, its group, its conditions and its typing errors."""

import math

import polars as pl

from pvfleet.methods.commissioning.checks import Check, Need, typed_verdict
from pvfleet.methods.commissioning.sheet_rows import StringRow, sheet_rows
from pvfleet.schemas.commissioning import Commissioning, Module

PLAUSIBLE = {"modules": (1, 200), "parallel": (1, 200), "poa": (5, 1600), "t_module": (-45, 100)}
"""A cell of a string sheet or an I-V curve is taken for mistyped outside these ranges. They are for the modules in
series, the strings in parallel, the irradiance in W/m² and the module temperature in °C."""
MAX_STRAY_V = 5
"""A string with at most this voltage, in V, counts as open. An open string shows a few stray volts of either sign."""
_HEADING = r"(?i)^(inverter|(combiner )?box|combiner|roof|array|mppt) \w+$"
# The tests that rest on each of these cells, besides their reading.
_USED_BY = {
    "modules": ("voc",),
    "parallel": ("isc", "operating_current"),
    "poa": ("voc", "isc", "operating_current"),
    "t_module": ("voc", "isc"),
    "test_voltage_v": ("insulation", "wet_insulation"),
}


def with_conditions(sheet: pl.DataFrame) -> pl.DataFrame:
    """The sheet with every column of `PLAUSIBLE`, and with `group` and `box` filled down within each file.

    An implausible value becomes null. Its column that ends in `_text` still holds what was typed.
    """
    absent = dict.fromkeys(PLAUSIBLE, pl.Float64) | dict.fromkeys(
        ("group", "box", *(f"{n}_text" for n in PLAUSIBLE)), pl.String
    )
    sheet = sheet.with_columns(pl.lit(None, kind).alias(n) for n, kind in absent.items() if n not in sheet.columns)
    return sheet.with_columns(
        *(pl.when(pl.col(name).is_between(*bounds)).then(name) for name, bounds in PLAUSIBLE.items()),
        pl.col("group", "box").forward_fill().over("file"),
        poa_text=pl.when(pl.col("poa").ne_missing(0)).then("poa_text"),  # a tracer without a sensor writes 0
    )


def typo_note(row: StringRow, name: str) -> str | None:
    """The note for a cell that is filled in but holds no plausible number, or else None."""
    text = row.text(name)
    if row.number(name) is not None or typed_verdict(text) in ("missing", "info"):
        return None
    bounds = " from {} to {}".format(*PLAUSIBLE[name]) if name in PLAUSIBLE else ""
    return f'On line {row.line}, {name} is "{text}". It must be a number{bounds}.'


def _without_headings(sheet: pl.DataFrame, has_entries: pl.Expr) -> pl.DataFrame:
    """The sheet without headings such as "Inverter 2". Each becomes the `box` of the strings below it."""
    names_a_box = pl.col("string").str.contains(_HEADING).fill_null(False)
    is_heading = names_a_box & ~has_entries & ~(names_a_box & has_entries).any()
    stated = pl.col("box") if "box" in sheet.columns else pl.lit(None, pl.String)
    box = pl.coalesce(stated, pl.when(is_heading).then("string")).forward_fill().over("file")
    return sheet.with_columns(box=box).filter(~is_heading)


def string_rows(sheet: pl.DataFrame, settings: Commissioning) -> dict[str, StringRow]:
    """The rows of a string sheet by name, without its headings and its footer.

    Names that repeat are prefixed with their box. A row that is still not unique, has no name or is damaged goes by its
    file and line, and has a `naming_error`. Conditions that are written only on the first row, of the sheet or of a
    box, hold for its other rows.
    """
    has_entries = pl.any_horizontal(pl.lit(False), pl.selectors.matches("_text$|^polarity$|^is_damaged$").is_not_null())
    # A signature below the table is no string.
    is_footer = pl.col("string").fill_null("").str.contains(r"^\W*$|: |:$|.{30}|(?i)^(tested|sign|date|note|remark)")
    sheet = with_conditions(_without_headings(sheet.filter(has_entries | ~is_footer), has_entries))
    if sheet["string"].drop_nulls().is_duplicated().any():
        sheet = sheet.with_columns(string=pl.coalesce(pl.col("box") + " " + pl.col("string"), "string"))
    # What is written once, on the first row of a box or of all, holds for them. A count of parallel strings does not.
    shared = ["poa", "t_module", "test_voltage_v", *["modules"] * (settings.modules_per_string is None)]
    for column in filter(sheet.columns.__contains__, shared):
        once = pl.when(pl.count(f"{column}_text") == 1).then(pl.first(column))
        instead = pl.when(pl.col(f"{column}_text").is_null()).then(pl.coalesce(once, once.over("box", "group")))
        sheet = sheet.with_columns(pl.coalesce(column, instead))
    rows: dict[str, StringRow] = {}
    for row in sheet_rows(StringRow, sheet):
        name, line = row.string or "", row.line
        row.typos = {column: typo for column in _USED_BY if (typo := typo_note(row, column))}
        row.modules = row.modules or (None if "modules" in row.typos else settings.modules_per_string)
        row.parallel = row.parallel or 1
        if row.is_damaged:
            row.naming_error = f"Line {line} is cut short or has too many cells. Mend it."
        elif not name:
            row.naming_error = f"Line {line} has readings but no string. Name it."
        elif name in rows:
            row.naming_error = f'"{name}" is on line {rows[name].line} and on line {line}. Keep one, or rename it.'
        rows[f"{name} ({row.file}, line {line})".strip() if row.naming_error else name] = row
    return rows


def needs_of(row: StringRow, test: str) -> list[Need]:
    """What a test of this row needs besides its reading: a proper name, and no typing error in a cell that it uses.

    A typing error also voids a fail, except that of the dry insulation test.
    """
    typos = [
        Need(False, typo, voids_a_fail=test != "insulation")
        for name, typo in row.typos.items()
        if test in _USED_BY[name]
    ]
    return [*typos, Need(not row.naming_error, row.naming_error or "")]


def without_reading(test: str, name: str, text: str | None) -> Check:
    """The check for a cell that holds no number. It is missing if empty, fails if it says so, and is else invalid."""
    if typed_verdict(text) in ("missing", "info"):
        return Check(test, name, "missing", note="No reading.")
    if typed_verdict(text) == "fail":
        return Check(test, name, "fail", note=f'Marked "{text}".')
    return Check(test, name, "invalid", note=f'"{text}" is no reading. Write the number.')


def voltage_factor(module: Module, poa: float | None, t_module: float | None) -> float | None:
    """Voc in these conditions over Voc at STC.

    1 + β (T − 25)/100 + a·ln(G/1000), with β in %/°C, T in °C and G in W/m².
    Source: the datasheet's coefficient, and the logarithm of the one-diode model.
    """
    if t_module is None or module.beta_voc_pct_per_c is None:
        return None
    dimming = module.voc_per_log_irradiance * math.log((poa or 1000) / 1000)
    return 1 + module.beta_voc_pct_per_c / 100 * (t_module - 25) + dimming


def current_factor(
    module: Module, poa: float | None, t_module: float | None, per_c: float | None = None
) -> float | None:
    """Current in these conditions over current at STC.

    (G/1000)·(1 + α (T − 25)/100), with G in W/m², α in %/°C and T in °C.
    Source: the datasheet's coefficient.
    """
    per_c = module.alpha_isc_pct_per_c if per_c is None else per_c
    return poa and poa / 1000 * (1 + per_c / 100 * (0 if t_module is None else t_module - 25))
