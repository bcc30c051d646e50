"""What a capacity test needs of the other blocks of the plant file."""

from typing import TYPE_CHECKING

from pvfleet.schemas.capacity import CapacityTest

if TYPE_CHECKING:
    from pvfleet.schemas.plant import Plant


def needs_of(plant: "Plant", name: str, test: CapacityTest) -> list[tuple[object, str]]:
    """Each requirement as a pair: a value that is true if the requirement is not met, and the error's message."""
    system, sections, power_model = plant.system, plant.sections.values(), test.power_model
    models = [section.model for section in sections] if test.by_section else [plant.model]
    original = plant.capacity_tests.get(test.retest_of or "")
    return [
        (
            test.irradiance == "total" and not plant.rear_weight(test),
            "irradiance: total needs system.bifaciality and a poa_rear channel",
        ),
        (
            test.reporting_conditions.source == "model" and not all(models),
            "reporting_conditions.source: there is no model block",
        ),
        (power_model.kind == "model" and not all(models), "power_model.kind: there is no model block"),
        (
            power_model.kind == "expected_power" and "expected_power" not in plant.channels,
            "power_model.kind: needs an expected_power channel",
        ),
        (
            power_model.temperature == "measured" and "t_module" not in plant.channels,
            "power_model.temperature: needs a t_module channel",
        ),
        (
            power_model.losses_pct and not (system.dc_kw or test.by_section),
            "power_model.losses_pct: needs system.dc_kw",
        ),
        (
            test.regression.correct_to_c is not None and not system.gamma_pct_per_c,
            "regression.correct_to_c: needs system.gamma_pct_per_c",
        ),
        (
            test.spectral_correction and not ("humidity" in plant.channels and plant.site.position),
            "spectral_correction: needs a humidity channel, site.latitude and site.longitude",
        ),
        (
            test.rear_shading_pct and any(model and model.rear != "shaded" for model in models),
            "rear_shading_pct: rear shading counts once, so set model.rear: shaded, or remove this",
        ),
        (
            test.connected_dc_kw and (test.by_section or test.connected_dc_kw > (system.dc_kw or 0)),
            "connected_dc_kw: needs a system.dc_kw at least as large, and no by_section",
        ),
        (
            test.by_section and not (sections and all(section.power for section in sections)),
            "by_section: needs sections, each with its power",
        ),
        (
            test.by_section and power_model.kind == "expected_power",
            "power_model.kind: expected_power is for the whole plant, so it does not go with by_section",
        ),
        (test.by_section and test.target_kw, "target_kw: with by_section, give each section its own"),
        (
            test.by_section and any(f"{name}/{section}" in plant.capacity_tests for section in plant.sections),
            "by_section: another test has the name of one of its sections",
        ),
        (
            test.retest_of and not (original and original.bounds[1] < test.bounds[1]),
            "retest_of: must name an earlier test of this plant",
        ),
    ]
