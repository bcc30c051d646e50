"""Checklists, and the records of the infrared and shade surveys."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from pvfleet.errors import InputError, suggestion
from pvfleet.methods.commissioning.checks import Check, answer, by_name, sentences, unclear
from pvfleet.methods.commissioning.questions import QUESTIONS
from pvfleet.methods.commissioning.requirements import questions_for
from pvfleet.schemas.plant import Plant


def checklist_checks(sheet: pl.DataFrame, plant: Plant) -> Iterator[Check]:
    """Questions may be added to a list. One that was deleted from it is missing all the same."""
    test = pl.col("test").forward_fill().str.to_lowercase().str.replace_all(" ", "_")
    sheet = sheet.filter(pl.col("item").is_not_null() | pl.col("result").is_not_null()).with_columns(test)
    rows = by_name(
        sheet.with_columns(question_key=pl.col("test") + " " + pl.col("item"))
        .rename({"question_key": "test and item"})
        .iter_rows(named=True),
        "test and item",
    )
    unasked = questions_for(plant)
    for row in rows.values():
        if row["test"] not in QUESTIONS:
            raise InputError(
                f'line {row["line"]}: there is no checklist "{row["test"]}". {suggestion(row["test"], QUESTIONS)}'
            )
        question = QUESTIONS[row["test"]].get(row["item"]) or row.get("question")
        is_required = unasked.pop((row["test"], row["item"]), None) or row["item"] not in QUESTIONS[row["test"]]
        verdict = answer(row["result"])
        remark = sentences(
            {"invalid": unclear(row["result"]), "info": "Does not apply."}.get(verdict), row.get("remark")
        )
        if is_required or verdict != "missing":
            yield Check(row["test"], row["item"], verdict, limit_text=question, note=remark)
    for name in dict.fromkeys(name for name, _ in questions_for(plant)):
        if {answer(row["result"]) for row in rows.values() if row["test"] == name} == {"info"}:
            yield Check(name, "every question", "missing", note="All are n/a. If that is agreed, list it under waived.")
    for (name, item), question in unasked.items():
        yield Check(name, item, "missing", limit_text=question, note="It is not on the sheet.")


def survey_records(sheet: pl.DataFrame, test: str, unit: str) -> Iterator[Check]:
    """The guidelines set no limit, so the inspector's own result stands. An infrared finding without one warns."""
    seen: Counter[str] = Counter()
    for row in sheet.iter_rows(named=True):
        seen[row["item"]] += 1
        item = row["item"] + (f" (#{seen[row['item']]})" if seen[row["item"]] > 1 else "")
        verdict = answer(row.get("result"))
        note = sentences(row.get("finding"), verdict == "invalid" and unclear(row["result"]))
        if verdict == "missing" and not (row.get("finding") and answer(row["finding"]) == "missing"):
            verdict = "warn" if test == "infrared" else "info"
        yield Check(test, item, verdict, row.get("value"), unit, note=note)
