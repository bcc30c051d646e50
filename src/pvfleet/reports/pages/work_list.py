"""The work list, for the fleet's page and for a plant's."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from pvfleet.reports.layout.document import (
    Block,
    Cell,
    Document,
    Folded,
    Grid,
    Tables,
    bullets,
    energy,
    grid,
    money,
    note,
)
from pvfleet.reports.pages.events import why_not_judged

_MOST_SHOWN, _MOST_FOLDED = 20, 2000
_RECENT_DAYS = 7


def _loss(kwh: float | None, cost: float | None, currency: str | None) -> Cell:
    if kwh is None:
        return Cell("–")
    return Cell(energy(kwh)) if cost is None else Cell(money(cost, currency), below=[Cell(energy(kwh), "quiet")])


def _row(task: Mapping[str, Any]) -> list[object]:
    state = ["confirmed" if task["status"] == "confirmed" else None, task["ticket"] and f"ticket {task['ticket']}"]
    remarks = [Cell(text, "quiet") for text in (task["evidence"], ", ".join(filter(None, state))) if text]
    is_unknown = task["event_id"] and task["lost_kwh"] is None
    return [
        task["device"] or ("Whole plant" if task["event_id"] or task["kind"] == "wash" else None),
        Cell(task["problem"], link=task["link"] or "", below=remarks),
        task["since"],
        "not known" if is_unknown else _loss(task["lost_kwh"], task["lost_revenue"], task["currency"]),
        _loss(task["kwh_per_day"], task["cost_per_day"], task["currency"]),
        Cell(task["next_step"], below=[Cell(task["command"], "code")] if task["command"] else []),
    ]


def work_list_blocks(tasks: pl.DataFrame, plants: Mapping[str, Cell] | None = None) -> list[Block]:
    """The tables of the first tasks and, folded, of the rest, from rows like those of `work_list`.

    With `plants`, each row starts with its plant's cell.
    """
    columns = [
        *["Plant"] * bool(plants),
        "Device",
        "What is wrong",
        "Since",
        "Lost so far>",
        "A day, if left>",
        "Next step",
    ]
    rows = [
        [*([plants[task["plant"]]] if plants else []), *_row(task)]
        for task in tasks.head(_MOST_FOLDED).iter_rows(named=True)
    ]
    first, rest = grid(columns, rows[:_MOST_SHOWN]), grid(columns, rows[_MOST_SHOWN:])
    summary = f"{len(rows) - _MOST_SHOWN} more"
    if tasks.height > len(rows):
        summary += f", of {tasks.height} in the view work_list"
    blocks: list[Grid | Folded | None] = [first, rest and Folded(summary, rest)]
    return list(filter(None, blocks))


def open_faults_section(page: Document, tables: Tables) -> None:
    """Adds "What is wrong now": the plant's rows of the work list, and its failed tests and guarantees."""
    option = pl.when(pl.col("status") == "confirmed").then(pl.lit("--close")).otherwise(pl.lit("--confirm"))
    tasks = tables["tasks"].with_columns(
        link="#" + pl.col("anchor"), command=pl.format("pvfleet review {} {}", "event_id", option)
    )
    listed, small = tasks.filter("is_listed"), tasks.filter(~pl.col("is_listed")).height
    closed = tables["events"].filter(pl.col("ended").is_null(), status="closed").height
    unjudged = why_not_judged(tables["performance"].filter(period="day").tail(_RECENT_DAYS))
    page.section(
        "What is wrong now",
        *work_list_blocks(listed),
        note(unjudged and unjudged.replace("judged.", "judged in its last week of data.", 1)),
        note(f"{small} fault(s) lose less than the work_list threshold. They are under Events." if small else None),
        note(f"{closed} event(s) were closed by a review, and still go on. They are under Events." if closed else None),
        None if unjudged or tasks.height or closed else "No fault is going on.",
        bullets(_failed_verdicts(tables)),
    )


def _failed_verdicts(tables: Tables) -> list[Cell]:
    """A link for each failed test, guarantee and commissioning. A guarantee goes by its latest valid period."""
    tests = tables["capacity_tests"].filter(
        pl.col("superseded_by").is_null(), pl.col("part_of").is_null(), verdict="fail"
    )
    guarantees = tables["guarantees"].filter(pl.col("verdict") != "invalid").sort("first_day")
    guarantees = guarantees.unique("guarantee", keep="last", maintain_order=True).filter(verdict="fail")
    failed = [(f"The capacity test {name} has failed.", "capacity-tests") for name in tests["test"]]
    for name in tables["energy_tests"].filter(verdict="fail")["test"]:
        failed.append((f"The energy test {name} has failed.", "energy-tests"))
    for name, first, last in guarantees.select("guarantee", "first_day", "last_day").iter_rows():
        failed.append((f"The guarantee {name} has failed for {first} to {last}.", "guarantees"))
    if checks := tables["commissioning_checks"].filter(verdict="fail").height:
        failed.append((f"{checks} commissioning check(s) have failed.", "documents"))
    return [Cell(text, "bad", f"#{anchor}") for text, anchor in failed]
