"""The test plan (IEC TS 61724-2, clause 7; Swami et al., section 2). It needs no data."""

from datetime import timedelta

from pvfleet.errors import listed
from pvfleet.reports.capacity import description
from pvfleet.reports.capacity.dataset import Results
from pvfleet.reports.layout.document import Banner, Cell, Document, facts, grid
from pvfleet.schemas.channels import channel_of, main_sensors, name_of

_NOTICE = timedelta(days=45)


def still_missing(results: Results) -> list[tuple[str, str]]:
    """Each item with the key that supplies it."""
    plant, test, notes = results.plant, results.test, results.test.documentation
    sensors = [s for s in main_sensors(results.tables["sensors"]["sensor"]) if channel_of(s) != "inverter_power"]
    uncalibrated = [name_of(sensor) for sensor in sensors if not plant.monitoring.instrument(sensor).calibrated]
    unplaced = [
        name_of(s)
        for s in sensors
        if not (plant.monitoring.instrument(s).model and plant.monitoring.instrument(s).location)
    ]
    has_target = all(
        part.test.target_kw or part.plant.model or (test.is_iec and part.loss_factor) for part in results.parts
    )
    items = [
        (notes.purpose, "The purpose of the test", "documentation.purpose"),
        (notes.tester, "Who does the test", "documentation.tester"),
        (notes.parties, "The parties, their contacts and duties", "documentation.parties"),
        (notes.address, "The site's address", "documentation.address"),
        (plant.site.position, "Latitude and longitude", "site.latitude, site.longitude"),
        (plant.system.dc_kw and plant.system.ac_kw, "The DC and AC ratings", "system.dc_kw, system.ac_kw"),
        (notes.equipment, "Modules, inverters and orientation", "documentation.equipment"),
        (notes.boundary, "The test boundary", "documentation.boundary"),
        (notes.parasitic_loads, "How parasitic loads are treated", "documentation.parasitic_loads"),
        (notes.operation, "Operation and cleaning during the test", "documentation.operation"),
        (has_target, "A target", "model, or target_kw"),
        (notes.model_basis, "The basis of the target, and its weather data", "documentation.model_basis"),
        (
            not test.is_iec or all(p.test.reporting_conditions.poa for p in results.parts),
            "Agreed target reference conditions",
            "reporting_conditions",
        ),
        ("allowances" in test.model_fields_set, "Agreed soiling and degradation, even if zero", "allowances"),
        (test.guarantee, "The guarantee", "guarantee_pct"),
        (sensors, "The SCADA channels", "scada"),
        (not uncalibrated, f"Calibration of {listed(uncalibrated)}", "monitoring.instruments"),
        (not unplaced, f"Model and location of {listed(unplaced)}", "monitoring.instruments"),
        (notes.data_concerns, "Known data concerns, even if none", "documentation.data_concerns"),
        (notes.attachments, "Cut sheets and certificates", "documentation.attachments"),
    ]
    return [(item, key) for present, item, key in items if not present]


def plan_document(results: Results) -> Document:
    page = Document(f"Capacity test plan: {results.title}", results.subtitle, [Cell("← Plant", link="index.html")])
    missing = still_missing(results)
    if missing:
        page.add(
            Banner(f"Draft: {len(missing)} item(s) are missing", "Add them to the plant file and run again.", "warn"),
            grid(["Missing", "Key"], missing),
        )
    else:
        page.add(Banner("Complete", "Every item that the two texts ask of a plan is stated.", "good"))
    page.section("Site, system and parties", description.site_and_parties(results))
    first, last = (bound.date() for bound in results.test.bounds)
    page.section(
        "Schedule", facts({"Plan due": f"{first - _NOTICE}, 45 days ahead", "Measurement": f"{first} to {last}"})
    )
    page.section(
        f"Instruments, class {results.plant.monitoring.accuracy_class}",
        description.instruments(results.plant, results.tables["sensors"]["sensor"].to_list()),
    )
    for part in results.parts:
        page.section(results.heading("Data treatment and target", part), description.procedure(part))
        page.section(
            results.heading("Uncertainty to expect", part),
            description.budget(part.rows("planned_budget"), with_kw=False),
        )
    page.section("Criteria", facts(description.contract_facts(results)))
    return page
