"""Checklists, and the records of surveys: infrared, shade and voltage to ground."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from pvfleet.errors import InputError, suggestion
from pvfleet.methods.commissioning.checks import Check, Need, pass_or_fail, sentences, typed_verdict, unclear_note
from pvfleet.methods.commissioning.questions import QUESTIONS
from pvfleet.methods.commissioning.requirements import questions_for
from pvfleet.methods.commissioning.sheet_rows import InspectionRow, by_name, sheet_rows
from pvfleet.schemas.commissioning import Commissioning, GroundSheet
from pvfleet.schemas.plant import Plant


def checklist_checks(sheet: pl.DataFrame, plant: Plant) -> Iterator[Check]:
    """A check for each question of the checklists, with the inspector's answer as its verdict.

    Takes `test`, `item`, `result` and `remark`. Questions may be added. A required question that was deleted from the
    sheet is missing, and so is a whole checklist whose every answer is n/a.
    """
    test = pl.col("test").forward_fill().str.to_lowercase().str.replace_all(" ", "_")
    sheet = sheet.filter(pl.col("item").is_not_null() | pl.col("result").is_not_null()).with_columns(test)
    rows = by_name(
        sheet_rows(InspectionRow, sheet),
        lambda row: row.test and row.item and f"{row.test} {row.item}",
        "test and item",
    )
    # The AC circuits are often certified apart, so their questions bind only a sheet that has some of them.
    required = questions_for(plant, with_ac_circuits=any(row.test == "ac_circuits" for row in rows.values()))
    not_on_sheet = dict(required)
    for row in rows.values():
        assert row.test and row.item
        if row.test not in QUESTIONS:
            raise InputError(f'line {row.line}: there is no checklist "{row.test}". {suggestion(row.test, QUESTIONS)}')
        question = QUESTIONS[row.test].get(row.item) or row.question
        is_required = not_on_sheet.pop((row.test, row.item), None) or row.item not in QUESTIONS[row.test]
        verdict = typed_verdict(row.result)
        remark = sentences({"invalid": unclear_note(row.result), "info": "Does not apply."}.get(verdict), row.remark)
        if is_required or verdict != "missing":
            yield Check(row.test, row.item, verdict, limit_text=question, note=remark)
    for name in dict.fromkeys(name for name, _ in required):
        if {typed_verdict(row.result) for row in rows.values() if row.test == name} == {"info"}:
            yield Check(name, "every question", "missing", note="All are n/a. If that is agreed, list it under waived.")
    for (name, item), question in not_on_sheet.items():
        yield Check(name, item, "missing", limit_text=question, note="It is not on the sheet.")


def _numbered(sheet: pl.DataFrame) -> Iterator[tuple[str, InspectionRow]]:
    """Each row with a unique name. An item that comes again is numbered."""
    seen: Counter[str] = Counter()
    for row in sheet_rows(InspectionRow, sheet):
        item = row.item or f"line {row.line}"
        seen[item] += 1
        yield item + (f" (#{seen[item]})" if seen[item] > 1 else ""), row


def survey_records(sheet: pl.DataFrame, test: str, unit: str) -> Iterator[Check]:
    """A check for each row of an infrared or shade survey.

    The guidelines set no limit, so the inspector's `result` is the verdict. A `finding` or `value` without a result
    warns in an infrared survey, and only informs in a shade survey.
    """
    for item, row in _numbered(sheet):
        verdict = typed_verdict(row.result)
        has_record = typed_verdict(row.finding) != "missing" if row.finding else row.value is not None
        note = sentences(row.finding, verdict == "invalid" and unclear_note(row.result))
        if row.is_damaged:
            verdict, note = "invalid", "The line is cut short or has too many cells."
        elif verdict == "missing" and not has_record:
            note = note or "It has no result, finding or value."
        elif verdict == "missing":
            verdict = "warn" if test == "infrared" else "info"
        yield Check(test, item, verdict, row.value, unit, note=note)


def infrared_checks(sheet: pl.DataFrame, settings: Commissioning) -> Iterator[Check]:
    """The records of an infrared survey, and a check of its lowest irradiance in W/m².

    In weak irradiance a fault is not warm enough to be seen, so nothing surveyed in it can pass. A row without `poa`
    takes that of the row above, or else that of the plant file.
    Source: 6.5.3.2 of the Bahrain guidelines.
    """
    assert settings.infrared
    min_poa, stated = settings.limits.infrared_least_poa, pl.lit(settings.infrared.poa, pl.Float64)
    if "poa" in sheet.columns:
        stated = (
            pl.when(pl.col("poa_text").is_null()).then(pl.col("poa").forward_fill().fill_null(stated)).otherwise("poa")
        )
    irradiance = sheet.with_columns(irradiance=stated)["irradiance"].to_list()
    for check, poa in zip(survey_records(sheet, "infrared", "°C warmer"), irradiance, strict=True):
        yield check.needing(Need(poa is None or poa > min_poa, f"It was surveyed at {poa or 0:g} W/m²."))
    lowest = min((poa for poa in irradiance if poa is not None), default=None)
    check = Check("infrared", "irradiance during the survey", "pass", lowest, "W/m²", f"> {min_poa:g} W/m²")
    if None in irradiance and (lowest is None or lowest > min_poa):
        verdict = "missing" if "infrared" in settings.also_required else "warn"
        yield replace(check, verdict=verdict, note="It is not stated throughout. Add poa to the sheet or its block.")
    else:
        yield check.needing(Need(lowest and lowest > min_poa, "Repeat the survey in stronger irradiance."))


def ground_checks(sheet: pl.DataFrame, settings: GroundSheet) -> Iterator[Check]:
    """A check of each voltage to ground in V, against the range that the module's maker allows.

    Without that range, the inspector's `result` is the verdict. A fail by the inspector stands in either case.
    Source: 6.6.2 of the Bahrain guidelines.
    """
    low, high = sorted(settings.between_v or (0, 0))
    for item, row in _numbered(sheet):
        volts, verdict = row.value, typed_verdict(row.result)
        if settings.between_v and verdict != "fail":
            check = Check("voltage_to_ground", item, pass_or_fail(volts is None or low <= volts <= high), volts, "V")
            yield replace(check, limit_text=f"{low:g} to {high:g} V").needing(Need(volts is not None, "No reading."))
        else:
            note = None if verdict in ("pass", "fail") else "Write OK or fail under result, or set between_v."
            yield Check("voltage_to_ground", item, "invalid" if note else verdict, volts, "V", note=note)
