"""The checks of wiring: continuity, polarity, combiner box, insulation and diodes."""

import math
import re
from collections.abc import Iterator

from pvfleet.methods.commissioning.checks import Check, Need, pass_or_fail, sentences, typed_verdict, unclear_note
from pvfleet.methods.commissioning.sheet_rows import StringRow
from pvfleet.methods.commissioning.string_rows import MAX_STRAY_V, voltage_factor, without_reading
from pvfleet.schemas.commissioning import Commissioning, InsulationRule

_REVERSED_IN_BOX_RATIO = 1.5
"""A string is reversed if its voltage against the reference string exceeds this multiple of its Voc. A reversed string
shows twice its Voc there."""
_MIN_REVERSED_IN_BOX_V = 15
"""The combiner box test shows a string as reversed only if the voltage that marks a reversal, which is a multiple of
its Voc, exceeds this, in V."""
_SYSTEM_VOLTAGE_FACTOR = 1.25
"""The system voltage that chooses the insulation test is this multiple of the string's Voc at STC (Table 3 of the
Bahrain guidelines)."""
_ASSUMED_MODULE_C = 70.0
"""To choose the insulation test from a measured Voc, modules of unknown temperature are taken to be at this, in °C. A
close case then gets the higher test voltage."""
_ASSUMED_BETA_PCT_PER_C = -0.35
"""To choose the insulation test from a measured Voc, this coefficient is taken, in %/°C, if the module has none."""
_MIN_STRING_VOC_V = 20
"""A measured Voc chooses the insulation test only if it is above this at STC, in V. Otherwise the string's voltage is
unknown, and the highest test voltage is due."""
_MIN_TEST_VOLTAGE_SHARE = 0.98
"""An insulation test must reach this share of its test voltage. Testers show the voltage that they reached, which is a
little off the one that was set."""
_MAX_TEST_VOLTAGE_V = 6000
"""An insulation test cannot pass with a test voltage above this, in V, since no tester applies it."""
_OVER_RANGE = r"(?i)o\.?l\.?|ovr?|over( ?range)?|∞|inf\w*"
_POLARITIES = {"+": "pass", "pos": "pass", "positive": "pass", "neg": "fail", "negative": "fail"}
_BOTH_POLES, _EACH_POLE = "insulation_mohm", ("insulation_pos_mohm", "insulation_neg_mohm")


def continuity(name: str, row: StringRow, settings: Commissioning) -> Check:
    """A conductor passes if its resistance in Ω is at most the limit, or if it is marked OK.

    A meter that shows over range fails it. A bound such as "<5" is invalid if it lies on both sides of the limit.
    Source: IEC 62446-1, as in 6.4.2 of the Bahrain guidelines.
    """
    ohms, text, max_ohms = row.continuity_ohm, row.text("continuity_ohm"), settings.limits.continuity_ohm
    limit = f"≤ {max_ohms:g} Ω"
    if ohms is None:
        verdict = "fail" if re.fullmatch(_OVER_RANGE, text) else typed_verdict(text)
        note = unclear_note(text) if verdict == "invalid" else text or None
        return Check("continuity", name, verdict, None, "Ω", limit, note)
    if ohms < 0 or (text[0] in "<≤" and ohms > max_ohms) or (text[0] in ">≥" and ohms < max_ohms):
        return Check("continuity", name, "invalid", ohms, "Ω", limit, f'"{text}" does not settle it.')
    return Check("continuity", name, pass_or_fail(ohms <= max_ohms and text[0] != ">"), ohms, "Ω", limit)


def _is_reversed_in_box(row: StringRow) -> bool:
    """Whether the string shows about twice its Voc against the reference string."""
    return bool(
        row.combiner_v
        and row.voc_v
        and abs(row.combiner_v) > _REVERSED_IN_BOX_RATIO * abs(row.voc_v) > _MIN_REVERSED_IN_BOX_V
    )


def _marked_polarity(text: str | None, has_plus: bool) -> str:
    """The verdict that a mark in the column `polarity` stands for.

    A dash is a minus if other strings have a plus. Otherwise it is invalid, since it could also mean "not tested".
    """
    if text in ("-", "−", "–"):
        return "fail" if has_plus else "invalid"
    return _POLARITIES.get((text or "").lower()) or typed_verdict(text)


def _polarity(name: str, row: StringRow, is_reference_upright: bool, marks: set[str | None]) -> Check:
    """A string fails if its Voc in V is negative, its mark says so, or the combiner box test shows it reversed.

    It passes if it is marked as positive. `marks` is all that the column `polarity` holds. A positive Voc passes only
    if no string is marked as positive, since a technician who marks them may write Voc without its sign.
    Source: IEC 62446-1, as in 6.4.3 of the Bahrain guidelines.
    """
    volts, text = row.voc_v, row.polarity
    marked = _marked_polarity(text, "+" in marks)
    is_live = volts is not None and abs(volts) > MAX_STRAY_V
    if (is_live and (volts or 0) < 0) or marked == "fail" or (is_reference_upright and _is_reversed_in_box(row)):
        note = "The string is reversed. If it was ever connected, check its modules and bypass diodes too."
        return Check("polarity", name, "fail", volts, "V", "positive", note)
    if marked == "invalid":
        return Check("polarity", name, marked, volts, "V", "positive", f'"{text}" is not clear. Write OK or reversed.')
    if marked == "pass" or (is_live and not any(_marked_polarity(mark, False) == "pass" for mark in marks)):
        return Check("polarity", name, "pass", volts, "V", "positive")
    return Check(
        "polarity", name, "missing", volts, "V", "positive", "It is not marked." if is_live else "No voltage shows it."
    )


def _is_reference(row: StringRow) -> bool:
    return row.combiner_v is None and row.text("combiner_v").lower().startswith("ref")


def _combiner(name: str, row: StringRow, settings: Commissioning, has_measured: bool) -> Check:
    """A string passes if the voltage between it and the reference string is 0 V, within the limit.

    A reversed string is invalid here, since it fails the polarity test.
    Source: IEC 62446-1, as in 6.4.4 of the Bahrain guidelines.
    """
    volts, text, max_volts = row.combiner_v, row.text("combiner_v"), settings.limits.combiner_v
    limit = f"0 ± {max_volts:g} V"
    if _is_reference(row):
        check = Check("combiner", name, "pass", note="The reference string.")
        return check.needing(Need(has_measured, "No string was measured against it."))
    if volts is None:
        return (
            Check("combiner", name, "pass", note=text)
            if typed_verdict(text) == "pass"
            else without_reading("combiner", name, text)
        )
    if _is_reversed_in_box(row):
        return Check("combiner", name, "invalid", volts, "V", limit, "Repeat it once the polarity is mended.")
    return Check("combiner", name, pass_or_fail(abs(volts) <= max_volts), volts, "V", limit)


def _diode(name: str, row: StringRow, settings: Commissioning) -> Check:
    """A blocking diode passes if its forward voltage in V lies within the range.

    Source: IEC 62446-1, as in 6.6.3 of the Bahrain guidelines.
    """
    volts, (low, high) = row.diode_v, settings.limits.diode_v
    if volts is None:
        return without_reading("blocking_diode", name, row.text("diode_v"))
    cause = "It may be shorted." if abs(volts) < low else "It may be open or reversed." if abs(volts) > high else None
    return Check("blocking_diode", name, pass_or_fail(not cause), volts, "V", f"{low:g} to {high:g} V", cause)


def _voc_at_stc(row: StringRow, settings: Commissioning) -> float:
    """The string's Voc at STC in V, for choosing its insulation test. It is infinite if it is not known.

    It is the datasheet's Voc times the modules. The measured Voc, brought to STC, is taken if either is not stated, or
    if the reading exceeds the system voltage that they give.
    """
    module = settings.module
    beta = module.beta_voc_pct_per_c or _ASSUMED_BETA_PCT_PER_C
    t_module = _ASSUMED_MODULE_C if row.t_module is None else row.t_module
    factor = voltage_factor(module.model_copy(update={"beta_voc_pct_per_c": beta}), row.poa, t_module)
    measured = abs(row.voc_v or 0) / (factor or 1)
    if module.voc_v and row.modules:
        rated = module.voc_v * row.modules
        # A count that is too low must not lower the test voltage.
        return float(measured if abs(row.voc_v or 0) > _SYSTEM_VOLTAGE_FACTOR * rated else rated)
    return measured if measured > _MIN_STRING_VOC_V else math.inf


def _insulation_rule(row: StringRow, settings: Commissioning) -> InsulationRule:
    """The row of Table 3 for the string's system voltage, or the last row if that is not known."""
    volts, rules = round(_SYSTEM_VOLTAGE_FACTOR * _voc_at_stc(row, settings), 6), settings.limits.insulation
    return next((rule for rule in rules if rule.up_to_v and volts <= rule.up_to_v), rules[-1])


def _insulation(test: str, name: str, row: StringRow, columns: list[str], settings: Commissioning) -> Check:
    """A string passes if its insulation resistance in MΩ and the test voltage in V reach those of its rule.

    The worst of the `columns` counts. A tester that shows over range passes. A bound such as ">0.5" is invalid if it
    lies on both sides of the limit.
    Source: IEC 62446-1, as in 6.4.8 and Table 3 of the Bahrain guidelines.
    """
    assert settings.strings
    rule, applied_v = _insulation_rule(row, settings), abs(row.test_voltage_v or settings.strings.test_voltage_v or 0)
    limit, checks = f"≥ {rule.least_mohm:g} MΩ at {rule.test_v:g} V", []
    for column in columns:
        value, text = row.number(column), row.text(column)
        if value is None and not re.fullmatch(_OVER_RANGE, text):
            checks.append(without_reading(test, name, text))
            continue
        is_lower_bound, is_upper_bound = text[0] in ">≥", text[0] in "<≤"
        is_low = value is not None and (value < rule.least_mohm or is_upper_bound)
        is_undecided = value is not None and (
            value < 0 or (is_lower_bound and is_low) or (is_upper_bound and value > rule.least_mohm)
        )
        note = sentences(
            applied_v and f"Tested at {applied_v:g} V.",
            (value is None or is_lower_bound) and f'Read as "{text}".',
            is_low and not is_undecided and "Look for damaged cable, or water in a connector or junction box.",
        )
        checks.append(
            Check(test, name, pass_or_fail(not is_low), value, "MΩ", limit, note).needing(
                Need(not is_undecided, f'"{text}" does not settle it.', voids_a_fail=True),
                Need(applied_v, "The test voltage is not stated. Add test_voltage_v."),
                Need(
                    not applied_v or applied_v >= _MIN_TEST_VOLTAGE_SHARE * rule.test_v, f"It needs {rule.test_v:g} V."
                ),
                Need(applied_v <= _MAX_TEST_VOLTAGE_V, "No tester applies that voltage."),
            )
        )
    worst_first = ["fail", "invalid", "missing", "pass"]
    return min(checks, key=lambda check: (worst_first.index(check.verdict), check.value is None, check.value or 0))


def wiring_checks(rows: dict[str, StringRow], settings: Commissioning) -> Iterator[Check]:
    """Each string's checks of polarity, continuity, combiner box, insulation and blocking diode.

    A test whose column is empty throughout was not made, and gives no checks. A string that the technician failed in
    the column `result` fails as `string_result`.
    """

    def filled_in(*columns: str) -> list[str]:
        return [c for c in columns if any(row.text(c) or getattr(row, c) for row in rows.values())]

    has_polarity, has_continuity = filled_in("voc_v", "polarity"), filled_in("continuity_ohm")
    has_combiner, has_diodes = filled_in("combiner_v"), filled_in("diode_v")
    insulation_columns = filled_in(_BOTH_POLES, *_EACH_POLE)
    if insulation_columns and _BOTH_POLES not in insulation_columns:
        insulation_columns = list(_EACH_POLE)  # a test of one pole needs the other too
    # A reversed string that agrees with the reference shows that the reference is reversed. Every good string then
    # reads double against it.
    is_reference_upright = not any(
        (row.voc_v or 0) < -MAX_STRAY_V and not _is_reversed_in_box(row) for row in rows.values()
    )
    marks = {row.polarity for row in rows.values()}
    has_measured = len(rows) == 1 or not all(map(_is_reference, rows.values()))
    for name, row in rows.items():
        if has_polarity:
            yield _polarity(name, row, is_reference_upright, marks)
        if has_continuity:
            yield continuity(name, row, settings)
        if has_combiner:
            yield _combiner(name, row, settings, has_measured)
        if insulation_columns:
            yield _insulation("insulation", name, row, insulation_columns, settings)
        if has_diodes:
            yield _diode(name, row, settings)
        if (marked := typed_verdict(row.result)) in ("fail", "invalid"):
            note = sentences(f'Marked "{row.result}".', row.remark)
            yield Check("string_result", name, "fail" if marked == "fail" else "warn", note=note)
        # The wet test is made on a sample.
        if row.text("wet_insulation_mohm"):
            yield _insulation("wet_insulation", name, row, ["wet_insulation_mohm"], settings)
