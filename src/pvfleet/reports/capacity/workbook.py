"""A workbook of every record, in which live formulas recompute the capacities and the ratio.

A record counts while its "Dropped by" cell is empty, so a reviewer can drop or restore one and watch the ratio.
"""

import io
from typing import Any, NamedTuple

import polars as pl

from pvfleet.reports.capacity import sheets
from pvfleet.reports.capacity.dataset import METHODS, Part, Results
from pvfleet.reports.capacity.formulas import spreadsheet_formula
from pvfleet.reports.capacity.sheets import (
    COEFFICIENT,
    COUNT,
    IN_ROW,
    RATIO,
    SHOWN,
    Records,
    Summary,
    add_table,
    sensor_columns,
    shown_columns,
)
from pvfleet.schemas.zones import local

_BUDGET = {
    "test": "Test",
    "source": "Source",
    "kind": "Kind",
    "u95": "Uncertainty",
    "unit": "Unit",
    "sensitivity": "kW per unit",
    "u95_kw": "U95, kW",
    "u95_pct": "U95, %",
    "basis": "Basis",
}
_CONDITIONS = {
    "irradiance": "rc_poa",
    "t_ambient": "rc_t_ambient",
    "wind": "rc_wind",
    "t_module": "rc_t_module",
    "poa": "rc_front",
    "poa_rear": "rc_rear",
    "ghi": "rc_ghi",
}
# What the methods assume where the plant file and the data give none. Reports may not import methods/thermal.py.
_DEFAULT_GAMMA_PCT_PER_C = -0.4
_DEFAULT_WIND_M_S = 2


class _Capacities(NamedTuple):
    """The cells of one part's capacities. The target is before allowances."""

    measured: str
    target: str


class _Regression(NamedTuple):
    """The cell of a regression's power at the reporting conditions, and that of each term's coefficient."""

    capacity: str
    coefficients: dict[str, str]


def workbook(results: Results) -> bytes:
    """The .xlsx file: a sheet with the result, each part's records, sensors and model hours, and the uncertainty."""
    buffer = io.BytesIO()
    with sheets.new_workbook(buffer) as book:
        summary, result = Summary(book), results.result
        summary.line("Plant", results.title)
        summary.line("Test", f"{results.name}, {METHODS[results.test.method]}")
        summary.line("Issue", results.issue)
        summary.line("Verdict of pvfleet", f"{result.verdict} {result.reason or ''}".strip())
        summary.line("Warnings", result.warnings or "None.")
        summary.sheet.write_row(summary.row + 1, 1, ["Live formula, or input", "As pvfleet computed it"], summary.bold)
        summary.row += 2
        capacities = [
            _part(book, summary, part, f" {number}" * results.test.by_section)
            for number, part in enumerate(results.parts, 1)
        ]
        if result.ratio is not None:
            _verdict(summary, results, capacities)
        _budget(book, results)
    return buffer.getvalue()


def _verdict(summary: Summary, results: Results, capacities: list[_Capacities]) -> None:
    """Adds the ratio, the verdict and the damages, as formulas on the parts' capacities.

    With r = (measured + credited U95) / target, a test passes if r reaches the guarantee. With an upper tolerance,
    (measured − credited U95) / target must also stay within that. Damages are price × min(guarantee − r, cap).
    """
    result, test, terms = results.result, results.test, results.test.contract
    summary.line("Result")
    measured_sum = "+".join(cells.measured for cells in capacities)
    measured = summary.line("Measured capacity, kW", result.measured_kw, f"={measured_sum}")
    allowance = summary.line("Share of the target left after allowances", test.allowances.factor, shown=RATIO)
    targets = "+".join(cells.target for cells in capacities)
    target = summary.line("Target capacity, kW", result.target_kw, f"=({targets})*{allowance}")
    summary.line("Ratio", result.ratio, f"={measured}/{target}", RATIO)
    guarantee = summary.line("Guarantee, %", result.guarantee_pct)
    credit = summary.line("U95 credited, kW", test.credit_kw(result.measured_kw, result.u95_kw))
    if result.verdict == "invalid":
        return
    credited = f"({measured}+{credit})/{target}"
    passes = f"{credited}>={guarantee}/100-1E-12"
    if terms.upper_tolerance_pct is not None:
        upper = summary.line("Upper tolerance, %", terms.upper_tolerance_pct)
        passes = f"AND({passes},({measured}-{credit})/{target}<=1+{upper}/100+1E-12)"
    summary.line("Verdict", result.verdict, f'=IF({passes},"pass","fail")')
    if terms.price is None:
        return
    summary.line("Liquidated damages")
    price = summary.line(f"Price {terms.currency}".strip(), terms.price)
    below = summary.line("Due below, %", terms.damages_below_pct or result.guarantee_pct)
    cap = summary.line("At most, % of the price", terms.damages_cap_pct)
    if result.superseded_by or result.damages is None:
        summary.line(
            "Damages",
            f"None are due under this test: {result.superseded_by or 'an earlier test'} stands in its place.",
        )
    else:
        due = f"MAX(0,MIN({guarantee}/100-{credited},{cap}/100))*{price}"
        summary.line("Damages", result.damages, f"=IF({credited}<{below}/100,{due},0)")


def _budget(book: Any, results: Results) -> None:
    """Adds the sheet of the uncertainty budget, with each part's combined U95 as the root of the sum of squares."""
    lines = pl.concat(part.rows("uncertainty_budget") for part in results.parts)
    sheet, row = add_table(book, "Uncertainty", lines.select(list(_BUDGET)).rename(_BUDGET)), lines.height + 2
    first = 2
    for (name,), of_part in lines.partition_by("test", as_dict=True).items():
        total, last = of_part.select(pl.col("u95_kw").pow(2).sum().sqrt()).item(), first + of_part.height - 1
        sheet.write_row(row, 0, [name, "Combined U95"])
        sheet.write_formula(row, list(_BUDGET).index("u95_kw"), f"=SQRT(SUMSQ(G{first}:G{last}))", None, total)
        first, row = last + 1, row + 1


def _part(book: Any, summary: Summary, part: Part, suffix: str) -> _Capacities:
    """Adds the reporting conditions and the sheets of one part. `suffix` numbers the sheets of a section."""
    summary.line(f"Reporting conditions ({part.name})")
    values = part.rows("conditions").row(0, named=True)
    at = {
        name: summary.line(SHOWN[name], values[column])
        for name, column in _CONDITIONS.items()
        if values[column] is not None
    }
    records = part.rows("test_records").with_columns(local(part.plant.site.zone))
    model, hours = None, part.rows("model_records")
    if max(records.height, hours.height) > sheets.MOST_ROWS:
        return _without_formulas(book, summary, part, suffix, records)
    measured = Records(book, f"Measured{suffix}", records)
    add_table(book, f"Sensors{suffix}", sensor_columns(records))
    if hours.height:
        model = _regression(Records(book, f"Model{suffix}", hours), summary, part, "model", at)
    if part.result.measured_kw is None:
        return _Capacities("", "")
    target = model.capacity if model and part.result.target_from == "model" else ""
    if part.test.is_iec:
        capacity, nameplate = _corrections(measured, summary, part, at, model)
        target = target or (nameplate if part.result.target_from in ("nameplate", "expected_power") else "")
    else:
        regression = _regression(measured, summary, part, "measured", at)
        capacity = regression.capacity if regression else ""
    if part.test.target_kw:
        target = summary.line("Target by contract, kW", part.test.target_kw)
    return _Capacities(capacity, target)


def _without_formulas(book: Any, summary: Summary, part: Part, suffix: str, records: pl.DataFrame) -> _Capacities:
    """Adds a part's records and capacities as values, since a formula cannot fit records on several sheets."""
    add_table(book, f"Measured{suffix}", shown_columns(records))
    add_table(book, f"Sensors{suffix}", sensor_columns(records))
    add_table(book, f"Model{suffix}", shown_columns(part.rows("model_records")))
    summary.line("The records fill more than one sheet", "So these two are values, and follow no change.")
    target = part.result.target_kw and part.result.target_kw / part.test.allowances.factor
    measured = summary.line("Measured, kW", part.result.measured_kw)
    return _Capacities(measured, summary.line("Target before allowances, kW", target))


def _regression(records: Records, summary: Summary, part: Part, side: str, at: dict[str, str]) -> _Regression | None:
    """Adds a least-squares fit of the kept records, or gives None if that `side` was not fitted.

    `at` has the cell of each reporting condition. A dropped record is a row of zeros, which moves no coefficient.
    """
    terms = part.rows("regression_terms", side=side)
    if terms.is_empty():
        return None
    power = records.add_if_kept("Power, if kept", IN_ROW["response"], pl.col("response"))
    columns = [
        records.add_if_kept(f"{term}, if kept", spreadsheet_formula(term, IN_ROW), pl.col(f"term:{term}"))
        for term in terms["term"]
    ]
    fit = part.rows("regressions", side=side).row(0, named=True)
    summary.line(f"{side.capitalize()} regression")
    summary.line("Records", fit["points"], f"=SUM({records.span(records.kept)})", COUNT)
    # LINEST gives the coefficients in the reverse order of their columns.
    linest = f"LINEST({records.span(power)},{records.span(columns[0], columns[-1])},FALSE)"
    coefficients = {
        term: summary.line(f"Coefficient of {term}", value, f"=INDEX({linest},1,{terms.height - index})", COEFFICIENT)
        for index, (term, value) in enumerate(terms.select("term", "coefficient").iter_rows())
    }
    capacity = summary.line("Power at the conditions, kW", fit["capacity_kw"], f"={_sum_of_terms(coefficients, at)}")
    return _Regression(capacity, coefficients)


def _sum_of_terms(coefficients: dict[str, str], cells: dict[str, str]) -> str:
    return "+".join(f"{cell}*{spreadsheet_formula(term, cells)}" for term, cell in coefficients.items())


def _nameplate_model(summary: Summary, part: Part, at: dict[str, str], at_conditions_kw: float) -> tuple[str, str]:
    """Adds the inputs of the nameplate model. Gives its formula for a record, and its cell at the conditions.

    P = P₀ · G/1000 · (1 + γ/100 · (T_m + ΔT · G/1000 − 25)) in kW, with G in W/m² and γ in %/°C. The module
    temperature T_m is measured, or is G · exp(a + b·v) + T_a by the Sandia model (King et al., 2004).
    """
    test, system = part.test, part.plant.system
    inputs = {
        "Nameplate times loss factors, kW": (system.dc_kw or 1) * (part.loss_factor or 1),
        "Temperature coefficient, %/°C": system.gamma_pct_per_c or _DEFAULT_GAMMA_PCT_PER_C,
        "Sandia a": system.thermal.a,
        "Sandia b": system.thermal.b,
        "Cell above module at 1000 W/m², °C": system.thermal.delta_t,
    }
    rated, gamma, a, b, delta = (summary.line(label, value, shown="General") for label, value in inputs.items())

    def power(cells: dict[str, str], from_module: bool) -> str:
        irradiance = cells["irradiance"]
        if from_module:
            module = cells["t_module"]
        else:
            module = f"{irradiance}*EXP({a}+{b}*{cells.get('wind', _DEFAULT_WIND_M_S)})+{cells['t_ambient']}"
        return f"{rated}*{irradiance}/1000*(1+{gamma}/100*({module}+{delta}*{irradiance}/1000-25))"

    wind = at.get("wind", str(_DEFAULT_WIND_M_S))
    if "wind" in at and test.wind_term != "drop":
        wind = f'IF({IN_ROW["wind"]}="",{wind},{IN_ROW["wind"]})'
    of_record = power(IN_ROW | {"wind": wind}, test.power_model.temperature == "measured")
    at_conditions = power(at, test.reporting_conditions.t_module is not None)
    return of_record, summary.line("Predicted at the conditions, kW", at_conditions_kw, f"={at_conditions}")


def _corrections(
    records: Records, summary: Summary, part: Part, at: dict[str, str], model: _Regression | None
) -> tuple[str, str]:
    """Adds an IEC test's corrections. Gives the cells of the measured capacity and of the model at the conditions.

    A record's correction factor is the power predicted at the conditions over that predicted in its weather. The
    capacity is the mean of power × factor. For the index, that mean is weighted by the predicted power.
    """
    settings = part.test.power_model
    summary.line("Power model")
    at_conditions_kw = records.rows.select((pl.col("factor") * pl.col("predicted")).drop_nulls().first()).item()
    if settings.kind == "model" and model:
        predicted, at_conditions = _sum_of_terms(model.coefficients, IN_ROW), model.capacity
    elif settings.kind == "expected_power":
        predicted = IN_ROW["expected_power"]
        at_conditions = summary.line("Expected at the conditions, kW", at_conditions_kw)
    else:
        predicted, at_conditions = _nameplate_model(summary, part, at, at_conditions_kw)
    expected = records.add_if_kept("Predicted, kW", predicted, pl.col("predicted"))
    factor = records.add_if_kept("Correction factor", f"{at_conditions}/{expected}#", pl.col("factor"), RATIO)
    corrected = records.add_if_kept("Corrected, kW", f"{IN_ROW['response']}*{factor}#", pl.col("corrected"))
    count = summary.line("Records", part.result.points, f"=SUM({records.span(records.kept)})", COUNT)
    average = f"=SUM({records.span(corrected)})/{count}"
    if part.test.is_index:
        average = f"=SUMPRODUCT({records.span(corrected)},{records.span(expected)})/SUM({records.span(expected)})"
    mean = summary.line("Mean corrected power, kW", part.result.measured_kw, average)
    records.add_if_kept(
        "From the mean", f"{corrected}#/{mean}-1", pl.col("corrected") / part.result.measured_kw - 1, "0.00%"
    )
    return mean, at_conditions
