"""The report of an energy test."""

from math import hypot
from typing import Any

from pvfleet.errors import listed
from pvfleet.reports.capacity.description import instruments, site_facts
from pvfleet.reports.layout import charts
from pvfleet.reports.layout.document import (
    TONES,
    Banner,
    Cell,
    Document,
    Figures,
    Signatures,
    Tables,
    Tiles,
    bullets,
    energy,
    facts,
    fixed,
    grid,
    percent,
)
from pvfleet.reports.layout.render import file_stem
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.operations import in_words
from pvfleet.schemas.zones import zone_name

INDICES = {"all_in": "All-in", "without_external": "Without external causes", "in_service": "In service"}
_MODELS = {
    "channel": "The expected_power channel",
    "model": "A regression of the simulation's hours, in the measured weather",
    "nameplate": "The nameplate corrected for temperature, less the stated losses",
}


def energy_test_stem(name: str) -> str:
    """The name of the report's files, without the suffix."""
    return f"energy-test-{file_stem(name)}"


def energy_test_document(title: str, name: str, plant: Plant, tables: Tables, sensors: list[str]) -> Document:
    """The report, verdict first. `tables` are the four tables of energy tests, with this test's rows alone."""
    test, row = plant.energy_tests[name], tables["energy_tests"].row(0, named=True)
    about = f"{name} · {row['first_day']} to {row['last_day']}, {zone_name(plant.site.zone)}"
    links = [Cell("← Plant", link="index.html"), Cell("PDF", link=f"{energy_test_stem(name)}.pdf")]
    page, notes = Document(f"Energy test report: {title}", about, links), test.documentation
    reached = f"The index is {percent(row['value'], 2)}, and {test.guarantee_pct:g} % is guaranteed."
    tiles = [
        (label, percent(row[f"index_{key}"], 2), "judged" * (key == test.judged_on)) for key, label in INDICES.items()
    ]
    is_close = row["u95_pct"] and abs(row["value"] - row["required"]) < row["value"] * row["u95_pct"] / 100
    remarks = [
        row["warnings"] and Cell(row["warnings"], "warn"),
        is_close and "The index is within U95 of the guarantee.",
    ]
    page.add(
        Banner(row["verdict"].upper(), row["reason"] or reached, TONES[row["verdict"]]),
        Tiles([*tiles, ("Uncertainty, U95", fixed(row["u95_pct"], 2, "%"), "of each index")]),
        bullets(list(filter(None, remarks))),
    )
    causes = [
        (in_words(category), "external" if is_external else "internal", fixed(hours, 2), fixed(kwh, 0))
        for _, category, is_external, hours, kwh in tables["energy_test_causes"].iter_rows()
    ]
    page.section(
        "From expected to measured energy", _bridge(row), grid(["Category", "Cause", "Hours>", "Expected kWh>"], causes)
    )
    months = [
        (
            f"{month['month']:%Y-%m}",
            *(fixed(month[f"{part}_kwh"], 0) for part in ("measured", "expected", "internal", "external")),
            *(percent(month[f"index_{key}"], 2) for key in ("all_in", "in_service")),
        )
        for month in tables["energy_test_months"].iter_rows(named=True)
    ]
    titles = ["Month", "Measured kWh>", "Expected kWh>", "Internal kWh>", "External kWh>", "All-in>", "In service>"]
    page.section("By month", grid(titles, months))
    lines = tables["energy_test_budget"].drop("test").rows()
    lines += [("combined U95", hypot(*(pct for _, pct, _ in lines)), "root of the sum of squares")] if lines else []
    sources = [(source[0].upper() + source[1:], fixed(pct, 2), basis) for source, pct, basis in lines]
    page.section("Uncertainty", grid(["Source", "%>", "Basis"], sources))
    procedure: dict[str, object] = {
        "Method": "After the public descriptions of IEC TS 61724-3. No conformance is claimed.",
        "Expected energy": _MODELS.get(row["expected_from"]),
        "Model basis": notes.model_basis,
        "Allowances": f"Soiling {test.allowances.soiling_pct:g} %, degradation {test.allowances.degradation_pct:g} %",
        "External causes": listed([in_words(category).lower() for category in test.external], 20),
        "Coverage": f"{percent(row['daylight_coverage'])} of the daylight; {test.min_coverage_pct:g} % is needed",
    }
    page.section("Procedure", facts(procedure), bullets([f"Deviation: {text}" for text in notes.deviations]))
    notes_by_key = notes.model_dump(exclude={"model_basis", "deviations", "parties"})
    stated = {in_words(key): text for key, text in notes_by_key.items()}
    stated |= {f"Party: {role}": text for role, text in notes.parties.items()}
    page.section("Site, system and parties", facts(stated | site_facts(plant)))
    page.section(f"Instruments, {plant.monitoring.class_label}", instruments(plant, sensors))
    page.section(
        "Signatures", Signatures([f"Accepted by: {role}" for role in notes.parties or ("owner", "contractor")])
    )
    return page


def _bridge(row: dict[str, Any]) -> Figures | None:
    """Bars from expected to measured energy, by way of external downtime, internal downtime and the rest."""
    if (expected := row["expected_kwh"]) is None:
        return None
    measured, without_external = row["measured_kwh"], expected - row["external_kwh"]
    in_service = without_external - row["internal_kwh"]
    steps = (
        ("External downtime", expected, without_external),
        ("Internal downtime", without_external, in_service),
        ("Performance in service", in_service, measured),
    )
    bars = [
        ("Expected", 0.0, expected, charts.GREY, energy(expected)),
        *(
            (label, min(before, after), max(before, after), charts.ORANGE, energy(after - before))
            for label, before, after in steps
        ),
        ("Measured", 0.0, measured, charts.BLUE, energy(measured)),
    ]
    return charts.figures(charts.bars("Energy", bars))
