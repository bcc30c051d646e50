"""A workbook of every record, in which live formulas recompute the capacities and the ratio.

A record counts while its "Dropped by" cell is empty, so a reviewer can drop or restore one and watch the ratio.
"""

import io
from datetime import datetime
from typing import Any

import polars as pl
import xlsxwriter
from xlsxwriter.utility import xl_col_to_name

from pvfleet.reports.capacity.dataset import METHODS, Part, Results, first_row
from pvfleet.reports.capacity.formulas import spreadsheet_formula

_SHOWN = {
    "time": "Start of interval",
    "dropped_by": "Dropped by",
    "response": "Power fitted, kW",
    "irradiance": "Irradiance E, W/m²",
    "t_ambient": "Air, °C",
    "wind": "Wind, m/s",
    "t_module": "Module, °C",
    "power": "Power, kW",
    "poa": "Front, W/m²",
    "poa_rear": "Rear, W/m²",
    "ghi": "Horizontal, W/m²",
    "expected_power": "Expected, kW",
}
_COLUMN = {name: xl_col_to_name(index) for index, name in enumerate(_SHOWN)}
_KEPT = xl_col_to_name(len(_SHOWN))
_CONDITIONS = {
    "irradiance": "rc_poa",
    "t_ambient": "rc_t_ambient",
    "wind": "rc_wind",
    "t_module": "rc_t_module",
    "poa": "rc_front",
    "poa_rear": "rc_rear",
    "ghi": "rc_ghi",
}


class _Summary:
    """The first sheet: a label and a value on each line."""

    def __init__(self, book: Any) -> None:
        self.sheet, self.row = book.add_worksheet("Result"), 0
        self.bold, left = book.add_format({"bold": True}), book.add_format({"align": "left"})
        self.sheet.set_column(0, 0, 52)
        self.sheet.set_column(1, 2, 24, left)

    def line(self, label: str, value: object = None, formula: str = "") -> str:
        """Returns the value's cell. Beside a formula stands what pvfleet computed."""
        self.sheet.write_string(self.row, 0, label, self.bold if value is None else None)
        if formula:
            self.sheet.write_formula(self.row, 1, formula, None, value)
        self.sheet.write(self.row, 2 if formula else 1, value)
        self.row += 1
        return f"Result!$B${self.row}"


def workbook(results: Results) -> bytes:
    buffer = io.BytesIO()
    options = {
        "in_memory": True,
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "default_date_format": "yyyy-mm-dd hh:mm",
    }
    with xlsxwriter.Workbook(buffer, options) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})  # so that equal results give equal files
        summary, result = _Summary(book), results.result
        summary.line("Plant", results.title)
        summary.line("Test", f"{results.name}, {METHODS[results.test.method]}")
        summary.line("Verdict of pvfleet", f"{result['verdict']} {result['reason'] or ''}".strip())
        summary.sheet.write_row(summary.row + 1, 1, ["Live formula, or input", "As pvfleet computed it"], summary.bold)
        summary.row += 2
        sides = [
            _part(book, summary, part, f" {number}" * results.test.by_section)
            for number, part in enumerate(results.parts, 1)
        ]
        if result["ratio"] is not None:
            summary.line("Result")
            measured = summary.line(
                "Measured capacity, kW", result["measured_kw"], "=" + "+".join(cell for cell, _ in sides)
            )
            allowance = summary.line("Share of the target left after allowances", results.test.allowances.factor)
            target = summary.line(
                "Target capacity, kW", result["target_kw"], f"=({'+'.join(cell for _, cell in sides)})*{allowance}"
            )
            summary.line("Ratio", result["ratio"], f"={measured}/{target}")
            guarantee = summary.line("Guarantee, %", result["guarantee_pct"])
            credit = summary.line("U95 credited, kW", (result["u95_kw"] or 0) * results.test.credit_uncertainty)
            if result["verdict"] != "invalid":
                summary.line(
                    "Verdict",
                    result["verdict"],
                    f'=IF(({measured}+{credit})/{target}>={guarantee}/100-1E-12,"pass","fail")',
                )
    return buffer.getvalue()


def _part(book: Any, summary: _Summary, part: Part, suffix: str) -> tuple[str, str]:
    """The cells of its measured and its target capacity."""
    summary.line(f"Reporting conditions ({part.name})")
    values = first_row(part.rows("conditions"))
    at = {
        name: summary.line(_SHOWN[name], values[column])
        for name, column in _CONDITIONS.items()
        if values[column] is not None
    }
    records = part.rows("test_records").with_columns(
        pl.col("time").dt.convert_time_zone(part.plant.site.zone).dt.replace_time_zone(None)
    )
    measured, model, hours = _Records(book, f"Measured{suffix}", records), None, part.rows("model_records")
    if hours.height:
        model = _regression(_Records(book, f"Model{suffix}", hours), summary, part, "model", at)
    if part.result["measured_kw"] is None:
        return "", ""
    target = model[0] if model and part.result["target_from"] == "model" else ""
    if part.test.is_iec:
        capacity, nameplate = _corrections(measured, summary, part, at, model)
        target = target or (nameplate if part.result["target_from"] == "nameplate" else "")
    else:
        capacity = (_regression(measured, summary, part, "measured", at) or ("", {}))[0]
    return capacity, summary.line("Target by contract, kW", part.test.target_kw) if part.test.target_kw else target


class _Records:
    def __init__(self, book: Any, name: str, rows: pl.DataFrame) -> None:
        self.sheet, self.name, self.rows = book.add_worksheet(name), name, rows
        self._head = book.add_format({"bold": True, "text_wrap": True, "valign": "top"})
        self.sheet.freeze_panes(1, 2)
        self.sheet.set_column(0, 1, 19)
        self.sheet.set_column(2, 30, 13)
        for index, (column, title) in enumerate(_SHOWN.items()):
            self.sheet.write_string(0, index, title, self._head)
            self.sheet.write_column(1, index, rows[column].to_list() if column in rows.columns else [])
        self._next = len(_SHOWN)
        self.kept = self.add(
            "Kept", f'=IF({_COLUMN["dropped_by"]}#="",1,0)', pl.col("dropped_by").is_null().cast(pl.Int8)
        )

    def add(self, title: str, formula: str, values: pl.Expr) -> str:
        """Adds a column, in whose formula # is the row. Returns its letter."""
        self.sheet.write_string(0, self._next, title, self._head)
        for row, value in enumerate(self.rows.with_columns(value=values)["value"], 1):
            self.sheet.write_formula(row, self._next, formula.replace("#", str(row + 1)), None, value)
        self._next += 1
        return str(xl_col_to_name(self._next - 1))

    def add_if_kept(self, title: str, formula: str, values: pl.Expr) -> str:
        return self.add(
            title, f"=IF({_KEPT}#=1,{formula},0)", pl.when(pl.col("dropped_by").is_null()).then(values).otherwise(0)
        )

    def span(self, first: str, last: str = "") -> str:
        return f"'{self.name}'!${first}$2:${last or first}${self.rows.height + 1}"


_IN_ROW = {name: f"{letter}#" for name, letter in _COLUMN.items()}


def _regression(
    records: _Records, summary: _Summary, part: Part, side: str, at: dict[str, str]
) -> tuple[str, dict[str, str]] | None:
    """The capacity's cell, and each term's coefficient's.

    A dropped record is a row of zeros, which moves no coefficient.
    """
    terms = part.rows("regression_terms", side=side)
    if terms.is_empty():
        return None
    power = records.add_if_kept("Power, if kept", _IN_ROW["response"], pl.col("response"))
    columns = [
        records.add_if_kept(f"{term}, if kept", spreadsheet_formula(term, _IN_ROW), pl.col(f"term:{term}"))
        for term in terms["term"]
    ]
    fit = first_row(part.rows("regressions", side=side))
    summary.line(f"{side.capitalize()} regression")
    summary.line("Records", fit["points"], f"=SUM({records.span(records.kept)})")
    linest = f"LINEST({records.span(power)},{records.span(columns[0], columns[-1])},FALSE)"
    coefficients = {
        term: summary.line(f"Coefficient of {term}", value, f"=INDEX({linest},1,{terms.height - index})")
        for index, (term, value) in enumerate(terms.select("term", "coefficient").iter_rows())
    }
    return summary.line(
        "Power at the conditions, kW", fit["capacity_kw"], f"={_sum_of_terms(coefficients, at)}"
    ), coefficients


def _sum_of_terms(coefficients: dict[str, str], cells: dict[str, str]) -> str:
    return "+".join(f"{cell}*{spreadsheet_formula(term, cells)}" for term, cell in coefficients.items())


def _corrections(
    records: _Records, summary: _Summary, part: Part, at: dict[str, str], model: tuple[str, dict[str, str]] | None
) -> tuple[str, str]:
    """The cells of the mean corrected power, and of the power model at the conditions."""
    settings, system = part.test.power_model, part.plant.system
    summary.line("Power model")
    known = records.rows.select((pl.col("factor") * pl.col("predicted")).drop_nulls().first()).item()
    if settings.kind == "model" and model:
        predicted, at_target = _sum_of_terms(model[1], _IN_ROW), model[0]
    elif settings.kind == "expected_power":
        predicted, at_target = _IN_ROW["expected_power"], summary.line("Expected at the conditions, kW", known)
    else:
        inputs = {
            "Nameplate times loss factors, kW": (system.dc_kw or 1) * (part.loss_factor or 1),
            "Temperature coefficient, %/°C": system.gamma_pct_per_c or -0.4,
            "Sandia a": system.thermal.a,
            "Sandia b": system.thermal.b,
            "Cell above module at 1000 W/m², °C": system.thermal.delta_t,
        }
        rated, gamma, a, b, delta = (summary.line(label, value) for label, value in inputs.items())

        def power(cells: dict[str, str], from_module: bool) -> str:
            light = cells["irradiance"]
            module = (
                cells["t_module"]
                if from_module
                else f"{light}*EXP({a}+{b}*{cells.get('wind', 2)})+{cells['t_ambient']}"
            )
            return f"{rated}*{light}/1000*(1+{gamma}/100*({module}+{delta}*{light}/1000-25))"

        wind = at.get("wind", "2")
        wind = (
            wind
            if "wind" not in at or part.test.wind_term == "drop"
            else f'IF({_IN_ROW["wind"]}="",{wind},{_IN_ROW["wind"]})'
        )
        predicted = power(_IN_ROW | {"wind": wind}, settings.temperature == "measured")
        at_target = summary.line(
            "Predicted at the conditions, kW",
            known,
            f"={power(at, part.test.reporting_conditions.t_module is not None)}",
        )
    expected = records.add_if_kept("Predicted, kW", predicted, pl.col("predicted"))
    factor = records.add_if_kept("Correction factor", f"{at_target}/{expected}#", pl.col("factor"))
    corrected = records.add_if_kept("Corrected, kW", f"{_IN_ROW['response']}*{factor}#", pl.col("corrected"))
    count = summary.line("Records", part.result["points"], f"=SUM({records.span(records.kept)})")
    mean = summary.line(
        "Mean corrected power, kW", part.result["measured_kw"], f"=SUM({records.span(corrected)})/{count}"
    )
    records.add_if_kept("From the mean", f"{corrected}#/{mean}-1", pl.col("corrected") / part.result["measured_kw"] - 1)
    return mean, at_target
