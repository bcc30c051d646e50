"""The test plan (IEC TS 61724-2, clause 7; Swami et al., section 2). It needs no data."""

from calendar import month_name
from datetime import timedelta

from pvfleet.errors import listed
from pvfleet.reports.capacity import description
from pvfleet.reports.capacity.dataset import Part, Results
from pvfleet.reports.layout.document import Banner, Cell, Document, Grid, Text, facts, fixed, grid, note
from pvfleet.schemas.channels import channel_of, main_sensors, name_of
from pvfleet.schemas.tables.capacity import SKY_MIX

_NOTICE = timedelta(days=45)  # the plan is due this long before the test (Swami et al., section 2)
_MOSTLY_CLIPS = (
    "Only cloudy hours and those of a low sun will be left. They may be too few, and the ratio may be off by some "
    "percent. Test in another season, or switch off some strings and give connected_dc_kw."
)


def _still_missing(results: Results) -> list[tuple[str, str]]:
    """What the plan still lacks, each with the key that supplies it. Settings without effect follow, with no key."""
    plant, test, notes = results.plant, results.test, results.test.documentation
    sensors = [s for s in main_sensors(results.tables["sensors"]["sensor"]) if channel_of(s) != "inverter_power"]
    entries = [(sensor, plant.monitoring.instrument(sensor)) for sensor in sensors]
    uncalibrated = [name_of(sensor) for sensor, entry in entries if not entry.calibrated]
    undescribed = [name_of(sensor) for sensor, entry in entries if not (entry.model and entry.location)]
    has_target = all(
        part.test.target_kw or part.plant.model or (test.is_iec and part.loss_factor) or part.test.target_is_logged
        for part in results.parts
    )
    need_conditions = (part for part in results.parts if (test.is_iec and not test.is_index) or part.test.target_kw)
    unstated = sorted({name for part in need_conditions for name in part.unstated})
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
            not unstated,
            f"Agreed reference conditions: {listed(unstated)}",
            "reporting_conditions",
        ),
        ("allowances" in test.model_fields_set, "Agreed soiling and degradation, even if zero", "allowances"),
        (test.guarantee, "The guarantee", "guarantee_pct"),
        (sensors, "The SCADA channels", "scada"),
        ("accuracy_class" in plant.monitoring.model_fields_set, "The instruments' class", "monitoring.accuracy_class"),
        (not uncalibrated, f"Calibration of {listed(uncalibrated)}", "monitoring.instruments"),
        (not undescribed, f"Model and location of {listed(undescribed)}", "monitoring.instruments"),
        (notes.data_concerns, "Known data concerns, even if none", "documentation.data_concerns"),
        (notes.attachments, "Cut sheets and certificates", "documentation.attachments"),
    ]
    return [(item, key) for present, item, key in items if not present] + [(text, "") for text in results.unused]


def plan_document(results: Results) -> Document:
    """The plan. It opens as a draft, with a list of the missing items, until the plant file states them all."""
    page = Document(f"Capacity test plan: {results.title}", results.subtitle, [Cell("← Plant", link="index.html")])
    missing = _still_missing(results)
    if missing:
        page.add(
            Banner(f"Draft: {len(missing)} item(s) are missing", "Add them to the plant file and run again.", "warn"),
            grid(["Missing", "Key"], missing),
        )
    else:
        page.add(Banner("Complete", "Every item that the two texts ask of a plan is stated.", "good"))
    if any(part.rows("planned_budget", source=SKY_MIX).height for part in results.parts):
        page.add(Banner("Most bright hours of this season clip", _MOSTLY_CLIPS, "warn"))
    page.section("Site, system and parties", description.site_and_parties(results))
    first, last = (bound.date() for bound in results.test.bounds)
    page.section(
        "Schedule", facts({"Plan due": f"{first - _NOTICE}, 45 days ahead", "Measurement": f"{first} to {last}"})
    )
    page.section(
        f"Instruments, {results.plant.monitoring.class_label}",
        description.instruments(results.plant, results.tables["sensors"]["sensor"].to_list()),
    )
    for part in results.parts:
        page.section(results.heading("Data treatment and target", part), description.procedure(part))
        page.section(results.heading("The model's conditions by month", part), *_by_month(part))
        page.section(
            results.heading("Uncertainty to expect", part),
            description.budget(part.rows("planned_budget"), with_kw=False),
        )
    page.section("Criteria", facts(description.contract_facts(results)))
    page.section("Signatures", description.signatures(results))
    return page


def _by_month(part: Part) -> list[Grid | Text | None]:
    """The reporting conditions and the target that the model gives for each month."""
    rows = [
        (
            month_name[row["month"]],
            fixed(row["rc_poa"], 0),
            fixed(row["rc_t_ambient"]),
            fixed(row["rc_wind"]),
            row["model_points"],
            fixed(row["target_kw"]),
        )
        for row in part.rows("monthly_conditions").iter_rows(named=True)
    ]
    how = (
        "Each is fitted to that month's hours alone, before allowances. To agree on a row, write its values as "
        "reporting_conditions and target_kw."
    )
    return [grid(["Month", "W/m²>", "°C>", "m/s>", "Hours>", "Target kW>"], rows), note(how if rows else None)]
