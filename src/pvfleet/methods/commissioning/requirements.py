"""What is required of a plant: Tables 1 and 2 of the Bahrain guidelines."""

from collections.abc import Iterator, Sequence
from typing import Literal

from pvfleet.methods.commissioning.checks import ALL, Check
from pvfleet.methods.commissioning.questions import QUESTIONS
from pvfleet.schemas.plant import Plant

Size = Literal["small", "medium", "large"]
_EVERY_PLANT = (
    "safety_form",
    "documentation",
    "electrical",
    "functional",
    "interface_protection",
    "monitoring_class",
    "pr_test",
)
_OF_EACH_STRING = ("polarity", "voc", "isc", "insulation")
_RECOMMENDED = ("iv_power", "infrared")


def size_of(plant: Plant) -> Size:
    """The plant's size class, by the larger of its DC and AC ratings. A plant that states neither counts as large."""
    assert plant.commissioning
    kw, limits = plant.system.rating_kw, plant.commissioning.limits
    return "large" if kw is None or kw > limits.large_kw else "medium" if kw > limits.small_kw else "small"


def has_dc_tests(plant: Plant) -> bool:
    """Whether the DC circuits must be tested, which Table 2 lifts for AC modules and plugged-in micro-inverters."""
    assert plant.commissioning
    return plant.commissioning.electronics not in ("ac_modules", "micro_inverters")


def required_tests(plant: Plant) -> list[str]:
    """The tests that the plant's size and electronics call for, with `also_required` and without `waived`."""
    settings = plant.commissioning
    assert settings
    tests = list(_EVERY_PLANT)
    if size_of(plant) == "large":
        tests += ["mechanical", "voltage_harmonics"]
    if has_dc_tests(plant):
        tests += ["continuity", *_OF_EACH_STRING]
        tests += ["combiner"] * settings.combiner_boxes + ["blocking_diode"] * settings.blocking_diodes
    return [test for test in dict.fromkeys([*tests, *settings.also_required]) if test not in settings.waived]


def questions_for(plant: Plant, with_ac_circuits: bool = True) -> dict[tuple[str, str], str]:
    """The checklist questions that this plant must answer, by test and item.

    A plant of AC modules has no questions on DC circuits, and a small plant needs no technical report.
    """
    assert plant.commissioning
    required, no_dc = required_tests(plant), plant.commissioning.electronics == "ac_modules"
    required += ["ac_circuits"] * (with_ac_circuits and "ac_circuits" not in plant.commissioning.waived)
    return {
        (test, item): question
        for test, questions in QUESTIONS.items()
        for item, question in questions.items()
        if test in required
        and not (no_dc and item.startswith("dc_"))
        and not (item == "technical_report" and size_of(plant) == "small")
    }


def what_is_missing(checks: Sequence[Check], plant: Plant) -> Iterator[Check]:
    """A check for each test that the `checks` leave out, or that covers too few strings.

    A required test is missing, while a waived or recommended one only informs. A checklist without the AC circuits
    warns. Failed voltage harmonics make the background and current harmonics required (8.3 of the guidelines).
    """
    settings = plant.commissioning
    assert settings
    items: dict[str, set[str]] = {}
    for check in checks:
        if (check.test, check.verdict) != ("continuity", "info"):
            items.setdefault("isc" if check.test == "operating_current" else check.test, set()).add(check.item)
    # Curves may stand in for Voc and Isc under other names, so the strings are counted and not matched by name.
    strings = settings.string_count or len(items.get("polarity", ()))
    required = required_tests(plant)
    if any(check.test == "voltage_harmonics" and check.verdict == "fail" for check in checks):
        required += [test for test in ("background_harmonics", "current_harmonics") if test not in settings.waived]
    for test in dict.fromkeys(required):
        if test not in items:
            yield Check(test, ALL, "missing", note="It is required of this plant, and has no data.")
        elif test in _OF_EACH_STRING and (lacking := strings - len(items[test])) > 0:
            yield Check(
                test,
                ALL,
                "missing",
                lacking,
                "strings",
                note=f"{lacking} of {strings} strings have no row.",
            )
    for test, reason in settings.waived.items():
        if test not in items:
            yield Check(test, ALL, "info", note=f"Waived: {reason}")
    if "ac_circuits" not in (*items, *required, *settings.waived):
        note = "The guidelines ask for tests of the AC circuits, and none is on the checklist. Add or waive them."
        yield Check("ac_circuits", ALL, "warn", note=note)
    for test in _RECOMMENDED if size_of(plant) == "large" and has_dc_tests(plant) else ():
        if test not in (*items, *required, *settings.waived):
            yield Check(test, ALL, "info", note="Not made. It is recommended for a plant of this size.")
