"""Settings in the plant file that have no effect. `pvfleet check`, results and reports all name them."""

from collections.abc import Iterator
from functools import reduce

from pydantic import BaseModel

from pvfleet.errors import suggestion
from pvfleet.methods.capacity.cases import Case, cases_of
from pvfleet.methods.capacity.variables import channels_used, conditions_used
from pvfleet.schemas.channels import channel_of, name_of, named, sensors_in
from pvfleet.schemas.guarantees import AMOUNTS, CORRECTED, OF_DEVICES, Guarantee
from pvfleet.schemas.plant import Plant

Rule = tuple[str, object, str]
"""One or more keys, separated by spaces; a condition that is true if they have no effect; and the reason."""

_CHANNEL_OF_UNCERTAINTY = {
    "rear_irradiance_pct": "poa_rear",
    "t_ambient_c": "t_ambient",
    "t_module_c": "t_module",
    "wind_m_s": "wind",
}
_ONLY_BY_SECTION = "model target_kw bifacial_share reporting_conditions"


def no_effect(key: str, why: str) -> str:
    """The warning that a key has no effect."""
    return f"{key} has no effect: {why}."


def _warnings(block: BaseModel, rules: list[Rule], place: str = "") -> Iterator[str]:
    """A warning for each key that a rule finds without effect, if the plant file gives that key a value.

    Keys are dotted paths within `block`. `place` goes before the key in the warning.
    """
    for keys, has_no_effect, why in rules:
        for key in keys.split() if has_no_effect else ():
            *path, name = key.split(".")
            owner = reduce(getattr, path, block)
            if owner is not None and name in owner.model_fields_set and getattr(owner, name) is not None:
                yield no_effect(place + key, why)


def unused_in_plant(plant: Plant, sensors: list[str]) -> list[str]:
    """Warnings for the keys without effect in `system`, `validation` and `monitoring`."""
    checks, has_rear = plant.validation, plant.system.bifaciality and "poa_rear" in plant.channels
    rules: list[Rule] = [
        ("system.bifacial_share", not has_rear, "it needs system.bifaciality and a poa_rear channel"),
        ("validation.ranges", "range" not in checks.checks, "validation.checks lacks range"),
        ("validation.max_gap", checks.missing == "omit", "validation.missing is omit"),
    ]
    return [
        *_warnings(plant, rules),
        *(
            no_effect(f"validation.ranges.{channel}", "the plant has no such channel")
            for channel in checks.ranges
            if channel not in plant.channels
        ),
        *(
            f'monitoring.instruments."{pattern}" has no effect: it matches no column. '
            + suggestion(pattern, map(name_of, sensors))
            for pattern in plant.monitoring.instruments
            if sensors and not named(sensors, [pattern])
        ),
    ]


def unused_in_guarantee(plant: Plant, guarantee: Guarantee) -> list[str]:
    """Warnings for a guarantee's keys without effect, and for excused events that the guarantee cannot excuse."""
    has_time = any(getattr(guarantee, key) and hasattr(getattr(guarantee, key), "hour") for key in ("start", "end"))
    metric, is_availability = guarantee.metric, guarantee.metric.startswith("availability")
    way_out = ". availability_contract allows for it" if is_availability else ""
    rules: list[Rule] = [
        ("period", guarantee.is_one_span, "start and end give the period"),
        ("excused maintenance_hours excused_time", not guarantee.can_excuse, f"{metric} counts every outage{way_out}"),
        ("min_irradiance", metric in (*AMOUNTS, *OF_DEVICES), f"{metric} has no threshold of irradiance"),
        ("inverter_weights", not is_availability or metric in OF_DEVICES, "it is for the plant's availability"),
        ("module_temperature", metric not in CORRECTED, f"{metric} is not corrected for temperature"),
        ("decline", not guarantee.decline_pct_per_year, "there is no decline_pct_per_year"),
        ("currency", not (guarantee.damages or guarantee.bonus), "there are no damages and no bonus"),
        ("damages.per_kwh bonus.per_kwh", metric in OF_DEVICES, f"{metric} has no energy"),
    ]
    warnings = list(_warnings(guarantee, rules))
    has_excused_events = any(event.excused for event in plant.declared("outage", "curtailment"))
    if has_excused_events and metric not in AMOUNTS and not guarantee.treatment(plant.availability.excused):
        way_out = way_out or ", unless the guarantee has excused_time" * guarantee.can_excuse
        warnings.append(no_effect("excused", f"{metric} counts every outage{way_out}"))
    return warnings + [no_effect("The time of day in start or end", "a guarantee takes whole days")] * has_time


def unused_in_test(plant: Plant, name: str, sensors: list[str]) -> list[str]:
    """Warnings for the keys without effect in a capacity test, its filters, its contract and the plant's sections.

    In a test by section, a key is named only if it has no effect in any section.
    """
    test, cases = plant.capacity_tests[name], cases_of(plant, name)
    by_case = [[*_warnings(case.test, _method_rules(case, sensors)), *_in_filters(case, sensors)] for case in cases]
    warnings = [text for text in by_case[0] if all(text in texts for texts in by_case)]
    warnings += _warnings(test, _contract_rules(plant, name))
    any_by_section = any(other.by_section for other in plant.capacity_tests.values())
    for key, section in plant.sections.items():
        rules: list[Rule] = [
            (_ONLY_BY_SECTION, not any_by_section, "no test has by_section"),
            ("bifacial_share", test.by_section and not plant.rear_weight(test), "rear irradiance is not used"),
        ]
        warnings += _warnings(section, rules, f"sections.{key}.")
    if test.by_section and all(section.reporting_conditions for section in plant.sections.values()):
        warnings += _warnings(test, [("reporting_conditions", True, "every section has its own")])
    return warnings


def _method_rules(case: Case, sensors: list[str]) -> list[Rule]:
    """Rules for the keys that the case's method, target, filters or sensors leave without effect."""
    plant, test, stated = case.plant, case.test, case.test.reporting_conditions
    channels, conditions, filters = channels_used(case), conditions_used(case), [f.name for f in test.filter_list]
    case_sensors = case.sensors_used(sensors)
    reads_model = case.fits_model or stated.source == "model"
    reads_status = (
        test.is_iec
        or "inverter_status" in filters
        or any(f.clipping and f.clipping.judge == "peak" for f in test.filter_list)
    )
    models_temperature = "t_module" not in channels and (test.is_iec or test.regression.correct_to_c is not None)
    has_redundancy = any(
        len(sensors_in(case_sensors, channel)) > 1 for channel in (*channels, "energy", "inverter_power")
    )
    is_nameplate = test.power_model.kind == "nameplate"
    return [
        *(
            (f"reporting_conditions.{name}", name not in conditions, "the test's equation does not use it")
            for name in ("t_ambient", "wind", "t_module")
        ),
        (
            "reporting_conditions.source",
            all(getattr(stated, name) is not None for name in {"poa", *conditions}),
            "every condition is given",
        ),
        ("allowances.soiling_is_extra", not test.allowances.soiling_pct, "there is no allowances.soiling_pct"),
        ("rear_shading_pct", not plant.rear_weight(test), "rear irradiance is not used"),
        ("wind_term", test.regression.custom_terms, "the regression has its own terms"),
        (
            "wind_term",
            "wind" not in {*conditions, *channels} and test.is_iec and test.wind_term != "drop",
            "the power model does not use wind",
        ),
        ("model_window shade_threshold_pct", not reads_model, "the model is not used"),
        ("validity.min_model_points", not case.fits_model, "the model is not fitted"),
        (
            "power_model.losses_pct",
            not is_nameplate and (case.fits_model or test.target_kw),
            f"power_model.kind is {test.power_model.kind}",
        ),
        (
            "power_model.losses_pct",
            is_nameplate and test.target_kw,
            "target_kw is the target, and losses cancel in the corrections",
        ),
        (
            "constrained.status_codes",
            not sensors_in(case_sensors, "inverter_status"),
            "there is no inverter_status channel",
        ),
        ("constrained.status_codes", not reads_status, "no filter reads the status. Add inverter_status"),
        (
            "constrained.target_kw constrained.energy_share_pct",
            not test.is_iec,
            "only IEC TS 61724-2 judges constrained operation",
        ),
        *(
            (f"uncertainty.{key}", channel not in channels, f"the result does not rest on a {channel} channel")
            for key, channel in _CHANNEL_OF_UNCERTAINTY.items()
        ),
        ("uncertainty.temperature_model_c", not models_temperature, "no temperature is modelled"),
        ("uncertainty.independent_sensors", not has_redundancy, "no channel has a second sensor"),
    ]


def _contract_rules(plant: Plant, name: str) -> list[Rule]:
    """Rules for the keys under a test's `contract`."""
    test = plant.capacity_tests[name]
    terms, original = test.contract, plant.capacity_tests.get(test.retest_of or "")
    return [
        (
            "contract.currency contract.damages_below_pct contract.damages_cap_pct",
            terms.price is None,
            "there is no contract.price",
        ),
        ("contract.max_credit_pct", not test.credit_uncertainty, "credit_uncertainty is false"),
        *(
            (
                f"contract.{key}",
                original and getattr(terms, key) != getattr(original.contract, key),
                "retests go by that of the failed test",
            )
            for key in ("cure_days", "max_retests")
        ),
    ]


def _in_filters(case: Case, sensors: list[str]) -> Iterator[str]:
    """Warnings for the filters' keys without effect. A filter that cannot run at all is reported when the test runs."""
    plant, test = case.plant, case.test
    counts = {c: sum(channel_of(s) == c for s in case.sensors_used(sensors)) for c in ("poa", "t_ambient")}
    for entry in test.filter_list:
        rules: list[Rule] = [
            ("clipping.above_pct", entry.clipping and entry.clipping.above_kw, "above_kw wins"),
            ("range.power_pct", not plant.system.ac_kw, "system.ac_kw is not set"),
            ("sensor_disagreement.irradiance_pct", counts["poa"] < 2, "there is one pyranometer"),
            ("sensor_disagreement.t_ambient_c", counts["t_ambient"] < 2, "there is no second air sensor"),
            *(
                (
                    f"range.{name} dead_value.{name} abrupt_change.{name}",
                    name not in plant.channels,
                    f"there is no {name} channel",
                )
                for name in ("t_ambient", "wind")
            ),
        ]
        yield from _warnings(entry, rules, "The filter's ")
        if (period := entry.exclude) and (period.bounds[1] < test.bounds[0] or period.bounds[0] > test.bounds[1]):
            yield no_effect(f"The filter exclude from {period.start} to {period.end}", "it lies outside the test")
