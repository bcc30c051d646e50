"""The checks of wiring: continuity, polarity, combiner box, insulation and diodes."""

import math
import re
from collections.abc import Iterator

from pvfleet.methods.commissioning.checks import Check, Need, answer, judged, sentences, unclear
from pvfleet.methods.commissioning.sheet_rows import StringRow
from pvfleet.methods.commissioning.string_rows import unread, voltage_factor
from pvfleet.schemas.commissioning import Commissioning, InsulationRule

_OVER_RANGE = r"(?i)o\.?l\.?|ovr?|over( ?range)?|∞|inf\w*"
_SAFETY_FACTOR = 1.25
_HOT_C, _STEEP_BETA = 70.0, -0.35  # assumed where the sheet and the datasheet are silent
_LEAST_STRING_V, _HIGHEST_TEST_V = 20, 6000
_POLARITIES = {"+": "pass", "pos": "pass", "positive": "pass", "neg": "fail", "negative": "fail"}
_POLES = ("insulation_mohm", "insulation_pos_mohm", "insulation_neg_mohm")


def continuity(name: str, row: StringRow, settings: Commissioning) -> Check:
    """A conductor passes if its resistance in Ω is at most the limit.

    Source: IEC 62446-1, as in 6.4.2 of the Bahrain guidelines.
    """
    ohms, text, most = row.continuity_ohm, row.text("continuity_ohm"), settings.limits.continuity_ohm
    limit = f"≤ {most:g} Ω"
    if ohms is None:
        verdict = "fail" if re.fullmatch(_OVER_RANGE, text) else answer(text)
        return Check(
            "continuity", name, verdict, None, "Ω", limit, unclear(text) if verdict == "invalid" else text or None
        )
    if ohms < 0 or (text[0] in "<≤" and ohms > most) or (text[0] in ">≥" and ohms < most):
        return Check("continuity", name, "invalid", ohms, "Ω", limit, f'"{text}" does not settle it.')
    return Check("continuity", name, judged(ohms <= most and text[0] != ">"), ohms, "Ω", limit)


def _is_reversed_in_box(row: StringRow) -> bool:
    return bool(row.combiner_v and row.voc_v and abs(row.combiner_v) > 1.5 * abs(row.voc_v) > 15)


def _said_polarity(text: str | None, has_plus: bool) -> str:
    """A dash is a minus where other strings have a plus. Elsewhere it could also mean that nothing was written."""
    if text in ("-", "−", "–"):
        return "fail" if has_plus else "invalid"
    return _POLARITIES.get((text or "").lower()) or answer(text)


def polarity(name: str, row: StringRow, trusts_box: bool, marks: set[str | None]) -> Check:
    """A string passes if its Voc in V is positive, or it is marked as sound.

    `marks` is all that the column holds. Where sound strings are marked, Voc may be written without its sign.
    Source: IEC 62446-1, as in 6.4.3 of the Bahrain guidelines.
    """
    volts, text = row.voc_v, row.polarity
    said = _said_polarity(text, "+" in marks)
    # An open string shows a few stray volts of either sign.
    is_live = volts is not None and abs(volts) > 5
    if (is_live and (volts or 0) < 0) or said == "fail" or (trusts_box and _is_reversed_in_box(row)):
        note = "The string is reversed. If it was ever connected, check its modules and bypass diodes too."
        return Check("polarity", name, "fail", volts, "V", "positive", note)
    if said == "invalid":
        return Check("polarity", name, said, volts, "V", "positive", f'"{text}" is not clear. Write OK or reversed.')
    if said == "pass" or (is_live and not any(_said_polarity(mark, False) == "pass" for mark in marks)):
        return Check("polarity", name, "pass", volts, "V", "positive")
    return Check(
        "polarity", name, "missing", volts, "V", "positive", "It is not marked." if is_live else "No voltage shows it."
    )


def _is_reference(row: StringRow) -> bool:
    return row.combiner_v is None and row.text("combiner_v").lower().startswith("ref")


def _combiner(name: str, row: StringRow, settings: Commissioning, has_measured: bool) -> Check:
    """A string passes if the voltage between it and the reference string is 0 V, within the limit.

    Source: IEC 62446-1, as in 6.4.4 of the Bahrain guidelines.
    """
    volts, text, most = row.combiner_v, row.text("combiner_v"), settings.limits.combiner_v
    limit = f"0 ± {most:g} V"
    if _is_reference(row):
        check = Check("combiner", name, "pass", note="The reference string.")
        return check.needing(Need(has_measured, "No string was measured against it."))
    if volts is None:
        return Check("combiner", name, "pass", note=text) if answer(text) == "pass" else unread("combiner", name, text)
    if _is_reversed_in_box(row):
        return Check("combiner", name, "invalid", volts, "V", limit, "Repeat it once the polarity is mended.")
    return Check("combiner", name, judged(abs(volts) <= most), volts, "V", limit)


def _diode(name: str, row: StringRow, settings: Commissioning) -> Check:
    """A blocking diode passes if its forward voltage in V lies within the range.

    Source: IEC 62446-1, as in 6.6.3 of the Bahrain guidelines.
    """
    volts, (low, high) = row.diode_v, settings.limits.diode_v
    if volts is None:
        return unread("blocking_diode", name, row.text("diode_v"))
    cause = "It may be shorted." if abs(volts) < low else "It may be open or reversed." if abs(volts) > high else None
    return Check("blocking_diode", name, judged(not cause), volts, "V", f"{low:g} to {high:g} V", cause)


def _voc_at_stc(row: StringRow, settings: Commissioning) -> float:
    """The higher of what the datasheet and the reading say. Without a temperature, the string may have been hot."""
    module = settings.module
    beta = module.beta_voc_pct_per_c or _STEEP_BETA
    t_module = _HOT_C if row.t_module is None else row.t_module
    factor = voltage_factor(module.model_copy(update={"beta_voc_pct_per_c": beta}), row.poa, t_module)
    measured = abs(row.voc_v or 0) / (factor or 1)
    if module.voc_v and row.modules:
        rated = module.voc_v * row.modules
        # A count that is too low must not lower the test voltage.
        return float(measured if abs(row.voc_v or 0) > _SAFETY_FACTOR * rated else rated)
    return measured if measured > _LEAST_STRING_V else math.inf


def _rule(row: StringRow, settings: Commissioning) -> InsulationRule:
    """Table 3. Where the string's voltage is unknown, the last row holds."""
    volts, rules = round(_SAFETY_FACTOR * _voc_at_stc(row, settings), 6), settings.limits.insulation
    return next((rule for rule in rules if rule.up_to_v and volts <= rule.up_to_v), rules[-1])


def _insulation(test: str, name: str, row: StringRow, columns: list[str], settings: Commissioning) -> Check:
    """It passes if the resistance in MΩ reaches the least for a system voltage of 1.25 × Voc at STC.

    The test voltage in V must reach that of the same row.
    Source: IEC 62446-1, as in 6.4.8 and Table 3 of the Bahrain guidelines.
    """
    assert settings.strings
    rule, applied = _rule(row, settings), abs(row.test_voltage_v or settings.strings.test_voltage_v or 0)
    limit, checks = f"≥ {rule.least_mohm:g} MΩ at {rule.test_v:g} V", []
    for column in columns:
        value, text = row.number(column), row.text(column)
        if value is None and not re.fullmatch(_OVER_RANGE, text):
            checks.append(unread(test, name, text))
            continue
        is_lower_bound, is_upper_bound = text[0] in ">≥", text[0] in "<≤"
        is_low = value is not None and (value < rule.least_mohm or is_upper_bound)
        is_open = value is not None and (
            value < 0 or (is_lower_bound and is_low) or (is_upper_bound and value > rule.least_mohm)
        )
        note = sentences(
            applied and f"Tested at {applied:g} V.",
            (value is None or is_lower_bound) and f'Read as "{text}".',
            is_low and not is_open and "Look for damaged cable, or water in a connector or junction box.",
        )
        checks.append(
            Check(test, name, judged(not is_low), value, "MΩ", limit, note).needing(
                Need(not is_open, f'"{text}" does not settle it.', spoils_a_fail=True),
                Need(applied, "The test voltage is not stated. Add test_voltage_v."),
                # Testers show the voltage that they reached, which is a little off the one that was set.
                Need(not applied or applied >= 0.98 * rule.test_v, f"It needs {rule.test_v:g} V."),
                Need(applied <= _HIGHEST_TEST_V, "No tester applies that voltage."),
            )
        )
    order = ["fail", "invalid", "missing", "pass"]
    return min(checks, key=lambda check: (order.index(check.verdict), check.value is None, check.value or 0))


def wiring_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """A test whose column is empty throughout was not made, and gives no rows."""

    def made(*columns: str) -> list[str]:
        return [c for c in columns if any(row.text(c) or getattr(row, c) for row in rows.values())]

    wanted = {column: made(column) for column in ("continuity_ohm", "combiner_v", "diode_v")}
    poles, shows_polarity = made(*_POLES), made("voc_v", "polarity")
    if {"insulation_pos_mohm", "insulation_neg_mohm"} & set(poles) and "insulation_mohm" not in poles:
        poles = list(_POLES[1:])
    # Against a reference string that is itself reversed, every sound string reads double.
    trusts_box = not any((row.voc_v or 0) < -5 and not _is_reversed_in_box(row) for row in rows.values())
    marks = {row.polarity for row in rows.values()}
    has_measured = len(rows) == 1 or not all(map(_is_reference, rows.values()))
    for name, row in rows.items():
        yield from [polarity(name, row, trusts_box, marks)] if shows_polarity else ()
        yield from [continuity(name, row, settings)] if wanted["continuity_ohm"] else ()
        yield from [_combiner(name, row, settings, has_measured)] if wanted["combiner_v"] else ()
        yield from [_insulation("insulation", name, row, poles, settings)] if poles else ()
        yield from [_diode(name, row, settings)] if wanted["diode_v"] else ()
        if (said := answer(row.result)) in ("fail", "invalid"):
            note = sentences(f'Marked "{row.result}".', row.remark)
            yield Check("string_result", name, "fail" if said == "fail" else "warn", note=note)
        # The wet test is made on a sample.
        if row.text("wet_insulation_mohm"):
            yield _insulation("wet_insulation", name, row, ["wet_insulation_mohm"], settings)
