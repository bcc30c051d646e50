"""A statement as a workbook. Its formulas follow each event's category, so that the other party can try another."""

import io
from collections.abc import Callable
from typing import Any

import polars as pl
from xlsxwriter.utility import xl_col_to_name

from pvfleet.reports.capacity.sheets import AMOUNT, Summary, add_table, new_workbook
from pvfleet.reports.guarantees.statement import Statement, terms
from pvfleet.schemas.events import CATEGORIES, MAINTENANCE
from pvfleet.schemas.guarantees import AMOUNTS, Rates
from pvfleet.schemas.zones import local

_EVENTS = {
    "id": "Event",
    "kind": "Kind",
    "device": "Device",
    "started": "From",
    "ended": "To",
    "category": "Category",
    "is_marked": "Excused whatever its category",
    "hours": "Hours",
    "lost_kwh": "Lost kWh",
    "weight": "Leaves the denominator",
    "deemed": "Joins the numerator",
    "excused_share": "Share excused",
}
# The formulas name the columns of the sheet Events by these letters.
_CATEGORY, _IS_MARKED, _HOURS, _LOST_KWH, _WEIGHT, _DEEMED, _EXCUSED_SHARE = (
    xl_col_to_name(list(_EVENTS).index(name))
    for name in ("category", "is_marked", "hours", "lost_kwh", "weight", "deemed", "excused_share")
)
_ROUNDING_TOLERANCE = 1e-12  # a figure that equals its threshold must pass; the verdict's formula has the same
_TO_EDIT = {"bg_color": "#fff6d6"}


def _yes(condition: pl.Expr) -> pl.Expr:
    return pl.when(condition).then(pl.lit("yes")).otherwise(pl.lit("no"))


def statement_workbook(statement: Statement) -> bytes:
    """The .xlsx file, with the sheets Result, Categories and Events."""
    buffer, row = io.BytesIO(), statement.row
    with new_workbook(buffer) as book:
        summary = Summary(book)
        summary.line("Plant", statement.title)
        summary.line("Guarantee", f"{statement.about}, on {row['metric']}")
        summary.line("Verdict of pvfleet", f"{row['verdict']} {row['reason'] or row['provisional'] or ''}".strip())
        summary.line("Warnings", row["warnings"] or "None.")
        for label, text in terms(statement).items():
            if text:
                summary.line(f"Term: {label.lower()}", text)
        summary.line("To try a change", "Edit the yellow cells of Events and Categories.")
        summary.sheet.write_row(summary.row + 1, 1, ["Live formula, or input", "As pvfleet computed it"], summary.bold)
        summary.row += 2
        if row["numerator"] is not None:
            _result(book, summary, statement)
    return buffer.getvalue()


def _result(book: Any, summary: Summary, statement: Statement) -> None:
    """Adds the figure, the verdict and the payments as formulas, and the two sheets that they rest on.

    Scheduled maintenance beyond its allowance is excused in proportion: allowed hours over all its hours.
    """
    row, guarantee, (numerator_label, denominator_label) = statement.row, statement.guarantee, statement.sums
    event_count, treatment = max(statement.events.height, 1), statement.treatment

    def column(letter: str) -> str:
        return f"Events!${letter}$2:${letter}${event_count + 1}"

    hours = guarantee.maintenance_hours if treatment else None
    allowance = "" if hours is None else summary.line("Maintenance allowed, hours", hours)
    maintenance = f'SUMPRODUCT(({column(_CATEGORY)}="{MAINTENANCE}")*{column(_HOURS)})'
    category_count = _categories(book, statement, column)
    _events(book, statement, category_count, allowance and f"IF({maintenance}>{allowance},{allowance}/{maintenance},1)")
    numerator = summary.line(numerator_label, row["numerator"])
    denominator = summary.line(denominator_label, row["denominator"])
    if treatment:
        excused_sum = f"=SUMPRODUCT({column(_DEEMED if treatment == 'deemed' else _WEIGHT)},{column(_EXCUSED_SHARE)})"
        excused = summary.line("Excused", statement.excused_amount, excused_sum, "#,##0.0000")
        if treatment == "deemed":
            numerator = f"({numerator}+{excused})"
        else:
            denominator = f"({denominator}-{excused})"
    is_amount = guarantee.metric in AMOUNTS
    shown = AMOUNT if is_amount else "0.000%"
    value = summary.line("Figure", row["value"] or 0, f"={numerator}/{denominator}", shown)
    required = summary.line("Guaranteed", row["required"], shown=shown)
    if row["under_way"]:
        return
    # The workbook does not recompute what makes a period invalid, so such a period shows neither pass nor fail.
    is_met = (row["value"] or 0) >= row["required"] * (1 - _ROUNDING_TOLERANCE)
    words = ("reached", "not reached") if row["verdict"] == "invalid" else ("pass", "fail")
    summary.line("Verdict", words[not is_met], '=IF({}>={}*(1-1E-12),"{}","{}")'.format(value, required, *words))
    kwh_per_unit = summary.line("Energy for each unit of the numerator, kWh", row["kwh_per_unit"], shown="#,##0.0000")
    summary.line("Shortfall, kWh", row["shortfall_kwh"], f"=({required}-{value})*{denominator}*{kwh_per_unit}")
    point = f"({required}/100)" if is_amount else "0.01"
    kwh = f"{denominator}*{kwh_per_unit}"
    if guarantee.damages and row["damages"] is not None:
        _payment(summary, "Damages", guarantee.damages, row["damages"], f"({required}-{value})", point, kwh)
    if guarantee.bonus and row["bonus"] is not None:
        margin = summary.line("Bonus from, points above the threshold", guarantee.bonus.margin_points)
        above = f"({value}-{required}-{margin}*{point})"
        _payment(summary, "Bonus", guarantee.bonus, row["bonus"], above, point, kwh)


def _payment(summary: Summary, name: str, rates: Rates, amount: float, gap: str, point: str, kwh: str) -> None:
    """Adds damages or a bonus: gap × (rate per point / point + rate per kWh × kwh), from 0 up to the cap.

    `gap`, `point` and `kwh` are formulas. They give the distance of the figure from its threshold, the size of one
    point, and the energy that a gap of 1 stands for.
    """
    per_point = summary.line(f"{name} for each point", rates.per_point)
    per_kwh = summary.line(f"{name} for each kWh", rates.per_kwh, shown="0.0000")
    due = f"ROUND(MAX(0,{gap}*({per_point}/{point}+{per_kwh}*{kwh})),2)"
    summary.line(name, amount, f"=MIN({summary.line(f'{name} at most', rates.cap)},{due})" if rates.cap else f"={due}")


def _categories(book: Any, statement: Statement, column: Callable[[str], str]) -> int:
    """Adds the sheet that says which categories are excused, with their sums. Returns their number."""
    excused = statement.guarantee.excused or []
    names = list(dict.fromkeys([*CATEGORIES, *excused, *statement.events["category"]]))
    rows = pl.DataFrame({"Category": names}).with_columns(Excused=_yes(pl.col("Category").is_in(excused)))
    sheet = add_table(
        book, "Categories", rows.with_columns(**dict.fromkeys(("Hours", "Lost kWh", "Excused hours"), 0.0))
    )
    sheet.set_column(0, 0, 38)
    sheet.write_column(1, 1, rows["Excused"], book.add_format(_TO_EDIT))
    sheet.data_validation(1, 1, len(names), 1, {"validate": "list", "source": ["yes", "no"]})
    sums = (
        (column(_HOURS), pl.col("hours")),
        (column(_LOST_KWH), pl.col("lost_kwh")),
        (f"{column(_HOURS)}*{column(_EXCUSED_SHARE)}", pl.col("hours") * pl.col("excused_share")),
    )
    for line, name in enumerate(names, 1):
        for place, (cells, values) in enumerate(sums, 2):
            total = statement.events.filter(category=name).select(values.sum()).item()
            sheet.write_formula(line, place, f"=SUMPRODUCT(({column(_CATEGORY)}=A{line + 1})*{cells})", None, total)
    return len(names)


def _events(book: Any, statement: Statement, category_count: int, maintenance_share: str) -> None:
    """Adds the sheet of events, in which each one's excused share follows its category and its mark.

    `maintenance_share` is the formula of that share for scheduled maintenance, or empty without an allowance.
    """
    rows = statement.events.with_columns(
        local(statement.zone, pl.col("started", "ended")), is_marked=_yes(pl.col("is_marked"))
    )
    sheet, to_edit = add_table(book, "Events", rows.select(list(_EVENTS)).rename(_EVENTS)), book.add_format(_TO_EDIT)
    names, answers = (f"Categories!${letter}$2:${letter}${category_count + 1}" for letter in "AB")
    place_of = list(_EVENTS).index
    sheet.set_column(place_of("category"), place_of("category"), 36)
    for name, choices in (("category", f"={names}"), ("is_marked", ["yes", "no"])):
        place = place_of(name)
        sheet.write_column(1, place, rows[name], to_edit)
        sheet.data_validation(1, place, max(rows.height, 1), place, {"validate": "list", "source": choices})
    for line, share in enumerate(rows["excused_share"] if statement.treatment else (), 2):
        formula = f'IF(OR({_IS_MARKED}{line}="yes",SUMPRODUCT(({names}={_CATEGORY}{line})*({answers}="yes"))>0),1,0)'
        if maintenance_share:
            formula = f'IF({_CATEGORY}{line}="{MAINTENANCE}",{maintenance_share},{formula})'
        sheet.write_formula(line - 1, place_of("excused_share"), f"={formula}", None, share)
