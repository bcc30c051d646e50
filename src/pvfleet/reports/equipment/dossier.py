"""The commissioning dossier (Bahrain guidelines 7.9). It opens with what failed and what is missing."""

from collections.abc import Mapping
from itertools import cycle

import polars as pl

from pvfleet.errors import listed
from pvfleet.reports.equipment.sheets import add_errors, add_sources
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.charts import HALF, Chart, figures
from pvfleet.reports.layout.document import (
    Banner,
    Block,
    Document,
    Signatures,
    Tiles,
    bullets,
    facts,
    fixed,
    grid,
    note,
    verdict,
)
from pvfleet.schemas.base import first_instant
from pvfleet.schemas.plant import Plant

TESTS = {
    "sheets": "Sheets",
    "safety_form": "Safety form",
    "documentation": "Documentation",
    "mechanical": "Mechanical inspection",
    "electrical": "Electrical inspection",
    "ac_circuits": "AC circuits",
    "continuity": "Continuity",
    "polarity": "Polarity",
    "combiner": "Combiner box",
    "voc": "Open-circuit voltage",
    "module_count": "Modules in the string",
    "isc": "Short-circuit current",
    "operating_current": "Operating current",
    "string_result": "The technician's own result",
    "functional": "Functional tests",
    "insulation": "Insulation resistance",
    "wet_insulation": "Wet insulation resistance",
    "blocking_diode": "Blocking diodes",
    "voltage_to_ground": "Voltage to ground",
    "iv_power": "I-V power against the nameplate",
    "iv_sisters": "I-V power against peer strings",
    "iv_shape": "I-V shape",
    "infrared": "Infrared survey",
    "shade": "Shade record",
    "interface_protection": "Interface protection",
    "monitoring_class": "Monitoring class",
    "monitoring": "Monitoring system",
    "pr_test": "Performance ratio test",
    "voltage_harmonics": "Voltage harmonics",
    "background_harmonics": "Background harmonics",
    "current_harmonics": "Current harmonics",
}
_OPEN = {
    "What failed": ["fail"],
    "What is missing or cannot be judged": ["missing", "invalid"],
    "Worth a look": ["warn"],
}
_MOST_ROWS, _MOST_OPEN = 300, 100
_CROWDED_LEGEND = 20  # with so many suspect I-V curves, the chart has no legend
_DEFAULT_T_MODULE_U95_C = 3
"""The uncertainty of PR assumes this expanded uncertainty of the module temperature, in °C, where none is stated."""
Tables = Mapping[str, pl.DataFrame]


def _value(value: float | None, unit: str | None) -> str:
    """A value to four significant digits, with its unit."""
    if value is None:
        return ""
    return f"{float(f'{value:.4g}'):,g} {unit or ''}".strip().replace("-", "−")


def _rows(checks: pl.DataFrame, most: int, with_test: bool = False) -> list[Block | None]:
    """A table of up to `most` checks, and a note on the rest. Columns that are empty throughout are left out."""
    rows = [
        {
            "Test": TESTS[row["test"]] if with_test else "",
            "Item": row["item"].replace("_", " ")
            if row["limit_text"] and row["limit_text"].endswith("?")
            else row["item"],
            "Value>": _value(row["value"], row["unit"]),
            "Requirement": row["limit_text"],
            "Verdict": verdict(row["verdict"]),
            "Note": row["note"],
        }
        for row in checks.head(most).iter_rows(named=True)
    ]
    columns = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
    rest = f"{checks.height - most} more are in the commissioning_checks table." if checks.height > most else None
    return [grid(columns, [[row[name] for name in columns] for row in rows]), note(rest)]


def _tests_with(checks: pl.DataFrame, verdicts: list[str]) -> str:
    tests = checks.filter(pl.col("verdict").is_in(verdicts))["test"].unique(maintain_order=True)
    return listed((TESTS[test] for test in tests), 8)


def _opening(document: Document, checks: pl.DataFrame) -> None:
    """Adds the overall state, the counts, and the checks that failed, are missing or have a warning."""
    counts = dict(checks["verdict"].value_counts().iter_rows())
    failed, lacking = counts.get("fail", 0), counts.get("missing", 0) + counts.get("invalid", 0)
    failed_tests, open_tests = _tests_with(checks, ["fail"]), _tests_with(checks, ["missing", "invalid"])
    text = (f"Failed: {failed_tests}. " if failed_tests else "") + (f"Open: {open_tests}." if open_tests else "")
    if failed or lacking:
        document.add(Banner("Checks have failed" if failed else "Not complete", text, "bad" if failed else "warn"))
    else:
        document.add(Banner("All required checks pass", "None has failed, and none is missing.", "good"))
    tiles = {
        "Failed": failed,
        "Missing or invalid": lacking,
        "Worth a look": counts.get("warn", 0),
        "Passed": counts.get("pass", 0),
    }
    document.add(Tiles([(label, str(count), "checks") for label, count in tiles.items()]))
    for heading, verdicts in _OPEN.items():
        document.section(heading, *_rows(checks.filter(pl.col("verdict").is_in(verdicts)), _MOST_OPEN, with_test=True))


def _overview(document: Document, checks: pl.DataFrame) -> None:
    rows = []
    for (test,), of_test in checks.filter(pl.col("test") != "sheets").group_by("test", maintain_order=True):
        passed, failed, lacking = (
            of_test["verdict"].is_in(verdicts).sum() for verdicts in (["pass"], ["fail"], ["missing", "invalid"])
        )
        dates = listed(of_test["tested"].drop_nulls().unique(maintain_order=True), 4)
        is_undated = (passed or failed) and not str(test).startswith("monitoring")
        rows.append([TESTS[str(test)], dates or ("Not stated" if is_undated else ""), passed, failed, lacking])
    document.section("The tests and their dates", grid(["Test", "Date", "Passed>", "Failed>", "Open>"], rows))


def _plant(document: Document, plant: Plant) -> None:
    settings, site, system = plant.commissioning, plant.site, plant.system
    assert settings
    module = settings.module
    rated = [(module.pmax_w, "W"), (module.voc_v, "V open circuit"), (module.isc_a, "A short circuit")]
    about: dict[str, object] = {
        "Test engineer": settings.engineer or "Not stated",
        "Site": f"{site.latitude:g}°, {site.longitude:g}°, {site.altitude_m:g} m" if site.position else "Not stated",
        "Rating": ", ".join(f"{kw:,g} kW {side}" for kw, side in ((system.dc_kw, "DC"), (system.ac_kw, "AC")) if kw)
        or "Not stated, so the rules for the largest plants apply",
        "Module": ", ".join(f"{value:g} {unit}" for value, unit in rated if value),
        "Strings": settings.string_count,
        "Module-level electronics": settings.electronics.replace("_", " "),
        "Parasitic loads": settings.parasitic_loads or "Not stated",
    }
    optimizers = "With optimizers, the maker must confirm which tests and limits apply."
    document.section("The plant", facts(about), note(optimizers if settings.electronics == "optimizers" else None))
    document.section("Deviations from the procedure", bullets(settings.deviations) or note("None are stated."))
    instruments = [
        (
            name,
            entry.model,
            entry.location,
            entry.uncertainty,
            entry.calibrated and first_instant(entry.calibrated).date(),
            entry.laboratory,
        )
        for name, entry in plant.monitoring.instruments.items()
    ]
    document.section(
        "Instruments", grid(["Columns", "Model", "Location", "Uncertainty>", "Calibrated", "Laboratory"], instruments)
    )


def _curves(tables: Tables, checks: pl.DataFrame) -> list[Block | None]:
    """A chart of the I-V curves and a table of their main points. Those that failed or have a warning are coloured."""
    suspect = set(
        checks.filter(pl.col("test").str.starts_with("iv_"), pl.col("verdict").is_in(["fail", "warn"]))["item"]
    )
    chart, colours = Chart("Current as measured, A", "Voltage, V", height=300).including(0), cycle(charts.PALETTE[1:])
    # Suspect curves come last, so that they are drawn on top.
    curves = sorted(
        tables["iv_points"].group_by("string", maintain_order=True), key=lambda curve: curve[0][0] in suspect
    )
    for (name,), points in curves:
        label, colour = (str(name), next(colours)) if name in suspect else ("Other strings", charts.GREY)
        chart.line(points["voltage_v"], points["current_a"], label if len(suspect) < _CROWDED_LEGEND else "", colour)
    columns = {
        "poa": ("W/m²", 0),
        "t_module": ("°C", 0),
        "isc_a": ("Isc, A", 2),
        "voc_v": ("Voc, V", 1),
        "pmax_w": ("Pmax, W", 0),
        "fill_factor": ("Fill factor", 3),
        "isc_stc_a": ("Isc at STC", 2),
        "voc_stc_v": ("Voc at STC", 1),
        "pmax_stc_w": ("Pmax at STC", 0),
    }
    rows = [
        [row["string"], *(fixed(row[name], digits) for name, (_, digits) in columns.items())]
        for row in tables["iv_curves"].head(_MOST_ROWS).iter_rows(named=True)
    ]
    return [figures(chart), grid(["String", *(f"{label}>" for label, _ in columns.values())], rows)]


def _spectrum(counts: pl.DataFrame) -> Block | None:
    """A chart of each order's 95th percentile against its limit, from rows of `harmonics`."""
    counts = counts.filter(pl.col("item").str.starts_with("h")).with_columns(
        order=pl.col("item").str.extract(r"\d+", 0).cast(int)
    )
    chart = Chart("Harmonics, % of the fundamental", "Order", width=2 * HALF).including(0)
    chart.spans(counts["order"], [0] * counts.height, counts["p95_pct"], "95th percentile", thickness=0.5)
    return figures(chart.points(counts["order"], counts["limit_pct"], "Limit", charts.RED, 8))


def _levels(counts: pl.DataFrame) -> Block | None:
    """A table of the same, with a row for each order and its phases side by side."""
    parts = counts.with_columns(
        order=pl.col("item").str.extract(r"^\S+", 0), phase=pl.col("item").str.extract(r" (.*)").fill_null("")
    )
    labelled = sorted(set(parts["phase"]) - {""})
    has_unlabelled = parts.filter((pl.col("phase") == "").all().over("order")).height > 0
    phases = [*[""] * has_unlabelled, *labelled]
    rows = []
    for (order,), of_order in parts.group_by("order", maintain_order=True):
        by_phase = {row["phase"]: row for row in of_order.iter_rows(named=True)}
        levels = (fixed(by_phase.get(phase, {}).get(name), 2) for phase in phases for name in ("p95_pct", "max_pct"))
        rows.append([str(order).replace("thd", "THD"), fixed(of_order["limit_pct"][0], 1), *levels])
    names = (f"{phase} {name}>".strip() for phase in phases for name in ("95th percentile", "highest"))
    return grid(["% of the fundamental", "Limit>", *names], rows)


def _bands(checks: pl.DataFrame) -> Block | None:
    """A table of the highest current harmonics, with a row for each order and a column for each band of power."""
    parts = (
        checks.filter(pl.col("item").str.contains(" at "))
        .select(pl.col("item").str.split_exact(" at ", 1), "value")
        .unnest("item")
    )
    wide = parts.pivot("field_1", index="field_0", values="value")
    rows = [[order, *(fixed(value, 2) for value in values)] for order, *values in wide.iter_rows()]
    return grid(["Highest value, % of In", *(f"{band} of rating>" for band in wide.columns[1:])], rows)


def _pr_uncertainty(plant: Plant, checks: pl.DataFrame) -> Block | None:
    """A note on the expanded (95 %) uncertainty that the instruments give PR, in percent of its value.

    It is √(U_poa² + U_meter²). That of the temperature correction is U_module × |γ|, with U_module in °C.
    """
    stated = dict(checks.filter(test="monitoring").drop_nulls("value").select("item", "value").iter_rows())
    poa_u95, meter_u95, t_module_u95 = (stated.get(f"{name} uncertainty") for name in ("poa", "power", "t_module"))
    if poa_u95 is None or meter_u95 is None:
        return note("The uncertainty of PR needs that of the pyranometers and the meter, under monitoring.instruments.")
    pr_u95 = (poa_u95**2 + meter_u95**2) ** 0.5
    correction_u95 = (t_module_u95 or _DEFAULT_T_MODULE_U95_C) * abs(plant.system.gamma_pct_per_c or 0)
    of_correction = f", and the temperature correction by {correction_u95:.1f} %" if correction_u95 else ""
    return note(
        f"From the instruments alone, PR is uncertain by {pr_u95:.1f} % of its value (95 %){of_correction}. This "
        "assumes that power is linear in irradiance and in temperature. "
        "Readings that validation flagged are left out; the plant's page lists them as findings."
    )


def dossier(title: str, plant: Plant, tables: Tables) -> Document:
    """The dossier, from `commissioning_checks`, `sheets`, `iv_curves`, `iv_points` and `harmonics`."""
    document = Document(
        f"Commissioning dossier: {title}", "After the Bahrain inspection and testing guidelines for solar PV"
    )
    order = pl.col("test").replace_strict(list(TESTS), list(range(len(TESTS))), return_dtype=pl.Int32)
    checks = tables["commissioning_checks"].sort(order, maintain_order=True)
    _opening(document, checks)
    add_errors(document, tables["sheets"])
    _plant(document, plant)
    _overview(document, checks)
    for (test,), rows in checks.group_by("test", maintain_order=True):
        blocks = _rows(rows, _MOST_ROWS)
        if test == "iv_power":
            blocks = [*_curves(tables, checks), *blocks]
        elif (counts := tables["harmonics"].filter(test=test)).height:
            blocks = [_spectrum(counts), _levels(counts), *blocks]
        elif test == "current_harmonics" and rows["value"].count():
            blocks = [_bands(rows), *_rows(rows.filter(pl.col("verdict") != "info"), _MOST_ROWS)]
        elif test == "pr_test" and rows["value"].count():
            blocks.append(_pr_uncertainty(plant, checks))
        # A test without any data gets no section, since the opening lists it.
        if rows.height > 1 or rows["verdict"][0] != "missing" or test == "monitoring_class":
            document.section(TESTS[str(test)], *blocks)
    add_sources(document, tables["sheets"])
    document.section("Signatures", Signatures(["Test engineer", "Applicant", "Inspector"]))
    return document
