"""A case is what one pass through the steps works on: a whole test, or one section of it."""

from dataclasses import dataclass

import polars as pl

from pvfleet.methods.quality.combine import chosen
from pvfleet.schemas.capacity import CapacityTest, ConditionSettings
from pvfleet.schemas.channels import channel_of, flag_column, name_of, sensor_column, sensors_in
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.sections import Section


@dataclass(frozen=True)
class Case:
    """A whole test, or one section of it. A section's `name` is `<test>/<section>`, and `part_of` names the test."""

    name: str
    plant: Plant
    """For a section: a plant that is just that section."""
    test: CapacityTest
    part_of: str | None = None
    section: tuple[str, Section] | None = None

    @property
    def fits_model(self) -> bool:
        """Whether a regression is fitted to the energy model's hours, for the target or for the corrections."""
        return self.plant.model is not None and self.test.uses_model

    def model_hours(self, hours: pl.DataFrame) -> pl.DataFrame:
        """The hours of this section's energy model, or those of the whole plant's."""
        return hours.filter(pl.col("section").eq_missing(pl.lit(self.section[0] if self.section else None, pl.String)))

    def sensors_used(self, sensors: list[str]) -> list[str]:
        """Those of the plant's sensors that this case uses."""
        columns = [*sensors, *map(flag_column, sensors)]
        return sensors_in(self.without_other_sections(pl.DataFrame(schema=dict.fromkeys(columns, pl.Float64))).columns)

    def without_other_sections(self, records: pl.DataFrame) -> pl.DataFrame:
        """The records without the sensors of other sections.

        Weather sensors are shared by all sections, unless this section names some.
        """
        if self.section is None:
            return records
        (name, section), columns = self.section, records.columns
        meters = chosen(columns, ["power", "energy", "inverter_power"], section.power or [], f"sections.{name}.power")
        inverters = [sensor for sensor in meters if channel_of(sensor) == "inverter_power"]
        kept = {
            "power": meters,
            "energy": meters,
            "inverter_power": inverters,
            "inverter_status": [],
            "expected_power": [],
        }
        for channel in ("poa", "poa_rear", "inverter_power", "t_ambient", "t_module", "wind"):
            if patterns := getattr(section, channel):
                kept[channel] = chosen(columns, [channel], patterns, f"sections.{name}.{channel}")
        others = [sensor for sensor in sensors_in(columns) if sensor not in kept.get(channel_of(sensor), [sensor])]
        remaining = records.drop(*others, *map(flag_column, others))
        if inverters and inverters == meters:
            # The section's inverters are its meter, even if it lists more of them for the outage filter.
            as_meters = {sensor: sensor_column("power", name_of(sensor)) for sensor in inverters}
            copies = []
            for inverter, meter in as_meters.items():
                copies += [records[inverter].alias(meter), records[flag_column(inverter)].alias(flag_column(meter))]
            return remaining.with_columns(copies)
        return remaining


def cases_of(plant: Plant, name: str) -> list[Case]:
    """One case for the test, or one for each section with `by_section`. The plant is as on the test's first day."""
    test = plant.capacity_tests[name]
    plant = plant.on(test.bounds[0].date())
    if not test.by_section:
        return [Case(name, plant, _with_method_defaults(test, plant))]
    return [_section_case(plant, name, key, section) for key, section in plant.sections.items()]


def _with_method_defaults(test: CapacityTest, plant: Plant) -> CapacityTest:
    """The test with the defaults that depend on its method and on what the plant has.

    An IEC test that takes its target from the energy model also corrects by it, unless it names another power model.
    The power performance index is stated at the mean weather of its records. It prefers the `expected_power` channel
    as its power model, since that comes from modelling software.
    """
    settings = test.power_model
    kind_is_unset = "kind" not in settings.model_fields_set and settings.temperature == "modelled"
    if test.is_index and not test.reporting_conditions.model_fields_set:
        test = test.model_copy(update={"reporting_conditions": ConditionSettings(method="mean")})
    can_use_channel = "expected_power" in plant.channels and not (test.by_section or settings.losses_pct)
    if test.is_index and kind_is_unset and can_use_channel:
        return test.model_copy(update={"power_model": settings.model_copy(update={"kind": "expected_power"})})
    if test.is_iec and kind_is_unset and plant.model and test.uses_model:
        return test.model_copy(update={"power_model": settings.model_copy(update={"kind": "model"})})
    return test


def _section_case(plant: Plant, name: str, key: str, section: Section) -> Case:
    """A section as a plant by itself, with the section's ratings, tracker, model and target."""
    test = plant.capacity_tests[name]
    equipment = {field: getattr(section, field) for field in ("dc_kw", "ac_kw", "tracker")}
    share = {} if section.bifacial_share is None else {"bifacial_share": section.bifacial_share}
    part = plant.model_copy(
        update={"system": plant.system.model_copy(update=equipment | share), "model": section.model, "sections": {}}
    )
    conditions = section.reporting_conditions or test.reporting_conditions
    part_test = test.model_copy(update={"target_kw": section.target_kw, "reporting_conditions": conditions})
    return Case(f"{name}/{key}", part, _with_method_defaults(part_test, part), name, (key, section))
