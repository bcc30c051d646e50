"""A string sheet's rows, and the checks of wiring: continuity, polarity, combiner box, insulation and diodes."""

import re
from collections.abc import Iterator

import polars as pl

from pvfleet.errors import InputError
from pvfleet.methods.commissioning.checks import Check, Row, answer, by_name, judged, sentences, unclear
from pvfleet.schemas.commissioning import Commissioning, InsulationRule, StringSheet

_PLAUSIBLE = {"modules": (1, 200), "parallel": (1, 200), "poa": (5, 1600), "t_module": (-45, 100)}
_OVER_RANGE = r"(?i)o\.?l\.?|ovr?|over( ?range)?|∞|inf\w*"
_SAFETY_FACTOR = 1.25
_POLES = ("insulation_mohm", "insulation_pos_mohm", "insulation_neg_mohm")


def with_conditions(sheet: pl.DataFrame, settings: Commissioning) -> pl.DataFrame:
    """Makes sure of the columns `modules`, `parallel`, `poa` and `t_module`, and that they are plausible."""
    sheet = sheet.with_columns(pl.lit(None, pl.Float64).alias(name) for name in _PLAUSIBLE if name not in sheet.columns)
    sheet = sheet.with_columns(pl.col("poa").replace(0, None))
    for name, (low, high) in _PLAUSIBLE.items():
        if (wrong := sheet.filter(~pl.col(name).is_between(low, high))).height:
            raise InputError(
                f"line {wrong['line'][0]}: {name} is {wrong[name][0]:g}, outside {low} to {high}. Check it and its "
                "unit."
            )
    return sheet.with_columns(
        pl.col("modules").fill_null(pl.lit(settings.modules_per_string, pl.Float64)), pl.col("parallel").fill_null(1)
    )


def string_rows(sheet: pl.DataFrame, settings: Commissioning) -> dict[str, Row]:
    has_entries = pl.any_horizontal(pl.lit(False), pl.selectors.matches("_text$|^polarity$").is_not_null())
    name = pl.col("string").fill_null("")
    # A signature below the table is no string.
    is_footer = ~has_entries & name.str.contains(r"^\W*$|: |:$|.{30}|(?i)^(tested|sign|date|note|remark)")
    sheet = sheet.filter(~is_footer)
    if "box" in sheet.columns and sheet["string"].is_duplicated().any():
        box = pl.col("box").forward_fill()
        sheet = sheet.with_columns(string=pl.when(box.is_null()).then("string").otherwise(box + " " + pl.col("string")))
    # What is written once, on the first row, holds for all. A count of parallel strings is that row's own.
    shared = ["poa", "t_module", "test_voltage_v", *["modules"] * (settings.modules_per_string is None)]
    once = [n for n in shared if n in sheet.columns and sheet[n].count() == 1 and sheet[n][0]]
    sheet = with_conditions(sheet.with_columns(pl.col(once).forward_fill()), settings)
    blank = dict.fromkeys(key for name in StringSheet.COLUMNS for key in (name, f"{name}_text"))
    return by_name((blank | row for row in sheet.iter_rows(named=True)), "string")


def unread(test: str, name: str, text: str | None) -> Check:
    """For a cell that should hold a number."""
    if answer(text) in ("missing", "info"):
        return Check(test, name, "missing", note="No reading.")
    if answer(text) == "fail":
        return Check(test, name, "fail", note=f'Marked "{text}".')
    return Check(test, name, "invalid", note=f'"{text}" is no reading. Write the number.')


def continuity(name: str, row: Row, settings: Commissioning) -> Check:
    ohms, text, most = row["continuity_ohm"], row["continuity_ohm_text"], settings.limits.continuity_ohm
    limit = f"≤ {most:g} Ω"
    if ohms is None:
        verdict = "fail" if re.fullmatch(_OVER_RANGE, text or "") else answer(text)
        return Check("continuity", name, verdict, None, "Ω", limit, unclear(text) if verdict == "invalid" else text)
    if ohms < 0 or (text[0] in "<≤" and ohms > most) or (text[0] in ">≥" and ohms < most):
        return Check("continuity", name, "invalid", ohms, "Ω", limit, f'"{text}" does not settle it.')
    return Check("continuity", name, judged(ohms <= most and text[0] != ">"), ohms, "Ω", limit)


def _is_reversed_in_box(row: Row) -> bool:
    return bool(row["combiner_v"] and row["voc_v"] and abs(row["combiner_v"]) > 1.5 * abs(row["voc_v"]) > 15)


def polarity(name: str, row: Row, trusts_box: bool) -> Check:
    volts, text = row["voc_v"], row["polarity"]
    said = {"+": "pass", "pos": "pass", "positive": "pass", "neg": "fail", "negative": "fail"}.get((text or "").lower())
    said = said or answer(text)
    # An open string shows a few stray volts of either sign.
    is_live = volts is not None and abs(volts) > 5
    if (is_live and volts < 0) or said == "fail" or (trusts_box and _is_reversed_in_box(row)):
        note = "The string is reversed. If it was ever connected, check its modules and bypass diodes too."
        return Check("polarity", name, "fail", volts, "V", "positive", note)
    if said == "invalid":
        return Check("polarity", name, said, volts, "V", "positive", unclear(text))
    if said == "pass" or is_live:
        return Check("polarity", name, "pass", volts, "V", "positive")
    return Check("polarity", name, "missing", volts, "V", "positive", "No voltage shows it.")


def _combiner(name: str, row: Row, settings: Commissioning) -> Check:
    volts, text, most = row["combiner_v"], row["combiner_v_text"], settings.limits.combiner_v
    limit = f"0 ± {most:g} V"
    if volts is None and (text or "").lower().startswith("ref"):
        return Check("combiner", name, "pass", note="The reference string.")
    if volts is None:
        return Check("combiner", name, "pass", note=text) if answer(text) == "pass" else unread("combiner", name, text)
    if _is_reversed_in_box(row):
        return Check("combiner", name, "invalid", volts, "V", limit, "Repeat it once the polarity is mended.")
    return Check("combiner", name, judged(abs(volts) <= most), volts, "V", limit)


def _diode(name: str, row: Row, settings: Commissioning) -> Check:
    volts, (low, high) = row["diode_v"], settings.limits.diode_v
    if volts is None:
        return unread("blocking_diode", name, row["diode_v_text"])
    cause = "It may be shorted." if abs(volts) < low else "It may be open or reversed." if abs(volts) > high else None
    return Check("blocking_diode", name, judged(not cause), volts, "V", f"{low:g} to {high:g} V", cause)


def _rule(row: Row, settings: Commissioning) -> InsulationRule:
    """Table 3. Where the string's voltage is unknown, the last row holds."""
    module, rules = settings.module, settings.limits.insulation
    volts = module.voc_v * row["modules"] if module.voc_v and row["modules"] else abs(row["voc_v"] or 0)
    fitting = (rule for rule in rules if rule.up_to_v and 5 < round(_SAFETY_FACTOR * volts, 6) <= rule.up_to_v)
    return next(fitting, rules[-1])


def _insulation(test: str, name: str, row: Row, columns: list[str], settings: Commissioning) -> Check:
    assert settings.strings
    rule, applied = _rule(row, settings), row["test_voltage_v"] or settings.strings.test_voltage_v
    limit, checks = f"≥ {rule.least_mohm:g} MΩ at {rule.test_v:g} V", []
    for column in columns:
        value, text = row[column], row[f"{column}_text"]
        if value is None and not re.fullmatch(_OVER_RANGE, text or ""):
            checks.append(unread(test, name, text))
            continue
        is_floor, is_ceiling = text[0] in ">≥", text[0] in "<≤"
        if value is not None and (
            value < 0 or (is_floor and value < rule.least_mohm) or (is_ceiling and value > rule.least_mohm)
        ):
            verdict, note = "invalid", f'"{text}" does not settle it.'
        elif value is not None and (value < rule.least_mohm or is_ceiling):
            verdict, note = "fail", "Look for damaged cable, or water in a connector or junction box."
        elif not applied:
            verdict, note = "invalid", "The test voltage is not stated. Add test_voltage_v."
        # Testers show the voltage that they reached, which is a little off the one that was set.
        elif abs(applied) < 0.98 * rule.test_v:
            verdict, note = "invalid", f"It was tested at {applied:g} V, and needs {rule.test_v:g} V."
        else:
            verdict, note = "pass", None
        typed = f'Read as "{text}".' if value is None or is_floor else None
        checks.append(
            Check(test, name, verdict, value, "MΩ", limit, note if verdict == "invalid" else sentences(note, typed))
        )
    order = ["fail", "invalid", "missing", "pass"]
    return min(checks, key=lambda check: (order.index(check.verdict), check.value is None, check.value or 0))


def wiring_checks(rows: dict[str, Row], settings: Commissioning) -> Iterator[Check]:
    """A test whose column is empty throughout was not made, and gives no rows."""

    def made(*columns: str) -> list[str]:
        return [c for c in columns if any(row.get(f"{c}_text", None) or row[c] for row in rows.values())]

    wanted = {column: made(column) for column in ("continuity_ohm", "combiner_v", "diode_v")}
    poles, shows_polarity = made(*_POLES), made("voc_v", "polarity")
    if {"insulation_pos_mohm", "insulation_neg_mohm"} & set(poles) and "insulation_mohm" not in poles:
        poles = list(_POLES[1:])
    # Against a reference string that is itself reversed, every sound string reads double.
    trusts_box = not any((row["voc_v"] or 0) < -5 and not _is_reversed_in_box(row) for row in rows.values())
    for name, row in rows.items():
        yield from [polarity(name, row, trusts_box)] if shows_polarity else ()
        yield from [continuity(name, row, settings)] if wanted["continuity_ohm"] else ()
        yield from [_combiner(name, row, settings)] if wanted["combiner_v"] else ()
        yield from [_insulation("insulation", name, row, poles, settings)] if poles else ()
        yield from [_diode(name, row, settings)] if wanted["diode_v"] else ()
        # The wet test is made on a sample.
        if row["wet_insulation_mohm_text"]:
            yield _insulation("wet_insulation", name, row, ["wet_insulation_mohm"], settings)
